"""The datagrams that await acknowledgement: round trips, and loss by time as in RACK (RFC 8985)."""

from collections import deque
from math import inf
from typing import Final

from crelay_tun.protocol.udp.ack_ranges import ACK_DELAY

LEAST_REORDER: Final = 0.001  # seconds by which a datagram may be overtaken before it counts as lost
REORDER_STEP: Final = 0.125  # of a round trip, by which that allowance grows whenever it proves too short
REORDER_MEMORY: Final = 60.0  # seconds after which it is short again
MAX_DECLARED_LOST: Final = 32  # numbers given up for lost, kept to see whether they were
LOSSY: Final = 0.001
LOSS_MEMORY: Final = 1000  # datagrams over which the loss is taken


class SentDatagram:
    def __init__(self, number: int, at: float, size: int, lane: int, offset: int, chunk: bytes) -> None:
        self.number: Final = number
        self.at: Final = at
        self.size: Final = size
        self.lane: Final = lane
        self.offset: Final = offset
        self.chunk: Final = chunk  # empty in a ping


def covers(edges: list[int], number: int) -> bool:
    """Whether an acknowledgement's runs hold a number."""
    at = 0
    while at < len(edges) and number < edges[at]:
        at += 2
    return at < len(edges) and number <= edges[at + 1]


class LossDetection:
    def __init__(self, round_trip: float) -> None:
        self.in_flight = 0  # bytes under way
        self.round_trip = self.latest = round_trip  # seconds: smoothed, and the last one measured
        self.loss_at = inf  # when `lost` may have more
        self._variation = round_trip / 2
        self._unacknowledged: deque[SentDatagram] = deque()
        self._overtaken: deque[SentDatagram] = deque()
        self._declared_lost: deque[int] = deque(maxlen=MAX_DECLARED_LOST)
        self._reorder, self._reordered_at = 0.0, -inf
        self._ended = self._lost = 0.0

    @property
    def timeout(self) -> float:
        """Seconds within which an acknowledgement should come."""
        return self.round_trip + max(4 * self._variation, self.round_trip / 4) + 2 * ACK_DELAY

    @property
    def loss(self) -> float:
        return self._lost / max(self._ended, LOSS_MEMORY / 20)

    def oldest(self) -> SentDatagram | None:
        return self._unacknowledged[0] if self._unacknowledged else None

    def add(self, datagram: SentDatagram) -> None:
        self._unacknowledged.append(datagram)
        self.in_flight += datagram.size

    def acknowledge(self, edges: list[int], delay: float, now: float) -> list[SentDatagram]:
        """Those that have now arrived, oldest first."""
        arrived: list[SentDatagram] = []
        if self._overtaken:
            arrived = [datagram for datagram in self._overtaken if covers(edges, datagram.number)]
            if arrived:
                self._overtaken = deque(datagram for datagram in self._overtaken if not covers(edges, datagram.number))
        waiting, start, newest = self._unacknowledged, edges[0], edges[1]
        while waiting and waiting[0].number <= newest:
            datagram = waiting.popleft()
            if datagram.number >= start or covers(edges, datagram.number):
                arrived.append(datagram)
            else:
                self._overtaken.append(datagram)
        for datagram in arrived:
            self.in_flight -= datagram.size
        if arrived and arrived[-1].number == newest:
            self._measure(now - arrived[-1].at, delay)
        if self._declared_lost:
            self._detect_reordering(edges, now)
        self._count(len(arrived), 0)
        self.loss_at = now if self._overtaken else inf
        return arrived

    def lost(self, now: float) -> list[SentDatagram]:
        if now - self._reordered_at > REORDER_MEMORY:
            self._reorder = 0.0
        wait = self.latest + max(LEAST_REORDER, self._reorder * self.round_trip)
        gone: list[SentDatagram] = []
        while self._overtaken and self._overtaken[0].at + wait <= now:
            gone.append(datagram := self._overtaken.popleft())
            self._declared_lost.append(datagram.number)
            self.in_flight -= datagram.size
        self._count(len(gone), len(gone))
        self.loss_at = self._overtaken[0].at + wait if self._overtaken else inf
        return gone

    def _measure(self, seconds: float, delay: float) -> None:
        """As RFC 6298, less the time for which the far end says that it held the acknowledgement."""
        self.latest = seconds = max(seconds - min(delay, ACK_DELAY), seconds / 16)
        self._variation += (abs(seconds - self.round_trip) - self._variation) / 4
        self.round_trip += (seconds - self.round_trip) / 8

    def _detect_reordering(self, edges: list[int], now: float) -> None:
        if self._declared_lost[-1] >= edges[-2] and any(covers(edges, number) for number in self._declared_lost):
            self._reorder, self._reordered_at = min(1.0, self._reorder + REORDER_STEP), now
            self._declared_lost.clear()

    def _count(self, ended: int, lost: int) -> None:
        self._ended += ended
        self._lost += lost
        if self._ended > LOSS_MEMORY:
            self._ended, self._lost = self._ended / 2, self._lost / 2
