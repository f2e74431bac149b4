"""What a node says of how it hears one neighbour just now."""

import struct
from typing import Final, NamedTuple

from crelay_tun.protocol.wire import constants as wire
from crelay_tun.protocol.wire.announcements import Malformed, announce

_READING: Final = struct.Struct(">HBBHH")
_BYTES: Final = 8
_LOWEST_DB: Final = -16
_STEPS_A_DB: Final = 4


class Reading(NamedTuple):
    label: int
    db: float | None  # over the noise; None unless it is of this moment
    mbps: float  # of the latest frame heard; 0 if the driver does not say
    counter: int  # of that frame, modulo 65,536
    longest: int  # bytes of the longest body heard lately


def pack_db(db: float | None) -> int:
    return 0 if db is None else min(255, max(1, round((db - _LOWEST_DB) * _STEPS_A_DB)))


def unpack_db(byte: int) -> float | None:
    return byte / _STEPS_A_DB + _LOWEST_DB if byte else None


def write(reading: Reading) -> bytes:
    label, db, mbps, counter, longest = reading
    halves = round(2 * mbps)
    return announce(wire.READING, _READING.pack(label, pack_db(db), halves * (halves < 256), counter & 0xFFFF, longest))


def label_of(value: bytes) -> int:
    """Whom it is for: most that a node hears are for others."""
    if len(value) < _BYTES:
        raise Malformed("short reading")
    return value[0] << 8 | value[1]


def read(value: bytes) -> Reading:
    label = label_of(value)
    return Reading(label, unpack_db(value[2]), value[3] / 2, value[4] << 8 | value[5], value[6] << 8 | value[7])
