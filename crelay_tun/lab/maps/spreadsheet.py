"""A spreadsheet's CSV as NetJSON: a table of nodes, and perhaps below it one of measured links.

Every ValueError completes "the topology ...".
"""

import csv
import io
import itertools
import re
import unicodedata

from crelay_tun.lab.maps import link_budget, places
from crelay_tun.lab.netjson_variants import SYNONYMS, Item, listed, number

DELIMITERS = ",;\t|"
TITLE_LINES = 30  # that may stand above the header
LONGEST_CELL = 1000
NAME_COLUMNS = ("name", "node", "node_name", "site", "site_name", "label", "hostname", "id")
ALIASES = {"channel": "radio_channels", "channels": "radio_channels"}
_PLACE_COLUMNS = {"x", *itertools.chain.from_iterable(places.NAMES.values())}
_NODE_COLUMNS = {"y", "adapter", *ALIASES, *_PLACE_COLUMNS, *itertools.chain.from_iterable(link_budget.NAMES.values())}
_UNIT = re.compile(r"(.+?)(?:[ _]?[(\[](.*)[)\]]|[ _,/]+(?:in )?(m|km|ft|feet|metres|meters|dbi|dbm|db|mw|w|deg))")
_NO_UNITS = ("-", "°", "deg", "degrees", "dd", "wgs84")


def delimiter(text: str) -> str | None:
    """None if no line near the top is the header of a table of places."""
    for line in text.split("\n", TITLE_LINES)[:TITLE_LINES]:
        for mark in DELIMITERS:
            cells = next(csv.reader([line[: 10 * LONGEST_CELL]], delimiter=mark, skipinitialspace=True), [])
            if _lists_nodes([_heading(cell)[0] for cell in cells]):
                return mark
    return None


def graph(text: str, mark: str, notes: list[str]) -> Item:
    tables: dict[str, list[Item]] = {"nodes": [], "links": []}
    reader, header, kind = csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True), [], ""
    try:
        for row in reader:
            cells = [" ".join(cell[:LONGEST_CELL].split()) for cell in row]
            headings = [_heading(cell) for cell in cells]
            keys = [key for key, _ in headings]
            if _lists_nodes(keys) or {"source", "target"} <= set(keys):
                header, kind = headings, "nodes" if _lists_nodes(keys) else "links"
                if twice := [key for key in _NODE_COLUMNS if keys.count(key) > 1]:
                    raise ValueError(f"has two columns named {twice[0]} in line {reader.line_num}; remove one")
            elif header and not tables[kind] and sum(map(bool, cells)) > 1 and not re.search(r"\d", "".join(cells)):
                # A row of units, below the names.
                header = [
                    (key, _unit(cell) or unit)
                    for (key, unit), cell in zip(header, cells + [""] * len(header), strict=False)
                ]
            elif header and sum(map(bool, cells)) > 1 and not cells[0].startswith("# "):
                tables[kind].append(_row(header, cells, reader.line_num))
            elif header and any(cells):
                notes.append(
                    f"Line {reader.line_num}, {listed([next(filter(None, cells))])}, is a remark: it is left out."
                )
    except csv.Error as error:
        raise ValueError(
            f"is not CSV at line {reader.line_num} ({error}); save it again from the spreadsheet"
        ) from None
    del notes[TITLE_LINES:]
    links = [
        {"source": row.pop("source", None), "target": row.pop("target", None), "properties": row}
        for row in tables["links"]
    ]
    return {"nodes": _nodes(tables["nodes"], notes), "links": links, "derive": True}


def _lists_nodes(keys: list[str]) -> bool:
    return (
        len(keys) > 1
        and not _PLACE_COLUMNS.isdisjoint(keys)
        and sum(k in (*_NODE_COLUMNS, *NAME_COLUMNS) for k in keys) > 1
    )


def _heading(cell: str) -> tuple[str, str]:
    """The column's name, and the unit that follows it."""
    text = " ".join(unicodedata.normalize("NFKC", cell[:100]).lower().split()).strip("#*: ")
    match = _UNIT.fullmatch(text)
    name, unit = (match[1], match[2] or match[3] or "") if match else (text, "")
    key = re.sub(r"[ .-]+", "_", name.strip(" ."))
    return SYNONYMS.get(key, key), _unit(unit)


def _unit(text: str) -> str:
    unit = re.sub(r"[ ()\[\]]", "", text.lower())
    return "" if unit in _NO_UNITS else unit


def _row(header: list[tuple[str, str]], cells: list[str], line: int) -> Item:
    if any(cells[len(header) :]):
        raise ValueError(f"has more cells in line {line} than columns; put quotes around any that holds a comma")
    row: Item = {}
    for (key, unit), cell in zip(header, cells, strict=False):
        if key and cell and cell.lower() not in ("-", "n/a", "na", "null", "none"):
            numeric = cell[-1].isdigit() and key not in (*NAME_COLUMNS, *ALIASES, "adapter", "source", "target")
            row[key] = f"{cell} {unit}" if unit and numeric else cell
    return row


def _nodes(rows: list[Item], notes: list[str]) -> list[Item]:
    columns = dict.fromkeys(key for row in rows for key in row)
    named = next((key for key in NAME_COLUMNS if key in columns), None)
    if "x" in columns and not any(map(places.given, rows)):
        _name_axes(rows, notes)
    if not named:
        notes.append("No column has the nodes' names: they are numbered.")
    if unused := [key for key in columns if key not in _NODE_COLUMNS and key != named]:
        notes.append(f"These columns are not used: {listed(unused)}.")
    nodes = []
    for count, row in enumerate(rows, 1):
        node = {ALIASES.get(key, key): value for key, value in row.items() if key in _NODE_COLUMNS}
        nodes.append(node | {"id": row.get(named) if named else f"node {count}"})
    return nodes


def _name_axes(rows: list[Item], notes: list[str]) -> None:
    """A GIS writes longitude and latitude as x and y. No site is two degrees across, nor under two metres."""
    try:
        axes = [[number(row.get(key), "", -most, most) for row in rows] for key, most in (("x", 180), ("y", 90))]
        degrees = all(max(values) - min(values) < 2 for values in axes)
    except ValueError:
        degrees = False
    names = ("longitude", "latitude") if degrees else ("east", "north")
    notes.append(f"The columns x and y are {'longitude and latitude' if degrees else 'metres to the east and north'}.")
    for row in rows:
        row |= {name: row.pop(key, None) for key, name in zip("xy", names, strict=True)}
