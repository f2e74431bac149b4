"""A link: whatever the node sends frames on. It owns their rates and lengths, their pacing and the node's turns."""

import math
import random
from typing import Final

from crelay_tun.protocol.format.constants import LONG_FRAME
from crelay_tun.protocol.format.draft import FrameDraft
from crelay_tun.protocol.format.readings import Reading
from crelay_tun.protocol.neighbours.table import Neighbours
from crelay_tun.protocol.phy import FCS_BYTES, MAC_BYTES, RATES, Phy
from crelay_tun.protocol.radio.driver_delay import DriverDelay
from crelay_tun.protocol.radio.frame_limit import FrameLimit
from crelay_tun.protocol.radio.pacer import Pacer, QueuedFrame
from crelay_tun.protocol.radio.timing import Timing, timing_of
from crelay_tun.protocol.radio.turns import LEAST_BATCH, Crowd, Turns
from crelay_tun.protocol.rates.control import RateChoice, RateControl
from crelay_tun.protocol.rates.curves import rate_heard
from crelay_tun.protocol.rates.driver_rates import DriverRates
from crelay_tun.protocol.rates.outbound_signal import OutboundSignal
from crelay_tun.protocol.report import AdapterReport
from crelay_tun.protocol.settings import Radio

BUSY_FRAMES: Final = 4  # full frames' time after a long frame in which another is likely
BUSY_SHARE: Final = 0.85  # of the air time in use, for which the clock of free air stands still
TYPICAL: Final = timing_of(RATES["12"], RATES["6"])  # where rates are chosen, and the frames concerned are not known
RECHOOSE: Final = 0.004  # seconds for which a choice of rate stands, unless a reading comes


