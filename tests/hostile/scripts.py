"""Any bytes, read as a script of what happens to a working mesh. The fuzzer and the tests share these.

a - b - c       a and c send to each other through b

In every other mesh, b has two radios on a's channel and a third on c's.
"""

import random
import struct

from crelay_tun.coding import amps
from crelay_tun.coding.blocks import PARITY, cut, shape
from crelay_tun.protocol.format import constants as wire
from crelay_tun.protocol.format import linkstate, sections
from crelay_tun.protocol.format.announcements import announce
from crelay_tun.protocol.format.draft import FrameDraft
from tests.hostile.recordings import FORGERIES, parts, rewrapped
from tests.hostile.watched import WatchedAir
from tests.protocol.harness import KEYS, with_fcs

HOPS = ("ab", "ba", "bc", "cb")
EDGES = (0, 1, 2, 127, 128, 255, 256, 257, 0x7FFF, 0xFF00, 0xFFFE, 0xFFFF)


class Script:
    """Gives zeros once its bytes have run out."""

    def __init__(self, data):
        self._data, self._at = data, 0

    def __bool__(self):
        return self._at < len(self._data)

    def take(self, count):
        self._at += count
        return self._data[self._at - count : self._at].ljust(count, b"\0")

    def below(self, limit):
        return int.from_bytes(self.take(1 if limit <= 256 else 2)) % limit

    def pick(self, choices):
        return choices[self.below(len(choices))]

    def word(self, near=0):
        """Sixteen bits: mostly close to a value that makes sense, else at an edge or anywhere."""
        way = self.below(16)
        return self.below(1 << 16) if way == 15 else self.pick(EDGES) if way == 14 else near + way - 2 & 0xFFFF

    def spoil(self, value):
        """Mostly leaves the bytes as they are."""
        way, at = self.below(24), self.below(len(value) + 1)
        if way < 21:
            return value
        return (value[:at], value + self.take(at % 9), value[:at] + self.take(1) + value[at + 1 :])[way - 21]


def busy_mesh(first_input=b""):
    channels = {"b": "112", "c": "2"} if len(first_input) % 2 else {}
    air = WatchedAir("a-b", "b-c", rates={"a": "auto", "b": "auto"}, channels=channels).ready(("a", "c"), settle=3)
    air.send("a", "c", 4, 400)
    air.send("c", "a", 2, 100)
    air.run(0.02)
    return air


def play(data, move):
    """Nothing may raise, spin, build an oversized frame or outgrow a table."""
    air = busy_mesh(data)
    act(air, data, move)
    settle(air)


def act(air, data, move):
    script = Script(data)
    while script:
        move(air, script)
        pause = script.below(32)
        if pause == 31:
            air.send(*script.pick(("ac", "ca", "ba", "bc")), script.below(4) + 1, script.pick((60, 400, 1500)))
        air.run(0.1 if pause == 30 else pause % 4 * 0.002)


def settle(air):
    air.send("a", "c", 1, 400)
    air.run(0.7)
    air.check_tables()


def outsider(air, script):
    """Raw bytes: of no frame, behind a frame's 802.11 header, or made from a recording."""
    raw, other = script.pick(air.log[-200:]).raw, script.pick(air.log[-200:]).raw
    way = script.below(8)
    if way < 2:
        frame = raw[: way * script.below(48)] + script.take(script.below(64))
    elif way == 2:
        frame = script.spoil(script.spoil(raw))
    else:
        frame = script.pick(FORGERIES)(raw, other, random.Random(script.take(2)))
    receiver = script.pick("abc")
    air.inject(receiver, frame, radio=script.below(len(air.settings[receiver].radios)))


