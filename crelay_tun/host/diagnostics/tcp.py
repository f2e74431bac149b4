"""A speed test's load as one of the kernel's own TCP connections.

Over a radio, congestion controls differ by a third or more. Only the host's real one shows what its programs will get.
The far end listens for the length of one test, on the mesh's interface alone, for whoever knows that test's token.
"""

import contextlib
import socket
import struct
import threading
import time
from collections.abc import Callable
from hmac import compare_digest

from crelay_tun.host.control.serving import Listener, hang_up
from crelay_tun.protocol.diagnostics.load import TOKEN_BYTES
from crelay_tun.protocol.diagnostics.speed import MOST_SECONDS

CONNECT_SECONDS = 4.0  # time for three SYNs
LOOK_SECONDS = 0.2  # between looks at whether the test is still on
SPARE_SECONDS = 5.0  # beyond the longest test, after which a connection is dropped whatever its other end does
CHUNK_BYTES = 1 << 19
_TO_FAR, _FROM_FAR = b">", b"<"  # follows the token
_COUNTS = struct.Struct("120xQQ")  # of struct tcp_info: bytes acknowledged, and received
_ABORT = struct.pack("ii", 1, 0)  # lingering for no time drops what has not been sent


class Transfer:
    """The asker's end. `began` is set once it is connected, and `failed` if it cannot be."""

    def __init__(self, interface: str, address: str, port: int, token: bytes, out: bool) -> None:
        self.began: float | None = None
        self.failed = False
        self._out, self._on, self._count = out, True, 0
        self._socket: socket.socket | None = None
        with contextlib.suppress(RuntimeError):  # the system allows no more threads: no connection is made
            threading.Thread(target=self._run, args=(interface, address, port, token), daemon=True).start()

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
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        with contextlib.suppress(OSError), socket.socket(family) as sock:
            _bind(sock, interface)
            sock.settimeout(CONNECT_SECONDS)
            sock.connect((address, port))
            sock.sendall(token + (_TO_FAR if self._out else _FROM_FAR))
            self._socket, self.began = sock, time.monotonic()
            _pump(sock, self._out, lambda: self._on)
        self.failed = self._on


class FarEnd(Listener):
    """Listens on a port of the kernel's choosing. `token` gives that of the test being served, if there is one."""

    def __init__(self, interface: str, token: Callable[[], bytes | None], log: Callable[[str, bool], None]) -> None:
        both = socket.has_dualstack_ipv6()
        with contextlib.ExitStack() as on_failure:
            bound = on_failure.enter_context(socket.socket(socket.AF_INET6 if both else socket.AF_INET))
            if both:
                bound.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            _bind(bound, interface)
            self._token, self._spent = token, b""
            super().__init__(bound, self._transfer, log)
            on_failure.pop_all()
        self.port: int = bound.getsockname()[1]

    def close(self) -> None:
        super().close()
        for client in list(self._clients):  # another node may order tests at any pace, so no thread outlives one
            hang_up(client)

    def _transfer(self, sock: socket.socket) -> None:
        greeting, token = sock.recv(TOKEN_BYTES + 1), self._token()
        if token and token != self._spent and compare_digest(greeting[:-1], token):
            self._spent = token
            _pump(sock, greeting.endswith(_FROM_FAR), lambda: self._token() == token)


def _pump(sock: socket.socket, sends: bool, on: Callable[[], bool]) -> None:
    """It waits in the kernel for whole chunks: waking for each packet would take the interpreter from the loop."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _ABORT)
    sock.setblocking(True)
    for option in socket.SO_RCVTIMEO, socket.SO_SNDTIMEO:
        wide = len(sock.getsockopt(socket.SOL_SOCKET, option, 16)) == 16  # 32-bit systems have both kinds of timeval
        sock.setsockopt(socket.SOL_SOCKET, option, struct.pack("qq" if wide else "ii", 0, round(1e6 * LOOK_SECONDS)))
    chunk, end = bytearray(CHUNK_BYTES), time.monotonic() + MOST_SECONDS + SPARE_SECONDS
    while on() and time.monotonic() < end:
        with contextlib.suppress(BlockingIOError):
            if not (sock.send(chunk) if sends else sock.recv_into(chunk, 0, socket.MSG_WAITALL)):
                return


def _bind(sock: socket.socket, interface: str) -> None:
    """Use the mesh, whatever other routes the host has."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
