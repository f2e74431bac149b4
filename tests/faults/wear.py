"""Reaches inside the nodes: it starts their counters near the end of their ranges, and records every nonce."""

import contextlib
from unittest import mock

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from crelay_tun.protocol.endpoint.peer import Peer
from crelay_tun.protocol.endpoint.resequencer import ORDER_MASK
from crelay_tun.protocol.format.constants import COUNTER_MODULUS
from crelay_tun.protocol.format.frames import Writer
from crelay_tun.protocol.relay import source
from crelay_tun.protocol.routing.own_link_state import OwnLinkState
from crelay_tun.secure import noise, session


def after(owner, name, action):
    """Patch a method so that `action(self)` follows it."""
    original = getattr(owner, name)

    def method(self, *args, **kwargs):
        original(self, *args, **kwargs)
        action(self)

    return mock.patch.object(owner, name, method)


def change(owner, name, value):
    assert hasattr(owner, name), f"{type(owner).__name__} no longer has {name}"
    setattr(owner, name, value)


@contextlib.contextmanager
def worn_counters(rng):
    first_order, established = ORDER_MASK - rng.randrange(20), Peer._established

    def wear_session(new):
        end = session.SEND_PACKETS if rng.random() < 0.2 else session.RENEW_PACKETS
        change(new, "counters", [end - rng.randrange(3, 40) for _ in new.counters])

    def wear_orders(peer, *args):
        epoch = peer._epoch
        established(peer, *args)
        if peer._epoch != epoch:
            change(peer, "_orders", [first_order] * 2)
            for lane in peer.inbound:
                change(lane, "_next", first_order)

    # Frame counters tell nodes apart, so only the first node to start gets a worn one.
    worn_frames, start_writer = [COUNTER_MODULUS - rng.randrange(1, 200)], Writer.__init__

    def wear_frames(writer, keys, first):
        start_writer(writer, keys, worn_frames.pop() if worn_frames else first)

    with (
        mock.patch.object(Writer, "__init__", wear_frames),
        mock.patch.object(source, "SEQUENCES", rng.randrange(20, 100)),  # a stream's numbers run out this soon
        after(session.Session, "__init__", wear_session),
        after(OwnLinkState, "__init__", lambda origin: change(origin, "_sequence", 0xFFFF - rng.randrange(6))),
        mock.patch.object(Peer, "_established", wear_orders),
    ):
        yield


@contextlib.contextmanager
def recorded_nonces():
    """Yields the list of every (key, nonce) under which something is encrypted."""
    used = []

    class Cipher:
        def __init__(self, key):
            self._key, self._real = key, ChaCha20Poly1305(key)
            self.decrypt = self._real.decrypt

        def encrypt(self, nonce, plain, associated):
            used.append((self._key, nonce))
            return self._real.encrypt(nonce, plain, associated)

    with mock.patch.object(session, "ChaCha20Poly1305", Cipher), mock.patch.object(noise, "ChaCha20Poly1305", Cipher):
        yield used
