"""The rules of forwarding, each as a story: these nodes, this frame is lost, this is what is sent next."""

import pytest

from crelay_tun.coding.amps import FLOOR
from crelay_tun.protocol.relay.repair import SPARE_ROWS
from crelay_tun.protocol.relay.reports import REPORT_EVERY
from tests.protocol.harness import Air, with_fcs


def once(rule):
    """A fault that strikes the first time that the rule gives anything."""
    struck = []

    def fault(sent, receiver):
        if not struck and (outcome := rule(sent, receiver)) is not None:
            struck.append(sent)
            return outcome
        return None

    return fault


def overhearing_line():
    """a -- b -- c, where a and c hear each other now and then."""
    air = Air("a-b", "b-c", "a-c:0.4").ready("ac")
    assert air.path("a", "c") == "abc"
    return air


def data_frames(air, sender):
    return [sent for sent in air.log if sent.sender == sender and sent.segments]


def test_a_clean_packet_is_sent_once_with_no_parity_and_no_padding():
    air = Air("a-b").ready("ab")
    packets = air.send("a", "b", size=700)
    air.run(1)
    [segment] = air.segments("a")
    assert air.delivered["b"] == packets
    assert segment.length == segment.size <= 700 + 32


def test_a_damaged_packet_gets_only_the_parity_that_its_status_asks_for():
    air = Air("a-b").ready("ab")
    air.fault = once(lambda sent, _: sent.damaged(*range(300, 320)) if sent.segments else None)
    packets = air.send("a", "b")
    air.run(1)
    data, repair = air.segments("a")
    [(_, [(start, end, errors)])] = next(sent.statuses for sent in air.log if sent.statuses)
    assert (start, end) == (0, data.end)
    assert repair.start == data.end
    assert 0 <= repair.end - (data.end + 2 * errors + SPARE_ROWS) <= 1  # the repair may be damaged too
    assert air.delivered["b"] == packets
    assert air.nodes["b"].counters.saved_by_repair == data.size - repair.length


def test_one_bad_byte_is_reported_as_the_floor():
    air = Air("a-b").ready("ab")
    air.fault = once(lambda sent, _: sent.damaged(5) if sent.segments else None)
    air.send("a", "b")
    air.run(1)
    _, [(_, _, errors)] = next(sent.statuses for sent in air.log if sent.statuses)[0]
    assert errors == FLOOR


def test_further_repairs_go_only_to_undecoded_blocks():
    air = Air("a-b").ready("ab")
    air.fault = once(lambda sent, _: sent.damaged(*range(4, 4 + 11 * 20, 11)) if sent.segments else None)
    packets = air.send("a", "b")
    air.run(1)
    data, first, *further = air.segments("a")
    assert first.mask == data.mask
    assert further
    assert {segment.mask for segment in further} == {1 << 4}
    assert air.delivered["b"] == packets


def test_a_frame_carries_several_packets_and_errors_are_laid_on_the_one_that_failed():
    air = Air("a-b").ready("ab")
    air.fault = once(lambda sent, _: sent.damaged(*range(10, 18)) if sent.segments else None)
    packets = air.send("a", "b", count=3, size=600)
    air.run(1)
    first, second = data_frames(air, "a")
    assert [segment.sequence for segment in first.segments] == [0, 1, 2]
    assert [(segment.sequence, segment.start > 0) for segment in second.segments] == [(0, True)]
    assert air.delivered["b"] == packets


def test_parity_goes_with_the_data_where_most_frames_are_damaged():
    air = Air("a-b").ready("ab")
    air.fault = lambda sent, _: sent.damaged(3, 500, 1001) if len(sent.frame.data) > 1500 else None
    for _ in range(12):
        air.send("a", "b", count=20)
        air.run(1)
    air.log.clear()
    packets = air.send("a", "b")
    air.run(1)
    [segment] = air.segments("a")
    assert segment.length > segment.size
    assert air.delivered["b"][-1:] == packets


def test_a_record_that_keeps_failing_is_dropped_and_the_packet_asked_afresh():
    """The forged copy has a good FCS, and so looks free of errors."""
    air = Air("a-b").ready("ab")

    def forge(sent, _):
        if sent.segments:
            return with_fcs(sent.damaged(*range(1400))[:-4])
        return None

    air.fault = once(forge)
    packets = air.send("a", "b")
    air.run(2)
    assert air.delivered["b"] == packets


