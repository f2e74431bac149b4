"""All that a node does on one channel: it takes frames in, and chooses what goes in the next one."""

import math
import random
from collections.abc import Callable
from typing import Final

from crelay_tun.protocol.diagnostics.aim import Aim
from crelay_tun.protocol.diagnostics.air_time import UNKNOWN, AirTime
from crelay_tun.protocol.endpoint.tree_queues import TreeQueues
from crelay_tun.protocol.endpoint.tree_reader import TreeReader
from crelay_tun.protocol.format import constants as wire
from crelay_tun.protocol.format import turn_holds
from crelay_tun.protocol.format.announcements import Malformed, announce
from crelay_tun.protocol.format.draft import FrameDraft
from crelay_tun.protocol.format.frames import Frame, Writer
from crelay_tun.protocol.format.linkstate import Port
from crelay_tun.protocol.membership.key_frames import KeyFrames
from crelay_tun.protocol.phy import FCS_BYTES, Outgoing, Phy
from crelay_tun.protocol.radio.channel_groups import ChannelGroups
from crelay_tun.protocol.radio.copies import Copies, Copy, combine
from crelay_tun.protocol.radio.pacer import QueuedFrame
from crelay_tun.protocol.radio.radio_choice import RadioChoice
from crelay_tun.protocol.radio.transmitter import Transmitter
from crelay_tun.protocol.radio.turns import REPEATED
from crelay_tun.protocol.relay.relay import Relay
from crelay_tun.protocol.report import Counters
from crelay_tun.protocol.routing.topology_discovery import Discovery
from crelay_tun.protocol.settings import Radio, Settings
from crelay_tun.protocol.switch import Switch

PROBE: Final = bytes(range(240))  # enough data to be sampled
PROBE_LEVEL: Final = 6  # so that it can be read however damaged
MOST_UNHEARD: Final = 200  # release 0.1 takes a gap of 256 frames for short ones lost, and drops the neighbour
LEAST_SLACK: Final = 0.0003  # seconds for which a busy host lets inputs gather
MOST_SLACK: Final = 0.006  # the same where nobody waits on it, frame by frame
MENDING_SLACK: Final = 0.002  # and on a lossy hop, where a packet may need three tries before its window is full
ENDING: Final = 0.001  # seconds left of a turn, from which it is as good over
TURN_SLACK: Final = 0.3  # of what is left of a turn: its end must be noticed soon, and it may come early
LEAST_LULL: Final = 0.003  # seconds by which a batch may be noticed late: its first report is due after 7 ms
MOST_LULL: Final = 0.016  # seconds: just over a gap between reports, and few enough frames for a socket's buffer
MENDING_LULL: Final = 0.004  # the same on a lossy hop
CONTROL_DELAY: Final = 1.0  # seconds for which hellos and link state wait for somebody's batch to end
UNCOUNTED: Final = 0x8000  # frames ahead, where no neighbour's reading will be taken for one of a key message


class _Built:
    """A frame on its way to the driver."""

    def __init__(
        self, queued: QueuedFrame, rate: Phy, frame: bytes, draft: FrameDraft | None, radios: list[int] | None
    ) -> None:
        self.queued, self.rate, self.frame = queued, rate, frame
        self.draft = draft  # None for a key message, which the writer does not count
        self.radios = radios  # that are to send it, where there is a choice


