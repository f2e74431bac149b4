import hmac
from hashlib import blake2b

import pytest

from crelay_tun.secure.keys import Keyring, MeshKey, decode_key, encode_key

SECRET = bytes(range(32))
TEXT = encode_key(SECRET)


def hkdf(purpose):
    return hmac.digest(hmac.digest(b"crelay-tun mesh key 1", SECRET, "sha256"), purpose + b"\1", "sha256")


def test_each_use_has_the_documented_derivation():
    key = MeshKey(SECRET)
    assert key.psk == hkdf(b"handshake")
    assert key.name == hkdf(b"name")[:4]
    assert key.fingerprint.replace("-", "") == hkdf(b"fingerprint")[:8].hex()
    assert key.frame_tag(b"x") == blake2b(b"x", key=hkdf(b"frame tag"), digest_size=8).digest()
    assert key.packet_tag(b"id", b"x") == blake2b(b"\2idx", key=hkdf(b"packet tag"), digest_size=8).digest()


@pytest.mark.parametrize("body", [b"", b"x", bytes(200)])
def test_only_a_whole_and_unchanged_tag_passes(body):
    key = MeshKey(SECRET)
    frame, packet = body + key.frame_tag(body), body + key.packet_tag(b"id", body)
    assert not key.tagged_packet(b"other", packet) and not MeshKey(b"o" * 32).tagged_frame(frame)
    for check, good in (key.tagged_frame, frame), (lambda data: key.tagged_packet(b"id", data), packet):
        assert check(good)
        for at in range(len(good)):
            assert not check(good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :])
            assert not check(good[:at]) and not check(good[at + 1 :])


def test_a_byte_cannot_move_between_identity_and_data():
    key = MeshKey(SECRET)
    assert key.packet_tag(b"ab", b"c") != key.packet_tag(b"a", b"bc")


def test_a_keyring_prints_only_fingerprints_and_lists_a_key_once():
    key, other = MeshKey(SECRET), MeshKey(b"o" * 32)
    assert repr(Keyring(key)) == f"Keyring(send=<MeshKey {key.fingerprint}>, also=None, more=())"
    assert Keyring(key, other).accepted == (key, other)
    assert Keyring(key, MeshKey(SECRET)).accepted == (key,)


@pytest.mark.parametrize("text", [TEXT, TEXT + "\n", TEXT + "\r\n", f"\ufeff  {TEXT}\t\n\n"])
def test_a_key_is_read_as_editors_save_it(text):
    assert decode_key(text) == MeshKey(SECRET)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\n", "empty"),
        (f"{TEXT}\n{TEXT}", "more than a key"),
        (TEXT[:-2], "not base64"),
        ("é" + TEXT[1:], "not base64"),
        (TEXT[:40], "30 bytes"),
        (encode_key(bytes(32)), "all zeros"),
    ],
)
def test_a_bad_key_is_refused_without_being_repeated(text, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        decode_key(text)
    assert "keygen" in str(caught.value)
    assert TEXT[4:12] not in str(caught.value)
