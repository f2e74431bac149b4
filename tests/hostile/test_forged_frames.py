"""An outsider who records frames and sends them again, changed or not, while the mesh runs."""

import random

import pytest

from crelay_tun.protocol.relay import relay
from tests.compiled import COMPILED
from tests.hostile.recordings import FORGERIES, parts, rewrapped
from tests.hostile.watched import LINE, WatchedAir, assert_traffic_flows, line
from tests.protocol.harness import with_fcs


class Witness:
    """Notes which packets each node has really held, to set against what any node believes of them."""

    def __init__(self, air, monkeypatch):
        self.air, self.furthest, self.checked = air, {}, 0
        decoded = relay.Receiver._decoded

        def note(receiver, stream, sender, sequence, *rest):
            self.furthest[stream.id, sequence] = max(stream.me, self.furthest.get((stream.id, sequence), 0))
            decoded(receiver, stream, sender, sequence, *rest)

        monkeypatch.setattr(relay.Receiver, "_decoded", note)

    def check(self):
        if COMPILED:  # it sees nothing there, and only what is delivered can be checked
            return
        for node in self.air.nodes.values():
            for stream in node._transceivers[0]._relay.streams.values():
                for sequence in range(stream.holders.base + stream.holders.have[1].bit_length()):
                    believed = sum(stream.holders.is_at(sequence, at) for at in range(1, len(stream.labels)))
                    assert believed <= self.furthest.get((stream.id, sequence), 0)
                    self.checked += bool(believed)


@pytest.mark.parametrize("forge", FORGERIES)
def test_forgeries_never_alter_repeat_or_falsely_acknowledge_a_packet(forge, monkeypatch):
    air, rng, sent = WatchedAir(*LINE, "a-c:0.3"), random.Random(1), []
    witness = Witness(air, monkeypatch)
    air.ready(("a", "d"), settle=6)

    def get_in_first(frame, receiver):
        """Half of all frames are jammed, and a forgery heard in their place."""
        return forge(frame.raw, rng.choice(air.log).raw, rng) if rng.random() < 0.5 else None

    air.fault = get_in_first
    for _ in range(12):
        sent += air.send("a", "d", 3, rng.choice([60, 700, 1500]))
        for _ in range(25):
            air.run(0.01)
            air.inject(rng.choice("abcd"), forge(rng.choice(air.log).raw, rng.choice(air.log).raw, rng))
        witness.check()
    air.check_tables()
    air.fault = None
    air.run(4)
    witness.check()
    arrived = air.delivered["d"]
    assert arrived and (witness.checked or COMPILED)
    assert len(set(arrived)) == len(arrived) and set(arrived) <= set(sent)
    assert not any(air.delivered[name] for name in "abc")
    assert_traffic_flows(air)


def test_a_packet_cannot_pass_for_another_of_its_stream():
    air = line()
    air.send("a", "d")
    air.run(1)
    first = next(sent for sent in air.log if sent.segments)
    air.log.clear()
    air.fault = lambda sent, _: rewrapped(sent.raw, parts(sent.raw)[0], first.frame.data) if sent.segments else None
    packets = air.send("a", "d")
    air.run(0.3)
    assert air.segments("a") and not air.segments("b")
    air.fault = None
    air.run(3)
    assert air.delivered["d"][1:] == packets


@pytest.mark.parametrize("size", [0, 1, 7, 199, 1531, 2000])
@pytest.mark.parametrize("fcs", ["good", "bad"])
def test_a_lead_that_lies_about_the_data_does_no_harm(size, fcs):
    air = line()

    def resize(sent, receiver):
        if sent.segments:
            air.fault = None
            frame = rewrapped(sent.raw, parts(sent.raw)[0], (sent.frame.data * 2)[:size])
            return frame if fcs == "good" else frame[:-4] + bytes(4)

    air.fault = resize
    packets = air.send("a", "d")
    air.run(2)
    assert air.fault is None and air.delivered["d"] == packets


def test_a_replayed_turn_silences_nobody():
    air = line()
    air.send("a", "d", 12)
    air.run(2)
    longest = max(air.log, key=lambda sent: sent.frame.hold)
    assert longest.frame.hold > 0.1
    packets = air.send("a", "d", 12)
    for _ in range(50):
        for name in "abcd":
            air.inject(name, with_fcs(longest.raw))
        air.run(0.02)
    assert air.delivered["d"][12:] == packets


def test_replays_of_a_live_stream_from_out_of_range_do_not_hold_up_a_relay():
    """Node c does not know a's counter, and so cannot tell that these are old."""
    air = line()
    air.send("a", "d")
    air.run(1)
    recorded = next(sent for sent in air.log if sent.segments and sent.sender == "a")
    packets = air.send("a", "d", 5)
    for _ in range(1000):
        air.inject("c", with_fcs(recorded.raw))
        air.run(0.002)
    assert air.delivered["d"][1:] == packets


def test_records_made_from_recordings_leave_room_for_live_packets(monkeypatch):
    monkeypatch.setattr(relay, "MAX_STORED", 40)  # an outsider needs only a longer recording for the true bound
    air, recording = line(), []
    for _ in range(5):
        air.start("a")
        air.ready(("a", "d"), settle=3).send("a", "d", 10)
        air.run(1)
        recording += [sent for sent in air.log if sent.segments and sent.sender == "a"]
    for name in "abcd":
        air.start(name)
    air.ready(("a", "d"), settle=6)
    for sent in recording:
        air.inject("b", rewrapped(sent.raw, parts(sent.raw)[0], bytes(len(sent.frame.data))))
        air.run(0.001)
    air.check_tables()
    assert_traffic_flows(air)


def test_recordings_of_many_streams_stay_within_the_table(monkeypatch):
    monkeypatch.setattr(relay, "MAX_RELAYED", 4)
    air, recording = line(), []
    for _ in range(6):
        air.start("a")
        air.run(3)
        assert_traffic_flows(air)
        recording += air.log
        air.log.clear()
    air.start("a")
    air.run(3)
    for sent in recording:
        air.inject("b", with_fcs(sent.raw))
        assert len(air.nodes["b"]._transceivers[0]._relay.streams) <= 4
    assert_traffic_flows(air)
