"""Tells a file's format from what it holds, and gives it as NetJSON. Every ValueError completes "the topology ..."."""

from typing import NamedTuple

from crelay_tun.lab import netjson_variants
from crelay_tun.lab.maps import batman, community, geojson, spreadsheet
from crelay_tun.lab.netjson_variants import Item, keyed


class Graph(NamedTuple):
    netjson: Item
    derive: bool | None = None  # links from the nodes' places; None if that depends on what the nodes give
    mirror: bool = False  # a direction that is missing was not reported, rather than not heard


def read(text: str, notes: list[str]) -> Graph:
    """Adds what it assumes to `notes`."""
    if converted := _converted(text, notes):
        return Graph(converted, converted.get("derive", False), converted.get("mirror", False))
    return Graph(netjson_variants.graph(text))


def _converted(text: str, notes: list[str]) -> Item | None:
    try:
        document = netjson_variants.document(text)
    except ValueError:
        if batman.is_text(text):
            return batman.text(text, notes)
        if text.lstrip().startswith("{"):
            return _json_lines(text, notes)
        if mark := spreadsheet.delimiter(text):
            return spreadsheet.graph(text, mark, notes)
        if text.strip() and not {"{", "["} & set(text):
            raise ValueError(
                "is neither JSON nor a table with the columns name, latitude and longitude; add those"
            ) from None
        return None
    if batman.is_json(document):
        return batman.json(document, notes)
    if not isinstance(document, dict):
        return None
    document = keyed(document)
    if geojson.is_geojson(document):
        return geojson.graph(document, notes)
    if community.is_olsr(document):
        return community.olsr(document, notes)
    return community.meshviewer(document, notes) if community.is_meshviewer(document) else None


def _json_lines(text: str, notes: list[str]) -> Item | None:
    try:
        lines = [netjson_variants.document(line) for line in text.splitlines() if line.strip()]
    except ValueError:
        return None
    return batman.json(lines, notes) if batman.is_json(lines) else None
