"""A speed test's load as one of the kernel's own TCP connections.

Over a radio, congestion controls differ by a third or more. Only the host's real one shows what its programs will get.
The far end listens for the length of one test, on the mesh's interface alone, for whoever knows that test's token.
"""

import contextlib
import ipaddress
import socket
import struct
import threading
import time
from collections.abc import Callable
from hmac import compare_digest

from crelay_tun.protocol.diagnostics.speed import MOST_SECONDS

CONNECT_SECONDS = 4.0  # time for three SYNs
LOOK_SECONDS = 0.2  # between looks at whether the test is still on
SPARE_SECONDS = 5.0  # beyond the longest test, after which a connection is dropped whatever its other end does
CHUNK_BYTES = 1 << 19
ACCEPT_PAUSE = 0.005  # seconds after a stranger's connection
MOST_SERVED = 4  # listeners at once: each outlives its test by a moment, and another node may order tests at any pace
_TO_FAR, _FROM_FAR = b">", b"<"  # follows the token
_COUNTS = struct.Struct("120xQQ")  # of struct tcp_info: bytes acknowledged, and received
_ABORT = struct.pack("ii", 1, 0)  # lingering for no time drops what has not been sent
_served: list[threading.Thread] = []  # the loop's thread alone uses it


class Transfer:
    """The asker's end. `began` is set once it is connected, and `failed` if it cannot be."""

    def __init__(self, interface: str, address: str, port: int, token: bytes, out: bool) -> None:
        self.began: float | None = None
        self.failed = False
        self._out, self._on, self._count = out, True, 0
        self._socket: socket.socket | None = None
        _start(lambda: self._run(interface, address, port, token))

    def count(self) -> int:
        """Bytes that have arrived."""
        if self._socket:
            with contextlib.suppress(OSError, struct.error):
                info = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _COUNTS.size)
                self._count = _COUNTS.unpack(info)[0 if self._out else 1]
        return self._count

    def close(self) -> None:
        self._on = False

    def _run(self, interface: str, address: str, port: int, token: bytes) -> None:
        family = socket.AF_INET6 if ipaddress.ip_address(address).version == 6 else socket.AF_INET
        with contextlib.suppress(OSError), socket.socket(family) as line:
            _bind(line, interface)
            line.settimeout(CONNECT_SECONDS)
            line.connect((address, port))
            line.sendall(token + (_TO_FAR if self._out else _FROM_FAR))
            self._socket, self.began = line, time.monotonic()
            _pump(line, self._out, lambda: self._on)
        self.failed = self._on


def serve(interface: str, token: bytes, on: Callable[[], bool]) -> int:
    """Be the far end of one transfer, for as long as `on` says. Returns the port, or 0 if there can be none."""
    _served[:] = [thread for thread in _served if thread.is_alive()]
    if len(_served) >= MOST_SERVED:
        return 0
    both = socket.has_dualstack_ipv6()
    try:
        listener = socket.socket(socket.AF_INET6 if both else socket.AF_INET)
    except OSError:
        return 0
    try:
        if both:
            listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        _bind(listener, interface)
        listener.listen()  # on a port of the kernel's choosing
        port: int = listener.getsockname()[1]
    except OSError:
        listener.close()
        return 0
    _served.append(_start(lambda: _accept(listener, token, on)))
    return port


def _accept(listener: socket.socket, token: bytes, on: Callable[[], bool]) -> None:
    with listener:
        listener.settimeout(LOOK_SECONDS)
        while on():
            with contextlib.suppress(OSError), listener.accept()[0] as line:
                line.settimeout(CONNECT_SECONDS)
                greeting = line.recv(len(token) + 1)
                if compare_digest(greeting[:-1], token):
                    listener.close()
                    with contextlib.suppress(OSError):
                        _pump(line, greeting.endswith(_FROM_FAR), on)
                    return
            time.sleep(ACCEPT_PAUSE)


def _pump(line: socket.socket, sends: bool, on: Callable[[], bool]) -> None:
    """It waits in the kernel for whole chunks: waking for each packet would take the interpreter from the loop."""
    line.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _ABORT)
    line.setblocking(True)
    for option in socket.SO_RCVTIMEO, socket.SO_SNDTIMEO:
        wide = len(line.getsockopt(socket.SOL_SOCKET, option, 16)) == 16  # 32-bit systems have both kinds of timeval
        line.setsockopt(socket.SOL_SOCKET, option, struct.pack("qq" if wide else "ii", 0, round(1e6 * LOOK_SECONDS)))
    chunk, end = bytearray(CHUNK_BYTES), time.monotonic() + MOST_SECONDS + SPARE_SECONDS
    while on() and time.monotonic() < end:
        with contextlib.suppress(BlockingIOError):
            if not (line.send(chunk) if sends else line.recv_into(chunk, 0, socket.MSG_WAITALL)):
                return


def _bind(line: socket.socket, interface: str) -> None:
    """Whatever other routes the host has."""
    line.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())


def _start(work: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=work, name="speed", daemon=True)
    with contextlib.suppress(RuntimeError):  # the system allows no more threads: no connection is made
        thread.start()
    return thread
