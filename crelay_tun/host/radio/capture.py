"""The packet socket on a monitor interface, and the kernel filter that keeps other people's Wi-Fi out of it."""

import array
import contextlib
import socket
import struct
from collections.abc import Sequence

from crelay_tun.coding.envelope import MARKS
from crelay_tun.host.errors import UserError
from crelay_tun.protocol.settings import MAX_BODY

READ_BYTES = MAX_BODY + 1024  # our largest frame, with its 802.11 header, under any driver's radiotap header
BUFFER_BYTES = 1 << 20  # some hundreds of frames: a tenth of a second at the highest rate

_ALL_PROTOCOLS = 3
_SOL_PACKET, _QDISC_BYPASS, _IGNORE_OUTGOING = 263, 20, 23
_ATTACH_FILTER, _RCVBUF_FORCE = 26, 33

# Classic BPF: the kernel's Documentation/networking/filter.rst.
_LOAD_BYTE, _LOAD_HALF_AFTER_X, _SHIFT_LEFT, _OR_X, _A_TO_X, _IF_EQUAL, _RETURN = 0x30, 0x48, 0x64, 0x4C, 7, 0x15, 6
_PACKET_TYPE = 0xFFFFF004  # SKF_AD_OFF + SKF_AD_PKTTYPE
Row = tuple[int, int, int, int]  # opcode, rows to skip if true, rows to skip if false, operand
KEEP, _DROP = (_RETURN, 0, 0, READ_BYTES), (_RETURN, 0, 0, 0)


def marked(marks: Sequence[tuple[int, bytes]], others: int = 0) -> list[Row]:
    """A frame with none of these marks is cut to `others` bytes. Any other goes on, with its radiotap length in X."""
    # That length is little-endian where BPF's loads are not.
    rows = [(_LOAD_BYTE, 0, 0, 3), (_SHIFT_LEFT, 0, 0, 8), (_A_TO_X, 0, 0, 0)]
    rows += [(_LOAD_BYTE, 0, 0, 2), (_OR_X, 0, 0, 0), (_A_TO_X, 0, 0, 0)]
    for done, (offset, mark) in enumerate(marks, 1):
        rows += [(_LOAD_HALF_AFTER_X, 0, 0, offset), (_IF_EQUAL, 2 * (len(marks) - done) + 1, 0, int.from_bytes(mark))]
    return [*rows, (_RETURN, 0, 0, others)]


def unbound_socket() -> socket.socket:
    try:
        return socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
    except PermissionError:
        raise UserError("opening the radio needs CAP_NET_RAW; run with sudo, or grant that capability") from None
    except OSError as error:
        raise UserError(f"cannot open a packet socket ({error.strerror}); the kernel needs CONFIG_PACKET") from None


def open_socket(interface: str, everything: bool = False) -> socket.socket:
    """A socket that hears frames like ours, or everything."""
    return listen(interface, [KEEP] if everything else [*marked(MARKS), KEEP], BUFFER_BYTES)


def open_for_others(interface: str, head_bytes: int) -> socket.socket:
    """A socket that hears the first bytes of every frame that lacks our marks."""
    return listen(interface, [*marked(MARKS, head_bytes), _DROP], BUFFER_BYTES)


def listen(interface: str, rows: list[Row], buffer_bytes: int) -> socket.socket:
    """A non-blocking socket that hears what a filter keeps, but never a copy on its way to the driver."""
    sock = unbound_socket()  # it hears nothing until it is bound, by when the filter is in place
    try:
        rows = [(_LOAD_BYTE, 0, 0, _PACKET_TYPE), (_IF_EQUAL, 0, 1, socket.PACKET_OUTGOING), _DROP, *rows]
        code = array.array("B", b"".join(struct.pack("HBBI", *row) for row in rows))
        sock.setsockopt(socket.SOL_SOCKET, _ATTACH_FILTER, struct.pack("HP", len(rows), code.buffer_info()[0]))
        try:
            sock.setsockopt(socket.SOL_SOCKET, _RCVBUF_FORCE, buffer_bytes)
        except PermissionError:  # in a user namespace
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_bytes)
        # Both only save work: no queue before the driver's, and no copy made for the filter to drop.
        for option in _QDISC_BYPASS, _IGNORE_OUTGOING:
            with contextlib.suppress(OSError):
                sock.setsockopt(_SOL_PACKET, option, 1)
        sock.bind((interface, _ALL_PROTOCOLS))
    except OSError as error:
        sock.close()
        raise UserError(f"cannot listen on {interface} ({error.strerror}); run `crelay-tun doctor`") from None
    return sock
