"""Key messages on wires. They need no session, and are stamped as initiations are, so that a replay is not answered.

A revoked node can read and write them too. So a sender uses another name for each address that it writes to, and
nobody elsewhere can use up that name's counts. The stamp decides only whether to answer: a notice is always taken.
"""

from collections.abc import Callable
from hashlib import blake2b
from struct import Struct
from typing import Final

from crelay_tun.protocol.membership.roster import Roster
from crelay_tun.protocol.udp.freshness import Freshness
from crelay_tun.protocol.udp.handshake import NONCE_BYTES, unwrap, wrap
from crelay_tun.protocol.udp.transport import KEY_MESSAGE, Address

Handler = Callable[[bytes, float, str], bytes]  # takes a message, the time and the sender's host; gives any answer

_STAMP: Final = Struct("!QIQ")  # the sender's name, a count, and milliseconds since 1970


class KeyMessages:
    def __init__(self, roster: Roster, hear: Handler, freshness: Freshness, entropy: Callable[[int], bytes]) -> None:
        self._roster, self._hear, self._freshness, self._entropy = roster, hear, freshness, entropy
        self._secret, self._count = b"", 0

    def write(self, message: bytes, transport_id: int, address: Address, now: float) -> list[bytes]:
        if (own := self._roster.invitation) is None or not message:
            return []
        self._secret, self._count = self._secret or self._entropy(16), self._count + 1
        name = blake2b(f"{transport_id} {address[0]} {address[1]}".encode(), key=self._secret, digest_size=8).digest()
        stamp = _STAMP.pack(int.from_bytes(name, "big"), self._count & 0xFFFFFFFF, self._freshness.stamp(now))
        return [wrap(KEY_MESSAGE, own.realm.bootstrap, self._entropy(NONCE_BYTES), stamp + message)]

    def answer(self, datagram: bytes, transport_id: int, address: Address, now: float) -> list[bytes]:
        own = self._roster.invitation
        if own is None or len(plain := unwrap(datagram, own.realm.bootstrap)) < _STAMP.size:
            return []
        name, count, milliseconds = _STAMP.unpack_from(plain)
        fresh = self._freshness.admit((name, 0), count, milliseconds, True, now)
        answer = self._hear(plain[_STAMP.size :], now, address[0])
        return self.write(answer, transport_id, address, now) if fresh else []
