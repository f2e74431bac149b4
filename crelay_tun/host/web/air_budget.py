"""How much air the updates of viewers across the mesh take, and may take."""

from ipaddress import IPv4Address, IPv6Address, ip_address

from crelay_tun.host.control.snapshot import Snapshot
from crelay_tun.protocol.phy import FULL_PACKET
from crelay_tun.protocol.report import RouteReport

# A small packet and its acknowledgement each break into the turns of a transfer. On the emulated radio at 12 Mbit/s,
# one update cost the transfer about as much as ten full packets, or 9 ms.
PACKETS_AROUND, LEAST_AROUND = 10, 0.009
# Of the air, for all such viewers together: while this node carries other traffic, and while it does not.
BUSY_SHARE, IDLE_SHARE = 0.005, 0.05
BUSY_LOAD = 0.1  # of what the viewer's path carries; the updates' own bytes stay well under this
FRESH_SECONDS = 15.0  # between two snapshots that still tell the load

Address = IPv4Address | IPv6Address


def address(text: str) -> Address:
    """Of one end of a connection. A listener on [::] sees IPv4 addresses mapped."""
    found = ip_address(text.partition("%")[0])
    return found.ipv4_mapped or found if isinstance(found, IPv6Address) else found


def seconds_per_packet(ours: Address, theirs: Address, snapshot: Snapshot) -> float:
    """The air that a full packet takes to the far end of a connection: none unless it crosses a radio."""
    me, routes = snapshot.report.me, snapshot.report.routes
    if theirs == ours or theirs.is_loopback:
        return 0.0
    for route in routes:
        if any(theirs == each.ip for each in route.member.addresses):
            return _air(route)
    # The longest prefix wins. A default route says nothing: it also covers a phone on this node's own access point.
    owners = [(me, 0.0), *((route.member, _air(route)) for route in routes)]
    covering = [(-net.prefixlen, cost) for member, cost in owners for net in member.prefixes if theirs in net]
    if covering and min(covering)[0]:
        return min(covering)[1]
    if any(ours == each.ip for each in me.addresses):  # such as a host bridged to some other node
        return max(map(_air, routes), default=0.0)
    return 0.0


def _air(route: RouteReport) -> float:
    return 0.0 if set(route.over) == {"wire"} else route.cost


def packets_per_second(before: Snapshot | None, now: Snapshot) -> float | None:
    """The node's traffic, in full packets; None if it is not known."""

    def packets(snapshot: Snapshot) -> float:
        counters = snapshot.counters
        return (counters.bytes_sent + counters.bytes_delivered) / FULL_PACKET + counters.packets_relayed

    if before is None or not 0 < now.uptime - before.uptime < FRESH_SECONDS:
        return None
    return (packets(now) - packets(before)) / (now.uptime - before.uptime)


def rest_after(size: int, packet_seconds: float, traffic: float | None) -> float:
    """The seconds for which no update may cross the mesh, after one of so many bytes."""
    if not packet_seconds:
        return 0.0
    seconds = packet_seconds * size / FULL_PACKET + max(LEAST_AROUND, PACKETS_AROUND * packet_seconds)
    return seconds / (BUSY_SHARE if traffic is None or traffic * packet_seconds > BUSY_LOAD else IDLE_SHARE)