def member(air, script):
    """A frame with a good tag and a live neighbour's counter, that says anything."""
    sender, receiver = script.pick(HOPS)
    node, draft = air.nodes[sender], FrameDraft()
    draft.hold = script.pick((0.0, 0.0, 0.0, 0.01, 1.0))
    for _ in range(script.below(3) + 1):
        script.pick((_section, _section, _section, _link_state, _discovery, _reading, _sealed))(
            air, script, receiver, draft
        )
    if draft.room() < 0:
        return
    label = node._discovery.origin.label if script.below(16) < 15 else _label(air, script)
    raw = node._transceivers[-1 if receiver == "c" else 0]._writer.write(label, draft)
    way = script.below(8)
    if way == 7:
        control, data = parts(raw)
        body = script.spoil(control[: -wire.TAG_BYTES])
        raw = rewrapped(raw, body + KEYS.send.frame_tag(body), script.spoil(data))[:-4]
    signal, mbps = script.pick((None, -128, -95, -80, 127)), script.pick((None, 1.0, 6.5, 65.0, 0.5, 600.0))
    radios = air.radios_on(receiver, air.channels.get("c", "1") if "c" in (sender, receiver) else "1")
    air.inject(receiver, raw + bytes(4) if way >= 5 else with_fcs(raw), signal, mbps, radios[0])
    for radio in radios[1:]:
        air.inject(receiver, script.spoil(with_fcs(raw)), signal, mbps, radio)


def _label(air, script):
    return script.pick([node._discovery.origin.label for node in air.nodes.values()] + [1, 2, 3, 4])


def _say(script, draft, kind, value):
    draft.announce(announce(kind, script.spoil(value)))


def _section(air, script, receiver, draft):
    node = air.nodes[receiver]
    if stream := script.pick(
        [*(stream for each in node._transceivers for stream in each._relay.streams.values()), None]
    ):
        name, labels, base, round_ = stream.id, stream.labels, stream.holders.base, stream.round
    else:
        known = [each._discovery.origin.label for each in air.nodes.values()]
        pool = known + list(range(1, script.pick((1, 2, 5, 30))))
        random.Random(script.take(1)).shuffle(pool)
        name, labels, base, round_ = script.take(1) * wire.STREAM_ID_BYTES, pool, 0, 0
    flags = script.below(4) << 6 | script.below(len(labels) + 1) & 31
    _say(script, draft, wire.STREAM, name + bytes([flags, script.word(round_) & 0xFF]))
    wanted = script.below(32)
    if wanted & 1 or not stream:
        _say(script, draft, wire.PATH, sections.write_path(labels, script.word(5) * script.pick((1, 1, 0x10001)))[2:])
    if wanted & 2:
        planes = script.take(script.pick((0, 1, 1, 1, 2, 32))) * len(labels).bit_length()
        _say(script, draft, wire.ACKS, struct.pack(">HH", script.word(base), script.word()) + planes)
    if wanted & 4:
        rows = sorted({0, *script.take(3), script.below(150) + 1})
        held = tuple((a, b, script.word(2) & 0xFF) for a, b in zip(rows[::2], rows[1::2], strict=False))
        status = (script.word(), held)
        _say(script, draft, wire.STATUSES, sections.write_statuses([(script.below(6), status)])[2:])
    if wanted & 8:
        _say(script, draft, wire.POLL, script.word(1).to_bytes(2))
    for _ in range(script.below(3) + 1 if wanted & 16 else 0):
        _segment(script, draft, name, script.word(base))


