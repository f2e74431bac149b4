"""Telling when a queued TCP acknowledgement says nothing that the next one does not."""

from typing import Final, NamedTuple

_ACK: Final = 0x10
_ECE: Final = 0x40
_END: Final = 0
_NOP: Final = 1
_SACK: Final = 5
_TIMESTAMPS: Final = 8
_USUAL_OPTIONS: Final = bytes([_NOP, _NOP, _TIMESTAMPS, 10])


class Ack(NamedTuple):
    context: bytes  # sequence number and flags, which must not differ
    number: int
    blocks: tuple[tuple[int, int], ...] | None  # selective; None if some option must reach the sender


def _distance(later: int, earlier: int) -> int:
    return ((later - earlier + 0x80000000) & 0xFFFFFFFF) - 0x80000000


def pure_ack(packet: bytes, start: int, tcp: int) -> Ack | None:
    """The acknowledgement, if the segment has no data and opens or closes nothing."""
    end = tcp + 4 * (packet[tcp + 12] >> 4)
    # The IP length, since Ethernet may have padded the frame.
    if packet[start] < 0x60:
        size = packet[start + 2] << 8 | packet[start + 3]
    else:
        size = 40 + (packet[start + 4] << 8 | packet[start + 5])
    if start + size != end or packet[tcp + 13] & ~_ECE != _ACK or not tcp + 20 <= end <= len(packet):
        return None
    context = packet[tcp + 4 : tcp + 8] + bytes((packet[tcp + 12] & 15, packet[tcp + 13]))
    return Ack(context, int.from_bytes(packet[tcp + 8 : tcp + 12]), _blocks(packet[tcp + 20 : end]))


def _blocks(options: bytes) -> tuple[tuple[int, int], ...] | None:
    at = 12 if options.startswith(_USUAL_OPTIONS) else 0
    edges: list[int] = []
    while at < len(options) and options[at] != _END:
        if options[at] == _NOP:
            at += 1
            continue
        size = options[at + 1] if at + 1 < len(options) else 0
        if options[at] not in (_SACK, _TIMESTAMPS) or size % 8 != 2 or at + size > len(options):
            return None
        if options[at] == _SACK:
            edges += (int.from_bytes(options[edge : edge + 4]) for edge in range(at + 2, at + size, 4))
        at += size
    return tuple(zip(edges[::2], edges[1::2], strict=True)) if edges else ()


def _within(inner: tuple[int, int], outer: tuple[int, int]) -> bool:
    return _distance(inner[0], outer[0]) >= 0 and _distance(outer[1], inner[1]) >= 0


def supersedes(new: Ack, old: Ack) -> bool:
    """Whether `old` may be dropped. Duplicates, window updates and reports of duplicate data (RFC 2883) may not."""
    if new.context != old.context or new.blocks is None or old.blocks is None:
        return False
    advance = _distance(new.number, old.number)
    if not old.blocks:
        return advance > 0
    first = old.blocks[0]
    if _distance(first[0], old.number) < 0 or any(_within(first, other) for other in old.blocks[1:]):
        return False
    if advance < 0 or (advance == 0 and new.blocks == old.blocks):
        return False
    return all(
        _distance(new.number, block[1]) >= 0 or any(_within(block, other) for other in new.blocks)
        for block in old.blocks
    )
