"""Keep the kernel's routes to announced networks in step with the mesh, without ever displacing the host's own."""

import contextlib
import os
from collections.abc import Callable, Iterable
from pathlib import Path

from pyroute2 import IPRoute, NetlinkError

from crelay_tun.host.tun.device import ROUTE_METRICS
from crelay_tun.host.tun.kernel_tables import FAMILIES, LOCAL_TABLE, KernelTables, covers, is_default
from crelay_tun.protocol.overlay.problems import describe
from crelay_tun.protocol.report import Report
from crelay_tun.protocol.settings import Network

PROTOCOL = 177  # marks our routes; unassigned in the kernel's and iproute2's lists
METRIC = 2_000_000_000  # above any that a DHCP client or NetworkManager gives, so an equal prefix of the host's wins
_RP_FILTER = "/proc/sys/net/ipv4/conf/{}/rp_filter"


def displaced(prefix: Network, own: Iterable[Network]) -> Network | None:
    """The host's route that would lose traffic to this prefix. An equal one never does: its metric is lower."""
    for route in own:
        inside = route.version == prefix.version and route.prefixlen < prefix.prefixlen and prefix[0] in route
        if inside and (not is_default(route) or is_default(prefix)):
            return route
    return None


def forwarding_problems(interface: str, announce: Iterable[Network]) -> list[str]:
    problems = []
    for version in sorted({prefix.version for prefix in announce if prefix.num_addresses > 1}):
        file, switch = (
            (f"ipv4/conf/{interface}/forwarding", "net.ipv4.ip_forward")
            if version == 4
            else ("ipv6/conf/all/forwarding", "net.ipv6.conf.all.forwarding")
        )
        with contextlib.suppress(OSError):
            if Path("/proc/sys/net", file).read_text().strip() == "0":
                problems.append(
                    f"IPv{version} forwarding is off, so hosts in the announced networks cannot be reached; "
                    f"run: sudo sysctl {switch}=1"
                )
    return problems


def rp_filter_problems(interface: str, report: Report) -> list[str]:
    """A host on a network with two routers may answer through the other, and so its packets arrive from the mesh."""
    own = [prefix for prefix in report.me.prefixes if prefix.version == 4 and not is_default(prefix)]
    shared = [
        (prefix, route.member)
        for prefix in own
        for route in report.routes
        if any(not is_default(theirs) and covers(theirs, prefix) for theirs in route.member.prefixes)
    ]
    with contextlib.suppress(OSError):  # the kernel uses the greater of the two; 1 is strict
        if shared and max(int(Path(_RP_FILTER.format(each)).read_text()) for each in ("all", interface)) == 1:
            return [
                f"{describe(shared[0][1])} announces {shared[0][0]} too, and this host's strict rp_filter drops what "
                "comes from that network through the mesh; run: sudo sysctl net.ipv4.conf.all.rp_filter=2"
            ]
    return []


class KernelRoutes:
    """The routes need no clearing up: they go with the interface."""

    def __init__(self, log: Callable[[str, bool], None]) -> None:
        self._log = log
        self._installed: set[Network] = set()
        self._withheld: dict[Network, str] = {}  # with the reason

    @property
    def notes(self) -> list[str]:
        return [f"the route to {prefix} is not installed: {why}" for prefix, why in self._withheld.items()]

    def damage(self, tables: KernelTables, index: int) -> str:
        """What another program has done to them, as the end of a sentence; empty if nothing."""
        gone = self._installed - _ours(tables, index)
        return f"removed the route to {min(map(str, gone))}" if gone else ""

    def synchronise(self, netlink: IPRoute, wanted: frozenset[Network], tables: KernelTables, index: int) -> None:
        installed = _ours(tables, index)
        own = {route.network for route in tables.routes if route.table != LOCAL_TABLE and route.devices != (index,)}
        withheld = {
            prefix: f"it would take traffic from this host's route to {route}"
            for prefix in wanted
            if (route := displaced(prefix, own))
        }
        for prefix in installed - (wanted - withheld.keys()):
            if _change(netlink, "del", prefix, index) is None:
                self._log(f"route to {prefix} removed", False)
        for prefix in wanted - withheld.keys() - installed:
            if refusal := _change(netlink, "append", prefix, index):
                withheld[prefix] = f"the kernel refuses it ({refusal})"
            elif prefix not in self._installed:
                self._log(f"route to {prefix} installed", False)
        for prefix in withheld.keys() - self._withheld.keys():
            self._log(f"route to {prefix} not installed: {withheld[prefix]}", True)
        self._installed, self._withheld = set(wanted - withheld.keys()), withheld


def _ours(tables: KernelTables, index: int) -> set[Network]:
    return {route.network for route in tables.routes if route.protocol == PROTOCOL and index in route.devices}


def _change(netlink: IPRoute, command: str, prefix: Network, index: int) -> str | None:
    try:
        netlink.route(
            command,
            family=FAMILIES[prefix.version],
            dst=str(prefix),
            oif=index,
            proto=PROTOCOL,
            priority=METRIC,
            scope="link" if prefix.version == 4 else "universe",
            metrics=ROUTE_METRICS,
        )
    except NetlinkError as error:
        return os.strerror(error.code)
    return None
