"""Fairness, the delay target, lanes and the thinning of acknowledgements."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from crelay_tun.protocol.endpoint import packet_kinds, tuning
from crelay_tun.protocol.endpoint.queue import SourceQueue
from crelay_tun.protocol.endpoint.token_bucket import TokenBucket
from crelay_tun.protocol.report import Counters
from crelay_tun.protocol.view import URGENT
from tests.protocol.endpoint.packets import ethernet, ip, mac, numbers, sum16, tcp, udp
from tests.protocol.endpoint.wired import Wired

EF = 46 << 2
SIX = {"source": "fd00::1", "target": "fd00::2"}


def tcp_reacts(burst, window, settled, recovery, sent):
    """Reno: halve once a window for a gap or a mark, and otherwise grow."""
    for packet, number in zip(burst, numbers(burst), strict=True):
        if (number > settled or packet[1] & 3 == 3) and number >= recovery:
            window, recovery = window / 2, sent
        window += 1 / window
        settled = number + 1
    return window, settled, recovery


class Source:
    def __init__(self, cost=0.03):
        self.counters = Counters()
        self.queue = SourceQueue(self.counters, TokenBucket())
        self.queue.set_cost(cost)

    def push(self, *packets, now=0.0, kind=packet_kinds.IP):
        for packet in packets:
            self.queue.push(kind, packet, now)

    def pop(self, most=10**6, now=0.0):
        packets = []
        while self.queue.bulk_packets and len(packets) < most:
            packets.append(self.queue.pop_bulk(now)[2])
        return packets

    def is_urgent(self, packet, now):
        self.push(packet, now=now)
        urgent = bool(self.queue.urgent)
        self.queue.urgent.clear()
        self.pop(now=now)
        return urgent


def test_flows_share_by_bytes_and_the_greedy_one_takes_the_drops():
    source = Source()
    modest = [udp(number, 400, port=2) for number in range(24)]
    source.push(*modest, *(udp(number, 1500, port=1) for number in range(500)))
    sizes = [len(packet) for packet in source.pop(32)]
    assert (sizes.count(400), sizes.count(1500)) == (24, 8)


@pytest.mark.parametrize("cost", [0.0002, 0.0004, 0.013, 0.03])
def test_an_overload_fills_every_burst_and_drains_in_about_a_second(cost):
    source, now = Source(cost), 0.0
    for _ in range(40):
        for _ in range(320):
            source.push(udp(size=1500), now=now)
            now += cost / 10
        assert source.queue.bulk_packets * cost <= 1.01
        assert len(source.pop(32, now)) == 32


def test_a_path_that_outdoes_its_cost_gets_a_second_of_what_it_carries_for_as_long_as_it_does():
    source = Source(1 / 15)

    def room(per_second, start, seconds):
        for step in range(per_second * seconds):
            source.push(udp(size=1400), now=(now := start + step / per_second))
            source.pop(now=now)
        source.push(*[udp(size=1400)] * 500, now=now)
        queued = source.queue.bulk_packets
        while source.queue.bulk_packets:
            source.queue.shed(now)
        return queued

    assert room(10, 0, 3) == pytest.approx(15, abs=1)
    assert room(150, 3, 3) == pytest.approx(150, abs=2)
    assert room(10, 6, 30) == pytest.approx(15, abs=1)
    source.queue.set_cost(1 / 400)  # a cable, which is then pulled
    assert room(400, 36, 3) >= 400
    source.queue.set_cost(1 / 15)
    assert room(10, 39, 1) == pytest.approx(15, abs=1)


@pytest.mark.parametrize("cost", [0.002, 0.013, 0.03])
@pytest.mark.parametrize("ecn", [0, 2])
def test_a_sender_that_halves_its_window_keeps_the_path_busy_and_the_queue_short(cost, ecn):
    """The path carries a burst at a time, and the sender hears of a burst once it has been carried."""
    source, now, window, sent, settled, recovery = Source(cost), 0.0, 10.0, 0, 0, 0
    sizes, backlogs = [], []
    for _ in range(600):
        while sent - settled < window:
            source.push(tcp(data=sent.to_bytes(1448), tos=ecn), now=now)
            sent += 1
        burst = source.pop(32, now)
        sizes.append(len(burst))
        backlogs.append(source.queue.bulk_packets)
        now += len(burst) * cost
        window, settled, recovery = tcp_reacts(burst, window, settled, recovery, sent)
    assert sum(sizes[100:]) / 500 > 30
    assert max(backlogs[100:]) < 60
    assert source.counters.dropped["queue_full"] == 0
    assert bool(source.counters.dropped["queue_delay"]) == (not ecn)


@pytest.mark.parametrize("per_second", [50, 300, 1000, 5000])
@pytest.mark.parametrize("ecn", [0, 2])
def test_tcp_fills_a_path_whose_price_keeps_changing_and_ping_passes_it(per_second, ecn):
    """The price is redrawn for every burst, from half to twice the truth."""
    rng, source, now, window, sent, settled, recovery = random.Random(1), Source(), 0.0, 10.0, 0, 0, 0
    sizes, waits, pinged = [], [], 0.0
    for _ in range(500):
        source.queue.set_cost(2 ** rng.uniform(-1, 1) / per_second)
        while sent - settled < window:
            source.push(tcp(data=sent.to_bytes(1448), tos=ecn), now=now)
            sent += 1
        if now > pinged + 0.2:
            pinged = now
            source.push(ip("10.0.0.1", "10.0.0.2", 1, bytes(64)), now=now)
            assert source.queue.pop_urgent()
        burst = source.pop(32, now)
        sizes.append(len(burst))
        waits.append(source.queue.bulk_packets / per_second)
        now += len(burst) / per_second
        window, settled, recovery = tcp_reacts(burst, window, settled, recovery, sent)
    assert sum(sizes[100:]) / 400 > 28
    assert max(waits[100:]) < max(0.06, 80 / per_second)
    assert source.counters.dropped["queue_full"] == 0


@pytest.mark.parametrize("per_second", [450, 1000, 5000])
@pytest.mark.parametrize("tos", [0, EF])
@pytest.mark.parametrize("round_seconds", [0.04, 0.2, 0.48])
def test_a_cameras_bursts_are_neither_dropped_nor_held_while_the_path_can_carry_them(per_second, tos, round_seconds):
    """16 full packets, 25 times a second. The relay takes what the path carries once a round."""
    rng, source = random.Random(1), Source()
    for picture in range(1, 181):
        source.queue.set_cost(2 ** rng.uniform(-1, 1) / per_second)
        source.push(*[udp(size=1500, tos=tos)] * 16, now=picture / 25)
        if picture % round(25 * round_seconds) == 0:
            source.queue.urgent.clear()
            source.pop(round(per_second * round_seconds), (picture + 0.9) / 25)
            assert not source.queue.bulk_packets
    assert not source.counters.dropped


def test_a_long_queue_is_marked_at_once_and_a_short_one_is_not():
    for count, marks in ((30, False), (60, True)):
        source = Source()
        source.push(*(tcp(data=bytes(1448), tos=2) for _ in range(count)))
        assert any(packet[1] & 3 == 3 for packet in source.pop()) == marks
        assert not source.counters.dropped


@pytest.mark.parametrize("family", [{}, SIX])
def test_a_congestion_mark_changes_nothing_else(family):
    source = Source(0.001)
    source.push(*[udp(size=1000, tos=0x22, **family)] * 100)
    source.pop(1, now=1)
    (marked,) = source.pop(1, now=2)
    assert marked == udp(size=1000, tos=0x23, **family)
    assert family or sum16(marked[:20]) == 0xFFFF


@pytest.mark.parametrize(
    ("packet", "urgent"),
    [
        (ip("10.0.0.1", "10.0.0.2", 1, bytes(64)), True),
        (udp(port=53, **SIX), True),
        (tcp(flags=0x02), True),
        (tcp(flags=0x18, data=bytes(36)), True),
        (udp(size=1000, tos=EF), True),
        (udp(size=1000, tos=48 << 2, **SIX), True),
        (udp(size=251), False),
        (tcp(), False),
    ],
)
def test_lanes(packet, urgent):
    assert Source().is_urgent(packet, 0) == urgent


def test_marked_bulk_and_floods_of_small_packets_leave_the_urgent_lane_to_ping():
    source, marked, small = Source(), 0, 0
    for step in range(2000):
        marked += source.is_urgent(udp(size=1500, tos=EF, port=1), step / 100)
        small += source.is_urgent(udp(port=2), step / 100)
        assert step % 10 or source.is_urgent(udp(port=3), step / 100)
    assert marked <= 5
    assert small <= 100


def test_many_marked_flows_together_are_held_to_their_share():
    source = Source()
    urgent = sum(source.is_urgent(udp(size=1500, tos=EF, port=step), step / 100) for step in range(200))
    assert urgent * 0.03 <= tuning.NODE_BURST_SECONDS + 2 * tuning.NODE_SHARE + 0.03


def test_a_flow_never_overtakes_its_own_bulk():
    source = Source()
    keystroke = tcp(data=b"x")
    assert source.is_urgent(keystroke, 0)
    assert not source.is_urgent(tcp(), 0.1)
    assert source.is_urgent(keystroke, 0.2)  # an acknowledgement does not count
    assert not source.is_urgent(tcp(data=bytes(1400)), 1)
    assert not source.is_urgent(keystroke, 2)
    assert source.is_urgent(keystroke, 5.1)
    assert not source.is_urgent(tcp(data=bytes(1400)), 6)
    assert [source.is_urgent(keystroke, now) for now in range(7, 18)] == [False] * 9 + [True] * 2


def test_a_short_last_fragment_follows_the_first():
    source = Source()
    assert not source.is_urgent(udp(size=1500, fragment=0x2000), 0)
    assert not source.is_urgent(ip("10.0.0.1", "10.0.0.2", 17, b"the rest", fragment=185), 0)


@pytest.mark.parametrize(
    ("old", "new", "thinned"),
    [
        (tcp(100), tcp(200), True),
        (tcp(100, **SIX), tcp(200, **SIX), True),
        (tcp(2**32 - 5), tcp(5), True),
        (tcp(100, sack=[(200, 300)]), tcp(100, sack=[(200, 400)]), True),
        (tcp(100, sack=[(200, 300)]), tcp(300), True),
        (tcp(100), tcp(100), False),
        (tcp(200), tcp(100), False),
        (tcp(100), tcp(200, port=81), False),
        (tcp(100, flags=0x50), tcp(200), False),
        (tcp(100, data=bytes(300)), tcp(200), False),
        (tcp(100, options=bytes([30, 4, 0, 0])), tcp(200), False),
        (tcp(100, sack=[(200, 300)]), tcp(100, sack=[(400, 500)]), False),
        (tcp(100, sack=[(50, 60)]), tcp(200), False),
        (tcp(100, sack=[(210, 220), (200, 300)]), tcp(300), False),
    ],
)
def test_only_an_acknowledgement_that_the_next_repeats_is_dropped(old, new, thinned):
    source = Source()
    source.push(old, new)
    assert source.pop() == ([new] if thinned else [old, new])


def test_acknowledgements_are_thinned_inside_tagged_frames():
    source = Source()
    frames = [ethernet(mac(1), mac(2), tcp(number), vlan=7) for number in range(50)]
    source.push(*frames, kind=packet_kinds.ETHERNET)
    assert source.pop() == frames[-1:]


def test_all_queues_together_are_bounded_and_a_quiet_peer_keeps_its_packets():
    net = Wired(12)
    net.lanes = (URGENT,)
    net[1].view.costs = dict.fromkeys(range(13), 0.0004)
    net.send(1, udp(size=300))
    for n in range(3, 13):
        net.send(1, *(udp(size=300, target=f"10.0.0.{n}", port=port % 300) for port in range(1100)))
    net.run(0.1)
    assert net[1].endpoint.backlog(2, 0) == 1
    assert sum(net[1].endpoint.backlog(n, 0) for n in range(2, 13)) == tuning.MAX_QUEUED_PACKETS
    assert net.within_bounds()


@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    st.sampled_from([tcp(5, sack=[(7, 9)]), tcp(**SIX), ip("fd00::1", "fd00::2", 0, bytes(40))]),
    st.dictionaries(st.integers(0, 63), st.integers(0, 255), max_size=4),
    st.integers(0, 80),
)
def test_any_bytes_pass_through(packet, changes, size):
    packet = bytes(changes.get(at, byte) for at, byte in enumerate(packet))[:size]
    source = Source()
    source.push(packet, packet)
    source.push(ethernet(mac(1), mac(2), packet)[: size + 7], kind=packet_kinds.ETHERNET)
    assert len(source.pop()) + len(source.queue.urgent) == 3
