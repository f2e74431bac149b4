"""What applications send: datagrams at a steady pace, downloads, and web pages. Each starts when it is made."""

import math
from functools import partial

from crelay_tun.lab.sim.network import Network
from crelay_tun.lab.sim.tcp.connection import Socket, connect
from crelay_tun.lab.sim.tcp.segments import MSS
from crelay_tun.lab.sim.traffic import Stream

PAGE = (30_000, *(3_000, 12_000, 40_000) * 8)  # bytes of a document and of what it refers to: 470 kB
REQUEST_BYTES, CONNECTIONS = 400, 6  # as in a browser with HTTP/1.1
LONGEST_PAGE = 20.0  # seconds, after which a page counts as having taken that long


class Periodic:
    """A burst of UDP packets in each period. `phase` is the share of a period before the first."""

    def __init__(
        self, net: Network, source: str, goal: str, period: float, size: int, phase: float = 0.0, burst: int = 1
    ) -> None:
        self.stream = Stream(net, source, goal, size)
        self._net, self._period, self._burst, self._start, self._running = net, period, burst, net.now, True
        net.at(net.now + phase * period, self._tick)

    def delays(self, skip_first: float, skip_last: float) -> list[float]:
        """Seconds until all of each burst had arrived, but for those sent in the first and the last seconds."""
        sent, arrived, burst = self.stream.sent, self.stream.arrived, self._burst
        return [
            max(arrived.get(number, math.inf) for number in range(first, first + burst)) - sent[first]
            for first in range(0, len(sent), burst)
            if self._start + skip_first <= sent[first] < self._net.now - skip_last
        ]

    def stop(self) -> int:
        """Returns the packets that were altered or misdelivered."""
        self._running = False
        return self.stream.corrupt + self.stream.misdelivered

    def _tick(self) -> None:
        if self._running:
            self._net.at(self._net.now + self._period, self._tick)
            self.stream.send_burst(self._burst)


class Download:
    """One TCP transfer without end, which its source opens."""

    def __init__(self, net: Network, source: str, goal: str) -> None:
        self.source, self.goal = connect(net, source, goal)
        self.source.write(math.inf)

    @property
    def segments(self) -> float:
        """Received so far, in order."""
        return self.goal.received / MSS

    def stop(self) -> int:
        """Returns the packets that were altered or misdelivered."""
        return _abort([self.source, self.goal])


def load_page(net: Network, server: str, client: str) -> tuple[float, int]:
    """Run until a page has loaded. Returns its seconds, and the packets that were altered or misdelivered.

    The document comes first. Its objects then come over new connections, each of which is used again.
    """
    start, wanted, loaded, sockets = net.now, list(reversed(PAGE)), list[float](), list[Socket]()

    def open_connection() -> None:
        near, far = connect(net, client, server)
        sockets.extend((near, far))
        request(near, far)

    def request(near: Socket, far: Socket) -> None:
        size = wanted.pop()
        far.on_data, near.on_data = partial(far.write, size), partial(receive, near, far, near.received + size)
        near.write(REQUEST_BYTES)

    def receive(near: Socket, far: Socket, end: int) -> None:
        if near.received == end:
            loaded.append(net.now)
            if wanted:
                request(near, far)
            for _ in range(CONNECTIONS - 1 if len(loaded) == 1 else 0):
                open_connection()

    open_connection()
    done = net.run_until(lambda: len(loaded) == len(PAGE), LONGEST_PAGE, step=0.005)
    return LONGEST_PAGE if done is None else loaded[-1] - start, _abort(sockets)


def _abort(sockets: list[Socket]) -> int:
    for socket in sockets:
        socket.abort()
    return sum(socket.corrupt for socket in sockets)
