"""What a look at the meter shows."""

from dataclasses import dataclass

from crelay_tun.protocol.diagnostics.link_capacity import prospect
from crelay_tun.protocol.format.aim_beacons import DirectionStats
from crelay_tun.protocol.phy import Phy
from crelay_tun.protocol.report import ExpectedGoodput


@dataclass(frozen=True)
class AimDirection:
    hearing: DirectionStats
    prospect: ExpectedGoodput | None


@dataclass(frozen=True)
class AimResult:
    state: str  # "both", "one-way", "old", "unheard" or "busy"
    node: int | None
    name: str
    links: dict[int, tuple[AimDirection | None, AimDirection | None]]  # in and out, by radio
    strangers: tuple[int, ...]  # heard, with no name known


def way(hearing: DirectionStats | None, rates: tuple[Phy, ...], body: int) -> AimDirection | None:
    if hearing is None:
        return None
    if hearing.snr is None:
        return AimDirection(hearing, None)
    return AimDirection(hearing, prospect(rates, body, hearing.snr, hearing.fading, hearing.lost or 0.0))
