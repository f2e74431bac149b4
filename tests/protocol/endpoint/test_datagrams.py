"""A fragmented datagram is delivered whole or not at all."""

import random
from collections import Counter
from itertools import chain

import pytest

from crelay_tun.protocol.endpoint import packet_kinds, tuning
from tests.protocol.endpoint.packets import ethernet, fragments, mac, numbers, udp
from tests.protocol.endpoint.test_source_queue import EF, SIX, Source
from tests.protocol.endpoint.wired import Wired
from tests.protocol.harness import Air

LARGEST = 65515


@pytest.mark.parametrize("cost", [0.0002, 0.03, 0.5])
@pytest.mark.parametrize("header", [{}, SIX, {"tos": EF}, {"mtu": 1280, **SIX}])
@pytest.mark.parametrize("tap", [False, True])
def test_the_largest_datagram_crosses_an_idle_path_at_any_rate(cost, header, tap):
    source, got, now = Source(cost), [], 0.0
    sent = [ethernet(mac(1), mac(2), each, vlan=7) if tap else each for each in fragments(1, LARGEST, **header)]
    source.push(*sent, kind=packet_kinds.ETHERNET if tap else packet_kinds.IP)
    while source.queue.bulk_packets:
        got += source.pop(4, now)
        now += 4 * cost
        source.queue.sweep(now)
    assert got == sent


@pytest.mark.parametrize("cost", [0.0002, 0.003, 0.03, 0.3])
@pytest.mark.parametrize("size", [2000, 20000, LARGEST])
@pytest.mark.parametrize("family", [{}, SIX])
def test_five_times_too_much_loses_only_whole_datagrams_and_fills_the_path(cost, size, family):
    source, got, now, rng = Source(cost), [], 0.0, random.Random(1)
    each, offered = len(fragments(0, size, **family)), 0
    for number in range(0, 3000 // each, 2):  # two at a time, shuffled together as two cores may do
        pair = [*fragments(number, size, **family), *fragments(number + 1, size, **family)]
        rng.shuffle(pair)
        for packet in pair:
            source.push(packet, now=now)
            now, offered = now + cost / 5, offered + 1
            if offered % 20 == 0:
                source.queue.sweep(now)
                got += source.pop(4, now)
    assert len(got) > 0.9 * offered / 5
    got += source.pop(now=now)
    assert set(Counter(numbers(got)).values()) == {each}
    assert len(got) + source.counters.dropped.total() == offered


def test_a_large_datagram_takes_no_room_from_other_flows_and_many_stay_within_the_bound():
    source = Source(0.1)
    source.push(*fragments(1, LARGEST), *[udp(size=1500)] * 10)
    assert not source.counters.dropped
    source.pop()
    source.push(*chain(*(fragments(host, LARGEST, source=f"10.1.0.{host}") for host in range(1, 100))))
    assert source.queue.bulk_packets <= tuning.MAX_PEER_PACKETS
    assert set(Counter(numbers(source.pop())).values()) == {len(fragments(1, LARGEST))}


def test_an_identifier_that_is_used_again_does_not_inherit_a_drop():
    source = Source(0.1)
    source.push(*chain(*(fragments(number, 30000) for number in (1, 2, 3))))
    assert set(numbers(source.pop())) == {2, 3}
    source.push(*fragments(1, 30000))
    assert source.pop() == fragments(1, 30000)


def test_multicast_datagrams_arrive_whole_or_not_at_all():
    net = Wired(3)
    sent = [fragments(number, LARGEST, target="239.1.1.1") for number in (1, 2, 3)]
    assert net.carry(1, *chain(*sent), seconds=60) == {2: sent[0], 3: sent[0]}
    assert net.within_bounds()


def test_sixty_kilobytes_every_six_seconds_cross_a_slow_lossy_line():
    air = Air("a-b:0.8", "b-c:0.8").ready(("a", "c"))
    sent = [fragments(number, 60000, target="10.0.0.3") for number in range(5)]
    for datagram in sent:
        for packet in datagram:
            air.nodes["a"].send(packet, air.now)
        air.send("a", "c", 0)
        air.run(6)
    assert air.delivered["c"] == list(chain(*sent))
