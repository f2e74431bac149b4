"""Several frames for each system call. Where the C will not load, the plain functions handle them one by one."""

import math
import os
import struct
import threading

from crelay_tun.host.radio.capture import READ_BYTES

_ARRIVAL = struct.Struct("iiid")  # the C's `struct arrival`


def stamp(fd: int) -> None:
    """Have the kernel note when each packet arrives."""
    if lib.crelay_stamp(fd) < 0:
        raise OSError(ffi.errno, os.strerror(ffi.errno))


def receive(fd: int, most: int) -> list[tuple[bytes, bytes, float]]:
    """The waiting packets: radiotap header, frame, and arrival time by the monotonic clock (infinite if unknown)."""
    out, packets, arrivals, written = _buffers.all
    batch: list[tuple[bytes, bytes, float]] = []
    while True:
        got = lib.crelay_receive(fd, most - len(batch), out, arrivals)
        if got < 0:
            raise OSError(ffi.errno, os.strerror(ffi.errno))
        for start, frame, end, time in _ARRIVAL.iter_unpack(written[: got * _ARRIVAL.size]):
            batch.append((packets[start:frame], packets[frame:end], time))
        if got < lib.AT_ONCE or len(batch) == most:
            return batch


def send(fd: int, parts: list[bytes]) -> int:
    """`parts` has a header and a frame in turn. Returns how many frames were sent, or raises if the first was not."""
    sent: int = lib.crelay_send(fd, b"".join(parts), list(map(len, parts)), len(parts) // 2)
    if sent < 0:
        raise OSError(ffi.errno, os.strerror(ffi.errno))
    return sent


class _Buffers(threading.local):
    """Where the C writes, and views whose slices are bytes. Each thread has its own."""

    def __init__(self) -> None:
        out, arrivals = ffi.new("uint8_t[]", lib.AT_ONCE * lib.READ_BYTES), ffi.new("struct arrival[]", lib.AT_ONCE)
        self.all = out, ffi.buffer(out), arrivals, ffi.buffer(arrivals)


def plain_stamp(fd: int) -> None:
    """Without the C, a frame is taken to have arrived when it is read."""


def plain_receive(fd: int, most: int) -> list[tuple[bytes, bytes, float]]:
    batch = []
    for _ in range(most):
        try:
            packet = os.read(fd, READ_BYTES)
        except BlockingIOError:
            break
        header = len(packet) if len(packet) < 4 else packet[2] | packet[3] << 8
        batch.append((packet[:header], packet[header:], math.inf))
    return batch


def plain_send(fd: int, parts: list[bytes]) -> int:
    for sent in range(len(parts) // 2):
        try:
            os.writev(fd, parts[2 * sent : 2 * sent + 2])
        except OSError:
            if not sent:
                raise
            return sent
    return len(parts) // 2


try:
    from crelay_tun.coding._native import ffi, lib

    _buffers = _Buffers()
except ImportError:
    stamp, receive, send = plain_stamp, plain_receive, plain_send
