"""How fast a queue has lately been emptied, which the path has thereby proved that it can do.

A path's cost comes from signals, and at the edge of range three dB are a factor of four. A queue that is sized by too
dear a guess drops packets in each fade, and then runs dry when the link is at its best.
"""

from math import exp, inf
from typing import Final

from crelay_tun.protocol.phy import FULL_PACKET

SPAN: Final = 1.0  # seconds that are counted together: several rounds
MEMORY: Final = 8.0  # seconds in which the best of those fades to 1/e: many fades, but not a walk out of range


class DrainRate:
    def __init__(self) -> None:
        self.rate = 0.0  # full packets a second
        self._load, self._since = 0, -inf

    def note(self, load: int, now: float) -> bool:
        """So many bytes have left. Says whether `rate` has been worked out anew."""
        self._load += load
        if (seconds := now - self._since) < SPAN:
            return False
        self.rate = max(self._load / FULL_PACKET / seconds, self.rate * exp(-seconds / MEMORY))
        self._load, self._since = 0, now
        return True
