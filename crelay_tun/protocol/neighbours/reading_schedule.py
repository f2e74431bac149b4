"""When this node tells a neighbour how it hears it: in reports, in turn on hellos, and during a long batch."""

import math
from typing import Final

from crelay_tun.protocol.format import readings
from crelay_tun.protocol.format.draft import FrameDraft
from crelay_tun.protocol.neighbours.table import Neighbours
from crelay_tun.protocol.rates.outbound_signal import PULSE, STRONG_DB

STEADY_GAP: Final = 0.25  # seconds between readings in reports to a node whose rate is fixed
PULSE_STAKE: Final = 0.002  # seconds of air that a lost one costs
PULSE_CAUTION: Final = 1.5  # dB for each PULSE of silence, since a fade is the likely cause
MOST_CAUTION: Final = 6.0


class ReadingSchedule:
    def __init__(self, neighbours: Neighbours) -> None:
        self.due = math.inf  # of the next pulse
        self._neighbours = neighbours
        self._talker, self._until = -1, -math.inf
        self._told_at = -math.inf  # the talker
        self._steady_at = -math.inf
        self._turn = 0

    def follow(self, label: int, until: float, now: float) -> None:
        """This node is the next hop of the frame just heard, whose sender will go on until then."""
        meter = self._neighbours.meter(label)
        if meter.automatic:
            meter.meant_for_us()
            if label != self._talker or now > self._until + PULSE:
                self._talker, self._told_at = label, now - PULSE / 2
            self._until = until if meter.snr() < STRONG_DB else now
            self._plan()

    def pulse(self, draft: FrameDraft, now: float) -> None:
        if (neighbour := self._neighbours.table.get(self._talker)) and now < self._until:
            draft.aim(self._talker, PULSE_STAKE, min(MOST_CAUTION, PULSE_CAUTION * (now - neighbour.heard) / PULSE))
            self.tell(self._talker, True, draft, now)
        else:
            self.due = math.inf

    def tell(self, label: int, asked: bool, draft: FrameDraft, now: float) -> None:
        neighbour, meter = self._neighbours.table.get(label), self._neighbours.meter(label)
        if neighbour and (asked or meter.automatic or now - self._steady_at > STEADY_GAP):
            draft.announce(readings.write(meter.reading(label, neighbour.counter, now)), "feedback")
            self._steady_at = now
            if label == self._talker:
                self._told_at = now
                self._plan()

    def in_turn(self, now: float) -> bytes:
        """A reading for a hello."""
        labels = [label for label, neighbour in self._neighbours.table.items() if neighbour.up]
        if not labels:
            return b""
        self._turn += 1
        label = labels[self._turn % len(labels)]
        return readings.write(self._neighbours.meter(label).reading(label, self._neighbours.table[label].counter, now))

    def _plan(self) -> None:
        self.due = self._told_at + PULSE if self._told_at + 1.3 * PULSE < self._until else math.inf
