"""One wire, which is a session with one neighbour through one door: where it is, how it fares, and what is due."""

from math import inf
from typing import Final

from crelay_tun.protocol.report import Counters
from crelay_tun.protocol.routing.discovery import Discovery
from crelay_tun.protocol.switch import Flow, Switch
from crelay_tun.protocol.udp.connection import CHUNK_BYTES, SEAL_BYTES, Connection
from crelay_tun.protocol.udp.handshake import HandshakeResult
from crelay_tun.protocol.udp.multiplexer import Multiplexer
from crelay_tun.protocol.udp.report import WireReport
from crelay_tun.protocol.udp.transport import LINK, PEER, Place, Transport
from crelay_tun.protocol.view import Wired

LINK_IDLE: Final = 1.0  # seconds between pings when there is nothing else to send
PEER_IDLE: Final = 5.0  # often enough for any NAT, and about 9 MB a day
LINK_RATE: Final = 100e6 / 8  # bytes a second, assumed until traffic has filled the wire
PEER_RATE: Final = 20e6 / 8
FULL_RECORD: Final = 1526  # bytes of a sealed full packet in the stream
LEAST_ROUND_TRIP: Final = 1e-5


class Wire:
    def __init__(
        self,
        terms: HandshakeResult,
        door: Transport,
        discovery: Discovery,
        switch: Switch,
        counters: Counters,
        now: float,
    ) -> None:
        self.terms: Final = terms
        self.node: Final = terms.hail.node
        self.place = terms.place
        self.pending = not terms.dialled  # a knock may be a replay, so nothing is sent until a datagram decrypts
        self.heard_at = now
        self._door = door
        self._assumed = LINK_RATE if door.kind == LINK else PEER_RATE
        idle, round_trip = LINK_IDLE if door.kind == LINK else PEER_IDLE, max(LEAST_ROUND_TRIP, now - terms.began)
        connection = Connection(terms.hail.index, terms.sending, terms.receiving, door.longest, idle, round_trip, now)
        self._connection = connection
        self._cargo = Multiplexer(self.node, connection.outflows, connection.inflows, discovery, switch, counters)

    @property
    def label(self) -> int:
        return self._cargo.label

    @property
    def deadline(self) -> float:
        return self._connection.deadline

    @property
    def silent(self) -> bool:
        return self._connection.silent

    @property
    def ended(self) -> bool:
        return self._connection.ended

    @property
    def worn(self) -> bool:
        return self._connection.worn

    @property
    def owes(self) -> bool:
        return self._cargo.owes

    def silence(self, now: float) -> float:
        """Seconds for which it has left everything unanswered."""
        return 0.0 if self._connection.asked_at == inf else now - self._connection.asked_at

    def goals(self) -> set[int]:
        return self._cargo.goals()

    def receive(self, place: Place, datagram: bytes, now: float) -> bool:
        """Whether it was genuine."""
        verdict = self._connection.receive(datagram, now)
        if verdict < 0:
            return False
        self.heard_at = now
        if self.pending:
            self.pending = False
            self._connection.timed(max(LEAST_ROUND_TRIP, now - self.terms.began), now)
        if verdict > 0 and place != self.place and self._door.kind != PEER:
            if place[0] != self.place[0]:  # a NAT's new port leaves the path as it was
                self._connection.moved(now)
            self.place = place
        return True

    def succeed(self, old: "Wire") -> None:
        """Take over at once from the same wire's last session, so that the routes see no gap."""
        self._cargo.assume(old.label)

    def unload(self, now: float) -> bool:
        return self._cargo.unload(now)

    def send(self, flows: list[Flow], now: float) -> list[bytes]:
        connection = self._connection
        more = self._cargo.load(flows, connection.allowance(now), connection.delay, now)
        return connection.send(more, now)

    def give_back(self, now: float) -> None:
        self._cargo.give_back(now)

    def sweep(self, now: float) -> None:
        self._cargo.sweep(now)

    def goodbye(self) -> bytes:
        return self._connection.goodbye()

    def price(self, now: float) -> Wired:
        connection = self._connection
        share = 1 - (SEAL_BYTES + CHUNK_BYTES) / connection.size
        return Wired(FULL_RECORD / share / self._rate(now), connection.delay, connection.loss, self._door.name)

    def report(self, carries: bool, now: float) -> WireReport:
        connection, (host, port, _) = self._connection, self.place
        return WireReport(
            self._door.kind,
            self._door.name,
            self.node,
            f"[{host}]:{port}" if ":" in host else f"{host}:{port}",
            "silent" if connection.silent else "up" if carries else "standby",
            8e-6 * self._rate(now),
            connection.rate(now)[1],
            connection.round_trip,
            connection.loss,
            connection.size,
            connection.bytes_sent,
            connection.bytes_received,
            connection.resent,
        )

    def _rate(self, now: float) -> float:
        rate, measured = self._connection.rate(now)
        return max(rate, 1.0 if measured else self._assumed)
