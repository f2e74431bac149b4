"""Network devices for the current namespace: an emulated radio's interface, and cables between hosts."""

import fcntl
import os
import socket
import struct

from crelay_tun.lab.emulated.namespaces import UnavailableError

RADIO = "mon{}"  # by its index

_TUN = "/dev/net/tun"
_TUNSETIFF, _TUNSETLINK = 0x400454CA, 0x400454CD
_SIOCGIFFLAGS, _SIOCSIFFLAGS = 0x8913, 0x8914
_IFF_UP, _IFF_TUN, _IFF_TAP, _IFF_NO_PI = 0x1, 0x1, 0x2, 0x1000
_ARPHRD_IEEE80211_RADIOTAP = 803
_REQUEST = struct.Struct("16sH22s")  # struct ifreq: a name, then flags


def bring_up(name: str) -> None:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as control:
        _, flags, _ = _REQUEST.unpack(fcntl.ioctl(control, _SIOCGIFFLAGS, _REQUEST.pack(name.encode(), 0, b"")))
        fcntl.ioctl(control, _SIOCSIFFLAGS, _REQUEST.pack(name.encode(), flags | _IFF_UP, b""))


def open_tun() -> int:
    try:
        return os.open(_TUN, os.O_RDWR | os.O_NONBLOCK)
    except PermissionError:
        remedy = f"run this with sudo, or give it its usual mode: sudo chmod 0666 {_TUN}"
        raise UnavailableError(f"this user may not open {_TUN}; {remedy}") from None
    except OSError as error:
        remedy = f"run sudo modprobe tun, or in a container add --device {_TUN}"
        raise UnavailableError(f"cannot open {_TUN} ({error.strerror}); {remedy}") from None


def make_radio(index: int = 0) -> int:
    """A TAP device with the radiotap link type, which programs take for an adapter in monitor mode.

    Returns its far end. Closing that removes the device. Unlike an adapter, it has no hardware address.
    """
    far_end = open_tun()
    fcntl.ioctl(far_end, _TUNSETIFF, _REQUEST.pack(RADIO.format(index).encode(), _IFF_TAP | _IFF_NO_PI, b""))
    fcntl.ioctl(far_end, _TUNSETLINK, _ARPHRD_IEEE80211_RADIOTAP)
    bring_up(RADIO.format(index))
    return far_end


def make_tun(name: str) -> int:
    """A device whose IP packets are read from, and written to, the descriptor that is returned."""
    far_end = open_tun()
    fcntl.ioctl(far_end, _TUNSETIFF, _REQUEST.pack(name.encode(), _IFF_TUN | _IFF_NO_PI, b""))
    return far_end


def make_cable(name: str, far_name: str, far_network: int) -> None:
    from pyroute2 import IPRoute  # slow to load, and most meshes have no cable

    with IPRoute() as netlink:
        netlink.link("add", ifname=name, kind="veth", peer={"ifname": far_name, "net_ns_fd": far_network})


def configure(name: str, addresses: list[str], gateways: list[str]) -> None:
    from pyroute2 import IPRoute

    bring_up(name)
    skip_duplicate_detection = 0x02  # IFA_F_NODAD: an IPv6 address is usable at once
    with IPRoute() as netlink:
        for text in addresses:
            address, length = text.split("/")
            index = socket.if_nametoindex(name)
            netlink.addr("add", index=index, address=address, prefixlen=int(length), flags=skip_duplicate_detection)
        for gateway in gateways:
            netlink.route("add", dst="::/0" if ":" in gateway else "0.0.0.0/0", gateway=gateway)
