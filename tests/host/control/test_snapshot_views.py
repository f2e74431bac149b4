import dataclasses
import json
import re
import subprocess
from collections import Counter

import pytest
from prometheus_client.parser import text_string_to_metric_families

from crelay_tun.host.control import views
from crelay_tun.host.radio.settings import RadioSettings, RadioState, RadioStatus
from crelay_tun.host.web import metrics
from crelay_tun.lab import topology
from crelay_tun.protocol.diagnostics.monitor import CLONE, TWIN
from crelay_tun.protocol.report import Counters, NeighbourReport
from tests.host.mixed import mixed
from tests.host.samples import BARN, GOOD, KEY, MAST, POOR, ROOT, snapshot
from tests.mesh.fixtures import need


def samples(state):
    return [s for family in text_string_to_metric_families(metrics.render(state).decode()) for s in family.samples]


def value(state, metric, /, **labels):
    (sample,) = (s for s in samples(state) if s.name == metric and labels.items() <= s.labels.items())
    return sample.value


def test_a_healthy_node_has_nothing_to_say():
    assert (snapshot().problems(), snapshot().notes()) == ([], [])


@pytest.mark.parametrize(("problem", "expected"), [(TWIN, 1), (CLONE, 1), ("another", 0)])
def test_a_shared_id_has_its_metric_with_either_kind_of_key(problem, expected):
    assert value(snapshot(problems=(problem,)), "crelay_duplicate_id") == expected


@pytest.mark.parametrize(
    ("neighbours", "rejected", "words"),
    [
        ((), {}, "same channel"),
        (
            (),
            {"foreign": 12},
            f"12 foreign frames were; check that the other nodes show the key fingerprint {KEY.fingerprint}",
        ),
        ((), {"version": 1}, "wire version"),
        ((NeighbourReport(MAST, "", GOOD, None, None, None, 0),), {"foreign": 12}, "none hears this node"),
        ((NeighbourReport(MAST, "", GOOD, GOOD, None, None, 0),), {}, "no route yet"),
    ],
)
def test_a_lone_node_says_why(neighbours, rejected, words):
    state = snapshot(routes=(), links={}, neighbours=neighbours, counters=Counters(rejected=Counter(rejected)))
    (problem,) = views.status(state)["problems"]
    assert words in problem
    assert value(state, "crelay_problems") == 1


def test_an_absent_radio_is_the_only_cause_given():
    away = RadioStatus(0, RadioSettings("wlan1"), RadioState(False, "wlan1", problem="unplugged"))
    state = dataclasses.replace(snapshot(routes=()), radios=(away,))
    assert state.problems() == ["unplugged"]
    assert value(state, "crelay_radio_up") == 0


def test_foreign_frames_and_unseen_damage_are_notes_on_a_working_mesh():
    state = snapshot(counters=Counters(frames_whole=500, rejected=Counter(foreign=3)))
    foreign, damage = state.notes()
    assert "3 foreign frames" in foreign and "no damaged frame" in damage and not state.problems()
    assert not snapshot(counters=Counters(frames_whole=20)).notes()


def test_routes_give_each_hop_the_link_that_leads_to_it():
    near, far = views.routes(snapshot())["routes"]
    assert (near["name"], far["prefixes"]) == ("mast", ["192.168.5.0/24"])
    assert [(hop["name"], hop["link"]["erasure"]) for hop in far["hops"]] == [("mast", 0.1), ("pump", 0.4)]


def test_the_simulator_reads_the_topology_back():
    mesh = topology.parse(json.dumps(views.topology(snapshot())))
    barn, mast = views.show_id(BARN), views.show_id(MAST)
    assert sorted(map(mesh.label, mesh.nodes)) == ["barn", "mast", "pump"]
    assert (mesh.links[barn, mast].snr, mesh.links[barn, mast].fading) == (GOOD.snr, GOOD.fading)
    assert (mesh.links[mast, barn].erasure, mesh.links[mast, barn].damaged) == (POOR.erasure, POOR.damaged)


def test_rates_and_expected_goodput_are_served_in_bytes():
    served = {(s.name, s.labels.get("destination_name") or s.labels.get("rate")): s.value for s in samples(snapshot())}
    assert served["crelay_neighbour_goodput_bytes_per_second", None] == pytest.approx(9.1e6 / 8)
    assert served["crelay_path_goodput_bytes_per_second", "pump"] == pytest.approx(0.92 * 1500 / 0.04)
    assert (served["crelay_neighbour_snr_db", None], served["crelay_rate_air_seconds_total", "mcs2"]) == (12.5, 1.5)


def test_metrics_carry_the_right_numbers():
    state = snapshot()
    assert value(state, "crelay_frames_received_total", state="repaired") == 70
    assert value(state, "crelay_dropped_packets_total", reason="no_route") == 2
    assert value(state, "crelay_rejected_frames_total", reason="foreign") == 0
    assert value(state, "crelay_neighbour_erasure_ratio", neighbour_name="mast", direction="in") == 0.4
    assert value(state, "crelay_neighbour_rate_bytes_per_second") == 687_500
    assert value(state, "crelay_path_hops", destination_name="pump") == 2
    assert value(state, "crelay_mesh_link_damaged_ratio", source_name="barn", target_name="mast") == 0.25


def test_the_manual_lists_exactly_the_metrics_and_json_keys():
    state = mixed()
    served = {re.sub("_(sum|count)$", "", s.name) for s in samples(state) if s.name.startswith("crelay_")}
    assert served == set(re.findall(r"(?m)^\| `(crelay_\w+)`", (ROOT / "docs/metrics.md").read_text()))

    def keys(item):
        if isinstance(item, dict):
            return {*item, *keys([each for key, each in item.items() if key not in ("dropped", "rejected")])}
        return {key for each in item for key in keys(each)} if isinstance(item, list) else set()

    offered = keys([view(state) for view in (views.status, views.links, views.routes, views.topology)])
    assert offered <= set(re.findall(r"`(\w+)`", (ROOT / "docs/commands.md").read_text()))


def test_a_peers_name_stays_a_label_and_shared_names_stay_apart():
    name = 'x"} 1\nevil{a="\\'
    found = samples(snapshot(names=(name,) * 3))
    assert {s.labels["name"] for s in found if s.name == "crelay_mesh_node_info"} == {name}
    assert len({(s.name, *s.labels.items()) for s in found}) == len(found)


def test_promtool_finds_nothing_to_fault():
    need("promtool")
    result = subprocess.run(["promtool", "check", "metrics"], input=metrics.render(mixed()), capture_output=True)
    assert (result.returncode, result.stdout + result.stderr) == (0, b"")


def test_neighbours_and_hops_that_share_a_name_have_their_addresses():
    state = snapshot(names=("pi", "pi", "pi"))
    assert [each["addresses"] for each in views.status(state)["neighbours"]] == [["10.77.0.2/24"]]
    assert [hop["addresses"] for hop in views.routes(state)["routes"][1]["hops"]] == [
        ["10.77.0.2/24"],
        ["10.77.0.3/24"],
    ]
