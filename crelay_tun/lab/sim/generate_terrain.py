"""Synthetic terrains: nodes on a plane, with a signal that falls with distance."""

import itertools
import math
import random

from crelay_tun.lab.sim.bounds import choose_flows, wifi_routes
from crelay_tun.lab.terrain import SignalLink
from crelay_tun.lab.topology import Link, Pair, Topology

DB_AT_100_M, DB_A_DECADE = 13.0, 33.0  # low antennas among trees and sheds
SHADOWING_DB, ASYMMETRY_DB = 4.0, 0.7  # deviations: for a pair, and for each direction
NEAREST_M = 20.0  # closer than this, the signal grows no more
FAINTEST_DB = -9.0  # a link that never passes this is left out
FARM_NODES = 5, 40  # with fewer few pairs need a relay, and with more a joined mesh is slow to find
M2_A_NODE = 22_000.0
SLOWEST_PATH = 0.01  # seconds of air for a packet of ordinary Wi-Fi, between any two nodes of a scattered mesh
SWEEP_DB = range(-4, 29, 2)

Point = tuple[float, float]  # metres


def pair(snr: float) -> Topology:
    return Topology(["a", "b"], {("a", "b"): SignalLink(snr), ("b", "a"): SignalLink(snr)}, f"{snr:g} dB")


def scattered(seed: int, nodes: int = 8) -> Topology:
    """Like a farm: strong and weak links, and at least half of all pairs best joined through a relay."""
    if nodes < FARM_NODES[0]:
        raise ValueError(f"a scattered mesh has at least {FARM_NODES[0]} nodes")
    rng, side = random.Random(f"scattered/{seed}"), math.sqrt(nodes * M2_A_NODE)
    while True:
        places = {f"n{number + 1}": [(side * rng.random(), side * rng.random())] for number in range(nodes)}
        mesh = landscape(places, rng, f"scattered-{seed}")
        costs = [hop.cost for goal in mesh.nodes for hop in wifi_routes(mesh, goal).values()]
        joined = len(costs) == nodes * nodes and max(costs) <= SLOWEST_PATH * math.sqrt(nodes / 8)
        if joined and 2 * len(choose_flows(mesh)) >= nodes * (nodes - 1):
            return mesh


def landscape(tracks: dict[str, list[Point]], rng: random.Random, name: str) -> Topology:
    """Each node has one place, or one for each second of the cycle."""
    links: dict[Pair, Link] = {}
    for a, b in itertools.combinations(tracks, 2):
        here, there, shadow = tracks[a], tracks[b], rng.gauss(0, SHADOWING_DB)
        seconds = range(max(len(here), len(there)))
        metres = [max(NEAREST_M, math.dist(here[s % len(here)], there[s % len(there)])) for s in seconds]
        for ends in (a, b), (b, a):
            at_100_m = DB_AT_100_M + shadow + rng.gauss(0, ASYMMETRY_DB)
            snr = tuple(round(at_100_m - DB_A_DECADE * math.log10(far / 100), 1) for far in metres)
            if max(snr) >= FAINTEST_DB:
                links[ends] = SignalLink(snr if len(snr) > 1 else snr[0])
    return Topology(list(tracks), links, name)
