"""Real daemons: a LAN that is bridged twice, a gateway that has lost its NAT, and a LAN with two routers."""

import socket
import time

import pytest

from crelay_tun.lab.emulated.station import wait_for
from tests.mesh.fixtures import CLEAN, emulate, line, need  # noqa: F401
from tests.mesh.programs import ask, ping, received, replies, wait_answering, wait_problem, wait_untroubled
from tests.protocol.endpoint.packets import EVERYONE, ethernet, mac
from tests.release.conftest import old  # noqa: F401

pytestmark = pytest.mark.heavy

OUTSIDE = "192.0.2.1"


def lan(mesh, *stations):
    """A host whose bridge br0 is cabled to each station's lan0."""
    host = mesh.add_host("lan")
    host.run("ip", "link", "add", "br0", "up", "type", "bridge")
    for station in stations:
        station.cable("lan0", host, station.name)
        host.run("ip", "link", "set", station.name, "up", "master", "br0")
    return host


@pytest.mark.parametrize("released", [False, True])
def test_a_lan_that_is_bridged_twice_has_no_storm(emulate, request, released):  # noqa: F811
    """lan ---- n1 and n2, which both reach n3. One of the two may run a release that knows nothing of loops."""
    need("ip", "ping")
    mesh = emulate(line(3, skip=CLEAN), rate="11")
    one, two, three = mesh
    if released:
        words = "--radio", "mon0", "--rate", "11", "--tap", "--name", "n2", "--key-file", mesh.key_file
        two.launch(*request.getfixturevalue("old").command, "up", *words)
    for station in [one] if released else [one, two]:
        station.start("--tap", addresses=[], wait=False)
    mesh.start("--tap")
    wait_for(lambda: ask(one)["reachable_nodes"] == ask(three)["reachable_nodes"] == 2, "every route")
    host = lan(mesh, one, two)
    for station in one, two:
        station.run("ip", "link", "add", "br0", "up", "type", "bridge")
        for port in "crelay0", "lan0":
            station.run("ip", "link", "set", port, "up", "master", "br0")
    host.configure("br0", "10.77.0.100/24")
    wait_answering(host, three.address)
    wait_problem(one, "LAN is bridged by n2")
    with host.socket(socket.AF_PACKET, socket.SOCK_RAW) as near, three.socket(socket.AF_PACKET, socket.SOCK_RAW) as far:
        near.bind(("br0", 0))
        far.bind(("crelay0", 0x88B6))
        near.send(ethernet(mac(7), EVERYONE, bytes(50), kind=0x88B6))
        far.settimeout(30)
        far.recv(100)
        assert received(far, 1.0) == []
    if not released:
        (active,) = (each for each in (one, two) if "only this node carries" in str(ask(each)["notes"]))
        active.stop()
        wait_answering(host, three.address)


def test_traffic_leaves_a_gateway_that_has_lost_its_masquerade_rule(emulate):  # noqa: F811
    """n1 ~~~ n2 ~~~ n3. Each of the last two has an uplink to a host that is 192.0.2.1."""
    need("ip", "nft", "ping")
    mesh = emulate(line(3), rate="11")
    one, near, far = mesh
    for gateway in near, far:
        host = mesh.add_host(f"{gateway.name}-uplink")
        gateway.cable("wan0", host, "eth0")
        host.configure("eth0", "172.16.0.1/24")
        host.configure("lo", f"{OUTSIDE}/32")
        gateway.configure("wan0", "172.16.0.2/24", gateways=("172.16.0.1",))
        gateway.sysctl("net.ipv4.ip_forward", 1)
        chain = "chain out { type nat hook postrouting priority srcnat; oifname wan0 masquerade; };"
        gateway.run("nft", f"table ip mesh {{ {chain} }}")
        gateway.start("--announce", "0.0.0.0/0", wait=False)
    mesh.start("--accept-routes")
    wait_for(lambda: ask(one)["reachable_nodes"] == 2, "both gateways")
    wait_answering(one, OUTSIDE)
    near.run("nft", "flush", "chain", "ip", "mesh", "out")
    began = time.monotonic()
    assert replies(ping(one, OUTSIDE, count=1))
    print(f"traffic passed again after {time.monotonic() - began:.1f} s")
    wait_problem(one, "nothing came back through the gateway n2")
    far.run("nft", "flush", "chain", "ip", "mesh", "out")
    assert not replies(ping(one, OUTSIDE, "-w8", count=1))
    wait_problem(one, "nothing comes back through the gateway n3")


def test_strict_rp_filter_is_named_where_two_nodes_announce_one_lan_and_the_remedy_works(emulate):  # noqa: F811
    need("ip", "ping")
    mesh = emulate(line(2), rate="11")
    one, two = mesh
    host = lan(mesh, one, two)
    host.configure("br0", "192.168.4.100/24", gateways=("192.168.4.2",))
    for station in mesh:
        station.configure("lan0", f"192.168.4.{station.number}/24")
        station.sysctl("net.ipv4.ip_forward", 1)
        station.sysctl("net.ipv4.conf.all.rp_filter", 0)
        station.sysctl("net.ipv4.conf.default.rp_filter", 1)
    mesh.start("--announce", "192.168.4.0/24", "--accept-routes")
    wait_problem(one, "run: sudo sysctl net.ipv4.conf.all.rp_filter=2")
    assert not replies(ping(one, "192.168.4.100", "-I", one.address, "-w2"))
    for station in mesh:
        station.sysctl("net.ipv4.conf.all.rp_filter", 2)
    wait_answering(one, "192.168.4.100", "-I", one.address)
    wait_untroubled(one)
