"""Synthetic meshes: nodes on a plane, with links that fade with distance and are fitted to the paper's testbed."""

import itertools
import math
import random
import statistics
from collections import Counter
from collections.abc import Callable

from crelay_tun.lab.channel import ChannelLink, mean_error_ratio
from crelay_tun.lab.netjson_links import RANGES
from crelay_tun.lab.sim.bounds import choose_flows, etx_routes
from crelay_tun.lab.topology import Pair, Topology

# What the paper states of its testbed. It counts a link where both directions lose under 80% of frames.
PAPER_NODES, PAPER_LINKS = 11, 46
USABLE_ERASURE, MEAN_ERASURE, MEAN_ERROR_RATIO = 0.8, 0.271, 0.02
PAPER_FLOWS = {2: 34, 3: 26, 4: 10, 5: 2}  # by hops; the last is five or more
FLOW_SLACK = 12  # by how many flows, over all lengths, a generated mesh may differ from that

LEAST_ERASURE, MOST_ERASURE = 0.02, 0.98  # no link is perfect, and a fainter one is left out
MOST_DAMAGED = 0.95
DAMAGE_CURVE = 0.6  # damage grows as this power of erasure: it sets in before frames are lost outright
SHADOWING, ASYMMETRY = 0.2, 0.06  # deviations of log distance: for a pair, and for each direction
LARGE_DEGREE = 5  # usable neighbours of a node in a large mesh, on average

Point = tuple[float, float]


def paper_mesh(seed: int, damaged: float = 0.3) -> Topology:
    """Eleven nodes like the paper's. One seed gives the same erasures whatever the share of damaged frames."""
    rng = random.Random(f"paper/{seed}")
    while True:
        mesh = _connect([(2 * rng.random(), rng.random()) for _ in range(PAPER_NODES)], PAPER_LINKS, rng)
        if mesh:
            lengths = Counter(min(flow.hops, max(PAPER_FLOWS)) for flow in choose_flows(mesh))
            if sum(abs(lengths[hops] - count) for hops, count in PAPER_FLOWS.items()) <= FLOW_SLACK:
                return _damage(mesh, damaged, f"paper-{seed}")


def large_mesh(nodes: int, seed: int, damaged: float = 0.3) -> Topology:
    """A connected town: one node somewhere in each cell of a square grid, with links like the paper's."""
    rng, side = random.Random(f"large/{seed}"), math.ceil(math.sqrt(nodes))
    while True:
        points = [(i % side + rng.random(), i // side + rng.random()) for i in range(nodes)]
        if mesh := _connect(points, min(LARGE_DEGREE, nodes // 2) * nodes, rng):
            return _damage(mesh, damaged, f"town-{nodes}")


def usable(mesh: Topology) -> dict[Pair, ChannelLink]:
    """The links that the paper would count."""
    good = {pair: link for pair, link in _plain(mesh).items() if link.erasure < USABLE_ERASURE}
    return {(a, b): link for (a, b), link in good.items() if (b, a) in good}


def _plain(mesh: Topology) -> dict[Pair, ChannelLink]:
    return {pair: link for pair, link in mesh.links.items() if isinstance(link, ChannelLink)}


def _solve(rising: Callable[[float], float], target: float, low: float, high: float) -> float:
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (middle, high) if rising(middle) < target else (low, middle)
    return high


def _connect(points: list[Point], links: int, rng: random.Random) -> Topology | None:
    """A mesh with this many usable links and the paper's mean erasure; None if they do not join all nodes."""
    places = {f"n{number}": point for number, point in enumerate(points, 1)}
    loss: dict[Pair, float] = {}
    for a, b in itertools.combinations(places, 2):
        shared = math.log(math.dist(places[a], places[b])) + rng.gauss(0, SHADOWING)
        loss[a, b], loss[b, a] = shared + rng.gauss(0, ASYMMETRY), shared + rng.gauss(0, ASYMMETRY)
    worse = {(a, b): max(value, loss[b, a]) for (a, b), value in loss.items()}
    ranked, links = sorted(worse, key=worse.__getitem__), links - links % 2
    edge = (worse[ranked[links - 1]] + worse[ranked[links]]) / 2
    odds = (1 - USABLE_ERASURE) / (USABLE_ERASURE - LEAST_ERASURE)

    def erasure(pair: Pair, width: float) -> float:
        return LEAST_ERASURE + (1 - LEAST_ERASURE) / (1 + odds * math.exp(min(50, (edge - loss[pair]) / width)))

    width = _solve(lambda w: statistics.fmean(erasure(pair, w) for pair in ranked[:links]), MEAN_ERASURE, 0.01, 2)
    erasures = {pair: round(erasure(pair, width), 3) for pair in loss}
    mesh = Topology(list(places), {pair: ChannelLink(e) for pair, e in erasures.items() if e <= MOST_ERASURE})
    return mesh if len(etx_routes(Topology(mesh.nodes, {**usable(mesh)}), "n1")) == len(places) else None


def _damage(mesh: Topology, share: float, name: str) -> Topology:
    """Damage this share of frames on the mean usable link, with the tail that gives the paper's error ratio."""
    if not share:
        return Topology(mesh.nodes, mesh.links, name)

    def damaged(link: ChannelLink, scale: float) -> float:
        return min(MOST_DAMAGED, scale * math.pow(link.erasure - LEAST_ERASURE / 2, DAMAGE_CURVE))

    counted = usable(mesh).values()
    scale = _solve(lambda s: statistics.fmean(damaged(link, s) for link in counted), share, 0, 20)
    alpha = round(_solve(lambda a: -mean_error_ratio(a), -MEAN_ERROR_RATIO / share, *RANGES["alpha"]), 2)
    links = {pair: ChannelLink(k.erasure, round(damaged(k, scale), 3), alpha) for pair, k in _plain(mesh).items()}
    return Topology(mesh.nodes, {**links}, name)
