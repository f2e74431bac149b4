"""One wire: a session with one neighbour through one transport."""

from math import inf
from typing import Final

from crelay_tun.protocol.report import Counters
from crelay_tun.protocol.routing.discovery import Discovery
from crelay_tun.protocol.switch import Flow, Switch
from crelay_tun.protocol.udp.connection import CHUNK_BYTES, SEAL_BYTES, Connection
from crelay_tun.protocol.udp.handshake import WireGreeting, WireSession
from crelay_tun.protocol.udp.multiplexer import Multiplexer
from crelay_tun.protocol.udp.report import WireReport
from crelay_tun.protocol.udp.transport import LINK, PEER, Address, Transport
from crelay_tun.protocol.view import Wired

LINK_IDLE: Final = 1.0  # seconds between pings when there is nothing else to send
PEER_IDLE: Final = 5.0  # often enough to keep any NAT's mapping
LINK_RATE: Final = 100e6 / 8  # bytes a second, assumed until traffic has filled the wire
PEER_RATE: Final = 20e6 / 8
FULL_RECORD: Final = 1526  # bytes of a sealed full packet in the stream
LEAST_ROUND_TRIP: Final = 1e-5


class Wire:
    def __init__(
        self,
        session: WireSession,
        transport: Transport,
        discovery: Discovery,
        switch: Switch,
        counters: Counters,
        now: float,
    ) -> None:
        self.session: Final = session
        self.node: Final = session.remote.node
        self.address = session.address
        self.pending = not session.initiator  # an initiation may be a replay: nothing is sent until data decrypts
        self.heard_at = now
        self._transport = transport
        idle = LINK_IDLE if transport.kind == LINK else PEER_IDLE
        round_trip = max(LEAST_ROUND_TRIP, now - session.began)
        self.connection: Final = Connection(session, transport.longest, idle, round_trip, now)
        self.multiplexer: Final = Multiplexer(self.node, self.connection, discovery, switch, counters)

    def joins(self, transport_id: int, remote: WireGreeting) -> bool:
        """Whether it runs between this transport and the one from which the greeting came."""
        ends = self.session.transport_id, self.node, self.session.remote.transport_id
        return ends == (transport_id, remote.node, remote.transport_id)

    def silence(self, now: float) -> float:
        """Seconds for which it has left everything unanswered."""
        return 0.0 if self.connection.asked_at == inf else now - self.connection.asked_at

    def receive(self, address: Address, datagram: bytes, now: float) -> bool:
        """Whether it was genuine."""
        verdict = self.connection.receive(datagram, now)
        if verdict < 0:
            return False
        self.heard_at = now
        if self.pending:
            self.pending = False
            self.connection.timed(max(LEAST_ROUND_TRIP, now - self.session.began), now)
        if verdict > 0 and address != self.address and self._transport.kind != PEER:
            if address[0] != self.address[0]:  # a NAT's new port leaves the path as it was
                self.connection.moved(now)
            self.address = address
        return True

    def send(self, flows: list[Flow], now: float) -> list[bytes]:
        connection = self.connection
        more = self.multiplexer.write(flows, connection.allowance(now), connection.congestion.delay, now)
        return connection.send(more, now)

    def price(self, now: float) -> Wired:
        connection = self.connection
        share = 1 - (SEAL_BYTES + CHUNK_BYTES) / connection.mtu.size
        seconds = FULL_RECORD / share / self._rate(now)
        return Wired(seconds, connection.congestion.delay, connection.recovery.loss, self._transport.name)

    def report(self, carries: bool, now: float) -> WireReport:
        connection, (host, port, _) = self.connection, self.address
        return WireReport(
            self._transport.kind,
            self._transport.name,
            self.node,
            f"[{host}]:{port}" if ":" in host else f"{host}:{port}",
            "silent" if connection.silent else "up" if carries else "standby",
            8e-6 * self._rate(now),
            connection.congestion.is_measured(now),
            connection.recovery.round_trip,
            connection.recovery.loss,
            connection.mtu.size,
            connection.bytes_sent,
            connection.bytes_received,
            connection.resent,
        )

    def _rate(self, now: float) -> float:
        congestion = self.connection.congestion
        assumed = LINK_RATE if self._transport.kind == LINK else PEER_RATE
        return max(congestion.rate, 1.0 if congestion.is_measured(now) else assumed)
