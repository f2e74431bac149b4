"""An experiment: flows on meshes, under each system, cut into jobs that give the same result on any number of cores."""

import dataclasses
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import cast

from crelay_tun.lab.radio_links import with_second_radio
from crelay_tun.lab.sim.bounds import Flow, choose_flows
from crelay_tun.lab.sim.crelay import Simulation
from crelay_tun.lab.sim.more import More
from crelay_tun.lab.sim.network import Conditions, Network
from crelay_tun.lab.sim.srcr import Srcr
from crelay_tun.lab.sim.station import Stations
from crelay_tun.lab.sim.traffic import SETTLE, WARM_UP, Measured, ping, together, video
from crelay_tun.lab.sim.wifi import Wifi
from crelay_tun.lab.sim.workers import Progress, spread
from crelay_tun.lab.topology import Topology
from crelay_tun.protocol.phy import Phy

OURS = "crelay"
ONE_RADIO = "one-radio"  # ours too, on the mesh as it was before each node was given a second
BASELINES: dict[str, Callable[[Topology, Conditions, int], Stations]] = {"srcr": Srcr, "more": More}
FEATURES = ("repair", "overhearing", "helpers", "amps", "etb")  # the fields of Tuning that can be switched off
FLOWS_A_JOB = 6  # one after another on one settled mesh
BASELINE_STRETCH = 3  # baselines are cheap, and a gain over a noisy one is biased upwards: measure them longer


@dataclass(frozen=True)
class Case:
    """Meshes whose flows are summed up together."""

    name: str
    meshes: tuple[Topology, ...]


@dataclass(frozen=True)
class Experiment:
    cases: tuple[Case, ...]
    conditions: Conditions = field(default_factory=Conditions)
    flows: int | None = 24  # on each mesh; None for all
    hops: tuple[int, int] = (2, 99)
    seconds: float = 10.0
    settle: float = SETTLE
    seed: int = 1
    at_once: int = 1
    ping: bool = False
    without: tuple[str, ...] = ()
    video: float | None = None  # a camera's packets a second, in place of overload
    only: Flow | None = None  # in place of `flows` and `hops`
    more: bool = True  # MORE runs too, where the load suits it
    sweep: bool = False  # the cases are one hop at each of several signals
    second_radio: str | None = None  # on the "same" channel or an "other"

    @property
    def mixed(self) -> bool:
        """The baselines and the bounds know one radio a node on one air, so they are left out of other meshes."""
        return bool(self.second_radio) or self.cases[0].meshes[0].mixed

    @property
    def load(self) -> str:
        return "ping" if self.ping else "video" if self.video else "udp"

    @property
    def rates(self) -> tuple[Phy, ...]:
        return self.conditions.choices(self.cases[0].meshes[0])

    @property
    def systems(self) -> list[str]:
        # MORE has no way to send a lone packet or a picture.
        baselines = list(BASELINES) if self.load == "udp" and self.more else ["srcr"]
        if self.mixed:
            baselines = [ONE_RADIO] if self.second_radio else []
        return [OURS, *(f"no-{feature}" for feature in self.without), *baselines]

    @property
    def site(self) -> int:
        """Every job meets the same adapters, multipath and other networks."""
        return self.seed if self.conditions.site is None else self.conditions.site

    def impaired(self, mesh: Topology) -> Topology:
        return self.conditions.impaired_mesh(mesh, self.site)

    def groups(self, mesh: Topology) -> list[tuple[Flow, ...]]:
        """The flows to measure, in the groups that run at once. Each group spans the path lengths."""
        flows = [self.only] if self.only else choose_flows(self.impaired(mesh), self.flows, self.hops)
        count = len(flows) // self.at_once
        return [tuple(flows[first::count][: self.at_once]) for first in range(count)]


@dataclass(frozen=True)
class Job:
    experiment: Experiment
    case: int
    mesh: int
    part: int
    system: str
    groups: list[tuple[Flow, ...]]

    @property
    def weight(self) -> float:
        """A rough guess at its CPU time, for the progress bar."""
        return sum(map(len, self.groups)) * (1 if self.system in BASELINES else 10)


Results = dict[tuple[int, int, Flow, str], Measured]  # by case, mesh, flow and system


def run(experiment: Experiment, cores: int = 1, progress: Progress = lambda _: None) -> Results:
    parts = spread(_work, list(_jobs(experiment)), cores, progress, lambda job: job.weight)
    return {key: measured for part in parts for key, measured in part.items()}


def settled(experiment: Experiment, mesh: Topology, system: str, seed: int) -> Network:
    """The mesh under one system, when its first flow is due. With one seed, every system meets the same fades."""
    conditions = dataclasses.replace(experiment.conditions, site=experiment.site)
    net: Network
    if system in BASELINES:
        net = (Wifi if mesh.terrain and system == "srcr" else BASELINES[system])(mesh, conditions, seed)
        net.run(experiment.settle if mesh.terrain else 0.0)
        return net
    if experiment.second_radio and system != ONE_RADIO:
        mesh = with_second_radio(mesh, experiment.second_radio)
    off = {} if system in (OURS, ONE_RADIO) else {system.removeprefix("no-"): False}
    net = Simulation(mesh, dataclasses.replace(conditions, tuning=dataclasses.replace(conditions.tuning, **off)), seed)
    net.run(experiment.settle)
    return net


def _jobs(experiment: Experiment) -> Iterator[Job]:
    for case_index, case in enumerate(experiment.cases):
        for mesh_index, mesh in enumerate(case.meshes):
            groups = experiment.groups(mesh)
            parts = min(len(groups), -(-len(groups) * experiment.at_once // FLOWS_A_JOB))
            for part in range(parts):
                for system in experiment.systems:
                    yield Job(experiment, case_index, mesh_index, part, system, groups[part::parts])


def _work(job: Job) -> Results:
    experiment, results = job.experiment, Results()
    mesh, seeds = experiment.cases[job.case].meshes[job.mesh], random.Random(f"{experiment.seed}/{job.mesh}/{job.part}")
    seed = seeds.getrandbits(32)
    net = settled(experiment, mesh, job.system, seed)
    for index, group in enumerate(job.groups):
        seconds = experiment.seconds
        if isinstance(net, Stations):  # a baseline starts afresh for each group
            net = cast(Stations, settled(experiment, mesh, job.system, seed))
            net.flow_queues = True  # in one queue, flows that overload it would shut each other out
            if mesh.terrain:
                net.run(index * (seconds + (1 if experiment.ping else 2) * WARM_UP))
            else:
                seconds, seed = seconds * BASELINE_STRETCH, seeds.getrandbits(32)
        if experiment.video:
            measured = [video(net, group[0], seconds, experiment.video)]
        else:
            measured = [ping(net, group[0], seconds)] if experiment.ping else together(net, group, seconds)
        for flow, result in zip(group, measured, strict=True):
            results[job.case, job.mesh, flow, job.system] = result
    return results
