"""What one neighbour really receives at each rate and signal, learnt from the fates of the frames sent to it.

    worth = (1 - loss) / (1 + hazard * air time) * table(rate, mean + trust * swing + shift + the coding's own shift)

The table is the first guess. Each fate corrects the terms by as much as each could explain it (an extended Kalman
filter). A frame that vanishes at a safe rate can only be loss or hazard, which no slower rate cures. That is how
collisions are told from fades.
"""

import math
from typing import Final

from crelay_tun.protocol.phy import Phy
from crelay_tun.protocol.rates.curves import STEP_DB, EfficiencyTable

SHIFT_DB: Final = 1.5  # the standard deviation of the first guess's error, for all rates together
RATE_SHIFT_DB: Final = 1.2  # and for each rate besides
MOST_SHIFT_DB: Final = 30.0
SHIFT_DRIFT: Final = 0.002  # dB² that each frame adds to the doubt in the first, so that it follows multipath
FIRST_LOSS: Final = 0.03  # the share of frames that are lost whatever their rate and length
LOSS_DEVIATION: Final = 0.05
LOSS_DRIFT: Final = 0.00002  # added to its variance by each frame, so that it follows the load
MOST_LOSS: Final = 0.6
HAZARD_DEVIATION: Final = 20.0  # bursts of interference for each second of sending; the first guess is none
HAZARD_DRIFT: Final = 2.0  # as LOSS_DRIFT, and as much in a frame of 3 ms
MOST_HAZARD: Final = 400.0
TRUST_DEVIATION: Final = 0.2  # of the share of a change in the signal that shows in frames' fates; at first all does
MOST_TRUST: Final = 1.2
UNSUPPORTED: Final = 6.0  # frames that should have arrived at a rate never heard, from which the neighbour may lack it
MEMORY: Final = 10.0  # seconds in which what was learnt gives way to the first guess
NOISE: Final = 0.03  # added to a fate's variance, since a frame that was expected for certain may still collide
LEAST_SLOPE: Final = 0.01  # worth for each dB, assumed far from a rate's limit, so that many surprises still move it
HOPE: Final = 0.5  # standard deviations of benefit of the doubt for bulk frames, so that faster rates get tried
PROBE_FROM: Final = 0.15  # loss from which other rates are tried, to show whether they really lose as much
PROBE_EVERY: Final = 14  # forecasts, of which one is too high and one too low; twice as many on a flawless link
FLAWLESS: Final = 0.12  # share of long frames not whole, below which a faster rate is tried: no limit is in sight
FLAW_GAIN: Final = 0.02  # of each frame in that share
STRIKES: Final = 3  # readings in a row that show only slower frames arriving, after which the table is far off
STRIKE_DB: Final = 1.5  # taken off for each further one
PROBE_DB: Final = 4.0


class Estimate:
    def __init__(self, guess: float, deviation: float, least: float, most: float) -> None:
        self.value, self.variance = guess, deviation * deviation
        self._guess, self._first_variance, self._least, self._most = guess, self.variance, least, most

    def correct(self, slope: float, error: float, variance: float, drift: float = 0.0) -> None:
        """A prediction with this slope and variance was off by `error`."""
        gain = self.variance * slope / variance
        self.value = min(self._most, max(self._least, self.value + gain * error))
        self.variance = min(4 * self._first_variance, self.variance * (1 - gain * slope) + drift)

    def move(self, by: float) -> None:
        self.value, self.variance = max(self._least, self.value + by), self._first_variance

    def age(self, share: float) -> None:
        self.value += share * (self._guess - self.value)
        self.variance += share * (self._first_variance - self.variance)


class Forecast:
    """The signal that a neighbour will have: `swing` dB from its mean, give or take `spread`."""

    def __init__(self, mean: float, swing: float, spread: float, margin: float = 0.0) -> None:
        self.mean: Final = mean
        self.swing: Final = swing
        self.spread: Final = spread
        self.margin: Final = margin  # dB that the choice of rate adds: for a probe, or below 0 after silence


