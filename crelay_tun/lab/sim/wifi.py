"""Srcr on a terrain: ordinary 802.11n, with rate control, aggregates, block acknowledgements and delivery in order.

Each second it is told the quickest paths, which no real routing daemon is.
"""

import math
from collections import deque
from dataclasses import dataclass, field

from crelay_tun.lab.reception import Transmission
from crelay_tun.lab.sim import airtime
from crelay_tun.lab.sim.airtime import AGGREGATE_FRAMES, SUBFRAME, SUBFRAME_FRAMING, WIFI_RATES
from crelay_tun.lab.sim.bounds import Hop, wifi_routes
from crelay_tun.lab.sim.network import Conditions
from crelay_tun.lab.sim.rate_control import RateControl
from crelay_tun.lab.sim.srcr import QUEUE
from crelay_tun.lab.sim.station import ATTEMPTS, Routers
from crelay_tun.lab.topology import Pair, Topology

QUEUE_SECONDS = 0.03  # of one flow's packets at the link's rate, where that is more than QUEUE
WINDOW = 64  # frames that a block acknowledgement covers
TRIES = 10  # for each frame, over all the aggregates that it goes in


@dataclass(slots=True)
class _Subframe:
    packet: bytes
    tries: int = 0
    arrived: bool = False
    passed_on: bool = False
    done: bool = False  # acknowledged, or given up


@dataclass(slots=True)
class _Peer:
    """What one node has for one neighbour."""

    name: str
    control: RateControl
    queues: dict[bytes, deque[bytes]] = field(default_factory=dict)  # by flow, the next to be served first
    window: deque[_Subframe] = field(default_factory=deque)
    attempt: int = 0  # turns in a row that had no answer
    rate: int = 0
    on_air: list[_Subframe] = field(default_factory=list)

    def fill(self, room: float) -> int:
        """Make the next aggregate, repeats first, and return its size. One frame always fits."""
        waiting = deque(frame for frame in self.window if not frame.done)
        self.on_air, size = [], 0
        while len(self.on_air) < AGGREGATE_FRAMES and (waiting or self._admit(waiting)):
            length = len(waiting[0].packet) + SUBFRAME_FRAMING
            if size and size + length > room:
                break
            self.on_air.append(waiting.popleft())
            size += length
        return size

    def release(self) -> list[bytes]:
        """The packets that the receiver can now pass on in order."""
        packets = []
        for frame in self.window:
            if not (frame.arrived or frame.done):
                break
            if frame.arrived and not frame.passed_on:
                frame.passed_on = True
                packets.append(frame.packet)
        while self.window and self.window[0].done:
            self.window.popleft()
        return packets

    def _admit(self, waiting: deque[_Subframe]) -> bool:
        if not self.queues or len(self.window) >= WINDOW:
            return False
        flow = next(iter(self.queues))
        queue = self.queues.pop(flow)
        waiting.append(_Subframe(queue.popleft()))
        self.window.append(waiting[-1])
        if queue:
            self.queues[flow] = queue
        return True


class Wifi(Routers):
    def __init__(self, topology: Topology, conditions: Conditions | None = None, seed: int = 1) -> None:
        super().__init__(topology, conditions, seed)
        self._rng, self._cycle = self.rng("rates"), topology.cycle
        self._routes: dict[str, tuple[int, dict[str, Hop]]] = {}  # by goal, with the second that they are for
        self._peers: dict[Pair, _Peer] = {}
        self._turns: dict[str, deque[_Peer]] = {node: deque() for node in topology.nodes}  # those with work

    def enqueue(self, node: str, goal: str, packet: bytes) -> None:
        if not (hop := self._tree(goal).get(node)):
            return
        if (peer := self._peers.get((node, hop.next))) is None:
            peer = self._peers[node, hop.next] = _Peer(hop.next, RateControl(self._rng))
        if not (peer.queues or peer.window):
            self._turns[node].append(peer)
            if len(self._turns[node]) == 1:
                self.access.contend(node, self.now)
        queue = peer.queues.setdefault(self.queue_of(packet), deque())
        if len(queue) < max(QUEUE, QUEUE_SECONDS * WIFI_RATES[peer.control.chain[0]].mbps / 8e-6 / SUBFRAME):
            queue.append(packet)

    def begin(self, node: str, now: float) -> float:
        peer, counts = self._turns[node][0], self.counts
        peer.rate, sample = peer.control.choose(peer.attempt, now)
        phy = WIFI_RATES[peer.rate]
        size = peer.fill(0.0 if sample else airtime.room(phy))
        for frame in peer.on_air:
            counts["air_seconds.resend" if frame.tries else "air_seconds.data"] += 8e-6 * len(frame.packet) / phy.mbps
        seconds = airtime.exchange(phy, size)
        counts["air_seconds.header"] += phy.airtime(SUBFRAME_FRAMING * len(peer.on_air))
        counts["air_seconds.feedback"] += seconds - phy.airtime(size)
        counts["frames_sent"] += 1
        return seconds

    def end(self, turn: Transmission) -> None:
        turns = self._turns[turn.sender]
        peer = turns[0]
        phy = WIFI_RATES[peer.rate]
        sizes = [len(frame.packet) + SUBFRAME_FRAMING for frame in peer.on_air]
        whole = self.reception.parts(turn, peer.name, sizes, phy)
        answered = any(whole) and self.reception.answered(turn, peer.name, *airtime.answer(phy))
        for frame, arrived in zip(peer.on_air, whole, strict=True):
            frame.tries += 1
            frame.arrived |= arrived
            frame.done = (answered and frame.arrived) or frame.tries >= TRIES
        peer.control.count(peer.rate, len(whole), sum(whole) if answered else 0)
        packets = peer.release()
        peer.attempt = (peer.attempt + 1) % ATTEMPTS if peer.window and not answered else 0
        if not peer.attempt:
            turns.popleft()
            if peer.queues or peer.window:
                turns.append(peer)
        if turns:
            self.access.contend(turn.sender, self.now, peer.attempt)
        for packet in packets:
            self.received(peer.name, packet)

    def _tree(self, goal: str) -> dict[str, Hop]:
        second = math.floor(self.now) if self._cycle > 1 else 0
        if goal not in self._routes or self._routes[goal][0] != second:
            self._routes[goal] = second, wifi_routes(self.topology.at(second), goal)
        return self._routes[goal][1]
