"""One node of the mesh. It is given packets, frames and the time, and is asked for frames, deliveries and its deadline.

The daemon and the simulator drive this same object.
"""

import math
import random
from collections import deque
from collections.abc import Callable
from typing import Final

from crelay_tun.coding import amps
from crelay_tun.protocol.air.link import Link
from crelay_tun.protocol.air.pacer import Ticket
from crelay_tun.protocol.air.timing import BUSY_HOST_DELAY, HOST_DELAY
from crelay_tun.protocol.ends.endpoint import Endpoint
from crelay_tun.protocol.links.discovery import Discovery
from crelay_tun.protocol.overlay.overlay import Overlay
from crelay_tun.protocol.phy import FCS_BYTES, Outgoing, Phy
from crelay_tun.protocol.relay.relay import Relay
from crelay_tun.protocol.report import Counters, Event, Report
from crelay_tun.protocol.settings import Settings
from crelay_tun.protocol.watch import Watch
from crelay_tun.protocol.wire import constants as wire
from crelay_tun.protocol.wire.announcements import Malformed, announce
from crelay_tun.protocol.wire.draft import Draft
from crelay_tun.protocol.wire.frames import Reader, Writer

MAX_EVENTS: Final = 256
PROBE: Final = bytes(range(240))  # enough data to be sampled
PROBE_LEVEL: Final = 6  # so that it can be read however damaged
MOST_UNHEARD: Final = 200  # the first release takes a gap of 256 frames for short ones lost, and drops the neighbour
LEAST_SLACK, MOST_SLACK = 0.0003, BUSY_HOST_DELAY - HOST_DELAY  # seconds
TURN_SLACK: Final = 0.3  # of what is left of a turn: its end must be noticed soon, and it may come early
CONTROL_DELAY: Final = 1.0  # seconds for which hellos and link state wait for somebody's batch to end


