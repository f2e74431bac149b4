"""Reports, polls and small amounts of packets, at a rate that is sure to arrive. One frame serves many streams.

The urgent lane goes in passes, with a gap between them. A pass serves each neighbour once, the slowest first, and
mostly one frame serves them all.
"""

import math
from typing import Final

from crelay_tun.protocol.format.constants import LONG_FRAME
from crelay_tun.protocol.radio.transmitter import Transmitter
from crelay_tun.protocol.rates.control import STAKE
from crelay_tun.protocol.relay.batches import Queues, size_of
from crelay_tun.protocol.relay.composer import Composer
from crelay_tun.protocol.relay.reports import Owed, Reports
from crelay_tun.protocol.relay.stream import Stream

FADED_MBPS: Final = 6  # below which a frame costs more than a hop through another forwarder does
CLAIM_STAKE: Final = 0.0005  # seconds that collisions cost, on average, if a talker misses a claim
RECENT_TURNS: Final = 5  # within which a neighbour that was heard may be a talker
CROWDED_GAP: Final = 0.01  # seconds of gap from which a neighbour in a fade gets only a share of each pass
PASS_SECONDS: Final = 0.0025  # that share, in air time; its other packets wait for the fade to end
REPORT_BYTES: Final = 30  # typically


class ShortFrames:
    def __init__(self, reports: Reports, radio: Transmitter) -> None:
        self._reports, self._radio, self._neighbours = reports, radio, radio.neighbours
        self._pass_began = -math.inf
        self._unserved: set[int] = set()  # the labels of the neighbours that this pass has yet to send to

    def next_at(self, label: int, now: float) -> float:
        """When the urgent lane may next have a frame for a neighbour. Until then, packets and reports gather."""
        return -math.inf if label in self._unserved else self._pass_began + self._radio.gap(now)

    def fill(self, owed: Owed | None, due: list[Stream], early: list[Stream], composer: Composer, now: float) -> None:
        """The report that is due chooses the rate, with the slowest of the streams: the others can then ride."""
        radio, draft, size = self._radio, composer.draft, 0
        if not any(stream.lane for stream in due) and (owed is None or owed.urgent_by > now):
            due, early = due + early, []  # the frame goes anyway, for the bulk lane
        elif now >= self._pass_began + radio.gap(now):
            self._begin_pass(due, now)
        if owed is not None:
            due = due + [stream for stream in owed.streams if stream.lane]
            for label, stake in owed.stakes.items():
                draft.aim(label, stake)
            size = REPORT_BYTES * len(owed.streams)
        streams = sorted(dict.fromkeys(due + early), key=_asked_at)
        lead, to = self._slowest(sorted(due, key=_asked_at), now)
        if lead is None and owed is None:
            return
        label = -1 if lead is None else lead.route.next_label
        led = [stream for stream in streams if stream.route.next_label == label]
        if lead is not None:
            draft.aim(to, STAKE)
        radio.fix_short(draft, size + size_of(led), now)
        if lead is not None and lead.lane and radio.automatic and radio.gap(now) > CROWDED_GAP:
            composer.limit(PASS_SECONDS * radio.rate_for(draft, now).mbps / 8e-6)
        if owed is not None:
            self._reports.write(owed, composer, now)
        if lead is not None and (owed is None or radio.suits(draft, to, size_of(led), now)):
            self._add(lead, to, composer, now)
            self._add_streams(led, 0, composer, now)
            if composer.at_limit or not size_of(led):  # what only lacked room goes in the next frame
                self._unserved.discard(label)
        self.add_riders(streams, composer, now)
        if owed is not None and not any(each.store.ready and each.route.next_label == owed.label for each in due):
            self._unserved.discard(owed.label)

    def _begin_pass(self, due: list[Stream], now: float) -> None:
        self._pass_began = now
        self._unserved = {stream.route.next_label for stream in due if stream.lane}
        self._unserved.update([owed.label for owed in self._reports.owed.values() if owed.urgent_by <= now])

    def _slowest(self, streams: list[Stream], now: float) -> tuple[Stream | None, int]:
        """The one whose listener needs the slowest rate, and that listener's label."""
        radio, lead, to = self._radio, None, -1
        for stream in streams:
            if stream.store.ready or stream.overheard or stream.sender.polls:
                label = self._listener(stream, now)
                if lead is None or (label != to and radio.short_rate(label, now).mbps < radio.short_rate(to, now).mbps):
                    lead, to = stream, label
        return lead, to

    def claim(self, stream: Stream, streams: list[Stream], composer: Composer, now: float) -> None:
        """Open a turn with a frame that the other talkers can read. Its batches are too fast for many of them."""
        draft = composer.draft
        draft.aim(stream.route.next_label, CLAIM_STAKE)
        for label, neighbour in self._neighbours.table.items():
            if now - neighbour.heard < self._radio.turns.longest * RECENT_TURNS and label != stream.route.next_label:
                draft.aim(label, CLAIM_STAKE)
        self._radio.fix_short(draft, REPORT_BYTES, now)
        composer.report(stream, True, False)
        self.add_riders(streams, composer, now)

    def add_riders(self, streams: list[Stream], composer: Composer, now: float) -> None:
        """Add the reports, and these streams' packets and polls, that are better off in this frame than in another."""
        radio, draft = self._radio, composer.draft
        for owed in list(self._reports.owed.values()) if self._reports.owed else ():
            if owed.can_ride(now) and all(radio.suits(draft, label, REPORT_BYTES, now) for label in owed.stakes):
                for label in owed.stakes:
                    draft.aim(label, 0.0)
                streams = streams + [stream for stream in owed.streams if stream.lane]
                self._reports.write(owed, composer, now)
        queues: Queues = {}
        for stream in dict.fromkeys(streams) if streams else ():
            if stream.store.ready or stream.sender.polls:
                queues.setdefault(stream.route.next_label, []).append(stream)
        for label, queue in queues.items():
            self._add_streams(queue, size_of(queue), composer, now)
            if label not in self._reports.owed and not any(each.store.ready or each.sender.polls for each in queue):
                self._unserved.discard(label)

    def _add_streams(self, streams: list[Stream], size: int, composer: Composer, now: float) -> None:
        """They have one next hop. `size` is their bytes, or 0 if the rate was chosen for them."""
        radio, draft = self._radio, composer.draft
        for stream in streams:
            if (stream.store.ready or stream.sender.polls) and not stream.sender.has_asked_in(composer.frame):
                to = self._listener(stream, now)
                if radio.suits(draft, to, size, now):
                    draft.aim(to, 0.0)
                    self._add(stream, to, composer, now)

    def _listener(self, stream: Stream, now: float) -> int:
        """The label of the next hop; or for packets, while that is in a fade, of the furthest forwarder that is not."""
        route, radio = stream.route, self._radio
        if stream.store.ready and len(route.audience.progress) > 1:
            for label in (route.next_label, *[label for label, _ in route.audience.progress]):
                if radio.short_rate(label, now).mbps >= FADED_MBPS:
                    return label
        return route.next_label

    def _add(self, stream: Stream, to: int, composer: Composer, now: float) -> None:
        radio, store, draft = self._radio, stream.store, composer.draft
        draft.shorten(stream.route.audience.body)
        if store.ready and not (stream.sender.polls and radio.body_in_doubt):
            stream.begin_batch()
            damage = radio.damage(to, store.ready_bytes >= LONG_FRAME)
            if not composer.packets(stream, stream.route.chances({to: 1.0}), False, damage, True):
                return
            draft.address(to)
            if stream.relayed:
                composer.report(stream, False, False)
            if stream.lane:
                radio.turns.note_urgent(now)
            elif not radio.turns.taken:
                radio.turns.end(now)  # it was a turn of one frame
        elif not (stream.sender.polls and composer.poll(stream)):
            return
        if stream.sender.misses > 1 and composer.room(REPORT_BYTES) >= 0:  # its answers may be too fast to be heard
            composer.reading(self._neighbours.reading(to, now))
        stream.asked(composer.frame, 1 << stream.labels.index(to), now)


def _asked_at(stream: Stream) -> float:
    return stream.sender.asked_at
