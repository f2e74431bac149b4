"""`sim`'s meshes, and the nodes and flows that its flags name."""

from pathlib import Path

from crelay_tun.host.errors import UserError
from crelay_tun.lab.islands import Islands
from crelay_tun.lab.maps.link_budget import ALLOWANCE_DB
from crelay_tun.lab.netjson_variants import Names, listed, number
from crelay_tun.lab.recorded.mesh import replay
from crelay_tun.lab.sim import generate_terrain
from crelay_tun.lab.sim.bounds import Flow, path, usual_routes
from crelay_tun.lab.sim.experiment import Case
from crelay_tun.lab.sim.generate import paper_mesh
from crelay_tun.lab.sim.many_flows import SCENES, Scene, default_hub
from crelay_tun.lab.sim.mixed_load import KINDS, PACED, Load
from crelay_tun.lab.sim.scenes import CAMERA_PACKETS
from crelay_tun.lab.sim.traffic import MBITS_A_PACKET
from crelay_tun.lab.topology import Topology, load
from crelay_tun.protocol.phy import Phy
from crelay_tun.protocol.routing.database import MAX_NODES

PAPER_MESHES = 5
MOST_DAMAGED_PERCENT = 90
MOST_FLOWS = 256  # that are named one by one
MBITS = {"udp": (0.01, 240), "video": (0.3, 100)}  # a camera sends at least one packet a picture


def words(text: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(text.lower().replace(",", " ").split()))


def alone(mesh: Topology) -> tuple[Case, ...]:
    return (Case(mesh.name, (mesh,)),)


def from_file(file: Path, island: str | None, allowance: float | None) -> Topology:
    if file.suffix == ".pcapng":
        raise UserError(f"{file} is a recording, not a topology; give it with --replay")
    mesh = load(file, ALLOWANCE_DB if allowance is None else allowance)
    if allowance is not None and mesh.links and not mesh.places:
        raise UserError(f"--allowance is for links that come from places, and {file} has none; use --gain")
    if island is None and len(mesh.nodes) <= MAX_NODES:
        return mesh
    islands = Islands(mesh.nodes, [pair for pair in mesh.links if mesh.whole(*pair, 0)]).all()
    fitting = [f"{nodes[0]} ({len(nodes)} nodes)" for nodes in islands if 1 < len(nodes) <= MAX_NODES]
    examples = f"; the largest that fit are those of {listed(fitting[:3])}" if fitting else ""
    if island is None:
        raise UserError(
            f"{file} has {len(mesh.nodes)} nodes, and a mesh holds {MAX_NODES}; "
            f"take a part of it, or one node's radio island with --island NODE{examples}"
        )
    chosen = node(mesh, island, "--island")
    nodes = next(nodes for nodes in islands if chosen in nodes)
    if not 1 < len(nodes) <= MAX_NODES:
        size = "no radio link" if len(nodes) == 1 else f"an island of {len(nodes)} nodes, and a mesh holds {MAX_NODES}"
        raise UserError(f"{mesh.label(chosen)} has {size}; give --island another node{examples}")
    part = mesh.part(nodes)
    part.assumptions.append(
        f"Only the {len(nodes)} nodes that {mesh.label(chosen)} reaches by radio are used, of {len(mesh.nodes)}. "
        "The counts above are of the whole map."
    )
    return part


def sweep() -> tuple[Case, ...]:
    return tuple(Case(mesh.name, (mesh,)) for mesh in map(generate_terrain.pair, generate_terrain.SWEEP_DB))


def paper(damaged: str | None, seed: int) -> tuple[Case, ...]:
    shares = words((damaged or "").replace("%", "")) or ("30",)
    if not all(len(word) <= 2 and word.isdecimal() and int(word) <= MOST_DAMAGED_PERCENT for word in shares):
        raise UserError(f"--damaged takes whole percentages up to {MOST_DAMAGED_PERCENT}; for example 0,15,30,45")
    seeds = range(seed, seed + PAPER_MESHES)
    percents = dict.fromkeys(map(int, shares))
    return tuple(Case(f"{n}% damaged", tuple(paper_mesh(each, n / 100) for each in seeds)) for n in percents)


