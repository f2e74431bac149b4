"""The flooding of link state on one channel.

News is passed on only while some neighbour has probably missed it and nobody better placed has sent it. What that
leaves out is found by the digest in each hello, and mended through summaries. In a large mesh those are long and rare,
so there a digest that is one or two link states behind is answered directly, and all who hear a summary learn from it.
"""

import math
import random
import struct
from dataclasses import dataclass, field
from typing import Final

from crelay_tun.protocol.format import constants as wire
from crelay_tun.protocol.format import linkstate
from crelay_tun.protocol.format.announcements import Malformed, announce
from crelay_tun.protocol.format.draft import FrameDraft
from crelay_tun.protocol.format.linkstate import LinkState
from crelay_tun.protocol.membership.roster import Roster
from crelay_tun.protocol.neighbours.table import MAX_NEIGHBOURS
from crelay_tun.protocol.routing.database import Database

MISSED: Final = 0.1  # a neighbour this likely to lack some news is worth a transmission
MOST_SENDS: Final = 5  # of one piece of news
JITTER: Final = 0.08  # seconds, so that neighbours with the same news hear each other before they all send it
FRAME_BYTES: Final = 700  # of link state in a frame, unless one alone is larger: long frames are damaged more often
FRAME_REST = 0.05  # seconds after such a frame, for each SMALL nodes beyond the first: else a cold start jams the air
FAINT, WELL = (
    0.15,
    0.5,
)  # chances of being heard, from which a neighbour is sent news; and in a large mesh, sent it again
RUSH: Final = 8  # pieces of news waiting: more than the coming or going of one node brings
SUMMARY_NODES: Final = 100  # in one announcement
MOST_WANTED: Final = 16  # link states asked for in one frame
_RANGE: Final = struct.Struct(">II")
_ENTRY: Final = struct.Struct(">IH")  # the high half of an id, the low half of a sequence number


@dataclass(slots=True)
class _News:
    due: float
    missed: dict[int, float] = field(default_factory=dict)  # by label: the chance that a neighbour lacks it
    rival: dict[int, float] = field(default_factory=dict)  # by label: how well it hears the best sender so far
    sends: int = 0
    asked: bool = False  # somebody is known to lack it
    introduce: bool = False  # and may lack its certificate too


