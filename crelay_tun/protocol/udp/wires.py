"""Every wire of a node. It is given datagrams and the time, and leaves those to be sent in `posts`."""

from collections.abc import Callable
from math import inf
from typing import Final

from crelay_tun.protocol.format.announcements import Malformed
from crelay_tun.protocol.format.linkstate import MAX_WIRED
from crelay_tun.protocol.report import Counters
from crelay_tun.protocol.routing.discovery import Discovery
from crelay_tun.protocol.routing.legs import wire_way
from crelay_tun.protocol.settings import Settings
from crelay_tun.protocol.switch import Flow, Switch
from crelay_tun.protocol.udp.freshness import MAX_SENDERS
from crelay_tun.protocol.udp.handshake import (
    ATTEMPT_SECONDS,
    INDEX_BYTES,
    HandshakeResult,
    Handshakes,
    ReceivedGreeting,
)
from crelay_tun.protocol.udp.key_messages import KeyMessages
from crelay_tun.protocol.udp.report import WireReport
from crelay_tun.protocol.udp.transport import (
    BEACON,
    DATA,
    KNOCK,
    LINK,
    LISTEN,
    NEWS,
    PEER,
    WELCOME,
    Place,
    Post,
    Transport,
)
from crelay_tun.protocol.udp.wire import Wire
from crelay_tun.protocol.udp.wire_choice import WireChoice
from crelay_tun.secure.keys import Keyring, MeshKey

MAX_WIRES: Final = 128
MAX_PENDING: Final = 64  # welcomes that await their first datagram; the oldest makes way
MAX_POSTS: Final = 1024  # between two polls; beyond it knocks go unanswered
SWEEP_SECONDS: Final = 0.5
CALL_SECONDS: Final = 1.0  # between beacons, and between knocks
EAGER_KNOCKS: Final = 10
SLOW_CALL_SECONDS: Final = 4.0  # between the knocks after those
END_SECONDS: Final = 30.0  # of silence, after which a wire is forgotten
RETIRE_SECONDS: Final = 3.0  # for which a wire outlives its mesh key, while it shakes hands under the next
LONELY_SECONDS: Final = 5.0  # without a neighbour, after which a link or a peer is a problem
SIGN_SECONDS: Final = 10.0  # for which a hint at the cause is kept
WIRE_SLACK: Final = 0.0003  # seconds for which a busy host may let inputs gather
BUSY_SECONDS: Final = 0.1  # after a packet, for which that holds


class _TransportState:
    """What is kept for one door."""

    def __init__(self, door: Transport, now: float) -> None:
        self.door = door
        self.call_at = self.met_at = now
        self.calls = 0  # since it last had a wire
        self.foreign_at = self.own_at = self.twin_at = -inf  # when it last heard another key, this node, and a clone


