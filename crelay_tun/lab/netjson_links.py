"""The links of a NetJSON graph. Every ValueError completes "the topology ..."."""

import contextlib
import math
from pathlib import Path

from crelay_tun.lab import netjson_variants, node_equipment
from crelay_tun.lab.channel import STRETCH, ChannelLink
from crelay_tun.lab.maps.unused import Unused
from crelay_tun.lab.netjson_variants import Item, Names, printable
from crelay_tun.lab.node_equipment import Wire
from crelay_tun.lab.radios import NOISE_DBM
from crelay_tun.lab.recorded.replay import ReplayLink
from crelay_tun.lab.recorded.trace import TraceLink, read_trace
from crelay_tun.lab.terrain import SignalLink

RANGES = {"erasure": (0.0, 1.0), "damaged": (0.0, 1.0), "alpha": (0.01, 10.0), "burst": (1.0, float(STRETCH))}
SNR_RANGE = -100.0, 150.0  # dB
SIGNAL_RANGES = {"fading": (0.0, 30.0), "coherence": (1e-6, 86400.0)}
UNITS: dict[str, dict[str, float]] = {
    "erasure": {"%": 100},
    "damaged": {"%": 100},
    "snr": {"db": 1},
    "fading": {"db": 1},
    "burst": {"bytes": 1},
    "coherence": {"ms": 1000, "s": 1},
}
SIGNAL_KEYS, NOISE_KEYS = ("signal_dbm", "rssi_dbm", "signal", "rssi", "signal_avg"), ("noise_dbm", "noise")
DBM_RANGE = -130.0, -1.0
SURELY_DBM = -30.0  # if no link's snr is above this, the file gives received power
LONGEST_CYCLE = 3600  # seconds in a list of signals
SCALED_COST = 32.0  # if even the best link costs this much, the file counts in other units (Babel 256, OLSR 1024)

Pair = tuple[str, str]
Link = ChannelLink | SignalLink | ReplayLink
Tuned = tuple[str, str, str | None]  # sender, receiver, and the channel if the link is on one alone


def read_links(
    items: list[Item], names: Names, metric: str, channels: dict[str, tuple[str, ...]], folder: Path, mirror: bool
) -> tuple[dict[Tuned, Link], dict[Pair, Wire], list[str]]:
    """The radio links, the wires, and what was assumed. With `mirror`, any link given one way holds both ways."""
    links, wires, notes = dict[Tuned, Link](), dict[Pair, Wire](), list[str]()
    rows: list[tuple[Tuned, Item, float | None]] = []
    misplaced, in_dbm, traces, unused = 0, 0, dict[Tuned, Link](), Unused("link")
    for number, item in enumerate(items, 1):
        a, b = (names.find(end, f"link {number}") for end in netjson_variants.ends(item, number))
        fields = item | node_equipment.properties(item)
        if wire := node_equipment.wire(item, number):
            unused.add(fields, node_equipment.WIRE_RANGES)
            if a != b and wire.mbps >= wires.get((a, b), wire).mbps:
                wires[a, b] = wire
            continue
        named = node_equipment.properties(item).get("channel") if channels else None
        channel = None if named in (None, "") else node_equipment.channel(named, f'the "channel" of link {number}')
        if channel and not (channel in channels[a] and channel in channels[b]):
            raise ValueError(f'has link {number} on a channel that one end lacks; add it to its "radio_channels"')
        if a != b and (trace := _trace(node_equipment.properties(item), number, folder)):
            traces[a, b, channel] = trace
            continue
        bare = item.get("cost") is None and not item.get("properties")  # then they can only be beside its ends
        given = _properties(item if bare else item.get("properties"), number)
        used = [*given, *(("snr", "erasure") & item.keys()), *(["channel"] if channel else [])]
        if given.keys().isdisjoint(("snr", "erasure")) and (signal := _signal(fields)):
            given = _properties(fields | {"snr": signal[0]}, number)
            used, in_dbm = [*given, *signal[1], *(["channel"] if channel else [])], in_dbm + (len(signal[1]) == 1)
        unused.add(fields, used)
        misplaced += any(key in item and key not in given for key in ("snr", "erasure")) and "snr" not in given
        cost = None
        if "erasure" not in given and "snr" not in given and (item.get("cost") is not None or not given):
            cost = netjson_variants.number(item.get("cost"), f'the "cost" of link {number}', 0, math.inf)
        if a != b:
            rows.append(((a, b, channel), given, cost))
    wires |= {(b, a): wire for (a, b), wire in wires.items() if (b, a) not in wires}
    notes += unused.notes()
    if in_dbm:
        notes.append(f"{in_dbm} links give a signal in dBm but no noise: the noise is {NOISE_DBM} dBm.")
    if misplaced:
        notes.append(f'{misplaced} links have an snr or erasure outside "properties": it is ignored there.')

    costs = [cost for _, _, cost in rows if cost is not None]
    deliveries, rule = _deliveries(costs, metric)
    if costs:
        notes.append(f"{len(costs)} links give a cost but no erasure: {rule}.")
    measured = set[Tuned]()
    for pair, given, cost in rows:
        if cost is None:
            measured.add(pair)
        else:
            given["erasure"] = 1 - deliveries[cost]
        link = SignalLink(**given) if "snr" in given else ChannelLink(**given)
        if pair not in links or merit(link) > merit(links[pair]):
            links[pair] = link
    if len(links) < len(rows):
        notes.append(f"{len(rows) - len(links)} links repeat another's ends: the better one is used.")
    if any("snr" in given for _, given, _ in rows) and (blind := sum("snr" not in given for _, given, _ in rows)):
        notes.append(f"{blind} links give no snr: they lose the same at every rate, which flatters fast ones.")
    if plain := sum(given.keys().isdisjoint(("damaged", "snr")) for _, given, _ in rows):
        notes.append(f"{plain} links say nothing of damaged frames: they have none, so repair gains nothing there.")

    signals = [link.mean(s) for link in links.values() if isinstance(link, SignalLink) for s in range(link.cycle)]
    if signals and max(signals) < SURELY_DBM:
        raise ValueError('seems to give "snr" in dBm; call it "signal_dbm", or give dB over the noise, about 95 more')

    links |= traces
    measured |= traces.keys()
    # A file that measures both directions somewhere means a missing direction; any other lists each pair once.
    directed = not mirror and any((b, a, on) in measured for a, b, on in measured)
    lone = [(a, b, on) for a, b, on in links if (b, a, on) not in links]
    mirrored = [pair for pair in lone if not (directed and pair in measured)]
    links.update({(b, a, on): links[a, b, on] for a, b, on in mirrored})
    if mirrored:
        notes.append(f"{len(mirrored)} links are given in one direction only: the other is taken to be the same.")
    if len(mirrored) < len(lone):
        notes.append(f"{len(lone) - len(mirrored)} links are measured in one direction only: they work one way.")
    return links, wires, notes


