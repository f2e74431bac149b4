"""Which of a sender's segments have arrived and which are lost: SACK (RFC 6675) and RACK (RFC 8985)."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from crelay_tun.lab.sim.tcp.segments import Block, stamp


@dataclass(slots=True)
class Sent:
    start: int
    end: int
    time: float = 0.0  # of its last transmission
    repeated: bool = False


class Scoreboard:
    """Each segment that has not arrived is either in flight or lost. Both tables are by its first byte."""

    def __init__(self) -> None:
        self.in_flight: dict[int, Sent] = {}  # in the order of their transmission
        self.lost: dict[int, Sent] = {}
        self.selected = 0  # segments that have arrived beyond a gap
        self.reordering = False  # has been seen
        self._unacknowledged: dict[int, Sent] = {}
        self._first = self._highest = 1  # the first byte not acknowledged; the one after the highest that is
        self._newest = -math.inf, 0  # time and end of the last sent segment that has arrived
        self._newest_rtt = 0.0

    def __len__(self) -> int:
        return len(self._unacknowledged)

    def sent(self, segment: Sent, now: float) -> None:
        segment.time, segment.repeated = now, segment.start in self._unacknowledged
        self.lost.pop(segment.start, None)
        self.in_flight.pop(segment.start, None)
        self.in_flight[segment.start] = self._unacknowledged[segment.start] = segment

    def last(self) -> Sent:
        return next(reversed(self._unacknowledged.values()))

    def acknowledge(self, number: int, blocks: Iterable[Block], echo: int, now: float, least_rtt: float) -> list[Sent]:
        """The segments that are newly known to have arrived."""
        arrived = []
        while self._first < number:
            segment = self._unacknowledged.pop(self._first)
            self._first = segment.end
            if self._remove(segment):
                arrived.append(segment)
            else:
                self.selected -= 1
        for start, end in sorted(blocks):
            while start < end and (found := self._unacknowledged.get(start)):
                start = found.end
                if self._remove(found):
                    arrived.append(found)
                    self.selected += 1
        for segment in arrived:
            self.reordering |= segment.end < self._highest and not segment.repeated
            self._highest = max(self._highest, segment.end)
            older_copy = now - segment.time < least_rtt or (segment.end <= number and echo < stamp(segment.time))
            if not (segment.repeated and older_copy) and (segment.time, segment.end) > self._newest:
                self._newest, self._newest_rtt = (segment.time, segment.end), now - segment.time
        return arrived

    def detect_losses(self, now: float, reorder_window: float) -> float:
        """Mark those that a later segment overtook long enough ago. Returns when to look again."""
        while self.in_flight:
            segment = next(iter(self.in_flight.values()))
            if (segment.time, segment.end) >= self._newest:
                break
            if (due := segment.time + self._newest_rtt + reorder_window) > now:
                return due
            self.lost[segment.start] = self.in_flight.pop(segment.start)
        return math.inf

    def lose_all(self) -> None:
        self.lost |= self.in_flight
        self.in_flight.clear()

    def lose_none(self) -> None:
        every = (self.lost | self.in_flight).values()
        self.in_flight = {segment.start: segment for segment in sorted(every, key=lambda s: (s.time, s.end))}
        self.lost.clear()

    def _remove(self, segment: Sent) -> bool:
        return bool(self.in_flight.pop(segment.start, None) or self.lost.pop(segment.start, None))
