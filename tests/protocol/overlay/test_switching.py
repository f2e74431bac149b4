"""Ethernet over TAP devices, in virtual time."""

import pytest

from crelay_tun.protocol.overlay import learning
from crelay_tun.protocol.overlay.bridge_loops import read_probe
from tests.protocol.endpoint.packets import EVERYONE, ethernet, mac, udp
from tests.protocol.endpoint.wired import Wired


@pytest.fixture
def net():
    return Wired(4, tap=True)


def reaches(net, n, source, target, **more):
    frame = ethernet(mac(source), target, **more)
    arrived = {m: [each for each in got if not read_probe(each)] for m, got in net.carry(n, frame).items()}
    arrived = {m: got for m, got in arrived.items() if got}  # a host that moves draws probes for a loop
    assert all(got == [frame] for got in arrived.values())
    return list(arrived)


def test_a_host_is_flooded_to_until_it_is_learned_and_again_once_it_has_aged_or_gone(net):
    assert reaches(net, 1, 10, mac(30)) == [2, 3, 4]
    assert reaches(net, 3, 30, mac(10)) == [1]
    assert reaches(net, 1, 10, mac(30)) == [3]
    net.spread(without=[3])
    assert reaches(net, 1, 10, mac(30)) == [2, 4]
    net.spread()
    net.run(learning.AGEING_SECONDS)
    assert reaches(net, 1, 10, mac(30)) == [2, 3, 4]


def test_all_follow_a_host_that_moves_though_it_writes_to_only_one(net):
    reaches(net, 3, 30, EVERYONE)
    reaches(net, 2, 20, EVERYONE)
    assert reaches(net, 4, 30, mac(20)) == [2]
    assert reaches(net, 1, 10, mac(30)) == reaches(net, 3, 31, mac(30)) == [4]


def test_one_address_may_be_in_two_places_on_two_vlans(net):
    reaches(net, 2, 50, EVERYONE, vlan=7)
    reaches(net, 3, 50, EVERYONE, vlan=8)
    assert reaches(net, 1, 10, mac(50), vlan=7 | 5 << 13, payload=udp(size=1500)) == [2]
    assert reaches(net, 1, 10, mac(50), vlan=8) == [3]


def test_a_smaller_mtu_is_reported_to_the_user_and_to_the_sending_host(net):
    net.configure(2, mtu=1300)
    assert "MTU mismatch" in net[1].overlay.problems()[0]
    reaches(net, 2, 20, EVERYONE, vlan=7)
    assert reaches(net, 1, 10, mac(20), vlan=7, payload=udp(size=1300)) == [2]
    (error,) = net.carry(1, ethernet(mac(10), mac(20), udp(size=1301), vlan=7))[1]
    assert error[:18] == ethernet(mac(20), mac(10), b"", vlan=7)
    assert (error[38:40], error[44:46]) == (b"\3\4", (1300).to_bytes(2))


def test_a_tun_node_and_tap_nodes_report_each_other_and_broadcasts_still_cross_it(net):
    net.restart(2, tap=False)
    net.spread()
    for n in net.nodes:
        (problem,) = net[n].overlay.problems()
        assert "use --tap on all nodes or on none" in problem
    assert reaches(net, 1, 10, EVERYONE) == [3, 4]
    assert list(net.carry(2, udp(source="10.0.0.2", target="10.0.0.1"))) == [2]  # the ICMP error


def test_runts_and_group_sources_are_dropped_and_the_table_is_bounded(net):
    assert net.carry(1, b"", bytes(13), ethernet(EVERYONE, mac(1))) == {}
    net.send(1, *(ethernet(b"\2" + n.to_bytes(5), EVERYONE) for n in range(learning.MAX_STATIONS + 9)))
    assert net[1].overlay.tables()["stations"] == (learning.MAX_STATIONS, learning.MAX_STATIONS)
