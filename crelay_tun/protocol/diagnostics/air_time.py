"""Who uses one channel's air, counted from the frames that this node sends and hears.

Other Wi-Fi, and frames that a collision has destroyed, are not heard. So the air may be fuller than this says.
"""

from collections import deque
from typing import Final

from crelay_tun.protocol.phy import Phy
from crelay_tun.protocol.rates.curves import rate_heard

OWN: Final = -1  # in place of a sender's label
UNKNOWN: Final = -2  # another mesh's frames, and those beyond repair
MAX_SENDERS: Final = 256  # further ones count as unknown
SAMPLE_SECONDS: Final = 1.0
WINDOW_SAMPLES: Final = 5  # the shares are of so many seconds: longer than a burst, and short enough to follow a load


class AirTime:
    """Each frame counts with the mean wait before it."""

    def __init__(self, rates: tuple[Phy, ...], now: float) -> None:
        self.sent_seconds = self.heard_seconds = 0.0  # since the start
        self._fastest = rates[-1]
        self._current: dict[int, float] = {}  # seconds, by label
        self._samples: deque[tuple[float, dict[int, float]]] = deque([(now, self._current)], WINDOW_SAMPLES + 1)

    def sent(self, size: int, rate: Phy) -> None:
        seconds = rate.turn(size)
        self.sent_seconds += seconds
        self._current[OWN] = self._current.get(OWN, 0.0) + seconds

    def heard(self, label: int, size: int, mbps: float | None) -> None:
        """Where the driver names no rate, the fastest is assumed: a slow guess would show idle air as full."""
        seconds = ((rate_heard(mbps) if mbps else None) or self._fastest).airtime(size) + self._fastest.wait
        self.heard_seconds += seconds
        if len(self._current) >= MAX_SENDERS and label not in self._current:
            label = UNKNOWN
        self._current[label] = self._current.get(label, 0.0) + seconds

    def tick(self, rates: tuple[Phy, ...], now: float) -> list[int]:
        """Returns the labels that were heard in the sample that this call ends, if it ends one."""
        if now - self._samples[-1][0] < SAMPLE_SECONDS:
            return []
        ended, self._current = self._current, {}
        self._samples.append((now, self._current))
        self._fastest = max(rates, key=lambda rate: rate.mbps)
        return [label for label in ended if label >= 0]

    def shares(self, now: float) -> dict[int, float]:
        """Of the last few seconds, by label. Senders that cannot hear each other overlap, so the sum is cut to 1."""
        totals: dict[int, float] = {}
        for _, sample in self._samples:
            for label, seconds in sample.items():
                totals[label] = totals.get(label, 0.0) + seconds
        span = max(now - self._samples[0][0], WINDOW_SAMPLES * SAMPLE_SECONDS, sum(totals.values()))
        return {label: seconds / span for label, seconds in totals.items()}
