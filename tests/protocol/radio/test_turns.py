"""Who talks, and who waits."""

import random

import pytest

from crelay_tun.protocol.radio import turns as rules
from crelay_tun.protocol.radio.round_trip import RoundTrip
from crelay_tun.protocol.radio.turns import Turns

FRAME = 0.001


def talker(left=0.05):
    turns = Turns(FRAME, random.Random(1))
    turns.begin(0.0)
    turns.promise(left, 0.0)
    return turns


def test_a_node_waits_for_every_talker_that_it_knows_of_until_each_has_ended():
    turns = Turns(FRAME, random.Random(1))
    turns.hear(1, 0.05, False, True, 0.0)
    turns.hear(2, 0.08, False, False, 0.0)
    assert turns.free_at == pytest.approx(0.08)
    turns.hear(2, 0.0, False, True, 0.01)
    assert turns.free_at == pytest.approx(0.05)


def test_of_two_that_start_together_exactly_one_goes_on():
    high, low = talker(), talker()
    high.hear(2, 0.05, False, True, FRAME)
    low.hear(1, 0.05, True, True, FRAME)
    assert (high.taken, low.taken) == (True, False)


def test_a_talker_gives_way_to_a_rival_that_does_not_hear_it():
    turns = talker()
    for number in range(1, 30):
        turns.hear(2, 0.05, False, True, number * FRAME)
    assert not turns.taken


def test_an_endless_talker_holds_nobody_back_for_ever():
    turns = Turns(FRAME, random.Random(1))
    for number in range(100):
        turns.hear(1, 1.0, True, True, number / 100)
    assert turns.free_at == pytest.approx(rules.MOST_DEFERRAL * turns.longest)


def test_one_frame_beside_an_endless_talker_starts_the_wait_afresh():
    turns = Turns(FRAME, random.Random(1))
    for number in range(100):
        turns.hear(1, 1.0, True, True, number / 100)
    turns.end(1.0)
    assert turns.free_at == pytest.approx(1.0 + rules.MOST_DEFERRAL * turns.longest)


@pytest.mark.parametrize(("urgent", "lasted", "pause"), [(0, 0.09, FRAME), (200, 0.09, 0.04), (200, 0.01, 0.01)])
def test_the_pause_after_a_turn_is_long_only_beside_urgent_packets(urgent, lasted, pause):
    turns = Turns(FRAME, random.Random(1))
    turns.hear(2, 0.01, False, True, 0.5)
    for number in range(urgent):
        turns.note_urgent(number / urgent)
    turns.begin(1.0)
    turns.end(1.0 + lasted)
    assert turns.free_at == pytest.approx(1.0 + lasted + pause)


def test_only_turns_that_were_heard_directly_are_repeated():
    turns = Turns(FRAME, random.Random(1))
    turns.hear(1, 0.05, False, True, 0.0)
    turns.hear(2, 0.08, False, False, 0.0)
    assert turns.heard_turns(0.01) == [(1, pytest.approx(0.04))]


def test_turns_shorten_as_streams_are_heard_and_any_number_fills_no_table():
    turns = Turns(FRAME, random.Random(1))
    alone = turns.longest
    for number in range(1000):
        turns.note_stream(number.to_bytes(6), 0.0)
        turns.hear(number, 0.05, False, True, 0.0)
    assert turns.rivals([], 0.0) == rules.MOST_STREAMS
    assert len(turns._talkers) == rules.MOST_TALKERS
    assert turns.longest < alone / 4
    assert (turns.rivals([], 2 * rules.MEMORY), turns.longest) == (0, alone)


@pytest.mark.parametrize("delay", [0.0005, 0.005, 0.05])
def test_the_wait_for_an_answer_follows_what_answers_take(delay):
    rng, trip = random.Random(1), RoundTrip(0.002)
    for _ in range(60):
        trip.note(delay * rng.uniform(0.8, 1.2))
    assert delay < trip.timeout < 1.4 * delay + 0.0006
    before = trip.timeout
    trip.note(10.0)
    assert trip.timeout < 1.5 * before
