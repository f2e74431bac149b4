"""The frames of the pair test. They carry only counts, under no key, and their marks are not a mesh's."""

import hashlib
import struct
import zlib
from enum import IntEnum
from typing import NamedTuple

from crelay_tun.coding.layout import MAC_HEADER
from crelay_tun.protocol.settings import MAX_BODY

_HEADER = b"\x08\0\0\0CPpairBPtestFP\0\0\0\1\0\0"  # a data frame to a group. The last address ends in the version
MARKS = tuple((at, _HEADER[at : at + 2]) for at in (4, 10, 16))
_RATE_ORDER = "1 2 5.5 11 6 9 12 18 24 36 48 54 mcs0 mcs1 mcs2 mcs3 mcs4 mcs5 mcs6 mcs7"
RATE_NAMES = tuple(_RATE_ORDER.split())
CONTROL_BODY = 100  # bytes of a query or a report

_LABEL = struct.Struct(">BIIHHH")  # then the payload, padding, and a CRC-32 of it all
_QUERY = struct.Struct(">IHH?")
_REPORT = struct.Struct(f">{len(RATE_NAMES)}s{len(RATE_NAMES)}sHHI")
_PADDING = hashlib.shake_128(b"crelay-tun pair test").digest(MAX_BODY)


class Kind(IntEnum):
    QUERY = 1
    REPORT = 2
    RATE = 3  # `position` is the place of its rate in RATE_NAMES
    TIMING = 4  # for the sender to time its echo
    BURST = 5  # for the receiver to time
    LENGTH = 6


class Label(NamedTuple):
    kind: int
    sender: int  # random, for one adapter in one test
    receiver: int  # 0 until one has been heard
    step: int  # of the sender's test. A report repeats its query's
    position: int  # in the step
    body: int  # bytes


class Query(NamedTuple):
    rates: int  # bit mask of those that the sender tests
    max_body: int  # that its adapter may be given
    length: int  # of which it wants the count
    finished: bool  # its own test is over


class Report(NamedTuple):
    """Totals since the start, so that a lost report loses nothing."""

    whole: bytes  # frames, for each rate asked
    heard_at: bytes  # the rate at which the latest of them came, in units of 500 kbit/s; 0 if unknown
    of_length: int  # frames, whole or damaged
    burst_frames: int  # sent in `burst_micros`
    burst_micros: int


def build(label: Label, payload: Query | Report | None = None) -> bytes:
    packed = b"" if payload is None else (_QUERY if isinstance(payload, Query) else _REPORT).pack(*payload)
    body = (_LABEL.pack(*label) + packed + _PADDING)[: label.body - 4]
    return _HEADER + body + zlib.crc32(body).to_bytes(4)


def resembles(frame: bytes) -> bool:
    """True of a damaged frame too, as long as half of its address bytes are right."""
    return sum(ours == got for ours, got in zip(_HEADER[4:22], frame[4:22], strict=False)) >= 9


def label_of(frame: bytes) -> Label | None:
    """None if the body is damaged. Bytes after the body are ignored."""
    if len(frame) < MAC_HEADER + CONTROL_BODY:
        return None
    label = Label(*_LABEL.unpack_from(frame, MAC_HEADER))
    body = frame[MAC_HEADER : MAC_HEADER + label.body]
    whole = len(body) == label.body >= CONTROL_BODY and zlib.crc32(body[:-4]).to_bytes(4) == body[-4:]
    return label if whole else None


def query_of(frame: bytes) -> Query:
    return Query(*_QUERY.unpack_from(frame, MAC_HEADER + _LABEL.size))


def report_of(frame: bytes) -> Report:
    return Report(*_REPORT.unpack_from(frame, MAC_HEADER + _LABEL.size))
