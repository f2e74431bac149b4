"""The gap between a node's passes."""

import pytest

from crelay_tun.protocol.radio import crowding as rules
from crelay_tun.protocol.radio.crowding import Crowding


def gap_after(seconds_each, missed=0):
    """A frame each millisecond, for 2 s."""
    crowding = Crowding()
    for number in range(2000):
        crowding.note(seconds_each, missed, number / 1000)
    return crowding


def test_quiet_air_costs_no_wait_and_crowded_air_a_bounded_one():
    assert Crowding().gap(0.0) == 0
    assert gap_after(0.00005).gap(2.0) < 0.0005
    assert gap_after(0.0004).gap(2.0) == pytest.approx(4 * gap_after(0.0002).gap(2.0))
    assert gap_after(0.002).gap(2.0) == rules.MOST_GAP


def test_frames_that_only_a_counter_shows_count_too():
    assert gap_after(0.0, missed=1).gap(2.0) == pytest.approx(gap_after(rules.MISSED_SECONDS).gap(2.0))


def test_a_leap_in_a_counter_is_forgotten_within_a_second():
    crowding = Crowding()
    crowding.note(0.0, 1 << 40, 0.0)
    assert crowding.gap(0.0) < 0.01
    assert crowding.gap(1.0) < 0.0001