class Wires:
    def __init__(
        self,
        settings: Settings,
        discovery: Discovery,
        switch: Switch,
        counters: Counters,
        hear_news: Callable[[bytes, float, str], list[bytes]],
        entropy: Callable[[int], bytes],
        now: float,
    ) -> None:
        self.posts: list[Post] = []  # the host drains it
        self.deadline = inf
        self.busy_until = -inf
        self._id, self._keys = settings.id, settings.keys
        self._discovery, self._switch, self._counters = discovery, switch, counters
        self._entropy = entropy
        self._errands = KeyMessages(hear_news, entropy, now)
        self._meeting = Handshakes(settings.id, settings.keys, entropy, now)
        self._carriers = WireChoice(discovery)
        self._doors: dict[int, _TransportState] = {}
        self._indexed: dict[int, Wire] = {}  # pending ones too
        self._ties: list[Wire] = []
        self._sweep_at = self._retire_at = inf
        self._changed = False  # which wires could carry packets
        self._full_at = -inf

    def configure(self, doors: dict[int, Transport], now: float) -> None:
        """A door keeps its number, and with it its wires, for as long as it is the same link, peer or listener."""
        for tie in list(self._indexed.values()):
            if tie.terms.door not in doors:
                self._end(tie, True, now)
        former, self._doors = self._doors, {}
        for number, door in doors.items():
            porch = self._doors[number] = former.get(number) or _TransportState(door, now)
            if door.targets != porch.door.targets:
                porch.call_at = now
            porch.door = door
        self._sweep_at = self.deadline = now

    def set_date(self, date: float, now: float) -> None:
        """The time of day, in seconds since 1970. Wires work without it, but then take seconds to come up."""
        self._meeting.set_date(date, now)
        self._errands.set_date(date, now)

    def reconfigure(self, keys: Keyring, door_key: MeshKey | None, now: float) -> None:
        self._errands.use(door_key)
        if keys != self._keys:
            self._keys = keys
            self._meeting.use(keys)
            self._retire_at = min(self._retire_at, now + RETIRE_SECONDS)
            for porch in self._doors.values():
                porch.call_at = self._sweep_at = self.deadline = now

    def receive(self, door: int, place: Place, datagram: bytes, now: float) -> None:
        if len(datagram) > INDEX_BYTES and datagram[0] == DATA:
            tie = self._indexed.get(datagram[1] << 16 | datagram[2] << 8 | datagram[3])
            if tie is not None and tie.terms.door == door:
                pending, silent = tie.pending, tie.silent
                try:
                    if tie.receive(place, datagram, now) and pending:
                        self._adopt(tie, now)
                except Malformed:
                    self._break(tie, now)
                self._changed = self._changed or silent != tie.silent
        elif datagram and door in self._doors and len(self.posts) < MAX_POSTS:
            self._meet(door, place, datagram, now)

    def tell(self, message: bytes, now: float) -> None:
        """Send a message of node keys to every neighbour that there may be, with or without a session."""
        for number, porch in self._doors.items():
            door = porch.door
            tied = [tie.place for tie in self._ties if tie.terms.door == number and door.kind != LINK]
            places = tied if tied and (door.kind == LISTEN or self.is_up(number)) else door.targets
            self.posts += [(number, place, self._errands.write([message], number, place, now)) for place in places]

    def unload(self, now: float) -> None:
        """Hand what has come to the switch and the router."""
        for tie in self._ties:
            if tie.deadline <= now:
                label = tie.label
                try:
                    if tie.unload(now):
                        self.busy_until = now + BUSY_SECONDS
                except Malformed:
                    self._break(tie, now)
                if tie.ended:
                    self._end(tie, False, now)
                self._changed = self._changed or label != tie.label
        if now >= self._sweep_at:
            self._sweep(now)
        if self._changed:
            self._changed = False
            self._carriers.choose(self._ties, now)

    def poll(self, now: float) -> None:
        deadline, chosen = self._sweep_at, self._carriers.chosen
        for tie in self._ties:
            silent = tie.silent
            carries = not silent and chosen.get(tie.label) is tie
            flows: list[Flow] = self._switch.waiting(wire_way(tie.label)) if carries else []
            if flows:
                self.busy_until = now + BUSY_SECONDS
            if flows or tie.deadline <= now or tie.owes:
                if datagrams := tie.send(flows, now):
                    self.posts.append((tie.terms.door, tie.place, datagrams))
                self._changed = self._changed or silent != tie.silent
            deadline = min(deadline, tie.deadline)
        self.deadline = now if self._changed else deadline

    def report(self, now: float) -> tuple[WireReport, ...]:
        return tuple([tie.report(self._carriers.chosen.get(tie.label) is tie, now) for tie in self._ties])

    def silences(self, now: float) -> dict[int, float]:
        """Seconds since each neighbour was heard on the wire that carries its packets, by label."""
        return {label: now - tie.heard_at for label, tie in self._carriers.chosen.items()}

    def lonely(self, now: float) -> dict[int, str]:
        """The links and peers that have had no neighbour for a while, each with the likely cause and its remedy."""
        return {
            number: _explain(porch, now)
            for number, porch in self._doors.items()
            if (porch.door.kind != LISTEN or now - porch.twin_at < SIGN_SECONDS) and now - porch.met_at > LONELY_SECONDS
        }

    def is_up(self, door: int) -> bool:
        return any(tie.terms.door == door and not tie.silent for tie in self._ties)

    def problems(self, now: float) -> list[str]:
        if now - self._full_at > SIGN_SECONDS and len(self._carriers.chosen) <= MAX_WIRED:
            return []
        return [
            f"this node can use {MAX_WIRED} neighbours over {MAX_WIRES} wires, and has more; "
            "let some nodes join through another"
        ]

    def tables(self) -> dict[str, tuple[int, int]]:
        return {
            "wires": (len(self._ties), MAX_WIRES),
            "pending_wires": (len(self._indexed) - len(self._ties), MAX_PENDING),
            "wire_callers": (self._meeting.senders, MAX_SENDERS),
        }

    def _meet(self, door: int, place: Place, datagram: bytes, now: float) -> None:
        porch, meeting, kind = self._doors[door], self._meeting, datagram[0]
        if kind == NEWS:
            if answers := self._errands.answer(datagram, door, place, now):
                self.posts.append((door, place, answers))
            return
        if kind == WELCOME:
            if terms := meeting.finish(datagram, door):
                self._adopt(self._tie(terms, now), now)
            return
        if not ((kind == KNOCK and porch.door.kind != PEER) or (kind == BEACON and porch.door.kind == LINK)):
            return
        if (read := meeting.read(datagram)) is None:
            porch.foreign_at = now
            return
        hail, key, plain = read
        if hail.node == self._id:
            if hail.boot == meeting.boot and kind == KNOCK and hail.door in self._doors:
                self._doors[hail.door].own_at = now
            elif hail.boot != meeting.boot and meeting.is_fresh(hail, True, now):
                porch.twin_at = now
        elif not meeting.is_fresh(hail, not self._is_outlived(hail), now):
            return
        elif kind == BEACON:
            self._hear_beacon(door, place, hail, now)
        elif answer := meeting.welcome(key, plain, door, place, self._free_index(), now):
            self.posts.append((door, place, [answer[0]]))
            self._tie(answer[1], now)
            if len(self._indexed) - len(self._ties) > MAX_PENDING:
                self._end(next(tie for tie in self._indexed.values() if tie.pending), False, now)

    def _is_outlived(self, hail: ReceivedGreeting) -> bool:
        """Whether its sender still answers in another life. If it has only just restarted, that soon ends."""
        return any(tie.node == hail.node and tie.terms.hail.boot != hail.boot and not tie.silent for tie in self._ties)

    def _hear_beacon(self, door: int, place: Place, hail: ReceivedGreeting, now: float) -> None:
        """Of two nodes on a link, the lower id knocks."""
        for tie in self._ties:
            if _same_wire(tie.terms, door, hail) and tie.terms.hail.boot == hail.boot and not tie.silent:
                return
        if self._id < hail.node:
            self._knock(door, place, now)

    def _knock(self, door: int, place: Place, now: float) -> None:
        self.posts.append((door, place, [self._meeting.knock(door, place, self._free_index(), now)]))

    def _tie(self, terms: HandshakeResult, now: float) -> Wire:
        door = self._doors[terms.door].door
        tie = self._indexed[terms.index] = Wire(terms, door, self._discovery, self._switch, self._counters, now)
        return tie

    def _adopt(self, tie: Wire, now: float) -> None:
        """It takes the place of the same wire's last session, and of all with the node's former life."""
        terms, porch = tie.terms, self._doors[tie.terms.door]
        for old in self._ties:
            restarted = old.node == tie.node and old.terms.hail.boot != terms.hail.boot
            redialled = porch.door.kind == PEER and old.terms.door == terms.door
            if restarted or redialled or _same_wire(old.terms, terms.door, terms.hail):
                if old.node == tie.node and not restarted:
                    tie.succeed(old)
                self._end(old, False, now)
        if len(self._ties) >= MAX_WIRES:
            self._full_at = now
            del self._indexed[terms.index]
            return
        self._ties = [*self._ties, tie]
        porch.met_at, porch.calls, self._changed = now, 0, True

    def _break(self, tie: Wire, now: float) -> None:
        self._counters.rejected["malformed"] += 1
        self._end(tie, True, now)

    def _end(self, tie: Wire, goodbye: bool, now: float) -> None:
        if self._indexed.pop(tie.terms.index, None) is not None and tie in self._ties:
            if goodbye:
                self.posts.append((tie.terms.door, tie.place, [tie.goodbye()]))
            tie.give_back(now)
            self._ties = [other for other in self._ties if other is not tie]  # a copy: callers are going through it
            self._changed = True

    def _sweep(self, now: float) -> None:
        self._sweep_at = now + SWEEP_SECONDS if self._doors else inf
        self._changed = True  # prices drift
        self._meeting.sweep(now)
        for tie in list(self._indexed.values()):
            tie.sweep(now)
            if now - tie.terms.began > ATTEMPT_SECONDS if tie.pending else tie.silence(now) > END_SECONDS:
                self._end(tie, False, now)
            elif now >= self._retire_at and tie.terms.key not in self._keys.accepted:
                self._end(tie, True, now)
        if all(tie.terms.key in self._keys.accepted for tie in self._indexed.values()):
            self._retire_at = inf
        for number, porch in self._doors.items():
            if self.is_up(number):
                porch.met_at = now
            if now >= porch.call_at:
                self._call(number, porch, now)

    def _call(self, number: int, porch: _TransportState, now: float) -> None:
        door = porch.door
        porch.call_at = now + (CALL_SECONDS if porch.calls < EAGER_KNOCKS else SLOW_CALL_SECONDS) - SWEEP_SECONDS / 2
        for tie in self._ties:
            terms = tie.terms
            if terms.door == number and terms.dialled and (tie.worn or terms.key != self._keys.send):
                self._knock(number, tie.place, now)
        if door.kind == LINK and door.targets:
            self.posts.append((number, door.targets[0], [self._meeting.beacon(number, now)]))
        elif door.kind == PEER and door.targets and not self.is_up(number):
            self._knock(number, door.targets[porch.calls % len(door.targets)], now)
            porch.calls += 1

    def _free_index(self) -> int:
        while True:
            index = int.from_bytes(self._entropy(INDEX_BYTES), "big")
            if index not in self._indexed and index not in self._meeting.attempts:
                return index


def _same_wire(terms: HandshakeResult, door: int, hail: ReceivedGreeting) -> bool:
    return terms.door == door and terms.hail.node == hail.node and terms.hail.door == hail.door


def _explain(porch: _TransportState, now: float) -> str:
    name = porch.door.name
    if now - porch.own_at < SIGN_SECONDS:
        return f"the peer {name} is this node itself; name the other machine"
    if now - porch.twin_at < SIGN_SECONDS:
        return (
            f"the node heard on {name} has this node's id, as a cloned card does; "
            "give one of them its own address, machine id or invitation"
        )
    if porch.door.kind == PEER:
        return f"the peer {name} does not answer; it needs `listen` on that port, the same key, and UDP let through"
    if now - porch.foreign_at < SIGN_SECONDS:
        return f"the nodes on the link {name} have another key; compare the fingerprints in `crelay-tun status`"
    return f"no other node is heard on the link {name}; it needs `link` too, and UDP ports 9778 and 9779 let through"
