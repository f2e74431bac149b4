"""Real daemons with two emulated radios."""

import json
import os
from dataclasses import replace

import pytest

from crelay_tun.lab import topology
from crelay_tun.lab.channel import ChannelLink
from crelay_tun.lab.emulated.station import COMMAND, wait_for
from crelay_tun.lab.emulated.traffic import Stream, transfer
from crelay_tun.lab.node_equipment import Wire
from crelay_tun.lab.radio_links import radio_name, with_second_radio
from crelay_tun.lab.sim.crelay import Simulation
from tests.host.samples import write
from tests.mesh.fixtures import CLEAN, emulated, line
from tests.mesh.programs import ask, wait_complete, wait_flowing, wait_problem, wait_untroubled
from tests.release.conftest import old  # noqa: F401


def heard(station):
    """Each neighbour's links that work both ways."""
    neighbours = ask(station, "links")["neighbours"]
    return {each["name"]: sorted(link["via"] for link in each["links"] if link["out"]) for each in neighbours}


@pytest.fixture(scope="module")
def bridged():
    """n1 ~~ channel 1 ~~ n2 ~~ channel 11 ~~ n3 --- n4, which has no radio"""
    channels = {"n1": ("2412",), "n2": ("2412", "2462"), "n3": ("2462",), "n4": ()}
    wires = dict.fromkeys([("n3", "n4"), ("n4", "n3")], Wire())
    with emulated(
        topology.Topology(list(channels), line(3, CLEAN).links, channels=channels, wires=wires), rate="11"
    ) as mesh:
        mesh.start()
        mesh.wait_connected("n1", "n4")
        mesh.wait_connected("n4", "n1")
        yield mesh


def test_a_node_with_two_radios_joins_two_channels_and_every_view_names_them(bridged):
    one, two, three, four = bridged
    data = os.urandom(100_000)
    assert transfer(one, three, three.address, data) == data
    status, metrics = two.json("status"), two.metrics()
    assert {each["name"]: each["links"][0]["via"] for each in status["neighbours"]} == {"n1": "mon0", "n3": "mon1"}
    assert status["radio"] == status["radios"][0] and status["radios"][1]["shares_channel"] == []
    trace = json.loads(two.cli("trace", "n4", "--json", check=False).stdout)  # answered in time or not
    assert (trace["via"], [hop["over"] for hop in trace["hops"]]) == (["mon1"], ["radio", "wire"])
    wait_untroubled(four)
    ((end,),) = (wire["ends"] for wire in four.json("links")["wires"])
    assert (end["name"], end["state"]) == ("n3", "up") and four.cli("status").stdout.startswith("Working: ")
    assert metrics.total("crelay_link_goodput_bytes_per_second", via="mon1", neighbour_name="n3") > 0
    assert metrics.total("crelay_link_up", over="radio") == metrics.total("crelay_neighbours") == 2


def test_the_simulator_runs_the_topology_that_an_end_sees(bridged):
    mesh = topology.parse(bridged["n1"].cli("topology").stdout)
    ids = {mesh.label(node): node for node in mesh.nodes}
    assert mesh.channels[ids["n2"]] == (*mesh.channels[ids["n1"]], *mesh.channels[ids["n3"]])
    assert len(set(mesh.channels[ids["n2"]])) == 2 and len(mesh.links) == 4
    assert mesh.channels[ids["n4"]] == () and (ids["n3"], ids["n4"]) in mesh.wires
    sim = Simulation(mesh)
    sim.run(1)
    assert sim.run_until(lambda: len(sim.report(ids["n1"]).routes) == 3, 60) is not None


def test_radios_come_and_go_under_one_connection_and_the_id_stays():
    """n1 == n2, on two channels."""
    with emulated(with_second_radio(line(2, CLEAN), "other"), rate="11") as mesh:
        one, two = mesh

        def configure(*radios):
            text = (
                f'radio = {json.dumps(radios)}\nrate = 11\nname = "n1"\nkey-file = "mesh.key"\naddress = "10.77.0.1/24"'
            )
            return write(mesh.folder / "n1.toml", text)

        def reload(*radios, expect):
            configure(*radios)
            one.reload()
            wait_for(lambda: expect in one.log(), expect)

        def flows(*links):
            wait_for(lambda: heard(one) == {"n2": list(links)}, f"n2 over {links}", pause=0.1)
            wait_flowing(stream, count=20)

        two.start(wait=False)
        one.launch(*COMMAND, "up", "--config", configure("mon0"))
        mesh.wait_connected("n1", "n2")
        node = one.json("status")["node"]["id"]
        with Stream(one, two, two.address, per_second=50, size=1000) as stream:
            reload("wlan9", "mon1", expect="the old settings stay: there is no interface 'wlan9'")
            reload("mon1", "mon0", expect="the radio mon1 is added")
            flows("mon0", "mon1")
            one.unplug(0)
            flows("mon1")
            assert one.metric("crelay_link_up", via="mon0") == 0 and "Working, with" in one.cli("status").stdout
            one.plug(0)
            flows("mon0", "mon1")
            reload("mon1", expect="the radio mon0 is removed")
            flows("mon1")
            wait_complete(stream)
        assert (stream.corrupt, stream.duplicates) == (0, 0) and "is down" not in two.log()

        configure("mon1", "mon0", "mon2")  # the new one first, and one that is not plugged in
        one.restart()
        wait_problem(one, "no interface 'mon2'")
        status = ask(one)
        assert status["node"]["id"] == node and "no interface 'mon2'" in status["problems"][0]


@pytest.mark.heavy
def test_two_radios_find_that_they_share_a_channel_and_combine_damaged_frames():
    """n1 ~~ n2, whose two radios each get most frames damaged."""
    lossy = line(2, ChannelLink(damaged=0.7, alpha=2))
    with emulated(replace(lossy, channels={"n2": ("2437", "2437")}), rate="11") as mesh:
        one, two = mesh
        mesh.start()
        mesh.wait_connected("n1", "n2")
        wait_for(lambda: two.json("status")["radio"]["shares_channel"] == ["mon1"], "the finding", pause=0.5)
        data = os.urandom(150_000)
        assert transfer(one, two, two.address, data) == data
        assert two.metric("crelay_frames_combined_total") > 10
        assert heard(two) == {"n1": ["mon0"]} and "duplicate" not in two.log()


@pytest.mark.heavy
@pytest.mark.parametrize("where", ["other", "same"])
def test_nodes_of_the_release_reach_each_other_through_a_node_with_two_radios(old, where):  # noqa: F811
    """n1 (release) ~~ n2 ~~ n3 (release), which is on n1's channel or not."""
    far = "2462" if where == "other" else "2437"
    with emulated(replace(line(3, CLEAN), channels={"n2": ("2437", far), "n3": (far,)}), rate="11") as mesh:
        one, two, three = mesh
        for station in one, three:
            words = "--radio", "mon0", "--rate", "11", "--address", f"{station.address}/24"
            station.launch(*old.command, "up", *words, "--key-file", mesh.key_file, wait=False)
        mesh.start()
        mesh.wait_connected("n1", "n3")
        mesh.record()
        data = os.urandom(60_000)
        assert transfer(one, three, three.address, data) == data
        assert where == "same" or radio_name("n2", 1) in {aired.sender for aired in mesh.frames()}
        wait_untroubled(two)
