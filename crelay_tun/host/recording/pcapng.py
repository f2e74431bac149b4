"""The blocks of a pcapng file (draft-ietf-opsawg-pcapng) that a recording needs. Times are microseconds since 1970."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

RADIOTAP = 127  # the link type
MAX_BLOCK = 1 << 20  # bytes: four times the longest packet that capture programs keep
MAX_INTERFACES = 64  # in a file

_SECTION, _INTERFACE, _STATISTICS, _PACKET = 0x0A0D0D0A, 1, 5, 6
_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_COMMENT = 1  # options: of any block
_SYSTEM, _PROGRAM = 3, 4  # of a section
_NAME, _RESOLUTION, _HARDWARE = 2, 9, 15  # of an interface
_ENDED, _DROPPED = 3, 7  # of statistics
_OTHER_FORMATS = {
    b"\xd4\xc3\xb2\xa1": "is in the older pcap format; convert it with `editcap -F pcapng`",
    b"\xa1\xb2\xc3\xd4": "is in the older pcap format; convert it with `editcap -F pcapng`",
    b"\x1f\x8b\x08": "is compressed; unpack it with `gunzip`",
}


@dataclass(frozen=True)
class Section:
    system: str
    program: str


@dataclass(frozen=True)
class Interface:
    """Numbered from 0 through the whole file."""

    link_type: int
    name: str
    hardware: str
    comment: str


@dataclass(frozen=True)
class Packet:
    interface: int
    time: int
    data: bytes
    length: int  # before it was cut short, if it was


@dataclass(frozen=True)
class Statistics:
    interface: int
    time: int
    dropped: int  # packets that the kernel had no room for, since the start
    last: bool
    comment: str


Block = Section | Interface | Packet | Statistics


class Broken(ValueError):
    """Its text completes "the file ..."."""


def encode(block: Block) -> bytes:
    match block:
        case Packet(interface, time, data, length):
            return _block(_PACKET, struct.pack("<I8sII", interface, _time(time), len(data), length) + data, {})
        case Section(system, program):
            options = {_SYSTEM: system.encode(), _PROGRAM: program.encode()}
            return _block(_SECTION, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1), options)
        case Interface(link_type, name, hardware, comment):
            options = {_NAME: name.encode(errors="replace"), _HARDWARE: hardware.encode(), _COMMENT: comment.encode()}
            return _block(_INTERFACE, struct.pack("<H2xI", link_type, 0), options)
        case Statistics(interface, time, dropped, last, comment):
            options = {_DROPPED: struct.pack("<Q", dropped), _ENDED: _time(time) * last, _COMMENT: comment.encode()}
            return _block(_STATISTICS, struct.pack("<I8s", interface, _time(time)), options)


def _time(time: int) -> bytes:
    return struct.pack("<II", *divmod(time, 1 << 32))


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)


def _block(kind: int, fields: bytes, options: dict[int, bytes]) -> bytes:
    body = _padded(fields)
    if given := [struct.pack("<HH", code, len(value)) + _padded(value) for code, value in options.items() if value]:
        body += b"".join(given) + bytes(4)
    length = struct.pack("<I", len(body) + 12)
    return struct.pack("<I", kind) + length + body + length


def read(stream: BinaryIO) -> Iterator[Block]:
    """Skips the kinds of block that it does not know. Raises Broken where it cannot go on."""
    reader = _Reader()
    at = 0
    while head := stream.read(12):
        if head[:4] == _SECTION.to_bytes(4) and head[8:] in _ORDERS:
            reader.order = _ORDERS[head[8:]]
        elif not at and not (len(head) < 12 and _SECTION.to_bytes(4).startswith(head[:4])):
            known = (text for magic, text in _OTHER_FORMATS.items() if head.startswith(magic))
            raise Broken(next(known, "is not a recording; make one with `crelay-tun record`"))
        if len(head) < 12:
            raise Broken(f"is cut off after {at + len(head):,} bytes; copy it again, or record afresh")
        kind, length = struct.unpack_from(reader.order + "II", head)
        damaged = Broken(f"is damaged at byte {at:,}; copy it again, or record afresh")
        if length % 4 or not 12 <= length <= MAX_BLOCK:
            raise damaged
        whole = head + stream.read(length - 12)
        if len(whole) < length:
            raise Broken(f"is cut off after {at + len(whole):,} bytes; copy it again, or record afresh")
        if whole[-4:] != head[4:8]:
            raise damaged
        try:
            block = reader.decode(kind, whole[8:-4])
        except (struct.error, IndexError):
            raise damaged from None
        if block:
            yield block
        at += length
    if not at:
        raise Broken("is empty; make a recording with `crelay-tun record`")


class _Reader:
    def __init__(self) -> None:
        self.order = "<"
        self._count = 0
        self._interfaces: list[tuple[int, int]] = []  # of this section: its number in the file, and ticks a second

    def decode(self, kind: int, body: bytes) -> Block | None:
        order = self.order
        if kind == _PACKET:
            interface, time = self._place(body)
            kept, length = struct.unpack_from(order + "II", body, 12)
            return Packet(interface, time, struct.unpack_from(f"{kept}s", body, 20)[0], length)
        if kind == _STATISTICS:
            options = self._options(body[12:])
            (dropped,) = struct.unpack(order + "Q", options.get(_DROPPED, bytes(8)))
            return Statistics(*self._place(body), dropped, _ENDED in options, _text(options, _COMMENT))
        if kind == _INTERFACE:
            if self._count >= MAX_INTERFACES:
                raise Broken(f"has more than {MAX_INTERFACES} interfaces; split it with `editcap`")
            link_type, options = struct.unpack_from(order + "H6x", body)[0], self._options(body[8:])
            resolution = options.get(_RESOLUTION, b"\6")[0]
            self._interfaces.append((self._count, (2 if resolution & 0x80 else 10) ** (resolution & 0x7F)))
            self._count += 1
            return Interface(link_type, *(_text(options, code) for code in (_NAME, _HARDWARE, _COMMENT)))
        if kind == _SECTION:
            if (major := struct.unpack_from(order + "4xH10x", body)[0]) != 1:
                raise Broken(f"is of pcapng version {major}, and only 1 is known; save it again with Wireshark")
            self._interfaces, options = [], self._options(body[16:])
            return Section(_text(options, _SYSTEM), _text(options, _PROGRAM))
        return None

    def _place(self, body: bytes) -> tuple[int, int]:
        index, high, low = struct.unpack_from(self.order + "III", body)
        interface, ticks = self._interfaces[index]
        return interface, (high << 32 | low) * 1_000_000 // ticks

    def _options(self, data: bytes) -> dict[int, bytes]:
        options, at = dict[int, bytes](), 0
        while at < len(data):
            code, length = struct.unpack_from(self.order + "HH", data, at)
            if not code:
                break
            options.setdefault(code, struct.unpack_from(f"{length}s", data, at + 4)[0])
            at += 4 + length + -length % 4
        return options


def _text(options: dict[int, bytes], code: int) -> str:
    return options.get(code, b"").partition(b"\0")[0].decode(errors="replace")
