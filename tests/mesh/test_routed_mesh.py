"""Real daemons with TUN devices, over three lossy hops.

left ---- n1 ~~~ n2 ~~~ n3 ~~~ n4 ---- right
192.168.1.2            MTU 1300        192.168.4.2
"""

import json
import os
import socket
import struct
from collections import Counter
from contextlib import ExitStack
from itertools import count
from subprocess import DEVNULL

import pytest

from crelay_tun.lab.emulated.station import wait_for
from crelay_tun.lab.emulated.traffic import Stream
from tests.mesh.fixtures import FAINT, LOSSY, emulated, line, need
from tests.mesh.programs import ask, iperf, largest_datagram_crosses, ping, received, replies, serving, wait_answering

FLAGS = {
    "n1": ("--announce", "192.168.1.0/24", "--accept-routes"),
    "n3": ("--mtu", "1300"),
    "n4": ("--announce", "192.168.4.0/24", "--accept-routes"),
}
FAR = ["10.77.0.4", "fd77::4"]


@pytest.fixture(scope="module")
def mesh():
    with emulated(line(4, LOSSY, skip=FAINT), rate="5.5") as mesh:
        mesh.left = mesh.add_host_behind("n1", "left", "192.168.1.2/24", "192.168.1.1/24")
        mesh.right = mesh.add_host_behind("n4", "right", "192.168.4.2/24", "192.168.4.1/24")
        for node in mesh:
            addresses = [f"{node.address}/24", f"fd77::{node.number}/64"]
            node.start(*FLAGS.get(node.name, ()), addresses=addresses, wait=False)
        mesh.start()
        wait_answering(mesh.left, "192.168.4.2")
        yield mesh


@pytest.mark.parametrize("address", FAR)
def test_ping_and_iperf3(mesh, address):
    wait_answering(mesh["n1"], address, count=3)
    flags = "--reverse", "--bytes", "64K", "--length", "8K"  # so that it ends when they have arrived
    assert iperf(mesh["n1"], mesh["n4"], address, *flags)["sum_received"]["bytes"] >= 64 * 1024


def test_a_host_behind_one_node_fetches_a_page_from_a_host_behind_another(mesh, tmp_path):
    need("curl")
    page = os.urandom(40_000).hex()
    (tmp_path / "index.html").write_text(page)
    with serving(mesh.right, "-t", 8080, "busybox", "httpd", "-f", "-p", "8080", "-h", tmp_path):
        assert mesh.left.run("curl", "-sS", "--noproxy", "*", "http://192.168.4.2:8080/").stdout == page


@pytest.mark.parametrize(
    ("address", "error"), [("10.77.0.99", "Host Unreachable"), ("fd77::99", "unreachable: Address")]
)
def test_an_unreachable_address_gets_an_error(mesh, address, error):
    assert f"icmp_seq=1 Destination {error}" in ping(mesh["n1"], address)


def test_the_meshs_own_ping_and_trace_reach_the_far_end(mesh):
    def traced():
        hops = json.loads(mesh["n1"].cli("trace", "n4", "--json", check=False).stdout)["hops"]
        return all(hop["round_trip_seconds"] for hop in hops) and hops

    wait_for(lambda: mesh["n1"].cli("ping", "n4", "--count", "1", check=False).returncode == 0, "an answer")
    hops = wait_for(traced, "every hop to answer")
    assert hops[-1]["name"] == "n4"
    assert all(hop["round_trip_seconds"] > 0 and hop["link"] for hop in hops)


@pytest.mark.parametrize(("address", "headers"), [("10.77.0.4", 28), ("fd77::4", 48)])
def test_a_packet_of_the_mtu_arrives_and_one_byte_more_is_refused_or_fragmented(mesh, address, headers):
    n1, size = mesh["n1"], 1500 - headers
    assert replies(ping(n1, address, "-Mdo", f"-s{size}", count=1))
    assert "too long" in ping(n1, address, "-Mdo", f"-s{size + 1}", "-w1", count=1).lower()
    assert replies(ping(n1, address, "-Mwant", f"-s{size + 1}", count=1))


@pytest.mark.parametrize("address", ["10.77.0.3", "fd77::3"])
def test_a_node_with_a_smaller_mtu_is_no_black_hole(mesh, address):
    assert "mtu=1300" in ping(mesh["n1"], address, "-Mdo", "-s1400", count=1).replace(" ", "")
    assert replies(ping(mesh["n1"], address, "-Mwant", "-s1400", count=1))


