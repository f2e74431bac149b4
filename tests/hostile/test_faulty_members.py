"""Frames with good tags that a member's bug, or a later release, might send. A node must outlive them all."""

import random

import pytest

from crelay_tun.protocol.format import sections
from crelay_tun.protocol.format.draft import FrameDraft
from tests.hostile import scripts
from tests.hostile.watched import assert_traffic_flows, line
from tests.protocol.harness import with_fcs


def tell(air, sender, receiver, *announcements, data=b""):
    """Add to the bulk stream that the sender forwards."""
    node, draft = air.nodes[sender], FrameDraft()
    stream = next(stream for stream in node._transceivers[0]._relay.streams.values() if not stream.lane)
    for announcement in (sections.write_stream(stream.id, 0, stream.me, stream.round, False), *announcements):
        draft.announce(announcement)
    draft.carry(data)
    air.inject(receiver, with_fcs(node._transceivers[0]._writer.write(node._discovery.origin.label, draft)))


@pytest.mark.parametrize("sender, receiver", ["ba", "cb", "cd"])
@pytest.mark.parametrize(
    "announcement",
    [
        sections.write_acks(9, 0, [0] * 4),
        sections.write_acks(1, 0, [0xFF] * 4),
        sections.write_acks(0xFFFF, 0, [0xFF] * 4),
        sections.write_packet(0xFFFF, 20, 0, 20),
    ],
    ids=["base", "bits", "past_the_end", "last_number"],
)
def test_traffic_resumes_after_word_of_packets_that_were_never_sent(sender, receiver, announcement):
    air = line()
    assert_traffic_flows(air)
    tell(air, sender, receiver, announcement, data=bytes(20))
    air.send("a", "d", 3)
    air.run(8)
    assert_traffic_flows(air, within=5)


@pytest.mark.parametrize("move", [scripts.outsider, scripts.member])
def test_random_scripts(move):
    for seed in range(30):
        print("seed", seed)
        scripts.play(random.Random(seed).randbytes(2000), move)
