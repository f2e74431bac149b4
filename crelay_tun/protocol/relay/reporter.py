"""This node's reports on one stream: when one is due, and what it carries. The package's table lists the reasons."""

import math
from typing import Final

from crelay_tun.coding.blocks import shape
from crelay_tun.protocol.format import sections
from crelay_tun.protocol.format.constants import REACH
from crelay_tun.protocol.format.draft import FrameDraft
from crelay_tun.protocol.format.sections import Section, Status
from crelay_tun.protocol.relay.holders import Holders
from crelay_tun.protocol.relay.rounds import Rounds
from crelay_tun.protocol.relay.route import Route
from crelay_tun.protocol.relay.store import Store

LAZY: Final = 0.15  # seconds for which news that nobody is waiting for looks for a ride
REPLY_WAIT: Final = 0.0005  # seconds for which the report on a small urgent packet waits to ride on the host's reply
DEPENDABLE: Final = 0.3  # chance of a next hop's both hearing and being heard, from which bystanders need not report
OVERHEARS: Final = 0.5  # chance of the talker's hearing somebody further on, from which that stands for a report
MOST_REPEATS: Final = 8
UNTOLD: Final = 0.15  # the accepted chance that every repeat of the news of arrivals is lost
AUTOMATIC_MISSED = 0.45  # the least assumed where rates are chosen: a repeat costs little, and a stalled source much
REPEAT_GAP, REPEAT_CAUTION = 0.003, 3.0  # seconds in which an answer can spare a repeat there; and dB more for one
UNBLOCKING: Final = 32  # packets by which the oldest missing one has moved on
FEWEST_ARRIVALS: Final = 3  # packets that can be holding up a source's window
STAKE: Final = 0.004  # seconds of air that a report's loss costs
BYSTANDER_STAKE: Final = 0.0005
POLLED_CAUTION: Final = 1.5  # dB for each poll, since it shows that a report or a round was lost
MOST_CAUTION: Final = 12.0
REPORT_BYTES: Final = 8  # besides the section's opening, the acknowledgements' bits and the statuses
AFTER_STATUSES: Final = 100  # bytes kept for the path and a poll
STATUS_BYTES: Final = 6  # with their share of the parity
SEGMENT_BYTES: Final = 4


