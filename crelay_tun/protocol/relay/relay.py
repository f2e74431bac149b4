"""The table of streams that this node forwards, and the way from a frame to each of them."""

import math
from collections.abc import Callable
from typing import Final

from crelay_tun.protocol.endpoint.tree_queues import TreeQueues
from crelay_tun.protocol.endpoint.tree_reader import TreeReader
from crelay_tun.protocol.format.constants import LONG_FRAME, STREAM_ID_BYTES
from crelay_tun.protocol.format.frames import Frame
from crelay_tun.protocol.format.sections import Section, read_path, read_sections
from crelay_tun.protocol.neighbours.hellos import Hellos
from crelay_tun.protocol.radio.transmitter import Transmitter
from crelay_tun.protocol.relay.junction import Junction
from crelay_tun.protocol.relay.outbox import Outbox
from crelay_tun.protocol.relay.receiver import Receiver
from crelay_tun.protocol.relay.reports import LAZY, Reports
from crelay_tun.protocol.relay.route import Route
from crelay_tun.protocol.relay.routing_quota import Quota
from crelay_tun.protocol.relay.source import MAX_FLOWS, MOST_STREAMS, Sources
from crelay_tun.protocol.relay.stream import Stream
from crelay_tun.protocol.relay.tree_stream import TreeStream
from crelay_tun.protocol.relay.trees import MAX_TREES, Trees
from crelay_tun.protocol.report import Counters
from crelay_tun.protocol.routing.topology_discovery import Discovery
from crelay_tun.protocol.settings import Settings
from crelay_tun.protocol.switch import Switch

MAX_RELAYED = 256  # streams of other sources
MAX_STORED = 2048  # packets and records of those streams, together: under 15 MB
GIVE_UP: Final = 15.0  # seconds without progress after which a relay drops a stream that it holds packets of
GIVE_UP_UNHEARD: Final = 5.0  # the same while its next hop does not answer
FORGET: Final = 30.0  # and one that it holds none of
TICK, IDLE_TICK = 0.1, 0.5  # seconds between looks at the streams, while any has packets under way and otherwise
LIVELY: Final = 1.0  # seconds since its last progress in which a stream follows the link state


