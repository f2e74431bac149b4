"""Nodes with radios on several channels."""

import dataclasses

import pytest

from crelay_tun.protocol import switch
from crelay_tun.protocol.settings import Radio
from tests.protocol.harness import Air


def transfer(air, source, goal, count=200):
    """The seconds that it takes. The source is given packets as fast as they arrive, so that its queue drops none."""
    began, packets = air.now, []
    air.delivered[goal].clear()
    while len(air.delivered[goal]) < count:
        assert air.now - began < 60
        packets += air.send(source, goal, min(count - len(packets), 60 - len(packets) + len(air.delivered[goal])))
        air.run(0.02)
    assert air.delivered[goal] == packets
    return air.now - began


def mesh(*links, channels, rate="6", **more):
    names = sorted({name for link in links for name in link[:3:2]})
    rates = dict.fromkeys(names, rate) | more.pop("rates", {})
    return Air(*links, channels=channels, rates=rates, **more).ready((names[0], names[-1]), settle=6)


def radios_with_data(air, sender):
    return {sent.radio for sent in air.log if sent.sender == sender and sent.segments}


def test_one_hop_uses_both_channels():
    one, two = (transfer(mesh("a-b", channels={"a": each, "b": each}), "a", "b") for each in ("1", "12"))
    assert one / two > 1.7


def test_a_relay_receives_on_one_channel_while_it_sends_on_another():
    one = transfer(mesh("a-b", "b-c", channels={}), "a", "c")
    air = mesh("a-b", "b-c", channels={"b": "12", "c": "2"})
    assert one / transfer(air, "a", "c") > 1.6
    assert air.nodes["b"].counters.packets_relayed >= 200


def test_the_second_hop_keeps_off_the_channel_that_the_first_needs():
    air = mesh("a-b", "b-c", channels={"b": "12", "c": "12"})
    transfer(air, "a", "c", 60)
    assert radios_with_data(air, "b") == {1}


def test_a_longer_way_over_more_channels_beats_a_short_one_on_one():
    air = mesh("a-b", "b-e", "a-c", "c-d", "d-e", channels={"c": "12", "d": "23", "e": "13"})
    assert air.path("a", "e") == "acde"
    transfer(air, "a", "e", 40)


def test_lossy_legs_of_several_hops_deliver_all_in_order_both_ways():
    links = "a-b:0.7", "b-c:0.7", "a-c:0.2", "c-d:0.7", "d-e:0.7", "e-f:0.8"
    air = mesh(*links, channels={"c": "12", "d": "2", "e": "23", "f": "3"})
    transfer(air, "a", "f", 100)
    transfer(air, "f", "a", 100)


def test_a_slow_leg_pushes_back_on_the_source():
    air = mesh("a-b", "b-c", channels={"b": "12", "c": "2"}, rate="54", rates={"c": "1"})
    b = air.settings["b"] = dataclasses.replace(air.settings["b"], radios=(air.settings["b"].radios[0], Radio(1)))
    air.nodes["b"].reconfigure(b, air.now)
    air.run(5)
    most = 0
    for _ in range(60):
        air.send("a", "c", 30)
        air.run(0.1)
        most = max(most, air.nodes["b"].report(air.now).tables["junction_packets"][0])
    assert switch.LEAST_QUEUE < most < 4 * switch.LEAST_QUEUE
    assert len(air.delivered["c"]) > 6 * 55  # of about 70 a second
    assert not air.nodes["b"].counters.dropped
    assert "duplicate" not in air.nodes["c"].counters.dropped


def test_a_junction_with_no_room_for_another_flow_pushes_back_and_loses_nothing(monkeypatch):
    monkeypatch.setattr(switch, "MAX_FLOWS", 1)
    air = mesh("a-b", "b-c", "b-d", channels={"b": "12", "c": "2", "d": "2"}).ready("ac", "ad")
    air.fault = lambda sent, receiver: False if sent.sender == "b" and sent.segments and air.now < until else None
    until = air.now + 0.3
    sent = {goal: air.send("a", goal, 10) for goal in "cd"}
    air.run(3)
    assert {goal: air.delivered[goal] for goal in "cd"} == sent
    assert not air.nodes["b"].counters.dropped


@pytest.mark.parametrize("how", ["removed", "silent"])
@pytest.mark.parametrize("lost", [0, 1])
def test_a_radio_that_goes_in_mid_transfer_loses_no_packet(how, lost):
    air = mesh("a-b", channels={"a": "12", "b": "12"})
    packets = air.send("a", "b", 100)
    air.run(0.03)
    assert radios_with_data(air, "a") == {0, 1}
    air.fault = lambda sent, receiver: False if sent.radio == lost else None
    if how == "removed":
        kept = air.settings["a"].radios[1 - lost]
        air.nodes["a"].reconfigure(dataclasses.replace(air.settings["a"], radios=(kept,)), air.now)
    air.run(0.5 if how == "removed" else 1.5)
    assert air.delivered["b"] == packets
    assert transfer(air, "a", "b", 20) < 0.2


def test_a_radio_that_is_added_comes_into_use():
    air = Air("a-b", channels={"a": "12", "b": "12"})
    both = air.settings["a"]
    air.settings["a"] = dataclasses.replace(both, radios=both.radios[:1])
    air.start("a")
    air.ready("ab", settle=5)
    air.nodes["a"].reconfigure(both, air.now)
    air.run(5)
    transfer(air, "a", "b", 60)
    assert radios_with_data(air, "a") == {0, 1}
    report = air.nodes["a"].report(air.now)
    assert sorted(each.radio for each in report.neighbours) == sorted(report.routes[0].radios) == [0, 1]


def test_a_node_without_any_link_rests():
    air = Air("a-b")
    air.settings["a"] = dataclasses.replace(air.settings["a"], radios=())
    air.start("a")
    air.send("a", "b")
    air.run(3)
    report = air.nodes["a"].report(air.now)
    assert (report.neighbours, report.radios, {sent.sender for sent in air.log}) == ((), {}, {"b"})
