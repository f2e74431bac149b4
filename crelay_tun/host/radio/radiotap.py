"""Radiotap, the header that Linux puts before each frame on a monitor interface (radiotap.org).

A header is a chain of 32-bit bitmaps and then the fields that they name, each aligned from the header's start.
A driver uses a handful of layouts, so each is worked out once and found again by its bitmaps.
"""

import struct
from typing import Final, NamedTuple

from crelay_tun.protocol.phy import Phy

# Alignment and size of each field, by its bit. From bit 28 on, the rest of a header is TLVs, which hold nothing we use.
_FIELDS: Final = (
    (8, 8),  # TSFT
    (1, 1),  # flags
    (1, 1),  # rate
    (2, 4),  # channel
    (2, 2),  # FHSS
    (1, 1),  # antenna signal, dBm
    (1, 1),  # antenna noise, dBm
    (2, 2),  # lock quality
    (2, 2),  # TX attenuation
    (2, 2),  # TX attenuation, dB
    (1, 1),  # TX power, dBm
    (1, 1),  # antenna
    (1, 1),  # antenna signal, dB
    (1, 1),  # antenna noise, dB
    (2, 2),  # RX flags
    (2, 2),  # TX flags
    (1, 1),  # RTS retries
    (1, 1),  # data retries
    (4, 8),  # extended channel
    (1, 3),  # MCS
    (4, 8),  # A-MPDU status
    (2, 12),  # VHT
    (8, 12),  # timestamp
    (2, 12),  # HE
    (2, 12),  # HE-MU
    (2, 6),  # HE-MU other user
    (1, 1),  # zero-length PSDU
    (2, 4),  # L-SIG
)
_FLAGS: Final = 1
_RATE: Final = 2
_CHANNEL: Final = 3
_SIGNAL: Final = 5
_TX_FLAGS: Final = 15
_XCHANNEL: Final = 18
_MCS: Final = 19
_RADIOTAP_NEXT: Final = 1 << 29
_VENDOR_NEXT: Final = 1 << 30

BAD_FCS = 0x40  # in the flags field
_NO_ACK: Final = 0x0008  # in the TX flags field
_KNOWN_WIDTH: Final = 0x01  # in the MCS field
_KNOWN_INDEX: Final = 0x02
_KNOWN_GUARD: Final = 0x04
_KNOWN_CODE, _KNOWN_STBC = 0x10, 0x20
_WIDE: Final = 0x01  # in its flags
_SHORT_GUARD: Final = 0x04
_LDPC, _ONE_STBC_STREAM = 0x10, 0x20
LONGEST_INJECTED: Final = 13  # bytes of header

