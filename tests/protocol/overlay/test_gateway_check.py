"""Node 1 reaches the Internet through 2 or 3, in virtual time."""

import pytest

from tests.protocol.endpoint.packets import udp
from tests.protocol.endpoint.wired import Wired

OUTSIDE, OTHER = "192.0.2.1", "198.51.100.1"


@pytest.fixture
def net():
    net = Wired(3)
    net[1].view.costs = {2: 0.01, 3: 0.02}
    for gateway in 2, 3:
        net.configure(gateway, announce=["0.0.0.0/0"])
    return net


def ask(net, working, target=OUTSIDE, port=53, count=1):
    """Takes a second. Returns the gateways that got the packets."""
    packet = udp(source="10.0.0.1", target=target)
    got = list(net.carry(1, *[packet[:22] + port.to_bytes(2) + packet[24:]] * count, seconds=0.5))
    for gateway in set(got) & set(working):
        net.send(gateway, udp(source=target, target="10.0.0.1"))
    net.run(0.5)
    net[1].got()
    return got


def test_traffic_moves_once_another_gateway_gets_the_reply_and_stays_there(net):
    assert ask(net, [2, 3]) == [2]
    assert [ask(net, [3]) for _ in range(8)] == [[2]] * 6 + [[3]] * 2
    (problem,) = net[1].overlay.problems()
    assert "gateway n2" in problem and "has moved" in problem
    net.run(300)
    assert ask(net, [3], OTHER, 9) == [3]
    net.run(310)
    assert not net[1].overlay.problems() and ask(net, [2, 3]) == [2]


def test_a_dead_address_moves_no_other_traffic_and_is_not_put_down_to_the_gateway_alone(net):
    for _ in range(20):
        ask(net, [])
        assert ask(net, [], OTHER, 9) == [2]
    assert all("either nothing answers there" in problem for problem in net[1].overlay.problems())
    assert net[1].overlay.problems()
    net.run(70)
    assert not net[1].overlay.problems()


def test_neither_one_way_traffic_nor_a_burst_after_a_pause_is_a_fault(net):
    assert all(ask(net, [], port=5004) == [2] for _ in range(20))
    ask(net, [])
    net.run(30)
    assert ask(net, [2, 3], count=10) == [2] and not net[1].overlay.problems()
