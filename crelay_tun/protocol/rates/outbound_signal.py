"""How strongly one neighbour will hear this node's next frame, and what became of the last ones.

A fade is the same both ways, so every frame heard is a reading of the way out. What the neighbour says that it hears
gives the difference between the two ways, and is a reading too.
"""

import math
from collections import deque
from typing import Final

from crelay_tun.protocol.format.readings import FATES, LOST, WHOLE, Reading
from crelay_tun.protocol.neighbours.inbound_signal import JITTER, InboundSignal, faded
from crelay_tun.protocol.phy import Phy
from crelay_tun.protocol.rates.curves import EfficiencyTable
from crelay_tun.protocol.rates.delivery import Delivery, Forecast
from crelay_tun.protocol.rates.protection import Damage

REPORT_PERIOD: Final = 0.014  # seconds between a next hop's reports in mid-batch; a fade moves about 1 dB in that time
STRONG_DB: Final = 26.0  # from which no fade slows a batch before it is over, so that there are none
UNLIKELY: Final = 0.02  # chance below which a run of missed answers is not put down to collisions
DEAF_AFTER: Final = 4  # further misses, after which a neighbour is taken not to hear this node
DEAF_DB: Final = 3.0  # for each miss from then on
MOST_DEAF_DB: Final = 36.0
ABSENT: Final = 0.5  # what is left of a further forwarder's worth for each batch on which it does not report
TOLD_VARIANCE: Final = 0.5  # dB², of a neighbour's reading
SKEW_GAIN: Final = 0.1  # of each difference between the two ways that is taken in
TOLD_FOR: Final = 5.0  # seconds for which readings overrule the link state
CAUTION_DB: Final = 3.0  # below the way in, towards a neighbour that tells nothing: damage may never calibrate it
FORECAST_FOR: Final = 0.004  # seconds for which a forecast stands, unless the neighbour is heard
LONG_WORTHS = (0.0, 0.65, 0.88, 1.0)  # of a frame, by its fate
SHORT_WORTHS = (0.0, 0.5, 0.5, 1.0)


class SentFrame:
    def __init__(self, counter: int, table: EfficiencyTable, index: int, rate: Phy, seconds: float) -> None:
        self.counter, self.table, self.index, self.rate, self.seconds = counter, table, index, rate, seconds


