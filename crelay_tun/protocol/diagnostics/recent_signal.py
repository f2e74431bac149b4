"""How one radio hears one node just now. A link's own estimates span many seconds, which is too slow to aim by."""

from collections import deque
from math import inf
from typing import Final

from crelay_tun.protocol.format.aim_beacons import DirectionStats
from crelay_tun.protocol.format.constants import COUNTER_MODULUS
from crelay_tun.protocol.neighbours.inbound_signal import FIRST_FADING
from crelay_tun.protocol.neighbours.table import COUNTER_WINDOW
from crelay_tun.protocol.phy import Phy

SLOT: Final = 0.05  # seconds whose frames count as one reading, so that a burst does not outweigh a pause
SIGNAL_SPAN: Final = 0.5  # seconds of readings in a mean: a step then shows on screen within a second
SHARE_SPAN: Final = 2.0  # the same for shares of frames, which need more of them
BEACON_HOLD, HELLO_HOLD = 1.0, 4.0  # seconds of silence after which a node that sends beacons, or none, is not heard


class _Slot:
    def __init__(self, at: float) -> None:
        self.at = at
        self.frames = self.damaged = self.beacons = self.missed = self.signals = self.snrs = 0
        self.signal = self.snr = 0.0  # sums

    def add(self, damaged: bool, signal_dbm: float | None, snr: float | None) -> None:
        self.frames += 1
        self.damaged += damaged
        if signal_dbm is not None:
            self.signals, self.signal = self.signals + 1, self.signal + signal_dbm
        if snr is not None:
            self.snrs, self.snr = self.snrs + 1, self.snr + snr


class RecentSignal:
    def __init__(self, node: int) -> None:
        self.node = node
        self.rates: tuple[Phy, ...] = ()  # that it sends at, where it has shown them
        self.heard = -inf
        self._counter = -1
        self._slots: deque[_Slot] = deque(maxlen=round(SHARE_SPAN / SLOT))
        self._fading = FIRST_FADING
        self._number, self._beacon_at = 0, -inf

    def follows(self, counter: int) -> bool:
        """Whether a frame was sent after the latest one."""
        return self._counter < 0 or 0 < (counter - self._counter) % COUNTER_MODULUS <= COUNTER_WINDOW

    def hear(self, counter: int, damaged: bool, signal_dbm: float | None, snr: float | None, now: float) -> None:
        if not self._slots or now - self._slots[-1].at >= SLOT:
            self._slots.append(_Slot(now))
        self._slots[-1].add(damaged, signal_dbm, snr)
        self._counter, self.heard = counter, now

    def fades_by(self, db: float) -> None:
        self._fading = db

    def sends_at(self, rates: tuple[Phy, ...]) -> None:
        self.rates = rates

    def count_beacon(self, number: int, now: float) -> None:
        """The frame just heard was a beacon."""
        slot = self._slots[-1]
        slot.beacons += 1
        if now - self._beacon_at < 2 * SHARE_SPAN:
            slot.missed += (number - self._number - 1) % 255
        self._number, self._beacon_at = number, now

    def stats(self, now: float) -> DirectionStats | None:
        if now - self.heard > (BEACON_HOLD if self.heard - self._beacon_at < SHARE_SPAN else HELLO_HOLD):
            return None
        latest = self._slots[-1]
        slots = [slot for slot in self._slots if now - slot.at <= SHARE_SPAN] or [latest]
        fresh = [slot for slot in slots if now - slot.at <= SIGNAL_SPAN] or [latest]
        beacons, missed = sum(slot.beacons for slot in slots), sum(slot.missed for slot in slots)
        return DirectionStats(
            _mean([slot.signal / slot.signals for slot in fresh if slot.signals]),
            _mean([slot.snr / slot.snrs for slot in fresh if slot.snrs]),
            self._fading,
            missed / (missed + beacons) if beacons else None,
            sum(slot.damaged for slot in slots) / sum(slot.frames for slot in slots),
        )


def _mean(values: list[float]) -> float | None:
    return sum(values) / len(values) if values else None
