"""One forwarder's part in one stream: what it learns from a section that it hears, and what it says in a report."""

import math
from typing import Final

from crelay_tun.protocol.format import sections
from crelay_tun.protocol.format.constants import SPAN
from crelay_tun.protocol.format.draft import FrameDraft
from crelay_tun.protocol.format.sections import PacketHeader, Section, Status
from crelay_tun.protocol.radio.pacer import QueuedFrame
from crelay_tun.protocol.radio.transmitter import Transmitter
from crelay_tun.protocol.relay.holders import Holders
from crelay_tun.protocol.relay.record import Record
from crelay_tun.protocol.relay.route import Route
from crelay_tun.protocol.relay.sender import Sender
from crelay_tun.protocol.relay.store import Held, Store

PATH_EVERY: Final = 1.0  # seconds, for a forwarder that has forgotten the stream
STATUS_BYTES: Final = 6  # with their share of the parity
SEGMENT_BYTES: Final = 4
ROUNDS: Final = 256  # a round's number travels in one byte

Repair = tuple[int, int, int, int]  # as `best_repair` gives it; with a position of 0, the data


class Stream:
    def __init__(self, id_: bytes, route: Route, way_back: int, round_: int, radio: Transmitter, now: float) -> None:
        self.id, self.route, self.lane, self.labels, self.me = id_, route, route.lane, route.labels, route.me
        self.opening_bytes = sections.STREAM_BYTES
        self.relayed = route.me > route.first
        self.ends_here = route.me == route.last
        self.way_back = way_back  # mask of the positions that pass the news of arrivals back to the source
        # The position that this node passes that news to, or -1.
        self.previous = (way_back & (1 << self.me) - 1).bit_length() - 1 if way_back >> self.me & 1 else -1
        self.active = now  # when it last made progress
        self.heard_ahead = now  # when a forwarder further on last reported
        self.round = round_  # counts batches. Releases 0.1 and 0.2 match reports to batches by it
        self.holders = Holders(len(route.labels))
        self.store = Store(self.holders, route.me, len(route.labels) - 1)
        self.sender = Sender(route, self.store, radio)
        self.overheard: list[Held] = []  # in state S1, since those ahead may have heard them from upstream too
        self.told = self.told_base = 0  # the arrivals that `previous` knows of, and the oldest packet that it does not
        self._path_sent = -math.inf
        self._acks, self._acked = b"", (0, 0)  # the latest taken in; their base and arrivals

    @property
    def stored(self) -> int:
        return len(self.store.held) + len(self.store.records)

    @property
    def has_onward(self) -> bool:
        """Whether this node holds packets that it is to pass on."""
        return len(self.store.held) > 0

    def has(self, sequence: int) -> bool:
        return self.holders.is_at(sequence, self.me)

    def overhears(self, sender: int) -> bool:
        return self.me > self.route.next[sender]

    def record(self, header: PacketHeader, has_data: bool, sender: int) -> Record | None:
        return self.store.record(header, has_data, self.overhears(sender))

    def hear(self, section: Section, counter: int, live: bool, now: float) -> None:
        """Take in all of a section but its segments. `counter` is from the frame's reading for this node, or -1.

        From a sender not known to be live, only the acknowledgements count.
        """
        store, sender = self.store, section.position
        if live and (section.poll or section.packets or (section.round - self.round) % ROUNDS < ROUNDS // 2):
            self.round = section.round
        if section.acks:
            if section.acks != self._acks:
                base, _, have = sections.read_acks(section.acks, len(self.labels))
                self._acks, self._acked = section.acks, (base, base + have[-1].bit_count())
                if store.merge(base, have):
                    self.active = now
            base, arrived = self._acked
            if sender == self.previous and arrived > self.told:
                self.told, self.told_base = arrived, base
            if live and section.statuses and sender > self.me:
                for offset, status in sections.read_statuses(section.statuses):
                    store.note_status(base + offset, sender, status)
        for header in section.packets:
            store.mark(header.sequence, sender)
        if live and sender > self.me:
            self.heard_ahead = now
            if section.acks:
                self.sender.reported(sender, counter, not section.open, now)
            if section.acks and sender == self.route.next_hop:
                self.release_overheard()
        self.sender.settle()

    def obtain(self, sequence: int, packet: bytes, via: int, now: float) -> None:
        """This node has decoded a packet, or let it in. `via` is the position that sent its data, or -1."""
        self.active = now
        self.store.mark(sequence, self.me)
        if not self.ends_here:
            held = self.store.hold(sequence, packet)
            if via >= 0 and self.route.beyond[via]:
                if len(self.overheard) >= SPAN:
                    self.overheard = [each for each in self.overheard if each.sequence in self.store.held]
                self.overheard.append(held)
            else:
                self.store.release(held)

    def release_overheard(self) -> None:
        for held in self.overheard:
            self.store.release(held)
        self.overheard.clear()

    def passed(self, sequence: int, now: float) -> None:
        """A packet has gone on by another link, which to this stream is arriving."""
        self.active = now
        self.store.mark(sequence, len(self.labels) - 1)

    def begin_batch(self) -> None:
        self.round = (self.round + 1) % ROUNDS

    # A branch of a multicast tree overrides the next five, to share its frames with the other branches.

    def held_until(self, now: float) -> float:
        return -math.inf

    def widen(self, held: Held, repair: Repair) -> Repair:
        return repair

    def share(self, held: Held, segment: Repair, draft: FrameDraft, frame: QueuedFrame) -> None:
        """A packet's last segment is in this frame."""

    def asked(self, frame: QueuedFrame, awaited: int, now: float) -> None:
        self.sender.asked(frame, awaited, now)

    def opening(self, frame: QueuedFrame, more: bool) -> bytes:
        return sections.write_stream(self.id, self.lane, self.me, self.round, more)

    def path(self, now: float) -> bytes:
        """The path's announcement, if some forwarder may lack it."""
        sender = self.sender
        if sender.heard and sender.misses <= 1 and self.holders.base and now - self._path_sent < PATH_EVERY:
            return b""
        self._path_sent = now
        return sections.write_path(self.labels, self.way_back)

    def acknowledgements(self) -> bytes:
        return sections.write_acks(self.holders.base, 0, self.holders.have)

    def told_previous(self) -> None:
        self.told, self.told_base = self.holders.arrived, self.holders.base

    def statuses(self, room: int) -> bytes:
        """New statuses, and old ones again if whoever holds the packet is near enough to repair it."""
        if not self.store.records:
            return b""
        have, near = self.holders.have, 0
        for at in range(self.me):
            if self.route.can_repair(at, self.me):
                near |= have[at] ^ have[at + 1]
        found: list[tuple[int, Status]] = []
        for sequence, record in self.store.records.items():
            offset = sequence - self.holders.base
            if not record.announced or near >> offset & 1:
                status = record.status()
                room -= STATUS_BYTES + SEGMENT_BYTES * len(status[1])
                if room < 0:
                    break
                record.announce(True)
                found.append((offset, status))
        return sections.write_statuses(found) if found else b""