class OutboundSignal:
    def __init__(self, inbound: InboundSignal) -> None:
        self.delivery = Delivery()
        self.long_damage, self.short_damage = Damage(), Damage()
        self._inbound = inbound
        self._skew = inbound.offset - CAUTION_DB  # from this driver's dBm to that neighbour's dB
        self._told, self._told_at, self._tellings = 0.0, -math.inf, 0
        self._unanswered, self._silent_at = 0, -math.inf  # questions since its last answer, and when the latest failed
        self._presence, self._left_out_at = 1.0, -math.inf
        self._forecast, self._forecast_at, self._forecast_from = Forecast(0.0, 0.0, 0.0), -math.inf, 0.0
        self._sent: deque[tuple[SentFrame, Forecast]] = deque(maxlen=2 * FATES)
        self._tells_fates = False
        self._named = self._fates = 0  # from its latest reading

    @property
    def known(self) -> bool:
        return self._inbound.at > -math.inf

    def forecast(self, when: float) -> Forecast:
        inbound = self._inbound
        if abs(when - self._forecast_at) < FORECAST_FOR and self._forecast_from == inbound.at:
            return self._forecast
        mean = inbound.mean + self._skew
        db, variance = faded(self._told, TOLD_VARIANCE, mean, inbound.fading, when - self._told_at)
        if inbound.reads:
            heard, doubt = faded(inbound.level + self._skew, inbound.variance, mean, inbound.fading, when - inbound.at)
            # The older of the two knows little that the newer does not, so it counts for less than its variance says.
            weight = variance * variance / (variance * variance + doubt * doubt)
            db, variance = db + weight * (heard - db), min(variance, doubt)
        deafness = self._deafness() if self._unanswered else 0.0
        self._forecast = Forecast(mean, db - mean, math.sqrt(variance + JITTER), -deafness or self.delivery.probe())
        self._forecast_at, self._forecast_from = when, inbound.at
        return self._forecast

    def _deafness(self) -> float:
        """The dB that missed answers take off. The more frames are lost at any rate, the less they show."""
        excused = math.log(UNLIKELY) / math.log(max(UNLIKELY, self.delivery.loss.value)) - 1
        return min(MOST_DEAF_DB, DEAF_DB * max(0.0, self._unanswered - excused - DEAF_AFTER))

    def unanswered(self, spacing: float, now: float) -> None:
        """Misses within `spacing` seconds count as one. So do those of one frame that asks about several streams."""
        if now > self._silent_at + spacing:
            self._unanswered, self._silent_at, self._forecast_at = self._unanswered + 1, now, -math.inf

    def answered(self) -> None:
        if self._unanswered:
            self._unanswered, self._forecast_at = 0, -math.inf

    def left_out(self, now: float) -> None:
        """A batch that it might have overheard has ended. Its report, if one comes, undoes this."""
        self._presence, self._left_out_at = self.presence * ABSENT, now

    @property
    def presence(self) -> float:
        """How far it can be counted on to overhear."""
        return self._presence if self._inbound.at < self._left_out_at else 1.0

    def sent(self, frame: SentFrame) -> None:
        """A frame was meant for it, at a rate that went by the latest forecast."""
        self._sent.append((frame, self._forecast))

    def told(self, reading: Reading, counter: int, now: float) -> None:
        """Take in the neighbour's reading, from the frame just heard. `counter` is that of the frame that it names."""
        if reading.db is not None:
            self._tellings = self._tellings + 1 if now - self._told_at < TOLD_FOR else 1
            self._skew += max(SKEW_GAIN, 1 / self._tellings) * (reading.db - self._inbound.level - self._skew)
            self._told, self._told_at = reading.db, now
        self._named, self._fates = counter, reading.fates
        self._tells_fates, sent = reading.count > 0, self._sent
        slowest_lost, fastest_heard = math.inf, 0.0
        while self._tells_fates and sent and sent[0][0].counter <= counter:
            frame, forecast = sent.popleft()
            if counter - frame.counter < reading.count:
                fate = reading.fates >> 2 * (counter - frame.counter) & 3
                self._learn(frame, forecast, fate)
                (self.long_damage if frame.table.long else self.short_damage).note(fate)
                if fate != LOST:
                    fastest_heard = max(fastest_heard, frame.rate.mbps)
                elif forecast.margin <= 0:
                    slowest_lost = min(slowest_lost, frame.rate.mbps)
        self.delivery.judge(slowest_lost, fastest_heard)

    def has_heard(self, counter: int) -> bool:
        behind = self._named - counter
        return behind == 0 or (0 < behind < FATES and self._fates >> 2 * behind & 3 != LOST)

    def infer_fate(self, counter: int, arrived: bool) -> None:
        """Releases 0.1 and 0.2 tell no fates, so a frame is judged by its first packet's."""
        sent = self._sent
        while not self._tells_fates and sent and sent[0][0].counter <= counter:
            frame, forecast = sent.popleft()
            if frame.counter == counter:
                self._learn(frame, forecast, WHOLE if arrived else LOST)

    def _learn(self, frame: SentFrame, forecast: Forecast, fate: int) -> None:
        worth = (LONG_WORTHS if frame.table.long else SHORT_WORTHS)[fate]
        self.delivery.learn(frame.table, frame.index, frame.rate, frame.seconds, forecast, worth)

    def forget_sent(self) -> None:
        """What became of the latest frames was not the rates' doing."""
        self._sent.clear()
        self.delivery = Delivery()

    def age(self, mean: float | None, seconds: float, now: float) -> None:
        """`mean` is the signal that the neighbour's link state gives, if any."""
        self.delivery.age(seconds)
        if now - self._silent_at > TOLD_FOR:
            self._unanswered = 0
        if now - self._told_at > TOLD_FOR:
            self._skew = self._inbound.offset - CAUTION_DB if mean is None else mean - self._inbound.mean