class Delivery:
    def __init__(self) -> None:
        self.loss = Estimate(FIRST_LOSS, LOSS_DEVIATION, 0.0, MOST_LOSS)
        self.hazard = Estimate(0.0, HAZARD_DEVIATION, 0.0, MOST_HAZARD)
        self.shift = Estimate(0.0, SHIFT_DB, -MOST_SHIFT_DB, MOST_SHIFT_DB)
        self.trust = Estimate(1.0, TRUST_DEVIATION, 0.0, MOST_TRUST)
        self._forecasts = self._strikes = 0
        self._struck = 0.0  # Mbit/s of the latest strike
        self._flawed = 2 * FLAWLESS
        self._codings: dict[str, Estimate] = {}  # the shift of each
        self._heard: set[str] = set()  # the names of the rates at which it has heard a frame
        self._unheard: dict[str, float] = {}  # for each other rate, the frames that should have arrived

    def probe(self) -> float:
        """The dB by which to misjudge the next forecast, on purpose. Mostly 0."""
        self._forecasts = (self._forecasts + 1) % (2 * PROBE_EVERY)
        if self.loss.value > PROBE_FROM:
            phase = self._forecasts % PROBE_EVERY
            return -PROBE_DB if phase == 0 else PROBE_DB if phase == PROBE_EVERY // 2 else 0.0
        return PROBE_DB if self._forecasts == PROBE_EVERY // 2 and self._flawed < FLAWLESS else 0.0

    def judge(self, slowest_lost: float, fastest_heard: float) -> None:
        """Note one reading's Mbit/s. The filter corrects small errors; this catches one of many dB."""
        if fastest_heard >= slowest_lost or (fastest_heard >= self._struck and slowest_lost == math.inf):
            self._strikes = 0
        elif slowest_lost < math.inf:
            self._strikes, self._struck = self._strikes + 1, slowest_lost
            if self._strikes > STRIKES:
                self.shift.move(-STRIKE_DB)

    def signal(self, forecast: Forecast) -> float:
        return forecast.mean + self.trust.value * forecast.swing + self.shift.value

    def support(self, name: str) -> float:
        """The chance that the neighbour can receive a rate at all."""
        missed = self._unheard.get(name, 0.0)
        return 1.0 if missed < UNSUPPORTED else math.pow(UNSUPPORTED / missed, 3)

    def coding_shift(self, coding: str, hopeful: bool) -> float:
        own = self._codings.get(coding)
        shift, variance = (0.0, RATE_SHIFT_DB * RATE_SHIFT_DB) if own is None else (own.value, own.variance)
        return shift + HOPE * math.sqrt(variance + self.shift.variance) if hopeful else shift

    def survival(self, seconds: float) -> float:
        """The chance that a frame of this air time meets nothing worse than a weak signal."""
        return (1 - self.loss.value) / (1 + self.hazard.value * seconds)

    def learn(
        self, table: EfficiencyTable, index: int, rate: Phy, seconds: float, forecast: Forecast, worth: float
    ) -> None:
        own = self._codings.get(rate.coding)
        if own is None:
            own = self._codings[rate.coding] = Estimate(0.0, RATE_SHIFT_DB, -MOST_SHIFT_DB, MOST_SHIFT_DB)
        db, spread, survival = (
            self.signal(forecast) + own.value,
            forecast.spread,
            self.survival(seconds),
        )
        expected = survival * table.worths(db, spread)[index]
        if table.long:
            self._flawed += FLAW_GAIN * ((worth < 1) - self._flawed)
        if worth:
            self._heard.add(rate.name)
            self._unheard.pop(rate.name, None)
        elif rate.name not in self._heard:
            self._unheard[rate.name] = self._unheard.get(rate.name, 0.0) + expected
            if self._unheard[rate.name] > UNSUPPORTED:
                return
        span = 2 * STEP_DB
        per_db = (
            survival * (table.worths(db + span, spread)[index] - table.worths(db - span, spread)[index]) / (2 * span)
        )
        per_db = max(per_db, LEAST_SLOPE)
        per_loss, per_hazard = (
            -expected / (1 - self.loss.value),
            -expected * seconds / (1 + self.hazard.value * seconds),
        )
        per_trust = per_db * forecast.swing
        variance = NOISE + expected * (1 - expected) + per_db * per_db * (self.shift.variance + own.variance)
        variance += per_loss * per_loss * self.loss.variance + per_hazard * per_hazard * self.hazard.variance
        variance += per_trust * per_trust * self.trust.variance
        error = worth - expected
        self.shift.correct(per_db, error, variance, SHIFT_DRIFT)
        own.correct(per_db, error, variance)
        self.trust.correct(per_trust, error, variance)
        self.loss.correct(per_loss, error, variance, LOSS_DRIFT)
        self.hazard.correct(per_hazard, error, variance, HAZARD_DRIFT)

    def age(self, seconds: float) -> None:
        share = 1 - math.exp(-seconds / MEMORY)
        self._unheard = {name: (1 - share) * missed for name, missed in self._unheard.items()}
        for estimate in (
            self.loss,
            self.hazard,
            self.shift,
            self.trust,
            *self._codings.values(),
        ):
            estimate.age(share)
