"""Nodes joined in virtual time by an air that does only what a test tells it to.

Frames go one at a time and never collide. `air.fault` may lose or alter any frame on its way to any node.
"""

import heapq
import itertools
import random
import struct
import zlib
from dataclasses import dataclass
from ipaddress import ip_interface

from crelay_tun.coding import envelope
from crelay_tun.protocol.format.frames import Frame, Reader
from crelay_tun.protocol.format.sections import read_acks, read_sections, read_statuses
from crelay_tun.protocol.node import Node
from crelay_tun.protocol.phy import RATES, ladder
from crelay_tun.protocol.report import Counters
from crelay_tun.protocol.settings import Radio, Settings
from crelay_tun.protocol.tuning import Tuning
from crelay_tun.secure.keys import Keyring, MeshKey

KEYS = Keyring(MeshKey(bytes(range(32))))
LATENCY = 0.0001
SIGNAL_DBM = -85


def with_fcs(frame):
    return frame + struct.pack("<I", zlib.crc32(frame))


@dataclass
class Sent:
    """A frame that went on the air, read back."""

    at: float
    sender: str
    raw: bytes
    frame: Frame
    radio: int = 0

    @property
    def sections(self):
        return read_sections(self.frame.announcements, len(self.frame.data))

    @property
    def bulk(self):
        return [section for section in self.sections if not section.lane]

    @property
    def segments(self):
        return [header for section in self.bulk for header in section.packets]

    @property
    def statuses(self):
        return [status for section in self.bulk if section.statuses for _, status in read_statuses(section.statuses)]

    @property
    def polls(self):
        return any(section.poll for section in self.bulk)

    def acknowledges(self, sequence, position, forwarders):
        """Whether it says that the packet has come at least as far as the position."""
        acks = [read_acks(section.acks, forwarders) for section in self.bulk if section.acks]
        return any(sequence < base or have[position] >> sequence - base & 1 for base, _, have in acks)

    def altered(self, change):
        """As received, with the FCS that was sent, after `change` has had its way with the data."""
        version, control, data, _ = envelope.unwrap(self.raw)
        data = bytearray(data)
        change(data)
        frame = envelope.wrap(envelope.name_of(self.raw), version, control, self.raw[6] & 15, bytes(data))
        return frame + with_fcs(self.raw)[-4:]

    def damaged(self, *places):
        def flip(data):
            for place in places:
                data[place] ^= place % 255 + 1

        return self.altered(flip)


