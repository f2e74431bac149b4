"""A running mesh moves from a shared key to node keys, a node at a time: a --- b --- c."""

from crelay_tun.secure.keys import Keyring
from tests.protocol.harness import KEYS
from tests.protocol.membership.keyed import KeyedAir


def test_no_packet_or_broadcast_is_lost_and_the_shared_key_then_admits_nobody():
    air = KeyedAir("a-b", "b-c", "c-x", shared=True).ready(("a", "c"), ("c", "a"), ("x", "a"), settle=5)
    bootstrap, old, sent = air.authority.realm.bootstrap, KEYS.send, {"a": [], "c": []}
    for keys in (Keyring(old, bootstrap), Keyring(bootstrap, old), Keyring(bootstrap)):
        for name in "cab":
            air.reload(name, air.invited(name, keys))
            for _ in range(10):
                for source, goal in ("ac", "ca"):
                    sent[goal] += air.send(source, goal, size=300)
                    packet = air.packet(source, goal, 80)
                    sent[goal].append(packet[:16] + b"\xff" * 4 + packet[20:])
                    air.nodes[source].send(sent[goal][-1], air.now)
                air.run(0.2)
                assert all(set(sent[goal]) == set(air.delivered[goal]) for goal in "ac"), (keys, name)
        if keys.send == old:
            assert "shared key is still accepted" in air.remarks("a") and air.reaches("a", "x")
    assert "shared key" not in air.remarks("a") and air.view("a", "x") is None
    assert not air.reaches("x", "c")


def test_a_node_that_takes_the_shared_key_back_learns_again_of_those_beyond_its_wire():
    """a === b ~~~ x, and x has no invitation yet."""
    air = KeyedAir("b-x", bare="a", shared=True)
    air.link("a", "b")
    bootstrap = air.authority.realm.bootstrap
    for name in "ab":
        air.reload(name, air.invited(name, Keyring(KEYS.send, bootstrap)))
    air.run(60)  # until no link state changes any more
    for keys, reached in ((Keyring(bootstrap), False), (Keyring(KEYS.send, bootstrap), True)):
        air.reload("a", air.invited("a", keys))
        air.run(2)
        assert (air.view("a", "x") is not None) == reached
