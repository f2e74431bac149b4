"""What a node says of how it hears one neighbour just now."""

import struct
from typing import Final

from crelay_tun.protocol.format import constants as wire
from crelay_tun.protocol.format.announcements import Malformed

_pack: Final = struct.Struct(">HHBBHH").pack
_BYTES: Final = 8  # before the fates
FATES: Final = 28  # frames whose fates a reading can give, in two bits each
LOST: Final = 0  # or over 10% of its bytes are bad
RUINED: Final = 1  # over 2.5% are
DAMAGED: Final = 2
WHOLE: Final = 3
_LOWEST_DB: Final = -16
_STEPS_A_DB: Final = 4


class Reading:
    def __init__(
        self, label: int, db: float | None, mbps: float, counter: int, longest: int, fates: int = 0, count: int = 0
    ) -> None:
        self.label = label
        self.db = db  # over the noise; None unless it is of this moment
        self.mbps = mbps  # of the latest frame heard; 0 if the driver does not say
        self.counter = counter  # of that frame, modulo 65,536
        self.longest = longest  # bytes of the longest body heard lately
        self.fates = fates  # of that frame in the lowest two bits, and of those before it in the bits above
        self.count = count  # of those; 0 from release 0.2


def pack_db(db: float | None) -> int:
    return 0 if db is None else min(255, max(1, round((db - _LOWEST_DB) * _STEPS_A_DB)))


def unpack_db(byte: int) -> float | None:
    return byte / _STEPS_A_DB + _LOWEST_DB if byte else None


def write(reading: Reading) -> bytes:
    size = (reading.count + 3) // 4
    fates = (reading.fates & (1 << 8 * size) - 1).to_bytes(size, "little")
    head, db, halves = wire.READING << 11 | _BYTES + size, pack_db(reading.db), round(2 * reading.mbps)
    return (
        _pack(head, reading.label, db, halves if halves < 256 else 0, reading.counter & 0xFFFF, reading.longest) + fates
    )


def label_of(value: bytes) -> int:
    """Whom it is for: most that a node hears are for others."""
    if len(value) < _BYTES:
        raise Malformed("short reading")
    return value[0] << 8 | value[1]


def read(value: bytes) -> Reading:
    label, fates = label_of(value), value[_BYTES : _BYTES + FATES // 4]
    return Reading(
        label,
        unpack_db(value[2]),
        value[3] / 2,
        value[4] << 8 | value[5],
        value[6] << 8 | value[7],
        int.from_bytes(fates, "little"),
        4 * len(fates),
    )
