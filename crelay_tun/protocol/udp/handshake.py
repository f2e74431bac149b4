"""Beacons and handshakes. Nothing here answers, or remembers, a datagram that was not made with the mesh key.

    initiation  ->  a greeting, and Noise's first message
    response    <-  Noise's second message, with a greeting
    data        ->  only now does the responder believe in the session

A beacon is a greeting alone. Beacons and initiations are encrypted under a key that all members have, which hides who
sends them, and lets junk be refused for the price of one tag.
"""

from collections.abc import Callable
from dataclasses import dataclass
from struct import Struct
from typing import Final

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from crelay_tun.protocol.udp.freshness import Freshness
from crelay_tun.protocol.udp.transport import BEACON, INITIATION, RESPONSE, Address
from crelay_tun.secure.keys import Keyring, MeshKey
from crelay_tun.secure.noise import DH_BYTES, HandshakeError, Initiator, Responder

PROLOGUE: Final = b"crelay-tun wire 1"
NONCE_BYTES: Final = 12
INDEX_BYTES: Final = 3
MAX_BYTES: Final = 256  # of any of these datagrams, with room for later releases
ATTEMPT_SECONDS: Final = 5.0  # for which an initiation awaits its response
MAX_ATTEMPTS: Final = 256
MAX_RESPONSES: Final = (
    8  # tried for one initiation: each costs curve arithmetic, and whoever saw its index can send one
)

_GREETING: Final = Struct("!QQIIQI")
_NOISE_BYTES: Final = DH_BYTES + 16


@dataclass(frozen=True)
class WireGreeting:
    """What a node says of itself in a beacon or a handshake."""

    node: int
    boot: int
    transport_id: int  # the sender's
    stamp: tuple[int, int]  # see freshness.py
    index: int  # the sender's name for the session


@dataclass(frozen=True)
class WireSession:
    """What a handshake has settled."""

    remote: WireGreeting
    key: MeshKey
    index: int  # this end's
    sending: bytes
    receiving: bytes
    transport_id: int
    address: Address
    began: float
    initiator: bool  # this end was


@dataclass
class _Attempt:
    noise: Initiator
    key: MeshKey
    transport_id: int
    address: Address
    at: float
    responses: int = 0


def _parse(data: bytes) -> WireGreeting:
    node, boot, transport_id, count, milliseconds, index = _GREETING.unpack_from(data)
    return WireGreeting(node, boot, transport_id, (count, milliseconds), index & 0xFFFFFF)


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
    def __init__(self, node: int, keys: Keyring, freshness: Freshness, entropy: Callable[[int], bytes]) -> None:
        self.boot = 0  # drawn for the first greeting
        self.keys = keys
        self.attempts: dict[int, _Attempt] = {}  # by index
        self._node, self._freshness, self._entropy = node, freshness, entropy

    def use(self, keys: Keyring) -> None:
        self.keys = keys
        self.attempts = {index: each for index, each in self.attempts.items() if each.key in keys.accepted}

    def sweep(self, now: float) -> None:
        self.attempts = {index: each for index, each in self.attempts.items() if now - each.at < ATTEMPT_SECONDS}

    def beacon(self, transport_id: int, now: float) -> bytes:
        greeting = self._greeting(transport_id, 0, now)
        return wrap(BEACON, self.keys.send, self._entropy(NONCE_BYTES), greeting)

    def initiate(self, transport_id: int, address: Address, index: int, now: float) -> bytes:
        key, greeting = self.keys.send, self._greeting(transport_id, index, now)
        noise = Initiator(key.wire_psk, PROLOGUE + greeting, self._entropy(DH_BYTES), b"")
        self.attempts[index] = _Attempt(noise, key, transport_id, address, now)
        if len(self.attempts) > MAX_ATTEMPTS:
            del self.attempts[next(iter(self.attempts))]
        return wrap(INITIATION, key, self._entropy(NONCE_BYTES), greeting + noise.message)

    def read(self, datagram: bytes) -> tuple[WireGreeting, MeshKey, bytes] | None:
        """The greeting, key and whole plain text of a beacon or an initiation, if a member made it."""
        if 1 + NONCE_BYTES + _GREETING.size + 16 <= len(datagram) <= MAX_BYTES:
            for key in self.keys.accepted:
                if plain := unwrap(datagram, key):
                    return _parse(plain), key, plain
        return None

    def respond(
        self, key: MeshKey, plain: bytes, transport_id: int, address: Address, index: int, now: float
    ) -> tuple[bytes, WireSession] | None:
        """The response to a fresh initiation."""
        remote, greeting, message = _parse(plain), plain[: _GREETING.size], plain[_GREETING.size :]
        try:
            noise = Responder(key.wire_psk, PROLOGUE + greeting, message[:_NOISE_BYTES])
            answer, sending, receiving = noise.finish(self._entropy(DH_BYTES), self._greeting(transport_id, index, now))
        except HandshakeError:
            return None
        session = WireSession(remote, key, index, sending, receiving, transport_id, address, now, False)
        return bytes([RESPONSE]) + remote.index.to_bytes(INDEX_BYTES) + answer, session

    def finish(self, datagram: bytes, transport_id: int) -> WireSession | None:
        """Take a response."""
        index = int.from_bytes(datagram[1 : 1 + INDEX_BYTES])
        attempt = self.attempts.get(index)
        if attempt is None or attempt.transport_id != transport_id:
            return None
        if attempt.responses >= MAX_RESPONSES or len(datagram) > MAX_BYTES:
            return None
        attempt.responses += 1
        try:
            payload, sending, receiving = attempt.noise.finish(datagram[1 + INDEX_BYTES :])
        except HandshakeError:
            return None
        if len(payload) < _GREETING.size:
            return None
        # Over a long path several initiations are under way at once. One session is enough.
        path = transport_id, attempt.address
        self.attempts = {key: each for key, each in self.attempts.items() if (each.transport_id, each.address) != path}
        return WireSession(_parse(payload), attempt.key, index, sending, receiving, *path, attempt.at, True)

    def _greeting(self, transport_id: int, index: int, now: float) -> bytes:
        self.boot = self.boot or int.from_bytes(self._entropy(8), "big")
        count, milliseconds = self._freshness.stamp(now)
        return _GREETING.pack(self._node, self.boot, transport_id, count, milliseconds, index)
