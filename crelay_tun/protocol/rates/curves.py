"""What a frame is worth at each rate and signal. Signals are in dB over the noise.

The table is only where a node starts. Damage shows where a link really lies on it (neighbours/inbound_signal.py),
and the fates of frames correct it for each neighbour and rate (delivery.py).
"""

import math
from functools import lru_cache
from typing import Final

from crelay_tun.protocol.phy import Phy, ladder

# For each coding: the signal at which 1% of bytes are bad, and the dB in which that share changes about eightfold.
CLIFFS: Final = {
    "dbpsk": (-5.1, 1.45), "dqpsk": (-0.8, 1.55), "cck-5.5": (2.1, 1.4), "cck-11": (5.1, 1.4),
    "bpsk-1/2": (-0.8, 1.0), "bpsk-3/4": (2.0, 0.9), "qpsk-1/2": (2.2, 1.0), "qpsk-3/4": (5.0, 0.9),
    "16qam-1/2": (7.4, 1.1), "16qam-3/4": (11.1, 1.0), "64qam-2/3": (14.8, 1.1), "64qam-3/4": (16.3, 1.05),
    "64qam-5/6": (17.8, 1.0),
}  # fmt: skip
AT_CLIFF: Final = 0.01
SLOPE: Final = 2.1
BEND: Final = 0.2  # ln(share / AT_CLIFF) = -SLOPE x - BEND x², x widths above the cliff
DOUBLING_DB: Final = 3.0  # more signal for twice the channel's width, or twice the streams
DSSS_PREAMBLE_DB, OFDM_PREAMBLE_DB = -4.5, -0.5  # at which half of all frames are noticed
PREAMBLE_WIDTH_DB: Final = 0.5
BURST: Final = 3.0  # bad bytes that come together
REPAIR_FIXED: Final = 0.09  # share of a damaged frame's air that its repair costs however few the errors
REPAIR_PER_ERROR: Final = 3.5  # bytes for each bad one: two in theory, but the worst block sets the price
LEGIBLE: Final = 0.09  # share of bad bytes at which half of all frames' announcements can be read
LONG_BYTES: Final = 2000
SHORT_BYTES: Final = 120
LOWEST_DB: Final = -12.0  # beyond these three nothing changes that matters
HIGHEST_DB: Final = 36.0
MOST_SPREAD_DB: Final = 8.0
STEP_DB: Final = 0.5  # of the tables


class Curve:
    def __init__(self, cliff: float, width: float, preamble: float) -> None:
        self.cliff: Final = cliff
        self.width: Final = width
        self.preamble: Final = preamble

    def share(self, db: float) -> float:
        """Of bad bytes."""
        x = max(-SLOPE / (2 * BEND), (db - self.cliff) / self.width)
        return min(1.0, AT_CLIFF * math.exp(-SLOPE * x - BEND * x * x))

    def signal(self, share: float) -> float:
        """Damage as a ruler: the signal at which this share of bytes is bad."""
        root = math.sqrt(max(0.0, SLOPE * SLOPE - 4 * BEND * math.log(share / AT_CLIFF)))
        return self.cliff + self.width * (root - SLOPE) / (2 * BEND)

    def worth(self, db: float, long: bool) -> float:
        """Of a long frame, the share that is of use once it is repaired. Of a short one, the chance that it arrives."""
        share, noticed = self.share(db), 1 / (1 + math.exp(min(50.0, (self.preamble - db) / PREAMBLE_WIDTH_DB)))
        whole = math.exp(-share / BURST * (LONG_BYTES if long else SHORT_BYTES))
        mended = max(0.0, 1 - REPAIR_FIXED - REPAIR_PER_ERROR * share) if long else 0.5  # half have no data to spoil
        return noticed * (whole + (1 - whole) * mended / (1 + math.pow(share / LEGIBLE, 4)))


def curve_of(rate: Phy) -> Curve:
    cliff, width = CLIFFS[rate.coding]
    doublings = rate.wide + (rate.mcs is not None and rate.mcs >= 8)
    return Curve(cliff + DOUBLING_DB * doublings, width, DSSS_PREAMBLE_DB if rate.dsss else OFDM_PREAMBLE_DB)


def slowest(rates: tuple[Phy, ...]) -> Phy:
    """The rate that needs the least signal."""
    return min(rates, key=lambda rate: (curve_of(rate).cliff, rate.mbps))


# A driver names a received frame's rate only in Mbit/s. Where two rates share a figure, the plainer is assumed.
_KINDS: Final = [ladder(True, 2, wide, short) for wide in (True, False) for short in (True, False)]
_HEARD: Final = {round(2 * rate.mbps): rate for rates in _KINDS for rate in reversed(rates)}
_CURVES: Final = {halves: curve_of(rate) for halves, rate in _HEARD.items()}


def rate_heard(mbps: float) -> Phy | None:
    return _HEARD.get(round(2 * mbps))


def curve_heard(mbps: float | None) -> Curve | None:
    return _CURVES.get(round(2 * mbps)) if mbps else None


class EfficiencyTable:
    """The worth of a frame at each of some rates, where the signal is known only so well. It fills as it is used."""

    def __init__(self, rates: tuple[Phy, ...], long: bool) -> None:
        self._curves, self.long = [curve_of(rate) for rate in rates], long
        self._cells: dict[int, list[float]] = {}  # at most 97 signals by 17 spreads
        self._points: dict[int, list[float]] = {}

    def worths(self, db: float, spread: float) -> list[float]:
        at = round((min(HIGHEST_DB, max(LOWEST_DB, db)) - LOWEST_DB) / STEP_DB)
        steps = max(1, round(min(MOST_SPREAD_DB, spread) / STEP_DB))
        cell = self._cells.get(at << 8 | steps)
        if cell is None:
            weights = [
                (math.exp(-0.5 * (k / steps) ** 2), self._point(at + k)) for k in range(-3 * steps, 3 * steps + 1)
            ]
            total = sum(weight for weight, _ in weights)
            cell = [sum(weight * point[i] for weight, point in weights) / total for i in range(len(self._curves))]
            self._cells[at << 8 | steps] = cell
        return cell

    def _point(self, at: int) -> list[float]:
        if at not in self._points:
            self._points[at] = [curve.worth(LOWEST_DB + at * STEP_DB, self.long) for curve in self._curves]
        return self._points[at]


@lru_cache(maxsize=16)
def table(rates: tuple[Phy, ...], long: bool) -> EfficiencyTable:
    return EfficiencyTable(rates, long)
