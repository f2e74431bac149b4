"""Wires whose path is narrow, loops, or keeps going away; and what an idle one costs. In virtual time."""

import struct
from dataclasses import replace
from ipaddress import ip_address

import pytest

from crelay_tun.lab.emulated.uplink import Path
from crelay_tun.protocol.udp import transport
from crelay_tun.protocol.udp.wire import EXPIRE_SECONDS, RENEW_SECONDS
from tests.protocol.membership.keyed import KeyedAir
from tests.protocol.udp.cables import HEADERS, LAN, Cabled


def pair(path=LAN):
    air = Cabled(bare="ab")
    cable = air.peer("a", "b", path)
    return air.ready(("a", "b"), settle=4), cable


def outage(air):
    """Seconds until a packet has crossed each way."""
    began = air.now
    for packets in air.delivered.values():
        packets.clear()
    while not all(air.delivered.values()):
        air.send("a", "b", size=100)
        air.send("b", "a", size=100)
        air.run(0.1)
        assert air.now < began + 60
    return air.now - began


def problems(air, name):
    return " ".join(air.nodes[name].report(air.now).problems)


@pytest.mark.parametrize("mtu", [500, 300])
def test_a_path_that_drops_all_but_short_datagrams_is_named_and_still_carries(mtu):
    air, cable = pair(Path(mbps=5, delay=0.005))
    cable.path, sent = replace(cable.path, mtu=mtu), air.send("a", "b", 20)
    air.run(5)
    assert air.delivered["b"] == sent
    assert mtu - 4 <= (size := air.wire("a").datagram_bytes) + HEADERS <= mtu
    assert f"b:1 drops UDP datagrams of over {size} bytes" in problems(air, "a")
    cable.path = replace(cable.path, mtu=1500)
    air.run(125)
    assert not problems(air, "a")


def test_a_path_that_passes_only_pings_is_named_and_shows_no_rate_that_it_once_had():
    air, cable = pair()
    air.offer("a", "b", 20, 0.3)
    cable.path = replace(LAN, mtu=150)
    air.offer("a", "b", 0.2, 10)
    assert "b:1" in problems(air, "a") and "small MTU" in problems(air, "a")
    assert air.wire("a").mbps < 0.1


def test_a_listener_that_keeps_restarting_is_back_as_soon_each_time():
    air, _ = pair()
    for _ in range(7):
        air.start("b")
        assert outage(air) < 2.5
        air.run(0.5)


@pytest.mark.parametrize("slept", [0, 8 * 3600], ids=["its timers stood still", "they ran on"])
@pytest.mark.parametrize("away", [0, 40], ids=["the listener is there", "it comes late"])
def test_a_peer_that_wakes_with_a_wrong_clock_soon_reaches_a_listener_that_has_restarted(slept, away):
    air, _ = pair()
    del air.nodes["b"]
    air.now += slept
    air.clocks["a"] = -8 * 3600
    air._configure("a")
    air.run(away)
    air.start("b")
    assert outage(air) < 10


def in_a_frame(datagram, host, port, vlan=b""):
    goal, udp = ip_address(host), struct.pack("!4H", 40000, port, 8 + len(datagram), 0) + datagram
    if goal.version == 4:
        ip = b"\x08\x00" + struct.pack("!BBHIBBH4x", 0x45, 0, 20 + len(udp), 0, 64, 17, 0)
    else:
        ip = b"\x86\xdd" + struct.pack("!IHBB16x", 6 << 28, len(udp), 17, 64)
    return b"\x02host2\x02host1" + vlan + ip + goal.packed + udp


@pytest.mark.parametrize(("host", "vlan"), [("192.0.2.2", b""), ("2001:db8::2", b"\x81\x00\x00\x05")])
def test_a_bridged_mesh_carries_no_datagram_of_its_own_wires_and_says_so(host, vlan):
    air = Cabled(bare="ab")
    for name in "ab":
        air.settings[name] = replace(air.settings[name], tap=True)
        air.start(name)
    air.link("a", "b")
    looped = air._lay(
        "a",
        "b",
        None,
        transport.Transport(transport.PEER, "barn", ((host, 4777, b""),)),
        transport.Transport(transport.LISTEN, "4777"),
    )
    air.run(7)
    assert "does not answer" in air.nodes["a"].wires.down(air.now)[looped.number]
    initiation = looped.seen[-1][1]
    other = in_a_frame(initiation, host, 53, vlan)
    for frame in (in_a_frame(initiation, host, 4777, vlan), other, *(other[:size] for size in range(14))):
        air.nodes["a"].send(frame, air.now)
    assert not any(air.nodes["a"].wires.is_own(other[:size], air.now) for size in range(len(other)))
    air.run(2)
    assert [frame for frame in air.delivered["b"] if initiation in frame] == [other]
    assert "barn leads through a bridge into the mesh" in air.nodes["a"].wires.down(air.now)[looped.number]


def sending_key(air):
    return [wire.session.sending for wire in air.nodes["a"].wires._wires]


def test_a_wire_gets_new_keys_each_hour_with_no_loss():
    air, _ = pair()
    first = sending_key(air)
    air.run(RENEW_SECONDS - 2 - air.now)
    assert sending_key(air) == first
    sent, _ = air.offer("a", "b", 0.2, 5)
    air.run(1)
    assert air.delivered["b"] == sent and sending_key(air) not in (first, [])


def test_a_wire_whose_renewal_is_blocked_ends():
    air, _ = pair()
    hand = air.hand
    air.hand = lambda name, cable, datagram, at: datagram[0] == transport.INITIATION or hand(name, cable, datagram, at)
    air.now += RENEW_SECONDS - 10
    air.run(EXPIRE_SECONDS - 5 - air.now)
    assert air.wire("a").state == "up"
    air.run(10)
    assert not sending_key(air)


@pytest.mark.parametrize(
    ("kind", "path", "headers", "megabytes"),
    [
        (Cabled, LAN, 28, 4.4),
        (KeyedAir, replace(LAN, mtu=1400), 48, 9),
        (KeyedAir, None, 48, 12),
    ],
    ids=["IPv4", "IPv6, node keys and a narrow path", "no answer"],
)
def test_an_idle_peer_costs_what_the_docs_say(kind, path, headers, megabytes):
    air = kind(bare="ab")
    cable = air.peer("a", "b", path)
    air.run(60)
    cable.seen.clear()
    air.run(600)
    a_day = sum(len(datagram) + headers for _, datagram in cable.seen) * 144
    assert a_day == pytest.approx(megabytes * 1e6, rel=0.06)
