"""Messages of node keys, which need no session. They are stamped as knocks are, so that a replay is not answered.

A revoked node can read and write them too. So a sender goes by another name at each place that it writes to, and
nobody elsewhere can use up that name's counts. And the stamp decides only on the answer: news is always taken.
"""

from collections.abc import Callable
from hashlib import blake2b
from struct import Struct
from typing import Final

from crelay_tun.protocol.udp.freshness import Freshness
from crelay_tun.protocol.udp.handshake import NONCE_BYTES, unwrap, wrap
from crelay_tun.protocol.udp.transport import NEWS, Place
from crelay_tun.secure.keys import MeshKey

_STAMP: Final = Struct("!QIQ")  # the sender's name, a count, and milliseconds since 1970


class KeyMessages:
    def __init__(
        self, hear: Callable[[bytes, float, str], list[bytes]], entropy: Callable[[int], bytes], now: float
    ) -> None:
        self._hear, self._entropy = hear, entropy
        self._key: MeshKey | None = None
        self._freshness = Freshness(now)
        self._secret, self._count = b"", 0

    def use(self, door_key: MeshKey | None) -> None:
        self._key = door_key

    def set_date(self, date: float, now: float) -> None:
        self._freshness.set_date(date, now)

    def write(self, messages: list[bytes], door: int, place: Place, now: float) -> list[bytes]:
        if self._key is None:
            return []
        self._secret = self._secret or self._entropy(16)
        name = blake2b(f"{door} {place[0]} {place[1]}".encode(), key=self._secret, digest_size=8).digest()
        datagrams = []
        for message in messages:
            self._count += 1
            stamp = _STAMP.pack(int.from_bytes(name, "big"), self._count & 0xFFFFFFFF, self._freshness.stamp(now))
            datagrams.append(wrap(NEWS, self._key, self._entropy(NONCE_BYTES), stamp + message))
        return datagrams

    def answer(self, datagram: bytes, door: int, place: Place, now: float) -> list[bytes]:
        if self._key is None or len(plain := unwrap(datagram, self._key)) < _STAMP.size:
            return []
        name, count, milliseconds = _STAMP.unpack_from(plain)
        fresh = self._freshness.admit(name, 0, count, milliseconds, True, now)
        answers = self._hear(plain[_STAMP.size :], now, place[0])
        return self.write(answers, door, place, now) if fresh and answers else []
