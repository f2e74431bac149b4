"""The JSON that `status`, `links`, `routes` and `topology` print. Programs rely on it: only ever add to it."""

from itertools import chain, pairwise, repeat
from typing import Any

from crelay_tun import __version__
from crelay_tun.host.radio.settings import RadioStatus
from crelay_tun.host.status.build import COMPILED
from crelay_tun.host.status.snapshot import Snapshot
from crelay_tun.protocol.report import NeighbourReport, Prospect, RouteReport
from crelay_tun.protocol.view import Member, Reception

Json = dict[str, Any]

FORMAT = 1
LEAST_DELIVERY = 1e-3  # keeps a dead link's NetJSON cost finite
NO_RADIO: Json = {
    **dict.fromkeys(("device", "monitor", "rate", "frequency_mhz", "width_mhz", "txpower_dbm", "max_frame")),
    "up": False,
    "shares_channel": [],
}


def show_id(node: int) -> str:
    return f"{node:016x}"


def status(snapshot: Snapshot) -> Json:
    config, counters = snapshot.config, snapshot.counters
    radios = [_radio(radio, snapshot) for radio in snapshot.radios]
    return {
        "format": FORMAT,
        "version": __version__,
        "interface": config.interface,
        "mode": "tap" if config.tap else "tun",
        "mtu": config.mtu,
        "uptime_seconds": round(snapshot.uptime, 1),
        "node": _member(snapshot.report.me),
        "key_fingerprints": list(snapshot.fingerprints),
        "radio": radios[0] if radios else NO_RADIO,
        "radios": radios,
        "wires": [{"name": wire.name, "kind": wire.kind, "up": wire.up} for wire in snapshot.wires],
        "codec": snapshot.codec,
        "compiled": COMPILED,
        "metrics": snapshot.metrics,
        "neighbours": links(snapshot)["neighbours"],
        "reachable_nodes": len(snapshot.report.routes),
        "packets": {
            "sent": counters.packets_sent,
            "delivered": counters.packets_delivered,
            "relayed": counters.packets_relayed,
            "repaired": counters.packets_repaired,
            "overheard": counters.packets_overheard,
            "dropped": dict(counters.dropped),
        },
        "bytes": {
            "sent": counters.bytes_sent,
            "delivered": counters.bytes_delivered,
            "saved_by_repair": counters.saved_by_repair,
            "saved_by_overhearing": counters.saved_by_overhearing,
        },
        "frames": {
            "sent": counters.frames_sent,
            "whole": counters.frames_whole,
            "repaired": counters.frames_repaired,
            "beyond_repair": counters.frames_beyond_repair,
            "rejected": dict(counters.rejected),
        },
        "problems": snapshot.problems(),
        "notes": snapshot.notes(),
    }


def links(snapshot: Snapshot) -> Json:
    neighbours = sorted(snapshot.heard.values(), key=lambda ways: (ways[0].inbound.erasure, ways[0].id))
    return {"format": FORMAT, "neighbours": [_neighbour(each, snapshot) for each in neighbours]}


def routes(snapshot: Snapshot) -> Json:
    ordered = sorted(snapshot.report.routes, key=lambda route: (route.cost, route.member.id))
    return {
        "format": FORMAT,
        "node": _member(snapshot.report.me),
        "routes": [_route(route, snapshot) for route in ordered],
    }


def topology(snapshot: Snapshot) -> Json:
    """A NetJSON NetworkGraph with one link for each direction that is heard."""
    members = snapshot.members
    return {
        "type": "NetworkGraph",
        "protocol": "crelay",
        "version": __version__,
        "metric": "etx",
        "router_id": show_id(snapshot.report.me.id),
        "nodes": [
            {"id": show_id(node), "label": member.name, "local_addresses": [str(a.ip) for a in member.addresses]}
            for node, member in sorted(members.items())
        ],
        "links": [
            {
                "source": show_id(source),
                "target": show_id(target),
                "cost": round(1 / max(LEAST_DELIVERY, (1 - link.erasure) * (1 - link.damaged)), 3),
                "properties": {key: value for key, value in _measured(link).items() if value is not None},
            }
            for (source, target), link in sorted(snapshot.report.links.items())
            if source in members and target in members
        ],
    }


