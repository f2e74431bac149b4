"""An experiment's results as one versioned document, from which the table, the plots and the report are all made."""

import dataclasses
import itertools
import statistics
from collections import Counter
from typing import Any

from crelay_tun import __version__
from crelay_tun.lab.channel import ChannelLink
from crelay_tun.lab.sim.bounds import Flow, bounds, path, usual_routes
from crelay_tun.lab.sim.experiment import OURS, Experiment, Results
from crelay_tun.lab.sim.traffic import MBITS_A_PACKET, Measured
from crelay_tun.lab.topology import Topology

FORMAT = 1  # grows only when a field is removed or changes its meaning
Json = dict[str, Any]
BOUNDS = ("ideal_srcr", "ideal_more", "limit")
FIGURES = {  # of a flow, by load
    "udp": ("packets_per_s",),
    "ping": ("ping_ms", "ping_loss"),
    "video": ("pictures_in_time", "pictures_lost", "picture_ms"),
}


def document(experiment: Experiment, results: Results) -> Json:
    cases = [_case(experiment, index, results) for index in range(len(experiment.cases))]
    return _head(experiment, experiment.load) | {"cases": rounded(cases)}


def outline(experiment: Experiment, load: str, results: Json) -> Json:
    """The document of a run on one mesh that has no `cases`."""
    mesh = experiment.cases[0].meshes[0]
    about = {"name": mesh.name, "mixed": experiment.mixed, "terrain": mesh.terrain, "assumptions": mesh.assumptions}
    labels = {"labels": mesh.labels}
    return _head(experiment, load) | {"mesh": about | labels} | dict(rounded(results))


def _head(experiment: Experiment, load: str) -> Json:
    conditions = experiment.conditions
    settings = {
        "load": load,
        "at_once": experiment.at_once,
        "rate": experiment.rates[0].name if len(experiment.rates) == 1 else "auto",
        "seed": experiment.seed,
        "seconds": experiment.seconds,
        "settle": experiment.settle,
        "hops": list(experiment.hops),
        "hidden": conditions.hidden,
        "coherence": conditions.coherence,
        "echo": conditions.echo,
        "whole_only": conditions.whole_only,
        "max_frame": conditions.max_body,
        "video_mbit_per_s": experiment.video and round(experiment.video * MBITS_A_PACKET, 4),
        "second_radio": experiment.second_radio,
        **{
            name: getattr(conditions, name) for name in ("adapters", "multipath", "outsiders", "loss", "gain", "fading")
        },
        "latency_ms": round(1000 * conditions.latency, 4),
    }
    return {"format": FORMAT, "crelay_tun": __version__, "settings": settings}


def gains(flows: list[Json], other: str) -> list[tuple[Json, float]]:
    """Our gain on each flow, as the paper defines it. A flow on which the other carried nothing has none."""
    rates = ((flow, flow["packets_per_s"]) for flow in flows)
    return [(flow, rate[OURS] / rate[other] - 1) for flow, rate in rates if rate[other]]


def _case(experiment: Experiment, index: int, results: Results) -> Json:
    case, flows = experiment.cases[index], []
    measured: dict[str, list[Measured]] = {system: [] for system in experiment.systems}
    for mesh_index, mesh in enumerate(case.meshes):
        impaired = experiment.impaired(mesh)
        for flow in itertools.chain.from_iterable(experiment.groups(mesh)):
            each = {system: results[index, mesh_index, flow, system] for system in measured}
            flows.append(_flow(experiment, impaired, flow, each))
            for system, result in each.items():
                measured[system].append(result)
    return {
        "name": case.name,
        "mixed": experiment.mixed,
        "terrain": case.meshes[0].terrain,
        "assumptions": [note for mesh in case.meshes for note in mesh.assumptions],
        "systems": {system: _system(system, runs, flows, experiment.load) for system, runs in measured.items()},
        "flows": flows,
    }


def _flow(experiment: Experiment, mesh: Topology, flow: Flow, each: dict[str, Measured]) -> Json:
    links = [mesh.links.get(hop) for hop in itertools.pairwise(path(usual_routes(mesh, flow.goal), flow.source))]
    damaged = statistics.fmean(link.damaged if isinstance(link, ChannelLink) else 0.0 for link in links)
    row = {"mesh": mesh.name, **flow._asdict(), "damaged": damaged}
    if experiment.load == "udp" and experiment.mixed:
        row |= dict.fromkeys(BOUNDS)
    elif experiment.load == "udp":
        ideal = dataclasses.asdict(bounds(mesh, experiment.rates[0], flow, experiment.conditions.body))
        row |= {name: bound / experiment.at_once for name, bound in ideal.items()}  # an equal share of the air
    names = FIGURES[experiment.load]
    return row | {name: {system: getattr(result, name) for system, result in each.items()} for name in names}


def _system(system: str, runs: list[Measured], flows: list[Json], load: str) -> Json:
    air, counters = Counter[str](), Counter[str]()
    for result in runs:
        air.update(result.air)
        counters.update(result.counters)
    common = {
        "corrupt": sum(result.corrupt for result in runs),
        "duplicate": sum(result.duplicate for result in runs),
        "amps_underestimates": _ratio(counters["amps_underestimates"], counters["amps_estimates"]),
        "air": {use: share / len(runs) for use, share in sorted(air.items())},
    }
    if load != "udp":
        middle = {name: statistics.median if name.endswith("_ms") else statistics.fmean for name in FIGURES[load]}
        return {name: of([flow[name][system] for flow in flows]) for name, of in middle.items()} | common
    rates = [result.packets_per_s for result in runs]
    total, per_flow = sum(rates), [gain for _, gain in gains(flows, system)]
    ours = _ratio(sum(flow["packets_per_s"][OURS] for flow in flows), total)
    return {
        "packets_per_s": total / len(rates),
        "mbit_per_s": MBITS_A_PACKET * total / len(rates),
        "least_packets_per_s": min(rates),
        **{f"over_{name}": _ratio(total, sum(flow[name] or 0 for flow in flows)) for name in BOUNDS},
        "worst_over_limit": None
        if flows[0]["limit"] is None
        else min(rate / flow["limit"] if flow["limit"] else 0.0 for rate, flow in zip(rates, flows, strict=True)),
        "crelay_mean_gain": statistics.fmean(per_flow) if per_flow else None,
        "crelay_total_gain": None if ours is None else ours - 1,
        "idle_flows": len(flows) - len(per_flow),
        **common,
    }


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [rounded(item) for item in value]
    return round(value, 4) if isinstance(value, float) else value
