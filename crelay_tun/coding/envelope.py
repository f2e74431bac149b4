"""The 802.11 frame around a control and its data, laid out so that a damaged frame can still be parsed."""

from typing import Final

from crelay_tun.coding.backend import calls
from crelay_tun.coding.layout import MAC_HEADER, MAX_BODY, MAX_LEVEL, frame_size, leads

wrap: Final = calls.wrap
unwrap: Final = calls.unwrap

__all__ = [
    "CRC_RESIDUE", "MAC_HEADER", "MARKS", "MAX_BODY", "MAX_LEVEL",
    "frame_size", "level_of", "name_of", "resembles", "unwrap", "version_of", "wrap",
]  # fmt: skip

# Where each mark lies in the 802.11 header. A frame with any one intact may be repairable.
MARKS = ((4, b"CR"), (10, b"BR"), (16, b"FR"))
CRC_RESIDUE: Final = 0x2144DF1C  # the CRC-32 of any frame followed by its own FCS


def resembles(frame: bytes) -> bool:
    if len(frame) > 5 and frame[4] == 0x43 and frame[5] == 0x52:  # the first mark, as nearly always
        return True
    return any(frame[at : at + 2] == mark for at, mark in MARKS)


def name_of(frame: bytes) -> bytes:
    """The mesh's name as received: nothing protects it."""
    return frame[12:16]


def version_of(frame: bytes) -> int:
    return leads(frame)[0] >> 28


def level_of(frame: bytes) -> int:
    return leads(frame)[0] >> 24 & 15
