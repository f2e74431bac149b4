"""Certificates, notices and the authority; and the handshakes that rest on them, against `noiseprotocol`."""

import random
from ipaddress import ip_interface, ip_network

import pytest
from noise.connection import Keypair, NoiseConnection

from crelay_tun.secure import certificates
from crelay_tun.secure.authority import Authority
from crelay_tun.secure.certificates import Grant, Invitation
from crelay_tun.secure.keys import Keyring
from crelay_tun.secure.noise import Initiator, Responder, Statics
from crelay_tun.secure.peer_sessions import MAX_CURVE_OPERATIONS, MAX_SPARE_OPERATIONS, Identity, PeerSessions

pytestmark = pytest.mark.filterwarnings("ignore:One of ephemeral keypairs")

BARN = Grant("bärn", (ip_interface("10.0.0.1/24"), ip_interface("fd00::1/64")), (ip_network("0.0.0.0/0"),))


def mesh(seed=1):
    rng = random.Random(seed)
    authority = Authority(rng.randbytes(32))
    grants = (BARN, Grant("gate"), Grant("pump"))
    return authority, *(authority.invite(node, grant, rng.randbytes(32)) for node, grant in enumerate(grants, 1))


def reference(pattern, initiator, psk, prologue, statics, secret=None):
    other = NoiseConnection.from_name(b"Noise_%spsk0_25519_ChaChaPoly_SHA256" % pattern)
    other.set_as_initiator() if initiator else other.set_as_responder()
    other.set_psks(psk)
    other.set_prologue(prologue)
    if statics.own:
        other.set_keypair_from_private_bytes(Keypair.STATIC, statics.own.private_bytes_raw())
    if statics.remote:
        other.set_keypair_from_public_bytes(Keypair.REMOTE_STATIC, statics.remote)
    if secret:
        other.set_keypair_from_private_bytes(Keypair.EPHEMERAL, secret)
    other.start_handshake()
    return other


@pytest.mark.parametrize("pattern", [b"KK", b"KN"])
@pytest.mark.parametrize("seed", range(3))
def test_messages_and_keys_equal_the_reference_byte_for_byte(pattern, seed):
    rng, (_, one, two, _) = random.Random(seed), mesh(seed)
    psk, a, b, prologue, hello, reply = (rng.randbytes(size) for size in (32, 32, 32, 7 * seed, 9 * seed, 32))
    first = Statics(one.key.private, two.key.static if pattern == b"KK" else b"")
    second = Statics(two.key.private if pattern == b"KK" else None, one.key.static)
    their_a = reference(pattern, True, psk, prologue, first, a)
    their_b = reference(pattern, False, psk, prologue, second, b)
    ours = Initiator(psk, prologue, a, hello, first)
    assert ours.message == their_a.write_message(hello)
    responder = Responder(psk, prologue, ours.message, second)
    assert responder.payload == their_b.read_message(ours.message) == hello
    message, back, forth = responder.finish(b, reply)
    assert message == their_b.write_message(reply)
    assert ours.finish(message) == (reply, forth, back)
    assert forth == their_b.noise_protocol.cipher_state_decrypt.k
    assert back == their_b.noise_protocol.cipher_state_encrypt.k


def test_a_peer_written_from_the_documented_format_is_answered_only_with_its_own_key():
    authority, one, two, three = mesh()
    bootstrap = authority.realm.bootstrap
    me = Identity(
        2, 77, Keyring(bootstrap), random.Random(1).randbytes, two, {1: one.certificate, 3: three.certificate}
    )
    channel, greeting = PeerSessions(me, 1, lambda *_: None), (66).to_bytes(8) + b"my epoch\5"
    prologue = b"crelay-tun\1" + bootstrap.name + (1).to_bytes(8) + (2).to_bytes(8)
    whole = prologue + authority.realm.authority
    poser = reference(b"KK", True, bootstrap.psk, whole, Statics(three.key.private, two.key.static))
    assert not channel.handshake(b"\3" + poser.write_message(greeting), 0)
    for key in (bootstrap, one.group):  # every member has these
        nameless = reference(b"NN", True, key.psk, prologue.replace(bootstrap.name, key.name), Statics())
        assert not channel.handshake(b"\1" + nameless.write_message(greeting), 0)
    assert not channel.outbox

    other = reference(b"KK", True, bootstrap.psk, whole, Statics(one.key.private, two.key.static))
    assert channel.handshake(b"\3" + other.write_message(greeting), 0)
    index = other.read_message(channel.outbox[2][1:])[16]
    assert channel.open(0, bytes([0x80 | index, 0, 0, 0, 0]) + other.encrypt(b"forth"), 0) == b"forth"


