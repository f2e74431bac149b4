"""How strongly one neighbour will hear this node's next frame, and which rates do worse there than they should.

A fade is the same both ways, so every frame heard is a reading of the way out. What the neighbour says that it hears
gives the difference between the two ways, and is a reading too.
"""

import math
from typing import Final

from crelay_tun.protocol.neighbours.inbound_signal import COHERENCE, JITTER, InboundSignal, faded

PULSE: Final = 0.014  # seconds between a next hop's readings in mid-batch; a fade moves about 1 dB in that time
LATE_PULSE: Final = 1.7  # of those, after which one is missed
STRONG_DB: Final = 26.0  # from which no fade slows a batch before it is over, so that there are none
SILENCE_DB, MOST_SILENCE_DB = 1.5, 12.0  # taken off for each reading or answer that is missed
ABSENT: Final = 0.5  # what is left of a further forwarder's worth for each round in which it is not heard
TOLD_VARIANCE: Final = 0.5  # dB², of a neighbour's reading
SKEW_GAIN: Final = 0.1  # of each difference between the two ways that is taken in
TOLD_FOR: Final = 5.0  # seconds for which readings overrule the link state
CAUTION_DB: Final = 3.0  # below the way in, towards a neighbour that tells nothing: damage may never calibrate it
PRIOR: Final = 8.0  # packets' worth of belief that a rate does as the table says
TOLERATED: Final = 0.7  # of what the table says; collisions take up to the rest, and no slower rate would mend that
TRUST_MEMORY: Final = 8.0  # seconds in which evidence against a rate fades to 1/e


class OutboundSignal:
    def __init__(self, gauge: InboundSignal) -> None:
        self.doubts: dict[str, float] = {}  # by rate's name: the share of its worth that is left, where not all
        self._gauge = gauge
        self._skew = gauge.offset - CAUTION_DB  # from this driver's dBm to that neighbour's dB
        self._told, self._told_at, self._tellings = 0.0, -math.inf, 0
        self._missed, self._silent_at = 0, -math.inf
        self._presence, self._left_out_at = 1.0, -math.inf
        self._talked_at = self._pulse_due = -math.inf
        self._tallies: dict[str, list[float]] = {}  # by rate's name: packets expected to arrive, and that did

    @property
    def known(self) -> bool:
        return self._gauge.at > -math.inf

    def forecast(self, when: float) -> tuple[float, float]:
        """The signal in dB, and its standard deviation."""
        gauge = self._gauge
        mean = gauge.mean + self._skew
        db, variance = faded(self._told, TOLD_VARIANCE, mean, gauge.fading, when - self._told_at)
        if gauge.reads:
            heard, doubt = faded(gauge.level + self._skew, gauge.variance, mean, gauge.fading, when - gauge.at)
            # The older of the two knows little that the newer does not, so it counts for less than its variance says.
            weight = variance * variance / (variance * variance + doubt * doubt)
            db, variance = db + weight * (heard - db), min(variance, doubt)
        if missed := self.missed_since_heard:
            db -= min(MOST_SILENCE_DB, SILENCE_DB * missed) * math.exp((self._silent_at - when) / COHERENCE)
        return db, math.sqrt(variance + JITTER)

    def talking(self, now: float) -> None:
        """This node is sending it a batch. If the readings stop, a fade is the likely cause."""
        if now - self._talked_at > PULSE:
            self._pulse_due = now + LATE_PULSE * PULSE
        self._talked_at, self._pulse_due = now, max(self._pulse_due, self._gauge.at + LATE_PULSE * PULSE)
        if now > self._pulse_due and now - self._told_at < TOLD_FOR and self._told < STRONG_DB - 2:
            self.unanswered(now)
            self._pulse_due = now + PULSE

    def unanswered(self, now: float) -> None:
        self._missed, self._silent_at = self.missed_since_heard + 1, now

    @property
    def missed_since_heard(self) -> int:
        """Readings and answers."""
        return self._missed if self._gauge.at < self._silent_at else 0

    def left_out(self, now: float) -> None:
        self._presence, self._left_out_at = self.presence * ABSENT, now

    @property
    def presence(self) -> float:
        """How far it can be counted on to overhear."""
        return self._presence if self._gauge.at < self._left_out_at else 1.0

    def told(self, db: float, now: float) -> None:
        """The neighbour's reading of this moment, from the frame just heard."""
        self._tellings = self._tellings + 1 if now - self._told_at < TOLD_FOR else 1
        self._skew += max(SKEW_GAIN, 1 / self._tellings) * (db - self._gauge.level - self._skew)
        self._told, self._told_at = db, now

    def assume(self, mean: float | None, now: float) -> None:
        """The mean that the neighbour's link state gives, if any."""
        if now - self._told_at > TOLD_FOR:
            self._skew = self._gauge.offset - CAUTION_DB if mean is None else mean - self._gauge.mean

    def sent(self, rate: str, worth: float) -> None:
        tally = self._tallies.setdefault(rate, [0.0, 0.0])
        tally[0] += worth
        tally[1] += 1

    def missed(self, rate: str) -> None:
        """The neighbour has reported, and has nothing of a packet."""
        if tally := self._tallies.get(rate):
            tally[1] = max(0.0, tally[1] - 1)
            self._judge(rate, tally)

    def forgive(self) -> None:
        self._tallies.clear()
        self.doubts.clear()

    def age(self, seconds: float) -> None:
        kept = math.exp(-seconds / TRUST_MEMORY)
        for rate, tally in self._tallies.items():
            tally[0] *= kept
            tally[1] *= kept
            self._judge(rate, tally)

    def _judge(self, rate: str, tally: list[float]) -> None:
        left = (tally[1] + PRIOR) / (tally[0] + PRIOR) / TOLERATED
        if left < 1:
            self.doubts[rate] = left
        else:
            self.doubts.pop(rate, None)
