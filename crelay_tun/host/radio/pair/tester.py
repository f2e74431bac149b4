"""One end of the pair test. It does no I/O and reads no clock.

The two ends find each other, and then each in turn tests its own sending. A step is a few frames followed by a query,
which waits in the driver's queue behind them. So the report on one step also shows that the air is free for the next,
at whatever rate the driver really sends. Long frames come last, shortest first, as they are what can hang an adapter.
"""

import math
import random
from collections.abc import Generator, Iterator

from crelay_tun.host.radio.pair import frames
from crelay_tun.host.radio.pair.frames import CONTROL_BODY, RATE_NAMES, Kind, Label, Query, Report
from crelay_tun.host.radio.pair.receiver import TRAILING, Receiver
from crelay_tun.host.radio.radiotap import Header
from crelay_tun.protocol.phy import MAC_BYTES, Phy
from crelay_tun.protocol.settings import MIN_BODY

BODY = MIN_BODY  # bytes, but in the test of lengths. Every adapter takes it
PINGS = 20
SWEEPS, SWEEP_SECONDS = 30, 0.08  # one frame at each rate; they are spread out so as to meet many fades
TIMINGS, TIMED_FRAMES = 5, 4
BURSTS, BURST_FRAMES = 6, 30  # Realtek's drivers hold 32 frames, and silently drop more
LENGTHS = 1000, 1200, 1456, 1510, 1560, 1800, 2000, 2280, 2304, 2600, 3000, 3400, 3800  # bytes of body
LENGTH_FRAMES = 10
FIRST_RETRY, LONGEST_RETRY = 0.05, 0.2  # seconds between queries
SILENCE = 5.0  # seconds without a word from the other end, after which the test is given up
LONGEST = 55.0  # seconds for both tests together
LINGER = 0.5  # seconds at the end, for late echoes and repeated queries

Waits = Iterator[float]  # each is the time until which to wait, unless a frame comes first


class NoAnswerError(Exception):
    pass


