"""The mesh key, and everything that is derived from it."""

import base64
from dataclasses import dataclass
from hashlib import blake2b
from hmac import compare_digest
from typing import Final

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

KEY_BYTES = 32
NAME_BYTES = 4

_TAG_BYTES: Final = 8
_SALT = b"crelay-tun mesh key 1"
_REMEDY = "a key is one line of 44 base64 characters, as `crelay-tun keygen` prints it"


def derive(secret: bytes, purpose: bytes, size: int = KEY_BYTES) -> bytes:
    return HKDF(SHA256(), size, _SALT, purpose).derive(secret)


def _tag(keyed: blake2b, data: bytes) -> bytes:
    state = keyed.copy()  # quicker than setting the key up again
    state.update(data)
    return state.digest()


def _with_length(identity: bytes) -> bytes:
    """It has at most 255 bytes. Its length is hashed too, so that no byte can cross into the data."""
    return len(identity).to_bytes(1, "big") + identity


class MeshKey:
    """One mesh key. Each use has its own HKDF output, and the secret itself is not kept."""

    __slots__ = ("_frame", "_packet", "fingerprint", "name", "psk", "wire_greeting", "wire_psk")

    def __init__(self, secret: bytes) -> None:
        if len(secret) != KEY_BYTES:
            raise ValueError(f"a mesh key has {KEY_BYTES} bytes, not {len(secret)}")
        self.name = derive(secret, b"name", NAME_BYTES)
        self.fingerprint = derive(secret, b"fingerprint", 8).hex("-", 2)
        self.psk = derive(secret, b"handshake", KEY_BYTES)
        self.wire_psk = derive(secret, b"wire handshake", KEY_BYTES)
        self.wire_greeting = derive(secret, b"wire greeting", KEY_BYTES)
        self._frame = blake2b(key=derive(secret, b"frame tag", KEY_BYTES), digest_size=_TAG_BYTES)
        self._packet = blake2b(key=derive(secret, b"packet tag", KEY_BYTES), digest_size=_TAG_BYTES)

    def frame_tag(self, data: bytes) -> bytes:
        return _tag(self._frame, data)

    def tagged_frame(self, data: bytes) -> bool:
        """Whether the data ends in the frame tag of the rest."""
        return compare_digest(self.frame_tag(data[:-_TAG_BYTES]), data[-_TAG_BYTES:])

    def packet_tag(self, identity: bytes, data: bytes) -> bytes:
        return _tag(self._packet, _with_length(identity) + data)

    def tagged_packet(self, identity: bytes, data: bytes) -> bool:
        return compare_digest(self.packet_tag(identity, data[:-_TAG_BYTES]), data[-_TAG_BYTES:])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MeshKey) and self.psk == other.psk

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"<MeshKey {self.fingerprint}>"


@dataclass(frozen=True)
class Keyring:
    """The key that a node sends under, and others that it accepts while the mesh changes keys."""

    send: MeshKey
    also: MeshKey | None = None
    more: tuple[MeshKey, ...] = ()  # with node keys, changes may overlap

    @property
    def accepted(self) -> tuple[MeshKey, ...]:
        return tuple(dict.fromkeys((self.send, self.also or self.send, *self.more)))


def encode_key(secret: bytes) -> str:
    return base64.b64encode(secret).decode()


def decode_key(text: str) -> MeshKey:
    """Read a key as a user wrote it. An error never repeats the text, which may be nearly a key."""
    words = text.lstrip("\ufeff").split()
    if not words:
        raise ValueError(f"the key is empty; {_REMEDY}")
    if len(words) > 1:
        raise ValueError(f"there is more than a key here; {_REMEDY}")
    try:
        secret = base64.b64decode(words[0], validate=True)
    except ValueError:
        raise ValueError(f"the key is not base64; {_REMEDY}") from None
    if len(secret) != KEY_BYTES:
        raise ValueError(f"the key has {len(secret)} bytes, not {KEY_BYTES}; {_REMEDY}")
    if not any(secret):
        raise ValueError("the key is all zeros, which anyone could guess; make one with `crelay-tun keygen`")
    return MeshKey(secret)
