"""What a node says of how it hears one neighbour just now."""

import struct
from typing import Final

from crelay_tun.protocol.format import constants as wire
from crelay_tun.protocol.format.announcements import Malformed

_pack: Final = struct.Struct(">HHBBHH").pack
_BYTES: Final = 8
_LOWEST_DB: Final = -16
_STEPS_A_DB: Final = 4


class Reading:
    def __init__(self, label: int, db: float | None, mbps: float, counter: int, longest: int) -> None:
        self.label = label
        self.db = db  # over the noise; None unless it is of this moment
        self.mbps = mbps  # of the latest frame heard; 0 if the driver does not say
        self.counter = counter  # of that frame, modulo 65,536
        self.longest = longest  # bytes of the longest body heard lately


def pack_db(db: float | None) -> int:
    return 0 if db is None else min(255, max(1, round((db - _LOWEST_DB) * _STEPS_A_DB)))


def unpack_db(byte: int) -> float | None:
    return byte / _STEPS_A_DB + _LOWEST_DB if byte else None


def write(reading: Reading) -> bytes:
    head, db, halves = wire.READING << 11 | _BYTES, pack_db(reading.db), round(2 * reading.mbps)
    return _pack(head, reading.label, db, halves if halves < 256 else 0, reading.counter & 0xFFFF, reading.longest)


def label_of(value: bytes) -> int:
    """Whom it is for: most that a node hears are for others."""
    if len(value) < _BYTES:
        raise Malformed("short reading")
    return value[0] << 8 | value[1]


def read(value: bytes) -> Reading:
    label = label_of(value)
    return Reading(label, unpack_db(value[2]), value[3] / 2, value[4] << 8 | value[5], value[6] << 8 | value[7])
