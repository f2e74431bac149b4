"""The longest frame that the adapter really sends. Some drop longer ones without a word.

Neighbours say how long a frame they have heard. If longer ones keep vanishing while short ones pass, the node falls
back to a safe length, and tries for more with one frame at a time. It never tries above its settings.
"""

import math
from typing import Final

from crelay_tun.protocol.settings import MIN_BODY

VANISHED: Final = 10  # frames in a row, longer than any that has passed, which show a limit
SLACK: Final = 8  # bytes by which a neighbour may misjudge a length: drivers add and drop trailing bytes
CLOSE_ENOUGH: Final = 40  # bytes between what passes and what does not, at which the search ends
RETRY: Final = 60.0  # seconds after which the full length is tried again


class FrameLimit:
    def __init__(self, most: int) -> None:
        self.most = self.limit = most  # bytes that the settings allow, and that frames have now
        self.found = False  # whether `limit` is the end of a search
        self._passed = MIN_BODY  # the longest lately heard
        self._failed = most + 1  # the shortest that has vanished among shorter ones that passed
        self._retry_at = math.inf
        self._unheard = 0  # frames longer than those that pass
        self._shortest, self._longest, self._counter = most, 0, 0  # of those frames; and the latest's counter
        self._awaited = False  # no neighbour has heard a later frame than that

    @property
    def in_doubt(self) -> bool:
        """Whether so many frames may have vanished that an answer should come before any more go."""
        new = self._passed + CLOSE_ENOUGH < self._shortest <= self.limit
        return new and self._awaited and self._unheard >= VANISHED

    def next(self, now: float) -> int:
        """The length for the next frame of bulk data."""
        if self.limit == self.most or self._awaited:
            return self.limit
        if not self.found:
            return (self.limit + self._failed) // 2
        return self.most if now > self._retry_at else self.limit

    def sent(self, body: int, counter: int) -> None:
        if body > min(self._passed, self.limit):
            self._unheard, self._shortest = self._unheard + 1, min(self._shortest, body)
            self._longest, self._counter, self._awaited = max(self._longest, body), counter, True

    def told(self, longest: int, counter: int, answers: bool, now: float) -> None:
        """A neighbour's longest frame heard, and its latest. `answers` says that those frames were meant for it."""
        if self._unheard and longest + SLACK >= self._shortest:
            self._passed = max(self._shortest, longest - SLACK)
            if self._passed >= self._failed:
                self._failed, self.limit = self.most + 1, self.most
            self._settle(max(self.limit, self._shortest), now)
        elif answers and self._awaited and (counter - self._counter) & 0xFFFF < 0x8000:
            self._awaited = False
            if self._unheard >= VANISHED:
                trial = self._shortest > self.limit  # else it may have been bad luck, or a bad rate
                if trial:  # the shortest may have met a collision
                    self._failed = min(self._failed, self._longest)
                self._settle(self.limit if trial else max(MIN_BODY, self._passed - 2 * SLACK), now)
        elif answers and not self._unheard:
            self._passed = min(self._passed, max(MIN_BODY, longest + SLACK))

    def _settle(self, limit: int, now: float) -> None:
        self._unheard, self._shortest, self._longest, self._awaited = 0, self.most, 0, False
        close = self._failed - limit <= CLOSE_ENOUGH
        self.found, self._retry_at = close and self._failed <= self.most, now + RETRY
        if close and not self.found:
            self.limit = self.most
        else:  # a neighbour may have overstated what it heard
            self.limit = max(MIN_BODY, limit - SLACK) if self.found else limit
