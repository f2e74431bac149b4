"""One forwarder's part in one stream: what it does with a section that it hears, and what it puts in one.

Its state has five owners: Holders, Store, Rounds, Sender and Reporter. Each reads those before it, and writes its own.
"""

import math
from typing import Final

from crelay_tun.protocol.format import sections
from crelay_tun.protocol.format.draft import FrameDraft
from crelay_tun.protocol.format.sections import PacketHeader, Section
from crelay_tun.protocol.phy import FULL_PACKET
from crelay_tun.protocol.radio.pacer import QueuedFrame
from crelay_tun.protocol.radio.timing import Timing
from crelay_tun.protocol.relay.batch import Batch
from crelay_tun.protocol.relay.holders import Holders
from crelay_tun.protocol.relay.plan import plan
from crelay_tun.protocol.relay.policy import SMALL_PACKET
from crelay_tun.protocol.relay.record import Record
from crelay_tun.protocol.relay.reporter import Reporter
from crelay_tun.protocol.relay.rounds import Rounds
from crelay_tun.protocol.relay.route import Route
from crelay_tun.protocol.relay.sender import Sender
from crelay_tun.protocol.relay.store import Store

ABSENT: Final = 1.0  # seconds without progress in which a node may have missed any number of rounds
STREAM_BYTES: Final = 10  # of the announcement that opens a section
POLL_STAKE: Final = 0.004  # seconds of air that a lost poll costs
SECTION_ROOM: Final = 330  # bytes that a section with no segments can take, statuses aside
REPORT_EVERY: Final = 4  # frames of a batch: a relay's report must reach those behind it, who may miss the first
PATH_EVERY: Final = 1.0  # seconds, for a forwarder that has forgotten the stream


