"""Several frames for each system call: by the C, or else one by one. `_sockets.pyi` says what each call does."""

import math
import os
from collections.abc import Callable

from crelay_tun.host.radio.capture import READ_BYTES


def plain_stamp(fd: int, /) -> None:
    """Without the C, a frame is taken to have arrived when it is read."""


def plain_receive(fd: int, most: int, /) -> list[tuple[bytes, bytes, float]]:
    batch = []
    for _ in range(most):
        try:
            packet = os.read(fd, READ_BYTES)
        except BlockingIOError:
            break
        header = len(packet) if len(packet) < 4 else packet[2] | packet[3] << 8
        batch.append((packet[:header], packet[header:], math.inf))
    return batch


def plain_send(fd: int, parts: list[bytes], /) -> int:
    for sent in range(len(parts) // 2):
        try:
            os.writev(fd, parts[2 * sent : 2 * sent + 2])
        except OSError:
            if not sent:
                raise
            return sent
    return len(parts) // 2


stamp: Callable[[int], None]
receive: Callable[[int, int], list[tuple[bytes, bytes, float]]]
send: Callable[[int, list[bytes]], int]
try:
    from crelay_tun.host.radio._sockets import receive, send, stamp
except ImportError:
    stamp, receive, send = plain_stamp, plain_receive, plain_send
