"""A mesh's nodes and true links, and the NetJSON NetworkGraph files that hold them."""

import json
import math
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from crelay_tun.host.config.textfile import read_text
from crelay_tun.host.errors import UserError
from crelay_tun.lab import netjson_variants, node_equipment
from crelay_tun.lab.channel import STRETCH, ChannelLink
from crelay_tun.lab.netjson_variants import LONGEST_NAME, Item, Names, printable
from crelay_tun.lab.node_equipment import USUAL_CHANNEL, Wire
from crelay_tun.lab.recorded.replay import ReplayLink
from crelay_tun.lab.recorded.trace import TraceLink, read_trace
from crelay_tun.lab.terrain import SignalLink
from crelay_tun.protocol.phy import RATES, Phy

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
SURELY_DBM = -30.0  # if no link's snr is above this, the file gives received power
LONGEST_CYCLE = 3600  # seconds in a list of signals
SCALED_COST = 32.0  # if even the best link costs this much, the file counts in other units (Babel 256, OLSR 1024)

Pair = tuple[str, str]
Link = ChannelLink | SignalLink | ReplayLink
Tuned = tuple[str, str, str | None]  # sender, receiver, and the channel if the link is on one alone


@dataclass
class Topology:
    nodes: list[str]
    links: dict[Pair, Link]  # by sender and receiver; a pair with no link hears nothing
    name: str = "mesh"
    labels: dict[str, str] = field(default_factory=dict)  # what to show for a node, where that is not its id
    assumptions: list[str] = field(default_factory=list)  # what the file left open, and how it was filled in
    channels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of each node's radios, if not one each
    by_channel: dict[Pair, dict[str, Link]] = field(default_factory=dict)  # where they differ; `links` has the best
    wires: dict[Pair, Wire] = field(default_factory=dict)

    @property
    def mixed(self) -> bool:
        """Whether it is more than one radio on each node, all on one channel."""
        kinds = {self.channels_of(node) for node in self.nodes}
        return bool(self.wires) or len(kinds) > 1 or any(len(kind) != 1 for kind in kinds)

    def channels_of(self, node: str) -> tuple[str, ...]:
        return self.channels.get(node, (USUAL_CHANNEL,))

    def link_on(self, channel: str, sender: str, receiver: str) -> Link | None:
        each = self.by_channel.get((sender, receiver))
        return self.links.get((sender, receiver)) if each is None else each.get(channel)

    @property
    def terrain(self) -> bool:
        """Whether any link has a signal, so that the choice of rate matters."""
        return any(
            isinstance(link, SignalLink) or (isinstance(link, ReplayLink) and len(link.rates) > 1)
            for link in self.links.values()
        )

    @property
    def cycle(self) -> int:
        """The seconds in its longest list of signals."""
        return max((link.cycle for link in self.links.values() if isinstance(link, SignalLink)), default=1)

    def at(self, second: int) -> "Topology":
        """The mesh as it stands at this second, for good."""
        moving = {pair: link for pair, link in self.links.items() if isinstance(link, SignalLink) and link.cycle > 1}
        return replace(self, links=self.links | {p: replace(link, snr=link.mean(second)) for p, link in moving.items()})

    def whole(self, sender: str, receiver: str, size: int, phy: Phy = RATES["1"]) -> float:
        """The chance that a frame arrives with no error; for size 0, that it is noticed at all."""
        link = self.links.get((sender, receiver))
        return link.whole(size, phy) if link else 0.0

    def label(self, node: str) -> str:
        return self.labels.get(node, node)


def load(path: Path | str) -> Topology:
    text = read_text(path, "topology")
    try:
        return parse(text, printable(Path(path).stem), Path(path).parent)
    except ValueError as error:
        raise UserError(f"the topology {path} {error}") from None


def parse(text: str, name: str = "mesh", folder: Path = Path()) -> Topology:
    """Traces are looked for in `folder`. Raises ValueError, whose text completes "the topology ..."."""
    graph = netjson_variants.graph(text)
    topology = Topology([], {}, name)
    names = _read_nodes(netjson_variants.nodes(graph), topology)
    metric = str(graph.get("metric")).strip().lower()
    _read_links(netjson_variants.objects(graph, "links"), names, metric, topology, folder)
    return topology


def dump(topology: Topology) -> str:
    """NetJSON that `parse` reads back, with one node or link to a line."""
    nodes: list[Item] = [
        {"id": n} | ({"label": topology.labels[n]} if n in topology.labels else {}) for n in topology.nodes
    ]
    for node in nodes if topology.channels else ():
        node["properties"] = {"radio_channels": topology.channels_of(node["id"])}
    links: list[Item] = []
    for (a, b), best in topology.links.items():
        for channel, link in topology.by_channel.get((a, b), {"": best}).items():
            assert not isinstance(link, ReplayLink), "NetJSON has no place for recorded frames"
            properties = asdict(link) | ({"channel": channel} if channel else {})
            cost = round(1 / max(link.whole(STRETCH), 1e-6), 2)
            links.append({"source": a, "target": b, "cost": cost, "properties": properties})
    for (a, b), wire in topology.wires.items():
        links.append({"source": a, "target": b, "cost": 1, "properties": {"over": "wire", **asdict(wire)}})
    head = {"type": "NetworkGraph", "protocol": "static", "version": None, "metric": None, "label": topology.name}
    rows = [",\n  ".join(map(json.dumps, items)) for items in (nodes, links)]
    return f'{json.dumps(head)[:-1]},\n "nodes": [\n  {rows[0]}\n ],\n "links": [\n  {rows[1]}\n ]}}\n'


