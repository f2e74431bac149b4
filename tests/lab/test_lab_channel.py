"""The channel's draws against the laws that they should follow."""

import math
import random
import statistics

import pytest

from crelay_tun.lab.channel import STRETCH, ChannelLink, Fading, mean_error_ratio


def errors(link, size, count=4000):
    rng = random.Random(1)
    return [link.damage(bytes(size), rng) for _ in range(count)]


def plain_stretch(alpha, burst, rng):
    """The model, a byte at a time: the bad places of one damaged stretch."""
    ratio = 1.0
    while ratio > 0.999:
        ratio = 0.001 * rng.paretovariate(alpha)
    bad, at = set(), None
    while len(bad) < round(ratio * STRETCH):
        at = rng.randrange(STRETCH) if at is None or rng.random() < 1 / burst else (at + 1) % STRETCH
        bad.add(at)
    return bad


@pytest.mark.parametrize(("alpha", "burst"), [(0.28, 8), (0.6, 1)])
def test_a_short_frame_is_damaged_as_often_as_that_part_of_a_stretch(alpha, burst):
    rng = random.Random(2)
    firsts = [min(plain_stretch(alpha, burst, rng)) for _ in range(3000)]
    for size in (14, 100, 700):
        expected = sum(first >= size for first in firsts) / len(firsts)
        assert ChannelLink(0, 1, alpha, burst).whole(size) == pytest.approx(expected, abs=0.025)


def test_erasure_ignores_length_and_damage_compounds():
    link = ChannelLink(0.2, 0.5)
    assert [link.whole(size) for size in (0, STRETCH, 2 * STRETCH)] == pytest.approx([0.8, 0.4, 0.2])
    assert ChannelLink(0.2).whole(2000) == 0.8


def test_error_counts_follow_the_truncated_pareto_law():
    counts = [STRETCH - frame.count(0) for frame in errors(ChannelLink(0, 0.3, 0.42), STRETCH)]
    assert min(counts) == 2
    for most in (5, 30, 300):
        expected = (1 - (0.001 * STRETCH / (most + 0.5)) ** 0.42) / (1 - (0.001 / 0.999) ** 0.42)
        assert sum(count <= most for count in counts) / len(counts) == pytest.approx(expected, abs=0.025)


@pytest.mark.parametrize("size", [60, 700, 2300])
def test_the_byte_error_rate_does_not_depend_on_length(size):
    link = ChannelLink(0, 0.3)
    frames = errors(link, size)
    assert all(len(frame) == size and any(frame) for frame in frames)
    rate = (1 - link.whole(size)) * statistics.fmean(1 - frame.count(0) / size for frame in frames)
    assert rate == pytest.approx(0.3 * mean_error_ratio(0.42), rel=0.15)


def test_bursts_gather_errors_into_runs():
    def mean_run(burst):
        frames = [frame for frame in errors(ChannelLink(0, 1, 0.42, burst), STRETCH) if 1300 < frame.count(0) < 1480]
        return statistics.fmean(len(run) for frame in frames for run in frame.split(b"\0") if run)

    assert mean_run(1) < 1.2
    assert mean_run(8) == pytest.approx(8, rel=0.15)


def test_luck_lasts_for_the_coherence_time():
    fading = Fading(0.05, random.Random(1))
    draws = [fading.draw("a", "b", step * 0.05) for step in range(5000)]
    assert statistics.fmean(map(float.__eq__, draws, draws[1:])) == pytest.approx(1 / math.e, abs=0.025)