class Stream:
    def __init__(self, id_: bytes, route: Route, way_back: int, round_: int, now: float) -> None:
        self.id, self.route, self.lane, self.labels, self.me = id_, route, route.lane, route.labels, route.me
        self.relayed = route.me > route.first
        self.ends_here = route.me == route.last
        self.way_back = way_back  # mask of the positions that pass the news of arrivals back to the source
        self.active = now  # when it last made progress
        self.served = -math.inf  # when this node last began a round
        self.holders = Holders(len(route.labels))
        self._store = Store(self.holders, route.me, len(route.labels) - 1)
        self._rounds = Rounds(route, round_)
        self._sender = Sender(id_, route, self.holders, self._store, self._rounds, now)
        self._reporter = Reporter(id_, route, way_back, self.holders, self._store, self._rounds)
        self._link, self._holders, self._route = route.link, self.holders, route
        self._tellings = route.tellings
        self._path_sent = -math.inf
        self._acks, self._acked = b"", (0, 0, 0)  # the latest taken in; their base, covered and arrivals
        self._unaware = False  # some forwarder may lack the path

    @property
    def holding(self) -> int:
        return len(self._store.held)

    @property
    def stored(self) -> int:
        return len(self._store.held) + len(self._store.records)

    @property
    def wants_air(self) -> bool:
        return bool(self._store.held) or self._sender.asking

    @property
    def unheard(self) -> bool:
        return self._sender.unheard

    @property
    def sent_until(self) -> float:
        return self._sender.sent_until

    @property
    def report_due(self) -> float:
        return self._reporter.due

    @property
    def small(self) -> bool:
        return self._rounds.policy.forwarding_answers

    @property
    def timing(self) -> Timing:
        return self._route.timing

    @property
    def next_label(self) -> int:
        return self.labels[self._route.next_hop]

    def has(self, sequence: int) -> bool:
        return self._holders.is_at(sequence, self.me)

    def overhears(self, sender: int) -> bool:
        return self.me > self._route.next[sender]

    def record(self, header: PacketHeader, has_data: bool, sender: int) -> Record | None:
        return self._store.record(header, has_data, self.overhears(sender))

    def drop(self, packets_too: bool) -> None:
        self._store.drop(packets_too)

    def ask(self) -> None:
        """Have the next hop polled for news of the packets that have left here."""
        self._sender.ask(True)

    def next_hop_is_lost(self, now: float) -> bool:
        return self._sender.next_hop_is_lost(now)

    def gives_up_asking(self, now: float) -> bool:
        if lost := self._sender.next_hop_is_lost(now):
            self._sender.ask(False)
        return lost

    def overlaps(self, fresh: int) -> bool:
        return self._sender.overlaps(fresh)

    def ready_at(self, fresh: int, now: float) -> float:
        return self._sender.ready_at(fresh, now)

    def hear(self, section: Section, hold: float, live: bool, now: float) -> None:
        """Take in all of a section but its segments.

        From a sender not known to be live the acknowledgements count, and its packets call for a report. No more.
        """
        holders, rounds, reporter, sender = self._holders, self._rounds, self._reporter, section.position
        if live:
            rounds.follow(section, hold, now - self.active > ABSENT, now)
        if sender > self.me:
            reached, arrived = holders.reached(self.me), holders.arrived
            self._learn(section, live, now)
            if live:
                self._sender.heard_ahead(sender, now)
                if rounds.named_by(section) < rounds.number and not rounds.policy.overlaps:
                    self._link.heard_late_report(now)
            reporter.after_downstream(
                section, holders.reached(self.me) > reached, holders.arrived > arrived, now + hold
            )
        else:
            holding = bool(self._store.held)
            reporter.after_upstream(section, self._learn(section, live, now), now)
            if section.packets:
                small = not section.open
                for header in section.packets:
                    if live:
                        self._store.overheard(header.sequence, sender, rounds.number)
                    small = small and header.size < SMALL_PACKET
                if live:
                    self._sender.round_began()
                # A recording must not put off what this node has to send.
                slot = rounds.heard_batch(sender, small, now + hold if section.open else now, live or not holding, now)
                reporter.after_batch(section, slot, now)
                if live and self._route.next[sender] == self.me and not small:
                    self._tellings.follow(self.labels[sender], now + hold if section.open else now, now)
        if section.poll and live:
            if reporter.after_poll(section, now):
                self._sender.pass_poll_on(sender, now)
                if self._route.next[sender] == self.me:
                    self._tellings.follow(self.labels[sender], now, now)
            rounds.heard_poll(section.poll, now)

    def _learn(self, section: Section, live: bool, now: float) -> int:
        """Take in the acknowledgements, spoken and implied. Returns the arrivals that the sender knows of."""
        arrived = 0
        if section.acks:
            if section.acks != self._acks:  # a talker repeats them all through its batch
                base, covered, have = sections.read_acks(section.acks, len(self.labels))
                self._acks, self._acked = section.acks, (base, covered, base + have[-1].bit_count())
                if self._store.merge(base, have):
                    self.active = now
            base, covered, arrived = self._acked
            if live:
                self._rounds.heard_report(section, covered)
            if live and section.statuses and section.position > self.me:
                for offset, status in sections.read_statuses(section.statuses):
                    self._store.note_status(base + offset, section.position, status)
        for header in section.packets:
            self._store.mark(header.sequence, section.position)
        return arrived

    def obtain(self, sequence: int, packet: bytes, via: int, now: float) -> None:
        """This node has decoded a packet, or let it in. `via` is whom those ahead may have heard it from too."""
        self.active = now
        self._store.mark(sequence, self.me)
        if self.me < self._route.last:
            self._store.hold(sequence, packet, via, self._rounds.number)

    def passed(self, sequence: int, late: bool, now: float) -> None:
        """A packet has gone on by another link, which to this stream is arriving. `late`: its round is long over."""
        self.active = now
        self._store.mark(sequence, len(self.labels) - 1)
        if late:
            self._reporter.after_arrivals(now)

    def report(self, draft: FrameDraft, now: float) -> None:
        """Add the pending report if it is due, or if it can ride and would be heard by those who need it."""
        due, talking = self._reporter.due, now < self._rounds.open_until
        rides = draft.size and not talking and (not draft.data or self.lane or self.me == self._route.last)
        if draft.rate is not None and self._link.automatic:
            return  # that rate is for somebody else
        # A report may raise the level, and with it the parity of all that is announced already.
        if (due <= now or (rides and due < math.inf)) and draft.room() > SECTION_ROOM + draft.size // 9:
            self._reporter.write(draft, talking, now)

    def claim(self, draft: FrameDraft, now: float) -> None:
        self._reporter.write(draft, False, now)
        draft.aim(self.next_label, POLL_STAKE)

    def poll(self, draft: FrameDraft, ticket: QueuedFrame, now: float) -> bool:
        """Ask those ahead to report, if that is worth it."""
        wanted = self._sender.whom_to_poll(now)
        if self._sender.misses:
            self._link.unanswered(self.next_label, now)
        if wanted:
            self._reporter.write(draft, False, now)
            if self._sender.misses > 1 or min(self._rounds.covered[at] for at in wanted) < 0:
                draft.announce(sections.write_path(self.labels, self.way_back))
            draft.announce(sections.write_poll(self.me, sum(1 << at for at in wanted)), "feedback")
            for at in wanted:
                draft.aim(self.labels[at], POLL_STAKE, self._sender.caution)
            self._rounds.polled(wanted)
            self._sender.polled(wanted, ticket, now)
        return bool(wanted)

    def begin_round(self, overlap: bool, now: float) -> Batch:
        route, covered, automatic = self._route, self._rounds.covered, self._link.automatic
        if automatic:
            for rate in self._store.missed(route.next_hop, covered[route.next_hop]):
                self._link.missed(self.next_label, rate)
        if automatic and self.served > -math.inf:
            for at in range(route.next_hop + 1, route.furthest + 1):
                if covered[at] < self._rounds.number:  # or the rate might go on being chosen for a node that has gone
                    self._link.left_out(self.labels[at], now)
        budget = 1.0 if self._sender.unheard else route.tuning.turn_seconds / route.timing.frame * FULL_PACKET
        # Bystanders do not report on small urgent rounds, so there their silence shows nothing.
        least = covered[route.next_hop] if self._rounds.policy.sparing else min([covered[at] for at in route.ahead])
        self._unaware, self.served = self._sender.misses > 1 or least < 0, now
        self._sender.round_began()
        items = plan(route, self._store, budget, covered[route.last] if overlap else None, automatic)
        return Batch(items, route, self._store, self._rounds, self._sender.caution)

    def send(self, batch: Batch, draft: FrameDraft, ticket: QueuedFrame, now: float) -> None:
        """Put the next of a round's frames in the draft."""
        before = batch.frames
        report = not before or (self.relayed and (before == 1 or not before % REPORT_EVERY))
        path = (self._unaware and (report or not self._holders.base)) or now - self._path_sent > PATH_EVERY
        way = sections.write_path(self.labels, self.way_back) if path else b""
        # A report makes way for a packet that would otherwise be split.
        wanted = self._reporter.size() if report and self._route.splits else 0
        headers = b"".join(batch.fill(draft, STREAM_BYTES + len(way) + wanted, now))
        if not headers:
            return
        self._sender.sent(ticket)
        more, kept = bool(batch.items) and self._rounds.policy.takes_turns, len(headers) + len(way)
        if (report or (self.relayed and not more)) and draft.room(kept + STREAM_BYTES + self._reporter.size()) >= 0:
            self._reporter.write(draft, more, now, kept)
        else:
            draft.announce(sections.write_stream(self.id, self.lane, self.me, self._rounds.number, more))
        if path:
            self._path_sent = now
        draft.announce(way + headers)

    def end_round(self, now: float) -> None:
        self._sender.ended(now)