@pytest.mark.parametrize("address", FAR)
def test_the_largest_datagram_arrives(mesh, address):
    assert largest_datagram_crosses(mesh["n1"], mesh["n4"], address)


def test_ping_is_answered_while_tcp_fills_the_path(mesh):
    need("iperf3")
    with (
        serving(mesh["n4"], "-t", 5202, "iperf3", "--server", "--one-off", "--port", "5202"),
        mesh["n1"].spawn("iperf3", "--client", FAR[0], "--port", "5202", "--time", "300", stdout=DEVNULL) as bulk,
    ):
        before = mesh["n4"].metric("crelay_bytes_total", direction="delivered")
        wait_for(lambda: mesh["n4"].metric("crelay_bytes_total", direction="delivered") > before + 50_000, "TCP")
        answered = replies(ping(mesh["n1"], FAR[0], count=8))
        assert bulk.poll() is None
        bulk.kill()
    assert answered >= 8


def test_packets_arrive_in_order_though_repairs_reorder_them(mesh):
    with Stream(mesh["n1"], mesh["n4"], FAR[0], per_second=50, size=1400) as stream:
        wait_for(lambda: len(stream.arrivals) >= 200, "200 datagrams")
    assert list(stream.arrivals) == sorted(stream.arrivals)
    assert stream.duplicates == stream.corrupt == 0


@pytest.mark.parametrize("group", ["239.7.7.7", "ff15::7"])
def test_a_multicast_datagram_reaches_every_node_exactly_once(mesh, group):
    family = socket.AF_INET6 if ":" in group else socket.AF_INET
    packed = socket.inet_pton(family, group)
    with ExitStack() as stack:
        sockets = []
        for node in mesh:
            index = int(node.run("ip", "-o", "link", "show", "crelay0").stdout.split(":")[0])
            member = stack.enter_context(node.socket(family))
            member.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"crelay0")
            if family == socket.AF_INET:
                member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, struct.pack("4s4xi", packed, index))
            else:
                member.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, struct.pack("16si", packed, index))
            member.bind(("", 7777))
            sockets.append(member)
        heard, rounds = [Counter() for _ in sockets], []

        def a_round_is_complete():
            """One may be cut short while the tree changes. That none is otherwise is tested in virtual time."""
            rounds.append({bytes([len(rounds), number]) * 150 for number in range(8)})
            for number, datagram in enumerate(rounds[-1]):  # each node sends two, and hears its own from its kernel
                sockets[number % 4].sendto(datagram, (group, 7777))
            for member, counts in zip(sockets, heard, strict=True):
                counts.update(received(member, quiet=0.4))
            return any(all(sent <= counts.keys() for counts in heard) for sent in rounds)

        wait_for(a_round_is_complete, "eight datagrams to reach every node", pause=0)
        for member, counts in zip(sockets, heard, strict=True):
            counts.update(received(member, quiet=0.2))
            assert set(counts.values()) == {1} and counts.keys() <= set().union(*rounds)


def test_a_broadcast_storm_is_cut_down_at_its_origins_while_unicast_goes_on(mesh):
    """How much goodput it leaves is tested in virtual time, in tests/protocol/overlay/test_over_the_relay.py."""

    def dropped():
        return [ask(node)["packets"]["dropped"].get("broadcast_limit", 0) for node in mesh]

    with ExitStack() as stack:
        storms = [stack.enter_context(mesh[name].socket()) for name in ("n1", "n3")]
        for storm in storms:
            storm.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        listener = stack.enter_context(mesh["n4"].socket())
        listener.bind(("", 7778))
        stream = stack.enter_context(Stream(mesh["n1"], mesh["n4"], FAR[0], per_second=50, size=1400))
        before, heard, serial = dropped(), [], count()

        def weathered():
            for storm in storms * 20:
                storm.sendto(next(serial).to_bytes(1200), ("10.77.0.255", 7778))
            heard.extend(received(listener))
            first, _, third, _ = (now - was for now, was in zip(dropped(), before, strict=True))
            return first and third and len(heard) > 20 and len(stream.arrivals) > 100

        wait_for(weathered, "broadcasts to be heard and dropped, and datagrams to arrive", pause=0.2)
    assert len(set(heard)) == len(heard) and stream.duplicates == stream.corrupt == 0
    wait_for(lambda: not any(node.metric("crelay_table_entries", table="waiting_broadcasts") for node in mesh), "calm")
