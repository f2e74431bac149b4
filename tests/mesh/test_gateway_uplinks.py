"""Real daemons: a client, and two gateways whose uplinks fail. Each uplink ends at a host that is 192.0.2.1.

n1 ~~~ n2 ~~~ n3 ~~~ n4
       |             |
     near           far

The times are only printed. Their limits are held with made-up clocks, in tests/host/daemon/test_reach.py and
tests/protocol/overlay/test_over_the_relay.py.
"""

import socket
import time
from contextlib import ExitStack

import pytest

from crelay_tun.lab.emulated.station import wait_for
from tests.mesh.fixtures import LOSSY, emulated, line, need
from tests.mesh.programs import ask, received, wait_logged, wait_problem, wait_untroubled

OUTSIDE, OUTSIDE6 = "192.0.2.1", "2001:db8::1"
GATEWAYS = {"n2": "near", "n4": "far"}
# Where each is done, the command, and its undoing.
FAULTS = {
    "route": (False, "route del default", "route add default via 172.16.0.1", "no route to it outside the mesh"),
    "carrier": (True, "link set eth0 down", "link set eth0 up", "wan0 has no carrier"),
    "silence": (True, f"address del {OUTSIDE}/32 dev lo", f"address add {OUTSIDE}/32 dev lo", "no answer comes from"),
}


@pytest.fixture(scope="module")
def mesh():
    """n2 checks by ping. n4's uplink filters ping, so it checks by TCP. Both accept the other's default route."""
    need("ip")
    with emulated(line(4, LOSSY), rate="5.5") as mesh, ExitStack() as stack:
        mesh.uplinks, mesh.listeners = {}, {}
        for name, host_name in GATEWAYS.items():
            gateway, host = mesh[name], mesh.add_host(host_name)
            gateway.cable("wan0", host, "eth0")
            host.configure("eth0", "172.16.0.1/24", "fd16::1/64")
            host.configure("lo", f"{OUTSIDE}/32", f"{OUTSIDE6}/128")
            host.sysctl("net.ipv4.conf.all.rp_filter", 0)
            host.sysctl("net.ipv4.conf.eth0.rp_filter", 0)
            host.sysctl("net.ipv6.conf.eth0.keep_addr_on_down", 1)
            gateway.configure("wan0", "172.16.0.2/24", "fd16::2/64", gateways=("172.16.0.1", "fd16::1"))
            gateway.sysctl("net.ipv4.ip_forward", 1)
            gateway.sysctl("net.ipv6.conf.all.forwarding", 1)
            mesh.uplinks[name], mesh.listeners[name] = host, stack.enter_context(host.socket())
            mesh.listeners[name].bind(("0.0.0.0", 7777))
        mesh.uplinks["n4"].sysctl("net.ipv4.icmp_echo_ignore_all", 1)
        web = stack.enter_context(mesh.uplinks["n4"].socket(kind=socket.SOCK_STREAM))
        web.bind(("0.0.0.0", 443))
        web.listen(1000)
        common = ("--announce", "0.0.0.0/0,::/0", "--accept-routes", "--announce-check")
        mesh["n2"].start(*common, f"{OUTSIDE},{OUTSIDE6}", wait=False)
        mesh["n4"].start(*common, f"{OUTSIDE}:443,172.16.0.1:444", "--announce", "172.16.0.0/24", wait=False)
        mesh.start("--accept-routes")
        mesh.sender = stack.enter_context(mesh["n1"].socket())
        wait_for(lambda: offers(mesh, "n2") and offers(mesh, "n4") and used(mesh), "both gateways")
        yield mesh


def offers(mesh, name):
    routes = ask(mesh["n1"], "routes")["routes"]
    return any(route["name"] == name and {"0.0.0.0/0", "::/0"} <= set(route["prefixes"]) for route in routes)


def used(mesh):
    try:
        mesh.sender.sendto(b"probe", (OUTSIDE, 7777))
    except OSError:  # there is no route yet
        return set()
    time.sleep(0.1)
    return {name for name, listener in mesh.listeners.items() if received(listener)}


@pytest.mark.parametrize("fault", ["route", "carrier", "silence"])
def test_traffic_moves_to_the_other_gateway_and_the_first_comes_back(mesh, fault):
    beyond, harm, mend, words = FAULTS[fault]
    near, far = mesh["n2"], mesh["n4"]
    if wait_for(lambda: used(mesh), "traffic", pause=0) != {"n2"}:  # a client stays with a gateway that works
        far.run("ip", *FAULTS["route"][1].split())
        wait_for(lambda: used(mesh) == {"n2"}, "the nearer gateway", pause=0)
        far.run("ip", *FAULTS["route"][2].split())
        wait_for(lambda: offers(mesh, "n4") and used(mesh) == {"n2"}, "the further gateway to stand by")
    place, returns = mesh.uplinks["n2"] if beyond else near, near.log().count("0.0.0.0/0 is announced again")
    place.run("ip", *harm.split())
    started = time.monotonic()
    wait_for(lambda: "n4" in used(mesh), "the other gateway", pause=0)
    print(f"{fault}: traffic passed again after {time.monotonic() - started:.1f} s")
    wait_problem(near, words)
    place.run("ip", *mend.split())
    wait_for(lambda: offers(mesh, "n2"), "the gateway to come back")
    wait_logged(near, "0.0.0.0/0 is announced again", returns)
    wait_untroubled(near)
    assert near.log().count("0.0.0.0/0 is announced again") == returns + 1


def test_only_the_network_whose_check_fails_is_withdrawn(mesh):
    wait_problem(mesh["n4"], "172.16.0.0/24 is not announced for now: no answer comes from 172.16.0.1:444")
    wait_for(lambda: offers(mesh, "n4"), "its default routes")
    assert f"from {OUTSIDE}:443" not in mesh["n4"].log()
    assert f"no answer comes from {OUTSIDE6}" not in mesh["n2"].log()
