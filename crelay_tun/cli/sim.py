"""`crelay-tun sim`: from its flags to an experiment."""

import dataclasses
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from crelay_tun.cli import sim_run
from crelay_tun.host.errors import UserError

if TYPE_CHECKING:
    from crelay_tun.lab.sim.bounds import Flow
    from crelay_tun.lab.sim.experiment import Case, Experiment
    from crelay_tun.lab.topology import Topology
    from crelay_tun.protocol.phy import Phy

PAPER_MESHES = 5
DEFAULT_FLOWS = 24
MOST_DAMAGED_PERCENT = 90
LONGEST_SECONDS = 86400
VIDEO_MBITS = 0.3, 100  # from one packet a picture


def sim(
    topology: Annotated[Path | None, Argument(metavar="[FILE]", help="A NetJSON NetworkGraph.")] = None,
    paper: Annotated[bool, Option("--paper", help="Repeat the paper's experiment on five generated meshes.")] = False,
    sweep: Annotated[bool, Option("--sweep", help="Measure one hop at each signal from -4 to 28 dB.")] = False,
    replay: Annotated[
        Path | None, Option(metavar="FILE", help="Measure one hop with a recording's errors in place of the model's.")
    ] = None,
    damaged: Annotated[
        str | None, Option(metavar="PERCENT,...", help="With --paper: shares of frames that are damaged. Default: 30.")
    ] = None,
    flows: Annotated[
        int | None, Option(metavar="N", help="On each mesh, spread over path lengths. Default: 24; with --paper, all.")
    ] = None,
    flow: Annotated[tuple[str, str] | None, Option(metavar="FROM TO", help="Measure only this flow.")] = None,
    hops: Annotated[
        tuple[int, int] | None, Option(metavar="MIN MAX", help="Path lengths. Default: 2 or more, if there are any.")
    ] = None,
    seconds: Annotated[float, Option(metavar="S", help="How long each flow is measured.")] = 10,
    settle: Annotated[float, Option(metavar="S", help="From the start to the first flow.")] = 30,
    at_once: Annotated[int, Option(metavar="N", help="How many flows run together.")] = 1,
    ping: Annotated[bool, Option("--ping", help="Measure round trips, not throughput.")] = False,
    video: Annotated[
        float | None, Option(metavar="MBIT/S", help="Send a camera's pictures, and count those that arrive in time.")
    ] = None,
    without: Annotated[
        str, Option(metavar="PART,...", help="Also run without each of: repair, overhearing, helpers, amps, etb.")
    ] = "",
    rate: Annotated[
        str | None, Option(metavar="MBIT/S", help="A fixed rate. Default: auto where links have an snr, else 1.")
    ] = None,
    max_frame: Annotated[int | None, Option(metavar="BYTES", help="The longest frame body that adapters take.")] = None,
    second_radio: Annotated[
        str | None, Option(metavar="same|other", help="Give each node one more, on the same channel or another.")
    ] = None,
    hidden: Annotated[bool, Option("--hidden", help="A node senses only those it has a link from.")] = False,
    coherence: Annotated[float, Option(metavar="S", help="How long a link's luck lasts.")] = 0,
    no_echo: Annotated[bool, Option("--no-echo", help="Drivers do not report sent frames.")] = False,
    whole_only: Annotated[bool, Option("--whole-only", help="Drivers discard damaged frames.")] = False,
    seed: Annotated[int, Option(metavar="N", help="One seed gives one result.")] = 1,
    jobs: Annotated[int | None, Option(metavar="N", help="Processes. Default: one for each core.")] = None,
    json: Annotated[bool, Option("--json", help="Print JSON, and the tables on standard error.")] = False,
    html: Annotated[Path | None, Option(metavar="FILE", help="Write a report with plots.")] = None,
    svg: Annotated[Path | None, Option(metavar="FOLDER", help="Write each plot as a file.")] = None,
) -> None:
    """Simulate a mesh, and compare Crelay with ordinary Wi-Fi and MORE."""
    from crelay_tun.lab.sim.experiment import FEATURES, Experiment
    from crelay_tun.lab.sim.network import Conditions
    from crelay_tun.lab.sim.traffic import MBITS_A_PACKET
    from crelay_tun.protocol.settings import MAX_BODY, MIN_BODY

    for flag, count in {"--flows": flows, "--at-once": at_once, "--jobs": jobs}.items():
        if count is not None and count < 1:
            raise UserError(f"{flag} {count} is too few; give 1 or more")
    for flag, time, least in (("--seconds", seconds, 0.1), ("--settle", settle, 0), ("--coherence", coherence, 0)):
        if not least <= time <= LONGEST_SECONDS:
            raise UserError(f"{flag} {time:g} is out of range; give seconds from {least} to {LONGEST_SECONDS}")
    for flag, value, limits in (("--video", video, VIDEO_MBITS), ("--max-frame", max_frame, (MIN_BODY, MAX_BODY))):
        if value is not None and not limits[0] <= value <= limits[1]:
            raise UserError(f"{flag} {value} is out of range; give a number from {limits[0]} to {limits[1]}")
    _exclusive({"--ping": ping, "--video": video, "--at-once": at_once > 1, "--sweep": sweep})
    _exclusive({"--flow": flow, "--at-once": at_once > 1, "--sweep": sweep})
    _exclusive({"--flow": flow, "--flows or --hops": flows or hops})
    _exclusive({"--flow": flow, "--paper": paper})
    parts = _words(without)
    if unknown := [part for part in parts if part not in FEATURES]:
        raise UserError(f"--without cannot switch off {unknown[0]!r}; choose from {', '.join(FEATURES)}")

    recorded: tuple[Phy, ...] = ()
    if replay:
        others = {"a topology": topology, "--paper": paper, "--sweep": sweep, "--damaged": damaged}
        for other, given in (others | {"--coherence": coherence}).items():
            _exclusive({"--replay": replay, other: given})
        cases, recorded = _replay(replay, rate)
        flow = flow or (None if flows or hops or at_once > 1 else ("sender", "recorder"))
    else:
        cases = _cases(topology, paper, sweep, damaged, seed)
    mesh = cases[0].meshes[0]
    conditions = Conditions(
        _rate(rate, mesh), ladder=recorded, hidden=hidden, coherence=coherence, echo=not no_echo, whole_only=whole_only
    )
    experiment = Experiment(
        cases,
        dataclasses.replace(conditions, body=max_frame, max_body=max_frame) if max_frame else conditions,
        flows=flows or (None if paper else 1 if sweep else max(DEFAULT_FLOWS, at_once)),
        hops=hops or _default_hops(cases),
        seconds=seconds,
        settle=settle,
        seed=seed,
        at_once=at_once,
        ping=ping,
        without=parts,
        video=video and video / MBITS_A_PACKET,
        only=_flow(mesh, *flow) if flow else None,
        more=not (sweep or replay),  # it has nothing to gain on one hop
        sweep=sweep,
        second_radio=_second_radio(second_radio, mesh),
    )
    _check_flows(experiment)
    sim_run.check_outputs(html, svg, topology or replay)
    sim_run.run_and_show(experiment, jobs or len(os.sched_getaffinity(0)), json, html, svg)


