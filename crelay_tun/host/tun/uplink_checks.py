"""Trying the addresses that the user has named, for an uplink that is up but dead. Nothing else is ever probed."""

import contextlib
import os
import select
import socket
import threading
import time
from collections.abc import Callable, Collection, Iterable
from ipaddress import ip_address

from crelay_tun.host.config.config import Config
from crelay_tun.host.config.values import Check
from crelay_tun.host.tun.kernel_tables import FAMILIES
from crelay_tun.protocol.endpoint.headers import checksum
from crelay_tun.protocol.settings import Network

ROUND_SECONDS = 2.0  # between tries, and the wait for an answer
FAILURES = 4  # rounds in a row with no answer, so that an uplink that loses a tenth is seldom given up
SUCCESSES = 2  # rounds in a row, for one that was

_ECHO = {4: (socket.IPPROTO_ICMP, 8, 0), 6: (socket.IPPROTO_ICMPV6, 128, 129)}  # protocol, request and reply


def by_prefix(checks: Iterable[Check], announce: Collection[Network]) -> dict[Network, list[Check]]:
    """Each address speaks for the longest announced prefix that holds it."""
    found: dict[Network, list[Check]] = {}
    for check in checks:
        prefix = max((prefix for prefix in announce if check.address in prefix), key=lambda each: each.prefixlen)
        found.setdefault(prefix, []).append(check)
    return found


class UplinkChecker:
    """A thread for one configuration. It calls `changed` when `silent` has."""

    def __init__(self, config: Config, silent: Iterable[Network], changed: Callable[[], None]) -> None:
        self.checks = by_prefix(config.announce_check, config.announce)
        self.silent = frozenset(silent) & self.checks.keys()  # replaced whole, so any thread may read it
        self._mesh = {address.ip for address in config.address}
        self._changed = changed
        self._closed = threading.Event()
        if self.checks:
            threading.Thread(target=self._run, name="checks", daemon=True).start()

    def close(self) -> None:
        self._closed.set()

    def _run(self) -> None:
        against = dict.fromkeys(self.checks, 0)  # rounds in a row that speak against the present verdict
        while not self._closed.is_set():
            end = time.monotonic() + ROUND_SECONDS
            answered, silent = self._round(end), set(self.silent)
            for prefix, checks in self.checks.items():
                alive = not answered.isdisjoint(checks)
                against[prefix] = against[prefix] + 1 if alive == (prefix in silent) else 0
                if against[prefix] >= (SUCCESSES if alive else FAILURES):
                    silent ^= {prefix}
                    against[prefix] = 0
            if silent != self.silent:
                self.silent = frozenset(silent)
                self._changed()
            self._closed.wait(end - time.monotonic())

    def _round(self, end: float) -> set[Check]:
        answered: set[Check] = set()
        token = os.urandom(12)  # an echo's identifier, sequence number and data
        with contextlib.ExitStack() as stack:
            waiting: dict[socket.socket, Check] = {}
            for check in (check for checks in self.checks.values() for check in checks):
                with contextlib.suppress(OSError):  # with no route, for one
                    if not self._through_mesh(check):
                        waiting[_ask(check, token, stack)] = check
            while waiting and (left := end - time.monotonic()) > 0:
                pings = [each for each, check in waiting.items() if check.port is None]
                readable, writable, _ = select.select(pings, waiting.keys() - pings, [], left)
                for each in writable:  # a refusal may come from a firewall on the way, so it is no answer
                    check = waiting.pop(each)
                    if not each.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                        answered.add(check)
                for each in readable:
                    if _is_reply(each, token):
                        answered.add(waiting.pop(each))
        return answered

    def _through_mesh(self, check: Check) -> bool:
        """Another gateway's answer would say nothing of this one. Connecting a UDP socket sends nothing."""
        with socket.socket(FAMILIES[check.address.version], socket.SOCK_DGRAM) as probe:
            probe.connect((str(check.address), check.port or 9))
            return ip_address(probe.getsockname()[0]) in self._mesh


def _ask(check: Check, token: bytes, stack: contextlib.ExitStack) -> socket.socket:
    family, (protocol, request, _) = FAMILIES[check.address.version], _ECHO[check.address.version]
    kind = (socket.SOCK_RAW, protocol) if check.port is None else (socket.SOCK_STREAM, 0)
    sock = stack.enter_context(socket.socket(family, *kind))
    sock.setblocking(False)
    with contextlib.suppress(BlockingIOError):
        sock.connect((str(check.address), check.port or 0))
    if check.port is None:
        head = bytes([request, 0])
        sock.send(head + checksum(head + token) + token)  # for IPv6 the kernel puts in its own checksum
    return sock


def _is_reply(sock: socket.socket, token: bytes) -> bool:
    try:
        packet = sock.recv(256)
    except OSError:
        return False
    version = 4 if sock.family == socket.AF_INET else 6
    message = packet[4 * (packet[0] & 15) :] if version == 4 else packet
    return message[4:] == token and message[0] == _ECHO[version][2]
