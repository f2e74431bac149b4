"""The 802.11 frame around a control and its data, laid out so that a damaged frame can still be parsed."""

from typing import Final

from crelay_tun.coding.backend import calls
from crelay_tun.coding.layout import BEFORE_THIRD, LEAD, MAC_HEADER, MAX_BODY, MAX_LEVEL, MAX_MISSING, frame_size, leads

wrap: Final = calls.wrap
unwrap: Final = calls.unwrap

__all__ = [
    "CRC_RESIDUE", "MAC_HEADER", "MARKS", "MAX_BODY", "MAX_LEVEL",
    "frame_size", "level_of", "name_of", "resembles", "ruined_stretch", "unwrap", "version_of", "wrap",
]  # fmt: skip

# Where each mark lies in the 802.11 header. A frame with any one intact may be repairable.
MARKS = ((4, b"CR"), (10, b"BR"), (16, b"FR"))
FEWEST_MARKS: Final = 4  # bytes of the control, wrong one after another, that no weak signal explains
DENSE: Final = 0.8  # share of them that is wrong within a stretch
_MIXED_FROM: Final = MAC_HEADER + BEFORE_THIRD + LEAD
CRC_RESIDUE: Final = 0x2144DF1C  # the CRC-32 of any frame followed by its own FCS


def ruined_stretch(frame: bytes, control: bytes, data: bytes) -> tuple[int, int] | None:
    """Where in the data another radio's burst has fallen, if one has: from and to.

    The control is spread evenly through the frame, and is known to be right. So a run of its bytes that arrived wrong
    marks the stretch.
    """
    level = level_of(frame)
    if frame_size(len(control), level, len(data)) > min(len(frame) + MAX_MISSING, MAC_HEADER + MAX_BODY):
        return None  # most copies of the level are damaged
    sent = wrap(name_of(frame), version_of(frame), control, level, data)[_MIXED_FROM:]
    wrong = int.from_bytes(sent, "big") ^ int.from_bytes(
        frame[_MIXED_FROM : _MIXED_FROM + len(sent)].ljust(len(sent)), "big"
    )
    marks = wrong.to_bytes(len(sent), "big").strip(b"\0")
    count, mixed = len(marks) - marks.count(0), len(sent) + BEFORE_THIRD
    spacing = mixed / (mixed - len(data))
    if count < FEWEST_MARKS or count * spacing < DENSE * len(marks):
        return None
    first, scale = mixed - (wrong.bit_length() + 7) // 8, len(data) / mixed
    return max(0, int((first - spacing) * scale)), int((first + len(marks) + spacing) * scale) + 1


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
