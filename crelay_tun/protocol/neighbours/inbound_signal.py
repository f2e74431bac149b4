"""How strongly one neighbour is heard, in dB over the noise: at this moment, and on average.

The driver's signal follows every fade, but is off by a steady amount. Damage reads true, but only near a rate's cliff.
So the one is calibrated by the other. With no signal from the driver, the same corrections move the reading itself.
"""

import math
from typing import Final

from crelay_tun.protocol.rates.curves import BURST, HIGHEST_DB, LOWEST_DB, Curve

NOISE_DBM: Final = -95.0  # assumed until damage says otherwise
UNREAD_DBM: Final = -97.0  # assumed at first where the driver gives no signal
COHERENCE: Final = 0.2  # seconds in which a fade's memory falls to 1/e
JITTER: Final = 1.1  # dB², by which one frame's signal is its own
FIRST_FADING, LEAST_FADING = 3.0, 1.0  # dB of standard deviation
FADING_MEMORY: Final = 30.0  # independent readings
WANDER: Final = 0.25  # dB² a second by which the mean may move: it follows a walking pace within about 3 dB
TREND_KEPT: Final = 0.75  # of the sum of surprises at each reading
TREND: Final = 4.0  # standard deviations of one reading, from which that sum shows that the mean is on the move
MOVING: Final = 2.0  # dB², by which it is then doubted at least
UNHEARD_DB: Final = -6.0  # the mean of the signals at which the slowest rate is not heard
EDGE_DB: Final = 3.5  # within which of that a loss is put down to signal
LOST_WEIGHT: Final = 3.0  # lost frames that count as one
FAR_DB: Final = 4.0  # damage this far below the reading is a collision's, unless it comes FAR_RUN times running
FAR_RUN: Final = 3
LEAST_GAIN: Final = 0.06  # of a correction that is applied, once calibrated
UNREAD_GAIN: Final = 0.5  # the same with no signal
TELLING_BYTES: Final = 8  # errors from which their count is a reading; fewer say only that the cliff is near
LUCKY_DB: Final = 0.4  # below the signal at which a frame has one burst on average, a whole one is a surprise
NEAR_DB: Final = 1.2  # above it, even a few errors are
SINK_DB, HELD_GAIN = 0.2, 0.5  # twice in each COHERENCE; and the share of a bound that is applied
TRYING_DB: Final = (-2, 16)  # the cliffs of rates that have both slower and faster ones
UNTAUGHT: Final = 5  # frames that showed no damage, after which a driver with no signal is taken to hear better
RISE_DB: Final = 0.12  # for each such frame
FALL_DB: Final = 0.65  # for each that is lost
MOST_FALL_DB: Final = 2.5
MOST_LOST: Final = 16  # hellos that count in one gap


def faded(level: float, variance: float, mean: float, fading: float, seconds: float) -> tuple[float, float]:
    """A reading and its variance, so much later."""
    kept = math.exp(-seconds / COHERENCE)
    return mean + kept * (level - mean), fading * fading + kept * kept * (variance - fading * fading)


