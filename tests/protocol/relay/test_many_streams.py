"""One frame serves many streams, and a frame that is partly garbage still serves."""

import random

import pytest

from crelay_tun.coding import envelope
from tests.protocol.harness import Air, with_fcs


def test_one_frame_carries_the_messages_of_all_streams_and_one_the_reports():
    air = Air("a-b", "b-c", "b-d", "b-e").ready("ac", "ad", "ae")
    sent = {goal: [air.packet("a", goal, 88)] for goal in "cde"}
    for (packet,) in sent.values():
        air.nodes["a"].send(packet, air.now)
    air.send("a", "b", count=0)
    air.run(0.02)
    first, second = [each for each in air.log if each.sections][:2]
    assert (first.sender, [len(section.packets) for section in first.sections]) == ("a", [1, 1, 1])
    assert (second.sender, [bool(each.packets and each.acks) for each in second.sections]) == ("b", [True] * 3)
    assert {goal: air.delivered[goal] for goal in sent} == sent


@pytest.mark.parametrize(("first", "last"), [(0.4, 0.47), (0.8, 1.0)], ids=["in the middle", "to the end"])
def test_only_the_stretch_that_a_burst_has_ruined_is_sent_again(first, last):
    air, struck = Air("a-b").ready("ab"), []

    def burst(sent, _):
        if not sent.segments or struck:
            return None
        struck.append(sent)
        frame = bytearray(with_fcs(sent.raw))
        start, end = int(first * len(frame)), int(last * len(frame))
        frame[start:end] = random.Random(1).randbytes(end - start)
        return bytes(frame)

    air.fault = burst
    packets = air.send("a", "b", count=3, size=600)
    air.run(1)
    assert air.delivered["b"] == packets
    assert len(struck[0].segments) == 3
    ruined, again = (last - first) * len(struck[0].raw), sum(each.length for each in air.segments("a")[3:])
    assert 0 < again < ruined + 120


def test_a_frame_whose_level_reads_too_high_marks_no_stretch():
    control, data = bytes(100), bytes(3700)
    frame = bytearray(envelope.wrap(b"abcd", 1, control, 1, data))
    assert envelope.ruined_stretch(bytes(frame), control, data) is None
    frame[6] |= 0xE
    frame[18] |= 0xE
    assert envelope.level_of(bytes(frame)) > 1
    assert envelope.ruined_stretch(bytes(frame), control, data) is None
