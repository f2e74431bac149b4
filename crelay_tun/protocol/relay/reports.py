"""The reports that this node owes, by neighbour. One frame reports on all of a neighbour's streams."""

import math
from typing import Final

from crelay_tun.coding.layout import shape
from crelay_tun.protocol.format.constants import REACH
from crelay_tun.protocol.format.sections import Section
from crelay_tun.protocol.neighbours.table import Neighbours
from crelay_tun.protocol.radio.pacer import QueuedFrame
from crelay_tun.protocol.radio.transmitter import Transmitter
from crelay_tun.protocol.rates.control import STAKE
from crelay_tun.protocol.rates.outbound_signal import REPORT_PERIOD
from crelay_tun.protocol.relay.composer import Composer
from crelay_tun.protocol.relay.stream import Stream

REPORT_EVERY: Final = 40  # packets of a batch, so that the sender's window never closes on a fast hop
REPLY_WAIT: Final = 0.0005  # seconds for which the report on an urgent packet waits to ride on the host's reply
LAZY: Final = 0.15  # seconds for which news that nobody is waiting for looks for a ride
UNBLOCKING: Final = 32  # packets by which the oldest missing one has moved on, from which the source may be waiting
FEWEST_ARRIVALS: Final = 3  # packets that can be holding up a source's window
UNHEARD: Final = 0.25  # the accepted chance that every copy of a report is lost
MOST_COPIES: Final = 4
REPEAT_GAP: Final = 0.2  # full frames' time between them
BYSTANDER_STAKE: Final = 0.0003  # seconds that a report's loss costs a node that can learn the same from its next hop


class Owed:
    """What one neighbour is to be told. The report is due at the earliest of its reasons' times."""

    def __init__(self, label: int) -> None:
        self.label = label
        self.streams: dict[Stream, bool] = {}  # whether it waits for each report, or only has arrivals to learn of
        self.stakes: dict[int, float] = {}  # by label: all who should hear the report
        self.by = math.inf  # for a poll, or news of arrivals
        self.lazy_at = math.inf  # for news that nobody is waiting for
        self.urgent_by = math.inf  # the same for urgent packets, which may wait for company on busy air
        self.periodic_at = math.inf  # in mid-batch
        self.batch_ends = math.inf
        self.wait = 0.0  # seconds after that, in which the forwarders further on report
        self.frame = QueuedFrame(-math.inf)  # of the last report; no periodic one is queued behind it
        self.packets = 0  # heard since the last report
        self.repeats = 0  # further copies of the report, over a weak link
        self.corrected = False  # whether it has been told at once that it sends packets that have come further

    @property
    def due(self) -> float:
        return min(
            min(self.by, math.inf if self.frame.pending else self.periodic_at),
            min(self.lazy_at, self.batch_ends + self.wait),
        )

    def can_ride(self, now: float) -> bool:
        """Whether it is worth a few bytes of a frame that goes anyway."""
        return (
            min(min(self.by, self.urgent_by), min(self.lazy_at - LAZY / 2, self.batch_ends + self.wait))
            <= now + REPLY_WAIT
        )


