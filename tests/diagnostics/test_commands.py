"""`speed` and `aim` as the user runs them, on real daemons."""

import json
import os
import pty
import re
import signal
import subprocess
import time
from dataclasses import replace

import pytest

from crelay_tun.cli.aim import Best, Screen, draw
from crelay_tun.lab.emulated.client import environment
from crelay_tun.lab.emulated.station import COMMAND, wait_for
from crelay_tun.lab.emulated.traffic import Stream
from tests.host.stations import as_root, as_user
from tests.mesh.fixtures import emulate, emulated, line, need  # noqa: F401
from tests.release.conftest import old  # noqa: F401
from tests.release.test_mixed_mesh import mixed


@pytest.fixture(scope="module")
def pair():
    with emulated(line(2), rate="2") as mesh:
        mesh.start()
        mesh.wait_connected("n1", "n2")
        yield mesh


def test_speed_loads_the_path_each_way(pair):
    result = pair["n1"].json("speed", "n2", "--seconds", "1")
    assert (result["format"], result["name"], result["seconds"]) == (1, "n2", 1)
    for way, path in ("out", ["n1", "n2"]), ("in", ["n2", "n1"]):
        assert result[way]["tcp"] is False and 0 < result[way]["goodput_mbps"] < 2
        assert [node["name"] for node in result[way]["path"]] == path


@pytest.mark.heavy
def test_a_killed_command_ends_its_test(pair):
    def loaded():
        before = pair["n1"].metric("crelay_frames_sent_total")
        time.sleep(1)
        return pair["n1"].metric("crelay_frames_sent_total") - before > 30

    with pair["n1"].spawn(*COMMAND, "speed", "n2", "--seconds", "60") as command:
        wait_for(loaded, "the test to begin")
        command.kill()
    wait_for(lambda: not loaded(), "the test to end", timeout=30)


@as_root
def test_another_user_may_aim_but_not_load_the_mesh(pair):
    refused = pair["n1"].run(*as_user(1234), *COMMAND, "speed", "n2", check=False)
    assert refused.returncode == 1 and "use sudo" in refused.stderr
    words = *as_user(1234), *COMMAND, "aim", "10.77.0.2", "--json"
    with pair["n1"].spawn(*words, "--seconds", "60", stdout=subprocess.PIPE) as command:
        reading = next(each for each in map(json.loads, command.stdout) if each["state"] == "both")
        command.send_signal(signal.SIGINT)
    (link,) = reading["links"]
    assert (reading["name"], link["radio"], link["in"]["rate"]) == ("n2", "mon0", "2")
    assert link["out"]["signal_dbm"] == link["best"]["out"]["signal_dbm"] == -80


def test_the_shell_completes_names(pair):
    words = {"_CRELAY_TUN_COMPLETE": "complete_bash", "COMP_WORDS": "crelay-tun aim n", "COMP_CWORD": "2"}
    with pair["n1"].spawn(*COMMAND, stdout=subprocess.PIPE, env=environment() | words) as command:
        assert command.stdout.read().split() == ["n2"]


@pytest.mark.heavy
def test_speed_needs_no_subnet_in_common_and_a_terminal_shows_progress(emulate):  # noqa: F811
    mesh = emulate(line(2), rate="2")
    mesh["n1"].start()
    mesh["n2"].start(addresses=["10.99.0.2/24"])
    wait_for(lambda: mesh["n1"].json("routes")["routes"], "a route")
    terminal, tty = pty.openpty()
    with mesh["n1"].spawn(*COMMAND, "speed", "n2", "--seconds", "2", stdout=subprocess.PIPE, stderr=tty) as command:
        printed = command.stdout.read()
    assert re.search(r"(?m)^out +[\d.]+ Mbit/s .* n1 > n2$", printed)
    assert re.search(rb"\rin  \[#+-+\] [\d.]+ Mbit/s", os.read(terminal, 4096))
    unheard = mesh["n1"].cli("aim", "nobody", "--seconds", "1", check=False)
    assert unheard.returncode == 1 and "nobody: it is not heard" in unheard.stdout
    assert "is this node" in mesh["n1"].cli("aim", "n1", check=False).stderr


@pytest.mark.heavy
def test_a_wire_is_named_where_it_is_slower_than_the_radio_behind_it(emulate):  # noqa: F811
    """n1 --- 300 kbit/s --- n2 ~~~ n3"""
    need("tc")
    mesh = emulate(replace(line(3), links=line(["n2", "n3"]).links), rate="11")
    mesh["n1"].cable("eth0", mesh["n2"], "eth0")
    for number, station in enumerate([mesh["n1"], mesh["n2"]], 1):
        station.configure("eth0", f"192.168.7.{number}/24")
        station.run(
            "tc", "qdisc", "add", "dev", "eth0", "root", "tbf", "rate", "300kbit", "burst", "4k", "limit", "20k"
        )
        station.start("--link", "eth0", wait=False)
    mesh.start()
    mesh.wait_connected("n1", "n3")
    result = mesh["n3"].json("speed", "n1", "--seconds", "5")
    for way, ends in ("out", ["n2", "n1"]), ("in", ["n1", "n2"]):
        limit = result[way]["limit"]
        assert 0 < result[way]["goodput_mbps"] < 0.35
        assert limit["cause"] in ("wire", "cpu")  # a loaded machine may well be the limit
        assert limit["cause"] == "cpu" or [limit["from"]["name"], limit["to"]["name"]] == ends


