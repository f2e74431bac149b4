"""The rate and length of each frame. A fixed rate is a ladder of one rung."""

import math
from typing import Final

from crelay_tun.protocol.phy import FRAMING, MAC_BYTES, Phy
from crelay_tun.protocol.rates import curves
from crelay_tun.protocol.rates.outbound_signal import OutboundSignal, SentFrame

LONGEST_FRAME: Final = 0.007  # seconds; a longer frame outlasts the fade that it was chosen for
SHORTEST_BODY: Final = 600  # bytes, however slow the rate
SPLITS_FROM: Final = 12  # Mbit/s; below it a frame's overhead costs less than needing two frames for one packet does
STAKE: Final = 0.001  # seconds that the loss of a short frame costs, where it is sent again until it arrives


class Audience:
    """The forwarders that a stream's frames are meant for."""

    def __init__(
        self,
        next_hop: int,
        progress: list[tuple[int, float]],
        body: int,
        gives_readings: bool,
        takes_pieces: bool,
    ) -> None:
        self.next_hop: Final = next_hop  # its label
        self.progress: Final = (
            progress  # each one's label, and the air that its receiving a packet saves; furthest first
        )
        self.body: Final = body  # the longest that they all take
        self.gives_readings: Final = gives_readings  # the next hop does
        self.takes_pieces: Final = takes_pieces  # they all do


class RateChoice:
    def __init__(self, rate: Phy, body: int, chances: dict[int, float]) -> None:
        self.rate: Final = rate
        self.body: Final = body
        self.chances: Final = chances  # by label: the worth of a frame to each forwarder, collisions aside


class _Listener:
    def __init__(self, outbound: OutboundSignal, weight: float, least_db: float, when: float) -> None:
        forecast = outbound.forecast(when)
        self.delivery, self.weight = outbound.delivery, weight
        self.db, self.spread = (
            max(least_db, self.delivery.signal(forecast) + forecast.margin),
            forecast.spread,
        )
        self.presence = outbound.presence if least_db == -math.inf else 1.0

    def worth(self, table: curves.EfficiencyTable, index: int, rate: Phy) -> float:
        db = self.db + self.delivery.coding_shift(rate.coding, table.long)
        return table.worths(db, self.spread)[index] * self.delivery.support(rate.name)


class RateControl:
    def __init__(self, rates: tuple[Phy, ...]) -> None:
        self.all = rates
        self.slowest = curves.slowest(rates)
        self.splits = max(rate.mbps for rate in rates) >= SPLITS_FROM  # whether packets are cut by rows to fill frames
        self._floor = curves.curve_of(self.slowest).cliff + 1  # dB; hope for no less, or any rate looks as good
        self._long, self._short = curves.table(rates, True), curves.table(rates, False)
        self._fastest_first = sorted(range(len(rates)), key=lambda index: -rates[index].mbps)
        self._indices = {rate.name: index for index, rate in enumerate(rates)}

    def for_data(
        self,
        ahead: list[tuple[OutboundSignal, float]],
        labels: list[int],
        next_hop: OutboundSignal,
        body: int,
        splits: bool,
        when: float,
    ) -> RateChoice:
        """The rate that moves packets furthest for its air time. `ahead` has each forwarder's progress."""
        listeners = [
            _Listener(outbound, progress, self._floor if outbound is next_hop else -math.inf, when)
            for outbound, progress in ahead
        ]
        furthest, hazard = max([progress for _, progress in ahead]), next_hop.delivery.hazard.value
        best, most = RateChoice(self.slowest, body, {}), 0.0
        for index in self._fastest_first:
            rate = self.all[index]
            size = _fitting(rate, body, hazard) if splits and len(self.all) > 1 else body
            speed = 1 / rate.byte_seconds(size)
            if furthest * speed < most:
                break
            missed, gain, worths, seconds = 1.0, 0.0, [], rate.airtime(size)
            for listener in listeners:
                worth = listener.worth(self._long, index, rate)
                worths.append(worth)
                worth *= listener.presence * listener.delivery.survival(seconds)
                gain += missed * worth * listener.weight
                missed *= 1 - worth
            if gain * speed > most:
                best, most = RateChoice(rate, size, dict(zip(labels, worths, strict=True))), gain * speed
        return best

    def for_few(self, stakes: list[tuple[OutboundSignal, float]], size: int, when: float) -> Phy:
        """The rate of least cost for a frame whose loss costs each listener so many seconds."""
        listeners = [_Listener(outbound, stake, self._floor, when) for outbound, stake in stakes]
        best, least = self.slowest, math.inf
        if any(listener.db <= self._floor and listener.weight >= STAKE for listener in listeners):
            return best
        for index in self._fastest_first:
            rate = self.all[index]
            cost, arrives, seconds = rate.turn(size), 1.0, rate.airtime(size)
            if cost > least:
                continue
            for listener in listeners:
                worth = listener.worth(self._short, index, rate) * listener.delivery.survival(seconds)
                cost += listener.weight * (1 - worth)
                if listener.weight >= STAKE and worth < arrives:
                    arrives = worth
            if cost < least * arrives:
                best, least = rate, cost / arrives
        return best

    def chance(self, outbound: OutboundSignal, rate: Phy, when: float) -> float:
        """That a few bytes arrive at this rate, collisions aside."""
        return _Listener(outbound, 0.0, self._floor, when).worth(self._short, self._indices[rate.name], rate)

    def sent(self, rate: Phy, long: bool, counter: int, seconds: float) -> SentFrame:
        return SentFrame(counter, self._long if long else self._short, self._indices[rate.name], rate, seconds)

    def near(self, db: float) -> Phy:
        """A rate whose damage would be telling at this signal."""
        others = [rate for rate in self.all if rate is not self.slowest]
        return min(others, key=lambda rate: abs(curves.curve_of(rate).cliff - db), default=self.slowest)


def _fitting(rate: Phy, body: int, hazard: float) -> int:
    """The body at which a frame's overhead, and its chance of meeting another's, together cost least."""
    seconds = LONGEST_FRAME
    if hazard > 0:
        seconds = min(seconds, math.sqrt(rate.turn(FRAMING + MAC_BYTES) / hazard))
    return min(body, max(SHORTEST_BODY, int(seconds * rate.mbps / 8e-6)))
