"""What the air does to one frame on one link: erasure, damage and fading.

Damage is drawn for a stretch of 1,528 bytes at a time. A shorter frame sees a part of a stretch and a longer one
sees several, so the byte error rate does not depend on a frame's length.
"""

import math
import random
from collections import Counter
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from crelay_tun.protocol.phy import MAC_BYTES, Phy

STRETCH = 1500 + MAC_BYTES  # bytes: a full packet in an 802.11 frame
LEAST_RATIO, MOST_RATIO = 0.001, 0.999  # where the paper truncates its Pareto law of error ratios
PATTERNS = 2048  # damaged stretches kept for each law, one for each slice of its quantiles
_NONZERO = bytes([0xA5, *range(1, 256)])


def flip(frame: bytes, errors: bytes) -> bytes:
    return (np.frombuffer(frame, np.uint8) ^ np.frombuffer(errors, np.uint8)).tobytes()


def error_ratio(alpha: float, quantile: float) -> float:
    """A quantile of the share of bad bytes in a damaged stretch."""
    return LEAST_RATIO / math.pow(1 - quantile * (1 - math.pow(LEAST_RATIO / MOST_RATIO, alpha)), 1 / alpha)


@lru_cache(maxsize=256)
def _error_counts(alpha: float) -> tuple[tuple[int, float], ...]:
    """The numbers of bad bytes that a damaged stretch can have, each with its chance."""
    slices = 256
    counts = Counter(round(STRETCH * error_ratio(alpha, (i + 0.5) / slices)) for i in range(slices))
    return tuple((errors, count / slices) for errors, count in counts.items())


def mean_error_ratio(alpha: float) -> float:
    return sum(errors * chance for errors, chance in _error_counts(alpha)) / STRETCH


@lru_cache(maxsize=1 << 16)
def _touched(alpha: float, burst: float, size: int) -> float:
    """The chance that a damaged stretch has an error among its first `size` bytes."""
    if size == 0:
        return 0.0
    share, missed = size / STRETCH, 0.0
    for errors, chance in _error_counts(alpha):
        # After the first error, each one starts a new run anywhere or extends a run, perhaps round to byte 0.
        steps = max(0.0, -STRETCH * math.log1p(-errors / STRETCH) - 1)
        missed += chance * (1 - share) * math.pow((1 - share / burst) * (1 - (1 - 1 / burst) / STRETCH), steps)
    return 1 - missed


@lru_cache(maxsize=8 * PATTERNS)
def _pattern(alpha: float, burst: float, index: int) -> bytes:
    """One damaged stretch as bytes to XOR in, twice over, so that a slice is a rotation of it."""
    rng = random.Random(index)
    left = round(STRETCH * error_ratio(alpha, (index + 0.5) / PATTERNS))
    stretch = bytearray(STRETCH)
    noise = rng.randbytes(STRETCH).translate(_NONZERO)
    scale = -1 / math.log1p(-1 / burst) if burst > 1 else 0.0
    while left:
        at = int(rng.random() * STRETCH)
        run = 1 + int(-scale * math.log1p(-rng.random()))
        while run and left:
            end = min(at + run, at + left, STRETCH)
            left -= stretch.count(0, at, end)
            stretch[at:end] = noise[at:end]
            run, at = run - (end - at), end % STRETCH
    return bytes(stretch) * 2


@dataclass(frozen=True)
class ChannelLink:
    """One direction between two nodes, with the same losses at every rate."""

    erasure: float = 0.0  # share of frames never noticed, whatever their length
    damaged: float = 0.0  # share of noticed 1,528-byte frames that have errors
    alpha: float = 0.42  # Pareto tail of such a frame's share of bad bytes
    burst: float = 8.0  # mean length of a run of bad bytes

    @cached_property
    def chances(self) -> dict[int, float]:
        """What `whole` has answered so far, by size: at most one for each length of frame."""
        return {}

    def whole(self, size: int, phy: Phy | None = None) -> float:
        """The chance that a frame of this size, 802.11 header and FCS included, arrives with no error."""
        chance, left = 1 - self.erasure, size
        if self.damaged:
            while left >= STRETCH:
                chance *= 1 - self.damaged
                left -= STRETCH
            chance *= 1 - self.damaged * _touched(self.alpha, self.burst, left)
        self.chances[size] = chance
        return chance

    def worth(self, phy: Phy) -> float:
        """The mean share of a frame that is of use, if repairs are free."""
        return 1 - self.erasure

    def damage(self, frame: bytes, rng: random.Random) -> bytes:
        """The frame as it is received, given that it has at least one error."""
        size = len(frame)
        clean = errors = bytes(size)
        while errors == clean:
            if size <= STRETCH:
                errors = self._errors(size, rng)
            else:
                errors = b""
                for at in range(0, size, STRETCH):
                    part = min(STRETCH, size - at)
                    errors += self._errors(part, rng) if rng.random() < self.damaged else bytes(part)
        return flip(frame, errors)

    def _errors(self, size: int, rng: random.Random) -> bytes:
        turn = int(rng.random() * STRETCH)
        return _pattern(self.alpha, self.burst, int(rng.random() * PATTERNS))[turn : turn + size]


class Fading:
    """Each link's draw in [0, 1), which decides a frame's fate. It changes after a time whose mean is `coherence`."""

    def __init__(self, coherence: float, rng: random.Random) -> None:
        self._coherence, self._rng = coherence, rng
        self._held: dict[tuple[str, str], tuple[float, float]] = {}  # a draw, and until when it holds

    def draw(self, sender: str, receiver: str, now: float) -> float:
        if not self._coherence:
            return self._rng.random()
        held = self._held.get((sender, receiver))
        if held is None or held[1] <= now:
            held = self._rng.random(), now + self._rng.expovariate(1 / self._coherence)
            self._held[sender, receiver] = held
        return held[0]
