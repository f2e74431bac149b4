"""The three kinds of transport, each with its sockets and with what may be wrong with it."""

import errno
import fcntl
import os
import socket
import struct
from collections.abc import Callable
from pathlib import Path

from crelay_tun.host.errors import UserError
from crelay_tun.host.tun.kernel_tables import IFF_RUNNING, IFF_UP, device_flags
from crelay_tun.host.udp.resolver import ResolvedName
from crelay_tun.host.udp.settings import HostPort
from crelay_tun.host.udp.udp_socket import UdpSocket
from crelay_tun.protocol.udp.transport import GROUP, GROUP_PORT, LINK, LINK_PORT, LISTEN, PEER, Transport

HEADERS_BYTES = 48  # IPv6 and UDP
LEAST_MTU, MAX_MTU = 1280, 9000  # Linux takes IPv6 off a device with less
ADDRESS_LOOKS = 3  # of a second each, in which the kernel may still be checking a new link-local address
REOPEN_SECONDS = 10.0  # with no answer, after which a peer takes a new port: a NAT's mapping of the old may be dead
_SIOCGIFMTU = 0x8921


class HostTransport:
    """`sockets` is replaced when it changes. Of each family, the first sends."""

    def __init__(self, spec: Transport) -> None:
        self.spec = spec
        self.sockets: tuple[UdpSocket, ...] = ()

    def look(self, up: bool, now: float) -> None:
        """Follow what has changed outside. `up` says whether a neighbour answers through it."""

    def obstacle(self) -> str:
        """What on this machine keeps it from working, with the remedy; empty if nothing is known to."""
        return ""

    def close(self) -> None:
        for udp in self.sockets:
            udp.close()
        self.sockets = ()


class LinkTransport(HostTransport):
    """It waits for a device that is absent, and follows one that is made again."""

    def __init__(self, device: str) -> None:
        super().__init__(Transport(LINK, device))
        self._index, self._mtu, self._failure = 0, 0, ""
        self._unaddressed = 0  # looks in a row that found it running with no address to send from

    def look(self, up: bool, now: float) -> None:
        device = self.spec.name
        try:
            index = socket.if_nametoindex(device)
        except OSError:
            index = 0
        if index != self._index:
            self.close()
        self._index, self._failure = index, ""
        try:
            self._mtu = _mtu(device) if index else 0
            if self._mtu < LEAST_MTU:
                self.close()  # the kernel has forgotten that we joined the group
            elif not self.sockets:
                self._open(device)
        except OSError as error:
            self.close()
            self._failure = os.strerror(error.errno or 0)
        longest = min(MAX_MTU, self._mtu) - HEADERS_BYTES
        refused = bool(self.sockets) and self.sockets[0].error in (errno.EADDRNOTAVAIL, errno.ENETUNREACH)
        self._unaddressed = self._unaddressed + 1 if refused and device_flags(index) & IFF_RUNNING else 0
        self.spec = (
            Transport(LINK, device, ((GROUP, GROUP_PORT, b""),), longest) if self.sockets else Transport(LINK, device)
        )

    def obstacle(self) -> str:
        device, flags = self.spec.name, device_flags(self._index)
        if not self._index:
            return f"the link {device} does not exist, and is waited for; `ip link` lists the devices"
        if not flags & IFF_UP:
            return f"the link {device} is down; run: sudo ip link set {device} up"
        if not flags & IFF_RUNNING:
            return f"the link {device} has no carrier; check its cable, or that it has joined its network"
        if master := _master(device):
            return f"the link {device} is part of {master}, which takes all that it receives; name {master} instead"
        if 0 < self._mtu < LEAST_MTU:
            return f"the link {device} has too small an MTU for IPv6; run: sudo ip link set {device} mtu {LEAST_MTU}"
        if self._failure:
            return f"the link {device} cannot be used ({self._failure}); it needs IPv6, and UDP port {GROUP_PORT} free"
        if self._unaddressed > ADDRESS_LOOKS:
            return (
                f"the link {device} has no IPv6 link-local address; run: sudo sysctl "
                f"net/ipv6/conf/{device}/disable_ipv6=0 net/ipv6/conf/{device}/addr_gen_mode=0"
            )
        return ""

    def _open(self, device: str) -> None:
        try:
            self.sockets = (UdpSocket(True, "::", LINK_PORT, device),)
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
            self.sockets = (UdpSocket(True, "::", 0, device),)  # another mesh on the same device; beacons tell the port
        self.sockets += (group := UdpSocket(True, GROUP, GROUP_PORT, device, shared=True),)
        group.join(GROUP)


class PeerTransport(HostTransport):
    def __init__(self, peer: HostPort, wake: Callable[[], None]) -> None:
        super().__init__(Transport(PEER, str(peer)))
        self._peer, self._reopen_at = peer, 0.0
        self._name = None if peer.address else ResolvedName(peer.host, wake)

    def look(self, up: bool, now: float) -> None:
        if up or not self.sockets:
            self._reopen_at = now + REOPEN_SECONDS
        elif now >= self._reopen_at:
            self.close()
            self._reopen_at = now + REOPEN_SECONDS
        if self._name and not up:
            self._name.refresh(now)
        hosts = self._name.addresses if self._name else (self._peer.host,)
        for six in {":" in host for host in hosts} - {udp.six for udp in self.sockets}:
            try:
                self.sockets += (UdpSocket(six, "", 0),)
            except OSError:  # a kernel without this family
                hosts = tuple(host for host in hosts if (":" in host) != six)
        self.spec = Transport(PEER, self.spec.name, tuple((host, self._peer.port, b"") for host in hosts))

    def obstacle(self) -> str:
        if self._name and self._name.failure:
            return f"the peer's name {self._peer.host} cannot be resolved ({self._name.failure}); check it, and DNS"
        return ""


class ListenTransport(HostTransport):
    def __init__(self, where: HostPort) -> None:
        super().__init__(Transport(LISTEN, str(where)))
        self._where = where
        self.open()

    def open(self) -> None:
        where = self._where
        for host in [where.host] if where.host else ["0.0.0.0", "::"]:
            try:
                self.sockets += (UdpSocket(":" in host, host, where.port),)
            except OSError as error:
                if error.errno == errno.EAFNOSUPPORT and self.sockets:
                    continue
                self.close()
                raise UserError(f"cannot listen on {where}: {_explain(error)}") from None


def _explain(error: OSError) -> str:
    if error.errno == errno.EADDRINUSE:
        return "another program has that UDP port (`ss -ulpn` shows which); choose another"
    if error.errno == errno.EACCES:
        return "ports below 1024 need CAP_NET_BIND_SERVICE; choose a higher one"
    return f"{error.strerror}; give the port alone, or another address"


def _master(device: str) -> str:
    """The bridge or bond that it is a port of. A VRF is a master too, but leaves its devices their traffic."""
    folder = Path("/sys/class/net", device)
    is_port = any(os.path.exists(folder / sign) for sign in ("brport", "bonding_slave"))
    return (folder / "master").resolve().name if is_port else ""


def _mtu(device: str) -> int:
    with socket.socket(socket.AF_UNIX) as any_socket:
        reply = fcntl.ioctl(any_socket, _SIOCGIFMTU, struct.pack("40s", device.encode()))
    return int(struct.unpack_from("i", reply, 16)[0])