def _radio(radio: RadioStatus, snapshot: Snapshot) -> Json:
    state, found = radio.state, snapshot.report.radios
    sharing = next((group for index, each in found.items() if radio.index in (group := (index, *each.shares))), ())
    known = found.get(radio.index) or (found[sharing[0]] if sharing else None)
    return {
        "device": radio.settings.device,
        "monitor": state.interface,
        "up": state.up,
        "rate": radio.settings.sending.rate_name,
        "frequency_mhz": state.mhz,
        "width_mhz": state.width,
        "txpower_dbm": state.txpower,
        "max_frame": known.body if known else radio.max_body,
        "shares_channel": snapshot.devices(index for index in sharing if index != radio.index),
    }


def _member(member: Member) -> Json:
    return {
        "id": show_id(member.id),
        "name": member.name,
        "addresses": [str(address) for address in member.addresses],
        "prefixes": [str(prefix) for prefix in member.prefixes],
    }


def _measured(link: Reception) -> Json:
    return {
        "erasure": round(link.erasure, 4),
        "damaged": round(link.damaged, 4),
        "error": round(link.error, 6),
        "snr": None if link.snr is None else round(link.snr, 1),
        "fading": None if link.snr is None else round(link.fading, 1),
    }


def _link(link: Reception | None) -> Json | None:
    return None if link is None else _measured(link)


def _prospect(prospect: Prospect | None) -> Json:
    if prospect is None:
        return {"rate": None, "goodput_mbps": None}
    return {"rate": prospect.rate or None, "goodput_mbps": round(prospect.goodput_mbps, 3)}


def _neighbour(ways: list[NeighbourReport], snapshot: Snapshot) -> Json:
    """Once, with the figures of its best link, as programs written for one radio expect."""
    best = ways[0]
    each_link = [dict(zip(("over", "via"), snapshot.link_of(way), strict=True)) | _way(way) for way in ways]
    return {
        "id": show_id(best.id),
        "name": best.name,
        "addresses": snapshot.addresses(best.id),
        **_way(best),
        "links": each_link,
    }


def _way(neighbour: NeighbourReport) -> Json:
    return {
        "in": _link(neighbour.inbound),
        "out": _link(neighbour.outbound),
        "signal_dbm": neighbour.signal_dbm,
        "mbps": neighbour.mbps,
        "silent_seconds": round(neighbour.silent_seconds, 2),
        **_prospect(neighbour.prospect),
    }


def _named(node: int, snapshot: Snapshot) -> Json:
    return {"id": show_id(node), "name": snapshot.name(node), "addresses": snapshot.addresses(node)}


def _first_links(route: RouteReport, snapshot: Snapshot) -> list[str]:
    if route.over[:1] != ("wire",):
        return snapshot.devices(route.radios)
    return [way.wire for way in snapshot.heard.get(route.path[1], ()) if way.wire][:1]


def _route(route: RouteReport, snapshot: Snapshot) -> Json:
    known, prospects = snapshot.report.links, snapshot.report.prospects
    return {
        **_member(route.member),
        "cost_seconds": round(route.cost, 6),
        "goodput_mbps": round(route.goodput_mbps, 3),
        "via": _first_links(route, snapshot),
        "hops": [
            {
                **_named(hop[1], snapshot),
                "over": over,
                "link": _link(known.get(hop)),
                **_prospect(prospects.get(hop)),
            }
            for hop, over in zip(pairwise(route.path), chain(route.over, repeat("radio")), strict=False)
        ],
        "helpers": [_named(node, snapshot) for node in route.helpers],
    }
