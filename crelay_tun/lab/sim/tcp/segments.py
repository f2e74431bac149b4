"""TCP segments as IPv4 packets, with timestamps and selective acknowledgements."""

import struct
from typing import NamedTuple

from crelay_tun.protocol.endpoint.headers import TCP, checksum

MSS = 1448  # bytes of data in a 1,500-byte packet that has timestamps
SYN, RST, PSH, ACK = 0x02, 0x04, 0x08, 0x10
MOST_BLOCKS = 3  # selective acknowledgements that fit beside the timestamps
WINDOW, WINDOW_SCALE = 0xFFFF, 7  # so the receiver's window is never the limit
MASK = 0xFFFFFFFF

_IP = struct.Struct("!BBHHHBB")
_TCP = struct.Struct("!IIBBHHH4sII")  # all after the ports, up to the end of the timestamps
_TIMESTAMPS = bytes([1, 1, 8, 10])
_SYN_OPTIONS = bytes([2, 4, *(MSS + 12).to_bytes(2), 4, 2, 3, 3, WINDOW_SCALE, 1, 1, 1])
_DONT_FRAGMENT, _TTL = 0x4000, 64

Block = tuple[int, int]  # the first byte, and the one after the last


class Segment(NamedTuple):
    sequence: int
    ack: int
    flags: int
    stamp: int  # the sender's clock, in milliseconds
    echo: int  # a stamp that it has received
    size: int = 0  # bytes of data, which are all zero
    blocks: tuple[Block, ...] = ()


def encode(segment: Segment, addresses: bytes, ports: bytes, ident: int) -> bytes:
    options = _SYN_OPTIONS if segment.flags & SYN else b""
    if segment.blocks:
        edges = [edge & MASK for block in segment.blocks for edge in block]
        options = struct.pack(f"!4B{len(edges)}I", 1, 1, 5, 2 + 4 * len(edges), *edges)
    length = 32 + len(options)
    numbers = segment.sequence & MASK, segment.ack & MASK, length << 2, segment.flags, WINDOW, 0, 0
    tcp = ports + _TCP.pack(*numbers, _TIMESTAMPS, segment.stamp, segment.echo) + options
    tcp = tcp[:16] + checksum(_pseudo_header(addresses, length + segment.size) + tcp) + tcp[18:]
    ip = _IP.pack(0x45, 0, 20 + length + segment.size, ident & 0xFFFF, _DONT_FRAGMENT, _TTL, TCP)
    return b"".join((ip, checksum(ip + addresses), addresses, tcp, bytes(segment.size)))


def decode(packet: bytes) -> Segment | None:
    """None if any byte differs from what `encode` made. Sequence numbers are left modulo 2**32."""
    end = 20 + (packet[32] >> 2) if len(packet) >= 52 else 0
    size, header = len(packet) - end, _pseudo_header(packet[12:20], len(packet) - 20) + packet[20:end]
    if size < 0 or not end or checksum(header) != b"\0\0" or packet[end:] != bytes(size):
        return None
    sequence, ack, _, flags, _, _, _, _, stamp, echo = _TCP.unpack_from(packet, 24)
    blocks = tuple(struct.iter_unpack("!II", packet[56:end])) if end > 52 and not flags & SYN else ()
    return Segment(sequence, ack, flags, stamp, echo, size, blocks)


def unwrap(number: int, near: int) -> int:
    return near + ((number - near + (1 << 31)) & MASK) - (1 << 31)


def stamp(now: float) -> int:
    return int(1000 * now)


def _pseudo_header(addresses: bytes, length: int) -> bytes:
    return addresses + struct.pack("!HH", TCP, length)
