"""What batman-adv's tools print, as NetJSON. Every ValueError completes "the topology ..."."""

import re
from collections.abc import Iterable

from crelay_tun.lab.maps.community import WIRE, WIRES_NOTE, is_radio
from crelay_tun.lab.netjson_variants import Item, identifier, keyed, listed, number, objects

BEST_TQ = 255
OWN = "this node"  # the JSON of batctl does not name it

_MAC = r"[0-9a-fA-F]{2}(?::[0-9a-fA-F]{2}){5}"
_CLUSTER = re.compile(rf'subgraph "cluster_({_MAC})" \{{([^{{}}]*+)\}}')
_EDGE = re.compile(rf'"({_MAC})" -> "({_MAC})" \[label="([\d.]{{1,20}})"\]')
_HEADING = re.compile(rf"\[B\.A\.T\.M\.A\.N\. adv .{{0,80}}?MainIF/MAC: \S{{1,32}}?/({_MAC})(.{{0,80}})")
_ROW = re.compile(r"\*?\s*(\S+)\s+[\d.]+s\s+\(\s*(\d+)\)\s+(\S+)\s+\[\s*([^\]\s]+)\]")
_BATMAN_V = "is from B.A.T.M.A.N. V, which tells neither loss nor signal; give each link's signal in NetJSON"


def is_text(text: str) -> bool:
    return text.lstrip()[:1] != "{" and bool(_HEADING.search(text) or text.lstrip().startswith("digraph"))


def text(printed: str, notes: list[str]) -> Item:
    """`batadv-vis` in its usual form, or `batctl originators` of one node or of several in a row."""
    if not _HEADING.search(printed):
        interfaces = {primary: re.findall(_MAC, body) for primary, body in _CLUSTER.findall(printed)}
        return _vis(interfaces, _EDGE.findall(printed), notes)
    rows, own = [], OWN
    for line in printed.splitlines():
        if heading := _HEADING.search(line[:400]):
            own = heading[1]
            if "BATMAN_V" in heading[2]:
                raise ValueError(_BATMAN_V)
        elif row := _ROW.match(line.strip()[:200]):
            rows.append((own, row[1], row[3], row[2], row[4]))
    return _originators(rows, notes)


def is_json(document: object) -> bool:
    if isinstance(document, dict):
        return "vis" in document and "links" not in document
    first = document[0] if isinstance(document, list) and document else None
    return isinstance(first, dict) and not first.keys().isdisjoint(("primary", "orig_address"))


def json(document: Item | list[Item], notes: list[str]) -> Item:
    """`batadv-vis -f jsondoc`, the lines of `batadv-vis -f json`, or `batctl originators_json`."""
    items = objects(keyed(document) if isinstance(document, dict) else {"vis": document}, "vis")
    if items and "orig_address" in items[0]:
        if "throughput" in items[0]:
            raise ValueError(_BATMAN_V)
        keys = "orig_address", "neigh_address", "tq", "hard_ifname"
        return _originators([(OWN, *(str(item.get(key, "")) for key in keys)) for item in items], notes)
    interfaces: dict[str, list[object]] = {}
    links = [item for item in items if "neighbor" in item]
    for count, item in enumerate(items, 1):
        if owner := item.get("primary") or item.get("of"):
            others = item.get("secondary") or []
            own = interfaces.setdefault(identifier(owner, f'the "primary" of entry {count}'), [])
            own += others if isinstance(others, list) else [others]
            links += objects(item, "neighbors") if item.get("neighbors") else []
    edges = [(link.get("router"), link.get("neighbor"), link.get("metric", link.get("label"))) for link in links]
    return _vis(interfaces, edges, notes)


def _vis(interfaces: Item, edges: Iterable[tuple[object, object, object]], notes: list[str]) -> Item:
    owner = {str(address).lower(): node for node, own in interfaces.items() for address in (node, *own)}
    links = []
    for count, (*addresses, metric) in enumerate(edges, 1):
        a, b = (
            owner.setdefault(name.lower(), name)
            for name in (identifier(x, f"an end of link {count}") for x in addresses)
        )
        share = 1 / number(metric, f"the metric of link {count}", 1, BEST_TQ)
        links.append({"source": a, "target": b, "properties": {"erasure": 1 - share}})
    notes.append("It is from batadv-vis: each link's TQ is the share of frames that arrive, all on one channel.")
    notes.append("batadv-vis does not tell tunnels and cables from radio links: all are taken to be radio links.")
    return {"nodes": list(dict.fromkeys(owner.values())), "links": links, "mirror": True}


def _originators(rows: Iterable[tuple[str, ...]], notes: list[str]) -> Item:
    """Each row is a node, an originator, the next hop to it, the TQ and the interface. Direct ones are links."""
    links, wired, beyond = [], [], set()
    for own, originator, next_hop, tq, interface in rows:
        if originator != next_hop:
            beyond.add(originator)
            continue
        erasure = 1 - number(tq, "a TQ", 0, BEST_TQ) / BEST_TQ
        radio = not interface or is_radio(interface)
        wired += [] if radio else [interface]
        links.append({"source": own, "target": next_hop, "properties": {"erasure": erasure} if radio else WIRE})
    nodes = dict.fromkeys(link[end] for link in links for end in ("source", "target"))
    notes.append("It is from batctl: each direct neighbour's TQ is the share of frames that arrive, on one channel.")
    if wired:
        notes.append(WIRES_NOTE.format(len(wired)) + f" They are on {listed(list(dict.fromkeys(wired)))}.")
    if unseen := beyond - nodes.keys():
        notes.append(f"{len(unseen)} originators are no direct neighbours: they are left out. batadv-vis shows all.")
    return {"nodes": list(nodes), "links": links, "mirror": True}
