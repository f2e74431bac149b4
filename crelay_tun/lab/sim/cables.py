"""A topology's wires in virtual time. Each is a link between two nodes, with a bottleneck in each direction."""

import random
from collections.abc import Iterator

from crelay_tun.lab.emulated.uplink import Bottleneck, Path
from crelay_tun.lab.node_equipment import Wire
from crelay_tun.lab.topology import Pair, Topology
from crelay_tun.protocol.udp.transport import GROUP, LINK, Datagrams, Transport

MTU, HEADERS = 1500, 48  # bytes; IPv6 and UDP
DATE = 1.8e9  # the time of day at which a simulation begins


class Cables:
    """`wires` may be changed at any time: a direction that is taken out carries nothing."""

    def __init__(self, topology: Topology, rng: random.Random) -> None:
        self.wires: dict[Pair, Wire] = dict(topology.wires)
        self._bottlenecks = {ends: Bottleneck(rng) for ends in topology.wires}
        self._far: dict[str, list[str]] = {node: [] for node in topology.nodes}  # by the transport's id
        for a, b in dict.fromkeys((min(ends), max(ends)) for ends in topology.wires):
            self._far[a].append(b)
            self._far[b].append(a)

    def transports(self, node: str) -> dict[int, Transport]:
        group = ((GROUP, 1, b""),)
        return {
            number: Transport(LINK, f"wire{number}", group, MTU - HEADERS) for number in range(len(self._far[node]))
        }

    def carry(self, sender: str, datagrams: Datagrams, now: float) -> Iterator[tuple[float, str, int, bytes]]:
        """For each datagram that arrives: when, at which node, and by which of its transports."""
        receiver = self._far[sender][datagrams[0]]
        if wire := self.wires.get((sender, receiver)):
            path, transport = Path(wire.mbps, wire.delay, wire.loss, MTU), self._far[receiver].index(sender)
            for datagram in datagrams[2]:
                if when := self._bottlenecks[sender, receiver].arrival(path, len(datagram) + HEADERS, now):
                    yield when, receiver, transport, datagram