class InboundSignal:
    def __init__(self) -> None:
        self.offset = -NOISE_DBM  # from the driver's dBm to dB over the noise
        self.mean = self.level = UNREAD_DBM  # in the driver's dBm
        self.fading = FIRST_FADING
        self.variance = self._mean_variance = 1e4  # dB²
        self.at = self._mean_at = self._sunk_at = -math.inf
        self.reads = False  # whether the driver gives a signal
        self._unread, self._trend = UNREAD_DBM, 0.0
        self._edge = LOWEST_DB  # the mean signal of frames that are lost at the rate last heard
        self._corrections = self._far = self._untaught = 0

    def hear(self, signal_dbm: float | None, fair: bool, now: float) -> None:
        """`fair` says that the frame would have been heard in a fade too, so that it counts towards the mean."""
        self.reads = signal_dbm is not None
        signal = self._unread if signal_dbm is None else signal_dbm
        if self.at == -math.inf:
            self.mean = self.level = signal
        level, variance = faded(self.level, self.variance, self.mean, self.fading, now - self.at)
        gain = variance / (variance + JITTER) if self.reads else 1.0
        self.level, self.variance, self.at = level + gain * (signal - level), gain * JITTER, now
        if fair and (since := now - self._mean_at) > COHERENCE / 4:
            self._mean_variance, self._mean_at = self._mean_variance + WANDER * min(60.0, since), now
            self._average(signal, min(1.0, since / (2 * COHERENCE)))

    def miss(self, hellos: int) -> None:
        """Where a fade explains them, lost hellos are readings too; without them a weak link would look better."""
        if self.reads and self.mean + self.offset - 2 * self.fading < UNHEARD_DB:
            for _ in range(min(MOST_LOST, hellos)):
                self._average(min(self.mean - 1, UNHEARD_DB - self.offset), 1.0)

    def _average(self, signal: float, weight: float) -> None:
        """`weight` is 1 for a reading that owes nothing to the one before."""
        surprise, square = signal - self.mean, self.fading * self.fading
        self._trend += weight * (surprise - (1 - TREND_KEPT) * self._trend)
        if self.reads and self._trend * self._trend > TREND * TREND * (square + JITTER):
            self._mean_variance, self._trend = self._mean_variance + MOVING, self._trend / 2
        gain = self._mean_variance / (self._mean_variance + (square + JITTER) / weight)
        self.mean += gain * surprise
        self._mean_variance *= 1 - gain
        square += weight / FADING_MEMORY * (min(100.0, surprise * surprise) * (1 - gain) - JITTER - square)
        self.fading = math.sqrt(max(LEAST_FADING, square))

    def calibrate(self, signal_dbm: float | None, curve: Curve, size: int, share: float) -> None:
        """Place the frame just heard on its rate's curve, by its share of bad bytes."""
        reading = (self._unread if signal_dbm is None else signal_dbm) + self.offset
        self._edge = max(curve.preamble, curve.cliff - 1.3 * curve.width) - 1.0
        if not share and reading > curve.cliff + 2 * curve.width:
            return
        one_burst = curve.signal(BURST / size)
        if not share:
            error = max(0.0, one_burst - LUCKY_DB - reading)
        elif share * size < TELLING_BYTES:
            error = max(0.0, one_burst - NEAR_DB - reading) + min(0.0, one_burst + NEAR_DB - reading)
        else:
            error = curve.signal(share) - reading
        self._far = self._far + 1 if error < -FAR_DB else 0
        if (share or error) and not (0 < self._far < FAR_RUN and self._corrections > FAR_RUN):
            self._corrections, self._untaught = self._corrections + 1, 0
            self._move(error * max(LEAST_GAIN if self.reads else UNREAD_GAIN, 1 / (self._corrections + 0.5)))

    def bound(self, signal_dbm: float, curve: Curve, size: int, now: float) -> None:
        """Where no damage shows, a whole frame only says that the signal is at least so much. So the reading sinks
        until such frames hold it up, which needs a sender that keeps trying rates near its limit."""
        if TRYING_DB[0] < curve.cliff < TRYING_DB[1] and now - self._sunk_at > COHERENCE / 2:
            self._sunk_at = now
            self._move(-SINK_DB)
        least = curve.signal(BURST / size) - LUCKY_DB
        self._edge = max(curve.preamble, least) - 0.5
        if (short := least - signal_dbm - self.offset) > 0:
            self._untaught = 0
            self._move(HELD_GAIN * short)

    def count(self, lost: int) -> None:
        """A frame meant for this node has come, after so many that did not. With no signal, that must do."""
        self._untaught += 1
        if self.reads:
            if lost and self._edge < self.level + self.offset < self._edge + EDGE_DB:
                # Near a rate's edge only the luckier frames are heard, so the others are readings too.
                self.level += (self._edge - self.offset - self.level) * min(0.8, lost / (lost + LOST_WEIGHT))
        elif lost:
            self._move(-min(MOST_FALL_DB, FALL_DB * lost))
        elif self._untaught > UNTAUGHT and self.level + self.offset < HIGHEST_DB - 12:
            self._move(RISE_DB)

    def _move(self, db: float) -> None:
        if self.reads:
            self.offset = min(-NOISE_DBM + 40, max(-NOISE_DBM - 40, self.offset + db))
        else:
            self._unread = self.level = min(HIGHEST_DB, max(LOWEST_DB, self._unread + self.offset + db)) - self.offset
