"""Every node's latest link state.

A node cannot tell how many others share its channel, so it assumes that all do. The cost of hellos and of each flood
then grows with the number of nodes. One factor, `stretch`, slows both so that they keep to a fixed share of air time.
"""

import math
import zlib
from collections.abc import Callable
from typing import Final

from crelay_tun.protocol.format import linkstate
from crelay_tun.protocol.format.announcements import Malformed
from crelay_tun.protocol.format.linkstate import LinkState, Release
from crelay_tun.protocol.membership.roster import Roster

MAX_NODES = 300
SMALL: Final = 16  # nodes, up to which nothing is slowed; also the hellos a second in any larger mesh
LIFETIME: Final = 1800  # seconds, in a small mesh; release 0.1 keeps nothing longer
LONGEST_LIFETIME: Final = 0xFFFF
# Nothing can supersede the last sequence number, and a forger may bring it about. So such a link state only flushes
# the older ones, and its origin starts again from zero, as in OSPF (RFC 2328, section 12.1.6).
LAST_SEQUENCE: Final = 0xFFFFFFFF
FLUSH_SECONDS: Final = 10  # its lifetime
GOOD: Final = 0.7  # erasure ratio below which a link's coming or going changes the mesh's shape
MAKE_WAY: Final = 60.0  # seconds for which a new link state is kept in a full table, though no route leads to it


class Database:
    def __init__(self, own_id: int, roster: Roster, installed: Callable[[int, bool, float], None]) -> None:
        self.states: dict[int, LinkState] = {}  # by id
        self.labelled: dict[int, LinkState] = {}  # by label; of two that clash, the lower id
        self.digest = 0
        self.version = 0
        self.changed = -math.inf
        self.reshaped = False  # a node, or what it offers, or a good link has come or gone
        self.refused = -math.inf  # when a link state was last refused because the table was full
        self.own_id, self._on_install = own_id, installed
        self._roster = roster
        self._expires: dict[int, float] = {}
        self._installed: dict[int, float] = {}
        self._bytes = 0
        self._steps: dict[int, int] = {}  # by id: the change that its latest link state made to the digest

    @property
    def stretch(self) -> float:
        """How many times slower than in a small mesh the control plane runs."""
        return max(1.0, len(self.states) / SMALL)

    @property
    def room(self) -> int:
        return MAX_NODES - len(self.states)

    @property
    def mean_bytes(self) -> float:
        """The mean size of a link state."""
        return self._bytes / max(1, len(self.states))

    def lifetime(self) -> float:
        """The lifetime of this node's link state. The cost of renewals grows with the square of the node count."""
        if self.stretch == 1 or not all(state.release is Release.LATER for state in self.states.values()):
            return float(LIFETIME)
        return min(float(LONGEST_LIFETIME), LIFETIME * self.stretch * self.stretch)

    def snapshot(self) -> dict[int, LinkState]:
        """The states by label, for routes that will account for every change so far."""
        self.reshaped = False
        return dict(self.labelled)

    def hearing(self, sender: int, receiver: int) -> float:
        """The chance that a short frame gets from one label to another."""
        state = self.labelled.get(receiver)
        link = state.links.get(sender) if state else None
        return 1 - link.short_erasure if link else 0.0

    def has_gaps(self) -> bool:
        """Whether some link leads from a node whose own link state is missing."""
        return any(label not in self.labelled for state in self.states.values() for label in state.links)

    def lacking(self, digest: int) -> list[int]:
        """The one or two nodes whose latest link states would bring this digest up to date, if there are such."""
        nodes, apart = {step: node for node, step in self._steps.items()}, digest ^ self.digest
        if apart in nodes:
            return [nodes[apart]]
        return next(([node, nodes[apart ^ step]] for step, node in nodes.items() if apart ^ step in nodes), [])

    def install(self, state: LinkState, lifetime: float, now: float) -> None:
        node, old = state.member.id, self.states.get(state.member.id)
        self.reshaped |= (
            old is None
            or (old.member, old.label) != (state.member, state.label)
            or any((old.links | state.links)[label].erasure < GOOD for label in old.links.keys() ^ state.links.keys())
            or _shape(old) != _shape(state)
        )
        before = self.digest
        self._remove(node)
        self.states[node], self._expires[node], self._installed[node] = state, now + lifetime, now
        rival = self.labelled.get(state.label)
        if rival is None or node < rival.member.id:
            self.labelled[state.label] = state
        self.digest ^= zlib.crc32(state.body)
        self._steps[node] = self.digest ^ before
        self._bytes += len(state.body)
        self.changed = now
        self._on_install(node, old is None, now)

    def is_outdated(self, value: bytes) -> bool:
        if len(value) < linkstate.STAMP.size:
            raise Malformed("short link state")
        known = self.states.get(linkstate.STAMP.unpack_from(value)[1])
        # The id, the sequence number and the boot id come first.
        return known is not None and self._roster.body_of(value) < known.body

    def take(self, value: bytes, now: float) -> LinkState | None:
        """Take in a link state that is not outdated. Returns it if it has this node's id but other content."""
        lifetime, node, _, _ = linkstate.STAMP.unpack_from(value)
        known = self.states.get(node)
        if known is None or self._roster.body_of(value) != known.body:
            if self._roster.lacks(node, value) or (state := self._roster.read_state(value, now)) is None:
                return None
            if node == self.own_id:
                return state
            if known is None and self.room <= 0:
                self.refused = now
            elif lifetime:
                self.install(state, min(lifetime, FLUSH_SECONDS) if state.sequence == LAST_SEQUENCE else lifetime, now)
        return None

    def announcement_of(self, node: int, now: float, introduce: bool = True) -> bytes:
        """A node's link state as it is flooded, with two bytes of type and length first."""
        return self.states[node].announcement(max(0.0, self._expires[node] - now), introduce)

    def review(self, nodes: list[int], now: float) -> None:
        """Validate these nodes' link states again, against the current roster."""
        for node in nodes:
            if node != self.own_id and (old := self.states.get(node)) is not None:
                value = bytes(2) + old.body + old.trailer
                state = None if node in self._roster.revoked else self._roster.read_state(value, now)
                if state is None:
                    self._remove(node)
                    self.reshaped = True
                elif state != old:
                    self.install(state, self._expires[node] - now, now)

    def expire(self, reachable: set[int], now: float) -> None:
        gone = [node for node, expires in self._expires.items() if expires <= now]
        if now - self.refused < 5:  # the table is full: drop nodes that have long been unreachable
            gone += [n for n, installed in self._installed.items() if n not in reachable and now - installed > MAKE_WAY]
        for node in gone:
            if node != self.own_id:
                self._remove(node)
                self.reshaped = True

    def _remove(self, node: int) -> None:
        self.version += 1
        if old := self.states.pop(node, None):
            del self._expires[node], self._installed[node], self._steps[node]
            self.digest ^= zlib.crc32(old.body)
            self._bytes -= len(old.body)
            if self.labelled.get(old.label) is old:
                del self.labelled[old.label]
                if others := [n for n, state in self.states.items() if state.label == old.label]:
                    self.labelled[old.label] = self.states[min(others)]


def _shape(state: LinkState) -> set[tuple[int, int]]:
    """A node's wires and each port's good links, if its link state lists them separately."""
    ports = (state.ports or {}).items()
    heard = {(number, label) for number, port in ports for label, link in port.links.items() if link.erasure < GOOD}
    return heard | {(-1, label) for label in state.wires}
