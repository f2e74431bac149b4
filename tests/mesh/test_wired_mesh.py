"""Real daemons joined by cables and by an Internet path."""

import contextlib
import os
import socket
import time

import pytest

from crelay_tun.lab.emulated.station import COMMAND, PATIENCE, wait_for
from crelay_tun.lab.emulated.traffic import Download, transfer
from crelay_tun.lab.emulated.uplink import OUTSIDE, Path, Uplink
from crelay_tun.lab.topology import Topology
from tests.mesh.fixtures import emulate, line, need  # noqa: F401
from tests.mesh.programs import ask, reload, wait_logged


def lay_cable(a, b, device="eth0"):
    for station in (a, b):
        station.sysctl("net.ipv6.conf.default.accept_dad", 0)
    a.cable(device, b, device)
    a.configure(device)
    b.configure(device)


def islands(nodes, *deaf):
    """A line, in which each node of these numbers and the next do not hear each other."""
    whole, cut = line(nodes), [{f"n{number}", f"n{number + 1}"} for number in deaf]
    return Topology(whole.nodes, {ends: link for ends, link in whole.links.items() if set(ends) not in cut})


def configure(mesh, station, *lines):
    """Start it from a file with these lines and no radio, or reload that."""
    file = mesh.folder / f"{station.name}.toml"
    common = f'name = "{station.name}"', f'address = "{station.address}/24"', 'key-file = "mesh.key"'
    file.write_text("\n".join([*common, *lines]))
    if not station.daemon:
        station.launch(*COMMAND, "up", "--config", file, wait=False)
        return
    reload(station, expect="reload")


def wires(station):
    samples = station.metrics().samples
    return {sample.labels["via"]: sample.value for sample in samples if sample.name == "crelay_link_up"}


def udp_ports(station):
    tables = station.run("cat", "/proc/net/udp", "/proc/net/udp6").stdout.splitlines()
    return {int(row.split()[1].partition(":")[2], 16) for row in tables if "local_address" not in row}


def carries(a, b):
    data = os.urandom(100_000)
    return transfer(a, b, b.address, data) == data and transfer(b, a, a.address, data) == data


def test_a_cable_with_no_addresses_then_a_peer_behind_nat_added_and_removed_on_reload(emulate):  # noqa: F811
    """n1 ===== n2, and n1 --- NAT --- MTU 1400, 2% lost --- n2"""
    need("ip")
    mesh = emulate(line(2))
    a, b = mesh
    for station in mesh:
        configure(mesh, station, 'link = "eth0"')
    for station in mesh:
        station.wait_ready()
    lay_cable(a, b)  # the device comes only now
    mesh.wait_connected("n1", "n2")
    assert carries(a, b)
    assert udp_ports(a) == {9778, 9779}

    with Uplink(a, b, Path(delay=0.005, loss=0.02, mtu=1400)) as uplink, Download(a, b, b.address) as download:

        def flows():
            before = download.received
            return wait_for(lambda: download.received > before + 300_000, "the transfer to go on")

        configure(mesh, b, 'link = "eth0"', "listen = 4777")
        configure(mesh, a, 'link = "eth0"', f'peer = "{OUTSIDE}:4777"')
        wait_for(lambda: wires(a) == {"eth0": 1, f"{OUTSIDE}:4777": 1}, "both wires", pause=0.2)
        configure(mesh, b, "listen = 4777")
        assert udp_ports(b) == {4777}
        wait_for(lambda: uplink.up.fates["carried"] > 300, "traffic on the uplink")
        uplink.move("198.51.100.77")
        assert flows()

        with b.socket() as taken:
            taken.bind(("", 4778))
            configure(mesh, b, "listen = 4778")
        wait_logged(b, "another program has that UDP port")
        assert udp_ports(b) == {4777}
        assert flows()
    assert uplink.fragments == 0 < uplink.up.fates["too long"]


