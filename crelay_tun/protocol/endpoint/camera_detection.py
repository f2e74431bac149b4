"""Telling a camera from a transfer, with no marking: it sends a burst at each tick of a steady clock.

A picture is worthless late or in part. So its path keeps short rounds, and under overload loses whole pictures.
"""

from math import inf
from typing import Final

PAUSE: Final = 0.008  # seconds without a packet that end a burst
LONGEST_PERIOD: Final = 0.11  # seconds between bursts: ten pictures a second, at least
STEADY: Final = 0.35  # share by which a period may differ from the usual one; a busy host notices packets late
FEWEST_PACKETS: Final = 2  # in a burst; a flow of fewer gains nothing from losing them together
SURE: Final = 6  # steady bursts after which a flow is a camera's
MOST: Final = 12  # that count, so that it can stop being one
STANDING: Final = 0.5  # seconds; a queue that empties sooner only waits for its turn, and the path can carry it all
OVERLOADED_FOR: Final = 0.5  # seconds after a drop in which it need not stand again: dropping is what empties it
KEY_TIMES: Final = 3.0  # the usual packets of a burst, from which it is a key frame: later pictures depend on it
FEWEST_KEY_PACKETS: Final = 8
KEY_PERIOD: Final = 10.0  # seconds between key frames, at most
SIZE_GAIN: Final = 0.125  # of each burst in the usual size


class CameraDetector:
    """One flow's bursts."""

    def __init__(self) -> None:
        self.camera = False
        self._began = self._latest = self._leaving = self._dropped_at = -inf
        self._key = -inf  # when the latest key frame began
        self._period = self._usual = 0.0
        self._packets = self._steady = 0

    def note(self, now: float) -> float:
        """A packet has come. Returns the time to queue it under, which a picture's packets share."""
        period = now - self._began
        if now - self._latest >= PAUSE:
            whole = self._packets >= FEWEST_PACKETS or now - self._key < KEY_PERIOD
            self._usual += (SIZE_GAIN if self._usual else 1.0) * (self._packets - self._usual)
            steady = whole and abs(period - self._period) <= STEADY * self._period
            self._steady = min(MOST, self._steady + 1) if steady else max(0, self._steady - 2)
            self._period += (min(LONGEST_PERIOD, period) - self._period) / 2
            self._began, self._packets = now, 0
        elif period > LONGEST_PERIOD:
            self._steady = 0
        self._latest, self._packets, self.camera = now, self._packets + 1, self._steady >= SURE
        if self._packets >= FEWEST_KEY_PACKETS and self._packets >= KEY_TIMES * self._usual > 0:
            self._key = self._began
        return self._began if self.camera else now

    def is_stale(self, arrival: float, newest: float, standing: float, now: float) -> bool:
        """Whether to drop the head of a queue that has not been empty for `standing` seconds.

        A picture that has begun to leave is finished, and a key frame makes way only for a newer one.
        """
        overloaded = standing > STANDING or now - self._dropped_at < OVERLOADED_FOR
        if overloaded and newest > arrival and arrival not in (self._leaving, self._key):
            self._dropped_at = now
            return True
        self._leaving = arrival
        return False
