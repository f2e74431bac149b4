"""Spacing out the packets handed to the host.

A repair can free hundreds that were waiting to be put in order. A UDP socket's default buffer holds about ninety full
ones, and the kernel would drop the rest after they had crossed the mesh.
"""

import math
from typing import Final

BURST: Final = 32  # packets at once
LEAST_RATE: Final = 3000.0  # packets a second; any program that keeps up with the mesh reads that fast
HEADROOM: Final = 1.5  # times the recent rate, where that is more
MEMORY: Final = 0.1  # seconds over which the recent rate is taken
MOST_WAITING: Final = 1024  # packets; more go at once


class DeliveryPacing:
    def __init__(self) -> None:
        self.deadline = math.inf  # when more may go, if any wait
        self._credit, self._recent, self._at = float(BURST), 0.0, -math.inf

    def allow(self, waiting: int, now: float) -> int:
        """How many of the packets that wait may go now."""
        passed, self._at = min(10 * MEMORY, now - self._at), now
        rate = max(LEAST_RATE, HEADROOM * self._recent)
        self._credit = min(float(BURST), self._credit + passed * rate)
        count = max(waiting - MOST_WAITING, min(waiting, int(self._credit)))
        self._credit = max(0.0, self._credit - count)
        self._recent = self._recent * math.exp(-passed / MEMORY) + count / MEMORY
        self.deadline = now + BURST / 2 / rate if count < waiting else math.inf
        return count
