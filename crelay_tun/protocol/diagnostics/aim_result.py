"""One reading of the aiming meter."""

from dataclasses import dataclass

from crelay_tun.protocol.diagnostics.link_capacity import capacity
from crelay_tun.protocol.format.aim_beacons import DirectionStats
from crelay_tun.protocol.phy import Phy
from crelay_tun.protocol.report import ExpectedGoodput


@dataclass(frozen=True)
class AimDirection:
    stats: DirectionStats
    expected: ExpectedGoodput | None


@dataclass(frozen=True)
class AimResult:
    state: str  # "both", "one-way", "old", "unheard" or "busy"
    node: int | None
    name: str
    links: dict[int, tuple[AimDirection | None, AimDirection | None]]  # in and out, by radio
    strangers: tuple[int, ...]  # heard, with no name known


def direction(stats: DirectionStats | None, rates: tuple[Phy, ...], body: int) -> AimDirection | None:
    if stats is None:
        return None
    if stats.snr is None:
        return AimDirection(stats, None)
    return AimDirection(stats, capacity(rates, body, stats.snr, stats.fading, stats.lost or 0.0))
