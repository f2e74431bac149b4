"""How a real daemon starts and ends, in network namespaces:  n1 - n2."""

import json
import signal
import socket
import subprocess
import sys

import pytest

from crelay_tun.host.config.config import DEFAULT_METRICS
from crelay_tun.lab.emulated.client import environment
from crelay_tun.lab.emulated.station import COMMAND, PATIENCE
from tests.host.stations import devices, up
from tests.mesh.fixtures import need


@pytest.mark.parametrize("how", ["down", signal.SIGTERM, signal.SIGINT])
def test_it_ends_cleanly(mesh, how):
    one = mesh["n1"]
    one.start()
    if how == "down":
        one.cli("down")
        assert "crelay0" not in devices(one)
    assert one.stop(signal.SIGCONT if how == "down" else how) == 0
    assert "crelay0" not in devices(one) and "Traceback" not in one.log()


def test_its_route_asks_tcp_for_ecn(mesh):
    need("ip")
    mesh["n1"].start()
    assert "features ecn" in mesh["n1"].run("ip", "route", "show", "dev", "crelay0").stdout


def test_what_is_missing_gets_one_line_and_nothing_stays(mesh):
    need("setpriv", "unshare")
    one = mesh["n1"]
    before = devices(one)
    hide_tun = ("unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /dev/net && exec "$@"', "sh")
    one.sysctl("net.ipv6.conf.default.disable_ipv6", 1)
    for command, words in (
        ((*hide_tun, *up(mesh)), "modprobe tun"),
        (("setpriv", "--bounding-set=-net_admin", *up(mesh)), "CAP_NET_ADMIN"),
        (("setpriv", "--bounding-set=-net_raw", *up(mesh)), "CAP_NET_RAW"),
        (up(mesh, "--radio", "wlan9"), "wlan9"),
        (up(mesh, "--address", "fd77::1/64"), "IPv6 is off"),
        (up(mesh, "--metrics", "10.77.0.9:9777"), "does not have that address"),
    ):
        result = one.run(*command, check=False)
        (message,) = (line for line in result.stderr.splitlines() if "MTU" not in line)
        assert result.returncode == 1 and words in message
        assert devices(one) == before


@pytest.mark.parametrize("kind", ["--no-tap", "--tap"])
def test_ready_means_that_the_addresses_can_be_bound_and_metrics_use_one(mesh, kind):
    one = mesh["n1"]
    one.launch(*up(mesh, kind, "--address", "fd77::1/64", "--mtu", "1400", "--metrics", "[fd77::1]:80"))
    with one.socket() as four, one.socket(socket.AF_INET6, socket.SOCK_STREAM) as six:
        four.bind(("10.77.0.1", 0))
        six.connect(("fd77::1", 80))
        six.send(b"GET /metrics HTTP/1.0\r\n\r\n")
        assert b"crelay_radio_up 1" in six.makefile("rb").read()
    (link,) = json.loads(one.run("ip", "-json", "address", "show", "crelay0").stdout)
    assert (link["mtu"], link["link_type"]) == (1400, "ether" if kind == "--tap" else "none")
    assert kind == "--tap" or {each["local"] for each in link["addr_info"]} == {"10.77.0.1", "fd77::1"}


def test_two_daemons_share_a_host_and_the_default_port_is_only_a_warning(mesh):
    one = mesh["n1"]
    one.launch(*up(mesh))
    other = (*COMMAND, "up", "--radio", "mon0", "--tap", "--key-file", mesh.new_key("b"), "--interface", "second")
    with one.spawn(*other, stderr=subprocess.PIPE) as second:
        try:
            assert "the port is taken" in second.stderr.readline()
            assert "is up" in second.stderr.readline()
            assert "crelay0, second" in one.cli("status", check=False).stderr
            first, again = (one.json("status", "--interface", name) for name in ("crelay0", "second"))
            assert (first["metrics"], again["metrics"]) == ("{}:{}".format(*DEFAULT_METRICS), None)
            assert first["node"]["id"] != again["node"]["id"]
        finally:
            second.terminate()


def test_the_id_survives_a_crash_and_a_new_address(mesh):
    one = mesh["n1"]
    one.start()
    before = one.json("status")["node"]["id"]
    one.kill()
    one.start(addresses=["10.9.0.1/16"])
    assert one.json("status")["node"]["id"] == before


def test_the_watchdog_is_fed_while_the_loop_runs(mesh):
    one = mesh["n1"]
    with one.socket(socket.AF_UNIX) as manager:
        manager.bind("\0manager")
        manager.settimeout(PATIENCE)
        with one.spawn(
            *up(mesh), env=environment() | {"NOTIFY_SOCKET": "@manager", "WATCHDOG_USEC": "90000"}
        ) as daemon:
            try:
                assert [manager.recv(100) for _ in range(4)] == [b"READY=1", *[b"WATCHDOG=1"] * 3]
            finally:
                daemon.terminate()
            assert b"STOPPING=1" in iter(lambda: manager.recv(100), b"")


def test_without_the_c_codec_it_forwards_and_says_so(mesh):
    one, two = mesh
    code = "import sys; sys.modules['crelay_tun.coding.native'] = None; from crelay_tun.cli.main import main; main()"
    one.launch(sys.executable, "-c", code, *up(mesh, "--rate", "54")[len(COMMAND) :], wait=False)
    two.start()
    one.wait_ready()
    mesh.wait_connected("n1", "n2")
    status = one.json("status")
    assert status["codec"] == "reference" and any("C codec did not load" in each for each in status["problems"])


def test_it_runs_in_an_unprivileged_user_namespace(mesh):
    """The daemon's own namespace, inside the station's, with a radiotap TAP device that leads nowhere."""
    need("unshare")
    isolate = ("unshare", "--user", "--map-root-user", "--net")
    one = mesh["n1"]
    if one.run(*isolate, "true", check=False).returncode:
        pytest.skip("user namespaces are not allowed")
    code = (
        "import fcntl, pytun; radio = pytun.TunTapDevice('mon0', pytun.IFF_TAP | pytun.IFF_NO_PI);"
        "fcntl.ioctl(radio, 0x400454CD, 803); radio.up();"  # TUNSETLINK
        "from crelay_tun.cli.main import main; main()"
    )
    with one.spawn(*isolate, sys.executable, "-c", code, *up(mesh)[len(COMMAND) :], stderr=subprocess.PIPE) as daemon:
        try:
            assert any("crelay0 is up on mon0" in line for line in daemon.stderr)
        finally:
            daemon.terminate()
        assert daemon.wait(PATIENCE) == 0
