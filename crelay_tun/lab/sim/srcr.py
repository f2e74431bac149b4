"""Srcr: each packet follows the least-ETX path, hop by hop, in acknowledged 802.11 frames."""

from collections import deque
from dataclasses import dataclass

from crelay_tun.lab.reception import Transmission
from crelay_tun.lab.sim.bounds import Hop, etx_routes
from crelay_tun.lab.sim.network import Conditions
from crelay_tun.lab.sim.station import ATTEMPTS, FRAMING, Routers
from crelay_tun.lab.topology import Topology

QUEUE = 20  # packets in one queue


@dataclass(slots=True)
class _Attempt:
    packet: bytes
    receiver: str
    failures: int = 0
    received: bool = False  # so that the receiver drops a repeat


class Srcr(Routers):
    def __init__(self, topology: Topology, conditions: Conditions | None = None, seed: int = 1) -> None:
        super().__init__(topology, conditions, seed)
        self._routes: dict[str, dict[str, Hop]] = {}
        self._queues: dict[str, dict[bytes, deque[_Attempt]]] = {node: {} for node in topology.nodes}
        self._sending: dict[str, _Attempt] = {}

    def enqueue(self, node: str, goal: str, packet: bytes) -> None:
        if goal not in self._routes:
            self._routes[goal] = etx_routes(self.topology, goal)
        if hop := self._routes[goal].get(node):
            queue = self._queues[node].setdefault(self.queue_of(packet), deque())
            if len(queue) < QUEUE:
                queue.append(_Attempt(packet, hop.next))
                self._next(node)

    def begin(self, node: str, now: float) -> float:
        attempt = self._sending[node]
        use = "resend" if attempt.failures else "data"
        return self.spend(self.rates[node], use, len(attempt.packet), FRAMING, unicast=True)

    def end(self, turn: Transmission) -> None:
        node, attempt, phy = turn.sender, self._sending[turn.sender], self.rates[turn.sender]
        heard = self.hears(turn, attempt.receiver, len(attempt.packet) + FRAMING, phy)
        if heard and not attempt.received:
            attempt.received = True
            self.received(attempt.receiver, attempt.packet)
        attempt.failures += 1
        if (heard and self.acknowledged(turn, attempt.receiver, phy)) or attempt.failures == ATTEMPTS:
            del self._sending[node]
            self._next(node)
        else:
            self.access.contend(node, self.now, attempt.failures)

    def _next(self, node: str) -> None:
        """Serve the node's flows in turn."""
        queues = self._queues[node]
        if queues and node not in self._sending:
            flow = next(iter(queues))
            queue = queues.pop(flow)
            self._sending[node] = queue.popleft()
            if queue:
                queues[flow] = queue
            self.access.contend(node, self.now)
