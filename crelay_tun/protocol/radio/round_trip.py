"""How long a neighbour's answers take, measured as in RFC 6298. It covers USB, slow hosts, busy air and distance."""

from typing import Final

GAIN: Final = 1 / 8
SPREAD_GAIN: Final = 1 / 4
SPREADS: Final = 1.5  # times the mean deviation: under the RFC's 4, since a needless poll costs less than idle air
GRANULARITY: Final = 0.0005  # seconds: the least margin, since hosts' timers differ
OUTLIER: Final = 1.5  # timeouts, to which a sample is cut: it may be of a second answer, the first being lost


class RoundTrip:
    def __init__(self, guess: float) -> None:
        self.smoothed, self._spread = guess, guess / 2

    @property
    def timeout(self) -> float:
        return self.smoothed + max(GRANULARITY, SPREADS * self._spread)

    def note(self, seconds: float) -> None:
        error = min(OUTLIER * self.timeout, max(0.0, seconds)) - self.smoothed
        self._spread += SPREAD_GAIN * (abs(error) - self._spread)
        self.smoothed += GAIN * error