def _exclusive(flags: dict[str, object]) -> None:
    given = [flag for flag, value in flags.items() if value]
    if len(given) > 1:
        raise UserError(f"{given[0]} cannot be combined with {given[1]}; leave one out")


def _rate(text: str | None, mesh: "Topology") -> "Phy | None":
    from crelay_tun.host.config import values

    try:
        phy = values.rate(text) if text else None
    except ValueError as error:
        raise UserError(f"--rate: {error}") from None
    if text and not phy and not mesh.terrain:
        raise UserError(f'--rate auto needs links with an "snr", and {mesh.name} has none; give a fixed rate')
    return phy


def _second_radio(text: str | None, mesh: "Topology") -> str | None:
    from crelay_tun.lab.radio_links import SECOND_RADIO

    if text is None:
        return None
    if (where := text.strip().lower()) not in SECOND_RADIO:
        raise UserError(f"--second-radio cannot be {text!r}; give same or other, for its channel")
    if mesh.mixed:
        raise UserError(f'{mesh.name} has its own radios or wires; leave --second-radio out, and give "radio_channels"')
    return where


def _flow(mesh: "Topology", *ends: str) -> "Flow":
    from crelay_tun.lab.netjson_variants import Names
    from crelay_tun.lab.sim.bounds import Flow, path, usual_routes

    names = Names((node, {"label": mesh.labels.get(node)}) for node in mesh.nodes)
    try:
        source, goal = (names.find(end, "--flow") for end in ends)
    except ValueError:
        raise UserError(f"--flow takes two nodes of {mesh.name}, such as {' '.join(mesh.nodes[:2])}") from None
    routes = usual_routes(mesh, goal)
    if source == goal or source not in routes:
        raise UserError(f"{mesh.name} has no two-way path from {source} to {goal}; check its links, and --flow")
    return Flow(source, goal, len(path(routes, source)) - 1)


