"""Ordinary Wi-Fi under the baselines: a turn on the air, and 802.11's acknowledged unicast."""

from abc import abstractmethod
from collections import Counter, defaultdict
from functools import partial
from typing import cast

from crelay_tun.lab.contention import Contention
from crelay_tun.lab.medium import timings
from crelay_tun.lab.reception import WHOLE, Reception, Transmission
from crelay_tun.lab.sim.airtime import ACK_BYTES
from crelay_tun.lab.sim.bounds import ack_seconds
from crelay_tun.lab.sim.network import Conditions, Network
from crelay_tun.lab.topology import Topology
from crelay_tun.protocol.phy import MAC_BYTES, Phy

ATTEMPTS = 7  # 802.11's short retry limit
LLC_BYTES = 8
FRAMING = MAC_BYTES + LLC_BYTES


class Stations(Network):
    """A baseline is told the true channel, sends no control traffic and has no host delay."""

    flow_queues = False  # a queue for each flow, in place of one for each IP protocol

    def __init__(self, topology: Topology, conditions: Conditions | None = None, seed: int = 1) -> None:
        super().__init__(topology, conditions, seed)
        rng = self.rng("air")
        self.reception = Reception(self.topology, self.conditions, rng, seed)
        senses = self.reception.senses if self.conditions.hidden else None
        outsider = self.reception.outsider_until if self.conditions.outsiders and topology.terrain else None
        self.air = self.access = Contention(timings(topology, self.rates), rng, self.begin, self.end, senses, outsider)
        self.counts: defaultdict[str, float] = defaultdict(float)

    @abstractmethod
    def begin(self, node: str, now: float) -> float:
        """The node has won the air: return for how long it keeps it."""

    @abstractmethod
    def end(self, turn: Transmission) -> None: ...

    def totals(self) -> Counter[str]:
        return cast(Counter[str], Counter(self.counts))

    def queue_of(self, packet: bytes) -> bytes:
        return packet[12:24] if self.flow_queues else packet[9:10]

    def spend(self, phy: Phy, use: str, payload: int, header: int, unicast: bool) -> float:
        """Account for one frame, and return its time on the air."""
        counts = self.counts
        body, whole = 8e-6 * payload / phy.mbps, phy.airtime(payload + header)
        ack = ack_seconds(phy) if unicast else 0.0
        counts[f"air_seconds.{use}"] += body
        counts["air_seconds.header"] += whole - body
        counts["air_seconds.feedback"] += ack
        counts["frames_sent"] += 1
        return whole + ack

    def hears(self, turn: Transmission, receiver: str, size: int, phy: Phy) -> bool:
        return self.reception.fate(turn, receiver, size, phy) is WHOLE

    def acknowledged(self, turn: Transmission, receiver: str, phy: Phy) -> bool:
        return self.reception.answered(turn, receiver, ACK_BYTES, phy)


class Routers(Stations):
    """Each node's kernel forwards packets along one path. They cross its bus, and acknowledgements do not."""

    @abstractmethod
    def enqueue(self, node: str, goal: str, packet: bytes) -> None:
        """The packet has reached the node's adapter."""

    def send(self, node: str, packet: bytes) -> None:
        goal = self.destination(packet)
        if node == goal:
            self.deliver(node, packet)
        elif self.bus:
            self.at(self.bus.to_adapter(node, self.now), partial(self.enqueue, node, goal, packet))
        else:
            self.enqueue(node, goal, packet)

    def received(self, node: str, packet: bytes) -> None:
        if self.bus:
            self.at(self.bus.to_host(node, self.now), partial(self.send, node, packet))
        else:
            self.send(node, packet)