class Air:
    def __init__(self, *links, tuning=None, echo=True, rates=None, seed=1, channels=None):
        """Each link is "a-b" for both ways or "a>b" for one, with ":0.6" for the share of frames that get through.

        `channels` gives a node a radio for each digit of a string, on that channel; no node is told which that is.
        """
        self.channels, self.hearing = channels or {}, None  # which radio the frame that `fault` is asked about goes to
        self.now, self.echo = 0.0, echo
        self.links = {}
        for link in links:
            ends, _, share = link.partition(":")
            a, way, b = ends
            self.links |= dict.fromkeys([(a, b), (b, a)] if way == "-" else [(a, b)], float(share or 1))
        self.rng = random.Random(seed)
        self.fault = None  # (sent, receiver) -> bytes to hand over, False to lose it, None to let the link decide
        self.log, self._stalled = [], None
        self.nodes, self.settings, self.delivered = {}, {}, {}
        self._events, self._order, self._free = [], itertools.count(), {}
        self._reader = Reader(KEYS, Counters())
        for number, name in enumerate(sorted({name for link in self.links for name in link}), 1):
            allowed = ladder() if (rate := (rates or {}).get(name, "1")) == "auto" else (RATES[rate],)
            self.settings[name] = Settings(
                id=self.rng.getrandbits(64),
                keys=KEYS,
                name=name,
                addresses=(ip_interface(f"10.0.0.{number}/24"),),
                radios=tuple(Radio(index, allowed) for index in range(len(self.channels.get(name, "1")))),
                tuning=tuning or Tuning(),
            )
            self.delivered[name] = []
            self.start(name)

    def start(self, name):
        rng = random.Random(self.rng.random())
        self.nodes[name] = Node(self.settings[name], self.now, rng, rng.randbytes)

    def packet(self, source, goal, size=1500, port=7):
        ends = b"".join(self.settings[name].addresses[0].packed for name in (source, goal))
        header = struct.pack("!BBHIBBH8sHHHH", 0x45, 0, size, 0x4000, 64, 17, 0, ends, port, port, size - 20, 0)
        return header + self.rng.randbytes(size - len(header))

    def send(self, source, goal, count=1, size=1500):
        packets = [self.packet(source, goal, size) for _ in range(count)]
        for packet in packets:
            self.nodes[source].send(packet, self.now)
        self._poll(source)
        return packets

    def ready(self, *pairs, settle=25):
        """Let the mesh form and each pair shake hands, then start the log afresh."""
        self.run(settle)
        for source, goal in pairs:
            self.send(source, goal, size=60)
        self.run(2)
        assert all(self.delivered[goal] for _, goal in pairs)
        self.log.clear()
        for packets in self.delivered.values():
            packets.clear()
        return self

    def inject(self, name, frame, signal_dbm=None, mbps=None, radio=0):
        if name in self.nodes:
            self.nodes[name].receive(frame, self.now, signal_dbm, mbps, radio)
            self._poll(name)

    def run(self, seconds):
        end = self.now + seconds
        for _ in range(10**6):
            name = min(self.nodes, key=lambda name: self.nodes[name].deadline)
            timer, event = self.nodes[name].deadline + LATENCY, self._events[0][0] if self._events else end + 1
            if min(timer, event) > end:
                self.now = end
                return
            self.now = max(self.now + 1e-7, min(timer, event))
            if event <= timer and self._events[0][2] == self._stalled:
                _, order, *rest = heapq.heappop(self._events)
                heapq.heappush(self._events, (end + 1e-6, order, *rest))
            elif event <= timer:
                self._finish(*heapq.heappop(self._events)[2:])
            else:
                self._poll(name)
        raise AssertionError("a node never rests")

    def stall(self, name, seconds):
        """Run for a time in which no frame leaves this node's driver."""
        self._stalled = name
        self.run(seconds)
        self._stalled = None

    def in_driver(self, name):
        return sum(event[2] == name for event in self._events)

    def segments(self, sender):
        return [header for sent in self.log if sent.sender == sender for header in sent.segments]

    def path(self, source, goal):
        names = {settings.id: name for name, settings in self.settings.items()}
        return "".join(names[node] for node in self.nodes[source].mesh.path(self.settings[goal].id))

    def _poll(self, name):
        node = self.nodes[name]
        for radio, rate, frame in node.poll(self.now):
            channel = self.channels.get(name, "1")[radio]
            end = self._free[channel] = max(self._free.get(channel, 0), self.now) + rate.turn(len(frame) + 4)
            heapq.heappush(self._events, (end, next(self._order), name, frame, rate, radio))
        self.delivered[name] += node.deliveries
        node.deliveries.clear()

    def _finish(self, sender, raw, rate, radio):
        sent = Sent(self.now, sender, raw, self._reader.read(with_fcs(raw)), radio)
        self.log.append(sent)
        if self.echo and sender in self.nodes:
            self.nodes[sender].echoed(raw, self.now, radio)
            self._poll(sender)
        channel = self.channels.get(sender, "1")[radio]
        for own in set(self.radios_on(sender, channel)) - {radio}:
            self.inject(sender, with_fcs(raw), -30, rate.mbps, own)
        for (a, receiver), share in list(self.links.items()):
            for hearing in self.radios_on(receiver, channel) if a == sender else ():
                self.hearing = hearing
                frame = self.fault(sent, receiver) if self.fault else None
                if frame is None and self.rng.random() < share:
                    frame = with_fcs(raw)
                if frame:
                    self.inject(receiver, frame, SIGNAL_DBM, rate.mbps, hearing)

    def radios_on(self, name, channel):
        return [radio for radio, each in enumerate(self.channels.get(name, "1")) if each == channel]
