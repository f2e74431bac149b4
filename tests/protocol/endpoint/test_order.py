"""Order at the destination."""

import pytest

from crelay_tun.protocol.endpoint import tuning
from crelay_tun.protocol.endpoint.resequencer import Resequencer
from crelay_tun.protocol.view import BULK, URGENT
from tests.protocol.endpoint.packets import numbers, udp
from tests.protocol.endpoint.wired import DELAY, Wired


@pytest.fixture
def net():
    net = Wired()
    net[1].view.costs[2] = 0.0005
    net.carry(1, udp(port=1))
    return net


def delay_first(net, seconds):
    first = len(net.log) + 1
    net.fate = lambda *_: [seconds if len(net.log) == first else DELAY]


def test_packets_that_overtake_each_other_arrive_in_order(net):
    net.fate = lambda *_: [net.rng.uniform(0, 2), net.rng.uniform(0, 2)]
    packets = [udp(number, 1000) for number in range(400)]
    assert net.carry(1, *packets, seconds=2) == {2: packets}


@pytest.mark.parametrize(("size", "lane"), [(1000, BULK), (100, URGENT)])
def test_the_wait_is_bounded_and_the_late_packet_still_arrives(net, size, lane):
    wait = tuning.ORDER_WAIT_SECONDS[lane]
    delay_first(net, 5)
    assert net.carry(1, *(udp(number, size) for number in range(3)), seconds=wait) == {}
    assert numbers(net.carry(1, seconds=2 * DELAY)[2]) == [1, 2]
    assert numbers(net.carry(1, seconds=5)[2]) == [0]


def test_the_wait_is_bounded_in_packets_and_a_thousand_may_overtake(net):
    delay_first(net, 1)
    assert numbers(net.carry(1, *(udp(number, 1000) for number in range(1001)))[2]) == list(range(1, 1001))
    assert numbers(net.carry(1, seconds=1)[2]) == [0]


def test_a_gap_in_one_lane_does_not_hold_the_other(net):
    delay_first(net, 2)
    net.carry(1, udp(0, 1000), udp(1, 1000))
    assert net.carry(1, udp(port=53), seconds=2 * DELAY) == {2: [udp(port=53)]}


def test_drops_at_the_source_leave_no_gap():
    net = Wired()
    got = numbers(net.carry(1, *(udp(number, 1500) for number in range(100)), seconds=4 * DELAY)[2])
    assert got == list(range(75, 100))  # a second's worth


def test_order_numbers_wrap():
    got = []
    resequencer = Resequencer(1, lambda packet, now: got.append(packet))
    for start in range(0, 70_000, 7):
        for number in reversed(range(start, start + 7)):
            resequencer.add(number & 0xFFFF, number.to_bytes(3), 0)
    assert list(map(int.from_bytes, got)) == list(range(70_000))
