"""Keeps every open page fresh, from one thread, at a cost that does not grow with their number.

A page holds one connection, which carries lines of JSON: the mesh, the meter, and the pace to expect. Each line is
made and compressed once for all. A page that falls behind misses lines; none is queued.
"""

import contextlib
import json
import math
import select
import socket
import threading
import time
import zlib
from collections.abc import Callable
from http import HTTPStatus

from crelay_tun.host.control.server import Controlled
from crelay_tun.host.control.snapshot import Snapshot
from crelay_tun.host.errors import UserError
from crelay_tun.host.web import air_budget as air
from crelay_tun.host.web import http as web
from crelay_tun.host.web.page_data import mesh_data

MAX_VIEWERS = 32
MAX_TARGETS = 4  # nodes that viewers aim at; each costs the loop a call in every tick
TICK_SECONDS = 0.2  # between readings of the meter
MESH_SECONDS = 1.0  # between updates of the mesh, at least
MESH_SHARE = 0.01  # of one core: the updates of a large mesh come less often
LOCATE_SECONDS = 5.0  # between looks at how far a viewer is: paths change
GONE_SECONDS = 30  # for which a viewer may acknowledge nothing, as a phone does that has left

_GZIP_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"
_FIELDS = {"Content-Type": "application/x-ndjson", "Content-Encoding": "gzip", "Cache-Control": "no-store"}


def _line(**parts: object) -> bytes:
    """As deflate blocks that refer to nothing before them, and so continue any viewer's stream."""
    packer = zlib.compressobj(wbits=-zlib.MAX_WBITS)
    text = json.dumps(parts, separators=(",", ":")) + "\n"
    return packer.compress(text.encode()) + packer.flush(zlib.Z_SYNC_FLUSH)


class _Viewer:
    def __init__(self, client: socket.socket, target: str) -> None:
        self._ends = air.address(client.getsockname()[0]), air.address(client.getpeername()[0])
        self.target = target
        self.socket = client.dup()
        self.socket.setblocking(False)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 1)  # writable only when all is under way
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, GONE_SECONDS * 1000)
        self.unsent = web.head(HTTPStatus.OK, _FIELDS) + _GZIP_HEADER  # one update at most
        self.mesh_line = b""  # the last that it was given
        self.pace: tuple[int, bool] | None = None
        self.packet_seconds = 0.0  # of air, for a full packet to reach it
        self.served = 0.0
        self._located = -math.inf

    def locate(self, snapshot: Snapshot) -> None:
        if snapshot.uptime >= self._located + LOCATE_SECONDS:
            self._located, self.packet_seconds = snapshot.uptime, air.seconds_per_packet(*self._ends, snapshot)

    def flush(self) -> None:
        with contextlib.suppress(OSError):  # the next poll shows that it has gone
            self.unsent = self.unsent[self.socket.send(self.unsent) :]


