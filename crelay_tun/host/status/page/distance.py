"""How much air a viewer's updates take."""

from ipaddress import IPv4Address, IPv6Address, ip_address

from crelay_tun.host.status.snapshot import Snapshot

Address = IPv4Address | IPv6Address


def address(text: str) -> Address:
    """Of one end of a connection. A listener on [::] sees IPv4 addresses mapped."""
    found = ip_address(text.partition("%")[0])
    return found.ipv4_mapped or found if isinstance(found, IPv6Address) else found


def seconds_per_packet(ours: Address, theirs: Address, snapshot: Snapshot) -> float:
    """The air that a full packet takes to the far end of a connection: none unless that is across the mesh."""
    me, routes = snapshot.report.me, snapshot.report.routes
    if theirs == ours or theirs.is_loopback:
        return 0.0
    for route in routes:
        if any(theirs == each.ip for each in route.member.addresses):
            return route.cost
    # The longest prefix wins. A default route says nothing: it also covers a phone on this node's own access point.
    owners = [(me, 0.0), *((route.member, route.cost) for route in routes)]
    covering = [(-net.prefixlen, cost) for member, cost in owners for net in member.prefixes if theirs in net]
    if covering and min(covering)[0]:
        return min(covering)[1]
    if any(ours == each.ip for each in me.addresses):  # such as a host bridged to some other node
        return max((route.cost for route in routes), default=0.0)
    return 0.0
