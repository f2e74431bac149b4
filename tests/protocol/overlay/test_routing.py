"""IP over TUN devices, in virtual time."""

from ipaddress import ip_address, ip_network

import pytest

from crelay_tun.protocol.endpoint import packet_kinds
from crelay_tun.protocol.overlay import addresses, icmp
from tests.protocol.endpoint.packets import ip, sum16, udp
from tests.protocol.endpoint.wired import DELAY, Wired


def reaches(net, target, source="10.0.0.1"):
    packet = udp(source=source, target=target)
    return [n for n, got in net.carry(1, packet).items() if got == [packet]]


def error_in(error, cause):
    """Type, code and MTU of a well-formed ICMP error about this packet."""
    if cause[0] >> 4 == 4:
        assert sum16(error[:20]) == sum16(error[20:]) == 0xFFFF
        assert (error[9], error[16:20], int.from_bytes(error[2:4])) == (1, cause[12:16], len(error))
        body = error[20:]
        assert body[8:] == cause[:548]
    else:
        body = error[40:]
        assert sum16(error[8:40] + len(body).to_bytes(4) + (58).to_bytes(4) + body) == 0xFFFF
        assert (error[6], error[24:40], int.from_bytes(error[4:6])) == (58, cause[8:24], len(body))
        assert body[8:] == cause[:1232]
    return body[0], body[1], int.from_bytes(body[4:8])


def refusal(net, packet):
    net.send(1, packet)
    (error,) = net[1].got()
    return error_in(error, packet)


def test_both_families_reach_their_node_and_a_mesh_may_have_only_ipv6():
    net = Wired(3)
    assert reaches(net, "10.0.0.3") == reaches(net, "fd00::3", "fd00::1") == [3]
    for n in net.nodes:
        net.configure(n, addresses=[f"fd00::{n}/64"])
    assert reaches(net, "fd00::2", "fd00::1") == [2]


def test_the_longest_prefix_wins_then_the_cheapest_path():
    net = Wired(5)
    net[1].view.costs = {2: 0.01, 3: 0.09, 4: 0.05, 5: 0.2}
    net.configure(2, announce=["0.0.0.0/0", "192.168.0.0/16", "::/0"])
    net.configure(3, announce=["192.168.1.0/24", "2001:db8::/33"])
    net.configure(4, announce=["192.168.1.0/24"])
    net.configure(5, announce=["192.168.1.7/32"])
    for target, node in {"192.0.2.1": 2, "192.168.2.1": 2, "192.168.1.1": 4, "192.168.1.7": 5, "10.0.0.3": 3}.items():
        assert reaches(net, target) == [node]
    assert reaches(net, "2001:db8::1", "fd00::1") == [3]
    assert reaches(net, "2001:db8:8000::1", "fd00::1") == [2]
    assert reaches(net, "10.0.0.99") == []  # the mesh's own subnet is not the gateway's

    for cost, node in ((0.045, 4), (0.02, 3)):  # a subnet moves only for a clearly better path
        net[1].view.costs[3] = cost
        net.changed(1)
        assert reaches(net, "192.168.1.1") == [node]


@pytest.fixture
def gateways():
    net = Wired(4)
    net[1].view.costs = {2: 0.01, 3: 0.05}
    for n in (2, 3):
        net.configure(n, announce=["0.0.0.0/0"])
    assert reaches(net, "192.0.2.1") == [2]
    return net


def test_traffic_stays_with_one_gateway_until_it_has_been_idle(gateways):
    net = gateways
    net[1].view.costs[2] = 0.5
    net.configure(4, name="renamed")
    for _ in range(10):
        net.run(addresses.GATEWAY_IDLE_SECONDS / 4)
        assert reaches(net, "192.0.2.1") == [2]
    net.run(addresses.GATEWAY_IDLE_SECONDS + 1)
    assert reaches(net, "192.0.2.1") == [3]


def test_a_gateway_is_left_when_it_stalls_or_goes_but_the_last_one_never(gateways):
    net = gateways
    for stalls, node in (({2}, 3), (set(), 3), ({2, 3}, 3), ({3}, 2)):
        net[1].view.stalls = stalls
        net.changed(1)
        assert reaches(net, "192.0.2.1") == [node]
    net.spread(without=[2])
    assert reaches(net, "192.0.2.1") == [3]