class Node:
    def __init__(self, settings: Settings, now: float, rng: random.Random, entropy: Callable[[int], bytes]) -> None:
        amps.prepare(settings.tuning.quantile)
        self.settings = settings
        self.counters = Counters()
        self.deliveries: deque[bytes] = deque()  # the host drains it
        self.events: deque[Event] = deque(maxlen=MAX_EVENTS)
        self.deadline = now
        boot = int.from_bytes(entropy(4))
        self._discovery = Discovery(settings, boot, now, rng, entropy)
        self.mesh = self._discovery.mesh
        self._endpoint = Endpoint(settings, boot, self.mesh, self.counters, self.events, entropy)
        self.overlay = Overlay(
            settings, self.mesh, self._endpoint, self.counters, self.events, self.deliveries, entropy
        )
        self._link = Link(settings.radios[0], self._discovery.neighbours, rng)
        self._tellings = self._discovery.tellings
        self._rates: tuple[Phy, ...] = ()  # as the link state and the routes know them
        self._unheard = 0  # frames in a row that a neighbour of the first release may have missed
        self._relay = Relay(settings, self._link, self._discovery, self._endpoint, self.counters, entropy)
        self._reader = Reader(settings.keys, self.counters)
        self._writer = Writer(settings.keys, int.from_bytes(entropy(6)))
        self._watch = Watch(self._discovery, self._link, self.events)
        self._version = -1

    def send(self, packet: bytes, now: float) -> None:
        """Take a packet from the host."""
        self.overlay.send(packet, now)

    def receive(
        self, raw: bytes, now: float, signal_dbm: float | None = None, mbps: float | None = None, link: int = 0
    ) -> None:
        """Take an 802.11 frame from the radio, damaged or not, with or without its FCS."""
        frame = self._reader.read(raw)
        if frame is None or self._writer.wrote(frame.counter):
            return
        if frame.damaged and not self.settings.tuning.repair:
            return
        if self._discovery.is_replay(frame):
            self.counters.rejected["stale"] += 1
            return
        if frame.damaged:
            self.counters.frames_repaired += 1
        else:
            self.counters.frames_whole += 1
        errors = self._discovery.errors(frame) if frame.damaged else 0
        live = self._discovery.believe(frame, len(raw), errors, signal_dbm, mbps, now)
        self._link.heard(frame.label if live else None, frame.hold, len(raw), mbps, now)
        try:
            if reading := self._discovery.hear(frame, live, now):
                self._link.told(frame.label, reading, now)
            self._relay.hear(frame, live, errors, now)
        except Malformed:
            self.counters.rejected["malformed"] += 1

    def echoed(self, frame: bytes, now: float, link: int = 0) -> None:
        """The driver has reported one of this node's frames as sent."""
        self._link.echoed(frame, now)

    def poll(self, now: float) -> list[Outgoing]:
        """Run what is due, and return the frames to inject. Call it after any input, and at `deadline`."""
        discovery, relay, endpoint, overlay = self._discovery, self._relay, self._endpoint, self.overlay
        if self._rates is not self._link.rates:
            self._rates = self._link.rates
            discovery.send_at(self._link.slowest, self._rates, now)
            relay.reconfigure(self.settings)
        if now >= discovery.deadline:
            discovery.tick(now)
            self._watch.look()
        changed, self._version = self._version != self.mesh.version, self.mesh.version
        if changed or now >= relay.deadline:
            relay.tick(now)
        if changed or now >= endpoint.deadline:
            endpoint.tick(now)
        if changed or now >= overlay.deadline:
            overlay.tick(now)
        frames: list[Outgoing] = []
        while (wake := self._link.free_at(now, bool(frames))) <= now:
            frame = self._next_frame(now, bool(frames))
            if frame is None:
                wake = min(relay.due, self._control_due(), self._link.overdue_at())
                wake = min(wake, self._tellings.due)
                break
            frames.append(frame)
        if self._version != self.mesh.version:
            wake = now
        self.deadline = min(wake, discovery.deadline, max(now, relay.deadline), endpoint.deadline, overlay.deadline)
        return frames

    def slack(self, now: float) -> float:
        """The seconds for which a busy host may let inputs gather, short of the deadline."""
        if self._relay.unhurried:
            return MOST_SLACK
        turn_left = max(self._link.quiet_until - now, self._relay.hold)
        return min(MOST_SLACK, max(LEAST_SLACK, TURN_SLACK * turn_left))

    @property
    def awaiting(self) -> bool:
        """Whether packets stand still until some frame is heard, so that the host should not put off reading."""
        return self._relay.awaiting

    def reconfigure(self, settings: Settings, now: float) -> None:
        self.settings = settings
        self._reader.use(settings.keys)
        self._writer.use(settings.keys)
        self._discovery.configure(settings, now)
        self._link.configure(settings.radios[0])
        self._relay.reconfigure(settings)
        self._endpoint.reconfigure(settings, now)
        self.overlay.reconfigure(settings, now)
        self.deadline = now

    def report(self, now: float) -> Report:
        tables = self._relay.tables() | self._endpoint.tables() | self.overlay.tables()
        return self._watch.report(self.overlay.problems(), tables, now)

    def _control_due(self) -> float:
        due = self._discovery.due
        return max(due, min(self._link.quiet_until, due + CONTROL_DELAY))

    def _next_frame(self, now: float, again: bool) -> Outgoing | None:
        discovery, link, ticket = self._discovery, self._link, Ticket(math.inf)
        draft = Draft(link.body)
        if link.automatic or now >= self._tellings.due:
            self._fill_own_frame(draft, now)
        if not draft.size:
            self._relay.fill(draft, ticket, now, again)
            rides = not link.automatic and not (again and draft.size)
            if rides and now >= (discovery.due if draft.size else self._control_due()):
                discovery.fill(draft, link.busy(now), now)
        if not draft.size:
            return None
        rate = link.rate_for(draft, now)
        if link.automatic and discovery.old_neighbours:
            self._spare_old_neighbours(draft, rate, now)
        frame = self._writer.write(discovery.label, draft)
        self.counters.count_sent(rate, len(frame) + FCS_BYTES, draft.uses, bool(draft.data))
        return link.send(ticket, rate, frame, self._writer.counter, bool(draft.data), now)

    def _fill_own_frame(self, draft: Draft, now: float) -> None:
        """Readings, probes, hellos and floods have rates of their own, so they ride on nothing."""
        discovery, link = self._discovery, self._link
        if now >= self._tellings.due:
            self._tellings.pulse(draft, now)
        elif discovery.probe_due and (db := discovery.probe()) is not None:
            draft.fix(link.rate_near(db), draft.body)
            draft.protect(PROBE_LEVEL)
            draft.announce(announce(wire.PROBE, b""))
            draft.carry(PROBE, "control")
        elif now >= self._control_due():
            discovery.fill(draft, link.busy(now), now)
        if draft.size:
            draft.promise(self._relay.hold)

    def _spare_old_neighbours(self, draft: Draft, rate: Phy, now: float) -> None:
        """They read every gap as a loss, but judge a neighbour by its short frames: so fast ones count as long."""
        self._unheard = 0 if rate is self._link.slowest else self._unheard + 1
        if self._unheard:
            draft.count_long()
        if self._unheard >= MOST_UNHEARD:
            self._discovery.hurry_hello(now)
