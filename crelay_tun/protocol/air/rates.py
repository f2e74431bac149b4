"""The rate of each frame."""

import math
from typing import Final

from crelay_tun.protocol.links import curves
from crelay_tun.protocol.links.outlook import Outlook
from crelay_tun.protocol.phy import MAC_BYTES, Phy

FRAMING: Final = 80  # bytes of a filled frame's body that are not packets
LONGEST_FRAME: Final = 0.007  # seconds; a longer frame outlasts the fade that it was chosen for
SHORTEST_BODY: Final = 600  # bytes, however slow the rate
NEEDED: Final = 0.001  # seconds at stake from which a frame is taken to be sent again until it arrives
SAFE: Final = 0.995  # a frame's worth from which it is not expected to be damaged
SAFE_LEVEL, RISKY_LEVEL = 1, 5  # of protection for its announcements


class Choice:
    def __init__(self, rate: Phy, body: int, level: int, worth: float) -> None:
        self.rate, self.body = rate, body
        self.level = level  # 0 where the rate is fixed, like the next
        self.worth = worth  # expected, at the next hop


class Rates:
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
        ahead: list[tuple[Outlook, float]],
        next_hop: Outlook,
        body: int,
        splits: bool,
        caution: float,
        when: float,
    ) -> Choice:
        """The rate that moves packets furthest for its air time. `ahead` has each forwarder's progress."""
        if self._sized != (body, splits):
            self._size(body, splits)
        count = len(self.all)
        missed, gains, direct = [1.0] * count, [0.0] * count, [0.0] * count
        for outlook, progress in ahead:
            db, spread = outlook.forecast(when)
            db -= caution
            worths = self._long.worths(max(self._floor, db) if outlook is next_hop else db, spread)
            if outlook is next_hop:
                direct = worths
            there = 1.0 if outlook is next_hop else outlook.presence
            for i in range(count):
                gains[i] += missed[i] * there * worths[i] * progress
                missed[i] *= 1 - there * worths[i]
        best, most = 0, 0.0
        for i in range(count):
            score = gains[i] * self._speeds[i]
            if score > most and (score := score * next_hop.doubts.get(self.all[i].name, 1.0)) > most:
                best, most = i, score
        level = SAFE_LEVEL if direct[best] > SAFE and len(ahead) == 1 else RISKY_LEVEL
        return Choice(self.all[best], self._bodies[best], level, direct[best])

    def for_few(self, listeners: list[tuple[Outlook, float]], size: int, caution: float, when: float) -> Phy:
        """The rate of least cost for a frame whose loss costs each listener so many seconds. `caution` is in dB."""
        costs, arrives = [rate.turn(size) for rate in self.all], [1.0] * len(self.all)
        for outlook, stake in listeners:
            db, spread = outlook.forecast(when)
            for i, worth in enumerate(self._short.worths(max(self._floor, db - caution), spread)):
                worth *= outlook.doubts.get(self.all[i].name, 1.0)
                costs[i] += stake * (1 - worth)
                if stake >= NEEDED and worth < arrives[i]:
                    arrives[i] = worth
        best, least = self.slowest, math.inf
        for i, rate in enumerate(self.all):
            if costs[i] < least * arrives[i]:
                best, least = rate, costs[i] / arrives[i]
        return best

    def near(self, db: float) -> Phy:
        """A rate whose damage would be telling at this signal."""
        others = [rate for rate in self.all if rate is not self.slowest]
        return min(others, key=lambda rate: abs(curves.curve_of(rate).cliff - db))

    def _size(self, body: int, splits: bool) -> None:
        self._sized = body, splits
        fitting = [max(SHORTEST_BODY, int(LONGEST_FRAME * rate.mbps / 8e-6)) for rate in self.all]
        self._bodies = [min(body, fits) if splits else body for fits in fitting]
        self._speeds = [
            (size - FRAMING) / rate.turn(size + MAC_BYTES) for rate, size in zip(self.all, self._bodies, strict=True)
        ]
