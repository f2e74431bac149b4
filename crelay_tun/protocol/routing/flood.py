"""The flooding of link state on one channel.

A node forwards an update only while some neighbour has probably missed it, and no node with a better link to that
neighbour has sent it. The digest in each hello reveals what was still missed, and summaries then repair it. A large
mesh's summaries are long and rare. So there, a node that is one or two link states behind is sent those directly, and
every node that hears a summary compares it with its own database.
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

MISSED: Final = 0.1  # a neighbour this likely to lack an update is worth a transmission
MOST_SENDS: Final = 5  # of one update
JITTER: Final = 0.08  # seconds, so that neighbours with the same update hear each other before they all send it
FRAME_BYTES: Final = 700  # of link state in a frame, unless one alone is larger: long frames are damaged more often
FRAME_REST = 0.05  # seconds of pause after such a frame, per unit of stretch over 1, or a cold start jams the channel
FAINT: Final = 0.15  # chance of being heard above which a neighbour is sent an update
WELL: Final = 0.5  # and above which, in a large mesh, the update is repeated for it
BURST: Final = 8  # waiting updates that count as a burst: more than one node's joining or leaving causes
SUMMARY_NODES: Final = 100  # in one announcement
MOST_WANTED: Final = 16  # link states asked for in one frame
_RANGE: Final = struct.Struct(">II")
_ENTRY: Final = struct.Struct(">IH")  # the high half of an id, the low half of a sequence number


@dataclass(slots=True)
class _Update:
    due: float
    missed: dict[int, float] = field(default_factory=dict)  # by label: the chance that a neighbour lacks it
    best_heard: dict[int, float] = field(default_factory=dict)  # by label: how well it hears the best sender so far
    sends: int = 0
    asked: bool = False  # somebody is known to lack it
    introduce: bool = False  # and may lack its certificate too


class Flood:
    def __init__(self, database: Database, roster: Roster, rng: random.Random) -> None:
        self.due = math.inf
        self._database, self._roster, self._rng = database, roster, rng
        self._wanted: set[int] = set()  # the high halves of ids whose link state, or certificate, a neighbour has
        self._updates: dict[int, _Update] = {}  # by id
        self._explained: dict[int, int] = {}  # by label: the digest last answered without a summary
        self._summary_from = 0
        self._rests_until = -math.inf

    def installed(self, node: int, new: bool, now: float) -> None:
        former, update = self._updates.pop(node, None), self._schedule(node, now)
        update.asked = node == self._database.own_id
        update.introduce = new or update.asked or (former is not None and former.introduce and not former.sends)

    def offer(self, node: int, now: float, introduce: bool = False) -> None:
        """Send a node's link state, since a neighbour is known to lack it."""
        if node in self._database.states:
            update = self._schedule(node, now)
            update.asked, update.introduce = True, update.introduce or introduce

    def hear(self, value: bytes, sender: int, neighbours: list[int], now: float) -> LinkState | None:
        """Take in a flooded link state. Returns it if it has this node's id but is not its current one."""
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
        update = self._updates.get(node)
        if update and node in self._database.states and (not update.introduce or self._roster.introduces(value)):
            update.asked = False
            update.missed[sender] = update.missed[self._database.states[node].label] = 0.0
            for label in neighbours:
                chance = self._database.hearing(sender, label)
                update.missed[label] = update.missed.get(label, 1.0) * (1 - chance)
                update.best_heard[label] = max(chance, update.best_heard.get(label, 0.0))
        return None

    def fill(self, draft: FrameDraft, own_label: int, neighbours: list[int], now: float) -> None:
        """Add the updates that are due, or nearly due."""
        chances = {label: self._database.hearing(own_label, label) or 0.3 for label in neighbours}
        repeated = {label: chance for label, chance in chances.items() if self._repeats_for(label, chance)}
        size = draft.size
        while self._wanted and draft.room(2 + _RANGE.size + _ENTRY.size) >= 0:
            high = self._wanted.pop()
            held = [node for node in self._database.states if node >> 32 == high]
            draft.announce(self._summary(high, high, held[:1]), "control")
        for node, update in list(self._updates.items()):
            if update.due > now + JITTER / 2:
                continue
            needed = update.asked or any(
                update.missed.get(label, 1.0) > MISSED and chance > max(FAINT, update.best_heard.get(label, 0.0))
                for label, chance in (repeated if update.sends else chances).items()
            )
            if not needed or update.sends >= MOST_SENDS or node not in self._database.states:
                del self._updates[node]
                continue
            announcement = self._database.announcement_of(node, now, update.introduce)
            if not draft.size and draft.room(len(announcement)) < 0:
                del self._updates[node]  # too long for this adapter: other nodes must forward it
                continue
            if draft.room(len(announcement)) < 0 or (draft.size > 200 and draft.size + len(announcement) > FRAME_BYTES):
                break
            draft.announce(announcement, "control")
            update.asked, update.sends, update.due = False, update.sends + 1, now + JITTER * self._rng.uniform(1, 3)
            for label, chance in chances.items():
                update.missed[label] = update.missed.get(label, 1.0) * (1 - chance)
        self._rests_until = now + FRAME_REST * (self._database.stretch - 1) * (draft.size - size) / FRAME_BYTES
        self.due = max(self._rests_until, min((update.due for update in self._updates.values()), default=math.inf))

    def _repeats_for(self, label: int, chance: float) -> bool:
        """Whether to repeat an update for a neighbour. In a large mesh, only nodes that it hears well do so.

        In a burst of updates, as after a power cut, only the node that it hears best does: a summary repairs the rest.
        """
        state = self._database.labelled.get(label)
        if self._database.stretch == 1 or state is None or (chance >= WELL and len(self._updates) < BURST):
            return True
        return all(1 - link.short_erasure <= chance for link in state.links.values())

    def summary(self) -> bytes:
        """The link states that this node holds, for the next range of ids."""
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
        if self._database.stretch > 1 and first != last and not self._updates:  # else updates are arriving
            self._want_newer(theirs, now)

    def explain(self, digest: int, sender: int, delay: float, now: float) -> bool:
        """Offer, after a delay, what a neighbour's digest shows it to lack. Says whether that should suffice.

        Each digest is trusted only once: CRCs are linear, so the same change to two link states looks the same.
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

    def _schedule(self, node: int, now: float) -> _Update:
        update = self._updates.get(node)
        if update is None:
            update = self._updates[node] = _Update(now + JITTER * self._rng.random())
            self.due = min(self.due, max(self._rests_until, update.due))
        return update
