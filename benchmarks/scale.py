"""How the control plane scales, in the simulator.

    python benchmarks/scale.py converge MESH.json [--hidden]    # time to routes, and idle control traffic
    python benchmarks/scale.py grow [25 50 100 250]             # the same on generated meshes; 250 takes many minutes
    python benchmarks/scale.py grow --shared --terrain 100      # all nodes sense all; signals and automatic rates
    python benchmarks/scale.py node [25 50 100 250]             # one node's CPU and memory in meshes of these sizes

Each prints a line of JSON for a mesh. CPU times are real, so run `node` on a quiet machine.
"""

import argparse
import gc
import json
import math
import random
import struct
import subprocess
import sys
import time
import types
from collections import Counter
from ipaddress import ip_interface

from crelay_tun.coding import envelope
from crelay_tun.host.errors import UserError
from crelay_tun.lab.medium import Aired
from crelay_tun.lab.sim.bounds import choose_flows
from crelay_tun.lab.sim.crelay import Simulation
from crelay_tun.lab.sim.generate import large_mesh
from crelay_tun.lab.sim.generate_terrain import M2_A_NODE, landscape
from crelay_tun.lab.sim.network import Conditions
from crelay_tun.lab.topology import Topology, load
from crelay_tun.protocol.format import constants as wire
from crelay_tun.protocol.format import linkstate
from crelay_tun.protocol.format.announcements import split
from crelay_tun.protocol.format.frames import HEADER_BYTES
from crelay_tun.protocol.format.linkstate import LinkState
from crelay_tun.protocol.node import Node
from crelay_tun.protocol.phy import RATES
from crelay_tun.protocol.routing.database import LIFETIME
from crelay_tun.protocol.settings import Settings
from crelay_tun.protocol.view import Member, Reception
from crelay_tun.secure.keys import Keyring, MeshKey

ROUTED = 0.95  # the share of connected pairs that counts as converged
PATIENCE = 300.0  # seconds to wait for that
REST = 60.0  # seconds from then until the mesh counts as idle
CHANGES = 20  # of link state, two seconds apart
NETWORK = 10 << 24
KINDS = {wire.LINK_STATE: "link_state", wire.SUMMARY: "summary", wire.CHALLENGES: "meeting", wire.ANSWERS: "meeting"}


