"""How much of each radio's air other Wi-Fi takes. The daemon's own socket never sees it, so a test opens another."""

import contextlib
import socket
import struct
from functools import partial

from crelay_tun.host.daemon.loop import Loop
from crelay_tun.host.errors import UserError
from crelay_tun.host.radio import radiotap
from crelay_tun.host.radio.capture import open_for_others
from crelay_tun.protocol.phy import RATES
from crelay_tun.protocol.rates.curves import rate_heard

BATCH = 64  # frames in one read
HEAD_BYTES = 256  # that are read of each: its radiotap header
UNKNOWN_MBPS = 100.0  # for 802.11ac and ax, whose rates we do not read
_SOL_PACKET, _AUXDATA = 263, 8
_LENGTHS = struct.Struct("II")  # struct tpacket_auxdata begins with a status and the frame's whole length


class ForeignAir:
    def __init__(self, loop: Loop) -> None:
        self.seconds: dict[int, float] = {}  # by radio
        self._loop = loop
        self._sockets: dict[int, socket.socket] = {}

    def listen(self, interfaces: dict[int, str]) -> None:
        for index, interface in interfaces.items():
            if index not in self._sockets:
                with contextlib.suppress(UserError):  # it has just gone, which the radio will report
                    sock = self._sockets[index] = open_for_others(interface, HEAD_BYTES)
                    sock.setsockopt(_SOL_PACKET, _AUXDATA, 1)
                    self._loop.watch(sock.fileno(), partial(self._read, index, sock))

    def close(self) -> None:
        while self._sockets:
            _, sock = self._sockets.popitem()
            self._loop.unwatch(sock.fileno())
            sock.close()

    def _read(self, index: int, sock: socket.socket, now: float) -> int:
        seconds, frames = 0.0, 0
        with contextlib.suppress(OSError):  # no more for now, or the adapter has gone
            while frames < BATCH:
                head, extras, _, _ = sock.recvmsg(HEAD_BYTES, 64)
                frames += 1
                if extras and (header := radiotap.parse(head)):
                    seconds += air_seconds(_LENGTHS.unpack_from(extras[0][2])[1] - header.length, header.mbps)
        self.seconds[index] = self.seconds.get(index, 0.0) + seconds
        return frames


def air_seconds(size: int, mbps: float | None) -> float:
    """802.11n and later send many frames behind one preamble, so only older rates pay for theirs."""
    rate = rate_heard(mbps) if mbps else None
    if rate is None or rate.mcs is not None:
        return 8e-6 * size / (mbps or UNKNOWN_MBPS)
    return RATES[rate.name].difs + rate.airtime(size)
