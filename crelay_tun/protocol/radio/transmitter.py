"""The sending side of one channel: each frame's rate and length, the pacing of frames, and the node's turns."""

import math
import random
from collections import deque
from typing import Final

from crelay_tun.protocol.format.constants import LONG_FRAME
from crelay_tun.protocol.format.draft import FrameDraft
from crelay_tun.protocol.format.frames import Frame
from crelay_tun.protocol.format.readings import Reading
from crelay_tun.protocol.neighbours.table import MAX_NEIGHBOURS, Neighbours
from crelay_tun.protocol.phy import FCS_BYTES, FRAMING, FULL_PACKET, MAC_BYTES, SEALED_PACKET, Phy
from crelay_tun.protocol.radio.crowding import Crowding
from crelay_tun.protocol.radio.frame_limit import FrameLimit
from crelay_tun.protocol.radio.pacer import AWAITED, Pacer, QueuedFrame
from crelay_tun.protocol.radio.round_trip import RoundTrip
from crelay_tun.protocol.radio.turns import Turns
from crelay_tun.protocol.rates.control import STAKE, Audience, RateChoice, RateControl
from crelay_tun.protocol.rates.curves import rate_heard
from crelay_tun.protocol.rates.driver_rates import DriverRates
from crelay_tun.protocol.rates.outbound_signal import FORECAST_FOR, OutboundSignal
from crelay_tun.protocol.rates.protection import LONG_LEVEL, SHORT_LEVEL, Damage
from crelay_tun.protocol.report import AdapterReport
from crelay_tun.protocol.settings import Radio

BUSY_FRAMES: Final = 4  # full frames' time after a long frame in which another is likely
IDLE_FRAMES: Final = 2  # full frames' time with no long frame, after which nobody seems to have bulk packets waiting
BUSY_SHARE: Final = 0.85  # of the air time in use, for which the clock of free air stands still
FIRST_DELAY: Final = 0.001  # seconds that two hosts are assumed to add to an answer, until it is measured
MISS_GAPS: Final = 4.0  # gaps in which missed answers count as one: on crowded air they are mostly collisions
FRAME_PRICE: Final = 0.0002  # seconds that one more frame costs besides its own, in collisions
LIKELY: Final = 0.3  # worth of a frame from which a further forwarder has a say in its protection
RIDES: Final = 0.85  # chance of arriving from which something goes in a frame that is for another neighbour


