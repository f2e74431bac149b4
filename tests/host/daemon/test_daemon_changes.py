"""Reloads, kernel routes and overload, with real daemons in network namespaces:  n1 - n2."""

import json
import os
import signal
import time
from pathlib import Path

from crelay_tun.host.config.identity import read_key
from crelay_tun.lab.emulated.station import COMMAND, wait_for
from crelay_tun.lab.emulated.traffic import Stream
from crelay_tun.lab.emulated.usage import cpu_seconds
from tests.host.samples import write
from tests.mesh.programs import ask, reload, wait_complete, wait_flowing, wait_problem


def installed(station):
    tables = (station.run("ip", family, "-json", "route", "show", "proto", "177").stdout for family in ("-4", "-6"))
    return {route["dst"] for table in tables for route in json.loads(table or "[]")}


def test_reloads_change_the_key_and_addresses_under_traffic_and_a_bad_file_changes_nothing(mesh):
    one, two = mesh
    new = mesh.new_key("new.key")

    def configure(station, more, key="mesh.key", address=""):
        text = f'radio = "mon0"\nrate = 54\nkey-file = "{key}"\naddress = "{address}{station.address}/24"\n{more}'
        return write(mesh.folder / f"{station.name}.toml", text)

    def change(station, *settings, expect="settings reloaded", **more):
        configure(station, *settings, **more)
        reload(station, expect)
        wait_flowing(stream)  # in each state

    for station in mesh:
        station.launch(*COMMAND, "up", "--config", configure(station, ""))
    mesh.wait_connected("n1", "n2")
    with Stream(one, two, two.address, per_second=100) as stream:
        for settings in (['second-key-file = "new.key"'], ['second-key-file = "mesh.key"', "new.key"], ["", "new.key"]):
            for station in mesh:
                change(station, *settings)
        change(two, 'name = "mast"\nmtu = 1400\nchannel = 6', "new.key", address="fd77::2/64,")
        change(two, "mut = 1300", expect="the nearest is 'mtu'")
        change(two, 'metrics = "10.1.1.1:80"', address="10.88.0.2/24,", expect="cannot serve metrics")
        wait_complete(stream)

    status = two.json("status")
    assert (status["node"]["name"], status["mtu"], status["metrics"]) == ("mast", 1400, "127.0.0.1:9777")
    assert status["key_fingerprints"] == [read_key(new).fingerprint]
    assert any("old settings stay" in problem for problem in status["problems"]) and "channel" in status["notes"][0]
    (link,) = json.loads(two.run("ip", "-json", "address", "show", "crelay0").stdout)
    assert (link["mtu"], {each["local"] for each in link["addr_info"]}) == (1400, {"10.77.0.2", "fd77::2"})


def test_accepted_routes_never_displace_the_hosts_own(mesh):
    one, two = mesh
    one.cable("lan0", mesh.add_host("router"), "eth0")
    one.configure("lan0", "192.168.1.2/24", gateways=("192.168.1.1",))
    offered = "0.0.0.0/0, 0.0.0.0/1, 192.168.1.0/24, 192.168.1.128/25, 172.16.5.0/24, fd05::/64"
    two.run("ip", "route", "add", "default", "dev", "lo")
    two.run("ip", "route", "add", "fd05::/64", "dev", "lo")
    one.start("--accept-routes", "--address", "fd77::1/64", wait=False)
    two.start("--announce", offered, "--address", "fd77::2/64")
    one.wait_ready()
    harmless = {"default", "192.168.1.0/24", "fd05::/64"}
    wait_for(lambda: installed(one) == {*harmless, "172.16.5.0/24"}, "the routes")
    for address, device in (
        ("1.2.3.4", "lan0"),
        ("192.168.1.200", "lan0"),
        ("172.16.5.1", "crelay0"),
        ("fd05::1", "crelay0"),
    ):
        assert f" dev {device} " in one.run("ip", "route", "get", address).stdout
    wait_problem(one, "192.168.1.128/25 is not installed")
    assert "sysctl net.ipv4.ip_forward=1" in two.cli("status").stdout

    one.run("ip", "route", "add", "172.16.0.0/16", "via", "192.168.1.1")
    wait_for(lambda: installed(one) == harmless, "the newly covered route to go")
    one.run("ip", "link", "set", "lan0", "down")
    wait_for(lambda: len(installed(one)) == 6, "every route, now that the host has none")
    two.kill()
    two.start()
    wait_for(lambda: not installed(one), "the routes to go with their announcements")


def run_briefly(stations):
    """After a stop so long that, however fast the machine, the waits for answers are nothing beside it.

    On a busy machine a daemon's turn lasts until it has had some of the CPU, or wants none.
    """

    def served(pid, before):
        runnable = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "R"
        return not runnable or cpu_seconds(pid) > before + 0.002

    used = {station.pid: cpu_seconds(station.pid) for station in stations}
    for how, seconds in (signal.SIGSTOP, 0.4), (signal.SIGCONT, 0.01):
        for pid in used:
            os.kill(pid, how)
        time.sleep(seconds)
    wait_for(lambda: all(served(*each) for each in used.items()), "the daemons to run", pause=0.001)


def test_on_a_slow_core_a_flood_gets_through_in_part_routes_stay_up_and_status_says_why(mesh):
    """Both daemons run for a fortieth of the time, and are offered far more than they can then carry."""
    one, two = mesh
    mesh.start()
    mesh.wait_connected("n1", "n2")
    progress = {0}

    def overloaded_and_carrying():
        for _ in range(5):
            run_briefly(mesh)
        progress.add(len(flood.arrivals))
        return len(progress) > 3 and "the CPU cannot keep up" in one.log() and one.metric("crelay_cpu_overloaded")

    with Stream(one, two, two.address, per_second=4000, size=1400) as flood:
        wait_for(overloaded_and_carrying, "packets to pass in three spans, and the CPU to be blamed", pause=0)
        assert any("CPU cannot keep up" in problem for problem in ask(one)["problems"])
    assert len(flood.arrivals) < flood.sent
    assert (flood.corrupt, flood.duplicates) == (0, 0)
    assert "is down" not in one.log() + two.log()