def _segment(script, draft, name, sequence):
    size = script.pick((9, 74, 74, 151, 432, 432, 1532, wire.MAX_PACKET))
    body = script.take(1) * (size - wire.TAG_BYTES)
    packet = body + KEYS.send.packet_tag(name + sequence.to_bytes(2), body)
    blocks, rows = shape(size)
    start, every = script.pick((0, 0, 0, rows, rows + 4, rows // 2)), (1 << blocks) - 1
    end = min(rows + PARITY, max(start + 1, rows + script.pick((0, 0, 2, 8, 20, PARITY))))
    mask = script.word() & every if start else 0
    data = bytearray(cut(packet, start, end, mask or every))
    for _ in range(script.pick((0, 0, 1, 6)) if data else 0):
        data[script.below(len(data))] ^= 0x55
    _say(script, draft, wire.PACKET, sections.write_packet(sequence, size, start, end, mask)[2:])
    draft.carry(bytes(data))


def _link_state(air, script, receiver, draft):
    node = script.pick([settings.id for settings in air.settings.values()] + [0, 1, 2, 3, 2**64 - 1])
    known = air.nodes[receiver]._discovery.database.states.get(node)
    sequence = script.word(known.sequence & 0xFFFF if known else 0) * script.pick((1, 1, 1, 0x10001))
    label = known.label if known and script.below(4) else _label(air, script)
    links = b"".join(
        _label(air, script).to_bytes(2) + bytes(script.word(2) & 0xFF for _ in range(4)) for _ in range(script.below(6))
    )
    value = linkstate.STAMP.pack(script.word(900), node, sequence, known.member.boot if known else 0)
    value += struct.pack(">HHHHB", label, script.word(10), script.word(500), script.word(1500), script.below(8) // 7)
    for _ in range(script.below(3)):
        value += announce(script.below(6), script.take(script.pick((4, 4, 16, 0))) + bytes([script.below(34)]))
    mask = script.pick((bytes(4), b"\0\x0f\xff\xff", b"\xff" * 4, b"\0\0\0\1", script.take(1) * 4))
    radio = announce(5, script.word(2280).to_bytes(2) + mask) + announce(6, script.take(script.below(8)))
    radio *= script.below(2)
    value += announce(4, links) + radio
    if script.below(2):
        for _ in range(script.below(4)):
            port = struct.pack(">BHH", script.pick((0, 0, 1, 2, 8)), script.word(10), script.word(500))
            senders = announce(9, bytes(script.below(3) for _ in links[::6]))
            value += announce(7, script.spoil(port + announce(4, links) + radio + senders))
        ends = [_label(air, script) for _ in range(script.below(3))]
        value += announce(8, b"".join(struct.pack(">HIHB", end, script.word(), script.word(), 0) for end in ends))
    _say(script, draft, wire.LINK_STATE, value)


def _reading(air, script, receiver, draft):
    node = air.nodes[receiver]
    counter, halves = script.word(node._transceivers[0]._writer.counter & 0xFFFF), script.pick((0, 2, 2, 12, 130, 255))
    value = struct.pack(">HBBHH", node._discovery.label, script.below(256), halves, counter, script.word(1560))
    _say(script, draft, wire.READING, value)


def _discovery(air, script, receiver, draft):
    nonces = [challenge.nonce for challenge in air.nodes[receiver]._transceivers[0].neighbours._challenges.values()]
    kind, value = script.pick(
        (
            (wire.HELLO, script.pick([settings.id for settings in air.settings.values()] + [0]).to_bytes(8)),
            (wire.CHALLENGES, _label(air, script).to_bytes(2) + script.take(3)),
            (wire.SUMMARY, bytes(4) + b"\xff" * 5),
            (wire.SAMPLES, amps.samples(bytes(200))[:3]),
            (script.below(32), b""),
        )
    )
    _say(script, draft, kind, value + script.take(5 + script.below(2)))
    if kind == wire.HELLO:
        _say(script, draft, wire.ANSWERS, b"".join(nonces[:4]))
        _say(script, draft, wire.PORT, bytes([script.word() & 0xFF]))


def _sealed(air, script, receiver, draft):
    """Any payload inside a good session, from the far end."""
    start = script.pick((b"", b"\x45", b"\x60", bytes(20) + b"\x01\x45"))
    payload = start + script.take(4) * script.below(16)
    sender = air.nodes["c" if receiver == "a" else "a"]
    sender._endpoint.send(air.settings[receiver].id, script.below(8), payload, air.now, bool(script.below(2)))
    sender.deadline = air.now