class Transmitter:
    def __init__(self, radio: Radio, neighbours: Neighbours, rng: random.Random) -> None:
        self.index, self.rng = radio.index, rng  # the port
        self.pacer = Pacer()
        self.neighbours = neighbours
        self._driver, self._body = DriverRates(radio.rates), FrameLimit(radio.max_body)
        self._used = 0.0  # seconds of air, heard or sent
        self._crowding = Crowding()
        self._last_long = -math.inf  # when a long frame was last heard or sent
        self._meant_for = -1  # the label of the latest long frame's next hop, if that sends readings
        self._recent: deque[QueuedFrame] = deque(maxlen=AWAITED)  # not yet named by a neighbour
        self._counter = 0  # of the latest frame
        self._round_trips: dict[int, RoundTrip] = {}  # by label and lane
        self._choices: dict[int, RateChoice] = {}  # the latest for bulk data, by next hop
        self._use_rates()
        self.turns = Turns(min(rate.turn(FULL_PACKET) for rate in self.rates), rng)

    def configure(self, radio: Radio) -> None:
        if radio.rates != self._driver.asked:
            self._driver = DriverRates(radio.rates)
            self._use_rates()
        if radio.max_body != self._body.most:
            self._body = FrameLimit(radio.max_body)

    def forget_driver(self) -> None:
        """Learn afresh which rates it ignores. Neighbours' readings have said that."""
        if self._driver.usable != self._driver.asked:
            self._driver = DriverRates(self._driver.asked)
            self._use_rates()

    def _use_rates(self) -> None:
        self.rates = self._driver.usable
        self._control, self.automatic = RateControl(self.rates), len(self.rates) > 1
        self.slowest = self._control.slowest
        self._wait = self.slowest.wait
        self._choices.clear()
        self._chosen_for: Audience | None = None
        self._chosen_at, self._chosen_body = -math.inf, 0

    def report(self) -> AdapterReport:
        stuck, body = self._driver.stuck, self._body
        asked = () if stuck or self.rates is self._driver.asked else self._driver.asked
        ignored = tuple(rate.name for rate in asked if rate not in self.rates)
        name = stuck.name if stuck else None
        return AdapterReport(body.limit, body.found, name, ignored, self.pacer.verdict)

    # Rates and lengths.

    @property
    def body(self) -> int:
        return self._body.limit

    @property
    def body_in_doubt(self) -> bool:
        """Whether so many long frames may have vanished that an answer should come before any more go."""
        return self._body.in_doubt and self._meant_for >= 0

    def fix_long(self, draft: FrameDraft, audience: Audience, now: float) -> bool:
        """Set a draft up for a batch's frame. Returns whether packets are cut to fill it."""
        to, reads = audience.next_hop, audience.gives_readings
        self._meant_for = to if reads else -1
        body = min(audience.body, self._body.next(now) if reads or self._body.found else self._body.most)
        splits = audience.takes_pieces and (self._control.splits or self.body < FULL_PACKET)
        if audience is not self._chosen_for or body != self._chosen_body or now >= self._chosen_at + FORECAST_FOR:
            self._chosen_for, self._chosen_at, self._chosen_body = audience, now, body
            if len(self._choices) > MAX_NEIGHBOURS:
                self._choices.clear()
            if (next_hop := self.neighbours.outbound(to)) is None:
                self._choices[to] = RateChoice(self.slowest, body, {})
            else:
                ahead = self._known(audience.progress)
                labels = [label for label, _ in audience.progress if self.neighbours.outbound(label)]
                self._choices[to] = self._control.for_data(
                    ahead, labels, next_hop, body, splits, self.pacer.starts(now)
                )
        choice = self._choices[to]
        draft.fix(choice.rate, choice.body)
        draft.protect(max(self.damage(label, True).level(LONG_LEVEL) for label in (to, *self._likely(choice))))
        for label, _ in audience.progress:
            draft.aim(label, 0.0)
        draft.address(to)
        return splits

    def _likely(self, choice: RateChoice) -> list[int]:
        return [label for label, chance in choice.chances.items() if chance > LIKELY]

    def damage(self, label: int, long: bool) -> Damage:
        outbound = self.neighbours.quality(label).outbound
        return outbound.long_damage if long else outbound.short_damage

    def chances(self, next_hop: int) -> dict[int, float]:
        """By label: what the latest long frame for a next hop was worth to each forwarder. Empty where unknown."""
        return self._choices[next_hop].chances if self.automatic else {}

    def fix_short(self, draft: FrameDraft, size: int, now: float) -> None:
        """Set a draft up for about so many bytes, at the rate that suits its stakes."""
        draft.fix(self._rate_for_few(draft, size, now), draft.body)
        draft.protect(max(self.damage(label, False).level(SHORT_LEVEL) for label, _ in draft.stakes))

    def rate_for(self, draft: FrameDraft, now: float) -> Phy:
        return draft.rate or self._rate_for_few(draft, draft.size + draft.data_size, now)

    def _rate_for_few(self, draft: FrameDraft, size: int, now: float) -> Phy:
        listeners = self._known(draft.stakes)
        if not listeners or len(listeners) < len(draft.stakes):
            return self.slowest
        return self._control.for_few(listeners, MAC_BYTES + FRAMING + size, self.pacer.starts(now))

    def suits(self, draft: FrameDraft, label: int, size: int, now: float) -> bool:
        """Whether so many bytes for a neighbour are better off in this frame than in one of their own."""
        rate, outbound = draft.rate or self.slowest, self.neighbours.outbound(label)
        if outbound is None:
            return rate is self.slowest
        if rate is not self.slowest and self._control.chance(outbound, rate, self.pacer.starts(now)) < RIDES:
            return False
        if size * 8e-6 / rate.mbps < self._wait + FRAME_PRICE:
            return True
        return size * 8e-6 / rate.mbps < self.short_rate(label, now).turn(MAC_BYTES + FRAMING + size) + FRAME_PRICE

    def short_rate(self, label: int, now: float) -> Phy:
        """The rate of a short frame for one neighbour."""
        if (outbound := self.neighbours.outbound(label)) is None:
            return self.slowest
        return self._control.for_few([(outbound, STAKE)], MAC_BYTES + 2 * FRAMING, self.pacer.starts(now))

    def seconds_for(self, label: int, size: int) -> float:
        """The air time of so many bytes of bulk data for a next hop, at the latest rate."""
        choice = self._choices.get(label)
        if choice is None:
            return self.turns.frame * (1 + size / SEALED_PACKET)
        body = choice.body if self._control.splits else SEALED_PACKET + FRAMING
        return choice.rate.turn(0) + size * choice.rate.byte_seconds(body)

    def rate_to(self, label: int, now: float) -> str:
        """The name of the rate that bulk data for a neighbour would have now."""
        if (outbound := self.neighbours.outbound(label)) is None:
            return self.slowest.name
        return self._control.for_data([(outbound, 1.0)], [label], outbound, self.body, True, now).rate.name

    def rate_near(self, db: float) -> Phy:
        return self._control.near(db)

    def _known(self, weights: list[tuple[int, float]]) -> list[tuple[OutboundSignal, float]]:
        return [(found, weight) for label, weight in weights if (found := self.neighbours.outbound(label))]

    # What neighbours say, and fail to.

    def round_trip(self, label: int, lane: int) -> RoundTrip:
        found = self._round_trips.get(2 * label + lane)
        if found is None:
            if len(self._round_trips) >= 2 * MAX_NEIGHBOURS:
                del self._round_trips[next(iter(self._round_trips))]
            found = self._round_trips[2 * label + lane] = RoundTrip(
                self.slowest.turn(FRAMING + MAC_BYTES) + FIRST_DELAY
            )
        return found

    def unanswered(self, label: int, now: float) -> None:
        if outbound := self.neighbours.outbound(label):
            outbound.unanswered(MISS_GAPS * self.gap(now), now)
            self._chosen_at = -math.inf

    def answered(self, label: int) -> None:
        if outbound := self.neighbours.outbound(label):
            outbound.answered()

    def has_heard(self, label: int, frame: QueuedFrame) -> bool:
        """Whether a neighbour's latest reading says that it has heard a frame."""
        outbound = self.neighbours.outbound(label)
        return outbound is not None and outbound.has_heard(frame.counter)

    def infer_fate(self, label: int, frame: QueuedFrame, arrived: bool) -> None:
        if outbound := self.neighbours.outbound(label):
            outbound.infer_fate(frame.counter, arrived)

    def ended_batch(self, audience: Audience, now: float) -> None:
        self._chosen_at = -math.inf
        for label, _ in audience.progress:
            if label != audience.next_hop and (outbound := self.neighbours.outbound(label)):
                outbound.left_out(now)

    def told(self, label: int, reading: Reading, now: float) -> int:
        """A neighbour has said how it hears this node. Returns the counter of the latest frame that it has heard."""
        counter, recent, named = self._counter - (self._counter - reading.counter & 0xFFFF), self._recent, None
        while recent and recent[0].counter <= counter:
            named = recent.popleft()
        if named is not None:
            self.pacer.arrived(named, now)
            if reading.db is not None and recent:  # the frame that it names has only just been heard
                self.pacer.retime(list(recent), 2 * self.turns.lone_turn, now - self.round_trip(label, 0).smoothed)
        limit = self._body.limit
        self._body.told(reading.longest, reading.counter, label == self._meant_for, now)
        if reading.mbps:
            self._driver.told(reading.counter, reading.mbps)
        changed = self._driver.usable is not self.rates
        if changed:
            self._use_rates()
        if outbound := self.neighbours.outbound(label):
            if changed or self._body.limit < limit:
                outbound.forget_sent()
            outbound.told(reading, counter, now)
        self._chosen_at = -math.inf
        return counter

    # The air.

    def send(
        self, queued: QueuedFrame, rate: Phy, frame: bytes, counter: int, draft: FrameDraft | None, now: float
    ) -> Phy:
        """Returns the rate to ask the driver for. A frame with no draft is a key message, which has no counter."""
        size = len(frame) + FCS_BYTES
        seconds = rate.airtime(size)
        self.pacer.send(queued, frame, seconds, seconds + rate.wait, counter, now)
        self._use(size, seconds, 0.0 if draft is None else draft.hold, 0, now)
        if draft is None:
            return self._driver.ask(rate, counter, False)
        self._recent.append(queued)
        self._counter = counter
        if draft.data and self._meant_for >= 0:
            self._body.sent(size - MAC_BYTES, counter)
        if draft.stakes and rate in self.rates:
            sent = self._control.sent(rate, size >= LONG_FRAME, counter, seconds)
            for label in dict(draft.stakes):
                if outbound := self.neighbours.outbound(label):
                    outbound.sent(sent)
        return self._driver.ask(rate, counter, bool(draft.data))

    def heard(self, frame: Frame, live: bool, size: int, mbps: float | None, now: float) -> None:
        """Note a frame of this mesh."""
        seconds = ((rate_heard(mbps) if mbps else None) or self.slowest).airtime(size)
        self.pacer.heard(seconds, now)
        if live:
            self._use(size, seconds, frame.hold, self.neighbours.quality(frame.label).missed, now)

    def taken_until(self, now: float) -> float:
        """When another node's turn should end, and this node's frames should have left."""
        return max(self.turns.quiet_until, self.pacer.starts(now))

    def busy(self, now: float) -> bool:
        """Whether a frame handed over now will probably wait behind a long one."""
        turns = self.turns
        return now < turns.quiet_until or now - self._last_long < BUSY_FRAMES * turns.frame or turns.taken

    @property
    def idle_at(self) -> float:
        """When the air will seem to have no bulk packets waiting, unless more are heard."""
        return (
            max(self.turns.quiet_until, max(self._last_long, self.pacer.starts(-math.inf)))
            + IDLE_FRAMES * self.turns.frame
        )

    def gap(self, now: float) -> float:
        return self._crowding.gap(now)

    def free_air(self, now: float) -> float:
        """A clock that nearly stops while the air is in use: a packet that waits its turn is not lost."""
        return now - BUSY_SHARE * self._used

    def _use(self, size: int, seconds: float, hold: float, missed: int, now: float) -> None:
        self._used += seconds
        turn, long = seconds + self._wait, size >= LONG_FRAME
        # Only frames outside turns crowd the air; and a full one would be no shorter for waiting.
        outside = 0.0 if (long and hold) or size >= FULL_PACKET else turn
        if outside or missed:
            self._crowding.note(outside, missed, now)
        if long:
            self._last_long = now
            self.turns.note_frame(turn)