def large_terrain(nodes: int, seed: int) -> Topology:
    """One node somewhere in each cell of a square grid, as far apart as on a farm."""
    rng, side, cell = random.Random(f"county/{seed}"), math.ceil(math.sqrt(nodes)), math.sqrt(M2_A_NODE)
    places = {
        f"n{i + 1}": [(cell * (i % side + rng.random()), cell * (i // side + rng.random()))] for i in range(nodes)
    }
    return landscape(places, rng, f"county-{nodes}")


def divide(aired: Aired, sim: Simulation) -> Counter[str]:
    """A frame's seconds of air, shared among its announcements by their lengths."""
    found, sizes = envelope.unwrap(aired.frame, 0, False), Counter[str]()
    if found is None or (sim.authority and envelope.name_of(aired.frame) == sim.authority.realm.bootstrap.name):
        return Counter({"key messages": aired.end - aired.start})
    for kind, value in split(found[1], HEADER_BYTES, len(found[1]) - wire.TAG_BYTES):
        size = 2 + len(linkstate.Proof(value).body) if kind == wire.LINK_STATE and sim.authority else len(value)
        sizes[KINDS.get(kind, "hello")] += 2 + size
        sizes["certificate"] += len(value) - size
    return Counter({kind: (aired.end - aired.start) * size / sizes.total() for kind, size in sizes.items() if size})


def converge(sim: Simulation, idle_seconds: float) -> dict[str, object]:
    mesh = sim.topology
    pairs = [(flow.source, sim.settings[flow.goal].id) for flow in choose_flows(mesh, hops=(1, len(mesh.nodes)))]

    def routed() -> float:
        return sum(source in sim.hosts and goal in sim.node(source).mesh.members for source, goal in pairs) / len(pairs)

    kinds = Counter[str]()
    sim.medium.watchers.append(lambda aired: kinds.update(divide(aired, sim)))
    seconds = sim.run_until(lambda: routed() >= ROUTED, PATIENCE, step=0.5)
    sim.run(REST)
    starting = sim.totals()["air_seconds.control"]
    starting_kinds = kinds.copy()

    # A node's air is taken while it sends, and while anyone that it senses does.
    sensed, until = Counter[str](), dict.fromkeys(mesh.nodes, 0.0)

    def watch(aired: Aired) -> None:
        for node in (aired.sender, *aired.fates) if sim.conditions.hidden else mesh.nodes:
            sensed[node] += aired.end - max(aired.start, until[node])  # type: ignore[assignment]
            until[node] = aired.end

    sim.medium.watchers.append(watch)
    cpu = time.process_time()
    minutes = []
    for start in range(0, math.ceil(idle_seconds), 60):
        before, span = sensed.copy(), min(60, idle_seconds - start)
        sim.run(span)
        minutes.append(round(max((sensed - before).values(), default=0) / span, 4))
    cpu = time.process_time() - cpu
    sim.medium.watchers.remove(watch)
    return {
        "mesh": mesh.name,
        "nodes": len(mesh.nodes),
        "hidden": sim.conditions.hidden,
        "seconds_to_routes": seconds and round(seconds, 1),
        "control_seconds_to_idle": round(starting, 1),
        "control_seconds_to_idle_by_kind": {kind: round(each, 1) for kind, each in starting_kinds.most_common()},
        "idle_seconds_by_kind": {kind: round(each, 2) for kind, each in (kinds - starting_kinds).most_common()},
        "routed_at_end": round(routed(), 4),
        "idle_air_worst": round(max(sensed.values()) / idle_seconds, 4),
        "idle_air_worst_by_minute": minutes,
        "idle_air_mean": round(sensed.total() / len(mesh.nodes) / idle_seconds, 4),
        "idle_cpu_ms_per_node_s": round(1000 * cpu / len(mesh.nodes) / idle_seconds, 2),
    }


def true_state(mesh: Topology, number: int, sequence: int, rng: random.Random) -> LinkState:
    """What a node would flood, with one link in ten missing. Its id and its label are its number."""
    name, links = mesh.nodes[number - 1], {}
    for (sender, receiver), link in mesh.links.items():
        own = mesh.nodes[0] in (sender, receiver)  # the node under test is in a corner, and must not be cut off
        if receiver == name and link.erasure < 0.88 and (own or rng.random() > 0.1):
            links[mesh.nodes.index(sender) + 1] = Reception(
                link.erasure, link.damaged, 0.05 * link.damaged, link.erasure
            )
    member = Member(number, 1, name, False, 1500, (ip_interface((NETWORK + number, 16)),), ())
    return linkstate.read(linkstate.write(member, sequence, number, RATES["1"], (), 2280, links))


def one_node(mesh: Topology, seed: int, flows: int) -> dict[str, object]:
    """One node that holds a whole mesh's link state and sends to some others, while that link state changes."""
    rng, count = random.Random(seed), len(mesh.nodes)
    settings = Settings(1, Keyring(MeshKey(bytes(32))), addresses=(ip_interface((NETWORK + 1, 16)),))
    node, now, longest = Node(settings, 0.0, rng, rng.randbytes), 0.0, 0.0
    node.poll(now)
    database = node._discovery.database  # it has no neighbours to flood to it
    for number in range(1, count + 1):
        database.install(true_state(mesh, number, 2, rng), LIFETIME, now)
    goals = rng.sample(range(2, count + 1), min(flows, count - 1))
    gc.freeze()  # as the daemon does
    spent = 0.0
    for change in range(CHANGES):
        database.install(true_state(mesh, rng.randint(2, count), 3 + change, rng), LIFETIME, now)
        database.reshaped = True
        for goal in goals:
            node.send(struct.pack("!BBHQII8x", 0x45, 0, 28, 0x40110000, NETWORK + 1, NETWORK + goal), now)
        end = now + 2
        while now < end:
            start = time.thread_time()
            node.poll(now)
            took = time.thread_time() - start
            longest, spent, now = max(longest, took), spent + took, max(node.deadline, now + 1e-4)
    start = time.thread_time()
    routes = node.report(now).routes
    reporting, state = time.thread_time() - start, footprint(node) / 1e6
    return {
        "nodes": count,
        "routes": len(routes),
        "most_hops": max(len(route.path) - 1 for route in routes),
        "longest_call_ms": round(1000 * longest, 1),
        "report_ms": round(1000 * reporting, 1),
        "cpu_ms_per_change": round(1000 * spent / CHANGES, 1),
        "link_state_kb": round(sum(len(each.body) for each in database.states.values()) / 1e3, 1),
        "node_state_mb": round(state, 2),
        "node_mb": round(state + bare_process_mb(), 1),
    }


def footprint(root: object) -> int:
    """Bytes in all the objects that can be reached from this one, code aside."""
    seen, left, total = set(), [root], 0
    while left:
        item = left.pop()
        if id(item) not in seen and not isinstance(item, type | types.ModuleType | types.FunctionType):
            seen.add(id(item))
            total += sys.getsizeof(item)
            left += gc.get_referents(item)
    return total


def bare_process_mb() -> float:
    """The resident size of a process that has loaded the daemon and numpy, but runs no node."""
    code = "import crelay_tun.cli.main, crelay_tun.host.daemon.daemon, numpy; print(open('/proc/self/status').read())"
    status = subprocess.check_output([sys.executable, "-c", code], text=True)
    return int(status.partition("VmRSS:")[2].split()[0]) * 1024 / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    one, several = commands.add_parser("converge"), commands.add_parser("grow")
    one.add_argument("mesh")
    one.add_argument("--hidden", action="store_true", help="a node senses only those that it has a link from")
    several.add_argument("--shared", action="store_true", help="every node senses every other, however far")
    several.add_argument("--terrain", action="store_true", help="links have signals, and nodes choose their rates")
    alone = commands.add_parser("node")
    alone.add_argument("--flows", type=int, default=10, help="how many others it sends to")
    for command in (several, alone):
        command.add_argument("sizes", type=int, nargs="*", default=[25, 50, 100, 250])
    for command in (one, several, alone):
        command.add_argument("--seed", type=int, default=1)
    for command in (one, several):
        command.add_argument("--idle", type=float, default=60, help="seconds over which idle traffic is measured")
        command.add_argument("--node-keys", action="store_true", help="in place of a shared key")
    args = parser.parse_args()
    if args.command != "node":
        gc.set_threshold(100_000, 50, 1000)  # else the collector walks every node's link state, again and again
    if args.command == "converge":
        conditions = Conditions(hidden=args.hidden, node_keys=args.node_keys)
        print(json.dumps(converge(Simulation(load(args.mesh), conditions, args.seed), args.idle)))
        return
    for size in args.sizes:
        if args.command == "node":
            row = one_node(large_mesh(size, args.seed), args.seed, args.flows)
        else:
            mesh = (large_terrain if args.terrain else large_mesh)(size, args.seed)
            conditions = Conditions(hidden=not args.shared, node_keys=args.node_keys)
            row = converge(Simulation(mesh, conditions, args.seed), args.idle)
        print(json.dumps(row), flush=True)


if __name__ == "__main__":
    try:
        main()
    except UserError as error:
        sys.exit(str(error))