class Flood:
    def __init__(self, database: Database, roster: Roster, rng: random.Random) -> None:
        self.due = math.inf
        self._database, self._roster, self._rng = database, roster, rng
        self._wanted: set[int] = set()  # the high halves of ids whose link state, or certificate, a neighbour has
        self._news: dict[int, _News] = {}  # by id
        self._explained: dict[int, int] = {}  # by label: the digest last answered without a summary
        self._summary_from = 0
        self._rests_until = -math.inf

    def installed(self, node: int, new: bool, now: float) -> None:
        former, news = self._news.pop(node, None), self._schedule(node, now)
        news.asked = node == self._database.own_id
        news.introduce = new or news.asked or (former is not None and former.introduce and not former.sends)

    def offer(self, node: int, now: float, introduce: bool = False) -> None:
        """Send a node's link state, since a neighbour is known to lack it."""
        if node in self._database.states:
            news = self._schedule(node, now)
            news.asked, news.introduce = True, news.introduce or introduce

    def hear(self, value: bytes, sender: int, neighbours: list[int], now: float) -> LinkState | None:
        """Take in a flooded link state. Returns it if it is this node's own, from another life."""
        outdated, node = self._database.is_outdated(value), linkstate.STAMP.unpack_from(value)[1]
        if outdated:
            self.offer(node, now)
            return None
        if former := self._database.take(value, now):
            return former
        if self._roster.lacks(node, value):
            self._want(node >> 32, now)
        else:
            self._wanted.discard(node >> 32)
        news = self._news.get(node)
        if news and node in self._database.states and (not news.introduce or self._roster.introduces(value)):
            news.asked = False
            news.missed[sender] = news.missed[self._database.states[node].label] = 0.0
            for label in neighbours:
                chance = self._database.hearing(sender, label)
                news.missed[label] = news.missed.get(label, 1.0) * (1 - chance)
                news.rival[label] = max(chance, news.rival.get(label, 0.0))
        return None

    def fill(self, draft: FrameDraft, own_label: int, neighbours: list[int], now: float) -> None:
        """Add the news that is due, or nearly so."""
        chances = {label: self._database.hearing(own_label, label) or 0.3 for label in neighbours}
        insisted = {label: chance for label, chance in chances.items() if self._insists(label, chance)}
        size = draft.size
        while self._wanted and draft.room(2 + _RANGE.size + _ENTRY.size) >= 0:
            high = self._wanted.pop()
            held = [node for node in self._database.states if node >> 32 == high]
            draft.announce(self._summary(high, high, held[:1]), "control")
        for node, news in list(self._news.items()):
            if news.due > now + JITTER / 2:
                continue
            needed = news.asked or any(
                news.missed.get(label, 1.0) > MISSED and chance > max(FAINT, news.rival.get(label, 0.0))
                for label, chance in (insisted if news.sends else chances).items()
            )
            if not needed or news.sends >= MOST_SENDS or node not in self._database.states:
                del self._news[node]
                continue
            announcement = self._database.announcement_of(node, now, news.introduce)
            if (
                not draft.size and draft.room(len(announcement)) < 0
            ):  # too long for this adapter: others must pass it on
                del self._news[node]
                continue
            if draft.room(len(announcement)) < 0 or (draft.size > 200 and draft.size + len(announcement) > FRAME_BYTES):
                break
            draft.announce(announcement, "control")
            news.asked, news.sends, news.due = False, news.sends + 1, now + JITTER * self._rng.uniform(1, 3)
            for label, chance in chances.items():
                news.missed[label] = news.missed.get(label, 1.0) * (1 - chance)
        self._rests_until = now + FRAME_REST * (self._database.stretch - 1) * (draft.size - size) / FRAME_BYTES
        self.due = max(self._rests_until, min((news.due for news in self._news.values()), default=math.inf))

    def _insists(self, label: int, chance: float) -> bool:
        """Whether to repeat news for a neighbour. A large mesh leaves that to those whom it hears better.

        In a rush of news, as after a power cut, it is left to the best: one summary then mends many misses.
        """
        state = self._database.labelled.get(label)
        if self._database.stretch == 1 or state is None or (chance >= WELL and len(self._news) < RUSH):
            return True
        return all(1 - link.short_erasure <= chance for link in state.links.values())

    def summary(self) -> bytes:
        """What this node holds, for the next stretch of ids."""
        first = self._summary_from
        nodes = sorted(node for node in self._database.states if node >> 32 >= first)
        last = nodes[SUMMARY_NODES - 1] >> 32 if len(nodes) > SUMMARY_NODES else 0xFFFFFFFF
        self._summary_from = last + 1 & 0xFFFFFFFF
        return self._summary(first, last, nodes[:SUMMARY_NODES])

    def _summary(self, first: int, last: int, nodes: list[int]) -> bytes:
        entries = [_ENTRY.pack(node >> 32, self._database.states[node].sequence & 0xFFFF) for node in nodes]
        return announce(wire.SUMMARY, _RANGE.pack(first, last) + b"".join(entries))

    def compare(self, value: bytes, delay: float, now: float) -> None:
        """Offer, after a delay, whatever a neighbour's summary lacks."""
        if len(value) < _RANGE.size or (len(value) - _RANGE.size) % _ENTRY.size:
            raise Malformed("summary of a wrong length")
        first, last = _RANGE.unpack_from(value)
        theirs = dict(_ENTRY.iter_unpack(value[_RANGE.size :]))
        for node, state in self._database.states.items():
            if first <= node >> 32 <= last:
                known = theirs.get(node >> 32)
                if known is None or 0 < (state.sequence - known) & 0xFFFF < 0x8000:
                    self.offer(node, now + delay, known is None)
        if self._database.stretch > 1 and first != last and not self._news:  # else it is likely on its way
            self._want_newer(theirs, now)

    def explain(self, digest: int, sender: int, delay: float, now: float) -> bool:
        """Offer, after a delay, what a neighbour's digest shows it to lack. Says whether that should be all.

        It is trusted once: CRCs are linear, so like changes to two link states look the same.
        """
        nodes = self._database.lacking(digest) if self._database.stretch > 1 else []
        for node in nodes:
            self.offer(node, now + delay)
        if not nodes or self._explained.get(sender) == digest:
            return False
        if len(self._explained) >= MAX_NEIGHBOURS:
            self._explained.clear()
        self._explained[sender] = digest
        return True

    def _want_newer(self, theirs: dict[int, int], now: float) -> None:
        held = {node >> 32: state.sequence for node, state in self._database.states.items()}
        revoked = {node >> 32 for node in self._roster.revoked}
        for high, sequence in theirs.items():
            known = held.get(high)
            if known is None:
                if high not in revoked and self._database.room > 0:
                    self._want(high, now)
            elif 0 < (sequence - known) & 0xFFFF < 0x8000:
                self._want(high, now)

    def _want(self, high: int, now: float) -> None:
        if len(self._wanted) < MOST_WANTED:
            self._wanted.add(high)
            self.due = min(self.due, max(self._rests_until, now + JITTER * self._rng.uniform(1, 3)))

    def _schedule(self, node: int, now: float) -> _News:
        news = self._news.get(node)
        if news is None:
            news = self._news[node] = _News(now + JITTER * self._rng.random())
            self.due = min(self.due, max(self._rests_until, news.due))
        return news