def test_a_relay_does_not_send_what_its_next_hop_overheard():
    air = overhearing_line()
    air.fault = lambda sent, _: with_fcs(sent.raw)
    packets = air.send("a", "c", count=5)
    air.run(1)
    assert air.delivered["c"] == packets
    assert not air.segments("b")
    assert air.nodes["c"].counters.packets_overheard >= 5


def test_a_relay_sends_only_parity_for_what_its_next_hop_overheard_damaged():
    air = overhearing_line()
    air.fault = lambda sent, to: sent.damaged(7, 8, 9) if (sent.sender, to) == ("a", "c") and sent.segments else None
    packets = air.send("a", "c")
    air.run(1)
    [repair] = air.segments("b")
    assert repair.start > 0
    assert repair.length < 200
    assert air.delivered["c"] == packets


def test_overhearing_works_over_a_link_that_could_never_answer_a_challenge():
    air = Air("a-b", "b-c", "a>c").ready("ac")
    packets = air.send("a", "c", count=10)
    air.run(1)
    assert air.delivered["c"] == packets
    assert len(air.segments("b")) <= 2  # it starts before it knows


def test_a_node_off_the_path_carries_on_what_it_overheard():
    air = Air("a-b:0.6", "a-c:0.6", "b-d", "c-d").ready("ad")
    on_path = air.path("a", "d")[1]
    air.fault = lambda sent, to: (
        (to != on_path and with_fcs(sent.raw)) if sent.sender == "a" and sent.segments else None
    )
    packets = air.send("a", "d")
    air.run(1)
    assert air.delivered["d"] == packets
    assert not air.segments(on_path)


def test_state_s1_lasts_until_the_next_hop_has_reported():
    """c has overheard, and says so before b reports or sends."""
    air = overhearing_line()
    air.fault = lambda sent, _: with_fcs(sent.raw)
    air.send("a", "c", count=5)
    air.run(1)
    assert [sent.sender for sent in air.log if sent.bulk and not sent.segments][:2] == ["c", "b"]


def test_state_s1_times_out_and_the_next_hop_says_at_once_what_it_has_overheard():
    """c has overheard all, and its report is lost."""
    air = overhearing_line()
    lose = once(lambda sent, to: False if (sent.sender, to) == ("c", "b") and sent.bulk else None)
    air.fault = lambda sent, to: with_fcs(sent.raw) if lose(sent, to) is None else False
    packets = air.send("a", "c", count=10)
    air.run(1)
    assert air.delivered["c"] == packets
    assert 1 <= len(air.segments("b")) <= 3


def test_a_silent_next_hop_is_polled_before_packets_go_again():
    air = Air("a-b").ready("ab")
    air.fault = lambda sent, to: False if sent.bulk and len(air.segments("a")) < 6 else None
    packets = air.send("a", "b", count=5)
    air.run(1)
    assert sum(sent.polls for sent in air.log if sent.at < data_frames(air, "a")[5].at) >= 3
    assert air.delivered["b"] == packets


def test_state_s1_is_skipped_where_nobody_overhears():
    air = Air("a-b", "b-c").ready("ac")
    air.send("a", "c")
    air.run(1)
    story = [(sent.sender, bool(sent.segments), sent.polls) for sent in air.log if sent.bulk]
    assert story[:3] == [("a", True, False), ("b", False, False), ("b", True, False)]


def test_a_lost_acknowledgement_brings_a_poll_and_not_a_resend():
    air = Air("a-b").ready("ab")
    air.fault = once(lambda sent, _: False if sent.sender == "b" and sent.bulk else None)
    air.send("a", "b")
    air.run(1)
    story = [(sent.sender, bool(sent.segments), sent.polls) for sent in air.log if sent.bulk]
    assert story == [("a", True, False), ("b", False, False), ("a", False, True), ("b", False, False)]


def test_acknowledging_again_what_upstream_sends_again():
    """a hears nothing of the stream until it has given up asking and sent again. By then c has the packet."""
    air = Air("a-b", "b-c").ready("ac")
    air.fault = lambda sent, to: False if to == "a" and sent.bulk and len(air.segments("a")) < 2 else None
    packets = air.send("a", "c")
    air.run(1)
    again = data_frames(air, "a")[1]
    answer = next(sent for sent in air.log if sent.at > again.at and sent.bulk)
    assert answer.sender == "b"
    assert answer.acknowledges(0, position=2, forwarders=3)
    assert len(air.segments("b")) == 1
    assert air.delivered["c"] == packets


