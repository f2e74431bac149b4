"""Which rates the driver really sends at. Some ignore what they are asked, and only the neighbours can tell."""

from typing import Final

from crelay_tun.protocol.phy import RATES, Phy
from crelay_tun.protocol.rates.curves import rate_heard

REMEMBERED: Final = 256  # frames whose rates are kept, for a neighbour to name one
ALIKE: Final = 0.15  # share by which two rates may differ and count as one: drivers misreport the guard interval
SURE: Final = 3  # frames heard at a rate not asked for, after which that is believed


class DriverRates:
    def __init__(self, rates: tuple[Phy, ...]) -> None:
        self.asked = self.usable = rates  # by the settings, and what is left of them
        self.stuck: Phy | None = None  # the one rate that it sends at, if that is not what it is asked
        self._sent: list[Phy | None] = [None] * REMEMBERED
        self._counters = [-1] * REMEMBERED  # of those frames, modulo 65,536
        self._obeyed: dict[str, float] = {}  # Mbit/s, by name
        self._ignored: dict[Phy, int] = {}  # how often in a row

    def ask(self, rate: Phy, counter: int, has_data: bool) -> Phy:
        """What to ask for. A stuck driver is still asked for another rate, so that a cure is noticed."""
        if self.stuck is not None:
            others = [each for each in self.asked if not _alike(each.mbps, rate.mbps)]
            same = [each for each in self.asked if each.name == rate.name]
            rate = (same if has_data and same else others or same or self.asked)[0]
        self._sent[counter % REMEMBERED], self._counters[counter % REMEMBERED] = rate, counter & 0xFFFF
        return rate

    def told(self, counter: int, mbps: float) -> None:
        """A neighbour heard the frame with this counter, modulo 65,536, at this rate."""
        asked, real = self._sent[counter % REMEMBERED], rate_heard(mbps)
        if asked is None or real is None or self._counters[counter % REMEMBERED] != counter:
            return
        self._sent[counter % REMEMBERED] = None  # one frame is one piece of evidence
        if _alike(asked.mbps, mbps):
            if asked.name in self._obeyed:
                return
            self._obeyed[asked.name] = asked.mbps
            self._ignored.pop(asked, None)
            if self.stuck is None or _alike(self.stuck.mbps, mbps):
                return
            self._ignored.clear()
        else:
            self._obeyed.pop(asked.name, None)
            self._ignored[asked] = min(SURE, self._ignored.get(asked, 0) + 1)
        obeys = any(not _alike(other, mbps) for other in self._obeyed.values())
        self.stuck = None if obeys or sum(self._ignored.values()) < SURE else RATES.get(real.name, real)
        kept = tuple(rate for rate in self.asked if self._ignored.get(rate, 0) < SURE)
        usable = (self.stuck,) if self.stuck else kept or self.asked
        if usable != self.usable:
            self.usable = usable


def _alike(a: float, b: float) -> bool:
    return abs(a - b) <= ALIKE * max(a, b)