def _signal(fields: Item) -> tuple[float, list[str]] | None:
    """The dB over the noise of a signal that is given in dBm, and the keys that tell it. Any other is not used."""

    def first(keys: tuple[str, ...]) -> tuple[str, float] | None:
        for key in filter(fields.__contains__, keys):
            with contextlib.suppress(ValueError):
                return key, netjson_variants.number(fields[key], key, *DBM_RANGE, {"dbm": 1})
        return None

    if not (signal := first(SIGNAL_KEYS)):
        return None
    noise = first(NOISE_KEYS)
    return (signal[1] - noise[1], [signal[0], noise[0]]) if noise else (signal[1] - NOISE_DBM, [signal[0]])


def merit(link: Link) -> tuple[bool, float]:
    if isinstance(link, SignalLink):
        return True, sum(map(link.mean, range(link.cycle))) / link.cycle
    return False, link.whole(STRETCH)


def _trace(properties: Item, number: int, folder: Path) -> TraceLink | None:
    if not isinstance(name := properties.get("recording"), str) or not name.strip():
        return None
    offset = netjson_variants.number(
        properties.get("offset") or 0, f'the "offset" of link {number}', 0, 86400, {"s": 1}
    )
    try:
        return TraceLink(*read_trace(folder / name.strip()), offset)
    except ValueError as error:
        raise ValueError(f"has a recording in link {number}, {printable(name)[:200]}, that {error}") from None


def _properties(properties: object, number: int) -> Item:
    """Those of a signal link if there is an snr, or else those of a plain one."""
    if not isinstance(properties, dict | None):
        raise ValueError(f'needs the "properties" of link {number} to be an object')
    named = {key: value for key, value in netjson_variants.keyed(properties or {}).items() if value not in (None, "")}

    def read(key: str, value: object, limits: tuple[float, float]) -> float:
        return netjson_variants.number(value, f'the "{key}" of link {number}', *limits, UNITS.get(key))

    ranges = SIGNAL_RANGES if "snr" in named else RANGES
    given: Item = {key: read(key, named[key], limits) for key, limits in ranges.items() if key in named}
    if isinstance(snr := named.get("snr"), list):
        if not 1 <= len(snr) <= LONGEST_CYCLE:
            raise ValueError(f'has {len(snr)} values as the "snr" of link {number}; give 1 to {LONGEST_CYCLE}')
        given["snr"] = tuple(read("snr", each, SNR_RANGE) for each in snr)
    elif snr is not None:
        given["snr"] = read("snr", snr, SNR_RANGE)
    return given


def _deliveries(costs: list[float], metric: str) -> tuple[dict[float, float], str]:
    """For each cost, the share of frames that arrive in one direction; and the rule, in words."""
    best, worst = min(filter(None, costs), default=1.0), max(costs, default=1.0)
    if metric == "tq" and (worst <= 1 or SCALED_COST <= best <= worst <= 255):
        full = 1 if worst <= 1 else 255
        return {cost: cost / full for cost in costs}, f"each is read as a link quality out of {full}"
    unit = 1.0 if 1 <= best < SCALED_COST or best == math.inf else best
    rule = "each is read as ETX" + ("" if unit == 1 else f", with the best link's {unit:g} as 1")
    return {cost: 1 / math.sqrt(max(1.0, cost / unit)) for cost in costs}, f"{rule}, with equal loss both ways"
