"""Many flows at once, and a real site's conditions."""

import gzip
import json
import statistics

import pytest

from crelay_tun.cli.sim import sim as command
from crelay_tun.host.errors import UserError
from crelay_tun.lab.emulated.shapes import line
from crelay_tun.lab.radios import FIELD, NOISE_DBM
from crelay_tun.lab.sim.bounds import Flow, bounds
from crelay_tun.lab.sim.crelay import Simulation
from crelay_tun.lab.sim.generate_terrain import pair
from crelay_tun.lab.sim.network import Conditions
from crelay_tun.lab.sim.scenes import fleet, members, village
from crelay_tun.lab.sim.traffic import ping, udp
from crelay_tun.lab.sim.wifi import Wifi
from crelay_tun.lab.terrain import SignalLink
from crelay_tun.lab.topology import dump, load
from crelay_tun.protocol.phy import RATES
from tests.lab.bench import FRAME, Bench
from tests.outside import outside

HOP = Flow("a", "b")


def sim(tmp_path, capsys, mesh, **flags):
    (tmp_path / "m.json").write_text(dump(mesh))
    command(tmp_path / "m.json", json=True, seconds=1, settle=6, jobs=1, **flags)
    shown = capsys.readouterr()
    return json.loads(shown.out), shown.err


def test_a_fleet_is_in_time_until_its_cameras_overload_the_path():
    mesh = line(4, SignalLink(12))
    assert members(Wifi(mesh), "n1") == ["n2", "n3", "n4"]
    quiet, loud = (fleet(Wifi(mesh), "n1", 2, offered) for offered in (0, 1000))
    assert quiet["messages_in_time"] > 0.99 and quiet["air"] < 0.1 and "pictures_in_time" not in quiet
    assert loud["pictures_in_time"] < 0.5 and loud["air"] > 0.85


@pytest.mark.heavy
@pytest.mark.parametrize(("conditions", "hub", "typical", "limit"), [({}, "n6", 52, 119), (FIELD, "n1", 28, 161)])
def test_wifis_village_is_as_with_real_kernels(conditions, hub, typical, limit):
    """The figures are of Linux's own TCP, over an independent emulation of the same channel."""
    result = village(Wifi(load(outside("terrains/farm.json")), Conditions(**conditions)), hub, 10)
    assert result["typical_flow"] == pytest.approx(typical, rel=0.3)
    assert result["limit"] == pytest.approx(limit, rel=0.01)


def test_the_command_runs_scenes_under_both_systems(tmp_path, capsys):
    result, table = sim(tmp_path, capsys, pair(6), scene="web,fleet", hub="b", video=0, field=True, latency=2)
    page, messages = result["scenes"]
    assert (result["settings"]["latency_ms"], result["settings"]["multipath"], page["hub"]) == (2, 3, "b")
    assert all(100 < page["systems"][system]["page_ms"] < 5000 for system in ("crelay", "srcr"))
    assert f"{messages['systems']['srcr']['messages_in_time']:.1%}" in table and "pictures" not in table


def test_every_flow_that_is_named_runs_with_its_own_load(tmp_path, capsys):
    flows, loads = [("a", "b"), ("b", "a")] * 2, ["udp:0.5", "video:0.6", "call", "ping"]
    result, _ = sim(tmp_path, capsys, pair(20), flow=flows, load=loads)
    for system in "crelay", "srcr":
        rates = [flow["systems"][system]["mbit_per_s"] for flow in result["flows"]]
        assert rates == pytest.approx([0.5, 0.6, 0.08, 0.0067], rel=0.15)
    result, _ = sim(tmp_path, capsys, pair(0), flow=flows[:2])
    assert [(flow["source"], flow["load"]) for flow in result["flows"]] == [("a", "udp"), ("b", "udp")]


def test_outright_loss_is_what_the_routes_and_bounds_are_told():
    conditions = Conditions(loss=0.2, site=2)
    mesh = conditions.impaired_mesh(pair(40), 1)
    lost = Bench(pair(40), ["a"], RATES["54"], loss=0.2, site=2).run(1).share("b", "erased")
    assert lost == pytest.approx(mesh.links["a", "b"].loss, abs=0.03) and lost > 0.05
    assert bounds(mesh, None, HOP).limit == pytest.approx((1 - lost) * bounds(pair(40), None, HOP).limit, rel=0.05)
    assert Wifi(pair(40), conditions).topology == mesh != Conditions(loss=0.2).impaired_mesh(pair(40), 1)


def test_multipath_damages_frames_and_leaves_their_signal_but_adapters_lower_fast_rates_power():
    def heard(rate, **site):
        bench = Bench(pair(22), ["a"], RATES[rate], misread=0, fading=0, **site).run(0.3)
        return bench.share("b", "whole"), statistics.fmean(dbm for *_, dbm in bench.heard) - NOISE_DBM

    assert heard("mcs7")[0] > 0.9 and heard("mcs7", gain=-6)[0] < 0.1
    whole, db = heard("mcs7", multipath=4)
    assert whole < 0.7 and db == pytest.approx(22, abs=0.5)
    assert 1.3 < heard("6", adapters=0.1)[1] - heard("54", adapters=0.1)[1] < 5.1  # 0.8 of 2 to 6 dB


def test_another_network_holds_a_sender_back_and_garbles_one_stretch():
    quiet, busy = (Bench(pair(8), ["a"], RATES["12"], fading=0, outsiders=share, site=2).run(2) for share in (0, 0.3))
    assert len(busy.aired) < 0.95 * len(quiet.aired) and quiet.share("b", "whole") > 0.99
    bodies = [frame[24 : len(FRAME)] for _, frame, damaged, _ in busy.heard if damaged]
    assert any(body[:200] == body[-200:] == bytes(200) and body.count(0) < 1200 for body in bodies)


@pytest.mark.parametrize("system", [Simulation, Wifi])
def test_a_round_trip_crosses_a_bus_four_times(system):
    def round_trip(latency):
        net = system(pair(30), Conditions(latency=latency))
        net.run(6)
        return ping(net, HOP, 3).ping_ms

    assert round_trip(0.002) - round_trip(0) == pytest.approx(8, abs=2)


def traced(tmp_path, content):
    (tmp_path / "t.gz").write_bytes(gzip.compress(json.dumps(content).encode()))
    links = [{"source": "a", "target": "b", "properties": {"recording": "t.gz"}}]
    (tmp_path / "m.json").write_text(json.dumps({"links": links}))
    return load(tmp_path / "m.json")


def test_a_trace_is_replayed_in_time_with_its_errors(tmp_path):
    mesh = traced(tmp_path, {"seconds": 2, "bytes": 764, "frames": [None, [[10, 3]]]})
    bench = Bench(mesh, ["a"]).run(4)
    assert all((aired.fates["b"] == "erased") == (aired.start % 2 < 1) for aired in bench.aired)
    assert {1500 - frame[24:1524].count(0) for _, frame, _, _ in bench.heard} <= {3, 4, 5, 6}
    net = Simulation(traced(tmp_path, {"seconds": 2, "bytes": 764, "frames": [[[10, 3]]]}))
    net.run(15)
    assert udp(net, HOP, 3).packets_per_s > 30


@pytest.mark.parametrize(
    "content",
    [[], {"seconds": 1, "bytes": 700, "frames": []}, {"seconds": 1, "bytes": 700, "frames": [[[699, 2]]]}],
)
def test_a_wrong_trace_is_refused(tmp_path, content):
    with pytest.raises(UserError, match=r"recording in link 1, t\.gz"):
        traced(tmp_path, content)
