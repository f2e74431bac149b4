"""Two radios of one node on one channel."""

import dataclasses

import pytest

from crelay_tun.protocol.radio.channel_groups import MEMORY
from crelay_tun.protocol.settings import Radio
from tests.protocol.harness import Air, with_fcs


def shares(air, name):
    return {index: radio.shares for index, radio in air.nodes[name].report(air.now).radios.items()}


def test_they_are_found_to_share_it_and_found_to_have_parted():
    air = Air("a-b", channels={"b": "11"}).ready("ab", settle=4)
    assert shares(air, "b") == {0: (1,), 1: (0,)}
    assert len(air.nodes["b"].report(air.now).neighbours) == 1
    assert "stale" not in air.nodes["b"].counters.rejected
    air.channels["b"] = "12"
    air.run(MEMORY + 2)
    assert shares(air, "b") == {0: (), 1: ()}


@pytest.mark.parametrize(("second", "expected"), [(2412, (1,)), (2417, ())])
def test_a_known_frequency_overrules_what_leaks_between_radios(second, expected):
    air = Air("a-b", channels={"b": "11"})
    air.settings["b"] = dataclasses.replace(
        air.settings["b"], radios=(Radio(0, channel=2412), Radio(1, channel=second))
    )
    air.start("b")
    air.run(2)
    assert shares(air, "b")[0] == expected


@pytest.mark.parametrize(("fcs", "bursts"), [(True, 10), (False, 1)])
def test_two_damaged_copies_are_combined_and_no_parity_is_asked_for(fcs, bursts):
    air = Air("a-b", channels={"b": "11"}).ready("ab", settle=4)

    def fault(sent, receiver):
        if sent.segments:
            places = [140 * burst + 70 * air.hearing + at for burst in range(bursts) for at in range(8)]
            return sent.damaged(*places)[: None if fcs else -4]

    air.fault = fault
    packets = air.send("a", "b", 10)
    air.run(1)
    assert air.delivered["b"] == packets
    assert air.nodes["b"].counters.frames_combined == len(air.segments("a")) == 10


def test_copies_that_cannot_be_combined_are_repaired_from_the_better():
    air = Air("a-b", channels={"b": "11"}).ready("ab", settle=4)
    air.fault = lambda sent, _: (
        sent.damaged(*range(100, 104 if air.hearing else 500)) if sent.frame.size > 1500 else None
    )
    packets = air.send("a", "b", 5)
    air.run(1)
    assert air.delivered["b"] == packets
    assert air.nodes["b"].counters.frames_combined == 0
    assert max(segment.length for segment in air.segments("a")[5:]) < 200


def test_what_either_radio_hears_is_heard():
    air = Air("a-b", channels={"b": "11"}).ready("ab", settle=4)
    air.fault = lambda sent, receiver: False if receiver == "b" and sent.frame.counter % 2 == air.hearing else None
    packets = air.send("a", "b", 20)
    air.run(1)
    assert air.delivered["b"] == packets
    assert len(air.segments("a")) == 20


def test_antennas_that_face_different_ways_each_serve_their_neighbour():
    air, faces = Air("a-b", "b-c", channels={"b": "11"}), {"a": 0, "c": 1}

    def fault(sent, receiver):
        other, radio = (receiver, sent.radio) if sent.sender == "b" else (sent.sender, air.hearing)
        return None if faces[other] == radio else False

    air.fault = fault
    air.ready("ac", "ca", settle=10)
    there, back = air.send("a", "c", 20), air.send("c", "a", 20)
    air.run(2)
    assert (air.delivered["c"], air.delivered["a"]) == (there, back)
    assert len(air.segments("b")) == 40


def test_recordings_played_on_two_channels_do_not_join_them():
    air = Air("a-b", channels={"b": "12"}).ready("ab", settle=4)
    air.send("a", "b", 5)
    air.run(3)
    recording = [sent.raw for sent in air.log]
    air.start("b")
    air.run(2)
    for raw in recording:
        for radio in 0, 1:
            air.inject("b", with_fcs(raw), radio=radio)
    air.run(0.1)
    assert shares(air, "b") == {0: (), 1: ()}
