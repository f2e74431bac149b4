"""A destination that has a route and gets nothing is a problem, and nothing else is."""

from dataclasses import replace

import pytest

from crelay_tun.protocol.overlay import delivery_check
from crelay_tun.protocol.view import BULK
from tests.compiled import replaces_code
from tests.protocol.endpoint.packets import ethernet, mac, udp
from tests.protocol.endpoint.wired import DELAY, Wired
from tests.protocol.harness import Air


def fast(**settings):
    net = Wired(**settings)
    net[1].view.costs[2] = 0.002
    return net


def traffic(net, seconds, *packets, pause=1, refuse=False):
    """What node 1 then lists as problems."""
    for _ in range(seconds // pause):
        got = net.carry(1, *packets, seconds=0.1)
        if refuse:
            net[2].counters.dropped["device"] += len(got.get(2, ()))
        net.run(pause - 0.1)
    return " ".join(net[1].overlay.problems())


@pytest.mark.parametrize("pause", [1, 7, 100])
def test_one_way_traffic_is_no_problem_and_an_idle_pair_asks_nothing(pause):
    net = fast()
    traffic(net, 600, udp(), udp(size=1500), pause=pause)
    net.run(30)
    net.log.clear()
    net.run(200)
    assert not net.log and not net[1].events and not net[2].events


def test_a_burst_that_was_lost_once_is_no_problem():
    net = fast()
    traffic(net, 2, udp())
    net.fate = lambda *_: []
    traffic(net, 4, udp(size=1500))
    net.fate = lambda *_: [DELAY]
    net.run(100)
    assert not net[1].events


@pytest.mark.parametrize(
    ("warm", "lost", "words"),
    [
        (0, lambda lane, sealed: True, "no handshake completes"),
        (2, lambda lane, sealed: True, "not even probes"),
        (2, lambda lane, sealed: lane == BULK, "no long packets are delivered to n2"),
    ],
)
def test_each_way_of_losing_everything_is_named_logged_once_and_cleared(warm, lost, words):
    net = fast()
    traffic(net, warm, udp())
    net.fate = lambda source, target, lane, sealed: [] if lost(lane, sealed) else [DELAY]
    assert words in traffic(net, 25, udp(port=1), udp(size=1500))
    assert words in traffic(net, 100, udp(port=1), udp(size=1500))
    assert (list(net[1].overlay.undelivered), len(net[1].events)) == ([2], 1)
    net.fate = lambda *_: [DELAY]
    assert not traffic(net, 15, udp(port=1), udp(size=1500))


@pytest.mark.parametrize("tap", [False, True])
def test_a_far_device_that_refuses_everything_is_named_until_the_traffic_has_stopped(tap):
    net = fast(tap=tap)
    net.carry(2, ethernet(mac(2), mac(1)))
    packet = ethernet(mac(1), mac(2), udp()) if tap else udp()
    assert not traffic(net, 20, packet)
    assert "interface there refuses" in traffic(net, 30, packet, refuse=True)
    net.run(delivery_check.LINGER_SECONDS + 11)
    assert not net[1].overlay.problems()


def test_a_far_end_that_does_not_grant_the_source_address_is_named():
    net = fast()
    net.configure(1, announce=["192.168.1.0/24"])
    net.configure(2, announce=["192.168.1.0/25"])
    net[1].view.members = {2: replace(net[2].member, prefixes=())}
    net.changed(1)
    assert "refused there" in traffic(net, 25, udp(source="192.168.1.1"))
    net.spread(without=[2])
    assert not net[1].overlay.undelivered


@pytest.mark.parametrize("stalled", [False, True])
@replaces_code
@replaces_code
def test_with_a_node_of_the_first_release_the_relays_word_counts(monkeypatch, stalled):
    monkeypatch.setattr(delivery_check.DeliveryCheck, "write", lambda *_: b"")
    net = fast()
    net[1].view.stalls = {2} if stalled else set()
    assert bool(traffic(net, 60, udp())) == stalled


@pytest.mark.parametrize("broken", [False, True])
def test_a_relay_that_never_hears_a_long_frame_is_a_problem_and_an_overload_is_none(broken):
    air = Air("a-b", "b-c").ready(("a", "c"))
    air.fault = lambda sent, receiver: False if broken and len(sent.raw) > 200 and sent.segments else None
    for _ in range(45):
        air.send("a", "c", 2 if broken else 100)
        air.run(1)
    assert bool(air.delivered["c"]) != broken
    assert any("are delivered to c" in event.text for event in air.nodes["a"].events) == broken