def test_acknowledging_a_packet_that_only_a_downstream_node_decoded():
    air = overhearing_line()
    air.send("a", "c")
    air.run(1)
    air.log.clear()
    air.fault = lambda sent, to: (to == "c" and with_fcs(sent.raw)) if sent.sender == "a" and sent.segments else None
    air.send("a", "c")
    air.run(1)
    assert any(sent.acknowledges(1, position=2, forwarders=3) for sent in air.log if sent.sender == "b")
    assert len(air.segments("a")) == 1
    assert not air.segments("b")


def test_next_hops_are_served_in_turn():
    """Two destinations lie behind b and one behind c, yet c does not wait for both."""
    air = Air("a-b", "a-c", "b-d").ready("ab", "ac", "ad")
    for goal in "bdc":
        air.send("a", goal, count=25)
    air.run(1.2)
    assert all(air.delivered[goal] for goal in "bcd")
    air.run(3)
    assert [len(air.delivered[goal]) for goal in "bcd"] == [25, 25, 25]


def test_over_one_fast_hop_packets_go_while_earlier_ones_are_being_reported_on():
    air = Air("a-b", rates={"a": "54", "b": "54"}).ready("ab")
    air.send("a", "b", count=20)  # so that full frames are known to pass
    air.run(0.5)
    air.log.clear()
    air.delivered["b"].clear()

    def begun():
        return len({segment.sequence for segment in air.segments("a")})

    air.fault = lambda sent, _: False if sent.sender == "b" and begun() < 2 * REPORT_EVERY else None
    packets = air.send("a", "b", count=400)
    air.run(1)
    last = sorted({segment.sequence for segment in air.segments("a")})[2 * REPORT_EVERY - 1]
    end = next(sent.at for sent in air.log if any(each.sequence == last for each in sent.segments))
    assert not any(sent.polls for sent in air.log if sent.at < end)
    assert sum(segment.length for segment in air.segments("a")) == 400 * 1532
    assert air.delivered["b"] == packets


def test_overload_is_dropped_at_the_source_and_never_on_the_way():
    air = Air("a-b", "b-c:0.4").ready("ac")
    for _ in range(30):
        air.send("a", "c", count=20)
        air.run(0.1)
    air.run(6)
    assert air.nodes["a"].counters.dropped
    assert len({segment.sequence for segment in air.segments("a")}) == len(air.delivered["c"]) > 40


def test_an_idle_flow_makes_way_when_the_table_is_full(monkeypatch):
    monkeypatch.setattr("crelay_tun.protocol.relay.source.MAX_FLOWS", 2)
    air = Air("a-b", "a-c", "a-d").ready(settle=5)
    for goal in "bcd":
        packets = air.send("a", goal)
        air.run(1)
        assert air.delivered[goal] == packets
    assert air.nodes["a"].report(air.now).tables["destinations"][0] == 2


def test_packets_lost_with_a_restarted_relay_are_sent_again():
    air = Air("a-b", "b-c").ready("ac")
    air.fault = lambda sent, to: False if to == "c" and sent.segments else None
    packets = air.send("a", "c", count=3)
    air.run(0.1)
    air.fault = None
    air.start("b")
    air.run(6)
    assert air.delivered["c"] == packets


@pytest.mark.parametrize("echo", [True, False])
def test_frames_are_built_only_as_the_radio_can_take_them(echo):
    air = Air("a-b", echo=echo).ready("ab")
    air.send("a", "b", count=20)
    for _ in range(100):
        air.run(0.003)
        assert air.nodes["a"].counters.air_seconds["data"] <= (len(air.segments("a")) + 2.2) * 1532 * 8e-6
    assert len(air.delivered["b"]) == 20


def test_a_recorded_batch_played_again_and_again_does_not_hold_a_relay_up():
    air = Air("a-b", "b-c", "a-c:0.4").ready("ac")
    air.fault = lambda sent, to: False if to == "c" and sent.segments else None
    packets = air.send("a", "c", count=5)
    air.run(0.05)
    recording = with_fcs(data_frames(air, "a")[0].raw)
    del air.nodes["a"], air.nodes["b"]._transceivers[0].neighbours.table[data_frames(air, "a")[0].frame.label]
    air.fault = None
    for _ in range(300):
        air.inject("b", recording)
        air.run(0.001)
    assert packets[0] in air.delivered["c"]
