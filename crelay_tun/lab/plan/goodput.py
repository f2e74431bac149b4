"""What one hop carries by itself, under Crelay and under Wi-Fi: simulated, or else at most."""

import math
import statistics
from dataclasses import replace
from typing import NamedTuple

from crelay_tun.lab.netjson_variants import Item
from crelay_tun.lab.plan.survey import Hop
from crelay_tun.lab.sim.bounds import Flow, bounds
from crelay_tun.lab.sim.experiment import OURS, Case, Experiment, run
from crelay_tun.lab.sim.traffic import MBITS_A_PACKET
from crelay_tun.lab.sim.workers import Progress
from crelay_tun.lab.terrain import SignalLink
from crelay_tun.lab.topology import Link, Topology

STEP_DB, FAINTEST_DB, STRONGEST_DB = 3, -9, 30  # one hop is simulated at such signals, and links lie between them
MOST_SECONDS, MOST_SETTLE = 6.0, 10.0
FLOW = Flow("a", "b", 1)


class Goodput(NamedTuple):
    """Mbit/s."""

    crelay: float
    wifi: float
    simulated: bool


def at_most(hop: Hop, experiment: Experiment) -> Goodput:
    ideal = bounds(_pair(hop.link), experiment.conditions.phy or hop.slowest, FLOW, experiment.conditions.body)
    return Goodput(MBITS_A_PACKET * ideal.limit, MBITS_A_PACKET * ideal.ideal_srcr, False)


def simulated(hops: list[Hop], experiment: Experiment, cores: int, progress: Progress) -> dict[Hop, Goodput]:
    """Of those that have a signal. All are given their median fading, and the faults of both ends' adapters."""
    drivers = experiment.cases[0].meshes[0].drivers
    links = {hop: hop.link for hop in hops if isinstance(hop.link, SignalLink)}
    if not links:
        return {}
    fading = statistics.median(link.fading for link in links.values())
    coherence = statistics.median(link.coherence for link in links.values())
    steps: dict[Hop, dict[str, float]] = {}  # the weight of each pair that is simulated
    pairs: dict[str, Topology] = {}
    for hop, link in links.items():
        faults: Item = drivers.get(hop.ends[0], {}) | drivers.get(hop.ends[1], {})
        place = min(STRONGEST_DB, max(FAINTEST_DB, link.mean(0))) / STEP_DB
        for step in {math.floor(place), math.ceil(place)}:
            name = f"{step} {sorted(faults.items())}"
            pairs[name] = replace(
                _pair(SignalLink(STEP_DB * step, fading, coherence)), drivers={"a": faults, "b": faults}
            )
            steps.setdefault(hop, {})[name] = 1 - abs(place - step)
    one_hop = Experiment(
        tuple(Case(name, (mesh,)) for name, mesh in pairs.items()),
        replace(experiment.conditions, gain=0.0),  # the hops have it already
        seconds=min(experiment.seconds, MOST_SECONDS),
        settle=MOST_SETTLE,
        seed=experiment.seed,
        only=FLOW,
        more=False,
    )
    results, cases = run(one_hop, cores, progress), {name: index for index, name in enumerate(pairs)}

    def between(weights: dict[str, float], system: str) -> float:
        rates = (weight * results[cases[name], 0, FLOW, system].packets_per_s for name, weight in weights.items())
        return MBITS_A_PACKET * sum(rates)

    return {hop: Goodput(between(each, OURS), between(each, "srcr"), True) for hop, each in steps.items()}


def _pair(link: Link) -> Topology:
    return Topology(["a", "b"], {("a", "b"): link, ("b", "a"): link})
