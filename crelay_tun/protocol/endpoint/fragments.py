"""Which IP fragments belong together. One lost fragment wastes all the others, so they share one fate."""

from typing import Final

from crelay_tun.protocol.endpoint.headers import fragment_of

MAX_DATAGRAMS: Final = 256  # remembered; a datagram's fragments come close together
MAX_FRAGMENTS: Final = 56  # of a 64 kB datagram, at the least MTU


class Datagram:
    __slots__ = ("_headed", "dropped", "started")

    def __init__(self) -> None:
        self.started = False  # a fragment has left, so the rest must follow
        self.dropped = False  # a fragment was dropped, so the rest are useless
        self._headed = False

    def start(self) -> None:
        self.started = True

    def drop(self) -> None:
        self.dropped = True


class Datagrams:
    def __init__(self) -> None:
        self._recent: dict[bytes, Datagram] = {}

    def find(self, packet: bytes, start: int) -> tuple[Datagram | None, bool]:
        """The datagram that the IP packet at `start` is a fragment of, if any, and whether that is new."""
        fragment = fragment_of(packet, start) if start >= 0 else None
        if fragment is None:
            return None, False
        name, first = fragment
        datagram = self._recent.get(name)
        new = datagram is None or (first and datagram._headed)  # identifiers are used again
        if datagram is None or new:
            self._recent.pop(name, None)
            datagram = self._recent[name] = Datagram()
            if len(self._recent) > MAX_DATAGRAMS:
                del self._recent[next(iter(self._recent))]
        datagram._headed |= first
        return datagram, new
