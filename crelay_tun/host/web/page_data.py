"""What the page shows of a snapshot. It is short, since it may cross the radio, and only the page relies on it."""

from collections.abc import Iterator

from crelay_tun import __version__
from crelay_tun.host.control.snapshot import Snapshot
from crelay_tun.host.control.views import Json, show_id
from crelay_tun.host.radio.settings import RadioStatus
from crelay_tun.protocol.report import ChannelReport, ExpectedGoodput, wire_as_link
from crelay_tun.protocol.view import Reception


def mesh_data(snapshot: Snapshot) -> Json:
    """Nodes refer to each other by their place in `nodes`, where this one is first."""
    report, counters = snapshot.report, snapshot.counters
    # A neighbour that does not hear this node has no route, and is just the one to aim at.
    names = {each.id: each.name for each in report.neighbours} | {n: m.name for n, m in snapshot.members.items()}
    places = {node: place for place, node in enumerate(sorted(names, key=lambda node: (node != report.me.id, node)))}
    routes = {route.member.id: route for route in report.routes}

    def describe(node: int) -> Json:
        route, member = routes.get(node), snapshot.members.get(node)
        return {
            "id": show_id(node),
            "name": names[node],
            "addresses": [str(address.ip) for address in member.addresses] if member else [],
            "prefixes": [str(prefix) for prefix in member.prefixes] if member else [],
            "path": [places[hop] for hop in route.path] if route else [],
            "wired": [over == "wire" for over in route.over] if route else [],
            "helpers": [places[helper] for helper in route.helpers if helper in places] if route else [],
            "mbps": round(route.goodput_mbps, 2) if route else None,
            "in_use": node in snapshot.in_use,
            "undelivered": node in snapshot.undelivered,
        }

    return {
        "version": __version__,
        "uptime": round(snapshot.uptime, 2),
        "radios": [_radio(radio) for radio in snapshot.radios],
        "problems": snapshot.problems(),
        "full_air": (full_air := snapshot.full_air()),
        "notes": [note for note in snapshot.notes() if note not in full_air],
        "lost": [
            [show_id(each.member.id), each.member.name, each.stopped, round(each.silent_seconds), each.heard_by.name]
            for each in report.lost
        ],
        "sent": counters.bytes_sent,
        "delivered": counters.bytes_delivered,
        "relayed": counters.packets_relayed,
        "nodes": [describe(node) for node in places],
        "ways": [[places[a], places[b], *rest] for a, b, rest in _ways(snapshot) if a in places and b in places],
    }


def _radio(radio: RadioStatus) -> str:
    device, state = radio.settings.device, radio.state
    if not state.up:
        return f"{device} is away"
    return f"{device} on {state.mhz} MHz" if state.mhz else device


def _ways(snapshot: Snapshot) -> Iterator[tuple[int, int, list[object]]]:
    """Each direction of each link. This node's own are as it measures them now; the others, as they were flooded."""
    report, me = snapshot.report, snapshot.report.me.id
    # Where every node has just one radio, the report does not tell links apart.
    channels = report.channels or (() if report.wired else (ChannelReport({}, report.links, report.expected),))
    for each in report.neighbours:
        over, via = snapshot.link_of(each)
        if over == "wire":
            back = report.wired.get((each.id, me))
            expected = wire_as_link(back)[1] if back else None
        else:
            own = [channel for channel in channels if not channel.radios or channel.radios.get(me) == each.radio]
            expected = own[0].expected.get((each.id, me)) if own else None
        yield each.id, me, [over == "wire", via, *_figures(each.inbound, expected)]
        if each.outbound:
            yield me, each.id, [over == "wire", via, *_figures(each.outbound, each.expected)]
    for number, channel in enumerate(sorted(channels, key=lambda each: sorted(each.radios.items())), 1):
        via = f"air {number}" if len(channels) > 1 else ""
        for ends, link in channel.links.items():
            if me not in ends:
                yield *ends, [False, via, *_figures(link, channel.expected.get(ends))]
    for ends, wire in report.wired.items():
        if me not in ends:
            yield *ends, [True, "", *_figures(*wire_as_link(wire))]


def _figures(link: Reception, expected: ExpectedGoodput | None) -> list[object]:
    return [
        expected and expected.rate,
        expected and round(expected.goodput_mbps, 2),
        round(link.damaged, 2),
        round(link.erasure, 2),
        None if link.snr is None else round(link.snr),
    ]
