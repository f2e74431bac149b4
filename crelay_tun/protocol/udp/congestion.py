"""How fast to send: at the rate that the path has been seen to deliver, after BBR. Loss alone slows nothing.

Time goes in rounds, of a round trip at least. A new wire speeds up until its rate stops growing. From then on it
repeats a cycle: one round faster, to see whether there is more; one slower, to empty the queue that this made; and
some at the measured rate. A window bounds what is under way, and with it the queue in a slow uplink.
"""

from collections import deque
from math import inf
from typing import Final

from crelay_tun.protocol.udp.loss_detection import SentDatagram

START, PROBE, DRAIN, CRUISE = 0, 1, 2, 3
GAINS = (2.9, 1.25, 0.75, 1.0)  # times the measured rate, in each of those phases
START_ROUNDS: Final = 3  # without a quarter more, which end the start
CHOKED_DELAY, CHOKED_LOSS = 1.5, 0.4  # one such round is enough with this much delay, or loss for each byte delivered
QUEUE_DELAY: Final = 1.125  # times the path's delay, from which a queue is forming
CRUISE_ROUNDS: Final = 6
MOST_DRAIN_ROUNDS: Final = 6
GROWTH: Final = 1.12  # a probe that finds this much more is repeated at once
RATE_ROUNDS: Final = 12  # the rate is the best of so many, which span a whole cycle
LEAST_ROUND: Final = 0.01  # seconds; over less, the hosts' batching decides what seems to be delivered
MOST_DRY: Final = 0.2  # share of a round with nothing to send, beyond which it does not show the path's limit
STALE_SECONDS: Final = 120.0  # after which a rate that was not tested again may have grown by any amount
DELAY_SECONDS: Final = 10.0  # the path's own delay is the least round trip in one to two such spans

FULL: Final = 1400  # bytes of a typical datagram
FIRST_WINDOW: Final = 24 * FULL  # TCP's first ten packets, with their seals and their copies
LOADED: Final = 20 * FULL  # bytes in a round from which its delay counts: a lone datagram may be late for any reason
LEAST_WINDOW: Final = 4 * FULL
LEAST_RATE: Final = 2000.0  # bytes a second
HOST_SECONDS: Final = 0.012  # that the window allows for the two hosts' batches and delayed acknowledgements
BURST_SECONDS: Final = 0.002  # of sending, at once after a pause
LATE_SECONDS: Final = 0.01  # that are made up for when the host wakes late
LATE_TRIPS: Final = 0.5  # or so much of a round trip: what is not made up lowers the measured rate, round after round
STEP_SECONDS: Final = 0.001  # between wakings, at least
MOST_MADE_UP: Final = 0.2  # of random loss; with more, the slower round might no longer be below the path's rate
GENTLE_MEMORY: Final = 400  # datagrams over which random loss is taken


