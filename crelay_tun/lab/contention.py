"""802.11 channel access: DIFS, backoff, carrier sense and collisions. It has no clock and knows no frame format."""

import math
import random
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from crelay_tun.lab.reception import Transmission
from crelay_tun.protocol.phy import Phy

WIDEST_WINDOW = 1024  # slots: 802.11's CWmax


@dataclass(slots=True)
class AirTime:
    """Seconds so far, counted as frames end."""

    sent: float = 0.0  # summed over frames, so more than `busy` where they overlap
    collided: float = 0.0  # the part of `sent` that met another frame at some receiver
    busy: float = 0.0  # with at least one frame on the air


class Contention:
    """A node that `contend`s gets one turn: `begin(node, now)` returns its length, and `end` is called after it.

    `rates` gives each node's slots and window. All sense all, unless `senses(node, sender, now)` says otherwise.
    `outsider(node, now)` gives the end of another network's frame that the node senses, or 0.
    """

    def __init__(
        self,
        rates: Mapping[str, Phy],
        rng: random.Random,
        begin: Callable[[str, float], float],
        end: Callable[[Transmission], None],
        senses: Callable[[str, str, float], bool] | None = None,
        outsider: Callable[[str, float], float] | None = None,
    ) -> None:
        self.rates = dict(rates)
        self.next_time = math.inf
        self.air_time = AirTime()
        self._rng, self._begin, self._end, self._sensed = rng, begin, end, senses
        self._outsider = outsider
        self._attempts: dict[str, int] = {}
        self._slots: dict[str, int] = {}  # the backoff that each contender has left
        self._starts: dict[str, float] = {}  # when it would run out, if the air stayed quiet
        self._on_air: list[Transmission] = []
        self._busy_until = 0.0

    def contend(self, node: str, now: float, attempt: int = 0) -> None:
        phy, self._attempts[node] = self.rates[node], attempt
        window = min(WIDEST_WINDOW, phy.window << attempt) if attempt else phy.window
        slots = self._slots[node] = int(self._rng.random() * window)
        start = self._starts[node] = (
            (self._quiet_from(node, now) if self._on_air else now) + phy.difs + slots * phy.slot
        )
        if start < self.next_time:
            self.next_time = start

    def withdraw(self, node: str) -> None:
        """Give up a turn that has not begun."""
        if self._starts.pop(node, None) is not None:
            self._plan()

    def sending(self, node: str) -> bool:
        return any(frame.sender == node for frame in self._on_air)

    def advance(self, now: float) -> None:
        """Run every start and end of a frame up to this time."""
        while (due := self.next_time) <= now:
            for frame in self._on_air:
                if frame.end <= due:
                    self._finish(frame)
                    break
            else:
                self._start(due)
            self._plan()

    def _senses(self, node: str, frame: Transmission) -> bool:
        return self._sensed is None or node == frame.sender or self._sensed(node, frame.sender, frame.start)

    def _quiet_from(self, node: str, now: float) -> float:
        for frame in self._on_air:
            if frame.end > now and self._senses(node, frame):
                now = frame.end
        return now

    def _start(self, now: float) -> None:
        starts, rates = self._starts, self.rates
        # Those whose backoff ends within half a slot cannot sense each other in time.
        senders = list(starts) if len(starts) == 1 else [n for n, at in starts.items() if at < now + rates[n].slot / 2]
        for sender in senders:
            del starts[sender]
        if self._outsider:
            for sender in list(senders):
                if until := self._outsider(sender, now):
                    senders.remove(sender)
                    self.contend(sender, until, self._attempts[sender])
        for sender in senders:
            frame = Transmission(sender, now, now + self._begin(sender, now))
            for node, start in starts.items():
                if self._sensed is None or self._senses(node, frame):
                    phy = rates[node]
                    slots = self._slots[node] = min(self._slots[node], round((start - now) / phy.slot))
                    starts[node] = max(start, frame.end + phy.difs + slots * phy.slot)
            for other in self._on_air:
                other.rivals.append((sender, now))
                frame.rivals.append((other.sender, other.start))
            self._on_air.append(frame)

    def _finish(self, frame: Transmission) -> None:
        self._on_air.remove(frame)
        self._end(frame)
        time, length = self.air_time, frame.end - frame.start
        time.sent += length
        if frame.collided:
            time.collided += length
        since = min(frame.start, self._on_air[0].start) if self._on_air else frame.start
        time.busy += frame.end - max(since, self._busy_until)
        self._busy_until = frame.end

    def _plan(self) -> None:
        due = min(self._starts.values()) if self._starts else math.inf
        for frame in self._on_air:
            if frame.end < due:
                due = frame.end
        self.next_time = due


class Channels:
    """Several that never meet, on one clock. Their air time is the mean."""

    def __init__(self, channels: list[Contention]) -> None:
        self._channels = channels

    @property
    def next_time(self) -> float:
        due = math.inf
        for channel in self._channels:
            due = min(due, channel.next_time)
        return due

    @property
    def air_time(self) -> AirTime:
        mean, count = AirTime(), len(self._channels)
        for channel in self._channels:
            mean.sent += channel.air_time.sent / count
            mean.collided += channel.air_time.collided / count
            mean.busy += channel.air_time.busy / count
        return mean

    def advance(self, now: float) -> None:
        while (due := self.next_time) <= now:
            for channel in self._channels:
                channel.advance(due)
