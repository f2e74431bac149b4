"""The two ends of a stream of bytes that is cut into chunks, which may be lost, repeated or cut again."""

from collections import deque
from heapq import heappop, heappush
from typing import Final

from crelay_tun.protocol.format.announcements import Malformed

WINDOW: Final = 4 << 20  # bytes beyond the first that the receiver lacks: 100 Mbit/s for 0.3 s
MAX_EARLY: Final = 8192  # chunks that wait behind a gap
MOST_REPEATED: Final = 700  # bytes of two chunks together: TCP's acknowledgements, a call, keystrokes
MASK: Final = 0xFFFFFFFF  # of an offset, as it is sent


def unwrap(low: int, near: int) -> int:
    """The offset with these low 32 bits that is closest to another."""
    return near + ((low - near + 0x80000000) & MASK) - 0x80000000


class SendStream:
    def __init__(self) -> None:
        self.written = 0  # offsets
        self.sent = 0
        self.confirmed = 0  # the receiver has all before this
        self.lost: deque[tuple[int, bytes]] = deque()
        self._buffer, self._at = b"", 0
        self._last = b""  # the new bytes of the latest chunk

    @property
    def waiting(self) -> bool:
        return self.sent < self.written or len(self.lost) > 0

    @property
    def room(self) -> int:
        return self.confirmed + WINDOW // 2 - self.written  # half, since a writer may overshoot

    def write(self, data: bytes) -> None:
        self._buffer = self._buffer[self._at :] + data if self.sent < self.written else data
        self._at = 0
        self.written += len(data)

    def cut(self, most: int, repeat: bool) -> tuple[int, bytes]:
        """The next chunk and its offset: one that was lost, or else a new one. Empty if there is none.

        With `repeat`, a short chunk begins with the one before it, if that is short too and may have been lost.
        """
        while self.lost:
            offset, chunk = self.lost.popleft()
            if offset + len(chunk) > self.confirmed:
                if len(chunk) > most:
                    self.lost.appendleft((offset + most, chunk[most:]))
                return offset, chunk[:most]
        offset, chunk = self.sent, self._buffer[self._at : self._at + most]
        self._at += len(chunk)
        self.sent += len(chunk)
        last, self._last = self._last, chunk
        if repeat and chunk and offset > self.confirmed and len(last) + len(chunk) <= min(most, MOST_REPEATED):
            return offset - len(last), last + chunk
        return offset, chunk

    def lose(self, offset: int, chunk: bytes) -> None:
        self.lost.append((offset, chunk))

    def confirm(self, low: int) -> None:
        offset = unwrap(low, self.confirmed)
        if offset > self.sent:
            raise Malformed("bytes are confirmed that were never sent")
        self.confirmed = max(self.confirmed, offset)


class ReceiveStream:
    def __init__(self) -> None:
        self.offset = 0  # of the first byte that is lacking
        self.ready: list[bytes] = []
        self._early: list[tuple[int, bytes]] = []  # a heap
        self._early_bytes = 0

    def add(self, low: int, chunk: bytes) -> bool:
        """False if there is no room for it: it must then go unacknowledged."""
        offset = self.offset if low == self.offset & MASK else unwrap(low, self.offset)
        if offset > self.offset:
            if max(offset - self.offset, self._early_bytes) > WINDOW or len(self._early) >= MAX_EARLY:
                return False
            heappush(self._early, (offset, chunk))
            self._early_bytes += len(chunk)
            return True
        self._append(offset, chunk)
        while self._early and self._early[0][0] <= self.offset:
            offset, chunk = heappop(self._early)
            self._early_bytes -= len(chunk)
            self._append(offset, chunk)
        return True

    def read(self) -> bytes:
        data = b"".join(self.ready)
        self.ready = []
        return data

    def _append(self, offset: int, chunk: bytes) -> None:
        if offset + len(chunk) > self.offset:
            self.ready.append(chunk if offset == self.offset else chunk[self.offset - offset :])
            self.offset = offset + len(chunk)
