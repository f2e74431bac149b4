"""Beacons and handshakes. Nothing here answers, or remembers, a datagram that was not made with the mesh key.

    knock    ->  a greeting, and Noise's first message
    welcome  <-  Noise's second message, with a greeting
    data     ->  only now does the responder believe in the session

A beacon is a greeting alone. Beacons and knocks are encrypted under a key that all members have, which hides who
sends them, and lets junk be refused for the price of one tag.
"""

from collections.abc import Callable
from dataclasses import dataclass
from struct import Struct
from typing import Final

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from crelay_tun.protocol.udp.freshness import Freshness
from crelay_tun.protocol.udp.transport import BEACON, KNOCK, WELCOME, Place
from crelay_tun.secure.keys import Keyring, MeshKey
from crelay_tun.secure.noise import DH_BYTES, HandshakeError, Initiator, Responder

PROLOGUE: Final = b"crelay-tun wire 1"
NONCE_BYTES: Final = 12
INDEX_BYTES: Final = 3
MAX_BYTES: Final = 256  # of any of these datagrams, with room for later releases
ATTEMPT_SECONDS: Final = 5.0  # for which a knock awaits its welcome
MAX_ATTEMPTS: Final = 256
MAX_WELCOME_TRIES: Final = 8  # for one knock: each costs curve arithmetic, and anyone who saw its index can send one

_GREETING: Final = Struct("!QQIIQI")
_NOISE_BYTES: Final = DH_BYTES + 16


@dataclass(frozen=True)
class ReceivedGreeting:
    """A greeting that has been read."""

    node: int
    boot: int
    door: int  # the sender's number for it
    count: int
    milliseconds: int  # since 1970
    index: int  # the sender's name for the session


@dataclass(frozen=True)
class HandshakeResult:
    """What a handshake has settled."""

    hail: ReceivedGreeting
    key: MeshKey
    index: int  # this end's
    sending: bytes
    receiving: bytes
    door: int
    place: Place
    began: float
    dialled: bool  # this end knocked


@dataclass
class _Initiation:
    noise: Initiator
    key: MeshKey
    door: int
    place: Place
    at: float
    tries: int = 0


def _hail(data: bytes) -> ReceivedGreeting:
    node, boot, door, count, milliseconds, index = _GREETING.unpack_from(data)
    return ReceivedGreeting(node, boot, door, count, milliseconds, index & 0xFFFFFF)


def wrap(kind: int, key: MeshKey, nonce: bytes, plain: bytes) -> bytes:
    first = bytes([kind])
    return first + nonce + ChaCha20Poly1305(key.wire_greeting).encrypt(nonce, plain, first)


def unwrap(datagram: bytes, key: MeshKey) -> bytes:
    """Empty unless it was wrapped under this key."""
    if len(datagram) < 1 + NONCE_BYTES + 16:
        return b""
    cipher = ChaCha20Poly1305(key.wire_greeting)
    try:
        return cipher.decrypt(datagram[1 : 1 + NONCE_BYTES], datagram[1 + NONCE_BYTES :], datagram[:1])
    except InvalidTag:
        return b""


class Handshakes:
    def __init__(self, node: int, keys: Keyring, entropy: Callable[[int], bytes], now: float) -> None:
        self.boot = 0  # drawn for the first greeting
        self.attempts: dict[int, _Initiation] = {}  # by index
        self._node, self._keys, self._entropy = node, keys, entropy
        self._freshness = Freshness(now)
        self._count = 0

    @property
    def senders(self) -> int:
        return len(self._freshness.senders)

    def use(self, keys: Keyring) -> None:
        self._keys = keys
        self.attempts = {index: knock for index, knock in self.attempts.items() if knock.key in keys.accepted}

    def set_date(self, date: float, now: float) -> None:
        self._freshness.set_date(date, now)

    def sweep(self, now: float) -> None:
        self.attempts = {index: knock for index, knock in self.attempts.items() if now - knock.at < ATTEMPT_SECONDS}

    def beacon(self, door: int, now: float) -> bytes:
        return self._wrap(BEACON, self._greeting(door, 0, now))

    def knock(self, door: int, place: Place, index: int, now: float) -> bytes:
        key, greeting = self._keys.send, self._greeting(door, index, now)
        noise = Initiator(key.wire_psk, PROLOGUE + greeting, self._entropy(DH_BYTES), b"")
        self.attempts[index] = _Initiation(noise, key, door, place, now)
        if len(self.attempts) > MAX_ATTEMPTS:
            del self.attempts[next(iter(self.attempts))]
        return self._wrap(KNOCK, greeting + noise.message)

    def read(self, datagram: bytes) -> tuple[ReceivedGreeting, MeshKey, bytes] | None:
        """A beacon's or a knock's greeting, key and whole plain text, if a member made it."""
        if 1 + NONCE_BYTES + _GREETING.size + 16 <= len(datagram) <= MAX_BYTES:
            for key in self._keys.accepted:
                if plain := unwrap(datagram, key):
                    return _hail(plain), key, plain
        return None

    def is_fresh(self, hail: ReceivedGreeting, may_insist: bool, now: float) -> bool:
        return self._freshness.admit(hail.boot, hail.door, hail.count, hail.milliseconds, may_insist, now)

    def welcome(
        self, key: MeshKey, plain: bytes, door: int, place: Place, index: int, now: float
    ) -> tuple[bytes, HandshakeResult] | None:
        """The answer to a fresh knock."""
        hail, greeting, message = _hail(plain), plain[: _GREETING.size], plain[_GREETING.size :]
        try:
            noise = Responder(key.wire_psk, PROLOGUE + greeting, message[:_NOISE_BYTES])
            answer, sending, receiving = noise.finish(self._entropy(DH_BYTES), self._greeting(door, index, now))
        except HandshakeError:
            return None
        terms = HandshakeResult(hail, key, index, sending, receiving, door, place, now, False)
        return bytes([WELCOME]) + hail.index.to_bytes(INDEX_BYTES) + answer, terms

    def finish(self, datagram: bytes, door: int) -> HandshakeResult | None:
        """Take a welcome."""
        index = int.from_bytes(datagram[1 : 1 + INDEX_BYTES])
        knock = self.attempts.get(index)
        if knock is None or knock.door != door or knock.tries >= MAX_WELCOME_TRIES or len(datagram) > MAX_BYTES:
            return None
        knock.tries += 1
        try:
            payload, sending, receiving = knock.noise.finish(datagram[1 + INDEX_BYTES :])
        except HandshakeError:
            return None
        if len(payload) < _GREETING.size:
            return None
        # Over a long path several knocks are under way at once. One session is enough.
        self.attempts = {
            other: each for other, each in self.attempts.items() if (each.door, each.place) != (door, knock.place)
        }
        return HandshakeResult(_hail(payload), knock.key, index, sending, receiving, door, knock.place, knock.at, True)

    def _greeting(self, door: int, index: int, now: float) -> bytes:
        self.boot, self._count = self.boot or int.from_bytes(self._entropy(8), "big"), self._count + 1
        milliseconds = self._freshness.stamp(now)
        return _GREETING.pack(self._node, self.boot, door, self._count & 0xFFFFFFFF, milliseconds, index)

    def _wrap(self, kind: int, plain: bytes) -> bytes:
        return wrap(kind, self._keys.send, self._entropy(NONCE_BYTES), plain)