def _read_nodes(items: list[Item], topology: Topology) -> Names:
    nodes: dict[str, Item] = {}
    for number, item in enumerate(items, 1):
        node = netjson_variants.identifier(item.get("id"), f'the "id" of node {number}')
        if nodes.setdefault(node, item) is not item:
            raise ValueError(f"lists the node {node[:LONGEST_NAME]!r} more than once; give each node its own id")
        if isinstance(label := item.get("label"), str) and label.strip():
            topology.labels[node] = printable(label)[:LONGEST_NAME]
        if (channels := node_equipment.channels(item, number)) is not None:
            topology.channels[node] = channels
    if topology.channels and (silent := [node for node in nodes if node not in topology.channels]):
        usual = next((each[0] for each in topology.channels.values() if each), USUAL_CHANNEL)
        topology.channels |= dict.fromkeys(silent, (usual,))
        topology.assumptions.append(f"{len(silent)} nodes give no radio_channels: each has one radio, on {usual}.")
    if len(nodes) < 2:
        raise ValueError("has fewer than two nodes; add some")
    topology.nodes += nodes
    return Names(nodes.items())


def _read_links(items: list[Item], names: Names, metric: str, topology: Topology, folder: Path) -> None:
    links, notes = dict[Tuned, Link](), topology.assumptions
    rows: list[tuple[Tuned, Item, float | None]] = []
    misplaced, traces = 0, dict[Tuned, Link]()
    for number, item in enumerate(items, 1):
        a, b = (names.find(end, f"link {number}") for end in netjson_variants.ends(item, number))
        if wire := node_equipment.wire(item, number):
            if a != b and wire.mbps >= topology.wires.get((a, b), wire).mbps:
                topology.wires[a, b] = wire
            continue
        named = node_equipment.properties(item).get("channel") if topology.channels else None
        channel = None if named in (None, "") else node_equipment.channel(named, f'the "channel" of link {number}')
        if channel and not (channel in topology.channels[a] and channel in topology.channels[b]):
            raise ValueError(f'has link {number} on a channel that one end lacks; add it to its "radio_channels"')
        if a != b and (trace := _trace(node_equipment.properties(item), number, folder)):
            traces[a, b, channel] = trace
            continue
        bare = item.get("cost") is None and not item.get("properties")  # then they can only be beside its ends
        given = _properties(item if bare else item.get("properties"), number)
        misplaced += any(key in item and key not in given for key in ("snr", "erasure")) and "snr" not in given
        cost = None
        if "erasure" not in given and "snr" not in given and (item.get("cost") is not None or not given):
            cost = netjson_variants.number(item.get("cost"), f'the "cost" of link {number}', 0, math.inf)
        if a != b:
            rows.append(((a, b, channel), given, cost))
    topology.wires |= {(b, a): wire for (a, b), wire in topology.wires.items() if (b, a) not in topology.wires}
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
        if pair not in links or _merit(link) > _merit(links[pair]):
            links[pair] = link
    if len(links) < len(rows):
        notes.append(f"{len(rows) - len(links)} links repeat another's ends: the better one is used.")
    if any("snr" in given for _, given, _ in rows) and (blind := sum("snr" not in given for _, given, _ in rows)):
        notes.append(f"{blind} links give no snr: they lose the same at every rate, which flatters fast ones.")
    if plain := sum(given.keys().isdisjoint(("damaged", "snr")) for _, given, _ in rows):
        notes.append(f"{plain} links say nothing of damaged frames: they have none, so repair gains nothing there.")

    signals = [link.mean(s) for link in links.values() if isinstance(link, SignalLink) for s in range(link.cycle)]
    if signals and max(signals) < SURELY_DBM:
        raise ValueError('seems to give "snr" in dBm; give dB over the noise, which is about 95 more')

    links |= traces
    measured |= traces.keys()
    # A file that measures both directions somewhere means a missing direction; any other lists each pair once.
    directed = any((b, a, on) in measured for a, b, on in measured)
    lone = [(a, b, on) for a, b, on in links if (b, a, on) not in links]
    mirrored = [pair for pair in lone if not (directed and pair in measured)]
    links.update({(b, a, on): links[a, b, on] for a, b, on in mirrored})
    if mirrored:
        notes.append(f"{len(mirrored)} links are given in one direction only: the other is taken to be the same.")
    if len(mirrored) < len(lone):
        notes.append(f"{len(lone) - len(mirrored)} links are measured in one direction only: they work one way.")
    _tune(links, topology)


def _tune(links: dict[Tuned, Link], topology: Topology) -> None:
    """A link that names no channel is on each that its ends share, but for those that have a link of their own."""
    particular, apart = {(a, b) for a, b, channel in links if channel}, 0
    for a, b in dict.fromkeys((a, b) for a, b, _ in links):
        shared = [channel for channel in topology.channels_of(a) if channel in topology.channels_of(b)]
        each = {channel: link for channel in shared if (link := links.get((a, b, channel), links.get((a, b, None))))}
        apart += not each
        if each:
            topology.links[a, b] = max(each.values(), key=_merit) if (a, b) in particular else links[a, b, None]
        if (a, b) in particular:
            topology.by_channel[a, b] = each
    if apart:
        topology.assumptions.append(f"{apart} links join nodes that share no channel: they are left out.")


def _merit(link: Link) -> tuple[bool, float]:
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
