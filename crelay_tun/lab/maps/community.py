"""The maps of community networks, as NetJSON. Every ValueError completes "the topology ..."."""

import re
from collections import Counter

from crelay_tun.lab.netjson_variants import Item, ends, identifier, keyed, listed, number, objects, printable

WIRE = {"over": "wire"}
WIRES_NOTE = "{} links are tunnels or cables: each is a wire of 100 Mbit/s with no loss, and hardly any delay."
_RADIO = re.compile(r"wi-?fi|wlan|wireless|radio|ad-?hoc|ibss|^(mesh|ath|wl|phy)[\dp]|^wlx")
_RADIO_TYPES = ("", "wifi", "wireless", "radio")


def is_radio(interface: str) -> bool:
    return bool(_RADIO.search(interface.lower()))


def is_meshviewer(document: Item) -> bool:
    """One whose links have a cost is NetJSON, whatever else they have."""
    links = document.get("links")
    items = [keyed(link) for link in links if isinstance(link, dict)] if isinstance(links, list) else []
    if items and "type" not in document and all(link.keys() <= {"source", "target", "type"} for link in items):
        return True  # meshnet-lab's drawn meshes
    return any("source_tq" in link for link in items) and not any("cost" in link for link in items)


def meshviewer(document: Item, notes: list[str]) -> Item:
    """Gluon's meshviewer.json, and meshnet-lab's copies, whose x and y are latitude and longitude."""
    nodes, links, offline, counts, kinds = {}, [], set(), Counter[str](), set()
    for count, node in enumerate(objects(document, "nodes") if "nodes" in document else [], 1):
        name = identifier(node.get("node_id", node.get("id")), f'the "node_id" of node {count}')
        location = node.get("location") or {"latitude": node.get("x"), "longitude": node.get("y")}
        nodes[name] = {"id": name, "label": node.get("hostname") or node.get("name"), "location": location}
        if node.get("is_online") is False:
            offline.add(name)
    for count, link in enumerate(objects(document, "links"), 1):
        (a, b), kind = ends(link, count), printable(str(link.get("type") or "")).lower()
        if a in offline or b in offline:
            continue
        counts["unlisted"] += sum(end not in nodes for end in {a, b})
        nodes |= {end: {"id": end} for end in (a, b) if end not in nodes}
        rest = {key: value for key, value in link.items() if key not in ("source_tq", "target_tq")}
        if kind not in _RADIO_TYPES:
            links.append(rest | {"properties": WIRE})
            counts["wires"] += 1
            kinds.add(kind)
            continue
        known = [key for key in ("source_tq", "target_tq") if link.get(key) not in (None, "")]
        shares = [number(link[key], f'the "{key}" of link {count}', 0, 1, {"%": 100}) for key in known] or [1.0]
        counts["unrated"] += len(known) < 2
        for (sender, receiver), share in ((a, b), shares[0]), ((b, a), shares[-1]):
            links.append(rest | {"source": sender, "target": receiver, "properties": {"erasure": 1 - share}})
    notes.append("It is a meshviewer map: each link's TQ is the share of frames that arrive, all on one channel.")
    said = {
        WIRES_NOTE.format(counts["wires"]) + f" Their type is {listed(sorted(kinds))}.": counts["wires"],
        f"{counts['unrated']} radio links lack a TQ: it is the other direction's, or else perfect.": counts["unrated"],
        f"{len(offline)} nodes are offline: they are left out.": offline,
        f"{counts['unlisted']} nodes are named only by links: they are added.": counts["unlisted"],
    }
    notes += [note for note, true in said.items() if true]
    return {"nodes": [node for name, node in nodes.items() if name not in offline], "links": links}


def is_olsr(document: Item) -> bool:
    inner = document.get("json", document)
    return "links" not in document and isinstance(inner, dict) and "rows" in keyed(inner)


def olsr(document: Item, notes: list[str]) -> Item:
    """OpenWiFiMap's rows. Each node lists the neighbours that it hears, so a link runs from the neighbour."""
    nodes, links, counts = dict[str, Item](), [], Counter[str]()
    for count, row in enumerate(objects(keyed(document.get("json", document)), "rows"), 1):
        name, value = identifier(row.get("id"), f'the "id" of row {count}'), _object(row.get("value"))
        nodes[name] = {"id": name, "label": value.get("hostname"), "location": value.get("latlng")}
        for link in objects(value, "links") if value.get("links") else []:
            other = identifier(link.get("id"), f'the "id" of a link in row {count}')
            nodes.setdefault(other, {"id": other})
            heard = link | _object(link.get("wifi"))
            device = f"{link.get('ifname') or link.get('interface') or ''}"
            if heard.get("signal"):
                properties = {"signal": heard["signal"], "noise": heard.get("noise") or None}
            elif device and not is_radio(device):
                properties, counts["wires"] = dict(WIRE), counts["wires"] + 1
            else:
                quality = number(link.get("quality"), f'the "quality" of a link in row {count}', 0, 1, {"%": 100})
                properties, counts["unnamed"] = {"erasure": 1 - quality}, counts["unnamed"] + (not device)
            links.append({"source": other, "target": name, "properties": properties})
    notes.append('It is an OLSR map, taken to be on one channel: a link\'s signal is used, or else its "quality".')
    if counts["wires"]:
        notes.append(WIRES_NOTE.format(counts["wires"]) + " Their interfaces' names tell so.")
    if counts["unnamed"]:
        notes.append(f"{counts['unnamed']} links name no interface: they are taken to be radio links.")
    return {"nodes": list(nodes.values()), "links": links, "mirror": True}


def _object(value: object) -> Item:
    return keyed(value) if isinstance(value, dict) else {}
