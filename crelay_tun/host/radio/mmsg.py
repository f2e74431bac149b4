"""recvmmsg and sendmmsg, through the C in native/sockets.c."""

import os
import struct
from typing import Final

from crelay_tun.coding._native import ffi, lib
from crelay_tun.coding.scratch import Scratch

_AT_ONCE: Final[int] = lib.AT_ONCE
_ARRIVAL: Final = struct.Struct("iiid")  # the C's `struct arrival`
_packets: Final = Scratch("uint8_t", _AT_ONCE * lib.READ_BYTES)
_arrivals: Final = Scratch("struct arrival", _AT_ONCE)


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ffi.errno, os.strerror(ffi.errno))
    return result


def stamp(fd: int) -> None:
    """Have the kernel note when each packet arrives."""
    _checked(lib.crelay_stamp(fd))


def receive(fd: int, most: int) -> list[tuple[bytes, bytes, float]]:
    """The waiting packets: radiotap header, frame, and arrival time by the monotonic clock (infinite if unknown)."""
    (out, packets), (notes, arrivals) = _packets.both, _arrivals.both
    batch: list[tuple[bytes, bytes, float]] = []
    got = _AT_ONCE
    while got == _AT_ONCE and len(batch) < most:
        if got := _checked(lib.crelay_receive(fd, most - len(batch), out, notes)):
            for start, frame, end, time in _ARRIVAL.iter_unpack(arrivals[: got * _ARRIVAL.size]):
                batch.append((packets[start:frame], packets[frame:end], time))
    return batch


def send(fd: int, parts: list[bytes]) -> int:
    """`parts` has a header and a frame in turn. Returns how many frames were sent, or raises if the first was not."""
    return _checked(lib.crelay_send(fd, b"".join(parts), [len(part) for part in parts], len(parts) // 2))
