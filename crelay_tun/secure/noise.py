"""Three handshakes over 25519, ChaChaPoly and SHA256, after revision 34 of the Noise specification.

    NNpsk0         KNpsk0           KKpsk0
                   -> s             -> s
                                    <- s
                   ...              ...
    -> psk, e      -> psk, e        -> psk, e, es, ss
    <- e, ee       <- e, ee, se     <- e, ee, se

The names of the steps are the specification's. Ephemeral secrets are passed in.
"""

import hmac
from copy import copy
from hashlib import sha256
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

DH_BYTES = 32
_FIRST_NONCE = bytes(12)  # in these patterns each handshake key encrypts one payload


class HandshakeError(ValueError):
    """The message was not made with this key and prologue."""


class Statics(NamedTuple):
    """The static keys known beforehand, which choose the pattern: none, the initiator's, or both."""

    own: X25519PrivateKey | None = None
    remote: bytes = b""

    @property
    def public(self) -> bytes:
        return self.own.public_key().public_bytes_raw() if self.own else b""


ANONYMOUS = Statics()


class _SymmetricState:
    def __init__(self, psk: bytes, prologue: bytes, initiator: bytes, responder: bytes) -> None:
        pattern = b"KK" if responder else b"KN" if initiator else b"NN"
        self._chain = self._hash = sha256(b"Noise_%spsk0_25519_ChaChaPoly_SHA256" % pattern).digest()
        self._mix_hash(prologue)
        for static in filter(None, (initiator, responder)):
            self._mix_hash(static)
        self._chain, digest, self._key = self._hkdf(psk, 3)  # MixKeyAndHash
        self._mix_hash(digest)

    def _hkdf(self, material: bytes, count: int) -> list[bytes]:
        key = hmac.digest(self._chain, material, "sha256")
        outputs = [b""]
        for number in range(1, count + 1):
            outputs.append(hmac.digest(key, outputs[-1] + bytes([number]), "sha256"))
        return outputs[1:]

    def _mix_hash(self, data: bytes) -> None:
        self._hash = sha256(self._hash + data).digest()

    def _mix_key(self, material: bytes) -> None:
        self._chain, self._key = self._hkdf(material, 2)

    def mix_ephemeral(self, public: bytes) -> None:
        if len(public) != DH_BYTES:
            raise HandshakeError("the message is cut short")
        self._mix_hash(public)
        self._mix_key(public)  # only in handshakes with a pre-shared key

    def mix_dh(self, private: X25519PrivateKey, public: bytes) -> None:
        try:
            self._mix_key(private.exchange(X25519PublicKey.from_public_bytes(public)))
        except ValueError:
            raise HandshakeError("a key has low order") from None

    def encrypt_and_hash(self, payload: bytes) -> bytes:
        sealed = ChaCha20Poly1305(self._key).encrypt(_FIRST_NONCE, payload, self._hash)
        self._mix_hash(sealed)
        return sealed

    def decrypt_and_hash(self, sealed: bytes) -> bytes:
        try:
            payload = ChaCha20Poly1305(self._key).decrypt(_FIRST_NONCE, sealed, self._hash)
        except InvalidTag:
            raise HandshakeError("the tag is wrong") from None
        self._mix_hash(sealed)
        return payload

    def split(self) -> list[bytes]:
        return self._hkdf(b"", 2)


class Initiator:
    """Writes the first message, then reads the second."""

    def __init__(
        self, psk: bytes, prologue: bytes, secret: bytes, payload: bytes, statics: Statics = ANONYMOUS
    ) -> None:
        self._private = X25519PrivateKey.from_private_bytes(secret)
        public = self._private.public_key().public_bytes_raw()
        self._static = statics.own
        self._state = _SymmetricState(psk, prologue, statics.public, statics.remote)
        self._state.mix_ephemeral(public)
        if statics.own and statics.remote:
            self._state.mix_dh(self._private, statics.remote)  # es
            self._state.mix_dh(statics.own, statics.remote)  # ss
        self.message = public + self._state.encrypt_and_hash(payload)

    def finish(self, message: bytes) -> tuple[bytes, bytes, bytes]:
        """The responder's payload, the sending key and the receiving key."""
        state = copy(self._state)  # a forged answer must not spoil the true one
        state.mix_ephemeral(message[:DH_BYTES])
        state.mix_dh(self._private, message[:DH_BYTES])
        if self._static:
            state.mix_dh(self._static, message[:DH_BYTES])  # se
        payload = state.decrypt_and_hash(message[DH_BYTES:])
        sending, receiving = state.split()
        return payload, sending, receiving


class Responder:
    """Reads the first message, which takes curve arithmetic only in KK, then writes the second."""

    def __init__(self, psk: bytes, prologue: bytes, message: bytes, statics: Statics = ANONYMOUS) -> None:
        self._remote, self._static = message[:DH_BYTES], statics.remote
        self._state = _SymmetricState(psk, prologue, statics.remote, statics.public)
        self._state.mix_ephemeral(self._remote)
        if statics.own:
            self._state.mix_dh(statics.own, self._remote)  # es
            self._state.mix_dh(statics.own, statics.remote)  # ss
        self.payload = self._state.decrypt_and_hash(message[DH_BYTES:])

    def finish(self, secret: bytes, payload: bytes) -> tuple[bytes, bytes, bytes]:
        """The second message, the sending key and the receiving key."""
        private = X25519PrivateKey.from_private_bytes(secret)
        public = private.public_key().public_bytes_raw()
        self._state.mix_ephemeral(public)
        self._state.mix_dh(private, self._remote)
        if self._static:
            self._state.mix_dh(private, self._static)  # se
        message = public + self._state.encrypt_and_hash(payload)
        receiving, sending = self._state.split()
        return message, sending, receiving
