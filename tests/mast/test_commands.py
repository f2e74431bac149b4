"""`speed` and `aim` as the user runs them, on real daemons."""

import json
import os
import pty
import re
import signal
import subprocess

import pytest

from crelay_tun.cli.aim import Best, Screen, draw
from crelay_tun.lab.emulated.client import environment
from crelay_tun.lab.emulated.station import COMMAND, wait_for
from tests.host.stations import as_root, as_user
from tests.mesh.fixtures import emulate, emulated, line  # noqa: F401


@pytest.fixture(scope="module")
def pair():
    with emulated(line(2), rate="2") as mesh:
        mesh.start()
        mesh.wait_connected("n1", "n2")
        yield mesh


def connections(station):
    """Its TCP sockets, other than the listener for metrics."""
    tables = station.run("cat", "/proc/net/tcp", "/proc/net/tcp6", check=False).stdout
    return [row for row in tables.splitlines() if re.match(r" *\d+:", row) and ":2631 " not in row]


def test_speed_runs_tcp_each_way_and_leaves_nothing_listening(pair):
    result = pair["n1"].json("speed", "n2", "--seconds", "1")
    assert (result["format"], result["name"], result["seconds"]) == (1, "n2", 1)
    for way, path in ("out", ["n1", "n2"]), ("in", ["n2", "n1"]):
        assert result[way]["tcp"] and 0 <= result[way]["goodput_mbps"] < 2
        assert [node["name"] for node in result[way]["path"]] == path
    wait_for(lambda: not connections(pair["n2"]), "the far end to close its sockets")


def test_a_killed_command_ends_its_test(pair):
    with pair["n1"].spawn(*COMMAND, "speed", "n2", "--seconds", "60") as command:
        wait_for(lambda: connections(pair["n1"]), "the test to begin", pause=0.2)
        command.kill()
    wait_for(lambda: not any(map(connections, pair)), "the test to end", timeout=30, pause=0.2)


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
def test_with_no_subnet_in_common_the_daemons_make_the_load_and_a_terminal_shows_progress(emulate):  # noqa: F811
    mesh = emulate(line(2), rate="2")
    mesh["n1"].start()
    mesh["n2"].start(addresses=["10.99.0.2/24"])
    wait_for(lambda: mesh["n1"].json("routes")["routes"], "a route")
    terminal, tty = pty.openpty()
    with mesh["n1"].spawn(*COMMAND, "speed", "n2", "--seconds", "2", stdout=subprocess.PIPE, stderr=tty) as command:
        printed = command.stdout.read()
    assert re.search(r"(?m)^out +[\d.]+ Mbit/s .* n1 > n2$", printed) and "No TCP connection" in printed
    assert re.search(rb"\rin  \[#+-+\] [\d.]+ Mbit/s", os.read(terminal, 4096))
    unheard = mesh["n1"].cli("aim", "nobody", "--seconds", "1", check=False)
    assert unheard.returncode == 1 and "nobody: it is not heard" in unheard.stdout
    assert "is this node" in mesh["n1"].cli("aim", "n1", check=False).stderr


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
