"""AMPS's steps 1 and 2: the likeliest error ratio for the samples that flipped."""

import math
from functools import cache
from typing import Final

from crelay_tun.coding.layout import SAMPLE_TYPES
from crelay_tun.coding.pareto import HIGHEST, LOWEST

# The error ratios that an estimate can take: 5.6% apart, well inside what 64 samples can tell.
RATIOS: Final = [LOWEST * math.pow(HIGHEST / LOWEST, step / 127) for step in range(128)]
_UNKNOWN: Final = 255


def log_likelihood(count: int, size: int) -> list[list[float]]:
    """Step 1, by error samples and ratio, for `count` samples of `size` bytes. Terms free of the ratio are left out."""
    flips = [(1 - math.pow(1 - ratio, size)) / 2 for ratio in RATIOS]
    return [
        [wrong * math.log(flip) + (count - wrong) * math.log1p(-flip) for flip in flips] for wrong in range(count + 1)
    ]


def log_prior(alpha: float) -> list[float]:
    return [-(alpha + 1) * math.log(ratio) for ratio in RATIOS]


_LIKELIHOODS: Final = [log_likelihood(count, size) for count, size in SAMPLE_TYPES]
_PEAKS: Final = [[max(row) for row in rows] for rows in _LIKELIHOODS]


class MapTable:
    """Step 2: the joint MAP estimate for each triple of error-sample counts. It fills as it is used."""

    def __init__(self, alpha: float) -> None:
        self._prior = log_prior(alpha)
        self._best = bytearray([_UNKNOWN]) * (9 * 17 * 41)  # places in RATIOS

    def ratio(self, large: int, middle: int, small: int) -> float:
        cell = (large * 17 + middle) * 41 + small
        best = self._best[cell]
        if best == _UNKNOWN:
            first, second, third = _LIKELIHOODS[0][large], _LIKELIHOODS[1][middle], _LIKELIHOODS[2][small]
            ceiling, most = _PEAKS[0][large] + _PEAKS[1][middle] + _PEAKS[2][small], -math.inf
            for at, prior in enumerate(self._prior):
                if prior + ceiling < most:  # the prior only falls from here
                    break
                if (score := prior + first[at] + second[at] + third[at]) > most:
                    best, most = at, score
            self._best[cell] = best
        return RATIOS[best]


@cache  # one of 10 kB for each of the 100 tails
def map_table(alpha: float) -> MapTable:
    return MapTable(alpha)
