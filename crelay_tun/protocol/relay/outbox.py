"""What goes in the next frame: urgent packets, or else the batch whose turn it is, and the reports that can ride."""

import math
from collections.abc import Callable
from typing import Final

from crelay_tun.protocol.format.constants import LONG_FRAME
from crelay_tun.protocol.format.draft import FrameDraft
from crelay_tun.protocol.radio.pacer import QueuedFrame
from crelay_tun.protocol.radio.timing import HOST_DELAY
from crelay_tun.protocol.radio.transmitter import Transmitter
from crelay_tun.protocol.relay.batch import Batch
from crelay_tun.protocol.relay.source import Sources
from crelay_tun.protocol.relay.stream import SECTION_ROOM, Stream

CLAIM_FROM: Final = 2  # full frames' time: a shorter batch loses less to a collision than a claim costs
CLAIM_SLOTS: Final = 2  # reports' time in which a claim on the air can be outbid


class Outbox:
    def __init__(
        self, streams: dict[bytes, Stream], sources: Sources, link: Transmitter, lose: Callable[[int, int, float], None]
    ) -> None:
        self.due = math.inf  # when to call fill again, if nothing else happens
        self.awaiting = False  # whether packets stand still until an answer comes
        self._streams, self._sources, self._link, self._lose = streams, sources, link, lose
        self._turn: tuple[Stream, Batch] | None = None
        self._starts = -math.inf  # when that batch may begin
        self._hold = 0.0
        self._undisturbed = False  # nothing but the batch was due at the last look
        self._served: dict[int, float] = {}  # by next hop's label; no larger than the table of streams

    @property
    def hold(self) -> float:
        """The seconds that were left of this node's turn at its latest frame."""
        return self._hold if self._turn else 0.0

    def fill(self, draft: FrameDraft, ticket: QueuedFrame, now: float, again: bool) -> None:
        """`again` says that nothing has happened since the last call."""
        if again and self._undisturbed and self._turn:
            self._go_on(self._turn[0], self._turn[1], draft, ticket, now)
            return
        if self._turn and not self._link.has_turn:  # it has given way
            (stream, batch), self._turn = self._turn, None
            if batch.frames:
                stream.end_round(now)
        offers = self._sources.offers(now)
        urgent, bulk, reporting = self._survey(offers, now)
        spoken = []
        for stream in urgent or bulk[:1]:
            if draft.data_size > LONG_FRAME or draft.room() < 2 * SECTION_ROOM:
                break
            overlap = stream.overlaps(fresh := offers.get(stream.id, 0))
            if fresh:
                self._sources.admit(stream, fresh, now)
            if self._start(stream, overlap, draft, ticket, now):
                spoken.append(stream)
        turn = self._turn
        going = turn is not None and not urgent and now >= self._starts
        if turn and going and self._link.automatic:  # a report that is due needs a frame at a rate of its own
            going = not any(stream.report_due <= now and stream is not turn[0] for stream in reporting)
        if turn and going:
            spoken.append(turn[0])
            self._go_on(turn[0], turn[1], draft, ticket, now)
        elif turn:
            draft.promise(turn[1].seconds(now))
        for stream in reporting:
            if stream not in spoken:
                stream.report(draft, now)
            self.due = min(self.due, stream.report_due)
        self._undisturbed = going and self.due > now
        if urgent or bulk or turn:
            self.due = min(self.due, self._starts) if turn else now

    def _survey(self, offers: dict[bytes, int], now: float) -> tuple[list[Stream], list[Stream], list[Stream]]:
        """The urgent and the bulk streams that may send now, and those with a report pending."""
        self.due, self.awaiting = math.inf, False
        urgent, bulk, reporting, waited_for = [], [], [], False
        for stream in self._streams.values():
            if stream.id in offers or stream.wants_air:
                when = stream.ready_at(offers.get(stream.id, 0), now)
                if when <= now:
                    if stream.lane:
                        urgent.append(stream)
                    elif not self._turn:
                        bulk.append(stream)
                elif (earliest := stream.sent_until + HOST_DELAY) > now:
                    self.due = min(self.due, min(when, earliest))
                else:
                    self.due, self.awaiting = min(self.due, when), True
            if (due := stream.report_due) < math.inf:
                reporting.append(stream)
                waited_for |= due <= now and not stream.small
        if waited_for and bulk:  # a report that a talker waits for does not go at the pace of a long frame
            bulk, self.due = [stream for stream in bulk if stream.small and stream.id not in offers], now
        if len(bulk) > 1:
            bulk.sort(key=self._last_served)
        return urgent, bulk, reporting

    def _last_served(self, stream: Stream) -> tuple[float, float]:
        """The paper's queue for each next hop, served in turn."""
        return self._served.get(stream.next_label, -math.inf), stream.served

    def _start(self, stream: Stream, overlap: bool, draft: FrameDraft, ticket: QueuedFrame, now: float) -> bool:
        """Poll, or begin a round. Says whether the stream has put its section in the frame."""
        if stream.gives_up_asking(now):
            self._lose(stream.next_label, stream.labels[-1], now)
        if not overlap and stream.poll(draft, ticket, now):
            return True
        if not stream.holding:
            return False
        batch, timing = stream.begin_round(overlap, now), stream.timing
        if stream.lane:
            stream.send(batch, draft, ticket, now)
            stream.end_round(now)
            return True
        if len(self._served) > len(self._streams):
            self._served.clear()
        self._served[stream.next_label] = now
        self._turn, self._starts = (stream, batch), -math.inf
        self._link.begin_turn(seconds := batch.seconds(now), now)
        if seconds < CLAIM_FROM * timing.frame or not self._link.rivals(stream.id, now):
            return False
        # Others may be starting too. A short frame claims the air, so that it is not long ones that collide.
        self._starts = now + CLAIM_SLOTS * timing.slot + HOST_DELAY
        stream.claim(draft, now)
        return True

    def _go_on(self, stream: Stream, batch: Batch, draft: FrameDraft, ticket: QueuedFrame, now: float) -> None:
        stream.send(batch, draft, ticket, now)
        if batch.items:
            self._hold = batch.seconds(now)
            draft.promise(self._hold)
        else:
            self._turn = None
            self._link.end_turn(stream.timing, now)
            stream.end_round(now)
