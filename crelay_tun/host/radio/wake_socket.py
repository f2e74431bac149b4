"""A second packet socket, which becomes readable only for a frame that cannot wait.

A wake-up costs more CPU than a frame does, and no frame in the middle of a batch needs an answer. So on a busy
channel the loop sleeps on this socket while frames collect in the main one. The kernel's filter reads two bytes of
each frame's control part, before error correction. A wrong byte costs one early or late wake-up, and never a frame.
"""

import socket

from crelay_tun.coding.envelope import MARKS
from crelay_tun.coding.layout import BEFORE_THIRD, BLOCK, LEAD, LEAD_OFFSETS, MAC_HEADER, ROWS_PER_LEVEL
from crelay_tun.host.radio.capture import Row, listen, marked
from crelay_tun.protocol.format import constants as wire
from crelay_tun.protocol.format.frames import HEADER_BYTES
from crelay_tun.protocol.format.sections import FLAGS_AT, OPEN

# Classic BPF. An operation takes its row's operand, or with _BY_X the register X.
_LOAD_BYTE, _LOAD_WORD_AFTER_X, _LOAD_BYTE_AFTER_X = 0x30, 0x40, 0x50
_LOAD_CELL, _LOAD_CELL_TO_X, _STORE, _STORE_X = 0x60, 0x61, 2, 3
_ADD, _TIMES, _DIVIDE, _AND, _SHIFT_RIGHT, _BY_X = 0x04, 0x24, 0x34, 0x54, 0x74, 0x08
_IF_EQUAL, _IF_AT_LEAST, _IF_ANY_BIT, _RETURN, _A_TO_X = 0x15, 0x35, 0x45, 6, 7
_START, _LEAD, _CONTROL, _BLOCKS, _CODED, _MIXED = range(6)  # scratch cells

_WAKE, _SLEEP = (_RETURN, 0, 0, 1), (_RETURN, 0, 0, 0)


def _steps(*steps: tuple[int, int]) -> list[Row]:
    return [(code, 0, 0, operand) for code, operand in steps]


def _sizes() -> list[Row]:
    """From the first lead: the bytes of the control with its parity, and of those with the data."""
    return _steps(
        (_STORE_X, _START), (_LOAD_WORD_AFTER_X, LEAD_OFFSETS[0]), (_STORE, _LEAD),
        (_SHIFT_RIGHT, 12), (_AND, 0xFFF), (_STORE, _CONTROL),
        (_ADD, BLOCK - 1), (_DIVIDE, BLOCK), (_STORE, _BLOCKS),
        (_LOAD_CELL, _LEAD), (_SHIFT_RIGHT, 24), (_AND, 15), (_TIMES, ROWS_PER_LEVEL),
        (_LOAD_CELL_TO_X, _BLOCKS), (_TIMES | _BY_X, 0),
        (_LOAD_CELL_TO_X, _CONTROL), (_ADD | _BY_X, 0), (_STORE, _CODED),
        (_LOAD_CELL, _LEAD), (_AND, 0xFFF), (_LOAD_CELL_TO_X, _CODED), (_ADD | _BY_X, 0), (_STORE, _MIXED),
    )  # fmt: skip


def _control_byte(index: int) -> list[Row]:
    """Load it from among the data, where the envelope has spread it."""
    return [
        *_steps((_LOAD_CELL, _MIXED), (_TIMES, index), (_LOAD_CELL_TO_X, _CODED), (_DIVIDE | _BY_X, 0)),
        (_IF_AT_LEAST, 0, 1, BEFORE_THIRD),
        *_steps((_ADD, LEAD), (_LOAD_CELL_TO_X, _START), (_ADD | _BY_X, 0), (_A_TO_X, 0)),
        (_LOAD_BYTE_AFTER_X, 0, 0, MAC_HEADER),
    ]


def _program() -> list[Row]:
    """Echoes and signal readings can wait. So can a frame whose first section says that more frames follow."""
    echo = [(_LOAD_BYTE, 0, 0, 5), (_IF_ANY_BIT, 0, 1, 0x80), _SLEEP]  # radiotap's bit 15: there are TX flags
    kind = [*_control_byte(HEADER_BYTES), (_SHIFT_RIGHT, 0, 0, 3)]
    kind += [(_IF_EQUAL, 0, 1, wire.READING), _SLEEP, (_IF_EQUAL, 1, 0, wire.STREAM), _WAKE]
    flags = [*_control_byte(HEADER_BYTES + 2 + FLAGS_AT), (_IF_ANY_BIT, 0, 1, OPEN), _SLEEP, _WAKE]
    return [*echo, *marked(MARKS), *_sizes(), *kind, *flags]


def open_wake_socket(interface: str) -> socket.socket:
    """Open it before the socket for frames: the kernel serves the newest first, so a frame is there when this wakes."""
    return listen(interface, _program(), 0)