class Transmitter:
    def __init__(self, radio: Radio, neighbours: Neighbours, rng: random.Random) -> None:
        self.index = radio.index  # the port
        self._neighbours, self._pacer, self._turns, self._crowd = neighbours, Pacer(), Turns(rng), Crowd()
        self._driver, self._body = DriverRates(radio.rates), FrameLimit(radio.max_body)
        self._used = 0.0  # seconds of air, heard or sent
        self._sent_seconds = self._heard_seconds = 0.0
        self._last_long = -math.inf  # when a long frame was last heard or sent
        self._meant_for = -1  # the label of the latest long frame's next hop
        self._latest: QueuedFrame | None = (
            None  # the frame last handed to the driver, until it is known to have arrived
        )
        self._counter = 0  # of that frame
        self._use_rates()

    def configure(self, radio: Radio) -> None:
        if radio.rates != self._driver.asked:
            self._driver = DriverRates(radio.rates)
            self._use_rates()
        if radio.max_body != self._body.most:
            self._body = FrameLimit(radio.max_body)

    def _use_rates(self) -> None:
        self.rates = self._driver.usable
        self._rates, self.automatic = RateControl(self.rates), len(self.rates) > 1
        self.slowest = self._rates.slowest
        self._wait = self.slowest.wait
        self.timing = TYPICAL if self.automatic else timing_of(self.slowest, self.slowest)
        self._lag = DriverDelay(self.timing.frame)
        self._choice = RateChoice(self.slowest, 0, 0, 0.0)
        self._chosen_for: list[tuple[int, float]] = []
        self._chosen_at, self._chosen_body = -math.inf, 0

    def report(self) -> AdapterReport:
        stuck, body = self._driver.stuck, self._body
        asked = () if stuck or self.rates is self._driver.asked else self._driver.asked
        ignored = tuple(rate.name for rate in asked if rate not in self.rates)
        name, totals = stuck.name if stuck else None, (self._sent_seconds, self._heard_seconds)
        return AdapterReport(body.limit, body.found, name, ignored, self._pacer.verdict, (), *totals)

    # Rates and lengths.

    @property
    def body(self) -> int:
        return self._body.limit

    @property
    def body_in_doubt(self) -> bool:
        return self._body.in_doubt and self._meant_for >= 0

    def rate_for_data(
        self, ahead: list[tuple[int, float]], to: int, body: int, tells: bool, splits: bool, caution: float, now: float
    ) -> RateChoice:
        """`ahead` has each forwarder's label and progress, furthest first. `tells`: the next hop sends readings."""
        self._meant_for = to if tells else -1
        body = min(body, self._body.next(now) if tells or self._body.found else self._body.most)
        if ahead is self._chosen_for and body == self._chosen_body and now < self._chosen_at + RECHOOSE:
            return self._choice
        self._chosen_for, self._chosen_at, self._chosen_body = ahead, now, body
        next_hop = self._neighbours.outlook(to) if self.automatic else None
        if next_hop is None:
            self._choice = RateChoice(self.slowest, body, 0, 0.0)
        else:
            next_hop.talking(now)
            self._choice = self._rates.for_data(
                self._outlooks(ahead), next_hop, body, splits, caution, self._pacer.starts(now)
            )
        return self._choice

    def rate_for(self, draft: FrameDraft, now: float) -> Phy:
        if draft.rate is not None or not self.automatic:
            return draft.rate or self.slowest
        listeners = self._outlooks(draft.stakes)
        if not listeners or len(listeners) < len(draft.stakes):
            return self.slowest
        size = MAC_BYTES + draft.body - draft.room()
        return self._rates.for_few(listeners, size, draft.caution, self._pacer.starts(now))

    def rate_to(self, label: int, now: float) -> str:
        """The name of the rate that bulk data for a neighbour would have now."""
        outlook = self._neighbours.outlook(label) if self.automatic else None
        if outlook is None:
            return self.slowest.name
        return self._rates.for_data([(outlook, 1.0)], outlook, self.body, True, 0.0, now).rate.name

    def rate_near(self, db: float) -> Phy:
        return self._rates.near(db)

    def _outlooks(self, weights: list[tuple[int, float]]) -> list[tuple[OutboundSignal, float]]:
        return [(found, weight) for label, weight in weights if (found := self._neighbours.outlook(label))]

    def rechoose(self) -> None:
        self._chosen_at = -math.inf

    def unanswered(self, label: int, now: float) -> None:
        if outlook := self._neighbours.outlook(label):
            outlook.unanswered(now)
            self._chosen_at = -math.inf

    def left_out(self, label: int, now: float) -> None:
        """A forwarder beyond the next hop has had no part in a round."""
        if outlook := self._neighbours.outlook(label):
            outlook.left_out(now)

    def tally(self, label: int, rate: Phy, worth: float) -> None:
        """A packet has been sent to a next hop, with this chance."""
        if rate is not self.slowest and (outlook := self._neighbours.outlook(label)):  # there is none to go to from it
            outlook.sent(rate.name, worth)

    def missed(self, label: int, rate: Phy) -> None:
        if outlook := self._neighbours.outlook(label):
            outlook.missed(rate.name)

    def told(self, label: int, reading: Reading, now: float) -> None:
        """A neighbour has said how it hears this node."""
        if self._latest is not None and reading.counter == self._counter & 0xFFFF:
            self._pacer.arrived(self._latest, now)
            self._lag.drained(now)
            self._latest = None
        limit = self._body.limit
        self._body.told(reading.longest, reading.counter, label == self._meant_for, now)
        if reading.mbps:
            self._driver.told(reading.counter, reading.mbps)
        if self._driver.usable is not self.rates:
            self._use_rates()
        if outlook := self._neighbours.outlook(label):
            if reading.db is not None:
                outlook.told(reading.db, now)
            if self._body.limit < limit:  # it was not the rates that failed
                outlook.forgive()
        self._chosen_at = -math.inf

    # Pacing.

    def free_at(self, now: float, filling: bool) -> float:
        """When the next frame may be built. `filling` says that one has just been."""
        return max(self._pacer.free_at(now, filling), self._lag.free_at)

    def drains_at(self, now: float) -> float:
        return self._pacer.drains_at(now)

    def overdue_at(self) -> float:
        return self._pacer.overdue_at()

    def send(self, ticket: QueuedFrame, rate: Phy, frame: bytes, counter: int, has_data: bool, now: float) -> Phy:
        """Returns the rate to ask the driver for."""
        size = len(frame) + FCS_BYTES
        seconds = rate.airtime(size)
        self._pacer.send(ticket, frame, seconds, seconds + rate.wait, now)
        self._sent_seconds += seconds + rate.wait
        if has_data and self._meant_for >= 0:
            self._body.sent(size - MAC_BYTES, counter)
        self._use(size, seconds, now)
        self._lag.sent(size < LONG_FRAME, now)
        self._latest, self._counter = ticket, counter
        return self._driver.ask(rate, counter, has_data)

    def echoed(self, frame: bytes, now: float) -> None:
        self._pacer.echoed(frame, now)

    def occupied(self, size: int, mbps: float | None) -> float:
        """Count another radio's frame, legible or not. Returns its air time."""
        seconds = ((rate_heard(mbps) if mbps else None) or self.slowest).airtime(size)
        self._heard_seconds += seconds + self._wait
        return seconds

    def heard(self, label: int | None, hold: float, size: int, mbps: float | None, now: float) -> None:
        """Note a frame of this mesh. It has a label only if it is known to be live."""
        seconds = self.occupied(size, mbps)
        self._pacer.heard(seconds, now)
        if label is not None:
            self._use(size, seconds, now)
            self._turns.hear(label, hold, self.timing, now)

    def heard_late_report(self, now: float) -> None:
        if not self._pacer.echoes:
            self._lag.heard_late(now)

    def unseen_wait(self, misses: float) -> float:
        """Seconds for which frames may still be in the driver, when so many expected answers have not come."""
        return 0.0 if self._pacer.echoes else self._lag.blind_wait(misses)

    def lag(self, now: float) -> float:
        return self._lag.seconds(now)

    # Turns.

    @property
    def quiet_until(self) -> float:
        return self._turns.quiet_until

    @property
    def has_turn(self) -> bool:
        return self._turns.claim > 0

    def taken_until(self, now: float) -> float:
        """When another node's turn should end, and this node's frames should have left."""
        return max(self._turns.quiet_until, self._pacer.starts(now))

    def busy(self, now: float) -> bool:
        """Whether a frame handed over now will probably wait behind a long one."""
        return now < self.quiet_until or now - self._last_long < BUSY_FRAMES * self.timing.frame or self.has_turn

    def free_air(self, now: float) -> float:
        """A clock that nearly stops while the air is in use: a packet that waits its turn is not lost."""
        return now - BUSY_SHARE * self._used

    def next_turn(self, stream: bytes, backs_off: bool, timing: Timing, now: float) -> float:
        return self._turns.free_from(backs_off and self._crowd.rivals(stream, now) > 0, timing)

    def begin_turn(self, seconds: float, now: float) -> None:
        self._turns.begin(seconds, now)

    def end_turn(self, timing: Timing, now: float) -> None:
        self._turns.end(timing, now)

    def note_stream(self, stream: bytes, round_: int, packets: int, now: float) -> None:
        """At a fixed rate one packet stands for a batch: it takes much air, and little of a distant one is heard."""
        self._crowd.note(stream, round_, packets if self.automatic else LEAST_BATCH, now)

    def rivals(self, stream: bytes, now: float) -> int:
        """How many other streams are sharing the air with this one."""
        return self._crowd.rivals(stream, now)

    def _use(self, size: int, seconds: float, now: float) -> None:
        self._used += seconds
        if size >= LONG_FRAME:
            self._last_long = now
