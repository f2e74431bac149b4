"""Requests and replies on a plain netlink socket. pyroute2 codes the messages; its own sockets need an event loop."""

import os
import socket
import struct
from typing import Any

from pyroute2.netlink import NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR
from pyroute2.netlink.rtnl import RTM_GETLINK, RTM_SETLINK
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg

GENERIC = 16  # NETLINK_GENERIC
REPLY_BYTES = 1 << 16  # twice the most that the kernel puts in one datagram of a dump
REPLY_SECONDS = 5.0  # the kernel answers before `send` returns; this only bounds a surprise


class Netlink(socket.socket):
    def __init__(self, protocol: int) -> None:
        super().__init__(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
        self.settimeout(REPLY_SECONDS)
        self._sequence = 0

    def ask(self, kind: int, message: Any, dump: bool = False) -> list[Any]:
        """The replies, decoded as the request's class. A refusal is an OSError."""
        self._sequence += 1
        flags = NLM_F_REQUEST | (NLM_F_DUMP if dump else NLM_F_ACK)
        message["header"].update(type=kind, flags=flags, sequence_number=self._sequence)
        message.encode()
        self.send(message.data)
        replies: list[Any] = []
        while True:
            data = self.recv(REPLY_BYTES)
            while data:
                length, reply_kind, _, sequence = struct.unpack_from("IHHI", data)
                raw, data = data[:length], data[length + -length % 4 :]
                if sequence != self._sequence:
                    continue
                if reply_kind in (NLMSG_ERROR, NLMSG_DONE):
                    if (code := -struct.unpack_from("i", raw, 16)[0]) > 0:
                        raise OSError(code, os.strerror(code))
                    return replies
                replies.append(type(message)(raw))
                replies[-1].decode()


def _link(kind: int, index: int, *attributes: tuple[str, str]) -> list[Any]:
    message = ifinfmsg()
    message["index"], message["attrs"] = index, list(attributes)
    with Netlink(socket.NETLINK_ROUTE) as netlink:
        return netlink.ask(kind, message)


def largest_mtu(index: int) -> int:
    return int(_link(RTM_GETLINK, index)[0].get_attr("IFLA_MAX_MTU", 0))


def has_carrier(index: int) -> bool:
    """An interface's flags tell this too, but up to a second late."""
    return bool(_link(RTM_GETLINK, index)[0].get_attr("IFLA_CARRIER", 1))


def alias(index: int) -> str:
    """The free text that the kernel keeps with an interface, which `ip link` shows."""
    text = _link(RTM_GETLINK, index)[0].get_attr("IFLA_IFALIAS", "")
    return text if isinstance(text, str) else repr(text)


def set_alias(index: int, text: str) -> None:
    _link(RTM_SETLINK, index, ("IFLA_IFALIAS", text))
