"""ICMP errors for packets that the mesh cannot carry (RFC 792, RFC 1191 and RFC 4443)."""

from struct import pack
from typing import Final, NamedTuple

from crelay_tun.protocol.endpoint.headers import ICMP, ICMPV6, checksum, transport
from crelay_tun.protocol.endpoint.token_bucket import TokenBucket

ERRORS_PER_SECOND: Final = 100  # of each reason, so that a scan cannot silence path MTU discovery
ERROR_BURST: Final = 50

_QUERIES: Final = (0, 8, 13, 14)  # ICMP types that are not errors themselves: echoes and timestamps
_HOP_LIMIT: Final = 64


class Reason(NamedTuple):
    """Type and code in each family."""

    ipv4: tuple[int, int]
    ipv6: tuple[int, int]


UNREACHABLE: Final = Reason((3, 1), (1, 3))
PROHIBITED: Final = Reason((3, 13), (1, 1))
TOO_BIG: Final = Reason((3, 4), (2, 0))


def may_fragment(packet: bytes) -> bool:
    return packet[0] >> 4 == 4 and not packet[6] & 0x40


def error_for(packet: bytes, reason: Reason, mtu: int = 0) -> bytes | None:
    """The error, or None where the RFCs forbid one.

    It comes from the packet's destination: Linux drops a packet that arrives from one of its own addresses.
    """
    protocol, at = transport(packet)
    if not 0 <= at < len(packet):
        return None
    if packet[0] >> 4 == 4:
        source, target = packet[12:16], packet[16:20]
        if not 0 < source[0] < 224 or target[0] >= 224 or (protocol == ICMP and packet[at] not in _QUERIES):
            return None
        body = pack("!BBHI", *reason.ipv4, 0, mtu) + packet[: 576 - 28]
        header = pack("!BBHIBBH", 0x45, 0xC0, 20 + len(body), 0, _HOP_LIMIT, ICMP, 0) + target + source
        return header[:10] + checksum(header) + header[12:] + body[:2] + checksum(body) + body[4:]
    source, target = packet[8:24], packet[24:40]
    if not any(source) or 0xFF in (source[0], target[0]) or (protocol == ICMPV6 and packet[at] < 128):
        return None
    body = pack("!BBHI", *reason.ipv6, 0, mtu) + packet[: 1280 - 48]
    total = checksum(target + source + pack("!II", len(body), ICMPV6) + body)
    return pack("!IHBB", 6 << 28, len(body), ICMPV6, _HOP_LIMIT) + target + source + body[:2] + total + body[4:]


class Errors:
    """Makes errors at a limited rate."""

    def __init__(self) -> None:
        self._buckets = {reason: TokenBucket() for reason in (UNREACHABLE, PROHIBITED, TOO_BIG)}

    def make(self, packet: bytes, reason: Reason, now: float, mtu: int = 0) -> bytes | None:
        bucket = self._buckets[reason]
        if not bucket.refill(ERRORS_PER_SECOND, ERROR_BURST, now):
            return None
        bucket.spend(1)
        return error_for(packet, reason, mtu)