class CongestionControl:
    def __init__(self, round_trip: float, now: float) -> None:
        self.rate = 0.0  # bytes a second that the bottleneck passes, with those that are then lost at random
        self.delay = self._next_delay = round_trip
        self.gentle = False  # a loss just now is not caused by congestion
        self._delay_until = now + DELAY_SECONDS
        self._phase, self._rounds = START, 0
        self._flat = 0  # rounds since the rate grew
        self._mark = 0.0  # the rate with which growth is compared
        self._samples: deque[float] = deque(maxlen=RATE_ROUNDS)
        self._filled_at = -inf
        self._began = self._sent_from = now  # the round, and the sending of what is acknowledged in it
        self._delivered = self._lost = 0
        self._least = inf  # round trip in this round
        self._queueing = False  # by the latest round trip
        self._dry, self._dry_since, self._was_full = 0.0, now, False
        self._gentle_ended = self._gentle_lost = 0.0
        self._credit, self._credit_at = float(LEAST_WINDOW), now
        self._sending, self._window = 0.0, 0
        self._adjust()

    @property
    def has_room(self) -> bool:
        """Whether a spare datagram would keep no other waiting, here or on the path, as far as is known."""
        return not self._queueing and (self._dry_since != inf or self._phase == START)

    def is_measured(self, now: float) -> bool:
        return self._phase != START and now - self._filled_at < STALE_SECONDS

    def allowance(self, in_flight: int, now: float) -> int:
        """The bytes that may be sent now, with so many under way. One datagram may overdraw it."""
        seconds = max(LATE_SECONDS, LATE_TRIPS * self.delay) if self._dry_since == inf else BURST_SECONDS
        most = max(float(LEAST_WINDOW), self._credit, seconds * self._sending)
        self._credit = min(most, self._credit + (now - self._credit_at) * self._sending)
        self._credit_at = now
        return min(int(self._credit), self._window - in_flight)

    def spend(self, size: int, dry: bool, now: float) -> None:
        """`dry` says that nothing more waits to be sent."""
        self._credit -= size
        if self._dry_since != inf:
            self._dry += now - self._dry_since
        self._dry_since = now if dry else inf

    def free_at(self, in_flight: int) -> float:
        """When there will be an allowance again, unless that takes an acknowledgement."""
        if in_flight >= self._window:
            return inf
        return self._credit_at + max(STEP_SECONDS, (1 - self._credit) / self._sending)

    def arrived(self, datagrams: list[SentDatagram], round_trip: float, in_flight: int, now: float) -> None:
        for datagram in datagrams:
            self._delivered += datagram.size
            if datagram.gentle:
                self._gentle_ended += 1
        self.delay, self._next_delay = min(self.delay, round_trip), min(self._next_delay, round_trip)
        self._least = min(self._least, round_trip)
        if now >= self._delay_until:
            self.delay, self._next_delay, self._delay_until = self._next_delay, round_trip, now + DELAY_SECONDS
        sent, self._queueing = datagrams[-1].at, round_trip > QUEUE_DELAY * self.delay + HOST_SECONDS
        if sent >= self._began and now - self._began >= LEAST_ROUND:
            self._end_round(sent, in_flight, now)
        elif self._phase == DRAIN and in_flight <= self.rate * (self.delay + BURST_SECONDS):
            # The queue is gone, so the rest of a slower round would leave the path idle.
            self._sending, self.gentle = max(self.rate, LEAST_RATE), False
        elif self._phase == START:
            self._adjust()

    def lost(self, datagram: SentDatagram) -> None:
        self._lost += datagram.size
        if datagram.gentle:
            self._gentle_ended += 1
            self._gentle_lost += 1

    def _end_round(self, sent: float, in_flight: int, now: float) -> None:
        passed = min(float(self._delivered + self._lost), self._delivered * self._make_up())
        # Acknowledgements can bunch up, but nothing is delivered faster than it was sent.
        sample = passed / max(now - self._began, sent - self._sent_from)
        self.spend(0, self._dry_since != inf, now)
        full = self._dry < MOST_DRY * (now - self._began)
        telling = full and self._was_full  # what this round saw acknowledged, the one before had sent
        if self._phase != START and not self.is_measured(now):
            self._enter(START)
        if telling or sample > self.rate:
            self._samples.append(sample)
            self.rate = max(self._samples)
        loaded = telling or self._delivered >= LOADED
        levelled = self._phase == START and self._flat >= 2  # TCP that paces itself fills the path, but never our queue
        standing = loaded and self._least > (QUEUE_DELAY if levelled else CHOKED_DELAY) * self.delay + HOST_SECONDS
        choked = standing or (telling and self._lost > CHOKED_LOSS * self._delivered)
        if telling or choked:
            self._filled_at = now
        self._advance(full, telling, choked, in_flight)
        self._lost, self._least = 0, inf
        self._began, self._sent_from, self._delivered, self._dry, self._was_full = now, sent, 0, 0.0, full
        if self._gentle_ended > GENTLE_MEMORY:
            self._gentle_ended, self._gentle_lost = self._gentle_ended / 2, self._gentle_lost / 2
        self._adjust()

    def _advance(self, full: bool, telling: bool, choked: bool, in_flight: int) -> None:
        self._rounds += telling or self._phase != START
        self._flat += 1
        queued = in_flight > max(LEAST_WINDOW, self.rate * (self.delay + HOST_SECONDS / 2))
        if self._phase == START:
            if self.rate > GAINS[PROBE] * self._mark:
                self._mark, self._rounds, self._flat = self.rate, 0, 0
            elif choked or self._rounds >= START_ROUNDS:
                self._mark = self.rate
                self._enter(DRAIN)
        elif self._phase == PROBE:
            self.gentle = full
            self._enter(DRAIN if full or queued else CRUISE)
        elif self._phase == DRAIN:
            if not queued or self._rounds >= MOST_DRAIN_ROUNDS:
                self._enter(PROBE if self.rate > GROWTH * self._mark else CRUISE)
        elif self._rounds >= CRUISE_ROUNDS:
            self._enter(PROBE)

    def _enter(self, phase: int) -> None:
        self._phase, self._rounds = phase, 0
        self.gentle = self.gentle and phase == DRAIN
        if phase == PROBE:
            self._mark = self.rate

    def _make_up(self) -> float:
        """The bytes that must be sent for each that is delivered, by random loss alone."""
        return 1 / (1 - min(MOST_MADE_UP, self._gentle_lost / max(self._gentle_ended, GENTLE_MEMORY / 10)))

    def _adjust(self) -> None:
        rate = max(self.rate, LEAST_RATE)
        if self._phase == START:
            self._sending = GAINS[START] * max(rate, FIRST_WINDOW / max(self.delay, STEP_SECONDS))
            if self._queueing and self.rate > 0:  # it would overflow before the round ends
                self._sending = GAINS[PROBE] * rate
            trips = 3 if self._flat < 2 else 2  # a faster round shows in the rate only two rounds later
            self._window = FIRST_WINDOW + max(self._delivered, int(rate * (trips * self.delay + HOST_SECONDS)))
        else:
            self._sending = GAINS[self._phase] * rate
            self._window = max(LEAST_WINDOW, int(rate * (2 * self.delay + HOST_SECONDS)))
