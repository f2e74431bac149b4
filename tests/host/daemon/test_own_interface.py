"""Other programs meddle with a real daemon's interface:  n1 - n2, which announces a network.

How soon it is put right is for benchmarks/recovery.py.
"""

import json
import os
import signal
import subprocess
from configparser import ConfigParser
from fnmatch import fnmatch

import pytest

from crelay_tun.host import processes
from crelay_tun.host.config.config import DEFAULT_INTERFACE
from crelay_tun.host.tun import network_managers, watchdog
from crelay_tun.lab.emulated.station import COMMAND, wait_for
from tests.host.samples import ROOT
from tests.host.stations import altered, devices, up
from tests.mesh.fixtures import emulated, line, need
from tests.mesh.programs import (
    ask,
    largest_datagram_crosses,
    wait_answering,
    wait_logged,
    wait_problem,
    wait_untroubled,
)

PUT_RIGHT = "that is put right"
BEHIND = "192.168.4.1"


def ip(station, *commands):
    """At one stroke: were `ip` held up midway, the daemon would put the first half right by itself."""
    with station.spawn("ip", "-batch", "-", stdin=subprocess.PIPE) as program:
        os.kill(station.pid, signal.SIGSTOP)
        try:
            program.communicate("\n".join(commands) + "\n")
        finally:
            os.kill(station.pid, signal.SIGCONT)
    assert program.returncode == 0


def state(station):
    """All that the daemon keeps."""
    shown = station.run("ip", "-json", "address", "show", "crelay0", check=False).stdout
    (link,) = json.loads(shown or "[{}]")
    routes = [
        station.run("ip", family, "route", "show", "table", "all", "dev", "crelay0", check=False).stdout
        for family in ("-4", "-6")
    ]
    return (
        [link.get(key) for key in ("mtu", "address", "txqlen", "master")],
        "UP" in link.get("flags", ()),
        {each["local"] for each in link.get("addr_info", ()) if each["scope"] == "global"},
        {
            row.strip()
            for row in "".join(routes).splitlines()
            if not row.startswith(("broad", "multi")) and "fe80" not in row
        },
    )


def undone(station, *commands):
    before, said = state(station), station.log().count(PUT_RIGHT)
    ip(station, *commands)
    wait_logged(station, PUT_RIGHT, said)
    try:
        wait_for(lambda: state(station) == before, "all to be as it was")
    finally:
        assert state(station) == before
    return said + 1


@pytest.fixture(scope="module", params=["tun", "tap"])
def pair(request):
    need("ip")
    with emulated(line(2), rate="54") as mesh:
        one, two = mesh
        mesh.tap = request.param == "tap"
        two.configure("lo", f"{BEHIND}/32")
        for station, flags in ((one, ["--accept-routes"]), (two, ["--announce", "192.168.4.0/24"])):
            station.start("--address", f"fd77::{station.number}/64", *(["--tap"] if mesh.tap else flags), wait=False)
        mesh.start()
        mesh.targets = [two.address, "fd77::2", *([] if mesh.tap else [BEHIND])]
        for address in mesh.targets:
            wait_answering(one, address)
        yield mesh


MEDDLING = {
    "addresses flushed": ["address flush dev crelay0"],
    "routes flushed": ["route flush dev crelay0"],
    "local and IPv6 routes removed": ["route del local 10.77.0.1 dev crelay0 table local", "route del fd77::/64"],
    "MTU too small for IPv6": ["link set crelay0 mtu 1000"],
    "down": ["link set crelay0 down"],
    "down and up": ["link set crelay0 down", "link set crelay0 up"],
    "renamed": ["link set crelay0 down", "link set crelay0 name other"],
    "deleted": ["link del crelay0"],
}


@pytest.mark.parametrize("case", MEDDLING)
def test_it_is_put_right_and_logged_once(pair, case):
    one = pair["n1"]
    said = undone(one, *MEDDLING[case])
    for address in pair.targets:
        wait_answering(one, address)
    wait_untroubled(one)
    assert one.log().count(PUT_RIGHT) == said


def test_the_largest_datagram_crosses_the_device_that_was_made_again(pair):
    undone(pair["n1"], *MEDDLING["deleted"])
    for address in pair.targets:
        wait_answering(pair["n1"], address)
        assert largest_datagram_crosses(pair["n1"], pair["n2"], address)


def test_another_device_over_the_subnet_is_named_and_a_users_additions_stay(pair):
    one = pair["n1"]
    said = one.log().count(PUT_RIGHT)
    ip(one, "address add 10.99.0.1/24 dev crelay0", "route add 239.0.0.0/8 dev crelay0")
    before = state(one)
    ip(one, "link add lan0 up type veth peer name lan1", "link set lan1 up", "address add 10.77.0.200/24 dev lan0")
    wait_problem(one, "lan0 has 10.77.0.0/24")
    ip(one, "address flush dev lan0", "address add 10.1.1.1/8 dev lan0")
    wait_problem(one, "hides that part of 10.0.0.0/8 on lan0")
    ip(one, "route add default dev lan0 table 7", "rule add priority 7 table 7")
    wait_problem(one, "lan0 is preferred by a rule")
    ip(one, "link del lan0")
    wait_untroubled(one)
    assert (state(one), one.log().count(PUT_RIGHT)) == (before, said)


