"""Telling when the CPU cannot keep up: the packet loop hardly ever rests, be the core slow or taken by others."""

from typing import Final

SPAN_SECONDS: Final = 2.0
LEAST_REST: Final = 0.1  # share of a span
SPANS: Final = 3  # in a row to change the verdict, so that one stall or one lull does not


class CpuLoad:
    def __init__(self) -> None:
        self.overloaded = False
        self.worked = 0.0  # seconds without rest, in all
        self._seconds = self._rested = 0.0
        self._against = 0

    def note(self, seconds: float, rested: float) -> bool:
        """Says whether the verdict has changed."""
        self.worked += seconds - rested
        self._seconds += seconds
        self._rested += rested
        if self._seconds < SPAN_SECONDS:
            return False
        behind = self._rested < LEAST_REST * self._seconds
        self._seconds = self._rested = 0.0
        self._against = self._against + 1 if behind != self.overloaded else 0
        if self._against < SPANS:
            return False
        self.overloaded, self._against = behind, 0
        return True
