"""An experiment: flows on meshes, under each system, cut into jobs that give the same result on any number of cores."""

import dataclasses
import multiprocessing
import os
import random
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass, field

from crelay_tun.lab.radio_links import with_second_radio
from crelay_tun.lab.sim.bounds import Flow, choose_flows
from crelay_tun.lab.sim.crelay import Simulation
from crelay_tun.lab.sim.more import More
from crelay_tun.lab.sim.network import Conditions, Network
from crelay_tun.lab.sim.srcr import Srcr
from crelay_tun.lab.sim.traffic import SETTLE, WARM_UP, Measured, ping, together, video
from crelay_tun.lab.sim.wifi import Wifi
from crelay_tun.lab.topology import Topology
from crelay_tun.protocol.phy import Phy

OURS = "crelay"
ONE_RADIO = "one-radio"  # ours too, on the mesh as it was before each node was given a second
BASELINES = {"srcr": Srcr, "more": More}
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

    def groups(self, mesh: Topology) -> list[tuple[Flow, ...]]:
        """The flows to measure, in the groups that run at once. Each group spans the path lengths."""
        flows = [self.only] if self.only else choose_flows(mesh, self.flows, self.hops)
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


def run(experiment: Experiment, cores: int = 1, progress: Callable[[float], None] = lambda _: None) -> Results:
    """`progress` is told the share that is done."""
    jobs = sorted(_jobs(experiment), key=lambda job: -job.weight)
    results: Results = {}
    done, total = 0.0, sum(job.weight for job in jobs)
    for job, result in _spread(jobs, cores) if cores > 1 else ((job, _work(job)) for job in jobs):
        results |= result
        done += job.weight
        progress(done / total)
    return results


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
    mesh, conditions = experiment.cases[job.case].meshes[job.mesh], experiment.conditions
    seeds = random.Random(f"{experiment.seed}/{job.mesh}/{job.part}")
    baseline = Wifi if mesh.terrain and job.system == "srcr" else BASELINES.get(job.system)
    net: Network
    seed = seeds.getrandbits(32)
    if not baseline:
        if experiment.second_radio and job.system != ONE_RADIO:
            mesh = with_second_radio(mesh, experiment.second_radio)
        off = {} if job.system in (OURS, ONE_RADIO) else {job.system.removeprefix("no-"): False}
        conditions = dataclasses.replace(conditions, tuning=dataclasses.replace(conditions.tuning, **off))
        net = Simulation(mesh, conditions, seed)
        net.run(experiment.settle)
    for index, group in enumerate(job.groups):
        seconds = experiment.seconds
        if baseline:
            net = stations = baseline(mesh, conditions, seed)
            stations.flow_queues = True  # in one queue, flows that overload it would shut each other out
            if mesh.terrain:  # with one seed and the same times, every system meets the same fades
                net.run(experiment.settle + index * (seconds + (1 if experiment.ping else 2) * WARM_UP))
            else:
                seconds, seed = seconds * BASELINE_STRETCH, seeds.getrandbits(32)
        if experiment.video:
            measured = [video(net, group[0], seconds, experiment.video)]
        else:
            measured = [ping(net, group[0], seconds)] if experiment.ping else together(net, group, seconds)
        for flow, result in zip(group, measured, strict=True):
            results[job.case, job.mesh, flow, job.system] = result
    return results


def _spread(jobs: list[Job], cores: int) -> Iterator[tuple[Job, Results]]:
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn"), _start_worker) as pool:
        try:
            futures = {pool.submit(_work, job): job for job in jobs}
            for future in as_completed(futures):
                yield futures[future], future.result()
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow, daemon=True).start()