def recorded(file: Path, rate_text: str | None) -> tuple[tuple[Case, ...], tuple[Phy, ...]]:
    mesh, rates = replay(file)
    if len(rates) == 1 and rate_text and ("auto" in rate_text.lower() or rate(rate_text, mesh) != rates[0]):
        raise UserError(f"{file} has frames at rate {rates[0].name} alone; leave --rate out")
    return alone(mesh), rates


def rate(text: str | None, mesh: Topology) -> Phy | None:
    from crelay_tun.host.config import values

    try:
        phy = values.rate(text) if text else None
    except ValueError as error:
        raise UserError(f"--rate: {error}") from None
    if text and not phy and not mesh.terrain:
        raise UserError(f'--rate auto needs links with an "snr", and {mesh.name} has none; give a fixed rate')
    return phy


def node(mesh: Topology, name: str, flag: str) -> str:
    try:
        return Names((each, {"label": mesh.labels.get(each)}) for each in mesh.nodes).find(name, flag)
    except ValueError as error:
        if "could be" in str(error):
            raise UserError(f"the command {error}") from None
        wanted, example = ("two nodes", " ".join(mesh.nodes[:2])) if flag == "--flow" else ("a node", mesh.nodes[0])
        raise UserError(f"{flag} takes {wanted} of {mesh.name}, such as {example}") from None


def flow(mesh: Topology, *ends: str) -> Flow:
    source, goal = (node(mesh, end, "--flow") for end in ends)
    routes = usual_routes(mesh, goal)
    if source == goal or source not in routes:
        raise UserError(f"{mesh.name} has no two-way path from {source} to {goal}; check its links, and --flow")
    return Flow(source, goal, len(path(routes, source)) - 1)


def loads(flows: list[Flow], kinds: list[str]) -> list[Load]:
    if not 0 < len(flows) <= MOST_FLOWS:
        raise UserError(f"--load needs from 1 to {MOST_FLOWS} flows; give --flow FROM TO for each")
    if len(kinds) not in (1, len(flows)):
        raise UserError(f"there are {len(flows)} --flow and {len(kinds)} --load; give one --load for all, or one each")
    return [_load(each, kinds[index % len(kinds)]) for index, each in enumerate(flows)]


def _load(each: Flow, text: str) -> Load:
    kind, colon, mbits = text.strip().lower().partition(":")
    if kind not in KINDS or (colon and kind not in PACED):
        raise UserError(f"--load cannot be {text!r}; give one of {', '.join(KINDS)}, or udp:MBIT/S or video:MBIT/S")
    try:
        return Load(each, kind, number(mbits, "its Mbit/s", *MBITS[kind], {"mbit/s": 1, "m": 1}) if colon else None)
    except ValueError as error:
        raise UserError(f"--load {kind} {error}") from None


def scenes(mesh: Topology, text: str, hub: str | None, video: float | None) -> list[Scene]:
    names = SCENES if words(text) == ("all",) else words(text)
    if not names or not set(names) <= set(SCENES):
        raise UserError(f"--scene cannot be {text!r}; give all, or some of {','.join(SCENES)}")
    if video is not None and "fleet" not in names:
        raise UserError("--video sets the cameras of the scene fleet; add that to --scene, or leave --video out")
    centre = default_hub(mesh) if hub is None else node(mesh, hub, "--hub")
    if (reached := len(usual_routes(mesh, centre))) == 1:
        raise UserError(f"no node has a two-way path to {mesh.label(centre)}; check its links, or give another --hub")
    if reached < len(mesh.nodes):
        mesh.assumptions.append(f"{len(mesh.nodes) - reached} nodes cannot reach the hub: they take no part.")
    return [Scene(name, centre, CAMERA_PACKETS if video is None else video / MBITS_A_PACKET) for name in names]
