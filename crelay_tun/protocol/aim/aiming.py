"""What a look at the meter shows."""

from dataclasses import dataclass

from crelay_tun.protocol.aim.prospect import prospect
from crelay_tun.protocol.phy import Phy
from crelay_tun.protocol.report import Prospect
from crelay_tun.protocol.wire.beacons import Hearing


@dataclass(frozen=True)
class Way:
    hearing: Hearing
    prospect: Prospect | None


@dataclass(frozen=True)
class Aiming:
    state: str  # "both", "one-way", "old", "unheard" or "busy"
    node: int | None
    name: str
    links: dict[int, tuple[Way | None, Way | None]]  # in and out, by radio
    strangers: tuple[int, ...]  # heard, with no name known


def way(hearing: Hearing | None, rates: tuple[Phy, ...], body: int) -> Way | None:
    if hearing is None:
        return None
    if hearing.snr is None:
        return Way(hearing, None)
    return Way(hearing, prospect(rates, body, hearing.snr, hearing.fading, hearing.lost or 0.0))
