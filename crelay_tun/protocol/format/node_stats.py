"""The statistics of a node on the path of a speed test. Its totals only grow, so the asker subtracts two answers."""

import math
import struct
from dataclasses import dataclass
from typing import Final

from crelay_tun.protocol.format.announcements import Malformed, announce, split
from crelay_tun.protocol.format.readings import pack_db, unpack_db

_HEAD: Final = struct.Struct(">QQQQ2x")  # microseconds of the clock, of work and of wanting a CPU; bytes; no port
_AIR: Final = struct.Struct(">BHQQQ")
_STEP: Final = struct.Struct(">QB")
_LINK: Final = struct.Struct(">QBBBIII")  # goodputs in kbit/s; the rate's name follows
_SENDER: Final = struct.Struct(">BQB")  # radio, id, percent
_AIRS: Final = 1
_STEPS: Final = 2
_LINKS: Final = 3
_SENDERS: Final = 4
_RELAYED: Final = 5
_WIRE: Final = 255  # in place of a radio's index
_RATE_BYTES: Final = 8

RADIO, WIRE, HELPER = 0, 1, 2  # how a node of a route is reached
FIXED, STUCK, SHORT_FRAMES, FEWER_RATES = 1, 2, 4, 8  # flags of a link


@dataclass(frozen=True)
class AirUse:
    """Seconds on one channel, each frame with the wait before it."""

    radio: int
    channel: int | None
    sent: float
    heard: float  # of frames like ours, whatever their mesh
    foreign: float  # of other Wi-Fi, which is listened for only during a test


@dataclass(frozen=True)
class LinkCapacity:
    """A link to a neighbour, and the Mbit/s that it should carry."""

    node: int
    radio: int | None  # None for a wire
    flags: int
    snr: float | None
    expected: float
    strong: float  # with a strong signal
    ideal_driver: float  # with a driver that did as it was asked
    rate: str


@dataclass(frozen=True)
class NodeStats:
    clock: float
    worked: float  # seconds in which the packet loop did not rest
    runnable: float  # seconds in which it had a CPU, or waited for one
    offered: int  # bytes from its host
    airs: tuple[AirUse, ...]
    route: tuple[tuple[int, int], ...]  # the nodes after this one, and then the helpers, each with how it is reached
    links: tuple[LinkCapacity, ...]
    # Release 0.2 gives neither of these.
    senders: tuple[
        tuple[int, int, float], ...
    ] = ()  # the busiest that it hears: radio, id, and share of the air of late
    relayed: int = 0  # packets


def write(stats: NodeStats) -> bytes:
    times = _micros(stats.clock), _micros(stats.worked), _micros(stats.runnable)
    fields = [_HEAD.pack(*times, stats.offered)]
    for air in stats.airs:
        times = _micros(air.sent), _micros(air.heard), _micros(air.foreign)
        fields.append(announce(_AIRS, _AIR.pack(air.radio, air.channel or 0, *times)))
    fields += [announce(_STEPS, _STEP.pack(node, how)) for node, how in stats.route]
    for each in stats.links:
        radio = _WIRE if each.radio is None else each.radio
        speeds = _kilobits(each.expected), _kilobits(each.strong), _kilobits(each.ideal_driver)
        head = _LINK.pack(each.node, radio, each.flags, pack_db(each.snr), *speeds)
        fields.append(announce(_LINKS, head + each.rate.encode().ljust(_RATE_BYTES, b"\0")))
    fields += [
        announce(_SENDERS, _SENDER.pack(radio, node, round(100 * share))) for radio, node, share in stats.senders
    ]
    fields.append(announce(_RELAYED, stats.relayed.to_bytes(8)))
    return b"".join(fields)


def read(value: bytes) -> NodeStats:
    if len(value) < _HEAD.size:
        raise Malformed("short stats")
    clock, worked, runnable, offered = _HEAD.unpack_from(value)
    airs, route, links, senders = [], [], [], []
    relayed = 0
    for kind, field in split(value, _HEAD.size, len(value)):
        if kind == _AIRS and len(field) >= _AIR.size:
            radio, channel, sent, heard, foreign = _AIR.unpack_from(field)
            airs.append(AirUse(radio, channel or None, sent / 1e6, heard / 1e6, foreign / 1e6))
        elif kind == _STEPS and len(field) >= _STEP.size:
            route.append((int.from_bytes(field[:8]), field[8]))
        elif kind == _SENDERS and len(field) >= _SENDER.size:
            radio, node, percent = _SENDER.unpack_from(field)
            senders.append((radio, node, percent / 100))
        elif kind == _RELAYED:
            relayed = int.from_bytes(field[:8])
        elif kind == _LINKS and len(field) >= _LINK.size:
            node, radio, flags, snr, expected, strong, ideal_driver = _LINK.unpack_from(field)
            name = field[_LINK.size : _LINK.size + _RATE_BYTES].rstrip(b"\0").decode(errors="ignore")
            way = None if radio == _WIRE else radio
            links.append(
                LinkCapacity(node, way, flags, unpack_db(snr), expected / 1e3, strong / 1e3, ideal_driver / 1e3, name)
            )
    times = clock / 1e6, worked / 1e6, runnable / 1e6
    return NodeStats(*times, offered, tuple(airs), tuple(route), tuple(links), tuple(senders), relayed)


def _micros(seconds: float) -> int:
    return round(1e6 * max(0.0, seconds))


def _kilobits(mbps: float) -> int:
    return math.ceil(min(4e9, 1e3 * mbps))
