"""What may be sent now, and when that next changes.

Reports, polls and urgent packets go in short frames, at any time (short_frames.py). Bulk packets go in this node's
turn, in one batch for each next hop (batches.py). Either kind of frame takes along whatever else suits its rate.
"""

import math
from collections.abc import Callable
from typing import Final

from crelay_tun.protocol.format import turn_holds
from crelay_tun.protocol.format.constants import LONG_FRAME
from crelay_tun.protocol.format.draft import FrameDraft
from crelay_tun.protocol.radio.pacer import QueuedFrame
from crelay_tun.protocol.radio.transmitter import Transmitter
from crelay_tun.protocol.relay.batches import Batches, Queues, size_of
from crelay_tun.protocol.relay.composer import Composer
from crelay_tun.protocol.relay.reports import Owed, Reports
from crelay_tun.protocol.relay.short_frames import ShortFrames
from crelay_tun.protocol.relay.source import Sources
from crelay_tun.protocol.relay.stream import Stream
from crelay_tun.protocol.relay.trees import Trees
from crelay_tun.protocol.view import BULK

CLAIM_FROM: Final = 2.0  # full frames' time: a shorter turn loses less to collisions than a claim costs


class Outbox:
    def __init__(
        self,
        streams: dict[bytes, Stream],
        sources: Sources,
        trees: Trees,
        reports: Reports,
        radio: Transmitter,
        lose: Callable[[int, int, float], None],
    ) -> None:
        self.due = math.inf  # when to call fill again, if nothing else happens
        self.awaiting = False  # whether packets stand still until an answer comes
        self._streams, self._sources, self._reports, self._radio, self._lose = streams, sources, reports, radio, lose
        self._trees = trees
        self._short_frames, self._batches = ShortFrames(reports, radio), Batches(radio)
        # The streams, as of the last survey.
        self._short: list[Stream] = []  # with a poll or a few bytes to send now
        self._early: list[Stream] = []  # urgent ones that wait for the node's next short frame
        self._queues: Queues = {}  # with bulk packets to send now

    def fill(self, draft: FrameDraft, frame: QueuedFrame, now: float, again: bool) -> None:
        """`again` says that nothing has happened since the last call."""
        if not (again and self._queues and now < self.due):
            self._survey(now, True)
        owed = self._due_report(now)
        if owed is None and not self._short and not self._queues:
            return
        composer, turns = Composer(draft, frame, now), self._radio.turns
        begins = bool(self._queues) and not turns.taken
        if begins:
            turns.begin(now)
        if begins and turns.streams > 1 and self._batches.seconds(self._queues) > CLAIM_FROM * turns.frame:
            goes_on = False
            self._short_frames.claim(next(iter(self._queues.values()))[0], self._short + self._early, composer, now)
        elif owed is None and not self._short:
            self._batches.begin_frame(self._queues, draft, now)
            self._short_frames.add_riders(self._early, composer, now)
            goes_on = self._batches.fill(self._queues, composer, now)
        else:
            goes_on = False
            self._fill_short(owed, composer, now)
        if turns.taken:
            draft.promise(turns.promise(self._batches.seconds(self._queues), now))
        composer.write()
        if owed is not None and not draft.data and (heard := turns.heard_turns(now)):
            draft.announce(turn_holds.write(heard), "feedback")  # for the talkers that do not hear each other
        if not goes_on:
            self.due = now

    def _fill_short(self, owed: Owed | None, composer: Composer, now: float) -> None:
        goes_next = owed is not None and any(stream.has_onward and not stream.lane for stream in owed.streams)
        self._short_frames.fill(owed, self._short, self._early, composer, now)
        if goes_next and not self._radio.turns.taken:  # its report claims the air, before the talker goes on
            self._survey(now, False)
            if self._queues:
                self._radio.turns.begin(now)

    def _due_report(self, now: float) -> Owed | None:
        for owed in self._reports.owed.values():
            due = owed.due
            if owed.urgent_by < due:
                due = min(due, max(owed.urgent_by, self._short_frames.next_at(owed.label, now)))
            if due <= now:
                return owed
            self.due = min(self.due, due)
        return None

    def _survey(self, now: float, backs_off: bool) -> None:
        self.awaiting, self._short, self._early, self._queues = False, [], [], {}
        offers, turns = self._sources.offers(now), self._radio.turns
        self.due, first_at = min(self._sources.due, self._trees.admit(now)), math.inf
        for stream in [*self._streams.values(), *self._trees.branches]:  # letting packets in can end one
            fresh = offers.get(stream.id, 0) if offers else 0
            if fresh or stream.store.ready or stream.sender.polls or stream.sender.waiting:
                first_at = min(first_at, self._place(stream, fresh, backs_off, now))
        for hop, queue in list(self._queues.items()):
            if hop != self._batches.hop and size_of(queue) < LONG_FRAME:
                self._short += self._queues.pop(hop)
            elif now < first_at:
                self.due = min(self.due, first_at)
                del self._queues[hop]
        if self._batches.is_spent():  # reports have taken what was left of it
            self._batches.end(now)
            self.due = now
        if turns.taken and not self._queues:
            turns.end(now)

    def _place(self, stream: Stream, fresh: int, backs_off: bool, now: float) -> float:
        """Put a stream in the list for what it may send. Returns when it may begin a turn, if it needs one."""
        store, sender, radio = stream.store, stream.sender, self._radio
        when = self._short_frames.next_at(stream.route.next_label, now) if stream.lane else radio.turns.free_at
        if sender.waiting:
            expires = max(when, sender.expires)
            if expires > now:
                self.due = min(self.due, expires)
                self.awaiting = self.awaiting or not (store.ready or fresh or stream.lane)
            elif sender.expire(now):
                self._lose(stream.route.next_label, stream.labels[-1], now)
        turn_at = -math.inf if stream.lane or radio.turns.taken else self._turn_at(stream, when, backs_off, now)
        if fresh and now >= turn_at:
            self._sources.admit(stream, fresh, now)
            if stream.id not in self._streams:
                return math.inf
        elif fresh:
            self.due = min(self.due, turn_at)
        if not (store.ready or sender.polls) or (sender.waiting and (sender.misses > 1 or radio.body_in_doubt)):
            return math.inf
        if stream.overheard and not stream.lane:  # all its packets go once the forwarders further on have reported
            return math.inf
        if now < (until := stream.held_until(now)):
            self.due = min(self.due, until)
            return math.inf
        if now < when:
            self.due = min(self.due, when)
            if stream.lane:
                self._early.append(stream)
        elif stream.lane:
            if store.ready:
                sender.release_overdue(now)
            self._short.append(stream)
        elif not store.ready or (sender.polls and radio.body_in_doubt):
            self._short.append(stream)
        else:
            self._queues.setdefault(stream.route.next_label, []).append(stream)
            return turn_at
        return math.inf

    def _turn_at(self, stream: Stream, free_at: float, backs_off: bool, now: float) -> float:
        turns, last = self._radio.turns, self._batches.last
        when = max(free_at, turns.next_turn) if backs_off else free_at
        if last is not None and last.sender.waiting and not last.sender.unheard and turns.is_shared(now):
            when = max(when, last.sender.expires)  # whoever was waiting is heard by the time of that answer
        ready = stream.store.ready
        if stream.holders.has_older(ready[0] if ready else -1):  # order waits for those, so their holder goes first
            when += self._radio.round_trip(stream.route.next_label, BULK).timeout
        return when
