"""How each of 802.11's codings fails as the signal weakens. Signals are in dB over the noise.

Good and bad bytes alternate in runs of geometric length. The OFDM codings' figures come from a simulated Viterbi
decoder. Those of DSSS and CCK are closed forms, with the energies that ns-3's DsssErrorRateModel gives them.
"""

import math
import random
from bisect import bisect_right
from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

from crelay_tun.lab.channel import STRETCH, flip
from crelay_tun.lab.viterbi import ROWS

LOWEST_DB, HIGHEST_DB, STEPS_A_DB = -15, 30, 10  # outside this range nothing changes any more
POINTS = (HIGHEST_DB - LOWEST_DB) * STEPS_A_DB + 1
GARBLED = 0.35  # share of bad bytes beyond which a radio is taken to lose the frame
# Half of all preambles are missed at these, which is about where the family's slowest rate loses nine frames in ten.
DSSS_PREAMBLE_DB, OFDM_PREAMBLE_DB = -4.5, -0.5
PREAMBLE_WIDTH_DB = 0.5  # the odds of noticing one grow by e in this
SCRAMBLED_RUN = 2.0  # bytes: the descrambler repeats a wrong DSSS bit four and seven bits later
DENSE = 0.004  # runs for each byte from which it is quicker to cut errors from a stored pattern than to draw them
PATTERN_BYTES = 1 << 16


class Point(NamedTuple):
    """One coding at one signal."""

    handed: float  # the chance that a frame is handed over at all
    runs: float  # of bad bytes, for each good byte
    run: float  # their mean length

    @property
    def bad_share(self) -> float:
        return self.runs * self.run / (1 + self.runs * self.run)

    def intact(self, size: int) -> float:
        """The chance that a frame that is handed over has no error."""
        return math.exp(-self.runs * size)

    def damage(self, frame: bytes, rng: random.Random) -> bytes:
        """The frame as it is received, given that it has at least one error."""
        return flip(frame, self.errors(len(frame), rng))

    def errors(self, size: int, rng: random.Random) -> bytes:
        """Bytes to XOR in, of which at least one is not zero."""
        if self.runs < DENSE:
            first = -math.log1p(rng.random() * math.expm1(-self.runs * size)) / self.runs
            return _errors(self, size, min(size - 1, int(first)), rng)
        pattern, clean = _pattern(self), bytes(size)
        while True:
            at = int(rng.random() * (PATTERN_BYTES - size))
            if (errors := pattern[at : at + size]) != clean:
                return errors


def bad_share(coding: str, db: float) -> float:
    """The mean share of bad bytes in a frame."""
    return point(coding, db).bad_share


def point(coding: str, db: float) -> Point:
    return curve(coding)[step(db)]


def noticed(coding: str, db: float) -> float:
    """The chance that a receiver locks on to the preamble."""
    half = OFDM_PREAMBLE_DB if coding in ROWS else DSSS_PREAMBLE_DB
    return 1 / (1 + math.exp(min(100.0, (half - db) / PREAMBLE_WIDTH_DB)))


@cache
def threshold(coding: str) -> float:
    """The steady signal at which half of all full frames arrive whole."""
    return LOWEST_DB + sum(each.handed * each.intact(STRETCH) < 0.5 for each in curve(coding)) / STEPS_A_DB


def step(db: float) -> int:
    """A signal's place in every curve."""
    if db >= HIGHEST_DB:
        return POINTS - 1
    return int((db - LOWEST_DB) * STEPS_A_DB + 0.5) if db > LOWEST_DB else 0


@cache
def curve(coding: str) -> tuple[Point, ...]:
    points = []
    for index in range(POINTS):
        db = LOWEST_DB + index / STEPS_A_DB
        runs, run = _measured(coding, db) if coding in ROWS else (_DSSS[coding](10 ** (db / 10)), SCRAMBLED_RUN)
        here = Point(noticed(coding, db), runs, run)
        points.append(here if here.bad_share <= GARBLED else here._replace(handed=0.0))
    return tuple(points)


def _measured(coding: str, db: float) -> tuple[float, float]:
    rows = ROWS[coding]
    above = max(1, bisect_right(rows, (db,)))
    # The last rows rest on few errors, so the slope beyond them is taken over a whole dB.
    low, high = (rows[above - 1], rows[above]) if above < len(rows) else (rows[-3], rows[-1])
    part = (db - low[0]) / (high[0] - low[0])
    return min(1.0, low[1] * math.pow(high[1] / low[1], part)), low[2] + (high[2] - low[2]) * min(1.0, part)


def _cck(energy: float) -> float:
    """Wrong symbols in a byte. Four bits pick one of 16 biorthogonal words, so there are 14 near ones to mistake."""
    return 2 * (1 - math.pow(1 - math.erfc(math.sqrt(energy / 2)) / 2, 14))


def _dqpsk(energy: float) -> float:
    """Wrong bits in a byte, with Gray coding."""
    root = math.sqrt(2)
    return 8 * min(0.5, (root + 1) / math.sqrt(8 * math.pi * root * energy) * math.exp((root - 2) * energy))


# Errors in a byte, by the ratio of signal to noise in 22 MHz.
_DSSS: dict[str, Callable[[float], float]] = {
    "dbpsk": lambda ratio: 8 * math.exp(-22 * ratio) / 2,
    "dqpsk": lambda ratio: _dqpsk(11 * ratio),
    "cck-5.5": lambda ratio: _cck(8 * ratio),
    "cck-11": lambda ratio: _cck(4 * ratio),
}
_NONZERO = bytes([0xA5, *range(1, 256)])


def _errors(at: Point, size: int, start: int, rng: random.Random) -> bytes:
    """Bytes to XOR in, whose first run begins at `start`."""
    errors, scale = bytearray(size), 1 / math.log1p(-1 / at.run)
    while start < size:
        end = min(size, start + 1 + int(scale * math.log1p(-rng.random())))
        errors[start:end] = rng.randbytes(end - start).translate(_NONZERO)
        start = end + 1 + int(-math.log1p(-rng.random()) / math.log1p(at.runs))
    return bytes(errors)


@lru_cache(maxsize=1024)  # more than there are dense points
def _pattern(at: Point) -> bytes:
    return _errors(at, PATTERN_BYTES, 0, random.Random(f"{at.runs:.3g}"))
