"""Links that have a signal strength, so that what becomes of a frame depends on its rate."""

import math
from array import array
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from crelay_tun.lab import curves
from crelay_tun.protocol.phy import RATES, Phy

JITTER_DB = 1.0  # the deviation that each frame has of its own
MOST_REPAIRED = 52 / 255  # share of bad bytes that a block's whole parity corrects
FADE_STEPS = 64  # samples of fading in one time of coherence
FADE_SAMPLES = 1 << 20  # after which it repeats: about an hour, at the usual coherence
HOPELESS = 0.02  # a smaller chance counts as none when routes are planned


@dataclass(frozen=True, slots=True)
class SignalLink:
    """One direction between two nodes."""

    snr: float | tuple[float, ...]  # mean dB over the noise; or one for each second, over and over
    fading: float = 3.0  # its standard deviation in dB; the two directions fade together
    coherence: float = 0.2  # seconds in which the fading's memory falls to 1/e

    @property
    def cycle(self) -> int:
        """Seconds after which the mean repeats."""
        return len(self.snr) if isinstance(self.snr, tuple) else 1

    def mean(self, seconds: float) -> float:
        snr = self.snr
        if not isinstance(snr, tuple):
            return snr
        second, part = divmod(seconds, 1)
        return (1 - part) * snr[int(second) % len(snr)] + part * snr[int(second + 1) % len(snr)]

    def whole(self, size: int, phy: Phy = RATES["1"]) -> float:
        """The chance that a frame arrives with no error; for size 0, that it arrives at all."""
        return self.chance(phy.coding, size)

    def worth(self, phy: Phy) -> float:
        """The mean share of a frame that is of use, if each bad byte costs two of parity."""
        return self.chance(phy.coding, None)

    def chance(self, coding: str, size: int | None) -> float:
        return faded(self.mean(0), self.fading, coding, size)


@cache
def fades() -> "array[float]":
    """A Gauss-Markov process of unit deviation whose end joins its start. Each pair reads it from a place of its own.

    Fades thus depend on the seed and the time alone, and two systems that are compared meet the same ones.
    """
    noise = np.fft.rfft(np.random.default_rng(0).standard_normal(FADE_SAMPLES))
    turn = np.exp(-2j * np.pi * np.fft.rfftfreq(FADE_SAMPLES))
    process = np.fft.irfft(noise / (1 - math.exp(-1 / FADE_STEPS) * turn))
    return array("f", ((process - process.mean()) / process.std()).astype(np.float32).tobytes())


@lru_cache(maxsize=1 << 17)
def faded(mean: float, fading: float, coding: str, size: int | None) -> float:
    """Over the fades: the chance that a frame of this size is whole, or with None the share of it that is of use."""
    chance = float(_weights(mean, fading) @ _yields(coding, size))
    return min(1.0, chance) if chance > HOPELESS else 0.0


@lru_cache(maxsize=1 << 10)
def _weights(mean: float, fading: float) -> NDArray[np.float64]:
    """The share of frames that meet each point of a curve."""
    spread = math.hypot(fading, JITTER_DB) * math.sqrt(2)
    edges = (curves.LOWEST_DB + (index + 0.5) / curves.STEPS_A_DB for index in range(curves.POINTS - 1))
    return np.diff([0.0, *(math.erfc((mean - edge) / spread) / 2 for edge in edges), 1.0])


@cache
def _yields(coding: str, size: int | None) -> NDArray[np.float64]:
    def useful(point: curves.Point) -> float:
        if size is not None:
            return point.intact(size)
        return 1 - 2 * point.bad_share if point.bad_share <= MOST_REPAIRED else 0.0

    return np.array([point.handed * useful(point) for point in curves.curve(coding)])
