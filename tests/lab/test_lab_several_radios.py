"""Several radios on a node: in the medium, in topology files, and in `sim`."""

import json
import re
import statistics
from dataclasses import replace
from pathlib import Path

import pytest

from crelay_tun.cli.sim import sim
from crelay_tun.host.errors import UserError
from crelay_tun.lab import topology
from crelay_tun.lab.emulated.shapes import CLEAN, line
from crelay_tun.lab.node_equipment import Wire
from crelay_tun.lab.radio_links import RadioLinks, radio_name, with_second_radio
from crelay_tun.lab.reception import WHOLE
from crelay_tun.lab.sim.generate_terrain import pair
from crelay_tun.lab.terrain import SignalLink
from crelay_tun.protocol.phy import RATES
from tests.lab.bench import Bench

A2, B2 = radio_name("a", 1), radio_name("b", 1)
MANUAL = (Path(__file__).parents[2] / "docs/simulator.md").read_text()
EXAMPLE = re.search(r'(?s)```json\n(\{"nodes".*?)```', MANUAL)[1]


def graph(channels, *links):
    nodes = [{"id": node, "properties": {"radio_channels": each}} for node, each in channels.items()]
    return json.dumps({"nodes": nodes, "links": [{"from": a, "to": b, "properties": rest} for a, b, rest in links]})


@pytest.mark.parametrize(("where", "times", "hearers"), [("other", 2, {"b"}), ("same", 1, {"b", B2, A2})])
def test_two_senders_share_the_air_only_on_one_channel(where, times, hearers):
    alone = Bench(pair(30), ["a"], RATES["6"]).run(1)
    both = Bench(with_second_radio(pair(30), where), ["a", A2], RATES["6"]).run(1)
    assert len(both.aired) == pytest.approx(times * len(alone.aired), rel=0.1)
    assert {radio for aired in both.aired if aired.sender == "a" for radio in aired.fates} == hearers
    assert both.medium.air_time.busy == pytest.approx(alone.medium.air_time.busy, rel=0.05)


def test_two_radios_on_one_channel_fade_and_are_damaged_apart():
    mesh = pair(0)
    mesh.links = dict.fromkeys(mesh.links, SignalLink(2, 3, 0.02))
    bench = Bench(with_second_radio(mesh, "same"), ["a"], RATES["6"]).run(5)
    one, two = ([aired.fates[radio] is WHOLE for aired in bench.aired] for radio in ("b", B2))
    assert 0.2 < statistics.fmean(one) < 0.8 and statistics.fmean(two) == pytest.approx(statistics.fmean(one), abs=0.1)
    assert abs(statistics.correlation(one, two)) < 0.15


def test_a_link_is_cut_on_every_channel():
    bench = Bench(with_second_radio(line(2, CLEAN), "other"))
    bench.medium.set_link("n1", "n2", None)
    for radio in bench.medium.radio_links.owner:
        bench.offer(radio)
    assert {receiver for receiver, *_ in bench.run(1).heard} <= {"n1", radio_name("n1", 1)} and len(bench.aired) == 4


def test_the_manuals_example_is_read_and_survives_being_written():
    mesh = topology.parse(EXAMPLE)
    assert mesh.channels == {"hut": ("2412",), "mast": ("2412", "5180"), "farm": ("5180",), "office": ()}
    assert mesh.wires == dict.fromkeys([("farm", "office"), ("office", "farm")], Wire(20, 0.025))
    assert set(RadioLinks(mesh).topology.links) == {
        ends for a, b in [("hut", "mast"), (radio_name("mast", 1), "farm")] for ends in [(a, b), (b, a)]
    }
    assert replace(topology.parse(topology.dump(mesh)), assumptions=[]) == replace(mesh, assumptions=[])


def test_a_link_may_differ_by_channel_however_that_is_spelt():
    links = ("a", "b", {"snr": 9}), ("a", "b", {"snr": 20, "channel": "5.18 GHz"}), ("b", "c", {"snr": 5})
    mesh = topology.parse(graph({"a": [1, 36], "b": "2412, ch 36", "c": "Far"}, *links))
    for each in mesh, topology.parse(topology.dump(mesh)):
        radios = RadioLinks(each).topology.links
        assert {ends: link.snr for ends, link in radios.items()} == {
            ("a", "b"): 9,
            ("b", "a"): 9,
            (A2, B2): 20,
            (B2, A2): 20,
        }
        assert each.links["a", "b"].snr == 20
    assert "2 links join nodes that share no channel" in " ".join(mesh.assumptions)


def test_another_programs_channels_change_nothing():
    mesh = topology.parse(graph({"a": None, "b": None}, ("a", "b", {"snr": 9, "channel": [36], "over": "hill"})))
    assert not mesh.mixed and len(mesh.links) == 2


@pytest.mark.parametrize(
    ("channels", "link", "words"),
    [
        ([1] * 9, {"snr": 9}, "at most 8 radios"),
        ([[1]], {"snr": 9}, 'as the "radio_channels" of node 1'),
        ([1, 6], {"snr": 9, "channel": 6}, "a channel that one end lacks"),
        ([1], {"over": "wire", "mbps": 0}, 'as the "mbps" of link 1'),
        ([1], {"over": "cable", "mbps": 10, "erasure": 0}, 'as the "over" of link 1'),
        ([1], {"over": "wire", "loss": 2}, 'as the "loss" of link 1'),
    ],
)
def test_a_mistake_is_named(channels, link, words):
    with pytest.raises(ValueError, match=words):
        topology.parse(graph({"a": channels, "b": [1]}, ("a", "b", link)))


def simulated(capsys, path, **flags):
    sim(path, settle=8, jobs=1, json=True, **flags)
    return json.loads(capsys.readouterr().out)["cases"][0]


def test_a_second_radio_is_compared_with_one_and_with_no_bound_of_one_air(tmp_path, capsys):
    (path := tmp_path / "pair.json").write_text(topology.dump(line(2, CLEAN)))
    case = simulated(capsys, path, flows=1, seconds=10, second_radio="other", html=tmp_path / "report.html")
    assert list(case["systems"]) == ["crelay", "one-radio"] and case["flows"][0]["limit"] is None
    assert 0.7 < case["systems"]["one-radio"]["crelay_total_gain"] < 1.3
    path.write_text(EXAMPLE)
    with pytest.raises(UserError, match="has its own radios or wires"):
        sim(path, second_radio="same")


@pytest.mark.parametrize("radios", [pytest.param([1], marks=pytest.mark.heavy), []])
def test_a_slow_wire_sets_the_pace_of_a_path(tmp_path, capsys, radios):
    slow = {"over": "wire", "mbps": 2, "delay": "10 ms"}
    first = {"snr": 25} if radios else {"over": "wire"}
    (path := tmp_path / "mesh.json").write_text(
        graph({"a": radios, "b": radios, "c": []}, ("a", "b", first), ("b", "c", slow))
    )
    case = simulated(capsys, path, flow=[("a", "c")], seconds=2, svg=tmp_path)
    assert case["mixed"] and case["flows"][0]["hops"] == 2
    assert 1.4 < case["systems"]["crelay"]["mbit_per_s"] < 2 and not case["systems"]["crelay"]["corrupt"]