# Data bits in one symbol of one stream at 20 and 40 MHz, for MCS 0 to 7.
_HT_BITS: Final = (26, 52, 78, 104, 156, 208, 234, 260), (54, 108, 162, 216, 324, 432, 486, 540)
_HT_MBPS: Final = [
    round(bits[index & 7] * (1 + index // 8) / symbol_us, 1)
    for bits in _HT_BITS
    for symbol_us in (4.0, 3.6)
    for index in range(32)
]

# By the rate field, in units of 500 kbit/s. The RTL8812AU's driver writes 93 for 48 Mbit/s.
_LEGACY_MBPS: Final[list[float | None]] = [48.0 if units == 93 else units / 2 or None for units in range(256)]

MAX_LAYOUTS: Final = 64  # far more than a driver uses; the cache starts afresh beyond it


class Layout(NamedTuple):
    """A header's length, and where the first of each field lies in it: 0 where there is none."""

    length: int
    flags: int
    rate: int
    channel: int
    signal: int
    tx_flags: int
    mcs: int


class Header(NamedTuple):
    length: int
    flags: int | None
    mbps: float | None
    mhz: int | None
    signal_dbm: int | None
    tx_flags: int | None
    mcs: int | None


_layouts: Final[dict[bytes, Layout]] = {}


def _bitmaps_end(packet: bytes) -> int:
    end = 8
    while end <= len(packet) and packet[end - 1] & 0x80:
        end += 4
    return end


def layout_of(packet: bytes) -> Layout | None:
    """None where the packet does not begin with a whole radiotap header."""
    end = _bitmaps_end(packet)
    layout = _layouts.get(packet[:end])
    if layout is None:
        return _walk(packet, end)
    return layout if layout[0] <= len(packet) else None


def _walk(packet: bytes, end: int) -> Layout | None:
    length = int.from_bytes(packet[2:4], "little")
    if not end <= length <= len(packet) or packet[0] != 0:
        return None
    found: dict[int, int] = {}
    fixed = True  # by the bitmaps alone: not so once standard fields follow a vendor's, whose size is in the data
    offset, first_bit, vendor = end, 0, False
    for (bitmap,) in struct.iter_unpack("<I", packet[4:end]):
        if not vendor:
            offset = _place(bitmap, first_bit, offset, length, found)
        first_bit += 32
        if bitmap & _VENDOR_NEXT:
            offset += offset % 2
            offset += 6 + int.from_bytes(packet[offset + 4 : offset + 6], "little")
            vendor = True
        elif bitmap & _RADIOTAP_NEXT:
            first_bit, vendor, fixed = 0, False, fixed and not vendor
    channel = found.get(_CHANNEL) or (found[_XCHANNEL] + 4 if _XCHANNEL in found else 0)
    flags, rate, signal, tx_flags, mcs = (found.get(bit, 0) for bit in (_FLAGS, _RATE, _SIGNAL, _TX_FLAGS, _MCS))
    layout = Layout(length, flags, rate, channel, signal, tx_flags, mcs)
    if fixed:
        if len(_layouts) >= MAX_LAYOUTS:
            _layouts.clear()
        _layouts[packet[:end]] = layout
    return layout


def _place(bitmap: int, first_bit: int, offset: int, length: int, found: dict[int, int]) -> int:
    """Notes where one bitmap's fields lie, and returns the offset after them."""
    for bit in range(29):
        if bitmap >> bit & 1:
            if first_bit + bit >= len(_FIELDS):
                return length  # its size is unknown, so nothing after it can be found
            align, size = _FIELDS[bit]
            offset += -offset % align
            if offset + size > length:
                return length
            found.setdefault(bit, offset)  # later ones are for single antennas
            offset += size
    return offset


def ht_mbps(packet: bytes, at: int) -> float | None:
    """The rate that an MCS field stands for."""
    known, flags, index = packet[at], packet[at + 1], packet[at + 2]
    if not known & _KNOWN_INDEX or index > 31:
        return None
    wide = known & _KNOWN_WIDTH != 0 and flags & 3 == _WIDE
    short_guard = known & _KNOWN_GUARD != 0 and flags & _SHORT_GUARD != 0
    return _HT_MBPS[64 * wide + 32 * short_guard + index]


def has_tx_flags(header: bytes) -> bool:
    """By its first bitmap alone."""
    return len(header) > 5 and header[5] & 1 << _TX_FLAGS - 8 != 0


class Fields:
    """Reads the few fields that the packet path needs. A driver's next header is mostly laid out as its last was."""

    def __init__(self) -> None:
        self.sent = False  # it reports a frame that this adapter sent
        self._bitmaps = b""
        self._length = self._rate = self._signal = self._mcs = 0

    def find(self, header: bytes) -> bool:
        """Says whether this is a whole radiotap header. If so, the other methods can read it."""
        if len(self._bitmaps) > 0 and len(header) >= self._length and header.startswith(self._bitmaps):
            return True
        if (layout := layout_of(header)) is None:
            return False
        self._length, self._rate, self._signal, self._mcs = layout[0], layout[2], layout[4], layout[6]
        self.sent, bitmaps = layout[5] != 0, header[: _bitmaps_end(header)]
        self._bitmaps = bitmaps if bitmaps in _layouts else b""
        return True

    def signal_dbm(self, header: bytes) -> int | None:
        return (header[self._signal] ^ 128) - 128 if self._signal else None

    def mbps(self, header: bytes) -> float | None:
        if self._mcs:
            return ht_mbps(header, self._mcs)
        return _LEGACY_MBPS[header[self._rate]] if self._rate else None


def parse(packet: bytes) -> Header | None:
    """Every field that we use."""
    layout = layout_of(packet)
    if layout is None:
        return None
    length, flags, rate, channel, signal, tx_flags, mcs = layout
    return Header(
        length,
        packet[flags] if flags else None,
        ht_mbps(packet, mcs) if mcs else _LEGACY_MBPS[packet[rate]] if rate else None,
        struct.unpack_from("<H", packet, channel)[0] if channel else None,
        (packet[signal] ^ 128) - 128 if signal else None,
        struct.unpack_from("<H", packet, tx_flags)[0] if tx_flags else None,
        packet[mcs + 2] if mcs and packet[mcs] & _KNOWN_INDEX else None,
    )


def injection_header(phy: Phy, stbc: bool = False, ldpc: bool = False) -> bytes:
    """Asks for one transmission at this rate, with no wait for an acknowledgement. The codes are 802.11n's alone."""
    if phy.mcs is None:
        return struct.pack("<BxHIBxH", 0, 12, 1 << _RATE | 1 << _TX_FLAGS, round(2 * phy.mbps), _NO_ACK)
    known = _KNOWN_WIDTH | _KNOWN_INDEX | _KNOWN_GUARD
    flags = _WIDE * phy.wide | _SHORT_GUARD * phy.short_guard
    if ldpc:
        known, flags = known | _KNOWN_CODE, flags | _LDPC
    if stbc and phy.mcs < 8:  # it spreads one stream over two antennas; two streams need both
        known, flags = known | _KNOWN_STBC, flags | _ONE_STBC_STREAM
    return struct.pack("<BxHIHBBB", 0, LONGEST_INJECTED, 1 << _TX_FLAGS | 1 << _MCS, _NO_ACK, known, flags, phy.mcs)
