"""The source's side of a stream: its window, its choice of forwarders, and starting afresh when packets go missing.

The window is the pushback. A packet is let in only when one has arrived, so no relay ever has to drop one, and the
queue, with its drops, stays at the source, before any air time is spent.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Final

from crelay_tun.protocol.format.constants import MAX_FORWARDERS, MAX_PACKET, SEQUENCES, SPAN, TAG_BYTES
from crelay_tun.protocol.phy import FULL_PACKET, PACKET_OVERHEAD
from crelay_tun.protocol.radio.transmitter import Transmitter
from crelay_tun.protocol.relay.air_share import AirShare
from crelay_tun.protocol.relay.receiver import identity
from crelay_tun.protocol.relay.routing_quota import Quota
from crelay_tun.protocol.relay.stream import Stream
from crelay_tun.protocol.report import Counters
from crelay_tun.protocol.routing import forwarders
from crelay_tun.protocol.routing.legs import Leg
from crelay_tun.protocol.routing.router import Router
from crelay_tun.protocol.settings import Settings
from crelay_tun.protocol.switch import Flow, Switch

MAX_FLOWS = 128  # destinations and lanes with packets under way
MOST_STREAMS: Final = 3  # of one flow: the present one, and earlier ones that are draining
STALL: Final = 1.0  # seconds of free air, beyond what its packets should need, after which a stream is given up
PER_HOP, PER_TRY = 0.1, 0.05  # seconds more for each hop, and for each poll that its answers should take
ASK_URGENT, ASK_BULK = 0.15, 0.05  # seconds without news after which the source asks, besides the next two
ASK_SHARE: Final = 0.3  # of the air time that bulk packets need; an urgent one gets PER_HOP
SLOWER: Final = 5  # times their air time that packets may take, since others share the air unheard
HOLE: Final = 3  # times as long, for one packet that stays missing while others arrive
MOST_RESTARTS: Final = 3  # new streams for one packet
FIRST_WINDOW: Final = 6  # packets on a stream that replaces a failed one: a full round is long in crossing each hop
QUANTUM_SECONDS: Final = 0.4  # of air along its path, for the packets that a lone flow lets in at each turn
LONE_QUANTUM: Final = 24  # packets, at least: over a slow link, a smaller batch spends its time on reports
SHARED_QUANTUM: Final = 12  # the same however many streams share the air: some, such as broadcasts, take little of it
CAMERA_SECONDS: Final = 0.05  # for a camera: pictures queue behind more, and less cannot keep several hops busy
LEAST_QUANTUM: Final = 6  # packets, even then
LEAST_BATCH: Final = 0.5  # of a quantum: a trickle of smaller batches would spend the air on reports
WINDOW: Final = 1.3  # quanta that may be under way over several hops: more only spreads a batch out along the path
MOST_WINDOW: Final = 224  # packets; the window over one hop, where no relay can be overrun
AHEAD: Final = 2.0  # windows that the source may run ahead of its oldest undelivered packet
SWITCH_GAIN: Final = 0.06  # share of the air that other forwarders must save: costs rest on signals, which wander
SWITCH_GAP: Final = 2.0  # seconds between moves to a better path
CLEAR_GAIN: Final = 0.25  # share of the air saved, from which a move does not wait for that
ROUTE_WAIT: Final = 5.0  # seconds for which packets under way wait for a lost route to come back
IDLE: Final = 20.0  # seconds after which a flow with nothing under way is forgotten; shorter than a relay remembers


class _Opened:
    """A stream that this node is the source of."""

    def __init__(self, stream: Stream, boots: list[int | None], replaces: bool) -> None:
        self.stream, self.holders, self.route = stream, stream.holders, stream.route
        self.labels = stream.labels
        self.boots = boots  # of its forwarders: one that restarts has lost the packets that it held
        self.replaces = replaces  # a failed stream, so its window opens as packets arrive
        self.sent: dict[int, tuple[bytes, int]] = {}  # sealed packet and restarts, until it arrives
        self.sequence = self.arrived = self.base = 0
        self.arrived_at = self.base_at = self.asked_at = 0.0  # on the clock of free air


@dataclass
class _LinkFlow:
    """A flow, as this link carries it."""

    key: Flow
    peer: int
    lane: int
    boot: int
    share: AirShare
    streams: list[_Opened] = field(default_factory=list)  # the last takes new packets
    again: deque[tuple[bytes, int]] = field(default_factory=deque)  # from streams given up; within the window
    retired: bool = False  # new packets go by other links
    shared: bool = False  # or by others as well
    cost: float = 0.0  # seconds in which a full packet should arrive
    turn: int = -1  # the number of the turn in which it last let packets in
    let_in: int = 0  # packets, in that turn
    version: int = -1
    switched: float = -math.inf
    used: float = 0.0

    @property
    def under_way(self) -> int:
        return sum(opened.holders.under_way for opened in self.streams)

    @property
    def idle(self) -> bool:
        return not self.again and not any(opened.sent for opened in self.streams)


class Sources:
    def __init__(
        self,
        settings: Settings,
        mesh: Router,
        switch: Switch,
        radio: Transmitter,
        quota: Quota,
        counters: Counters,
        open_stream: Callable[[int, tuple[int, ...], int, int, float], Stream],
        drop_stream: Callable[[Stream], None],
    ) -> None:
        self.flows: dict[Flow, _LinkFlow] = {}
        self.due = math.inf  # when a flow that `offers` left out may have its turn
        self._mesh, self._switch, self._radio, self._counters = mesh, switch, radio, counters
        self._quota, self._open, self._drop = quota, open_stream, drop_stream
        self._retrying: set[Flow] = set()
        self._offering: dict[bytes, _LinkFlow] = {}  # by stream, as of the latest offers
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        self._key, self._tuning = settings.keys.send, settings.tuning

    def offers(self, now: float) -> dict[bytes, int]:
        """By stream: how many packets could be let in now."""
        found: dict[bytes, int] = {}
        self.due = math.inf
        if self._offering:
            self._offering = {}
        keys = self._switch.waiting(self._radio.index)
        if not keys and not len(self._retrying):
            return found
        for key in {*keys, *self._retrying} if self._retrying else keys:
            flow = self.flows.get(key)
            if (
                flow is None
                or flow.version != self._mesh.version
                or not flow.streams
                or flow.streams[-1].sequence == SEQUENCES
            ):
                flow = self._route(key, now)
                if flow is None or not flow.streams:
                    continue
            if flow.retired:
                continue
            if now < (when := flow.share.next_at):
                self.due = min(self.due, when)
                continue
            opened = flow.streams[-1]
            stream, holders, turns = opened.stream, opened.holders, self._radio.turns
            quantum = self._quantum(flow, now)
            window = MOST_WINDOW if len(stream.labels) == 2 else round(WINDOW * quantum)
            span = min(SPAN, round(AHEAD * window))
            if opened.replaces:  # and nothing new goes before a straggler, for which the destination holds up the rest
                span = min(span, FIRST_WINDOW + holders.base // 2)
                window = min(window, span)
            room = window - flow.under_way
            if flow.shared:
                self._switch.note_load(key, self._radio.index, flow.under_way)
            backlog = self._switch.share(key, self._radio.index) if flow.shared else self._switch.backlog(key)
            if flow.shared and not backlog and not flow.again:
                continue
            wanted = min(backlog + len(flow.again), SEQUENCES - opened.sequence)
            count = min(room, max(1, wanted), holders.base + span - opened.sequence)
            if not flow.lane:  # the rest stay in the fair queue, where they can still be overtaken or dropped
                count = min(count, quantum - max(len(stream.store.ready), flow.let_in * (flow.turn == turns.number)))
            least = min(quantum, window) * LEAST_BATCH  # a stream that replaces another starts with a small window
            if count > 0 and (count >= wanted or count >= least or stream.store.ready or flow.lane):
                found[stream.id], self._offering[stream.id] = count, flow
        return found

    def _quantum(self, flow: _LinkFlow, now: float) -> int:
        """The packets that a flow may let in at each turn. All get the same air time, over their paths."""
        if not flow.lane and self._switch.has_camera(flow.key, now):
            return max(LEAST_QUANTUM, round(CAMERA_SECONDS / flow.cost / (1 + flow.share.rivals)))
        alone = max(LONE_QUANTUM, QUANTUM_SECONDS / flow.cost)
        return max(SHARED_QUANTUM, min(MOST_WINDOW // 2, round(alone / (1 + flow.share.rivals))))

    def admit(self, stream: Stream, count: int, now: float) -> None:
        flow, holders = self._offering[stream.id], stream.holders
        opened = flow.streams[-1]
        if holders.end > opened.sequence:
            self._close(flow, opened)  # a faulty member has told of packets that were never sent
            return
        self._forget_arrived(flow, opened, now)
        if not opened.sent:
            opened.arrived_at = opened.base_at = opened.asked_at = self._radio.free_air(now)
        turn = self._radio.turns.number
        flow.used, flow.turn, flow.let_in = now, turn, count + (flow.let_in if flow.turn == turn else 0)
        size = 0
        for _ in range(count):
            sealed, restarts = flow.again.popleft() if flow.again else (self._switch.take(flow.key, now), 0)
            if sealed is None:
                break
            if len(sealed) + TAG_BYTES > MAX_PACKET:
                self._counters.dropped["too_big"] += 1
                continue
            opened.sent[opened.sequence] = sealed, restarts
            tag = self._key.packet_tag(identity(stream, opened.sequence), sealed)
            stream.obtain(opened.sequence, sealed + tag, -1, now)
            opened.sequence += 1
            size += len(sealed)
        if not flow.lane:
            flow.share.spend(size, flow.cost, now)
        if flow.shared:
            self._switch.note_load(flow.key, self._radio.index, flow.under_way)
        if not flow.again:
            self._retrying.discard(flow.key)

    def tick(self, now: float) -> None:
        for key, flow in sorted(self.flows.items(), key=lambda entry: entry[1].version):  # stalest first
            if flow.version != self._mesh.version and self._route(key, now) is None:
                continue
            flow.share.count_rivals([opened.stream.id for opened in flow.streams], now)
            for opened in list(flow.streams):
                self._watch(flow, opened, now)
            if flow.retired:
                self._give_back(flow, now)
            if flow.idle and (flow.retired or now - flow.used > IDLE):
                self._end(flow)

    def retire(self, now: float) -> None:
        for flow in list(self.flows.values()):
            for opened in list(flow.streams):
                self._close(flow, opened)
            self._give_back(flow, now)
            self._end(flow)

    def _give_back(self, flow: _LinkFlow, now: float) -> None:
        if flow.again:
            self._switch.give_back(flow.key, [sealed for sealed, _ in flow.again], now)
            flow.again.clear()
            self._retrying.discard(flow.key)

    def _forget_arrived(self, flow: _LinkFlow, opened: _Opened, now: float) -> None:
        holders = opened.holders
        if holders.arrived > opened.arrived:
            opened.sent = {number: sent for number, sent in opened.sent.items() if not holders.is_at(number, -1)}
            opened.arrived = holders.arrived
            opened.asked_at = opened.arrived_at = self._radio.free_air(now)
            self._mesh.set_stalled(flow.peer, False)
            if holders.base > opened.base:
                opened.base, opened.base_at = holders.base, opened.arrived_at

    def _watch(self, flow: _LinkFlow, opened: _Opened, now: float) -> None:
        stream, route, clock = opened.stream, opened.route, self._radio.free_air(now)
        self._forget_arrived(flow, opened, now)
        if not opened.sent:
            if opened is not flow.streams[-1] or opened.holders.end > opened.sequence:
                self._close(flow, opened)
            return
        if (
            opened is not flow.streams[-1] and stream.sender.unheard
        ):  # it keeps the window shut, and there is a better way
            self._close(flow, opened)
            return
        size = sum(len(sealed) + PACKET_OVERHEAD for sealed, _ in opened.sent.values())
        need = size / FULL_PACKET * flow.cost
        hops = stream.way_back.bit_count() - 1
        limit = STALL + SLOWER * need + PER_HOP * hops + PER_TRY * route.all_tries
        ask_after = ASK_URGENT + PER_HOP * hops if flow.lane else ASK_BULK + ASK_SHARE * need
        if clock - opened.arrived_at > limit or clock - opened.base_at > HOLE * limit:
            self._mesh.set_stalled(flow.peer, clock - opened.arrived_at > limit)
            self._close(flow, opened)
        elif clock - opened.asked_at > ask_after and not stream.store.held:
            stream.sender.ask(True)
            opened.asked_at = clock

    def _route(self, key: Flow, now: float) -> _LinkFlow | None:
        """The flow, with a stream along forwarders that are good now, or were lately; None if it cannot be had."""
        mesh, (_, peer, lane) = self._mesh, key
        member, flow, legs = mesh.members.get(peer), self.flows.get(key), self._switch.legs(key)
        leg = legs.get(self._radio.index)
        if flow is not None and member is None:
            for opened in list(flow.streams):
                self._close(flow, opened)
        if flow is not None and (member.boot != flow.boot if member else now - flow.used > ROUTE_WAIT):
            self._end(flow)
            flow = None
        if member is None or (flow is None and (leg is None or not self._make_room())):
            return None
        if not self._quota.grant(len(mesh.path(peer))):
            return flow if flow and flow.streams and flow.streams[-1].sequence < SEQUENCES else None
        if flow is None:
            flow = self.flows[key] = _LinkFlow(key, peer, lane, member.boot, AirShare(self._radio), used=now)
        flow.version, flow.retired, flow.shared = mesh.version, leg is None, len(legs) > 1
        cost = self._prune(flow)
        if leg is None:
            self._give_back(flow, now)
        else:
            flow.cost = max(leg.cost, mesh.cost(peer))
            self._follow(flow, leg, cost, now)
        return flow

    def _prune(self, flow: _LinkFlow) -> float:
        """Give up the streams that can no longer deliver. Returns the cost of the one that takes new packets."""
        graph, cost = self._mesh.channel(self._radio.index).graph, math.inf
        for opened in list(flow.streams):
            route, labels = opened.route, opened.labels
            intact = opened.boots == self._boots(labels)
            cost = forwarders.total(graph, labels[route.first : route.last + 1], self._tuning) if intact else math.inf
            if cost == math.inf:
                self._close(flow, opened)
        return cost

    def _follow(self, flow: _LinkFlow, leg: Leg, cost: float, now: float) -> None:
        """Open a new stream, if the present one is spent or there are better forwarders."""
        tuning, trail, port = self._tuning, flow.key[0], self._radio.index
        best = self._mesh.forwarders(port, leg, now)
        if not set(best).isdisjoint(trail + leg.rest) or len(trail + best + leg.rest) > MAX_FORWARDERS:
            best = leg.nodes  # a helper has a part in another leg, or there is no room to name it
        if cost < math.inf and (latest := flow.streams[-1]).sequence < SEQUENCES:
            gain = 1 - forwarders.total(self._mesh.channel(port).graph, best, tuning) / cost
            route = latest.route
            same_end = latest.labels[route.last] == best[-1]
            if same_end and (gain <= SWITCH_GAIN or (gain < CLEAR_GAIN and now - flow.switched <= SWITCH_GAP)):
                return
        if len(flow.streams) >= MOST_STREAMS:
            self._close(flow, flow.streams[0])
        labels = trail + best + leg.rest
        stream = self._open(flow.lane, labels, len(trail), len(trail + best) - 1, now)
        flow.streams.append(_Opened(stream, self._boots(labels), bool(flow.again) and not flow.lane))
        flow.switched = now

    def _make_room(self) -> bool:
        """Forget the longest idle flow, if the table is full."""
        waiting = self._switch.waiting(self._radio.index)
        if len(self.flows) >= MAX_FLOWS and (idle := [f for k, f in self.flows.items() if f.idle and k not in waiting]):
            self._end(min(idle, key=lambda flow: flow.used))
        return len(self.flows) < MAX_FLOWS

    def _boots(self, labels: tuple[int, ...]) -> list[int | None]:
        return [state.member.boot if (state := self._mesh.states.get(label)) else None for label in labels]

    def _close(self, flow: _LinkFlow, opened: _Opened) -> None:
        """Give a stream up. Its missing packets go again on the next; the destination drops any that arrive twice."""
        flow.streams.remove(opened)
        self._drop(opened.stream)
        holders = opened.holders
        for number, (sealed, restarts) in opened.sent.items():
            if holders.is_at(number, -1):
                continue
            if restarts < MOST_RESTARTS:
                flow.again.append((sealed, restarts + 1))
                self._retrying.add(flow.key)
            else:
                self._counters.dropped["path_failed"] += 1

    def _end(self, flow: _LinkFlow) -> None:
        for opened in list(flow.streams):
            self._close(flow, opened)
        if flow.again:
            self._counters.dropped["path_failed"] += len(flow.again)
        self._retrying.discard(flow.key)
        self._mesh.set_stalled(flow.peer, False)
        self._switch.note_load(flow.key, self._radio.index, 0)
        del self.flows[flow.key]
