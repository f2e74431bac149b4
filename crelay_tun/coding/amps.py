"""AMPS: how many bytes of a frame's data are bad, judged from 8 bytes of samples. docs/coding.md gives the method."""

import math
from collections import deque
from functools import lru_cache
from statistics import NormalDist
from typing import Final

from crelay_tun.coding import amps_tables, pareto
from crelay_tun.coding.backend import calls
from crelay_tun.coding.layout import EXACT_UP_TO, MAX_BLOCKS, MAX_PACKET

FLOOR: Final = 3  # errors assumed in a damaged segment at least: the paper's guard against underestimates
QUANTILE: Final = 0.95  # the paper's
FIRST_TAIL = 0.42  # the prior's alpha until a link's own is fitted: a mean error ratio of 4%, which favours more parity
HISTORY: Final = 128  # damaged frames that a link's tail is fitted to
FEWEST: Final = 8  # damaged frames needed before the first fit

_ONES: Final = bytes(byte.bit_count() for byte in range(256))
_LOWEST: Final[float] = pareto.LOWEST
_HIGHEST: Final[float] = pareto.HIGHEST
_sample_bits: Final = calls.sample_bits


def samples(data: bytes) -> bytes:
    """8 samples of 128 bytes, 16 of 32 and 40 of 10, a bit each. Their positions depend on len(data) alone."""
    return _sample_bits(data).to_bytes(8, "big")


class Estimator:
    """One link's estimator: it uses the table for the tail (alpha) that fits the link's damaged frames."""

    __slots__ = ("_logs", "_table", "alpha")

    def __init__(self, alpha: float = FIRST_TAIL) -> None:
        self._logs: deque[float] = deque(maxlen=HISTORY)
        self._choose(pareto.nearest(alpha))

    def _choose(self, alpha: float) -> None:
        self.alpha = alpha
        self._table = amps_tables.map_table(alpha)

    def errors(self, sent: bytes, data: bytes, damaged: bool) -> int:
        """The MAP estimate of the bad bytes in data; at least one if the data is known to be damaged."""
        found = samples(data)
        if not data or not (found != sent or damaged):
            return 0
        large = _ONES[sent[0] ^ found[0]]
        middle = _ONES[sent[1] ^ found[1]] + _ONES[sent[2] ^ found[2]]
        small = sum(_ONES[sent[at] ^ found[at]] for at in range(3, 8))
        return round(self._table.ratio(large, middle, small) * len(data)) or 1

    def learn(self, ratio: float) -> None:
        """Note a frame's true error ratio. The prior is of damaged frames, so a clean one is ignored."""
        if ratio > 0:
            self._logs.append(math.log(min(max(ratio, _LOWEST), _HIGHEST)))

    def refit(self) -> None:
        """Fit the tail again."""
        if len(self._logs) >= FEWEST:
            self._choose(pareto.fit(sum(self._logs) / len(self._logs)))


@lru_cache(maxsize=16)  # 38 kB each
def _worst_table(quantile: float) -> bytes:
    return calls.worst_counts(quantile)


def worst(errors: int, segments: int, quantile: float = QUANTILE) -> int:
    """A count that the worst of these segments stays within, with this probability, when errors fall at random."""
    if errors < 0 or not 0 < segments <= MAX_BLOCKS:
        raise ValueError(f"{errors} errors cannot lie in {segments} segments of one packet")
    errors = min(errors, MAX_PACKET)
    exact = _worst_table(quantile)[(segments - 1) * (MAX_PACKET + 1) + errors]
    if exact <= EXACT_UP_TO:
        return exact
    # Beyond that a record is lost anyway, and the normal approximation is close.
    share, spread = errors / segments, NormalDist().inv_cdf(math.pow(quantile, 1 / segments))
    return max(exact, math.ceil(share + spread * math.sqrt(share * (1 - 1 / segments))))


def share_out(errors: int, sizes: list[int]) -> list[int]:
    """A frame's errors, shared among its packets by size. The shares add up, and none is off by one or more."""
    total = sum(size for size in sizes) or 1
    shares, passed, given = [], 0, 0
    for size in sizes:
        passed += size
        due = (2 * errors * passed + total) // (2 * total)
        shares.append(due - given)
        given = due
    return shares


def prepare(*quantiles: float) -> None:
    """Build the table that the first damaged frame would otherwise wait for."""
    for quantile in quantiles or (QUANTILE,):
        _worst_table(quantile)