class Relay:
    def __init__(
        self,
        settings: Settings,
        radio: Transmitter,
        discovery: Discovery,
        hellos: Hellos,
        switch: Switch,
        queues: TreeQueues,
        reader: TreeReader,
        counters: Counters,
        entropy: Callable[[int], bytes],
    ) -> None:
        self.streams: dict[bytes, Stream] = {}
        self._tick_at = math.inf
        self._radio, self._mesh, self._origin = radio, discovery.mesh, discovery.origin
        self._reports = Reports(hellos.neighbours, radio)
        self._junction = Junction(radio.index, self._mesh, switch, self._reports)
        self.unhurried = False  # whether no stream in use waits on this host, batch by batch
        self.mending = False  # whether, besides, packets have lately been missing most of the time
        self._holes = 0  # sections since the last tick that found an earlier packet missing, less those that did not
        self._tuning, self._entropy, self._quota = settings.tuning, entropy, Quota()
        self._certified = settings.invitation is not None
        self._receiver = Receiver(settings, counters, self._arrive)
        self._trees = Trees(settings, radio, discovery, queues, reader, self._reports, counters, entropy)
        self._sources = Sources(settings, self._mesh, switch, radio, self._quota, counters, self._open, self._drop)
        self.outbox = Outbox(self.streams, self._sources, self._trees, self._reports, radio, hellos.lose)
        self._stored = 0  # as of the last tick, plus what may have been added since

    @property
    def deadline(self) -> float:
        return -math.inf if self._quota.refused else min(self._tick_at, self._trees.deadline)

    def reconfigure(self, settings: Settings) -> None:
        self._certified = settings.invitation is not None
        self._receiver.configure(settings)
        self._sources.configure(settings)
        self._trees.configure(settings)
        for stream in self.streams.values():
            stream.route.refresh(self._mesh.channel(self._radio.index))

    def hear(self, frame: Frame, live: bool, errors: int, counter: int, now: float) -> None:
        """`counter` is that of the latest frame from this node that the sender has heard, if it says so; else -1."""
        pieces: list[tuple[Stream, Section]] = []
        for section in read_sections(frame.announcements, len(frame.data)):
            if live and section.packets and section.lane:
                self._radio.turns.note_urgent(now)
            elif live and section.packets and frame.size >= LONG_FRAME:
                self._radio.turns.note_stream(section.stream, now)
            if section.asked >= 0:
                if tree := self._trees.hear(section, frame.hold if live else 0.0, live, counter, now):
                    pieces.append((tree, section))
                continue
            stream = self.streams.get(section.stream) or self._join(section, live, now)
            if stream is None or section.position >= len(stream.labels) or section.position == stream.me:
                continue
            if self._certified and stream.relayed and stream.labels[0] not in self._mesh.states:
                continue  # a revoked node gets no help, and no report: each would only bring its packets again
            if not self._tuning.overhearing and abs(section.position - stream.me) > 1:
                continue
            if (
                section.packets
                and section.position < stream.me
                and not self._can_take(stream, len(section.packets), live)
            ):
                section.packets.clear()
            self._hear_section(stream, section, frame.hold if live else 0.0, live, counter, now)
            if section.packets and section.position < stream.me:
                pieces.append((stream, section))
        if pieces:
            self._receiver.take(pieces, frame, errors, now)

    def _hear_section(
        self, stream: Stream, section: Section, hold: float, live: bool, counter: int, now: float
    ) -> None:
        reports, holders, sender = self._reports, stream.holders, section.position
        arrived = holders.arrived
        stream.hear(section, counter, live, now)
        self._holes += 1 if holders.have[-1] else -1
        if sender > stream.me:
            if holders.arrived > arrived:
                reports.after_arrivals(stream, now + hold)
            if live and sender == stream.route.next_hop:
                reports.after_next_hop(stream, now)
            return
        if section.packets:
            reports.after_packets(stream, section, hold, live, now)
        if live and section.poll >> stream.me & 1:
            reports.after_poll(stream, sender, now)
            # A node that holds nothing polls to learn of arrivals. If this one has no fresh news, it asks in turn.
            stale = not stream.ends_here and now - stream.heard_ahead > LAZY
            if (
                stale
                and holders.have[stream.me + 1] & ~holders.have[-1]
                and not holders.backlog(sender)
                and not stream.store.held
            ):
                stream.sender.ask(True)

    def tick(self, now: float) -> None:
        self._quota.renew()
        self._sources.tick(now)
        self._trees.tick(now)
        moving, self.unhurried = False, not self._trees.moving
        graph = self._mesh.channel(self._radio.index).graph
        for stream in list(self.streams.values()):
            route, holders, idle = stream.route, stream.holders, now - stream.active
            stale = route.graph is not graph and (stream.store.held or idle < LIVELY)
            if stale and self._quota.grant(len(stream.labels)):
                route.refresh(self._mesh.channel(self._radio.index))
            patience = (
                FORGET
                if not (stream.store.held or stream.sender.waiting)
                else GIVE_UP_UNHEARD
                if stream.sender.next_hop_is_lost(now)
                else GIVE_UP
            )
            if stream.relayed and idle > patience:
                self._drop(stream)
            elif idle < GIVE_UP and holders.under_way:
                moving = True
            if idle < 2 * TICK and not stream.lane:
                self.unhurried &= route.last - route.first == 1
        self.mending, self._holes = self.unhurried and self._holes > 0, 0
        self._stored = self._count_stored()
        self._tick_at = now + (TICK if moving else IDLE_TICK) if self.streams or self._sources.flows else math.inf

    def release(self, now: float) -> bool:
        return self._junction.release(now)

    def close(self, now: float) -> None:
        """The link is going. What this node has let in and not seen arrive goes by another."""
        self._sources.retire(now)

    def tables(self) -> dict[str, tuple[int, int]]:
        return {
            "streams": (len(self.streams), MAX_RELAYED + MAX_FLOWS * MOST_STREAMS),
            "destinations": (len(self._sources.flows), MAX_FLOWS),
            "relayed_packets": (self._count_stored(), MAX_STORED),
            "multicast_streams": (len(self._trees.streams), MAX_TREES),
        }

    def _arrive(self, stream: Stream, sequence: int, sealed: bytes, now: float) -> None:
        if isinstance(stream, TreeStream):
            self._trees.arrive(stream, sealed, now)
        else:
            self._junction.arrive(stream, sequence, sealed, now)

    def _count_stored(self) -> int:
        return sum(stream.stored for stream in self.streams.values() if stream.relayed)

    def _can_take(self, stream: Stream, count: int, live: bool) -> bool:
        """A packet is acknowledged only if there is room for it, and at the end of its leg, somewhere to go."""
        if stream.ends_here and not self._junction.can_take(stream, count):
            return False
        if self._stored + count > MAX_STORED:
            self._stored = self._count_stored()
            if live and self._stored + count > MAX_STORED:  # records cost only air time, and may be of recordings
                for other in self.streams.values():
                    if other is not stream:
                        other.store.drop(packets_too=False)
                self._stored = self._count_stored()
        self._stored += count
        return self._stored <= MAX_STORED

    def _join(self, section: Section, live: bool, now: float) -> Stream | None:
        if not section.path:
            return None
        labels, way_back = read_path(section.path)
        first = max(0, (way_back & -way_back).bit_length() - 1)
        if self._origin.label not in labels[first + 1 :]:
            return None
        relayed = [stream for stream in self.streams.values() if stream.relayed]
        if len(relayed) >= MAX_RELAYED:
            oldest = min(relayed, key=lambda stream: (bool(stream.store.held), stream.active))
            if not live or oldest.store.held:  # recordings must not push out live streams
                return None
            self._drop(oldest)
        me = labels.index(self._origin.label)
        route = self._route(labels, (first, me, self._junction.end(labels, me, way_back)), section.lane)
        return self._add(Stream(section.stream, route, way_back, section.round, self._radio, now), now)

    def _open(self, lane: int, labels: tuple[int, ...], first: int, last: int, now: float) -> Stream:
        route = self._route(labels, (first, first, last), lane)
        way_back = sum(1 << at for at in route.hops_from(first))
        return self._add(Stream(self._entropy(STREAM_ID_BYTES), route, way_back, 0, self._radio, now), now)

    def _route(self, labels: tuple[int, ...], positions: tuple[int, int, int], lane: int) -> Route:
        channel = self._mesh.channel(self._radio.index)
        return Route(labels, positions, lane, channel, self._tuning)

    def _add(self, stream: Stream, now: float) -> Stream:
        self.streams[stream.id] = stream
        self._tick_at = min(self._tick_at, now + TICK)
        return stream

    def _drop(self, stream: Stream) -> None:
        stream.store.drop(packets_too=True)
        self._reports.forget(stream)
        self._junction.forget(stream)
        del self.streams[stream.id]
