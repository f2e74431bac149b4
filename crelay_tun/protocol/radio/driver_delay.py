"""Backing off where the driver reports no sent frames.

Such a node cannot see its frames wait behind talkers that it does not hear. It takes a late report for a lost one and
asks again, which makes every report later still, until the drivers hold nothing but polls and reports. Silence may be
mere loss, but a report on a round that is already over shows that frames are waiting somewhere. An answer to the
latest frame shows that none is waiting here.
"""

import math
from typing import Final

# All in full frames' time.
STEP: Final = 1  # added for each late report
MOST: Final = 80
MEMORY: Final = 150  # in which the lag fades to a third
BURST: Final = 12  # by which short frames may run ahead of their spacing
BLIND: Final = 1  # added to a wait for an answer, at most, as answers fail to come

MOST_UNBLAMED: Final = 16  # frames that late reports may be put down to
KEPT: Final = 0.5  # share of the lag that is left once the driver is shown to be empty
SPACING: Final = 0.3  # share of the lag that is left between short frames


class DriverDelay:
    """An estimate of how long frames wait in drivers. It is zero until a report comes late."""

    def __init__(self, frame: float) -> None:
        self.free_at = -math.inf  # when the next frame may be built
        self._frame = frame
        self._seconds, self._since = 0.0, -math.inf
        self._unblamed = 0  # frames handed over since the driver was known to be empty, less the late reports

    def seconds(self, now: float) -> float:
        return self._seconds and self._seconds * math.exp((self._since - now) / (MEMORY * self._frame))

    def blind_wait(self, misses: float) -> float:
        """The frames may still be in the driver, behind a talker that this node cannot hear."""
        return self._frame * min(misses, BLIND)

    def heard_late(self, now: float) -> None:
        if self._unblamed:  # reports come in copies, and a frame can have waited only once
            self._unblamed -= 1
            self._seconds, self._since = min(MOST * self._frame, self.seconds(now) + STEP * self._frame), now

    def drained(self, now: float) -> None:
        """A neighbour has heard this node's latest frame."""
        self._seconds, self._since = KEPT * self.seconds(now), now
        self.free_at, self._unblamed = min(self.free_at, now), 0

    def sent(self, short: bool, now: float) -> None:
        """Contention gives each radio the same number of frames, so a short one waits as long as a full one."""
        self._unblamed = min(MOST_UNBLAMED, self._unblamed + 1)
        if short and self._seconds:
            self.free_at = max(self.free_at, now - BURST * self._frame) + SPACING * self.seconds(now)