def test_a_bridged_device_keeps_its_bridge_and_a_fight_is_named_and_not_kept_up(mesh):
    one = mesh["n1"]
    unforgiving = altered("from crelay_tun.host.tun import watchdog; watchdog.CONFLICT_SECONDS = 3600.0")
    one.launch(*unforgiving, *up(mesh, "--tap")[len(COMMAND) :])
    ip(one, "link add br0 up type bridge", "link set crelay0 master br0", "address flush dev crelay0")
    ip(one, "address add 10.77.0.1/24 dev br0")
    undone(one, "link set crelay0 mtu 1400")
    undone(one, "link del crelay0")
    assert state(one)[0][3] == "br0" and not state(one)[2]
    assert "clashes" not in one.log() and one.log().count(PUT_RIGHT) == 2

    def fought():
        ip(one, "link set crelay0 down")
        return "again and again" in one.log()

    wait_for(fought, "the daemon to give way", pause=0.15)
    wait_problem(one, "set crelay0 down again and again")
    assert not state(one)[1]
    assert one.log().count(PUT_RIGHT) == watchdog.PROMPT_REPAIRS


def test_a_bridge_that_is_made_in_the_middle_of_a_look_is_no_clash(mesh):
    one = mesh["n1"]
    code = """if True:
        import os
        from crelay_tun.host.tun import watchdog
        def overlaps(*arguments, real=watchdog.overlaps):
            if os.system("ip link add br0 up type bridge 2>/dev/null") == 0:
                os.system("ip link set crelay0 master br0; ip a flush crelay0; ip a add 10.77.0.1/24 dev br0")
            return real(*arguments)
        watchdog.overlaps = overlaps
    """
    one.launch(*altered(code), *up(mesh, "--tap")[len(COMMAND) :])
    undone(one, "link set crelay0 mtu 1400")
    assert state(one)[0][3] == "br0" and "clashes" not in one.log()


def test_what_cannot_be_undone_is_a_problem_here_and_at_the_sender_until_it_can(mesh):
    one, two = mesh
    impatient = altered("from crelay_tun.protocol.overlay import delivery_check; delivery_check.ASK_SECONDS = 1.0")
    one.launch(*impatient, *up(mesh, "--rate", "54")[len(COMMAND) :], wait=False)
    mesh.start()
    wait_answering(one, two.address)
    ip(two, "link del crelay0", "link add crelay0 type bridge")
    wait_problem(two, "cannot be undone: the interface crelay0 exists already")
    with one.spawn("ping", "-nq", "-i0.2", "-w300", two.address) as pings:
        wait_for(lambda: one.metric("crelay_path_undelivered") == 1, "the sender to notice", pause=0.5)
        wait_problem(one, "interface there refuses them")
        pings.kill()
    ip(two, "link del crelay0")
    wait_answering(one, two.address)
    wait_untroubled(two)
    two.cli("down")
    assert two.stop() == 0 and "crelay0" not in devices(two)


def test_tables_that_cannot_be_read_are_a_problem_until_they_can(mesh):
    """While the file exists, this daemon's reading of the tables fails."""
    one, broken = mesh["n1"], mesh.folder / "broken"
    code = (
        "import os; from crelay_tun.host.tun.kernel_tables import KernelTables as Tables; read = Tables.read;"
        f"Tables.read = lambda netlink: [][0] if os.path.exists({str(broken)!r}) else read(netlink)"
    )
    one.launch(*altered(code), *up(mesh)[len(COMMAND) :])
    broken.touch()
    ip(one, "address flush dev crelay0")
    wait_problem(one, "the interface is not watched")
    broken.unlink()
    wait_for(lambda: PUT_RIGHT in one.log(), "the repair")
    wait_for(lambda: "is not watched" not in str(ask(one)["problems"]), "the problem to go")


def test_the_shipped_files_keep_network_managers_off_the_default_names():
    manager, networkd = ConfigParser(), ConfigParser()
    manager.read(ROOT / "packaging/NetworkManager.conf")
    networkd.read(ROOT / "packaging/systemd.network")
    assert not manager.getboolean("device-crelay-tun", "managed") and networkd.getboolean("Link", "Unmanaged")
    listed = manager["device-crelay-tun"]["match-device"].replace("interface-name:", "").split(",")
    for patterns in (listed, networkd["Match"]["Name"].split()):
        names = (DEFAULT_INTERFACE, "crmon3", "wlan0", "eth0")
        assert [any(fnmatch(name, each) for each in patterns) for name in names] == [True, True, False, False]


def test_the_likely_program_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(processes, "PROCESSES", tmp_path)
    assert "monitor dev hill" in network_managers.describe_conflict("hill", "set hill down", 30)
    os.mkdir(tmp_path / "7")
    (tmp_path / "7/comm").write_text("systemd-network\n")
    assert "probably systemd-networkd: give hill" in network_managers.describe_conflict("hill", "set hill down", 30)
