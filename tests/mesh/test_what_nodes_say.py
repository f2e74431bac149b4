"""Faults are caused between real daemons, and `status` must give the right cause."""

import signal
from pathlib import Path

import pytest

from crelay_tun.lab.emulated.station import COMMAND, wait_for
from crelay_tun.lab.emulated.traffic import Stream
from crelay_tun.lab.terrain import SignalLink
from tests.mesh.fixtures import FAINT, emulate, line  # noqa: F401
from tests.mesh.programs import ask, wait_logged, wait_problem


def gone(station):
    return {each["name"]: (each["heard_by"]["name"], each["stopped"]) for each in ask(station)["lost"]}


def test_a_stopped_node_is_no_problem_and_a_killed_one_is_lost(emulate):  # noqa: F811
    """n1 ~~~ n2 ~~~ n3, and n1 ~~~ n4"""
    mesh = emulate(line(["n4", "n1", "n2", "n3"]), rate="11")
    mesh.start()
    one = mesh["n1"]
    wait_for(lambda: all(ask(each)["reachable_nodes"] == 3 for each in mesh), "every route")
    mesh["n4"].stop()
    mesh["n2"].kill()
    wait_for(lambda: len(gone(one)) == 3, "all three to be missed", pause=0.2)
    assert gone(one) == {"n2": ("n1", False), "n3": ("n2", False), "n4": ("n1", True)}
    (lost,) = (text for text in ask(one)["problems"] if text.startswith("lost"))
    assert lost.startswith("lost n2") and "behind it n3" in lost and "n4" not in lost
    shown, metrics = one.cli("status").stdout, one.metrics()
    assert ", 2 lost" in shown and "stopped, last heard" in shown
    assert metrics.total("crelay_lost_nodes") == 2
    assert metrics.total("crelay_lost_node_silent_seconds", state="stopped") > 0
    mesh["n2"].restart()
    wait_for(lambda: list(gone(one)) == ["n4"] and not ask(one)["problems"], "the two to be back", pause=0.2)


@pytest.mark.heavy
def test_a_next_hop_that_stops_in_a_line_of_five_is_only_lost(emulate):  # noqa: F811
    mesh = emulate(line(5, skip=FAINT), rate="11")
    mesh.start()
    mesh.wait_connected("n1", "n5")
    mesh["n2"].kill()
    said = set()
    wait_for(lambda: said.update(ask(mesh["n1"])["problems"]) or "n2" in gone(mesh["n5"]), "n2 to be missed")
    assert not any("hops away" in text for text in said)


@pytest.mark.heavy
def test_a_node_that_is_not_heard_says_so_and_an_early_sighup_does_no_harm(emulate):  # noqa: F811
    mesh = emulate(line(2, SignalLink(20)))
    one, two = mesh
    mesh.set_link("n2", "n1", None, both_ways=False)
    two.start(wait=False)

    def blocked():
        return int(Path(f"/proc/{two.pid}/status").read_text().partition("SigBlk:")[2].split()[0], 16) & 1

    wait_for(blocked, "the interpreter to reach the program", timeout=10, pause=0)
    two.daemon.send_signal(signal.SIGHUP)
    mesh.start()
    wait_logged(two, "settings reloaded")
    wait_problem(two, "other nodes are heard, but none hears this node")
    wait_problem(one, "no other node is heard")


@pytest.mark.heavy
def test_full_air_is_shown_with_the_node_that_fills_it(emulate):  # noqa: F811
    mesh = emulate(line(3), rate="1")
    mesh.start()
    mesh.wait_connected("n3", "n2")
    two = mesh["n2"]
    assert not two.metric("crelay_air_full")
    with Stream(mesh["n3"], two, two.address, per_second=100, size=1400):
        wait_problem(two, "the air on mon0 is full")
        wait_for(lambda: "in use: n3 " in two.cli("status").stdout, "n3 to be named")
        metrics = two.metrics()
    shares = {each.labels["name"]: each.value for each in metrics.samples if each.name == "crelay_air_sender_ratio"}
    assert shares["n3"] > 0.5 > shares["n2"]


@pytest.mark.heavy
def test_members_shows_a_lost_node(emulate, tmp_path):  # noqa: F811
    mesh = emulate(line(2), rate="11")
    for each in mesh:
        file, address = tmp_path / f"{each.name}.invite", f"{each.address}/24"
        each.cli("invite", each.name, "--address", address, "--authority", tmp_path / "authority", "--output", file)
        each.launch(*COMMAND, "up", "--radio", "mon0", "--rate", "11", "--invitation", file)
    mesh.wait_connected("n1", "n2")
    mesh["n2"].kill()
    wait_problem(mesh["n1"], "lost n2")
    assert "lost, last heard" in mesh["n1"].cli("members", "--interface", "crelay0").stdout
