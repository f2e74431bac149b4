"""A mesh's nodes and true links, and the files that hold them."""

import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from crelay_tun.host.config.textfile import read_text
from crelay_tun.host.errors import UserError
from crelay_tun.lab import netjson_variants, node_equipment
from crelay_tun.lab.channel import STRETCH
from crelay_tun.lab.maps import formats
from crelay_tun.lab.maps.link_budget import ALLOWANCE_DB
from crelay_tun.lab.maps.places import Place
from crelay_tun.lab.maps.site import Site
from crelay_tun.lab.netjson_links import Link as Link
from crelay_tun.lab.netjson_links import Pair as Pair
from crelay_tun.lab.netjson_links import Tuned, merit, read_links
from crelay_tun.lab.netjson_variants import LONGEST_NAME, Item, Names, printable
from crelay_tun.lab.node_equipment import USUAL_CHANNEL, Wire
from crelay_tun.lab.recorded.replay import ReplayLink
from crelay_tun.lab.terrain import SignalLink
from crelay_tun.protocol.phy import RATES, Phy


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
    places: dict[str, Place] = field(default_factory=dict)
    derived: set[Pair] = field(default_factory=set)  # the links that come from places
    drivers: dict[str, Item] = field(default_factory=dict)  # the fields of Radios in which a node's adapters differ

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
    def has_signals(self) -> bool:
        return any(isinstance(link, SignalLink) for link in self.links.values())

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

    def part(self, nodes: list[str]) -> "Topology":
        """These nodes, and the links and wires between them."""
        kept = set(nodes)
        by_node = {name: getattr(self, name) for name in ("labels", "channels", "places", "drivers")}
        by_pair = {name: getattr(self, name) for name in ("links", "by_channel", "wires")}
        tables: Item = {name: {n: v for n, v in table.items() if n in kept} for name, table in by_node.items()}
        tables |= {name: {p: v for p, v in table.items() if kept.issuperset(p)} for name, table in by_pair.items()}
        return replace(self, nodes=nodes, assumptions=list(self.assumptions), **tables)


def load(path: Path | str, allowance: float = ALLOWANCE_DB) -> Topology:
    text = read_text(path, "topology")
    try:
        return parse(text, printable(Path(path).stem), Path(path).parent, allowance)
    except ValueError as error:
        raise UserError(f"the topology {path} {error}") from None


def parse(text: str, name: str = "mesh", folder: Path = Path(), allowance: float = ALLOWANCE_DB) -> Topology:
    """Traces are looked for in `folder`. Raises ValueError, whose text completes "the topology ..."."""
    topology = Topology([], {}, name)
    graph, derive, mirror = formats.read(text, topology.assumptions)
    items = netjson_variants.nodes(graph)
    names = _read_nodes(items, topology)
    site = Site(dict(zip(topology.nodes, items, strict=True)), topology.labels, derive, bool(graph.get("links")))
    given = netjson_variants.objects(graph, "links") if "links" in graph or not site.derive else []
    metric = str(graph.get("metric")).strip().lower()
    links, topology.wires, notes = read_links(given, names, metric, topology.channels, folder, mirror or site.derive)
    topology.places, topology.drivers = site.places, site.drivers
    if site.derive:
        _derive(site, allowance, links, topology)
    topology.assumptions += site.notes + notes
    _tune(links, topology)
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


def _derive(site: Site, allowance: float, links: dict[Tuned, Link], topology: Topology) -> None:
    """A link that the file gives overrules the one that its ends' places would."""
    given = {(a, b) for a, b, _ in links}
    for a, b, channel, db in site.signals({node: topology.channels_of(node) for node in topology.nodes}, allowance):
        if (a, b) not in given:
            links[a, b, channel if topology.channels else None] = SignalLink(db)
            topology.derived.add((a, b))
    if given:
        site.notes.append(f"{len(given) // 2} links are given in the file: they overrule those from the places.")


def _tune(links: dict[Tuned, Link], topology: Topology) -> None:
    """A link that names no channel is on each that its ends share, but for those that have a link of their own."""
    particular, apart = {(a, b) for a, b, channel in links if channel}, 0
    for a, b in dict.fromkeys((a, b) for a, b, _ in links):
        shared = [channel for channel in topology.channels_of(a) if channel in topology.channels_of(b)]
        each = {channel: link for channel in shared if (link := links.get((a, b, channel), links.get((a, b, None))))}
        apart += not each
        if each:
            topology.links[a, b] = max(each.values(), key=merit) if (a, b) in particular else links[a, b, None]
        if (a, b) in particular:
            topology.by_channel[a, b] = each
    if apart:
        topology.assumptions.append(f"{apart} links join nodes that share no channel: they are left out.")
