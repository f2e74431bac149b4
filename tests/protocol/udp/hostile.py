"""Scripts of hostile datagrams for a working pair of wires, made from any bytes. The fuzzer runs them too."""

import struct

from crelay_tun.protocol.format import linkstate
from crelay_tun.protocol.udp import connection, handshake, multiplexer, transport
from tests.protocol.membership.keyed import KeyedAir
from tests.protocol.udp.cables import Cabled


def busy_mesh(data=b""):
    """a calls b, which shares a link with c. Node a is the one that may turn faulty. One in four has node keys."""
    keyed = len(data) % 4 == 3
    air = (KeyedAir if keyed else Cabled)(bare="abc")
    air.peer("a", "b")
    air.link("b", "c")
    air.ready(("a", "c"), ("c", "b"), settle=3 if keyed else 1)
    air.send("a", "c", 3)
    air.run(0.1)
    return air


def act(air, data, move):
    move(air, data)


def outsider(air, data):
    """Raw bytes, or a recorded datagram with bytes changed or cut off."""
    how, which, address, *_ = data.ljust(3, b"\0")
    cable = air.cables[1 + how % 2]
    datagram = data[3:]
    if how & 2:
        recorded = cable.seen[which * len(cable.seen) // 256][1]
        at = address % len(recorded)
        datagram = recorded[:at] + datagram + (recorded[at + len(datagram) :] if how & 4 else b"")
    air.hand(cable.ends[how >> 3 & 1], cable, datagram)


def member(air, data):
    """With the key: any greeting or key message, any plain text in a session, or any records in its streams."""
    how, body, cable = data[0] if data else 0, data[1:], air.cables[1]
    wires = air.nodes["a"].wires._wires
    if how % 8 == 0 or not wires:
        kind, key = transport.BEACON + (how >> 3 & 1), air.nodes["a"].keys.send
        if how >> 7 and isinstance(air, KeyedAir):
            kind, key = transport.KEY_MESSAGE, air.authority.realm.bootstrap
            body += key.frame_tag(body[20:])  # after the stamp
        datagram = handshake.wrap(kind, key, air.rng.randbytes(12), body)
        for _ in range(2):
            air.hand("b", air.cables[1 + (how >> 4 & 1)], datagram)
        air.run(0.3)
        return
    near = wires[0].connection
    if how % 8 == 1:
        air.hand("b", cable, near._seal(body), cable.addresses["a"])
    elif how % 8 == 2:  # an acknowledgement that is well formed, of numbers near the true ones
        edges = [max(0, near._received.newest + 2 - byte % 64) for byte in body[: min(32, len(body) & ~1)]]
        head = struct.pack(
            "!BHIIB", connection.ACK, how << 8, *(each.offset for each in near.receive_streams), len(edges) // 2
        )
        air.hand("b", cable, near._seal(head + struct.pack(f"!{len(edges)}I", *edges)), cable.addresses["a"])
    elif how % 8 == 3:  # a chunk somewhere about the true offset
        offset = near.send_streams[0].sent + int.from_bytes(body[:2], signed=True) & 0xFFFFFFFF
        air.hand("b", cable, near._seal(struct.pack("!BI", connection.CHUNK, offset) + body), cable.addresses["a"])
    elif how % 8 == 4:  # a packet of a made-up trail, for a real node
        goal = air.settings["abc"[(how >> 3) % 3]].id.to_bytes(8)
        near.send_streams[how >> 7].write(
            multiplexer.record(multiplexer.FLOW, goal + body[:4]) + multiplexer.record(multiplexer.PACKET, body)
        )
    elif how % 8 == 5:  # its own link state, as the next but with bytes changed after the stamp
        value = bytearray(air.nodes["a"]._discovery.database.announcement_of(air.settings["a"].id, air.now)[2:])
        lifetime, node, sequence, boot = linkstate.STAMP.unpack_from(value)
        linkstate.STAMP.pack_into(value, 0, lifetime, node, sequence + 1 & 0xFFFFFFFF, boot)
        for address, byte in list(zip(body[::2], body[1::2], strict=False))[: 1 + (how >> 6)]:
            value[linkstate.STAMP.size + address % (len(value) - linkstate.STAMP.size)] = byte
        near.send_streams[1].write(multiplexer.record(multiplexer.STATE, bytes(value)))
    else:
        near.send_streams[how >> 7].write(multiplexer.record(how >> 3 & 7, body))
    air.send("a", "c")
    air.run(0.01)


def settle(air):
    """Every table is within its bound, and the wire that the faulty node has no part in still works."""
    air.run(3)
    for node in air.nodes.values():
        assert all(size <= bound for size, bound in node.report(air.now).tables.values())
    sent = air.send("c", "b", 3)
    air.run(2)
    assert air.delivered["b"][-3:] == sent
