"""Broadcast and multicast, in virtual time."""

import random

import pytest

from crelay_tun.protocol.endpoint import packet_kinds
from crelay_tun.protocol.overlay.broadcast import PRICE_MARGIN
from crelay_tun.protocol.view import Tree
from tests.protocol.endpoint.packets import EVERYONE, ethernet, ip, mac, udp
from tests.protocol.endpoint.wired import Wired

GROUP = udp(source="10.0.0.2", target="239.1.2.3")
ONCE_EACH = {n: [GROUP] for n in (1, 3, 4)}
ARP = ethernet(mac(1), EVERYONE, kind=0x0806)


@pytest.mark.parametrize("target", ["239.1.2.3", "255.255.255.255", "10.0.0.255", "ff02::1"])
def test_every_other_node_gets_one_copy(target):
    packet = udp(source="fd00::2" if ":" in target else "10.0.0.2", target=target)
    assert Wired(4).carry(2, packet) == {n: [packet] for n in (1, 3, 4)}


def test_trees_that_disagree_make_no_loop_and_no_second_copy():
    net = Wired(4)
    for n, node in net.nodes.items():
        node.view.tree = Tree(tuple(m for m in net.nodes if m != n))
    assert net.carry(2, GROUP, seconds=5) == ONCE_EACH


@pytest.mark.parametrize(("gap", "expected"), [(1, ONCE_EACH), (3, {})])
def test_a_broadcast_waits_a_moment_for_a_tree(gap, expected):
    net = Wired(4)
    net[2].view.tree = Tree()
    assert net.carry(2, GROUP, seconds=gap) == {}
    net.spread()
    assert net.carry(2) == expected


def test_a_restarted_origin_is_heard_and_a_restarted_receiver_takes_no_replay():
    net = Wired(4)
    net.carry(2, GROUP)
    net.restart(2)
    assert net.carry(2, GROUP) == ONCE_EACH
    net.restart(3)
    for entry in list(net.log):
        net.inject(*entry)
    assert net.carry(2, seconds=2) == {}


@pytest.mark.parametrize(
    "packet",
    [
        ip("fe80::1", "ff02::2", 58, bytes([133]) + bytes(7)),
        ip("::", "ff02::16", 0, bytes([58, 0, 5, 2, 0, 0, 1, 0, 143]) + bytes(27)),
        ip("10.0.0.1", "224.0.0.22", 2, b"\x22" + bytes(15)),
    ],
)
def test_the_kernels_own_chatter_stays_off_the_air(packet):
    net = Wired()
    net.carry(1, packet)
    assert net.log == []


def test_a_flurry_over_the_budget_is_spread_out_and_not_lost():
    net = Wired(4)
    packets = [udp(number, 300, "10.0.0.2", "239.1.2.3") for number in range(22)]
    early = net.carry(2, *packets)[4]
    assert len(early) < 20
    assert early + net.carry(2, seconds=3)[4] == packets


@pytest.mark.parametrize("origins", [[1], [1, 2, 3, 4]])
@pytest.mark.parametrize("size", [60, 1514])
@pytest.mark.parametrize("kind", [0x0800, 0x0806])
def test_a_storm_keeps_to_its_budget_and_is_dropped_only_at_its_origin(origins, size, kind):
    net, seconds = Wired(5, tap=True), 60
    for step in range((20 + seconds) * 20):
        if step == 20 * 20:  # by now the full buckets of the start have been spent
            net.log.clear()
        for n in origins:
            net.send(n, *[ethernet(mac(n), EVERYONE, bytes(size - 14), kind)])
        net.run(0.05)
    air = PRICE_MARGIN * sum(0.002 + 1e-5 * len(sealed) for *_, sealed in net.log)
    assert 0.09 < air / seconds < 0.11
    net.run(5)
    passed = sum(net[n].counters.packets_sent - net[n].counters.dropped["broadcast_limit"] for n in origins)
    assert len(net[5].got()) == passed


@pytest.mark.parametrize(
    "frame",
    [
        ARP,
        ethernet(mac(1), bytes.fromhex("0180c2000000"), kind=38),
        ethernet(mac(1), EVERYONE, udp(size=328, source="0.0.0.0", target="255.255.255.255", port=67), vlan=7),
        ethernet(mac(1), EVERYONE, ip("fe80::1", "ff02::1:ff00:2", 58, bytes([135]) + bytes(31)), 0x86DD),
    ],
)
@pytest.mark.parametrize(("origin", "kind"), [(1, 0x0800), (2, 0x0800), (2, 0x0806)])
def test_a_storm_does_not_lock_out_what_keeps_a_network_going(frame, origin, kind):
    net = Wired(4, tap=True)
    for step in range(200):
        net.send(origin, ethernet(mac(9), EVERYONE, bytes(1500), kind))
        if step % 40 == 10:
            net.send(1, frame)
        net.run(0.05)
    assert net[4].got().count(frame) == 5


@pytest.mark.parametrize("tap", [False, True])
def test_nonsense_from_a_member_or_the_host_breaks_nothing(tap):
    net, rng = Wired(3, tap=tap), random.Random(1)
    models = [GROUP, ARP, ip("fd00::1", "fd00::9", 44, bytes(40)), udp(target="10.0.0.9")]
    for _ in range(1500):
        packet = bytes(rng.getrandbits(8) if rng.random() < 0.05 else byte for byte in rng.choice(models))
        packet = packet[: rng.randrange(120)]
        kind = rng.randrange(8)
        wrapping = rng.randbytes(20) + bytes([rng.randrange(8)]) if kind == packet_kinds.BROADCAST else b""
        net[1].endpoint.send(2, kind, wrapping + packet, net.now)
        net.carry(1, packet, seconds=0.02)
    assert net.within_bounds()
    net.run(5)  # the nonsense has used up the broadcast budget
    last = ARP if tap else udp()
    assert net.carry(1, last, seconds=1)[2][-1] == last
