"""A mesh seen radio by radio. Each radio has its own fading and errors, and hears only those on its channel."""

from dataclasses import replace
from itertools import permutations

from crelay_tun.lab.channel import ChannelLink
from crelay_tun.lab.terrain import SignalLink
from crelay_tun.lab.topology import Link, Pair, Topology

SECOND_RADIO = ("same", "other")
OTHER_CHANNELS = "2462", "2412"  # MHz
BESIDE_DB = 60.0  # between two radios of one node: while one sends, the other hears nothing else


def radio_name(node: str, index: int) -> str:
    """The first has the node's name. No node's name holds a tab."""
    return f"{node}\t{index}" if index else node


def with_second_radio(mesh: Topology, where: str) -> Topology:
    """Each node of a mesh with one channel gains a radio, on the "same" channel or an "other"."""
    (first,) = mesh.channels_of(mesh.nodes[0])
    second = first if where == "same" else next(other for other in OTHER_CHANNELS if other != first)
    return replace(mesh, channels=dict.fromkeys(mesh.nodes, (first, second)), by_channel={})


class RadioLinks:
    def __init__(self, mesh: Topology) -> None:
        self.of = {node: [radio_name(node, i) for i in range(len(mesh.channels_of(node)))] for node in mesh.nodes}
        self.owner = {radio: (node, index) for node, radios in self.of.items() for index, radio in enumerate(radios)}
        self.channel = {radio: mesh.channels_of(node)[index] for radio, (node, index) in self.owner.items()}
        self.topology = Topology(list(self.owner), self._links(mesh), mesh.name) if mesh.channels else mesh

    def pairs(self, sender: str, receiver: str) -> list[Pair]:
        """Of their radios that are on one channel."""
        channel = self.channel
        return [(a, b) for a in self.of[sender] for b in self.of[receiver] if channel[a] == channel[b]]

    def _links(self, mesh: Topology) -> dict[Pair, Link]:
        links: dict[Pair, Link] = {}
        for ends in mesh.links:
            for a, b in self.pairs(*ends):
                if link := mesh.link_on(self.channel[a], *ends):
                    links[a, b] = link
        # Those between first radios come first, and so meet the fades that they would meet alone.
        links = dict(sorted(links.items(), key=lambda item: any(self.owner[radio][1] for radio in item[0])))
        beside = SignalLink(BESIDE_DB) if mesh.terrain else ChannelLink()
        for radios in self.of.values():
            links |= {(a, b): beside for a, b in permutations(radios, 2) if self.channel[a] == self.channel[b]}
        return links