class Feed:
    """Its thread runs only while a page is open."""

    def __init__(self, daemon: Controlled, log: Callable[[str, bool], None]) -> None:
        self._daemon, self._log = daemon, log
        self._lock = threading.Lock()
        self._viewers: list[_Viewer] = []
        self._running = self._closed = False
        self._snapshot: Snapshot | None = None
        self._traffic: float | None = None
        self._mesh_line = b""
        self._mesh_due = self._air_due = 0.0
        self._mesh_seconds = MESH_SECONDS

    def admit(self, client: socket.socket, target: str) -> None:
        """Takes a copy of the connection. `target` names a node to aim at, or is empty."""
        with self._lock:
            if len(self._viewers) >= MAX_VIEWERS:
                raise UserError(f"{MAX_VIEWERS} pages are open on this node already. Close one.")
            if target and len({target, *(each.target for each in self._viewers if each.target)}) > MAX_TARGETS:
                raise UserError(f"Other pages are aiming at {MAX_TARGETS} nodes already. Stop one, or this one.")
            if not self._running:
                threading.Thread(target=self._run, name="page", daemon=True).start()
                self._running = True
            self._viewers.append(_Viewer(client, target))

    def close(self) -> None:
        self._closed = True

    def _run(self) -> None:
        due = time.monotonic()
        while viewers := self._present():
            try:
                self._tick(viewers)
            except Exception as error:
                if not isinstance(error, TimeoutError):  # which says only that the loop is held up, or has ended
                    self._log(f"cannot update the live page: {error!r}; please report this bug", True)
                self._dismiss(viewers)
            now = time.monotonic()
            due = max(due + TICK_SECONDS, now + TICK_SECONDS / 2)
            time.sleep(due - now)

    def _present(self) -> list[_Viewer]:
        if self._closed:
            self._dismiss(list(self._viewers))
        with self._lock:
            self._running = bool(self._viewers)
            return list(self._viewers)

    def _dismiss(self, viewers: list[_Viewer]) -> None:
        with self._lock:
            self._viewers = [each for each in self._viewers if each not in viewers]
        for each in viewers:
            each.socket.close()

    def _tick(self, viewers: list[_Viewer]) -> None:
        poll = select.poll()
        for each in viewers:
            poll.register(each.socket, select.POLLOUT | select.POLLRDHUP)
        events = dict(poll.poll(0))
        ready = [each for each in viewers if events.get(each.socket.fileno()) == select.POLLOUT]
        self._dismiss([each for each in viewers if events.get(each.socket.fileno(), 0) & ~select.POLLOUT])
        if not ready:
            return
        snapshot = self._look()
        for each in ready:
            each.locate(snapshot)
        targets = {each.target for each in ready if each.target}
        meters = {target: _line(aim=self._daemon.diagnostics.aim(target, viewer=True)) for target in targets}
        # The longest that it may take to give every viewer across the mesh its turn.
        cycle = sum(air.rest_after(len(self._mesh_line), each.packet_seconds, self._traffic) for each in viewers)
        for each in sorted(ready, key=lambda each: each.served):
            self._serve(each, meters.get(each.target, b""), cycle)

    def _look(self) -> Snapshot:
        """Makes a new line for the mesh, if one is due."""
        if self._snapshot is None or time.monotonic() >= self._mesh_due:
            allowance = self._daemon.allowance
            with allowance:
                others, began = allowance.spent, time.thread_time()
                before, self._snapshot = self._snapshot, self._daemon.snapshot()
                self._traffic = air.packets_per_second(before, self._snapshot)
                self._mesh_line = _line(mesh=mesh_data(self._snapshot))
                seconds = allowance.spent - others + time.thread_time() - began
            self._mesh_seconds = max(MESH_SECONDS, seconds / MESH_SHARE)
            self._mesh_due = time.monotonic() + self._mesh_seconds - TICK_SECONDS / 2
        return self._snapshot

    def _serve(self, viewer: _Viewer, meter: bytes, cycle: float) -> None:
        now = time.monotonic()
        new = viewer.pace is None  # and is told at once how long it may have to wait
        if viewer.unsent and not new:
            viewer.flush()
            return
        update = b""
        if not viewer.packet_seconds or now >= self._air_due:
            update = meter if viewer.mesh_line is self._mesh_line else self._mesh_line + meter
        if update:
            viewer.mesh_line, viewer.served = self._mesh_line, now
            if viewer.packet_seconds:
                rest = air.rest_after(len(update), viewer.packet_seconds, self._traffic)
                self._air_due = max(self._air_due, now - TICK_SECONDS) + rest
        elif not new:
            return
        wait = max(cycle, self._air_due - now) if viewer.packet_seconds else 0.0
        # Twice the wait, since other traffic may start; the page connects anew if even that passes.
        pace = math.ceil(self._mesh_seconds + 2 * wait), wait > MESH_SECONDS
        if pace != viewer.pace:
            viewer.pace, update = pace, _line(within=pace[0], slowed=pace[1]) + update
        viewer.unsent += update
        viewer.flush()
