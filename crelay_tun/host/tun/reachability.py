"""Whether this host can reach a network that it would announce, and whether anything else lies over the mesh's own."""

from collections.abc import Callable, Iterable
from itertools import islice

from crelay_tun.host.tun.kernel_tables import (
    IFF_RUNNING,
    LOCAL,
    LOCAL_TABLE,
    MAIN_TABLE,
    RTPROT_KERNEL,
    UNICAST,
    KernelTables,
    Route,
    covers,
    device_flags,
    device_name,
    is_default,
)
from crelay_tun.protocol.settings import Interface, Network


class Reachability:
    def __init__(self) -> None:
        self._attached: set[Network] = set()  # announced networks that have had a route of their own

    def keep(self, announce: Iterable[Network]) -> None:
        self._attached.intersection_update(announce)

    def obstacle(self, prefix: Network, tables: KernelTables, mesh: int) -> str | None:
        """Why the host cannot reach this prefix except through the mesh's device, if it cannot."""
        if is_default(prefix):  # the host's own subnets make it no gateway
            inside = [route for route in tables.routes if covers(prefix, route.network) and is_default(route.network)]
        else:
            inside = [route for route in tables.routes if covers(prefix, route.network)]
        inside = [route for route in inside if route.table != LOCAL_TABLE and route.network != prefix]
        best: dict[int, Route] = {}  # what each table does with the prefix as a whole
        for route in sorted(tables.routes, key=lambda route: (-route.network.prefixlen, route.metric)):
            if covers(route.network, prefix):
                best.setdefault(route.table, route)
        routes = [route for route in (*best.values(), *inside) if mesh not in route.devices or route.kind == LOCAL]
        if not is_default(prefix):
            hosts = [
                each.device
                for each in tables.addresses
                if each.interface.network.num_addresses == 1 and covers(prefix, each.interface.network)
            ]
            if hosts or any(not is_default(route.network) for route in routes):
                self._attached.add(prefix)
            if any(device != mesh and device_flags(device) & IFF_RUNNING for device in hosts):
                return None
            if prefix in self._attached:  # when such a network goes, the default route does not lead to it
                routes = [route for route in routes if not is_default(route.network)]
        if any(route.kind == LOCAL or (route.kind == UNICAST and route.carrying) for route in routes):
            return None
        if no_carrier := [route.devices[0] for route in routes if route.kind == UNICAST]:
            return f"{device_name(no_carrier[0])} has no carrier; check its cable"
        return "this host has no route to it outside the mesh; see `ip route`"


def overlaps(
    addresses: Iterable[Interface], tables: KernelTables, mesh: int, towards: Callable[[str], int | None]
) -> tuple[list[str], list[str]]:
    """Problems where another device takes the mesh's traffic, and notes where the mesh takes another's."""
    problems, notes = [], []
    for subnet in dict.fromkeys(address.network for address in addresses if not address.is_link_local):
        others = [r for r in tables.routes if r.table == MAIN_TABLE and r.kind == UNICAST and mesh not in r.devices]
        taking = {route.devices[0]: f"has {route.network}" for route in others if covers(subnet, route.network)}
        for sample in islice(subnet.hosts(), 2):  # one of them may be this node
            if (device := towards(str(sample))) and device != mesh:
                taking.setdefault(device, "is preferred by a rule (see `ip rule`)")
        problems += [
            f"{device_name(device)} {how}, which clashes with the mesh's subnet {subnet}, so traffic for the mesh may"
            " go there; give one of them another subnet"
            for device, how in taking.items()
        ]
        notes += [
            f"the mesh's subnet {subnet} hides that part of {route.network} on {device_name(route.devices[0])}"
            for route in others
            if route.protocol == RTPROT_KERNEL and covers(route.network, subnet) and route.devices[0] not in taking
        ]
    return problems, notes