def _words(text: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(text.lower().replace(",", " ").split()))


def _cases(topology: Path | None, paper: bool, sweep: bool, damaged: str | None, seed: int) -> tuple["Case", ...]:
    from crelay_tun.lab.sim.experiment import Case
    from crelay_tun.lab.sim.generate import paper_mesh
    from crelay_tun.lab.sim.generate_terrain import SWEEP_DB, pair
    from crelay_tun.lab.topology import load
    from crelay_tun.protocol.routing.database import MAX_NODES

    if paper + sweep + (topology is not None) != 1:
        raise UserError(
            "give either a topology file, such as `crelay-tun topology` writes, or --sweep, --paper or --replay"
        )
    if damaged is not None and not paper:
        raise UserError('--damaged is for --paper; in a file, give each link the property "damaged"')
    if sweep:
        return tuple(Case(mesh.name, (mesh,)) for mesh in map(pair, SWEEP_DB))
    if topology is not None:
        if topology.suffix == ".pcapng":
            raise UserError(f"{topology} is a recording, not a topology; give it with --replay")
        mesh = load(topology)
        if len(mesh.nodes) > MAX_NODES:
            raise UserError(f"{topology} has {len(mesh.nodes)} nodes, and a mesh holds {MAX_NODES}; take a part of it")
        return (Case(mesh.name, (mesh,)),)
    words = _words((damaged or "").replace("%", "")) or ("30",)
    if not all(len(word) <= 2 and word.isdecimal() and int(word) <= MOST_DAMAGED_PERCENT for word in words):
        raise UserError(f"--damaged takes whole percentages up to {MOST_DAMAGED_PERCENT}; for example 0,15,30,45")
    seeds = range(seed, seed + PAPER_MESHES)
    shares = dict.fromkeys(map(int, words))
    return tuple(Case(f"{n}% damaged", tuple(paper_mesh(each, n / 100) for each in seeds)) for n in shares)


def _replay(file: Path, rate: str | None) -> tuple[tuple["Case", ...], tuple["Phy", ...]]:
    from crelay_tun.lab.recorded.mesh import replay
    from crelay_tun.lab.sim.experiment import Case

    mesh, rates = replay(file)
    if len(rates) == 1 and rate and ("auto" in rate.lower() or _rate(rate, mesh) != rates[0]):
        raise UserError(f"{file} has frames at rate {rates[0].name} alone; leave --rate out")
    return (Case(mesh.name, (mesh,)),), rates


def _default_hops(cases: tuple["Case", ...]) -> tuple[int, int]:
    from crelay_tun.lab.sim.bounds import choose_flows

    return (2 if choose_flows(cases[0].meshes[0], 1) else 1), 99


def _check_flows(experiment: "Experiment") -> None:
    least, most = experiment.hops
    for mesh in experiment.cases[0].meshes:
        if experiment.groups(mesh):
            continue
        if experiment.at_once > 1:
            raise UserError(
                f"{mesh.name} has too few flows for --at-once {experiment.at_once}; lower it, or raise --flows"
            )
        raise UserError(f"{mesh.name} has no two-way path of {least} to {most} hops; check its links, and --hops")
