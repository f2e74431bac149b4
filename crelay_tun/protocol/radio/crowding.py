"""How much of the air the frames outside turns take, and so how long a node lets its urgent packets gather.

Such frames contend all at once, and a radio never widens its backoff for a broadcast. So the nodes must slow down.
"""

import math
from typing import Final

GAP_SECONDS: Final = 0.1  # if such frames took all the air; it goes by the square of their share, as collisions do
MOST_GAP: Final = 0.04  # seconds: a call must cross several hops in 0.15
MEMORY: Final = 0.2  # seconds
MISSED_SECONDS: Final = 0.0005  # of air, assumed for a short frame that only a gap in its sender's counter shows
MOST_MISSED: Final = 100  # that count from one gap: about a second's, since older ones say nothing of the air now


class Crowding:
    def __init__(self) -> None:
        self._share, self._at = 0.0, -math.inf

    def gap(self, now: float) -> float:
        """The seconds between a node's passes over its neighbours."""
        share = self._share_at(now)
        return min(MOST_GAP, GAP_SECONDS * share * share)

    def note(self, seconds: float, missed: int, now: float) -> None:
        """So much air was taken, and so many short frames were too fast or too far to be read here."""
        self._share = self._share_at(now) + (seconds + min(MOST_MISSED, missed) * MISSED_SECONDS) / MEMORY
        self._at = now

    def _share_at(self, now: float) -> float:
        return self._share * math.exp((self._at - now) / MEMORY)