class Transceiver:
    def __init__(
        self,
        radios: tuple[Radio, ...],
        settings: Settings,
        discovery: Discovery,
        switch: Switch,
        queues: TreeQueues,
        reader: TreeReader,
        aim: Aim,
        key_frames: KeyFrames,
        counters: Counters,
        now: float,
        rng: random.Random,
        entropy: Callable[[int], bytes],
    ) -> None:
        self.port, self.radios, self.deadline = radios[0].index, radios, now
        self._sharing: ChannelGroups | None = None  # while it is unsure which radios share a channel
        self._settings, self._discovery, self._mesh, self._counters = settings, discovery, discovery.mesh, counters
        hellos = self._hellos = discovery.open(self.port, now)
        self.neighbours = hellos.neighbours
        self.transmitter = Transmitter(radios[0], hellos.neighbours, rng)
        self._relay = Relay(settings, self.transmitter, discovery, hellos, switch, queues, reader, counters, entropy)
        self._aim = aim
        self.air_time = AirTime(radios[0].rates, now)  # for the user alone
        self._writer = Writer(settings.keys, int.from_bytes(entropy(6)))
        self._rates: tuple[Phy, ...] = ()  # as the link state and the routes know them
        self._unheard = 0  # frames in a row that a neighbour of release 0.1 may have missed
        self._version = -1
        self._copies: Copies | None = None  # these two only with several radios
        self._radio_choice: RadioChoice | None = None
        self._sending = self.port  # the radio that has this node's latest frame
        self._built: _Built | None = None  # it waits for that radio to finish
        self._key_frames = key_frames
        self._use(radios)
        self._tell_rates(now)

    def configure(
        self,
        radios: tuple[Radio, ...],
        settings: Settings,
        sharing: ChannelGroups | None,
        now: float,
    ) -> None:
        self._settings, self._sharing = settings, sharing
        self._writer.use(settings.keys)
        if radios == self.radios:
            self._relay.reconfigure(settings)
        else:
            self.transmitter.configure(radios[0])
            self._use(radios)
            self._tell_rates(now)

    def close(self, now: float) -> None:
        self._relay.close(now)
        self._discovery.close(self.port, now)

    def _use(self, radios: tuple[Radio, ...]) -> None:
        self.radios, self._sending, several = radios, self.port, len(radios) > 1
        self._copies, self._radio_choice = (Copies(len(radios)), RadioChoice(radios)) if several else (None, None)
        if self._built is not None:
            self._built.radios = None

    def _tell_rates(self, now: float) -> None:
        self._rates = self.transmitter.rates
        self._hellos.send_at(Port(self.transmitter.slowest, self._rates, self.radios[0].max_body), now)
        self._relay.reconfigure(self._settings)

    def is_live(self, frame: Frame) -> bool:
        neighbour = self.neighbours.table.get(frame.label)
        return neighbour is not None and neighbour.expects(frame)

    def wrote(self, counter: int) -> bool:
        return self._writer.wrote(counter)

    def receive(
        self, radio: int, frame: Frame, raw: bytes, signal_dbm: float | None, mbps: float | None, now: float
    ) -> None:
        if frame.damaged and not self._settings.tuning.repair:
            return
        if self._hellos.is_replay(frame):
            if self._copies is None or not self._copies.came_late(frame):
                self._counters.rejected["stale"] += 1
            return
        errors = self._hellos.errors(frame) if frame.damaged else 0
        if self._copies is None:
            self._hear(frame, len(raw), errors, signal_dbm, mbps, now)
        else:
            self._copies.add(Copy(radio, frame, raw, errors, signal_dbm, mbps), now)

    def unread(self, radio: int, size: int, mbps: float | None) -> None:
        """A frame like ours took air, but is another mesh's or beyond repair."""
        if radio == self.port:
            self.air_time.heard(UNKNOWN, size, mbps)

    def gather(self, now: float) -> None:
        """Take in the frames of which every radio has had time to hand over its copy."""
        if self._copies is None or self._radio_choice is None:
            return
        while copies := self._copies.take(now):
            signal_dbm = self._radio_choice.hear(copies, now)
            best = combine(copies)
            self._counters.frames_combined += all(best is not copy for copy in copies)
            self._hear(best.frame, len(best.raw), best.errors, signal_dbm, best.mbps, now)

    def _hear(self, frame: Frame, size: int, errors: int, signal: float | None, mbps: float | None, now: float) -> None:
        if frame.damaged:
            self._counters.frames_repaired += 1
        else:
            self._counters.frames_whole += 1
        self.air_time.heard(frame.label, size, mbps)
        live = self._hellos.believe(frame, size, errors, signal, mbps, now)
        self.transmitter.heard(frame, live, size, mbps, now)
        try:
            reading = self._hellos.hear(frame, live, now)
            if live:
                self._hear_hold(frame, now)
            self._relay.hear(
                frame, live, errors, self.transmitter.told(frame.label, reading, now) if reading else -1, now
            )
            if self._aim.wants(frame, now):
                self._aim.hear(self.port, frame, self.neighbours, live, signal, mbps, now)
        except Malformed:
            self._counters.rejected["malformed"] += 1

    def _hear_hold(self, frame: Frame, now: float) -> None:
        turns, own = self.transmitter.turns, self._hellos.label
        turns.hear(frame.label, frame.hold, frame.label < own, True, now)
        for kind, value in frame.announcements if frame.size < wire.LONG_FRAME else ():
            if kind == wire.TURNS:
                for talker, hold in turn_holds.read(value)[:REPEATED]:
                    if talker != own:
                        turns.hear(talker, hold, talker < own, False, now)

    def echoed(self, frame: bytes, now: float) -> None:
        self.transmitter.pacer.echoed(frame, now)

    def tick(self, now: float) -> None:
        if self._rates is not self.transmitter.rates:
            self._tell_rates(now)
        changed, self._version = self._version != self._mesh.version, self._mesh.version
        if changed or now >= self._relay.deadline:
            self._relay.tick(now)

    def poll(self, frames: list[Outgoing], now: float) -> None:
        """Add the frames that may go now."""
        transmitter, relay, again = self.transmitter, self._relay, False
        while (wake := transmitter.pacer.free_at(now, again)) <= now:
            built, self._built = self._built or self._build(now, again), None
            if built is None:
                wake = min(min(relay.outbox.due, self._control_due()), transmitter.pacer.overdue_at())
                wake = min(wake, min(self._aim.due_on(self.port), self._key_frames.due(self.port)))
                break
            radios = built.radios
            if radios is not None and radios != [self._sending] and (wake := transmitter.pacer.drains_at(now)) > now:
                self._built = built  # frames that overtook each other would be taken for recordings
                break
            self._sending = self.port if radios is None else radios[0]
            counter = self._writer.counter + (0 if built.draft is not None else UNCOUNTED)
            rate = transmitter.send(built.queued, built.rate, built.frame, counter, built.draft, now)
            frames.append((self._sending, rate, built.frame))
            if radios is not None:
                frames += [(radio, rate, built.frame) for radio in radios[1:]]
            if self._sharing is not None and built.draft is not None:
                self._sharing.note(self._sending, self._hellos.label, self._writer.counter % wire.COUNTER_MODULUS, now)
            again = True
        self.deadline = min(wake, max(now, relay.deadline))
        if self._copies is not None:
            self.deadline = min(self.deadline, self._copies.deadline)

    def release(self, now: float) -> bool:
        """Say of packets that waited here for another link that they have gone on. Returns whether any had."""
        return self._relay.release(now)

    def slack(self, now: float) -> float:
        if self._relay.unhurried:
            return MENDING_SLACK if self._relay.mending else MOST_SLACK
        turn_left = max(self.transmitter.turns.quiet_until - now, self.transmitter.turns.hold(now))
        return min(MOST_SLACK, max(LEAST_SLACK, TURN_SLACK * turn_left))

    def lull(self, now: float) -> float:
        left = self.transmitter.taken_until(now) - now
        if left < ENDING and self._relay.unhurried:
            return 0.0  # all frames can wait
        return min(MENDING_LULL if self._relay.mending else MOST_LULL, left + LEAST_LULL)

    @property
    def awaiting(self) -> bool:
        return self._relay.outbox.awaiting

    def key_removed(self) -> None:
        """Whoever held it may have forged neighbours' frames."""
        self.neighbours.doubt_counters()
        self.transmitter.forget_driver()

    def tables(self) -> dict[str, tuple[int, int]]:
        return self._relay.tables() | self.neighbours.tables()

    def _control_due(self) -> float:
        due = self._hellos.due
        return max(due, min(self.transmitter.turns.quiet_until, due + CONTROL_DELAY))

    def _build(self, now: float, again: bool) -> _Built | None:
        if now >= self._key_frames.due(self.port):
            return self._build_key_message(self._key_frames.take(self.port), now)
        hellos, transmitter, queued = self._hellos, self.transmitter, QueuedFrame(math.inf)
        draft = FrameDraft(transmitter.body)
        for_all = self._fill_own_frame(draft, now)
        if not for_all:
            self._relay.outbox.fill(draft, queued, now, again)
        if not draft.size:
            return None
        rate = transmitter.rate_for(draft, now)
        if hellos.old_neighbours:
            self._spare_old_neighbours(draft, rate, now)
        frame = self._writer.write(hellos.label, draft)
        choice, radios = self._radio_choice, None
        if choice is not None:
            radios = choice.for_all(self._sending, now) if for_all else [choice.best(draft.to, self._sending, now)]
        return self._count(_Built(queued, rate, frame, draft, radios), draft.uses)

    def _build_key_message(self, frame: bytes, now: float) -> _Built:
        radios = None if self._radio_choice is None else self._radio_choice.for_all(self._sending, now)
        built = _Built(QueuedFrame(math.inf), self.transmitter.slowest, frame, None, radios)
        return self._count(built, [("control", 0)])

    def _count(self, built: _Built, uses: list[tuple[str, int]]) -> _Built:
        for _ in range(1 if built.radios is None else len(built.radios)):
            self.air_time.sent(len(built.frame) + FCS_BYTES, built.rate)
            self._counters.count_sent(
                built.rate, len(built.frame) + FCS_BYTES, uses, built.draft is not None and bool(built.draft.data)
            )
        return built

    def _fill_own_frame(self, draft: FrameDraft, now: float) -> bool:
        """Beacons, probes, hellos and floods are for everybody, at rates of their own. Says whether one is due."""
        hellos, transmitter = self._hellos, self.transmitter
        if now >= self._aim.due_on(self.port):
            self._aim.fill(draft, transmitter, now)
        elif hellos.probe_due and (db := hellos.probe()) is not None:
            draft.fix(transmitter.rate_near(db), draft.body)
            draft.protect(PROBE_LEVEL)
            draft.announce(announce(wire.PROBE, b""))
            draft.carry(PROBE, "control")
        elif now >= self._control_due():
            hellos.fill(draft, transmitter.busy(now), now)
        if draft.size:
            draft.promise(self.transmitter.turns.hold(now))
        return draft.size > 0

    def _spare_old_neighbours(self, draft: FrameDraft, rate: Phy, now: float) -> None:
        """They read every gap as a loss, but judge a neighbour by its short frames: so fast ones count as long."""
        self._unheard = 0 if rate is self.transmitter.slowest else self._unheard + 1
        if self._unheard:
            draft.count_long()
        if self._unheard >= MOST_UNHEARD:
            self._hellos.hurry_hello(now)
