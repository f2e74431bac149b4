"""A change that costs goodput fails here. The runs are seeded and in virtual time, so no machine is too slow."""

from pathlib import Path
from statistics import fmean

import pytest

from crelay_tun.lab.sim.bounds import Flow, bounds, choose_flows
from crelay_tun.lab.sim.crelay import Simulation
from crelay_tun.lab.sim.experiment import OURS, Case, Experiment, run
from crelay_tun.lab.sim.generate_terrain import pair
from crelay_tun.lab.sim.network import Conditions
from crelay_tun.lab.sim.summary import document
from crelay_tun.lab.sim.traffic import together, udp
from crelay_tun.lab.topology import load

MESHES = Path(__file__).parents[2] / "etc/meshes"
# Shares of the limit, a little under what these runs give: any change to the protocol reshuffles their luck.
FLOORS = {"office": 0.68, "far-pair": 0.56, "clean-chain": 0.86}


@pytest.mark.parametrize("name", FLOORS)
def test_goodput_holds(name):
    mesh = load(MESHES / f"{name}.json")
    flows, hops = (6, (2, 99)) if name == "office" else (1, (len(mesh.nodes) - 1, 99))
    shares = []
    for seed in range(1, 5 if name == "office" else 2):  # there, one seed's luck is worth 0.04 either way
        experiment = Experiment((Case(name, (mesh,)),), flows=flows, hops=hops, seconds=6, settle=20, seed=seed)
        ours = document(experiment, run(experiment))["cases"][0]["systems"][OURS]
        assert ours["corrupt"] == ours["duplicate"] == 0
        shares.append(ours["over_limit"])
    assert fmean(shares) >= FLOORS[name]


@pytest.mark.parametrize(
    ("mesh", "floor"), [(load(MESHES / "canal.json"), 0.80), (pair(5), 0.95)], ids=["canal", "a weak hop"]
)
def test_goodput_holds_at_automatic_rates(mesh, floor):
    """The seed fixes the fades, so the rest of the luck moves these by about 2%."""
    net, flow = Simulation(mesh), Flow(mesh.nodes[0], mesh.nodes[-1])
    net.run(20)
    result = udp(net, flow, 12)  # several batches
    assert result.packets_per_s >= floor * bounds(mesh, None, flow).limit
    assert result.corrupt == result.duplicate == 0


def test_a_busy_mesh_does_not_collapse_when_drivers_report_no_sent_frames():
    mesh, totals = load(MESHES / "office.json"), {True: 0.0, False: 0.0}
    for echo in totals:
        for seed in range(1, 6):  # without echoes, one run's total varies by a third
            net = Simulation(mesh, Conditions(echo=echo), seed)
            net.run(20)
            totals[echo] += sum(flow.packets_per_s for flow in together(net, choose_flows(mesh, 8), 20))
    assert totals[False] > 0.65 * totals[True] > 0
