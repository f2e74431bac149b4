"""Which networks a host may announce, by its routes, and the setting that names addresses to check."""

from ipaddress import ip_interface, ip_network
from types import SimpleNamespace

import pytest

from crelay_tun.host.config import config
from crelay_tun.host.config.config import Config
from crelay_tun.host.errors import UserError
from crelay_tun.host.tun import reachability as reach
from crelay_tun.host.tun import uplink_checks as checks
from crelay_tun.host.tun.kernel_tables import IFF_RUNNING, LOCAL, MAIN_TABLE, UNICAST, Address, KernelTables, Route
from crelay_tun.host.tun.uplink_checks import by_prefix

MESH, LAN, WAN, BLACKHOLE = 9, 2, 3, 6
NET = "192.168.4.0/24"


def route(network, device, carrier=True, kind=UNICAST, metric=0, table=MAIN_TABLE):
    return Route(ip_network(network), table, kind, 3, metric, (device,), (device,) if carrier else (), False)


DEFAULT = route("0.0.0.0/0", WAN, metric=100)


@pytest.mark.parametrize(
    ("prefix", "routes", "reached"),
    [
        ("0.0.0.0/0", [DEFAULT], True),
        ("0.0.0.0/0", [route("0.0.0.0/1", WAN), route("128.0.0.0/1", WAN)], True),
        ("0.0.0.0/0", [route("0.0.0.0/0", WAN, table=51820)], True),
        ("0.0.0.0/0", [route("0.0.0.0/0", 1, kind=LOCAL, table=100)], True),
        ("0.0.0.0/0", [route(NET, LAN)], False),
        ("0.0.0.0/0", [route("0.0.0.0/0", MESH)], False),
        ("0.0.0.0/0", [DEFAULT, route("0.0.0.0/0", LAN, carrier=False)], False),  # the kernel still prefers it
        ("0.0.0.0/0", [DEFAULT, route("0.0.0.0/0", 0, kind=BLACKHOLE)], False),
        ("::/0", [DEFAULT, route("fe80::/64", WAN)], False),
        (NET, [DEFAULT], True),
        (NET, [route("192.168.0.0/16", LAN)], True),
        (NET, [DEFAULT, route(NET, LAN, carrier=False)], False),
        (NET, [DEFAULT, route(NET, MESH)], False),
        (NET, [route("192.168.4.1/32", LAN, kind=LOCAL, table=255)], False),
        ("192.168.0.0/16", [route("192.168.0.0/16", 0, kind=BLACKHOLE), route(NET, LAN)], True),
        ("10.0.0.0/8", [route("10.77.0.0/24", MESH)], False),
    ],
)
def test_what_counts_as_a_usable_route(prefix, routes, reached):
    assert (reach.Reachability().obstacle(ip_network(prefix), KernelTables(routes, []), MESH) is None) == reached


def test_the_default_route_does_not_stand_in_for_a_network_that_has_gone():
    judge, lan = reach.Reachability(), route(NET, LAN)
    verdicts = [
        judge.obstacle(lan.network, KernelTables(routes, []), MESH) for routes in ([DEFAULT, lan], [DEFAULT], [lan])
    ]
    assert [verdict is None for verdict in verdicts] == [True, False, True]


@pytest.mark.parametrize("flags", [0, IFF_RUNNING])
def test_a_service_address_counts_while_its_device_runs(monkeypatch, flags):
    monkeypatch.setattr(reach, "device_flags", lambda index: flags)
    tables = KernelTables([DEFAULT], [Address(ip_interface("192.168.4.53/32"), LAN)])
    assert (reach.Reachability().obstacle(ip_network(NET), tables, MESH) is None) == bool(flags)


def load(named):
    flags = {"radio": "wlan1", "key-file": "k", "address": "10.77.0.1/24", "announce": f"0.0.0.0/0, {NET}, fd05::/64"}
    return config.build(config.parse_flags(flags | {"announce-check": named}))


def test_each_check_speaks_for_the_longest_prefix_that_holds_it():
    found = load(["192.0.2.1, 192.168.4.9:22", "[fd05::1]:443", "fd05::2", "[fd05::3]"])
    spoken = by_prefix(found.announce_check, found.announce)
    assert {str(prefix): " ".join(map(str, each)) for prefix, each in spoken.items()} == {
        "0.0.0.0/0": "192.0.2.1",
        NET: "192.168.4.9:22",
        "fd05::/64": "[fd05::1]:443 fd05::2 fd05::3",
    }


@pytest.mark.parametrize(
    ("named", "words"),
    [
        ("example.org:443", "is not an address"),
        ("192.0.2.1:0", "a port from 1"),
        ("192.0.2.1:", "is empty"),
        ("127.0.0.1", "says nothing of an uplink"),
        ("fd06::1", "in no announced network"),
        ("10.77.0.2", "the mesh's own subnet"),
        ([f"192.0.2.{n}" for n in range(1, 10)], "at most 8"),
    ],
)
def test_a_check_that_cannot_work_is_refused(named, words):
    with pytest.raises(UserError, match=words):
        load(named)


def test_an_uplink_is_given_up_within_ten_seconds_of_going_silent_but_not_for_a_lapse(monkeypatch):
    """Clients then move within five more. The silence begins at the worst moment, just after an answer."""
    found, clock, verdicts = load("192.0.2.1"), SimpleNamespace(now=0.0, monotonic=lambda: clock.now), []
    monkeypatch.setattr(checks, "time", clock)
    checker = checks.UplinkChecker(Config(()), (), lambda: verdicts.append((clock.now, bool(checker.silent))))
    checker.checks = by_prefix(found.announce_check, found.announce)

    def wait(seconds):
        clock.now += seconds

    def round_(end):
        if 10 < clock.now < 17 or 30 < clock.now < 60:
            clock.now = end
            return set()
        return set(found.announce_check)

    checker._round, checker._closed = round_, SimpleNamespace(is_set=lambda: clock.now > 100, wait=wait)
    checker._run()
    (gone, silent), (back, still_silent) = verdicts
    assert silent and 30 < gone <= 40 and not still_silent and 60 < back <= 65
