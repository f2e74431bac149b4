"""The rate of each frame."""

import math
from typing import Final

from crelay_tun.protocol.phy import Phy
from crelay_tun.protocol.rates import curves
from crelay_tun.protocol.rates.outbound_signal import OutboundSignal

LONGEST_FRAME: Final = 0.007  # seconds; a longer frame outlasts the fade that it was chosen for
SHORTEST_BODY: Final = 600  # bytes, however slow the rate
NEEDED: Final = 0.001  # seconds at stake from which a frame is taken to be sent again until it arrives
SAFE: Final = 0.995  # a frame's worth from which it is not expected to be damaged
SAFE_LEVEL: Final = 1  # of protection for such a frame's announcements
RISKY_LEVEL: Final = 5  # and for any other's


class RateChoice:
    def __init__(self, rate: Phy, body: int, level: int, worth: float) -> None:
        self.rate, self.body = rate, body
        self.level = level  # 0 where the rate is fixed, like the next
        self.worth = worth  # expected, at the next hop


class _Listener:
    def __init__(self, outlook: OutboundSignal, worths: list[float], weight: float, presence: float) -> None:
        self.doubts, self.worths = outlook.doubts, worths  # by rate
        self.weight, self.presence = weight, presence


class RateControl:
    def __init__(self, rates: tuple[Phy, ...]) -> None:
        self.all = rates
        self.slowest = curves.slowest(rates)
        self._floor = curves.curve_of(self.slowest).cliff + 1  # dB; hope for no less, or any rate looks as good
        self._long, self._short = curves.table(rates, True), curves.table(rates, False)
        self._bodies: list[int] = []
        self._speeds: list[float] = []
        self._sized = (0, False)

    def for_data(
        self,
        ahead: list[tuple[OutboundSignal, float]],
        next_hop: OutboundSignal,
        body: int,
        splits: bool,
        caution: float,
        when: float,
    ) -> RateChoice:
        """The rate that moves packets furthest for its air time. `ahead` has each forwarder's progress."""
        if self._sized != (body, splits):
            self._size(body, splits)
        listeners, direct = [], [0.0] * len(self.all)
        for outlook, progress in ahead:
            db, spread = outlook.forecast(when)
            db -= caution
            worths = self._long.worths(max(self._floor, db) if outlook is next_hop else db, spread)
            if outlook is next_hop:
                direct = worths
            listeners.append(_Listener(outlook, worths, progress, 1.0 if outlook is next_hop else outlook.presence))
        best, most = 0, 0.0
        for i, speed in enumerate(self._speeds):
            missed, gain = 1.0, 0.0
            for listener in listeners:
                worth = listener.worths[i]
                gain += missed * listener.presence * worth * listener.weight
                missed *= 1 - listener.presence * worth
            score = gain * speed
            if score > most and (score := score * next_hop.doubts.get(self.all[i].name, 1.0)) > most:
                best, most = i, score
        level = SAFE_LEVEL if direct[best] > SAFE and len(ahead) == 1 else RISKY_LEVEL
        return RateChoice(self.all[best], self._bodies[best], level, direct[best])

    def for_few(self, stakes: list[tuple[OutboundSignal, float]], size: int, caution: float, when: float) -> Phy:
        """The rate of least cost for a frame whose loss costs each listener so many seconds. `caution` is in dB."""
        listeners = []
        for outlook, stake in stakes:
            db, spread = outlook.forecast(when)
            listeners.append(_Listener(outlook, self._short.worths(max(self._floor, db - caution), spread), stake, 1.0))
        best, least = self.slowest, math.inf
        for i, rate in enumerate(self.all):
            cost, arrives = rate.turn(size), 1.0
            for listener in listeners:
                worth = listener.worths[i]
                if listener.doubts:
                    worth *= listener.doubts.get(rate.name, 1.0)
                cost += listener.weight * (1 - worth)
                if listener.weight >= NEEDED and worth < arrives:
                    arrives = worth
            if cost < least * arrives:
                best, least = rate, cost / arrives
        return best

    def near(self, db: float) -> Phy:
        """A rate whose damage would be telling at this signal."""
        others = [rate for rate in self.all if rate is not self.slowest]
        return min(others, key=lambda rate: abs(curves.curve_of(rate).cliff - db))

    def _size(self, body: int, splits: bool) -> None:
        self._sized = body, splits
        fitting = [max(SHORTEST_BODY, int(LONGEST_FRAME * rate.mbps / 8e-6)) for rate in self.all]
        self._bodies = [min(body, fits) if splits else body for fits in fitting]
        self._speeds = [1 / rate.byte_seconds(size) for rate, size in zip(self.all, self._bodies, strict=True)]
