"""The sending half of a connection: when each segment goes, and goes again.

It has proportional rate reduction (RFC 6937), tail loss probes (RFC 8985), and undoes a reduction that timestamps
(RFC 3522) or reports of duplicates (RFC 3708) show to have been needless.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from crelay_tun.lab.sim.tcp.cubic import INITIAL_WINDOW, Cubic
from crelay_tun.lab.sim.tcp.rtt import LEAST_MARGIN, RoundTrip
from crelay_tun.lab.sim.tcp.scoreboard import Scoreboard, Sent
from crelay_tun.lab.sim.tcp.segments import MSS, Segment, stamp, unwrap

DUPLICATE_ACKS = 3
PROBE_MARGIN = 0.002  # seconds


@dataclass(slots=True)
class _Reduction:
    """One answer to loss, and what is needed to undo it."""

    until: int  # it ends when all before this byte is acknowledged
    window: float
    threshold: float
    timed_out: bool = False
    first_repeat: int | None = None  # its timestamp
    repeats: int = 0  # not yet reported as duplicates
    delivered: int = 0
    sent: int = 0


class Sender:
    """Data begins at byte 1. `transmit` is given each segment's first byte and size."""

    def __init__(self, transmit: Callable[[int, int], None]) -> None:
        self.unsent = 0.0  # bytes; infinite for a bulk transfer
        self.next = self.acknowledged = 1
        self.rtt, self.cubic = RoundTrip(), Cubic()
        self.repeats = self.timeouts = 0
        self._transmit, self._board = transmit, Scoreboard()
        self._reduction: _Reduction | None = None
        self._timeout_at = self._probe_at = self._reorder_at = math.inf
        self._probed: tuple[int, bool] | None = None  # the end of a tail probe, and whether it was a repeat
        self._most_out, self._most_out_until, self._window_limited = 0, 0, False
        self._sent_at = math.inf

    @property
    def deadline(self) -> float:
        return min(self._timeout_at, self._probe_at, self._reorder_at)

    def write(self, size: float, now: float) -> None:
        idle, cubic = now - self._sent_at, self.cubic
        if not self._board and idle > self.rtt.timeout:  # RFC 2861
            cubic.window = max(min(cubic.window, INITIAL_WINDOW), cubic.window * 0.5 ** (idle // self.rtt.timeout))
        self.unsent += size
        self._send(now)

    def receive(self, segment: Segment, now: float) -> None:
        number = unwrap(segment.ack, self.acknowledged)
        blocks = [(unwrap(start, number), unwrap(end, number)) for start, end in segment.blocks]
        duplicate = bool(blocks) and (blocks[0][1] <= number or any(a <= blocks[0][0] < b for a, b in blocks[1:]))
        arrived = self._board.acknowledge(number, blocks, segment.echo, now, self.rtt.least)
        advanced, self.acknowledged = number > self.acknowledged, max(number, self.acknowledged)
        if fresh := [each.time for each in arrived if not each.repeated]:
            self.rtt.sample(now - fresh[0], number, self.next)
            self.cubic.sample(now - fresh[-1], number, self.next, now)
        elif advanced:
            self.rtt.sample(max(0.001, (stamp(now) - segment.echo) / 1000), number, self.next)
        self._judge_probe(duplicate)
        self._judge_reduction(segment.echo if advanced else None, duplicate)
        if advanced:
            self._timeout_at = now + self.rtt.timeout if self._board else math.inf
        self._adjust(len(arrived), advanced, now)
        self._send(now, advanced)

    def expire(self, now: float) -> None:
        if now >= self._timeout_at:
            self._time_out(now)
        elif now >= self._reorder_at:
            self._adjust(0, False, now)
        elif now >= self._probe_at:
            self._probed = self.next + int(min(MSS, self.unsent)), not self.unsent
            self._emit(self._new() if self.unsent else self._board.last(), now)
            self._timeout_at = now + self.rtt.timeout
        self._send(now, True)

    def _reducing(self) -> _Reduction | None:
        return self._reduction if self._reduction and self._reduction.until else None

    def _reduce(self) -> _Reduction:
        self._reduction = _Reduction(self.next, self.cubic.window, self.cubic.threshold)
        self.cubic.reduce()
        self._probed = None
        return self._reduction

    def _time_out(self, now: float) -> None:
        reduction = self._reducing() or self._reduce()
        reduction.until, reduction.timed_out = self.next, True
        self.timeouts += 1
        self.cubic.collapse()
        self._board.lose_all()
        self.rtt.back_off()
        self._timeout_at, self._reorder_at = now + self.rtt.timeout, math.inf

    def _judge_probe(self, duplicate: bool) -> None:
        if not self._probed or self.acknowledged < self._probed[0]:
            return
        if duplicate or not self._probed[1]:
            self._probed = None
        elif self.acknowledged > self._probed[0]:  # the probe repaired a loss
            self.cubic.reduce()
            self.cubic.window, self._probed = self.cubic.threshold, None

    def _judge_reduction(self, echo: int | None, duplicate: bool) -> None:
        if not (reduction := self._reduction):
            return
        cubic, first = self.cubic, reduction.first_repeat
        reduction.repeats -= duplicate
        if (duplicate and not reduction.repeats) or (reduction.until and echo and first and echo < first):
            cubic.window, cubic.threshold = max(cubic.window, reduction.window), reduction.threshold
            self._board.lose_none()
            self._reduction = None
        elif reduction.until and self.acknowledged >= reduction.until:
            reduction.until = 0
            if not reduction.timed_out:
                cubic.window = cubic.threshold

    def _adjust(self, delivered: int, advanced: bool, now: float) -> None:
        """Look for losses, and then set the window."""
        board, cubic, reduction = self._board, self.cubic, self._reducing()
        hasty = not board.reordering and (reduction or board.selected >= DUPLICATE_ACKS)
        self._reorder_at = board.detect_losses(now, 0.0 if hasty else self.rtt.least / 4)
        if board.lost and not reduction:
            reduction = self._reduce()
        if reduction and not reduction.timed_out:
            reduction.delivered += delivered
            room = int(cubic.threshold) - len(board.in_flight)
            if room < 0:
                allowed = math.ceil(reduction.delivered * cubic.threshold / reduction.window) - reduction.sent
            else:
                allowed = min(room, max(reduction.delivered - reduction.sent, delivered) + advanced)
            cubic.window = max(1, len(board.in_flight) + max(allowed, not reduction.sent))
        elif delivered and (self._window_limited or (cubic.slow_start and cubic.window < 2 * self._most_out)):
            cubic.grow(delivered, now)

    def _send(self, now: float, restart_probe: bool = False) -> None:
        board, window, before = self._board, int(self.cubic.window), self.next
        while len(board.in_flight) < window and (board.lost or self.unsent):
            self._emit(board.lost[min(board.lost)] if board.lost else self._new(), now)
        if self.next > before:
            if self.acknowledged >= self._most_out_until:
                self._most_out, self._most_out_until, self._window_limited = 0, self.next, False
            self._most_out = max(self._most_out, len(board))
            self._window_limited |= len(board.in_flight) >= window
        if not board or board.selected or self._probed or self._reducing():
            self._probe_at = math.inf
        elif restart_probe or self.next > before:
            self._probe_at = now + 2 * self.rtt.smoothed + (LEAST_MARGIN if len(board) == 1 else PROBE_MARGIN)

    def _new(self) -> Sent:
        size = int(min(MSS, self.unsent))
        self.unsent -= size
        self.next += size
        return Sent(self.next - size, self.next)

    def _emit(self, segment: Sent, now: float) -> None:
        self._board.sent(segment, now)
        self.repeats += segment.repeated
        if reduction := self._reducing():
            reduction.sent += 1
            if segment.repeated:
                reduction.repeats += 1
                reduction.first_repeat = reduction.first_repeat or stamp(now)
        if self._timeout_at == math.inf or segment.start == self.acknowledged:
            self._timeout_at = now + self.rtt.timeout
        self._sent_at = now
        self._transmit(segment.start, segment.end - segment.start)
