"""Daemons of a release and of the present source, in turn along a line. Each kind is an end and a relay.

n1 (release) ~~~ n2 (present) ~~~ n3 (release) ~~~ n4 (present)
"""

import json
import subprocess
from functools import partial

import pytest

from crelay_tun.lab.emulated.station import PATIENCE, wait_for
from crelay_tun.lab.terrain import SignalLink
from tests.mesh.fixtures import LOSSY, line
from tests.release import built, shapes
from tests.release.built import PRESENT
from tests.release.meshes import carries, lost_keys, lost_metrics, printed_keys, running

# What to give each command that prints JSON, on an end of the line.
ASKED = {
    "status": ["--json"],
    "links": ["--json"],
    "routes": ["--json"],
    "trace": ["{far}", "--json"],
    "topology": [],
    "doctor": ["--radio", "mon0", "--seconds", "0.1", "--json"],
}
TESTED_APART = {"aim", "speed", "sim", "members", "record", "report"}


def mixed(release, topology, both=(), present=(), **conditions):
    return running([release, PRESENT] * 2, topology, both, present, **conditions)


@pytest.fixture(scope="module")
def fixed(release):
    with mixed(release, line(4, LOSSY), ["--rate", "11"], rate="11") as mesh:
        yield mesh


def test_at_a_fixed_rate_traffic_crosses_and_both_kinds_repair_the_others_frames(fixed):
    carries(fixed, "n1", "n4", 150_000)
    assert all(station.metric("crelay_frames_received_total", state="repaired") for station in fixed)


def test_the_fleet_tells_which_release_an_older_node_runs(fixed, release):
    nodes = fixed["n4"].json("fleet")["nodes"]
    assert [each["version"] for each in nodes if each["problems"] is None] == [release.name] * 2
    assert [each["state"] for each in nodes] == ["up"] * 4


def test_every_json_key_is_still_there(fixed, release):
    assert {name for name, flags in release.flags.items() if "--json" in flags} <= ASKED.keys() | TESTED_APART
    for command in ASKED:
        theirs = [word.format(far="n4") for word in ASKED[command]]
        ours = [word.format(far="n1") for word in ASKED[command]]
        was = printed_keys(release, fixed["n1"], command, *theirs)
        lost = lost_keys(was, partial(printed_keys, PRESENT, fixed["n4"], command, *ours))
        # A neighbour's link state may lack a signal for minutes, so another node is asked too.
        assert not (lost and lost - printed_keys(PRESENT, fixed["n2"], command, *ours)), command


@pytest.mark.heavy
@pytest.mark.parametrize("release", ["0.2"], indirect=True)
@pytest.mark.parametrize("command", ["aim", "speed"])
def test_each_kind_measures_its_link_to_the_other_and_prints_the_same_keys(fixed, release, command):
    flags = "--seconds", "2", "--json"
    was = printed_keys(release, fixed["n1"], command, "n2", *flags)
    assert command == "aim" or {".out.goodput_mbps: number", ".in.goodput_mbps: number"} <= was
    assert not lost_keys(was, partial(printed_keys, PRESENT, fixed["n4"], command, "n3", *flags))


def test_every_metric_is_still_there_with_its_labels(fixed):
    assert lost_metrics([fixed["n1"], fixed["n3"]], [fixed["n2"], fixed["n4"]]) == set()


@pytest.mark.parametrize("release", ["0.2"], indirect=True)
@pytest.mark.parametrize("replay", [False, pytest.param(True, marks=pytest.mark.heavy)], ids=["report", "and replay"])
def test_its_recording_opens_and_each_kind_hears_the_others_test_frames(fixed, release, replay, tmp_path):
    files = {name: tmp_path / f"{name}.pcapng" for name in ("n1", "n2")}
    recorders = [
        fixed[name].spawn(
            *version.command, "record", file, "--test", "--seconds", "2", "--json", stdout=subprocess.PIPE
        )
        for version, (name, file) in zip((release, PRESENT), files.items(), strict=True)
    ]
    wait_for(lambda: all(file.exists() for file in files.values()), "both recordings to begin")
    carries(fixed, "n2", "n1", 10_000)
    theirs, ours = (json.loads(recorder.communicate(timeout=PATIENCE)[0]) for recorder in recorders)
    assert shapes.keys(theirs) <= shapes.keys(ours) and theirs["test_frames_heard"] and ours["test_frames_heard"]

    was, now = (json.loads(version.run("report", files["n1"], "--json")) for version in (release, PRESENT))
    assert shapes.keys(was) <= shapes.keys(now) and now["complete"] and shapes.holds(now["node"], was["node"])
    measured = "source", "frames", "erasure", "damaged", "error", "burst"
    before, after = (
        [[link[key] for key in measured] for link in each["radios"][0]["links"] if link["source"] == "test"]
        for each in (was, now)
    )
    assert before and after == before
    assert now["radios"][0]["frames_heard"] == was["radios"][0]["frames_heard"]
    if replay:
        words = "sim", "--replay", files["n1"], "--json", "--seconds", "0.5", "--settle", "3", "--jobs", "1"
        assert shapes.keys(json.loads(release.run(*words))) <= shapes.keys(json.loads(PRESENT.run(*words)))


@pytest.mark.parametrize(
    ("name", "more"),
    [
        pytest.param("0.1", (), id="0.1"),
        pytest.param("0.1", ("--max-frame", "3839"), id="0.1, frames too long for it"),
        pytest.param("0.2", (), id="0.2", marks=pytest.mark.heavy),
        pytest.param("0.2", ("--max-frame", "3839"), id="0.2, frames longer than its own", marks=pytest.mark.heavy),
    ],
)
def test_nodes_that_choose_their_rates_work_beside_a_release_at_its_default(name, more):
    with mixed(built.release(name), line(4, SignalLink(15)), present=more) as mesh:
        carries(mesh, "n1", "n4", 40_000)
        carries(mesh, "n2", "n4", 20_000)
        automatic = [station.metrics().total("crelay_node_info", rate="auto") for station in mesh]
        assert automatic == ([0, 1, 0, 1] if name == "0.1" else [1, 1, 1, 1])
        wait_for(lambda: all(station.metric("crelay_reachable_nodes") == 3 for station in mesh), "every route")