def test_junk_in_the_name_of_every_peer_buys_little_curve_arithmetic_and_a_quiet_peer_is_still_answered():
    authority, one, two, _ = mesh()
    keys, rng = Keyring(authority.realm.bootstrap), random.Random(1)
    me = Identity(2, 77, keys, rng.randbytes, two, dict.fromkeys([1, *range(10, 60)], one.certificate))
    posed = [PeerSessions(me, peer, lambda *_: None) for peer in range(10, 60)]
    for now in (0.0, 1.0):
        junk = [each.handshake(b"\3" + rng.randbytes(65), now) for each in posed for _ in range(MAX_CURVE_OPERATIONS)]
        assert junk.count(False) == len(posed) + MAX_SPARE_OPERATIONS  # only what was read is known to be false
    caller = PeerSessions(Identity(1, 66, keys, rng.randbytes, one, {2: two.certificate}), 2, lambda *_: None)
    called = PeerSessions(me, 1, lambda *_: None)
    caller.start(1.0)
    called.handshake(caller.take_message(), 1.0)
    caller.handshake(called.take_message(), 1.0)
    assert caller.sending is not None


def test_an_invitation_reads_back_and_no_altered_or_shortened_one_does():
    _, barn, *_ = mesh()
    data = barn.pack()
    assert Invitation.unpack(data).certificate.grant == BARN
    for at in range(len(data)):
        for bad in (data[:at], data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :]):
            with pytest.raises(ValueError, match=r"^(is|has) "):
                Invitation.unpack(bad)


def test_a_signature_holds_for_one_node_one_use_and_one_mesh():
    (authority, barn, gate, _), (other, *_) = mesh(), mesh(2)
    signed = b"text" + barn.signature(certificates.LINK_STATE, b"text")
    assert authority.realm.signed_by(barn.certificate, certificates.LINK_STATE, signed)
    assert not authority.realm.signed_by(gate.certificate, certificates.LINK_STATE, signed)
    assert not authority.realm.signed_by(barn.certificate, certificates.BROADCAST, signed)
    assert not other.realm.signed_by(barn.certificate, certificates.LINK_STATE, signed)


def test_a_name_or_address_is_given_again_only_once_revoked_and_an_id_never():
    authority, barn, *_ = mesh()
    for grant, cause in ((Grant("BÄRN"), "member already"), (Grant("x", BARN.addresses[1:]), "address of bärn")):
        with pytest.raises(ValueError, match=cause):
            authority.invite(9, grant, b"k" * 32)
    authority.revoke(barn.certificate)
    with pytest.raises(ValueError, match="given before"):
        authority.invite(1, BARN, b"k" * 32)
    again = authority.invite(9, BARN, b"k" * 32)
    assert again.news.notice.names(barn.certificate) and not again.news.notice.names(again.certificate)
    assert again.group != barn.group


def test_an_authority_from_a_backup_is_obeyed_again_once_it_has_merged_what_it_lost():
    authority, barn, gate, pump = mesh()
    restored = Authority.unpack(authority.pack())
    lost = authority.revoke(barn.certificate).notice
    assert authority.revoke(barn.certificate).notice == lost
    restored.revoke(gate.certificate)
    assert not restored.revoke(pump.certificate).notice.replaces(lost)
    merged = restored.revoke(known=lost).notice
    assert merged.replaces(lost) and not restored.members
