"""Where the nodes stand. Every ValueError completes "the topology ..."."""

import math
import re
from typing import NamedTuple

from crelay_tun.lab.maps.propagation import EARTH_KM
from crelay_tun.lab.netjson_variants import Item, keyed, number, shown

LENGTH_UNITS = {"metres": 1, "meters": 1, "feet": 1 / 0.3048, "ft": 1 / 0.3048, "'": 1 / 0.3048, "km": 0.001, "m": 1}
FURTHEST = 2e7  # metres from a grid's origin
NAMES = {
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "lng", "long"),
    "east": ("east", "easting"),
    "north": ("north", "northing"),
    "location": ("location", "coordinates", "position", "latlng", "gps"),
}
_PART = r"(\d{1,3}(?:[.,]\d{1,20})?)"
_SECONDS = rf"(?:{_PART} ?(?:[\"\u2033\u201d]|'')?)?"
_MINUTES = rf"(?:{_PART}(?: ?['\u2032\u2019 ] ?{_SECONDS})?)?"
_ANGLE = re.compile(rf"([nsew]?) ?([-+]?){_PART}(?: ?[°º ] ?{_MINUTES})? ?([nsew]?)")
_PAIR = re.compile(r"\s*[;/]\s*|,\s+|(?<=[NSns]),?\s*(?=[-\d])|(?<=\d),(?=-?\d+\.)|(?<=\d)\s+(?=-?\d+[.,]\d+$)")


class Place(NamedTuple):
    """Metres."""

    east: float
    north: float


class Geographic(NamedTuple):
    """Degrees."""

    latitude: float
    longitude: float


def given(fields: Item) -> Item:
    """Those of a node's fields that tell its place, by their usual names."""
    return {name: fields[key] for name, keys in NAMES.items() for key in keys if fields.get(key) not in (None, "", {})}


def read(fields: Item, where: str) -> Place | Geographic | None:
    found = given(fields)
    if isinstance(location := found.get("location"), dict):
        found = given(keyed(location)) | found
    elif location is not None and found.keys() == {"location"}:
        parts = _PAIR.split(location.strip(" ()")[:100]) if isinstance(location, str) else location
        if not isinstance(parts, list) or len(parts) != 2:
            raise ValueError(f"has {shown(location)} as the location of {where}; give a latitude, and then a longitude")
        found = dict(zip(("latitude", "longitude"), parts, strict=True))
    if "latitude" in found or "longitude" in found:
        latitude = _angle(found.get("latitude"), f"the latitude of {where}", 90, "ns")
        return Geographic(latitude, _angle(found.get("longitude"), f"the longitude of {where}", 180, "ew"))
    if "east" in found or "north" in found:
        sides = ("east", "north")
        return Place(*(number(found.get(s), f'the "{s}" of {where}', -FURTHEST, FURTHEST, LENGTH_UNITS) for s in sides))
    return None


def on_a_plane(found: dict[str, Place | Geographic]) -> dict[str, Place]:
    """Distances and bearings from a node in the middle are true, and within 100 km of it all others nearly so."""
    geographic = {node: place for node, place in found.items() if isinstance(place, Geographic)}
    if not geographic:
        return {node: Place(*place) for node, place in found.items()}
    if len(geographic) < len(found):
        raise ValueError("gives some places in degrees and others in metres; use one kind for all")
    centre = sorted(geographic.values())[len(geographic) // 2]
    return {node: _projected(place, centre) for node, place in geographic.items()}


def _projected(place: Geographic, centre: Geographic) -> Place:
    there, here, turn = map(math.radians, (place.latitude, centre.latitude, place.longitude - centre.longitude))
    east = math.cos(there) * math.sin(turn)
    north = math.cos(here) * math.sin(there) - math.sin(here) * math.cos(there) * math.cos(turn)
    up = math.sin(here) * math.sin(there) + math.cos(here) * math.cos(there) * math.cos(turn)
    metres, bearing = 1000 * EARTH_KM * math.atan2(math.hypot(east, north), up), math.atan2(east, north)
    return Place(metres * math.sin(bearing), metres * math.cos(bearing))


def _angle(value: object, where: str, most: float, sides: str) -> float:
    """Decimal degrees, or degrees, minutes and seconds; with a sign, or with a side of the compass."""
    if isinstance(value, str):
        text = " ".join(value.lower().replace("\N{MINUS SIGN}", "-").lstrip("'").split())
        if match := _ANGLE.fullmatch(text):
            before, sign, *parts, after = match.groups()
            degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in parts)
            if (side := before + after) in ("", *sides) and max(minutes, seconds) < 60:
                angle = degrees + minutes / 60 + seconds / 3600
                value = -angle if sign == "-" or side == sides[1] else angle
    return number(value, where, -most, most)
