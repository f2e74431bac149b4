"""A mesh's links with their margins, its weakest link, and what would split it."""

import math
import statistics
from dataclasses import dataclass, replace

from crelay_tun.lab import curves
from crelay_tun.lab.channel import STRETCH
from crelay_tun.lab.islands import Islands
from crelay_tun.lab.maps.link_budget import TOP_OF_2_GHZ, frequency
from crelay_tun.lab.terrain import SignalLink
from crelay_tun.lab.topology import Link, Pair, Topology
from crelay_tun.protocol.phy import RATES, Phy

WEAKER_DB = 6.0  # what wet leaves, a poor cable or a wrong guess may cost: half the range in free space
LEAST_DELIVERY = 0.1  # of full frames, in each direction, for a link with no signal to count


@dataclass(frozen=True, slots=True)
class Hop:
    """Two nodes that hear each other, judged by the worse direction."""

    ends: Pair
    link: Link  # a signal is steady here, at its mean
    slowest: Phy

    @property
    def margin(self) -> float | None:
        """dB above the signal at which the slowest rate delivers half of its full frames."""
        return self.link.mean(0) - curves.threshold(self.slowest.coding) if isinstance(self.link, SignalLink) else None

    @property
    def delivery(self) -> float:
        return self.link.whole(STRETCH, self.slowest)

    @property
    def works(self) -> bool:
        return self.delivery >= LEAST_DELIVERY if self.margin is None else self.margin >= 0

    def merit(self) -> tuple[float, float]:
        return round(self.delivery, 3), self.margin or 0.0

    def changed(self, db: float) -> "Hop":
        link = self.link
        return (
            replace(self, link=replace(link, snr=round(link.mean(0) + db, 1))) if isinstance(link, SignalLink) else self
        )


class Survey:
    def __init__(self, mesh: Topology, hops: list[Hop]) -> None:
        self.hops = sorted((hop for hop in hops if hop.works), key=Hop.merit, reverse=True)
        graph = Islands(mesh.nodes, [*mesh.wires, *(hop.ends for hop in self.hops)])
        self.islands, self.cut_nodes = graph.all(), graph.cut_nodes()
        self.needed = _strongest_tree(mesh, self.hops)

    @property
    def weakest(self) -> Hop | None:
        """Of those that the mesh needs: any other way between its two sides is weaker still."""
        return self.needed[-1] if self.needed else None


def two_way_hops(mesh: Topology) -> list[Hop]:
    order, hops = {node: index for index, node in enumerate(mesh.nodes)}, []
    for (a, b), there in mesh.links.items():
        if order[a] < order[b] and (back := mesh.links.get((b, a))):
            mhz = min(frequency(on) for on in mesh.channels_of(a) if on in mesh.channels_of(b))
            slowest = RATES["1" if mhz < TOP_OF_2_GHZ else "6"]
            hops.append(min((Hop((a, b), _steady(link), slowest) for link in (there, back)), key=Hop.merit))
    return hops


def metres(mesh: Topology, ends: Pair) -> float | None:
    return math.dist(*(mesh.places[end] for end in ends)) if all(end in mesh.places for end in ends) else None


def _steady(link: Link) -> Link:
    if isinstance(link, SignalLink) and isinstance(link.snr, tuple):
        return replace(link, snr=round(statistics.fmean(link.snr), 1))
    return link


def _strongest_tree(mesh: Topology, hops: list[Hop]) -> list[Hop]:
    """Kruskal's algorithm, with wires before any radio link."""
    group = {node: [node] for node in mesh.nodes}

    def join(a: str, b: str) -> bool:
        if group[a] is group[b]:
            return False
        small, large = sorted((group[a], group[b]), key=len)
        large += small
        group.update(dict.fromkeys(small, large))
        return True

    for ends in mesh.wires:
        join(*ends)
    return [hop for hop in hops if join(*hop.ends)]