@pytest.mark.parametrize(
    ("sender", "source", "accepted"),
    [
        (2, "192.0.2.1", True),
        (3, "192.0.2.1", True),  # a reply through the gateway that is not in use
        (4, "192.168.4.9", True),
        (4, "192.0.2.1", False),
        (2, "192.168.4.9", False),
        (2, "10.0.0.4", False),
        (2, "10.0.0.1", False),
        (2, "10.0.0.99", False),
    ],
)
def test_a_sender_may_use_only_its_own_addresses(gateways, sender, source, accepted):
    net = gateways
    net.configure(4, announce=["192.168.4.0/24"])
    packet = udp(source=source, target="10.0.0.1")
    net[sender].endpoint.send(1, packet_kinds.IP, packet, net.now)
    assert net.carry(1) == ({1: [packet]} if accepted else {})
    assert net[1].counters.dropped["wrong_source"] == (not accepted)


def test_a_host_that_forwards_an_unannounced_network_is_told_for_a_while():
    net = Wired()
    assert refusal(net, udp(source="192.168.1.5")) == (3, 13, 0)
    (problem,) = net[1].overlay.problems()
    assert "192.168.1.5" in problem
    assert "--announce" in problem
    net.run(100)
    assert [event.text for event in net[1].events] == [problem]
    assert net[1].overlay.problems() == net.log == []


def test_routes_are_those_accepted_and_reachable_and_not_our_own():
    net = Wired(3)
    net.configure(2, announce=["192.168.2.0/24", "0.0.0.0/0"])
    assert net[1].overlay.routes == frozenset()
    net.configure(1, accept_routes=True, announce=["0.0.0.0/0"])
    routes = net[1].overlay.routes
    assert routes == {ip_network("192.168.2.0/24")}
    net.spread(without=[3])
    assert net[1].overlay.routes is routes
    net.spread(without=[2])
    assert net[1].overlay.routes == frozenset()


def test_an_unreachable_address_gets_an_error_at_once_at_a_limited_rate():
    net = Wired()
    assert refusal(net, udp(size=1500, target="10.0.0.9")) == (3, 1, 0)
    assert refusal(net, udp(size=101, source="fd00::1", target="fd00::9")) == (1, 3, 0)
    net.send(1, *[udp(target="10.0.0.9")] * 1000)
    assert len(net[1].got()) == icmp.ERROR_BURST - 2


@pytest.mark.parametrize(
    "packet",
    [
        ip("10.0.0.1", "10.0.0.9", 1, b"\3\3" + bytes(34)),
        ip("fd00::1", "fd00::9", 58, b"\1\4" + bytes(54)),
        udp(target="10.0.0.9", fragment=185),
        udp(source="0.0.0.0", target="10.0.0.9"),
        b"",
        b"\x45" * 19,
    ],
)
def test_no_error_answers_an_error_a_later_fragment_or_nonsense(packet):
    assert Wired().carry(1, packet) == {}


def test_there_is_no_black_hole_between_different_mtus():
    net = Wired()
    net.configure(2, mtu=1300)
    for packet in (udp(size=1300), udp(size=1500, fragment=0)):
        assert net.carry(1, packet) == {2: [packet]}
    assert refusal(net, udp(size=1301)) == (3, 4, 1300)
    assert refusal(net, udp(size=1301, source="fd00::1", target="fd00::2")) == (2, 0, 1300)


def test_both_holders_of_one_address_say_so_and_other_traffic_goes_on():
    net = Wired(4)
    net.configure(3, addresses=["10.0.0.2/24"])
    net.spread()
    for n, other in ((2, "n3"), (3, "n2")):
        (problem,) = net[n].overlay.problems()
        assert f"10.0.0.2 is used by this node and by {other}" in problem
        assert [event.text for event in net[n].events] == [problem]
    assert (reaches(net, "10.0.0.4"), reaches(net, "10.0.0.2")) == ([4], [2])
    net.configure(3, addresses=["10.0.0.3/24"])
    assert net[2].overlay.problems() == []


def test_a_link_local_sender_can_be_answered():
    net = Wired(3)
    net.carry(3, udp(source="fe80::3", target="ff02::fb"))
    assert reaches(net, "fe80::3", "fe80::1") == [3]
    assert reaches(net, "fe80::4", "fe80::1") == []


def test_a_scan_fills_no_table():
    net = Wired()
    net.configure(2, announce=["0.0.0.0/0"])
    net.send(1, *(udp(target=str(ip_address("198.18.0.0") + n)) for n in range(addresses.MAX_CACHED + 9)))
    assert net.within_bounds()


def test_a_probe_is_answered_once_and_by_any_kind_of_node():
    net = Wired()
    net.restart(2, tap=True, addresses=())
    net.spread()
    net[1].overlay.probe(2, net.now)
    net[1].overlay.probe(9, net.now)
    net.run(1)
    token = net[1].overlay.probe(2, net.now)
    net.fate = lambda *_: [DELAY, DELAY]
    net.run(1)
    assert list(net[1].overlay.answers)[1:] == [(token, 2, pytest.approx(2 * DELAY))]
