"""Telling when a gateway forwards into nothing, from the host's own packets. It sends none itself.

Silence alone proves little, since the addresses may be dead. So the unanswered addresses are tried through another
gateway, and only a reply there moves the rest of the traffic, whose connections through NAT a move would break.
"""

from collections.abc import Container
from typing import Final

from crelay_tun.protocol.endpoint.headers import ICMP, ICMPV6, TCP, UDP, transport

LEAST_TRIES: Final = 4  # packets that expect a reply and get none
TRY_SECONDS: Final = 0.8  # between two that count: a burst is one try, since no reply could have come yet
SILENT_SECONDS: Final = 6.0  # from the first of them to the last: TCP's SYN at 7 s then tries another gateway
LINGER_SECONDS: Final = 60.0  # for which silence is remembered after the last packet
AVOID_SECONDS: Final = 600.0  # for which a gateway that has failed is not chosen
MAX_ADDRESSES: Final = 32  # unanswered ones, for each gateway

_ECHO_REQUESTS: Final = {ICMP: 8, ICMPV6: 128}
_ANSWERED_PORTS: Final = (53, 123, 443)  # of UDP: DNS, NTP and QUIC. Other UDP may well be one-way
_RESET: Final = 0x04

Key = tuple[int, int]  # a gateway, and the bytes of an address: each family has its own uplink and rules


def expects_reply(packet: bytes) -> bool:
    protocol, at = transport(packet)
    if not 0 <= at <= len(packet) - 8:
        return False
    if protocol == TCP:
        return at + 13 < len(packet) and not packet[at + 13] & _RESET
    if protocol == UDP:
        return int.from_bytes(packet[at + 2 : at + 4]) in _ANSWERED_PORTS
    return packet[at] == _ECHO_REQUESTS.get(protocol)


class _Unanswered:
    """What has been sent through one gateway since anything came back."""

    def __init__(self, now: float) -> None:
        self.first = self.last = now  # of the tries
        self.tries = 1
        self.addresses: set[bytes] = set()

    @property
    def silent(self) -> bool:
        return self.tries >= LEAST_TRIES and self.last - self.first >= SILENT_SECONDS


class GatewayCheck:
    """Its tables hold only members of the mesh."""

    def __init__(self) -> None:
        self.failed: dict[Key, float] = {}  # until when
        self.waiting: dict[Key, _Unanswered] = {}

    def route(self, gateway: int, gateways: list[int], address: bytes, packet: bytes, now: float) -> int:
        """The gateway to send this packet to, given the chosen one and all."""
        if not expects_reply(packet) or not self._note(gateway, address, now):
            return gateway
        for other in gateways:
            known = self.waiting.get((other, len(address)))
            if known is None or not known.silent:
                self._note(other, address, now)
                return other
        return gateway

    def replied(self, gateway: int, address: bytes, now: float) -> bool:
        """Says whether that shows another gateway to have failed."""
        self.waiting.pop((gateway, len(address)), None)
        self.failed.pop((gateway, len(address)), None)
        failed = [key for key, each in self.waiting.items() if each.silent and address in each.addresses]
        for key in failed:
            self.failed[key] = now + AVOID_SECONDS
            del self.waiting[key]
        return bool(failed)

    def tick(self, members: Container[int], now: float) -> None:
        self.failed = {key: until for key, until in self.failed.items() if key[0] in members and now < until}
        self.waiting = {
            key: each for key, each in self.waiting.items() if key[0] in members and now - each.last < LINGER_SECONDS
        }

    def _note(self, gateway: int, address: bytes, now: float) -> bool:
        """Says whether the gateway is silent, and the address is to be tried elsewhere."""
        key = gateway, len(address)
        each = self.waiting.get(key) or self.waiting.setdefault(key, _Unanswered(now))
        if now - each.last >= TRY_SECONDS:
            each.tries, each.last = each.tries + 1, now
        if len(each.addresses) < MAX_ADDRESSES:
            each.addresses.add(address)
        return each.silent and address in each.addresses
