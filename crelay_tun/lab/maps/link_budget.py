"""Each link's signal, from the nodes' places, antennas and power. Every ValueError completes "the topology ..."."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, fields

from crelay_tun.lab.maps.places import LENGTH_UNITS, Place
from crelay_tun.lab.maps.propagation import path_loss
from crelay_tun.lab.netjson_variants import Item, listed, number
from crelay_tun.lab.radios import NOISE_DBM

ALLOWANCE_DB = 10.0  # on each link, for a few trees or a wall
MOST_PLACED = 500  # nodes, since every pair is worked out
FAINTEST_DB, STRONGEST_DB = -9.0, 60.0  # over the noise: a fainter link is left out, and a stronger one gains nothing
FAINTEST_OFDM_DB = 0.0  # the same above 2.4 GHz, where there are no DSSS rates
USUAL_MHZ, TOP_OF_2_GHZ = 2437, 2500
EIRP_DBM = 20  # Europe's limit at 2.4 GHz
NAMES = {
    "height": ("height", "antenna_height", "mast_height", "height_above_ground"),
    "gain": ("gain", "antenna_gain", "dbi"),
    "power": ("power", "txpower", "tx_power", "transmit_power"),
    "obstacles": ("obstacles",),
}
RANGES = {"height": (0.1, 20000.0), "gain": (-20.0, 50.0), "power": (-20.0, 40.0), "obstacles": (0.0, 100.0)}
UNITS = {"height": LENGTH_UNITS, "gain": {"dbi": 1.0, "db": 1.0}, "power": {"dbm": 1.0}, "obstacles": {"db": 1.0}}
_WATTS = re.compile(r"(.{1,20}?) ?(m?)w")


@dataclass(frozen=True)
class Antenna:
    height: float = 3.0  # metres above the ground
    gain: float = 3.0  # dBi, less its cable's loss
    power: float = 17.0  # dBm into it
    obstacles: float = 0.0  # dB that each of this node's links loses beside the allowance


def given(node: Item) -> Item:
    return {name: node[key] for name, keys in NAMES.items() for key in keys if node.get(key) not in (None, "")}


def antenna(node: Item, where: str) -> Antenna:
    found = given(node)
    if watts := _WATTS.fullmatch(str(found.get("power")).strip().lower()):
        with contextlib.suppress(ValueError):
            found["power"] = 10 * math.log10(number(watts[1], "", 1e-6, 1e6) * (1 if watts[2] else 1000))
    return Antenna(**{key: number(v, f"the {key} of {where}", *RANGES[key], UNITS[key]) for key, v in found.items()})


def signal(metres: float, sender: Antenna, receiver: Antenna, mhz: float, allowance: float) -> float:
    """Mean dB over the noise."""
    loss = path_loss(metres, sender.height, receiver.height, mhz) + allowance + sender.obstacles + receiver.obstacles
    return sender.power + sender.gain + receiver.gain - loss - NOISE_DBM


def frequency(channel: str) -> int:
    return int(channel) if channel.isdecimal() and 2300 <= int(channel) <= 7200 else USUAL_MHZ


def signals(
    places: dict[str, Place], antennas: dict[str, Antenna], channels: dict[str, tuple[str, ...]], allowance: float
) -> Iterator[tuple[str, str, str, float]]:
    """Sender, receiver, channel and dB of each link that is heard at all."""
    if len(places) > MOST_PLACED:
        raise ValueError(f"places {len(places)} nodes, and links are worked out for {MOST_PLACED}; take a part of it")
    for a, b in itertools.combinations(places, 2):
        for channel in dict.fromkeys(on for on in channels[a] if on in channels[b]):
            mhz = frequency(channel)
            there = signal(math.dist(places[a], places[b]), antennas[a], antennas[b], mhz, allowance)
            for ends, db in ((a, b), there), ((b, a), there - antennas[a].power + antennas[b].power):
                if db >= (FAINTEST_DB if mhz < TOP_OF_2_GHZ else FAINTEST_OFDM_DB):
                    yield *ends, channel, round(min(db, STRONGEST_DB), 1)


def assumptions(nodes: list[tuple[str, Item, Antenna]], mhz: set[int], allowance: float) -> list[str]:
    """Each node comes with the name to show."""
    notes = [
        f"Links come from the nodes' places at {' and '.join(map(str, sorted(mhz)))} MHz: free space, and diffraction "
        "by the ground and the earth's bulge (ITU-R P.1812).",
        "Hills are not known: the ground is taken to be level. Check each link's line of sight.",
        f"Each link loses {allowance:g} dB more for trees or walls; --allowance changes that.",
        f"The noise is {NOISE_DBM} dBm, each link fades by 3 dB, and each antenna has its gain in every direction.",
    ]
    for field, unit in zip(fields(Antenna), ("m", "dBi", "dBm"), strict=False):
        if silent := [name for name, node, _ in nodes if field.name not in given(node)]:
            notes.append(f"No {field.name} is given for {listed(silent)}: it is {field.default:g} {unit}.")
    loud = [name for name, _, each in nodes if each.power + each.gain > EIRP_DBM + 0.05]
    if loud and min(mhz) < TOP_OF_2_GHZ:
        notes.append(
            f"Power and gain add up to over {EIRP_DBM} dBm, Europe's limit at 2.4 GHz, at {listed(loud)}: "
            "that is taken to be allowed where you are."
        )
    if max(mhz) >= TOP_OF_2_GHZ:
        notes.append(
            f"Above 2.4 GHz, links under {FAINTEST_OFDM_DB:g} dB are left out. The simulator keeps the 1 to 11 Mbit/s "
            "rates that this band lacks, which flatters links under 5 dB."
        )
    return notes
