"""What drivers do to frames, from the packet socket up to a real node, in virtual time.

a ~~~ quirky driver ~~~ b
"""

import random
import struct
from ipaddress import IPv4Interface

import pytest

from crelay_tun.protocol.node import Node
from crelay_tun.protocol.phy import RATES
from crelay_tun.protocol.settings import Radio as Tuned
from crelay_tun.protocol.settings import Settings
from crelay_tun.secure.keys import Keyring, MeshKey
from tests.host.radio.bench import Rig, Tap, isolated
from tests.host.radio.frames import BAD_FCS, ECHO, FCS_ATTACHED, fcs, heard

RATE = "11"
SETTLE_SECONDS, PACKETS = 10, 40


class Pair:
    """`driver(frame, damage, rng)` gives what the far adapter delivers; `damage` spoils every other long frame."""

    def __init__(self, driver, damaging):
        self.driver, self.damaging, self.rng = driver, damaging, random.Random(1)
        self.now, self.long_frames = 0.0, 0
        keys = Keyring(MeshKey(bytes(32)))
        self.ends = []
        for n in 1, 2:
            settings = Settings(
                n, keys, f"n{n}", (IPv4Interface(f"10.0.0.{n}/24"),), radios=(Tuned(0, (RATES[RATE],)),)
            )
            node = Node(settings, 0.0, random.Random(n), self.rng.randbytes)
            self.ends.append((Tap(f"mon{n}"), Rig(f"mon{n}", RATE).__enter__(), node))
        self.a, self.b = (node for _, _, node in self.ends)

    def damage(self, frame):
        self.long_frames += len(frame) > 1000
        if not self.damaging or len(frame) <= 1000 or self.long_frames % 2:
            return frame
        at = self.rng.randrange(len(frame) - 12)
        return frame[:at] + bytes(byte ^ 0x5A for byte in frame[at : at + 8]) + frame[at + 8 :]

    def run(self, seconds):
        end = self.now + seconds
        while self.now < end:
            for (tap, rig, node), (far, _, _) in self.ends, self.ends[::-1]:
                for frame, signal_dbm, mbps, _, echo in rig.read():
                    node.echoed(frame, self.now) if echo else node.receive(frame, self.now, signal_dbm, mbps)
                for _, rate, frame in node.poll(self.now):
                    rig.write(frame, rate, self.now)
                for packet in tap.sent():
                    tap.give(ECHO + packet[12:])
                    far.give(*self.driver(packet[12:], self.damage, self.rng))
            self.now += 0.002

    def transfer(self):
        """Every packet must arrive, once and in order."""
        self.run(SETTLE_SECONDS)
        head = struct.pack(">BxH4xBB2x4B4B", 0x45, 1500, 64, 253, 10, 0, 0, 1, 10, 0, 0, 2)
        packets = [head + self.rng.randbytes(1480) for _ in range(PACKETS)]
        for packet in packets:
            self.a.send(packet, self.now)
            self.run(0.05)
        self.run(3)
        assert list(self.b.deliveries) == packets
        return self.b.counters


def honest(frame, damage, rng):
    got = damage(fcs(frame))
    return [heard(FCS_ATTACHED | (BAD_FCS if got != fcs(frame) else 0), 11) + got]


QUIRKS = {
    "none": honest,
    "FCS flag with no FCS": lambda frame, damage, rng: [heard(FCS_ATTACHED, 11) + damage(frame)],
    "FCS with flags always zero": lambda frame, damage, rng: [heard(0, 11) + damage(fcs(frame))],
    "no FCS and flags always zero": lambda frame, damage, rng: [heard(0, 11) + damage(frame)],
    "every frame flagged bad": lambda frame, damage, rng: [heard(FCS_ATTACHED | BAD_FCS, 11) + damage(fcs(frame))],
    "stray bytes sent": lambda frame, damage, rng: honest(frame + rng.randbytes(4), damage, rng),
    "stray bytes after the FCS": lambda frame, damage, rng: [honest(frame, damage, rng)[0] + rng.randbytes(4)],
    "sequence number overwritten": lambda frame, damage, rng: honest(
        frame[:2] + rng.randbytes(2) + frame[4:22] + rng.randbytes(2) + frame[24:], damage, rng
    ),
}


@pytest.mark.parametrize("quirk", QUIRKS)
@isolated
def test_whole_frames_are_taken_as_whole(quirk):
    counters = Pair(QUIRKS[quirk], damaging=False).transfer()
    assert (counters.frames_repaired, counters.frames_beyond_repair, counters.packets_repaired) == (0, 0, 0)


@pytest.mark.parametrize("quirk", QUIRKS)
@isolated
def test_damaged_frames_are_found_and_repaired(quirk):
    counters = Pair(QUIRKS[quirk], damaging=True).transfer()
    assert min(counters.frames_repaired, counters.packets_repaired) >= PACKETS // 4


@isolated
def test_the_mesh_works_where_damaged_frames_are_never_delivered():
    def discards(frame, damage, rng):
        return [heard(0, 11) + frame] if damage(frame) == frame else []

    pair = Pair(discards, damaging=True)
    assert pair.transfer().frames_repaired == 0
    assert pair.long_frames > 1.5 * PACKETS


@isolated
def test_a_neighbour_is_reported_at_the_rate_at_which_it_is_really_heard():
    pair = Pair(lambda frame, damage, rng: [heard(0, mbps=1, signal=-77) + frame], damaging=False)
    pair.run(SETTLE_SECONDS)
    assert [(each.mbps, each.signal_dbm) for each in pair.b.report(pair.now).neighbours] == [(1, -77)]
