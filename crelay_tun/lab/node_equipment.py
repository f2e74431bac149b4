"""What a topology file says of each node's radios, and of wires. Every ValueError completes "the topology ..."."""

import contextlib
import json
import re
from dataclasses import dataclass

from crelay_tun.host.config import values
from crelay_tun.host.control.views import LEAST_MBPS, LONGEST_DELAY, MOST_MBPS
from crelay_tun.host.radio.channels import parse_channel
from crelay_tun.lab import netjson_variants
from crelay_tun.lab.netjson_variants import LONGEST_NAME, Item, printable
from crelay_tun.protocol.settings import MAX_RADIOS

USUAL_CHANNEL = "2437"  # MHz
WIRE_RANGES = {"mbps": (LEAST_MBPS, MOST_MBPS), "delay": (0.0, LONGEST_DELAY), "loss": (0.0, 1.0)}
WIRE_UNITS: dict[str, dict[str, float]] = {
    "mbps": {"kbit/s": 1000, "gbit/s": 0.001, "mbit/s": 1, "mbps": 1},
    "delay": {"ms": 1000, "s": 1},
    "loss": {"%": 100},
}

# By the start of an adapter's or a driver's name: its faults, as fields of Radios, and in words.
ADAPTERS: dict[tuple[str, ...], tuple[Item, str]] = {
    ("ar9271", "ath9khtc"): ({"stuck": "1", "body": 1560}, "sends only at 1 Mbit/s, as with its stock firmware"),
    ("rtl88", "rtl87", "realtek"): (
        {"whole_only": True, "echo": False},
        "drops damaged frames, and reports no sent one",
    ),
    ("ath9k", "ath5k", "carl9170", "mt76", "rt2800"): ({}, ""),
}


@dataclass(frozen=True)
class Wire:
    """One direction of a cable, or of a path through an IP network."""

    mbps: float = 100.0
    delay: float = 0.0002  # seconds
    loss: float = 0.0


def properties(item: Item) -> Item:
    given = item.get("properties")
    return netjson_variants.keyed(given) if isinstance(given, dict) else item if not given else {}


def adapter(name: str) -> tuple[Item, str]:
    plain = re.sub(r"[\W_]", "", name.lower())
    unknown: tuple[Item, str] = {}, "is not known, and is taken to have no fault"
    return next((faults for starts, faults in ADAPTERS.items() if plain.startswith(starts)), unknown)


def channel(value: object, where: str) -> str:
    """Its MHz; or, for one whose frequency is not known, any name."""
    if isinstance(value, bool) or not isinstance(value, str | int | float) or not str(value).strip():
        raise ValueError(f"has {json.dumps(value)[:40]} as {where}; give a channel's number, its MHz, or a name")
    with contextlib.suppress(ValueError):
        return str(parse_channel(values.channel(value)))
    return printable(str(value)).casefold()[:LONGEST_NAME]


def channels(node: Item, number: int) -> tuple[str, ...] | None:
    """One for each radio; None if the node does not say."""
    given, where = properties(node).get("radio_channels"), f'the "radio_channels" of node {number}'
    if given is None:
        return None
    if isinstance(given, str):
        given = given.replace(";", ",").split(",") if given.strip() else []
    found = tuple(channel(each, where) for each in (given if isinstance(given, list) else [given]))
    if len(found) > MAX_RADIOS:
        raise ValueError(f"has {len(found)} values as {where}; a node has at most {MAX_RADIOS} radios")
    return found


def wire(link: Item, number: int) -> Wire | None:
    """None for a radio link."""
    given = properties(link)
    over = str(given.get("over") or "radio").strip().lower()
    if over not in ("radio", "wire") and not given.keys().isdisjoint(WIRE_RANGES):
        raise ValueError(f'has {json.dumps(over)[:40]} as the "over" of link {number}; give "wire" or "radio"')
    if over != "wire":
        return None
    return Wire(
        **{
            key: netjson_variants.number(given[key], f'the "{key}" of link {number}', *limits, WIRE_UNITS[key])
            for key, limits in WIRE_RANGES.items()
            if given.get(key) not in (None, "")
        }
    )