@pytest.mark.heavy
def test_a_fast_wire_is_not_blamed_for_the_radio_behind_it_and_another_upload_is_named(emulate):  # noqa: F811
    """n1 ----- n2 ~~~ n3 ~~~ n4, at a rate so low that a busy machine keeps up."""
    mesh = emulate(replace(line(4), links=line(["n2", "n3", "n4"]).links), rate="1")
    mesh["n1"].cable("eth0", mesh["n2"], "eth0")
    for station in mesh["n1"], mesh["n2"]:
        station.configure("eth0", f"192.168.7.{station.number}/24")
        station.start("--link", "eth0", wait=False)
    mesh.start()
    mesh.wait_connected("n1", "n4")

    def limits():
        result = mesh["n1"].json("speed", "n3", "--seconds", "3")
        found = [result[way]["limit"] for way in ("out", "in")]
        assert all({each["from"]["name"], each["to"]["name"]} == {"n2", "n3"} for each in found), found
        return found

    assert [each["cause"] for each in limits()] == ["rate", "rate"]
    with Stream(mesh["n4"], mesh["n3"], mesh["n3"].address, per_second=50, size=1400):
        assert all(each["cause"] == "busy" and "n4" in each["text"] for each in limits())


@pytest.mark.heavy
def test_the_first_release_is_relayed_through_and_aimed_at_but_takes_no_part(old):  # noqa: F811
    with mixed(old, line(4), ["--rate", "2"], rate="2") as mesh:
        refused = mesh["n2"].cli("speed", "n1", check=False)
        assert refused.returncode == 1 and "as release 0.1 does" in refused.stderr
        out = mesh["n2"].json("speed", "n4", "--seconds", "2")["out"]
        assert out["goodput_mbps"] > 0 and [node["name"] for node in out["path"]] == ["n2", "n3", "n4"]
        assert out["limit"]["cause"] == "cpu" or out["limit"]["text"].startswith("n3 gave no statistics")
        last = json.loads(mesh["n2"].cli("aim", "n1", "--json", "--seconds", "7").stdout.splitlines()[-1])
        assert (last["state"], last["links"][0]["in"]["rate"], last["links"][0]["out"]) == ("old", "2", None)


def reading(dbm, name="hill"):
    way = dbm and {"signal_dbm": dbm, "snr": 9.0, "lost": 0.0, "damaged": 0.1, "rate": "6", "goodput_mbps": 5.0}
    links = [{"radio": "wlan1", "in": way, "out": None}] if way else []
    return {"id": "00" * 8, "name": name, "state": "one-way", "note": "a note", "strangers": [], "links": links}


def test_the_bar_keeps_the_best_so_far_even_when_the_node_is_lost():
    best = Best()
    rows = [draw(best.add(reading(dbm)), "hill", 80)[1] for dbm in (-80.0, -70.0, -90.0, None)]
    assert [re.search(r"\[(.*)\]", row)[1].rstrip("-") for row in rows] == [
        "#" * 10,
        "#" * 15,
        "#####---------|",
        "--------------|",
    ]
    assert rows[2].split()[:4] == ["in", "-90.0", "dBm", "-70.0"]


def test_no_row_of_the_meter_is_folded_on_a_narrow_terminal():
    for columns in range(34, 100):
        heading, inward, *_ = draw(Best().add(reading(-80.0)), "hill", columns)
        assert len(heading) == len(inward) < columns and "]" in inward
        assert ("Mbit/s" in inward, "%" in inward) == (columns >= 46, columns >= 59)


@pytest.mark.parametrize("columns", [40, 80])
def test_a_terminal_is_sent_only_the_lines_that_change_and_no_escape_of_a_peers(columns):
    best, screen = Best(), Screen()
    first, same, moved = (
        screen.change_to(draw(best.add(reading(dbm, "\x1b[2J山")), "hill", columns), columns)
        for dbm in (-80.0, -80.0, -82.0)
    )
    assert "\x1b[2J" not in first and all(len(row) < columns for row in first.strip().split("\x1b[K\n"))
    assert same == ""
    assert moved.count("\x1b[K") == 1 and len(moved) < 100
    assert moved.count("\n") == int(re.match(r"\r\x1b\[(\d+)A", moved)[1])
