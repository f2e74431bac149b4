"""Which datagrams have come, as runs of numbers. It refuses replays, and says when to acknowledge."""

from collections import deque
from math import inf
from typing import Final

MAX_RUNS: Final = 256  # remembered; a datagram from before them all is taken for a replay
MAX_TOLD: Final = 16  # runs in one acknowledgement
REPEATS: Final = 6  # acknowledgements that tell of each arrival, since they get lost too
ACK_DELAY: Final = 0.005  # seconds for which a lone datagram waits for another, or for a reply to ride on


class AckRanges:
    def __init__(self) -> None:
        self.newest = -1
        self.newest_at = 0.0
        self.due = inf  # when to acknowledge
        self._starts: list[int] = []  # of the runs, in order
        self._ends: list[int] = []  # each is one past its run
        self._floor = 0
        self._untold = 1 << 32  # the least number that has come since the last acknowledgement
        self._told: deque[int] = deque(maxlen=REPEATS)  # and the same for those before

    def is_new(self, number: int) -> bool:
        if number > self.newest:
            return True
        at = self._after(number)
        return number >= self._floor and (at == 0 or number >= self._ends[at - 1])

    def add(self, number: int, asks: bool, now: float) -> None:
        """Take a new number. `asks` says that its sender waits for an acknowledgement."""
        in_order = number == self.newest + 1
        if in_order and self._ends:
            self._ends[-1] = number + 1
        else:
            self._insert(number)
        if number > self.newest:
            self.newest, self.newest_at = number, now
        if asks:
            self._untold = min(self._untold, number)
            self.due = now + ACK_DELAY if in_order and self.due == inf else min(self.due, now)

    def tell(self) -> list[int]:
        """The start and the last number of each run worth acknowledging, newest first."""
        self._told.append(self._untold)
        self._untold, self.due = 1 << 32, inf
        least, edges = min(self._told), list[int]()
        for at in range(len(self._ends) - 1, max(-1, len(self._ends) - 1 - MAX_TOLD), -1):
            if edges and self._ends[at] <= least:
                break
            edges += (self._starts[at], self._ends[at] - 1)
        return edges

    def _after(self, number: int) -> int:
        """The place of the first run that starts after this number."""
        at = len(self._starts)
        while at and self._starts[at - 1] > number:
            at -= 1
        return at

    def _insert(self, number: int) -> None:
        starts, ends, at = self._starts, self._ends, self._after(number)
        starts.insert(at, number)
        ends.insert(at, number + 1)
        for joint in (at + 1, at):
            if 0 < joint < len(starts) and ends[joint - 1] == starts[joint]:
                del ends[joint - 1], starts[joint]
        if len(starts) > MAX_RUNS:
            self._floor = ends[0]
            del starts[0], ends[0]
