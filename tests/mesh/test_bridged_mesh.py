"""Real daemons with TAP devices, over three lossy hops. n1 and n4 have no address, and bridge a host each.

server ---- n1 ~~~ n2 ~~~ n3 ~~~ n4 ---- laptop
10.77.0.100
"""

import re
import socket

import pytest

from crelay_tun.lab.emulated.station import wait_for
from tests.mesh.fixtures import LOSSY, emulated, line, need
from tests.mesh.programs import serving, wait_answering, wait_heard
from tests.protocol.endpoint.packets import EVERYONE, ethernet, mac

SERVER = "10.77.0.100"
ETH_P_ALL = 3
SOL_PACKET, PACKET_AUXDATA = 263, 8


def bridge(mesh, node, name, *addresses):
    host = mesh.add_host(name)
    node.run("ip", "link", "add", "br0", "up", "type", "bridge")
    node.cable("lan0", host, "eth0")
    for port in ("crelay0", "lan0"):
        node.run("ip", "link", "set", port, "up", "master", "br0")
    host.configure("eth0", *addresses)
    return host


@pytest.fixture(scope="module")
def mesh():
    need("ip")
    with emulated(line(4, LOSSY), rate="5.5") as mesh:
        for name in ("n1", "n4"):
            mesh[name].start("--tap", addresses=[], wait=False)
        mesh.start("--tap")
        mesh.server = bridge(mesh, mesh["n1"], "server", f"{SERVER}/24", "fd77::100/64")
        mesh.laptop = bridge(mesh, mesh["n4"], "laptop", "fd77::200/64")
        wait_answering(mesh.laptop, "fd77::100")
        yield mesh


def test_a_host_gets_a_dhcp_lease_and_uses_it(mesh, tmp_path):
    config = tmp_path / "udhcpd.conf"
    config.write_text(f"interface eth0\nstart 10.77.0.150\nend 10.77.0.159\nlease_file {tmp_path}/leases\n")
    with serving(mesh.server, "-u", 67, "busybox", "udhcpd", "-f", "-a", "200", config):
        done = mesh.laptop.run("busybox", "udhcpc", "-i", "eth0", "-f", "-q", "-n", "-t", "18", "-s", "/bin/true")
    (address,) = re.findall(r"lease of (10\.77\.0\.15\d) obtained", done.stdout + done.stderr)
    mesh.laptop.configure("eth0", f"{address}/24")
    wait_answering(mesh.laptop, SERVER, "-Mdo", "-s1472", count=3)
    wait_answering(mesh.laptop, mesh["n2"].address, count=3)


def test_neighbour_discovery_finds_a_host_behind_a_bridge(mesh):
    wait_answering(mesh.server, "fd77::200", count=3)


def test_a_full_frame_keeps_its_vlan_tag(mesh):
    """With raw sockets, since a kernel may be built without VLAN devices. It hands the tag over separately."""
    payload = b"tagged" * 250
    with (
        mesh.server.socket(socket.AF_PACKET, socket.SOCK_RAW) as near,
        mesh.laptop.socket(socket.AF_PACKET, socket.SOCK_RAW) as far,
    ):
        near.bind(("eth0", 0))
        far.bind(("eth0", ETH_P_ALL))
        far.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
        tagged = ethernet(mac(7), EVERYONE, payload, kind=0x88B5, vlan=42)

        def arrived():
            frame, extras, *_ = wait_heard(lambda: near.send(tagged), far)
            return frame.endswith(payload) and extras

        extras = wait_for(arrived, "the frame")
    assert memoryview(extras[0][2])[16:18].cast("H")[0] == 42


def test_a_host_moves_to_another_node(mesh):
    def arrive(node, name):
        host = mesh.add_host(name)
        node.cable(name, host, "eth0")
        node.run("ip", "link", "set", name, "up", "master", "br0")
        host.run("ip", "link", "set", "eth0", "address", mac(9).hex(":"))
        host.configure("eth0", "10.77.0.9/24")
        wait_answering(host, SERVER, count=3)
        wait_answering(mesh["n3"], "10.77.0.9", count=3)
        return host

    arrive(mesh["n4"], "before").run("ip", "link", "delete", "eth0")
    arrive(mesh["n1"], "after")
