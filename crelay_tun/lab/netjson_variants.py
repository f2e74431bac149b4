"""NetJSON as people and other programs write it. Every ValueError's text completes "the topology ..."."""

import contextlib
import ipaddress
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

LONGEST_NAME = 64
Item = dict[str, Any]

SYNONYMS = {"edges": "links", "from": "source", "to": "target", "src": "source", "dst": "target", "weight": "cost"}
# A string, which stays; or a comment, or a comma that nothing follows, which go. No input is scanned twice.
_COMMENT = re.compile(r'("(?:[^"\\]|\\.)*+"?)|(?://|#)[^\n]*|/\*.*?(?:\*/|\Z)', re.DOTALL)
_LAST_COMMA = re.compile(r'("(?:[^"\\]|\\.)*+"?)|,(?=\s*+[]}])', re.DOTALL)
_FENCE = re.compile(r"^```\w*", re.MULTILINE)  # left over from a pasted message
_DECIMAL_COMMA = re.compile(r"[-+]?(0,\d+|\d+,(\d\d?|\d{4,}))")  # 1,528 could be either
_MAC = re.compile(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5}")


def graph(text: str) -> Item:
    if not text.strip():
        raise ValueError("is empty; give a NetJSON NetworkGraph, such as `crelay-tun topology` writes")
    found = document(text)
    if isinstance(found, dict) and _kind(found := keyed(found)) == "networkcollection":
        found = [item for item in objects(found, "collection") if _kind(item) == "networkgraph"]
        if len(found) != 1:
            raise ValueError(f"is a collection of {len(found)} graphs; save the one to simulate by itself")
    if isinstance(found, list) and len(found) == 1 and isinstance(found[0], dict):
        found = keyed(found[0])
    if not isinstance(found, dict) or _kind(found) not in ("networkgraph", None):
        raise ValueError('is not a NetJSON NetworkGraph; give an object whose "type" is "NetworkGraph"')
    return found


def keyed(item: Item) -> Item:
    """The item with its keys as NetJSON spells them. One that is spelt so already wins."""
    plain = {re.sub(r"[ -]", "_", key.strip().lower()): value for key, value in item.items()}
    return {SYNONYMS[key]: value for key, value in plain.items() if key in SYNONYMS} | plain | item


def objects(graph: Item, key: str) -> list[Item]:
    items = graph.get(key)
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise ValueError(f'needs "{key}" to be a list of objects, as in NetJSON')
    return [keyed(item) for item in items]


def nodes(graph: Item) -> list[Item]:
    """They may be bare ids, or an object by id, or be left to the links."""
    given = graph.get("nodes")
    if given is None and "links" in graph:
        given = list(dict.fromkeys(end for n, link in enumerate(objects(graph, "links"), 1) for end in ends(link, n)))
    if isinstance(given, dict) and all(isinstance(item, dict) for item in given.values()):
        given = [{"id": key} | item for key, item in given.items()]
    if isinstance(given, list):
        given = [{"id": item} if isinstance(item, str | int) else item for item in given]
    return [{"id": item.get("name")} | item for item in objects({"nodes": given}, "nodes")]


def ends(link: Item, number: int) -> tuple[str, str]:
    """A drawing program may have put the nodes themselves in place of their ids."""

    def end(key: str) -> str:
        value = link.get(key)
        return identifier(keyed(value).get("id") if isinstance(value, dict) else value, f'the "{key}" of link {number}')

    return end("source"), end("target")


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text.strip())


def shown(value: object) -> str:
    return json.dumps(value)[:40]


def listed(names: Sequence[str], most: int = 5) -> str:
    """For a sentence: "a, b and c", or "a, b and 7 more"."""
    parts = [printable(name)[:LONGEST_NAME] for name in names[:most]]
    parts += [f"{len(names) - most} more"] if len(names) > most else []
    return " and ".join(filter(None, (", ".join(parts[:-1]), *parts[-1:])))


def identifier(value: object, where: str) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
        raise ValueError(f"lacks {where}; give a node's id there")
    return printable(str(value))


def number(value: object, where: str, least: float, most: float, units: dict[str, float] | None = None) -> float:
    """`units` are what a number in a string may end in, longest first, each with what to divide it by."""
    result, given, divisor = math.nan, value, 1.0
    if isinstance(given, str):
        given = (
            unicodedata.normalize("NFKC", given)
            .strip()
            .lower()
            .replace("\N{MINUS SIGN}", "-")
            .replace("infinite", "inf")
        )
        if unit := next((unit for unit in units or {} if given.endswith(unit)), None):
            given, divisor = given.removesuffix(unit).strip(), (units or {})[unit]
        if _DECIMAL_COMMA.fullmatch(given):
            given = given.replace(",", ".")
    if isinstance(given, str | int | float) and not isinstance(given, bool):
        with contextlib.suppress(ValueError, OverflowError):
            result = float(given) / divisor
    if not least <= result <= most:
        upper = f"to {most:g}" if most < math.inf else "up"
        raise ValueError(f"has {shown(value)} as {where}; give a number from {least:g} {upper}")
    return result


class Names:
    """Which node a link's end means: the one with that id, or else that local address, or else that label or name."""

    def __init__(self, nodes: Iterable[tuple[str, Item]]) -> None:
        self._ids: set[str] = set()
        self._tables: tuple[dict[str, set[str]], ...] = {}, {}, {}
        for node, item in nodes:
            self._ids.add(node)
            local = item.get("local_addresses")
            kinds = [node], local if isinstance(local, list) else [local], [item.get("label"), item.get("name")]
            for table, names in zip(self._tables, kinds, strict=True):
                for name in names:
                    if isinstance(name, str | int):
                        table.setdefault(_canonical(printable(str(name))), set()).add(node)

    def find(self, name: str, where: str) -> str:
        if name in self._ids:
            return name
        key = _canonical(name)
        found = sorted(next((table[key] for table in self._tables if key in table), ()))
        if len(found) == 1:
            return found[0]
        both = " or ".join(repr(node[:LONGEST_NAME]) for node in found[:2])
        remedy = f", which could be {both}; give the node's id there" if found else '; add it to "nodes"'
        raise ValueError(f"names {name[:LONGEST_NAME]!r} in {where}{remedy}")


def _canonical(name: str) -> str:
    """One spelling for each address, and one case for each name."""
    name = unicodedata.normalize("NFKC", name).casefold()
    with contextlib.suppress(ValueError):
        return str(ipaddress.ip_interface(name).ip)
    return name.replace("-", ":") if _MAC.fullmatch(name) else name


def _kind(item: Item) -> str | None:
    return re.sub(r"[\s_-]", "", str(item["type"]).lower()) if "type" in item else None


def document(text: str) -> Any:
    def blanked(match: re.Match[str]) -> str:  # so that an error's line and column stay true
        return match[1] or re.sub(r"[^\n]", " ", match[0])

    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError:
            text = _FENCE.sub("", text)
            return json.loads(_LAST_COMMA.sub(blanked, _COMMENT.sub(blanked, text)))
    except json.JSONDecodeError as error:
        raise ValueError(f"is not JSON at line {error.lineno}, column {error.colno} ({error.msg}); mend it") from None
    except (RecursionError, ValueError):
        raise ValueError("nests too deep, or holds too long a number; give a NetJSON NetworkGraph") from None