class Tester:
    def __init__(self, rates: tuple[Phy, ...], max_body: int, wait: float, rng: random.Random) -> None:
        """`wait` is the seconds for which to look for the other end."""
        self.rates = sorted((rate for rate in rates if rate.name in RATE_NAMES), key=lambda rate: rate.mbps)
        self.max_body = max_body
        self.receiver = Receiver()
        self.deadline = 0.0
        self.done = False
        # What it finds out.
        self.peer: Query | None = None  # the other end's latest
        self.report: Report | None = None  # the other end's latest
        self.round_trips: list[float] = []  # seconds
        self.report_mbps: float | None = None  # at which the reports come
        self.swept = self.finished = False
        self.burst_rate = self.rates[0]
        self.lengths: dict[int, int] = {}  # frames that arrived, by the bytes of body
        self.trying = 0  # the bytes of body that have been sent and not yet reported on
        self.sent = self.refused = self.echoes = 0
        self.echo_delays: dict[tuple[int, int], float] = {}  # seconds since the step was written, by step and position

        self._rng, self._id, self._peer_id = rng, rng.randrange(1, 1 << 32), 0
        self._now, self._end, self._heard_at = 0.0, math.inf, 0.0
        self._step = self._answered = 0
        self._timed: dict[int, float] = {}  # when each timing step was written
        self._out: list[tuple[Phy, bytes]] = []
        self._script = self._run(wait)

    def receive(self, header: Header, frame: bytes, at: float) -> None:
        if not frames.resembles(frame):
            return
        label = frames.label_of(frame)
        if label and label.sender == self._id:
            if header.tx_flags is not None:
                self._echoed(label, at)
            return
        if label and label.receiver in (0, self._id) and self.report is None:
            self._peer_id = label.sender  # until it has answered, the latest is taken: the other end may start again
        if label and label.sender != self._peer_id:
            return  # a third adapter's
        self.receiver.hear(header, frame, label, at)
        if label is None:
            return
        self._heard_at = at
        if label.kind == Kind.QUERY:
            self.peer = frames.query_of(frame)
            if not self._out:  # one report answers every query that was read with it
                self._send(Kind.REPORT, self.rates[0], label.step, payload=self.receiver.report(self.peer.length))
        elif label.kind == Kind.REPORT and self._answered < label.step <= self._step:
            self.report, self._answered, self.report_mbps = frames.report_of(frame), label.step, header.mbps

    def _echoed(self, label: Label, at: float) -> None:
        self.echoes += 1
        if label.kind == Kind.TIMING and label.step in self._timed and label.position < TIMED_FRAMES:
            self.echo_delays.setdefault((label.step, label.position), at - self._timed[label.step])

    def poll(self, now: float) -> list[tuple[Phy, bytes]]:
        """The frames to send. Call it after `receive`, and at the deadline."""
        self._now = now
        self.deadline = next(self._script, math.inf)
        self.done = self.deadline == math.inf
        out, self._out = self._out, []
        self.sent += len(out)
        return out

    def real_mbps(self, rate: Phy) -> float | None:
        """At which frames that were asked for at this rate were heard."""
        return self.report.heard_at[RATE_NAMES.index(rate.name)] / 2 or None if self.report else None

    def whole(self, rate: Phy) -> int:
        return min(SWEEPS, self.report.whole[RATE_NAMES.index(rate.name)]) if self.report else 0

    def _run(self, wait: float) -> Waits:
        try:
            yield from self._ask(patience=wait)
            self._end = self._now + LONGEST
            yield from self._wait_for_peer(finished=self._id > self._peer_id)
            yield from self._test()
            self.finished = True
            yield from self._ask()
            yield from self._wait_for_peer(finished=True)
        except NoAnswerError:
            pass
        yield from self._sleep(self._now + LINGER)

    def _wait_for_peer(self, finished: bool) -> Waits:
        while self.peer is None or (finished and not self.peer.finished):
            if self._now >= (limit := min(self._heard_at + SILENCE, self._end)):
                raise NoAnswerError
            yield limit

    def _test(self) -> Waits:
        slowest = self.rates[0]
        for _ in range(PINGS):
            began, step = self._now, self._step
            yield from self._ask()
            if self._step == step + 1:  # the query was not repeated
                self.round_trips.append(self._heard_at - began)
        for _ in range(SWEEPS):
            until = self._now + SWEEP_SECONDS
            rates = self._rng.sample(self.rates, len(self.rates))
            yield from self._burst(Kind.RATE, [(rate, RATE_NAMES.index(rate.name)) for rate in rates])
            yield from self._sleep(until)
        self.swept = True
        for _ in range(TIMINGS):
            self._timed[self._step + 1] = self._now
            yield from self._burst(Kind.TIMING, [(slowest, position) for position in range(TIMED_FRAMES)])
        best = max(map(self.whole, self.rates))
        good = [rate for rate in self.rates if self.whole(rate) >= 0.8 * best]
        self.burst_rate = good[-1]
        for _ in range(BURSTS):
            yield from self._burst(Kind.BURST, [(self.burst_rate, position) for position in range(BURST_FRAMES)])
        yield from self._test_lengths((good[len(good) // 2], slowest))

    def _test_lengths(self, rates: tuple[Phy, Phy]) -> Waits:
        most = max(BODY, min(self.max_body, self.peer.max_body if self.peer else BODY))
        for length in *(each for each in LENGTHS if each < most - TRAILING), most:
            self.trying = length
            for rate in rates:
                report = yield from self._burst(Kind.LENGTH, [(rate, 0)] * LENGTH_FRAMES, length)
                if report.of_length:
                    break
            self.lengths[length], self.trying = report.of_length, 0
            if not report.of_length:
                return

    def _burst(self, kind: Kind, each: list[tuple[Phy, int]], body: int = BODY) -> Generator[float, None, Report]:
        for rate, position in each:
            self._send(kind, rate, self._step + 1, position, body)
        return (yield from self._ask(sum(rate.turn(body + MAC_BYTES) for rate, _ in each)))

    def _ask(self, queued: float = 0.0, patience: float = SILENCE) -> Generator[float, None, Report]:
        """Repeats a query until it is answered. `queued` is the air time of the frames ahead of it."""
        first, pause, limit = self._step + 1, FIRST_RETRY, min(self._now + patience, self._end)
        mask = sum(1 << RATE_NAMES.index(rate.name) for rate in self.rates)
        while self._now < limit:
            self._step += 1
            query = Query(mask, self.max_body, self.trying, self.finished)
            self._send(Kind.QUERY, self.rates[0], self._step, payload=query)
            again = self._now + queued + pause * self._rng.uniform(1, 1.5)  # the two ends must not fall into step
            while self._now < again:
                yield again
                if self.report and self._answered >= first:
                    return self.report
            queued, pause = 0.0, min(2 * pause, LONGEST_RETRY)
        raise NoAnswerError

    def _sleep(self, until: float) -> Waits:
        while self._now < until:
            yield until

    def _send(
        self,
        kind: Kind,
        rate: Phy,
        step: int,
        position: int = 0,
        body: int = CONTROL_BODY,
        payload: Query | Report | None = None,
    ) -> None:
        self._out.append((rate, frames.build(Label(kind, self._id, self._peer_id, step, position, body), payload)))