class Reporter:
    def __init__(self, id_: bytes, route: Route, way_back: int, holders: Holders, store: Store, rounds: Rounds) -> None:
        self.due = math.inf
        self._id, self._route, self._holders, self._store, self._rounds = id_, route, holders, store, rounds
        self._link, self._way_back = route.link, way_back
        self._tellings = route.tellings
        self._previous = max(0, (way_back & (1 << route.me) - 1).bit_length() - 1)  # on the way back
        self._talker = -1  # the position that waits for the next report, if any does
        self._polls = 0  # heard since its last batch
        self._repeated = False
        self._repeats = 0  # of the next report
        self._reported = -1  # the round that the latest one followed
        self._told = 0  # arrivals that the previous node on the way back has been told of
        self._told_base = 0  # and the oldest packet that it has not

    def after_batch(self, section: Section, slot: float, now: float) -> None:
        """Reasons 1 and 2. A repair for somebody else is no reason to speak."""
        route, rounds, policy = self._route, self._rounds, self._rounds.policy
        useful, self._talker, self._polls = self.due < math.inf, section.position, 0
        for header in section.packets:
            number = header.sequence
            useful = (
                useful
                or header.start < shape(header.size)[1]
                or number in self._store.records
                or self._holders.is_at(number, route.me)
            )
        if useful and policy.sparing and not self._is_needed(section):
            return
        if useful and policy.forwarding_answers and route.me < route.last:
            self.due, self._repeats = rounds.settled + (route.timing.slot if policy.takes_turns else 0.0), 0
        elif useful and policy.sparing:
            self.due, self._repeats = slot + REPLY_WAIT, 0
        elif section.open and policy.overlaps and self._reported < rounds.number - 1:
            self.due, self._repeats = now, 0  # the round before this one is still owed its report
        elif useful:
            self.due, self._repeats = slot, 0 if policy.forwarding_answers else self._copies(section.position) - 1

    def _is_needed(self, section: Section) -> bool:
        """Whether the talker counts on this node, or can hardly count on any, or has just reached the destination."""
        route, talker = self._route, section.position
        to = route.next[talker]
        if to == route.me or route.hear[talker][to] * route.hear[to][talker] < DEPENDABLE:
            return True
        return route.me == route.last and any(not self._holders.is_at(each.sequence, -1) for each in section.packets)

    def _is_spoken_for(self, speaker: int) -> bool:
        """Whether the talker has probably just heard all that this node would tell it."""
        talker, holders = self._talker, self._holders
        if talker < 0 or self._polls or holders.backlog(talker) or holders.backlog(self._route.me):
            return False
        return self._route.hear[speaker][talker] > OVERHEARS

    def after_downstream(self, section: Section, skipped: bool, arrivals: bool, when: float) -> None:
        """Reason 3. `skipped` says that packets have passed this node by, and `arrivals` that some have arrived."""
        me, rounds = self._route.me, self._rounds
        if rounds.policy.sparing and self._is_spoken_for(section.position):
            self.due = max(self.due, when + LAZY)
        if me == self._route.first or not self._way_back >> me & 1:
            return
        if skipped and self._reported >= rounds.number - section.open and rounds.policy.thorough:
            self._by(when)  # its report on the round went out before it knew
        if arrivals:
            self.after_arrivals(when)

    def after_arrivals(self, when: float) -> None:
        me, rounds, untold = self._route.me, self._rounds, self._holders.arrived - self._told
        if untold <= 0:
            return
        # The source waits for room in its window, or for the one straggler that keeps it from running further ahead.
        unblocks = self._holders.base - self._told_base >= UNBLOCKING
        if rounds.policy.thorough and (unblocks or untold >= max(FEWEST_ARRIVALS, self._holders.under_way)):
            missed = max(AUTOMATIC_MISSED if self._route.automatic else 0.0, 1 - self._route.hear[me][self._previous])
            tries = math.log(UNTOLD) / math.log(min(0.9, max(0.01, missed)))
            self._repeats = min(MOST_REPEATS, math.ceil(tries) - 1)
            self._by(max(when, rounds.open_until))
        else:
            self._by(max(when + LAZY, self._link.quiet_until))

    def after_upstream(self, section: Section, arrived: int, now: float) -> None:
        """Reason 4: a report with no status for a packet is its empty record. `arrived` is what the sender knows of."""
        sender, holders, rounds = section.position, self._holders, self._rounds
        if arrived and self._way_back >> sender & 1:
            self._told = max(self._told, arrived)
            self._told_base = holders.base if arrived >= holders.arrived else self._told_base
            if self._repeats and self._told >= holders.arrived and not section.poll and not holders.backlog(sender):
                self._repeats, self._repeated, self.due = 0, False, math.inf
        counted_on = not section.packets and self._route.next[sender] == self._route.me
        if counted_on and holders.backlog(sender) and self._reported < rounds.number:
            self._by(max(now, rounds.open_until))

    def after_poll(self, section: Section, now: float) -> bool:
        """Reason 5. A next hop also answers for those whom it has heard. Says whether this node will answer."""
        route, me, wanted = self._route, self._route.me, section.poll
        named = wanted >> me & 1
        if not named and not (
            wanted & self._rounds.answered(self._rounds.number) and route.next[section.position] == me
        ):
            return False
        self._by(now + route.timing.slot * (wanted >> me + 1).bit_count())
        self._repeats, self._talker, self._polls = self._copies(section.position) - 1, section.position, self._polls + 1
        for record in self._store.records.values() if named else ():
            record.announce(False)
        return True

    def size(self) -> int:
        """The most bytes that a report takes, statuses aside."""
        return REPORT_BYTES + len(self._route.labels).bit_length() * (self._holders.have[0].bit_length() + 7) // 8

    def write(self, draft: FrameDraft, more: bool, now: float, kept: int = 0) -> None:
        """Open the stream's section of a frame with this node's report, leaving `kept` bytes free."""
        route, holders, number = self._route, self._holders, self._rounds.number
        if not draft.data:
            draft.protect(route.level)
        draft.announce(sections.write_stream(self._id, route.lane, route.me, number, more))
        self._reported = number - more
        covered = self._rounds.answered(self._reported) >> route.me + 1
        draft.announce(sections.write_acks(holders.base, covered, holders.have), "feedback")
        if draft.rate is None or not self._link.automatic:
            self._address(draft, now)
        if self._store.records and (statuses := self._statuses(draft.room(kept + AFTER_STATUSES))):
            draft.announce(sections.write_statuses(statuses), "feedback")
        self._repeated = self._repeats > 0
        if self._repeats:
            self._repeats, self.due = (
                self._repeats - 1,
                now + route.timing.slot + (REPEAT_GAP if route.automatic else 0.0),
            )
        else:
            self.due, self._told, self._told_base = math.inf, holders.arrived, holders.base

    def _address(self, draft: FrameDraft, now: float) -> None:
        """Those who count on this node must hear it. The others upstream can learn it from them."""
        route, caution = self._route, min(MOST_CAUTION, POLLED_CAUTION * self._polls)
        passing = self._way_back >> route.me & 1 and self._holders.arrived > self._told
        if self._repeated:  # it has gone once, and may have been too fast
            caution += REPEAT_CAUTION
        for at in range(max(route.first, route.me - REACH), route.me):
            counts = route.next[at] == route.me or at == route.me - 1 or (at == self._previous and passing)
            if counts or at == self._talker:
                draft.aim(route.labels[at], STAKE if counts or self._polls else BYSTANDER_STAKE, caution)
        if self._talker >= 0 and not draft.data:
            self._tellings.tell(route.labels[self._talker], self._polls > 0, draft, now)
        self._talker = -1 if not self._repeats else self._talker

    def _statuses(self, room: int) -> list[tuple[int, Status]]:
        """New statuses, and old ones again if whoever holds the packet is near enough to repair it."""
        me, have, near = self._route.me, self._holders.have, 0
        for at in range(me):
            if self._route.can_repair(at, me):
                near |= have[at] ^ have[at + 1]
        found: list[tuple[int, Status]] = []
        for sequence, record in self._store.records.items():
            offset = sequence - self._holders.base
            if not record.announced or near >> offset & 1:
                status = record.status()
                room -= STATUS_BYTES + SEGMENT_BYTES * len(status[1])
                if room < 0:
                    break
                record.announce(not self._repeats)
                found.append((offset, status))
        return found

    def _by(self, when: float) -> None:
        self.due = min(self.due, when)

    def _copies(self, talker: int) -> int:
        return self._route.copies[talker] if self._route.next[talker] == self._route.me else 1
