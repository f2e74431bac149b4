"""What a file says of each node's place, antenna and adapter. Every ValueError completes "the topology ..."."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

from crelay_tun.lab import node_equipment
from crelay_tun.lab.maps import link_budget, places
from crelay_tun.lab.maps.places import Geographic, Place
from crelay_tun.lab.maps.unused import Unused
from crelay_tun.lab.netjson_variants import LONGEST_NAME, Item, listed

NULL_ISLAND = Geographic(0, 0)  # where a map puts a node whose place was never set


class Site:
    """Links are derived from places if `derive` says so; or, where it is None, if the nodes have places, and the file
    has no links or tells of some antenna. Otherwise places are only for drawing, and one that is wrong does no harm.
    """

    def __init__(self, items: dict[str, Item], labels: dict[str, str], derive: bool | None, linked: bool) -> None:
        self._nodes = {node: item | node_equipment.properties(item) for node, item in items.items()}
        self._labels = {node: labels.get(node, node)[:LONGEST_NAME] for node in items}
        fields = self._nodes.values()
        if derive is None:
            derive = any(map(places.given, fields)) and (not linked or any(map(link_budget.given, fields)))
        self.derive, self.notes = derive, list[str]()
        self.places, self.drivers = self._places(), self._drivers()
        unused, names = Unused("node"), [*places.NAMES.values(), *(link_budget.NAMES.values() if derive else ())]
        for each in fields:
            unused.add(each, ("adapter", "radio_channels", *itertools.chain.from_iterable(names)))
        self.notes += unused.notes()

    def signals(self, channels: dict[str, tuple[str, ...]], allowance: float) -> Iterator[tuple[str, str, str, float]]:
        antennas = {node: link_budget.antenna(self._nodes[node], repr(self._labels[node])) for node in self.places}
        mhz = {link_budget.frequency(on) for node in antennas for on in channels[node]} or {link_budget.USUAL_MHZ}
        placed = [(self._labels[node], self._nodes[node], antenna) for node, antenna in antennas.items()]
        self.notes[:0] = link_budget.assumptions(placed, mhz, allowance)
        return link_budget.signals(self.places, antennas, channels, allowance)

    def _places(self) -> dict[str, Place]:
        found, wrong = dict[str, Place | Geographic](), []
        for node, fields in self._nodes.items():
            try:
                place = places.read(fields, repr(self._labels[node]))
            except ValueError:
                if self.derive:
                    raise
                wrong.append(self._labels[node])
                continue
            if place and not (isinstance(place, Geographic) and place == NULL_ISLAND):
                found[node] = place
        if self.derive and (missing := [name for node, name in self._labels.items() if node not in found]):
            self.notes.append(f"No place is given for {listed(missing)}: only links that the file lists reach there.")
        if not self.derive and len({type(place) for place in found.values()}) > 1:
            wrong, found = wrong + [self._labels[node] for node in found], {}
        if wrong:
            self.notes.append(f"The place of {listed(wrong)} cannot be read: it is not drawn.")
        if found and not self.derive:
            self.notes.append("Places are used only for drawing: the links are those that the file lists.")
        return places.on_a_plane(found)

    def _drivers(self) -> dict[str, Item]:
        drivers, said = {}, defaultdict(list)
        for node, fields in self._nodes.items():
            if name := str(fields.get("adapter") or "").strip():
                drivers[node], words = node_equipment.adapter(name[:LONGEST_NAME])
                said[words].append(self._labels[node])
        self.notes += [f"The adapter of {listed(nodes)} {words}." for words, nodes in said.items() if words]
        return {node: faults for node, faults in drivers.items() if faults}
