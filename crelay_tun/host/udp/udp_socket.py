"""One UDP socket. It never fragments, and moves runs of equal datagrams in one call where the kernel can."""

import contextlib
import errno
import socket
import sys
from typing import Any, Final

from crelay_tun.protocol.udp.transport import Address
from crelay_tun.protocol.udp.wires import Wires

# From linux/in.h, in6.h and udp.h. "Probe" sets DF and ignores what ICMP says: the wire finds its own MTU.
IP_PKTINFO: Final = 8
IP_MTU_DISCOVER: Final = 10
IP_FREEBIND: Final = 15
IPV6_MTU_DISCOVER: Final = 23
IPV6_DONTFRAG: Final = 62
PMTUDISC_PROBE: Final = 3
SO_SNDBUFFORCE: Final = 32
SO_RCVBUFFORCE: Final = 33
UDP_SEGMENT: Final = 103
UDP_GRO: Final = 104
SOL_UDP: Final = 17

BUFFER_BYTES: Final = 4 << 20  # more than a wire's window at 1 Gbit/s
MAX_RUN_BYTES: Final = 65000
MAX_RUN: Final = 64  # datagrams that the kernel cuts from one
READ_BATCH: Final = 128  # datagrams a turn, so that the other links get theirs
ANCILLARY_BYTES: Final = 128

Ancillary = list[tuple[int, int, bytes]]


def pktinfo(six: bool, source: bytes, device: int) -> Ancillary:
    """What holds a datagram to a source address, which may be empty, and to a device."""
    index = device.to_bytes(4, sys.byteorder)
    if six:
        return [(int(socket.IPPROTO_IPV6), int(socket.IPV6_PKTINFO), source.ljust(16, b"\0") + index)]
    return [(int(socket.IPPROTO_IP), IP_PKTINFO, index + source.ljust(8, b"\0"))]


def arrival(note: bytes) -> tuple[bytes, int]:
    """The address at which, and the device by which, a datagram came: from the last part of its Address."""
    if len(note) > 12:
        return note[:16], int.from_bytes(note[16:20], sys.byteorder)
    return note[4:8], int.from_bytes(note[:4], sys.byteorder)


class UdpSocket:
    def __init__(self, six: bool, host: str, port: int, device: str = "", shared: bool = False) -> None:
        """Raises OSError. The address need not be this machine's yet."""
        self.six = six
        self.error = 0  # of the last sending
        self._runs = True
        self._scope = socket.if_nametoindex(device) if device else 0
        self._socket = made = socket.socket(socket.AF_INET6 if six else socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self._prepare(device, shared)
            made.bind((host, port, 0, self._scope) if six else (host, port))
        except OSError:
            made.close()
            raise
        self.fd: int = made.fileno()

    def join(self, group: str) -> None:
        request = socket.inet_pton(socket.AF_INET6, group) + self._scope.to_bytes(4, sys.byteorder)
        self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)

    def close(self) -> None:
        self._socket.close()

    def read(self, wires: Wires, transport_id: int, mesh: int, now: float) -> int:
        """Hand a batch to the wires, but nothing that came through the mesh's own device. Returns how many."""
        count = 0
        while count < READ_BATCH:
            try:
                message: Any = self._socket.recvmsg(65536, ANCILLARY_BYTES)
            except OSError:
                break
            data: bytes = message[0]
            size, note = len(data), b""
            for level, _, value in message[1]:
                if level == SOL_UDP:
                    size = int.from_bytes(value, sys.byteorder)
                else:
                    note = value
            host: str = message[3][0]
            count += 1
            if size <= 0 or arrival(note)[1] == mesh or (self._scope and not host.startswith("fe80:")):
                continue
            remote: Address = (host, message[3][1], b"" if self._scope else note)
            for at in range(0, len(data), size):
                wires.receive(transport_id, remote, data[at : at + size], now)
            count += (len(data) - 1) // size
        return count

    def send(self, remote: Address, ancillary: Ancillary, datagrams: list[bytes]) -> None:
        """What the kernel refuses is lost, like anything else on a path."""
        target: Any = (remote[0], remote[1], 0, self._scope) if self.six else (remote[0], remote[1])
        start = 0
        while start < len(datagrams):
            size, end = len(datagrams[start]), start + 1
            last = min(len(datagrams), start + min(MAX_RUN, MAX_RUN_BYTES // size)) if self._runs else end
            while end < last and len(datagrams[end - 1]) == size and len(datagrams[end]) <= size:
                end += 1  # only the last of a run may be shorter
            if end - start == 1:
                self._send(datagrams[start:end], ancillary, target)
            elif not self._send(
                datagrams[start:end], [*ancillary, (SOL_UDP, UDP_SEGMENT, size.to_bytes(2, sys.byteorder))], target
            ):
                unable = self.error == errno.EIO  # the device or the path cannot take runs
                self._runs = not unable
                for at in range(start, end if unable or self.error in (errno.EINVAL, errno.EMSGSIZE) else start):
                    self._send(datagrams[at : at + 1], ancillary, target)
            start = end

    def _send(self, parts: list[bytes], ancillary: Ancillary, target: Any) -> bool:
        try:
            self._socket.sendmsg(parts, ancillary, 0, target)
        except OSError as error:
            self.error = error.errno or 0
            return False
        self.error = 0
        return True

    def _prepare(self, device: str, shared: bool) -> None:
        option = self._socket.setsockopt
        self._socket.setblocking(False)
        option(socket.IPPROTO_IP, IP_FREEBIND, 1)
        if self.six:
            option(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            option(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
            option(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
            option(socket.IPPROTO_IPV6, IPV6_MTU_DISCOVER, PMTUDISC_PROBE)
            option(socket.IPPROTO_IPV6, IPV6_DONTFRAG, 1)
        else:
            option(socket.IPPROTO_IP, IP_PKTINFO, 1)
            option(socket.IPPROTO_IP, IP_MTU_DISCOVER, PMTUDISC_PROBE)
        if device:
            option(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
        if shared:
            option(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            return
        for forced, plain in ((SO_SNDBUFFORCE, socket.SO_SNDBUF), (SO_RCVBUFFORCE, socket.SO_RCVBUF)):
            try:
                option(socket.SOL_SOCKET, forced, BUFFER_BYTES)
            except PermissionError:  # in a user namespace
                option(socket.SOL_SOCKET, plain, BUFFER_BYTES)
        with contextlib.suppress(OSError):  # before Linux 5.0
            option(SOL_UDP, UDP_GRO, 1)
        try:
            option(SOL_UDP, UDP_SEGMENT, 0)
        except OSError:  # before Linux 4.18, which would send a run as one datagram
            self._runs = False