class Reports:
    def __init__(self, neighbours: Neighbours, radio: Transmitter) -> None:
        self.owed: dict[int, Owed] = {}  # by label; at most one for each forwarder of each stream
        self._neighbours, self._radio = neighbours, radio

    def after_packets(self, stream: Stream, section: Section, hold: float, live: bool, now: float) -> None:
        """Call it before the segments are taken in. A repair for somebody else is no reason to report."""
        route, talker, label = stream.route, section.position, stream.labels[section.position]
        is_next, useful, known, new = route.next[talker] == stream.me, False, False, False
        for header in section.packets:
            has = stream.has(header.sequence)
            known, new = known or (has and not header.start), new or not has
            useful = useful or has or header.start < shape(header.size)[1] or header.sequence in stream.store.records
        if not (is_next or label in self.owed or useful):
            return
        if stream.lane and not is_next and not (new and useful):
            return
        owed = self._owe(stream, talker, True)
        wait = 0.0
        if further := 0 if stream.ends_here else len(route.beyond[talker]):
            wait = further * self._radio.round_trip(route.next_label, stream.lane).smoothed
        if stream.lane:
            owed.urgent_by = min(owed.urgent_by, now + (REPLY_WAIT if stream.ends_here else wait))
            return
        self._after_batch(
            owed, section, route.hear[stream.me][talker] if is_next else 0.0, known, hold, wait, live, now
        )

    def _after_batch(
        self, owed: Owed, section: Section, heard: float, known: bool, hold: float, wait: float, live: bool, now: float
    ) -> None:
        """`heard` is the chance that the talker hears a report, if this node is its next hop; else 0."""
        beginning = owed.batch_ends == math.inf
        if not (live or beginning):  # a recording must not put the report off, nor the packets that wait for it
            return
        if beginning and owed.by > now:  # the talker has gone on, so it needs no further copy of the last report
            owed.by = math.inf
        owed.batch_ends, owed.wait = (
            now + hold + self._radio.turns.frame / 4 if section.open else now,
            wait if beginning else max(wait, owed.wait),
        )
        if not (heard and live):
            return
        owed.packets, owed.repeats = owed.packets + len(section.packets), _repeats(heard)
        if owed.packets >= REPORT_EVERY or (known and not owed.corrected):
            owed.by, owed.corrected = now, owed.corrected or known
        quality = self._neighbours.quality(owed.label)
        quality.meant_for_us()
        if not section.open or not quality.fades_matter:
            owed.periodic_at = math.inf
        elif beginning:
            owed.periodic_at = now + REPORT_PERIOD / 2

    def after_poll(self, stream: Stream, asker: int, now: float) -> None:
        self._after_poll(self._owe(stream, asker, True), stream, stream.route.hear[stream.me][asker], now)

    def _after_poll(self, owed: Owed, stream: Stream, heard: float, now: float) -> None:
        owed.stakes[owed.label], owed.by = STAKE, now
        owed.batch_ends, owed.repeats = min(owed.batch_ends, now), _repeats(heard)
        for record in stream.store.records.values():
            record.announce(False)

    def after_arrivals(self, stream: Stream, when: float) -> None:
        """Pass the news back: soon if the source may be waiting for room in its window, else with some other frame."""
        holders = stream.holders
        untold = holders.arrived - stream.told
        if stream.previous >= 0 and untold > 0:
            unblocks = holders.base - stream.told_base >= UNBLOCKING
            pressing = not stream.lane and (unblocks or untold >= max(FEWEST_ARRIVALS, holders.under_way))
            owed = self._owe(stream, stream.previous, False)
            if pressing:
                owed.by = min(owed.by, when)
            else:  # while packets keep coming, the reports on them carry the news
                owed.lazy_at = when + LAZY

    def after_next_hop(self, stream: Stream, now: float) -> None:
        """The next hop has reported, so there is nobody further on to wait for."""
        for owed in self.owed.values():
            if owed.streams.get(stream):
                if stream.lane:
                    owed.urgent_by = min(owed.urgent_by, now)
                elif now >= owed.batch_ends:
                    owed.wait = 0.0

    def after_tree_packets(
        self,
        stream: Stream,
        label: int,
        section: Section,
        leads: bool,
        known: bool,
        hold: float,
        wait: float,
        live: bool,
        now: float,
    ) -> None:
        """The same for a multicast tree, whose sections say who reports. `leads` if the rate is for this node."""
        owed = self._owe_tree(stream, label, True)
        if stream.lane:
            owed.urgent_by = min(owed.urgent_by, now + wait)
        else:
            self._after_batch(owed, section, stream.route.hear[1][0] if leads else 0.0, known, hold, wait, live, now)

    def after_tree_poll(self, stream: Stream, label: int, now: float) -> None:
        self._after_poll(self._owe_tree(stream, label, True), stream, stream.route.hear[1][0], now)

    def after_tree_arrivals(self, stream: Stream, when: float) -> None:
        owed = self._owe_tree(stream, stream.labels[0], False)
        owed.by = min(owed.by, when)

    def also_tell(self, label: int, other: int, stake: float) -> None:
        self.owed[label].stakes.setdefault(other, stake)

    def _to(self, label: int) -> Owed:
        owed = self.owed.get(label)
        if owed is None:
            owed = self.owed[label] = Owed(label)
        return owed

    def _owe_tree(self, stream: Stream, label: int, waits: bool) -> Owed:
        owed = self._to(label)
        owed.streams[stream], owed.stakes[label] = waits or owed.streams.get(stream, False), STAKE
        return owed

    def forget(self, stream: Stream) -> None:
        for owed in list(self.owed.values()):
            if owed.streams.pop(stream, None) is not None and not owed.streams:
                del self.owed[owed.label]

    def write(self, owed: Owed, composer: Composer, now: float) -> None:
        """Add a neighbour's reports to a frame, as far as there is room."""
        mid_batch, awaited = now < owed.batch_ends < math.inf, False
        unsettled = now < owed.batch_ends + owed.wait < math.inf  # then another report follows
        again = not unsettled and owed.repeats > 0
        for stream, waits in list(owed.streams.items()):
            if not composer.report(stream, mid_batch and waits and not stream.lane, waits):
                owed.by = math.inf if mid_batch else now  # the rest go first in the next report
                break
            awaited = awaited or waits
            if stream.previous >= 0 and stream.labels[stream.previous] == owed.label:
                stream.told_previous()
            if stream.lane or not unsettled:
                stream.release_overheard()
            if stream.lane or not (waits and (unsettled or again)):
                del owed.streams[stream]
            elif len(owed.streams) > 1:
                owed.streams[stream] = owed.streams.pop(stream)
        else:
            owed.by = owed.urgent_by = owed.lazy_at = math.inf
        if awaited:
            composer.reading(self._neighbours.reading(owed.label, now))
        owed.packets, owed.frame = 0, composer.frame
        if again:
            owed.repeats, owed.batch_ends, owed.wait = owed.repeats - 1, math.inf, 0.0
            owed.by = now + REPEAT_GAP * self._radio.turns.frame
        if not owed.streams:
            del self.owed[owed.label]
        elif owed.periodic_at < math.inf:
            owed.periodic_at = now + REPORT_PERIOD if now + 1.3 * REPORT_PERIOD < owed.batch_ends else math.inf

    def _owe(self, stream: Stream, position: int, waits: bool) -> Owed:
        """Those between the talker and this node that count on this node must hear the report too."""
        route, label = stream.route, stream.labels[position]
        owed = self._to(label)
        if stream not in owed.streams or (waits and not owed.streams[stream]):
            owed.streams[stream] = waits
            counts = not waits or route.next[position] == stream.me
            owed.stakes[label] = max(owed.stakes.get(label, 0.0), STAKE if counts else BYSTANDER_STAKE)
            for at in range(max(position + 1, stream.me - REACH), stream.me):
                if waits and route.next[at] == stream.me:
                    owed.stakes[stream.labels[at]] = STAKE
        return owed


def _repeats(chance: float) -> int:
    """Over a weak link, copies of a report cost less than the polls that they spare."""
    return min(MOST_COPIES, math.ceil(math.log(UNHEARD) / math.log(1 - min(0.99, max(0.01, chance))))) - 1
