"""The daemon's log: plain lines on standard error, bounded in rate, written by a thread so that they never block."""

import contextlib
import os
import threading
import time
from collections.abc import Callable
from queue import SimpleQueue

from crelay_tun.host.errors import plain

BURST = 300  # lines: enough for every node of a large mesh to appear at once. Also the queue's bound.
LINES_PER_SECOND = 1.0
MAX_LINE = 1000  # characters


class Log:
    """Call it with (text, warning), from any thread."""

    def __init__(self, fd: int = 2, clock: Callable[[], float] = time.monotonic) -> None:
        self._fd, self._clock = fd, clock
        self._journal = _is_journal(fd)
        self._lines: SimpleQueue[str | None] = SimpleQueue()
        self._lock = threading.Lock()
        self._credit, self._credited = float(BURST), clock()
        self._left_out = 0
        self._writer = threading.Thread(target=self._write, name="log", daemon=True)
        self._writer.start()

    def __call__(self, text: str, warning: bool = False) -> None:
        with self._lock:
            now = self._clock()
            self._credit = min(BURST, self._credit + (now - self._credited) * LINES_PER_SECOND)
            self._credited = now
            if self._credit < 1 or self._lines.qsize() >= BURST:
                self._left_out += 1
                return
            self._credit -= 1
            self._report_left_out()
            self._put(text, warning)

    def close(self) -> None:
        with self._lock:
            self._report_left_out()
        self._lines.put(None)
        self._writer.join(1)

    def _report_left_out(self) -> None:
        if self._left_out:
            self._put(f"{self._left_out} log lines were left out", True)
            self._left_out = 0

    def _put(self, text: str, warning: bool) -> None:
        if self._journal:  # it stamps the time itself, and takes the priority from this prefix
            prefix = "<4>" if warning else "<6>"
        else:
            prefix = time.strftime("%H:%M:%S ") + ("warning: " if warning else "")
        self._lines.put(f"{prefix}{plain(text[:MAX_LINE])}\n")

    def _write(self) -> None:
        while (line := self._lines.get()) is not None:
            with contextlib.suppress(OSError):  # a closed terminal or a full disk is no reason to stop the mesh
                os.write(self._fd, line.encode())


def _is_journal(fd: int) -> bool:
    try:
        status = os.fstat(fd)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"
