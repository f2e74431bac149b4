"""What lets threads serve clients beside the packet loop without holding it up."""

import contextlib
import os
import socket
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from crelay_tun.host.control.client import peer_uid

T = TypeVar("T")

MAX_CLIENTS = 16  # of a listener's owner, and as many of others; a newcomer displaces one, so idle ones lock nobody out
CLIENT_SECONDS = 10.0  # for one read or write
CPU_SHARE = 0.2  # of one core, for all work beside the packet loop
CPU_BURST_SECONDS = 0.25  # that may be spent at once, so that occasional work never waits


class Mailbox:
    """The node belongs to the loop's thread. Others hand it a function and wait; each has one call here at most."""

    def __init__(self) -> None:
        self.fd, self.wake_fd = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        self._calls: deque[tuple[Callable[[], Any], Future[Any]]] = deque()

    def call(self, function: Callable[[], T]) -> T:
        result: Future[T] = Future()
        self._calls.append((function, result))
        self.wake()
        return result.result(CLIENT_SECONDS)

    def wake(self) -> None:
        with contextlib.suppress(BlockingIOError):
            os.write(self.wake_fd, b"\0")

    def serve(self) -> None:
        os.read(self.fd, 4096)
        for _ in range(len(self._calls)):
            function, result = self._calls.popleft()
            try:
                result.set_result(function())
            except Exception as error:
                result.set_exception(error)


class CpuAllowance:
    """Work done inside it runs one piece at a time, and rests as needed to stay within CPU_SHARE."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._paid_until = 0.0
        self._started = 0.0
        self.spent = 0.0  # seconds of CPU in all

    def __enter__(self) -> None:
        self._lock.acquire()
        if (rest := self._paid_until - time.monotonic() - CPU_BURST_SECONDS / CPU_SHARE) > 0:
            time.sleep(rest)
        self._started = time.thread_time()

    def __exit__(self, *_: object) -> None:
        self.charge(time.thread_time() - self._started)
        self._lock.release()

    def charge(self, seconds: float) -> None:
        """From inside: also count what the loop's thread spent on this work's behalf."""
        self.spent += seconds
        self._paid_until = max(self._paid_until, time.monotonic()) + seconds / CPU_SHARE


class _Clients:
    """A displaced client's thread may go on waiting for a while. Nobody waits for it, but it is counted."""

    def __init__(self) -> None:
        self._served: dict[socket.socket, int | str] = {}  # oldest first, each with its user or host
        self._threads = 0
        self._lock = threading.Lock()

    def admit(self, client: socket.socket, who: int | str) -> bool:
        with self._lock:
            if self._threads >= 2 * MAX_CLIENTS:
                return False
            if len(self._served) >= MAX_CLIENTS:
                # The oldest connection of whoever has most, so that nobody can end another's speed test.
                counts = Counter(self._served.values())
                displaced = max(self._served, key=lambda other: counts[self._served[other]])
                _hang_up(displaced)
                del self._served[displaced]
            self._served[client], self._threads = who, self._threads + 1
            return True

    def dismiss(self, client: socket.socket) -> None:
        with self._lock:
            self._served.pop(client, None)
            self._threads -= 1
            client.close()


class Listener:
    """Gives each connection to a bound socket a thread of its own."""

    def __init__(
        self, bound: socket.socket, serve: Callable[[socket.socket], None], log: Callable[[str, bool], None]
    ) -> None:
        self._socket, self._serve, self._log = bound, serve, log
        self._owners, self._others = _Clients(), _Clients()
        self._closed = False
        bound.listen(MAX_CLIENTS * 4)
        threading.Thread(target=self._accept, name="listener", daemon=True).start()

    def close(self) -> None:
        self._closed = True
        _hang_up(self._socket)  # unlike close, this wakes the thread in accept and frees the port now
        self._socket.close()

    def _accept(self) -> None:
        while not self._closed:
            try:
                client, address = self._socket.accept()
            except OSError:
                time.sleep(0.1)  # closed, or out of descriptors
                continue
            client.settimeout(CLIENT_SECONDS)
            who = peer_uid(client) if client.family == socket.AF_UNIX else address[0]
            clients = self._owners if who in (0, os.geteuid()) else self._others
            if not clients.admit(client, who):
                client.close()
            else:
                try:
                    threading.Thread(
                        target=self._serve_client, args=(client, clients), name="client", daemon=True
                    ).start()
                except RuntimeError:  # the system allows no more threads
                    clients.dismiss(client)
            time.sleep(0.002)  # a storm of connections must not take the interpreter from the loop

    def _serve_client(self, client: socket.socket, clients: _Clients) -> None:
        try:
            self._serve(client)
        except OSError:
            pass  # it left, or was too slow
        except Exception as error:
            self._log(f"cannot answer a client: {error!r}; please report this bug", True)
        finally:
            clients.dismiss(client)


def _hang_up(connection: socket.socket) -> None:
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