@pytest.mark.parametrize(
    ("near", "far", "router", "offered"),
    [
        ("192.0.2.2/24", "198.51.100.2/24", ("192.0.2.1/24", "198.51.100.1/24"), "0.0.0.0/0"),
        pytest.param(
            "2001:db8:1::2/64",
            "2001:db8:2::2/64",
            ("2001:db8:1::1/64", "2001:db8:2::1/64"),
            "::/0",
            marks=pytest.mark.heavy,
        ),
    ],
    ids=["IPv4", "IPv6"],
)
def test_the_tunnel_does_not_run_through_itself_when_routes_say_so(emulate, near, far, router, offered):  # noqa: F811
    """n1 --- router --- n2, a gateway. The routes to each other's outer address then lead into the mesh."""
    need("ip")
    mesh = emulate(line(2))
    (a, b), middle = mesh, mesh.add_host("router")
    middle.sysctl("net.ipv6.conf.all.forwarding" if ":" in near else "net.ipv4.ip_forward", 1)
    for station, address, gateway in zip(mesh, (near, far), router, strict=True):
        station.radios.clear()
        for name in ("all", "default"):
            station.sysctl(f"net.ipv4.conf.{name}.rp_filter", 2)
        middle.cable(station.name, station, "eth0")
        middle.configure(station.name, gateway)
        station.configure("eth0", address, gateways=(gateway.partition("/")[0],))
    near, far = near.partition("/")[0], far.partition("/")[0]
    b.start("--listen", "4777", "--announce", offered, wait=False)
    a.start("--peer", f"[{far}]:4777" if ":" in far else f"{far}:4777", "--accept-routes")
    b.wait_ready()
    wait_for(lambda: f"route to {offered} installed" in a.log(), "the default route")
    for station, other in ((a, far), (b, near)):
        station.run("ip", "route", "add", other, "dev", "crelay0")
        assert "crelay0" in station.run("ip", "route", "get", other).stdout
    time.sleep(1.2)  # the daemons ask for their routes every second
    assert carries(a, b)
    a.run("ip", "-6" if ":" in far else "-4", "route", "del", "default", "dev", "eth0")
    before = ask(a)["packets"]["sent"]
    wait_for(lambda: "outside the mesh" in a.log(), "the problem to be named")
    assert ask(a)["packets"]["sent"] - before < 10


@pytest.mark.heavy
def test_a_cable_beside_a_radio_is_pulled_and_put_back_under_one_connection(emulate):  # noqa: F811
    need("ip")
    mesh = emulate(line(2), rate="54")
    a, b = mesh
    lay_cable(a, b)
    mesh.start("--link", "eth0")
    mesh.wait_connected("n1", "n2")
    with Download(a, b, b.address) as download:
        for state, via in (("up", "eth0"), ("down", "mon0"), ("up", "eth0")):
            b.run("ip", "link", "set", "eth0", state)
            wait_for(lambda via=via: ask(a, "routes")["routes"][0]["via"] == [via], f"the route by {via}")
            before = download.received
            wait_for(lambda before=before: download.received > before + 1_000_000, "the transfer to go on")
    assert "is down" not in a.log()


@pytest.mark.heavy
def test_two_radio_meshes_joined_by_a_cable_are_one_and_a_broadcast_arrives_once(emulate):  # noqa: F811
    """n1 ~~~ n2 ~~~ n3 ===== n4 ~~~ n5 ~~~ n6"""
    mesh = emulate(islands(6, 3), rate="24")
    lay_cable(mesh["n3"], mesh["n4"])
    for name in ("n3", "n4"):
        mesh[name].start("--link", "eth0", wait=False)
    mesh.start()
    for source in mesh:
        for goal in mesh:
            if goal is not source:
                mesh.wait_connected(source.name, goal.name)
    with contextlib.ExitStack() as stack:
        ears = {station.name: stack.enter_context(station.socket()) for station in mesh}
        for ear in ears.values():
            ear.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            ear.bind(("", 7000))
            ear.settimeout(PATIENCE)
        for name, ear in ears.items():
            ear.sendto(name.encode(), ("10.77.0.255", 7000))
        for ear in ears.values():
            assert sorted(ear.recv(9).decode() for _ in ears) == list(ears)  # its own comes from its kernel
        time.sleep(3)
        for ear in ears.values():
            ear.setblocking(False)
            with pytest.raises(BlockingIOError):
                ear.recv(9)
