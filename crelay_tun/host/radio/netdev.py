"""A network interface's flags, type, MTU and address, by ioctl: always of our own namespace, which /sys may not be."""

import array
import contextlib
import fcntl
import hashlib
import os
import socket
import struct
from dataclasses import dataclass
from pathlib import Path

RADIOTAP = 803  # ARPHRD_IEEE80211_RADIOTAP
MAX_NAME_BYTES = 15

_GET_FLAGS, _SET_FLAGS, _GET_MTU, _SET_MTU = 0x8913, 0x8914, 0x8921, 0x8922
_GET_ADDRESS, _GET_INDEX, _ETHTOOL = 0x8927, 0x8933, 0x8946
_SET_WIRELESS_MODE, _WIRELESS_MONITOR = 0x8B06, 6
_DRIVER_INFO, _PERMANENT_ADDRESS = 0x03, 0x20  # ethtool commands
_UP, _RUNNING = 0x01, 0x40


@dataclass(frozen=True)
class Netdev:
    name: str
    index: int
    up: bool
    running: bool  # up, with a carrier
    link_type: int
    mtu: int
    address: bytes


def _ioctl(request: int, name: str, value: bytes = b"") -> bytes:
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        return fcntl.ioctl(sock, request, struct.pack("16s24s", os.fsencode(name), value))[16:]


def look(name: str) -> Netdev | None:
    """None where there is no such interface."""
    # The kernel would cut a name short at its length limit, a colon or a NUL, and answer for another interface.
    if "\0" in name or ":" in name or not 0 < len(os.fsencode(name)) <= MAX_NAME_BYTES:
        return None
    try:
        (index,) = struct.unpack_from("i", _ioctl(_GET_INDEX, name))
        (flags,) = struct.unpack_from("H", _ioctl(_GET_FLAGS, name))
        (mtu,) = struct.unpack_from("i", _ioctl(_GET_MTU, name))
        link_type, address = struct.unpack_from("H6s", _ioctl(_GET_ADDRESS, name))
    except OSError:
        return None
    return Netdev(name, index, bool(flags & _UP), bool(flags & _RUNNING), link_type, mtu, address)


def every() -> list[Netdev]:
    return [device for _, name in socket.if_nameindex() if (device := look(name))]


def set_up(name: str, up: bool) -> None:
    (flags,) = struct.unpack_from("H", _ioctl(_GET_FLAGS, name))
    _ioctl(_SET_FLAGS, name, struct.pack("H", flags | _UP if up else flags & ~_UP))


def set_mtu(name: str, mtu: int) -> None:
    _ioctl(_SET_MTU, name, struct.pack("i", mtu))


def set_monitor_mode(name: str) -> None:
    """By wireless extensions, as `iwconfig` does it."""
    _ioctl(_SET_WIRELESS_MODE, name, struct.pack("I", _WIRELESS_MONITOR))


def packet_counts(name: str) -> tuple[int, int]:
    """Received and sent, as the driver counts them. Some count none."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/thread-self/net/dev").read_bytes().splitlines():
            device, _, counts = line.partition(b":")
            if device.strip() == os.fsencode(name) and (fields := counts.split()):
                return int(fields[1]), int(fields[9])
    return 0, 0


def _ethtool(name: str, request: bytes) -> bytes:
    """The kernel's answer, or the request unchanged where the driver has none."""
    buffer = array.array("B", request)
    try:
        _ioctl(_ETHTOOL, name, struct.pack("P", buffer.buffer_info()[0]))
    except OSError:
        return request
    return buffer.tobytes()


def driver(name: str) -> str:
    return _ethtool(name, struct.pack("I192x", _DRIVER_INFO))[4:36].split(b"\0")[0].decode("ascii", "replace")


def permanent_address(device: Netdev) -> bytes:
    """The address that the adapter was made with, whatever has been set since; the present one where it has none."""
    address = _ethtool(device.name, struct.pack("II32x", _PERMANENT_ADDRESS, 32))[8:14]
    return address if any(address) else device.address if any(device.address) else _made_up_address(device.name)


def _made_up_address(name: str) -> bytes:
    """A TAP device loses its address with its Ethernet link type. Its machine, namespace and name tell it apart."""
    identity = os.fsencode(name)
    with contextlib.suppress(OSError):
        identity += b" %d " % os.stat("/proc/thread-self/ns/net").st_ino
    with contextlib.suppress(OSError):
        identity += Path("/proc/sys/kernel/random/boot_id").read_bytes()
    return b"\x02" + hashlib.blake2b(identity, digest_size=5).digest()  # locally administered
