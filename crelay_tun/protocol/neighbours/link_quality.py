"""How well one neighbour is heard: erasures from the gaps in its counters, errors from AMPS, and its signal."""

import math
from typing import Final

from crelay_tun.coding.amps import Estimator
from crelay_tun.protocol.format import constants as wire
from crelay_tun.protocol.format.frames import Frame
from crelay_tun.protocol.format.readings import DAMAGED, FATES, LOST, RUINED, WHOLE, Reading
from crelay_tun.protocol.neighbours.inbound_signal import InboundSignal
from crelay_tun.protocol.phy import MAC_BYTES
from crelay_tun.protocol.rates.curves import curve_heard
from crelay_tun.protocol.rates.outbound_signal import STRONG_DB, OutboundSignal
from crelay_tun.protocol.view import Reception

UNSAMPLED_ERRORS: Final = 6  # bytes taken to be bad in damaged data too short to carry samples: about one burst
MEMORY, HELLO_MEMORY = 60.0, 15.0  # seconds in which a measurement's weight falls to 1/e; a moving node's is short
MOST_FRAMES: Final = 400  # of each length that are remembered, so that a busy link follows a change quickly
BORROWED: Final = 12  # frames' worth of weight that frames of one length lend to the estimate for the other
PROVEN: Final = 24  # frames over which a new link stops being taken for a coin toss
FULL_FRAME: Final = 1500  # bytes for which damage is stated
FOLLOWING: Final = 0.8  # share of a neighbour's frames heard, from which they are a fair sample of its signal
FOLLOWING_KEPT: Final = 0.7  # of that count at each ageing, so that it spans many fades
FRESH: Final = 0.01  # seconds for which a reading is of this moment
WHOLE_ONLY_DB: Final = 1.2  # the signal that repair is worth, which a node that sees no damage does not claim
DAMAGE_MEMORY: Final = 60.0  # seconds for which a damaged frame shows that the driver hands them over
LONGEST_MEMORY: Final = 4.0  # seconds, at least, for which the longest frame heard is told
RUINED_FROM: Final = 0.025  # share of bad bytes
HOPELESS: Final = 0.1  # the same, from which repairs cost about as much as the frame
_SHORT_WEIGHT: Final = 0.4  # of a short frame's evidence on damage, which rests on the next guess
_DAMAGE_GROWTH: Final = 0.45  # errors come in clumps, so damage grows with about this power of a frame's length


class LinkQuality:
    def __init__(self, now: float) -> None:
        self.signal_dbm: float | None = None
        self.mbps: float | None = None
        self.automatic = False  # it chooses its rates, so only a gap in its hellos is a loss
        self._amps, self._inbound = Estimator(), InboundSignal()
        self.outbound = OutboundSignal(self._inbound)
        self._aged = self._longest_from = now
        self._short_sent = self._short_heard = self._long_sent = self._long_heard = 0.0
        self._exposure, self._damaged = 1.0, 0.0  # in full frames
        self._bytes, self._errors = float(FULL_FRAME), 0.0
        self._hello = -1  # the number of the latest
        self._sent = self._heard = 0.0  # frames, lately
        self._following = False
        self.missed = 0  # short frames, just before the latest
        self._lost = 0  # long frames, just before the latest
        self._longest = self._longest_before = 0
        self._damage_at = -math.inf
        self._fates = self._untold = 0  # of the latest frames, as in a reading; and how many no reading has given

    def errors(self, frame: Frame) -> int:
        if not frame.samples:
            return min(UNSAMPLED_ERRORS, len(frame.data) // 8)
        return self._amps.errors(frame.samples, frame.data, True)

    def refit(self) -> None:
        self._amps.refit()

    def note(self, frame: Frame, size: int, errors: int, signal: float | None, mbps: float | None, now: float) -> None:
        self.signal_dbm, self.mbps = signal, mbps
        if size - MAC_BYTES > self._longest:
            self._longest = size - MAC_BYTES
        self._inbound.hear(signal, frame.kind == wire.HELLO or self._following or not self.automatic, now)
        share = 0.0
        if frame.damaged:
            self._damage_at, share = now, 1 / size
            if errors and frame.samples:
                self._amps.learn(share := errors / len(frame.data))
        if (curve := curve_heard(mbps)) is not None and (frame.samples or not frame.damaged):
            if self.automatic and signal is not None and now - self._damage_at > DAMAGE_MEMORY:
                self._inbound.bound(signal, curve, size, now)
            else:
                self._inbound.calibrate(signal, curve, size, share)

    def count(self, gap: int, long_gap: int, size: int, errors: int) -> None:
        """A frame was heard, `gap` after the one before it; `long_gap` of those were long."""
        long, shift = size >= wire.LONG_FRAME, 2 * min(gap, FATES)
        fate = (
            LOST
            if errors > HOPELESS * size
            else RUINED
            if errors > RUINED_FROM * size
            else DAMAGED
            if errors
            else WHOLE
        )
        self._fates = (self._fates & (1 << 2 * FATES - shift) - 1) << shift | fate
        self._untold = min(FATES, self._untold + gap)
        if gap >= 256:  # the count of long frames may have wrapped
            gap, long_gap = 256, 256 if long else 0
        self._sent, self._heard, self._lost = self._sent + gap, self._heard + 1, max(0, long_gap - long)
        self.missed = max(0, gap - long_gap - (not long))
        if not self.automatic:
            self._long_sent += long_gap
            self._short_sent += gap - long_gap
            self._long_heard += int(long)
            self._short_heard += int(not long)
        weight = 1.0 if long else _SHORT_WEIGHT
        self._exposure += size / FULL_FRAME if long else weight * math.pow((size + 70) / FULL_FRAME, _DAMAGE_GROWTH)
        self._bytes += size
        if errors:
            self._damaged += weight
            self._errors += errors

    def count_hello(self, number: int | None) -> None:
        """Only a node that chooses its rates numbers its hellos."""
        if self.automatic != (number is not None):
            self.automatic, self._hello = number is not None, -1
            self._short_sent = self._short_heard = self._long_sent = self._long_heard = 0.0
        if number is not None:
            missed = 0 if self._hello < 0 else (number - self._hello - 1) % 256
            self._inbound.miss(missed)
            self._short_sent += missed + 1
            self._short_heard, self._hello = self._short_heard + 1, number

    def interrupted(self) -> None:
        self._hello, self._untold = -1, 0

    def meant_for_us(self) -> None:
        """The frame just heard was, and so presumably were those lost before it."""
        if self.automatic:
            self._inbound.count(self._lost)
        self._lost = 0

    @property
    def fades_matter(self) -> bool:
        """Whether the neighbour would change its rate in mid-batch, if it knew how it is heard."""
        return self.automatic and self.snr() < STRONG_DB

    def snr(self) -> float:
        """At this moment."""
        return self._inbound.level + self._inbound.offset

    def snr_of(self, signal_dbm: float | None) -> float:
        """Of the frame just heard, with no memory of those before it where the driver gives a signal."""
        return self.snr() if signal_dbm is None else signal_dbm + self._inbound.offset

    def reading(self, label: int, counter: int, now: float) -> Reading:
        db = self.snr() - self._allowance(now) if now - self._inbound.at < FRESH else None
        count, self._untold = max(1, self._untold), 0
        return Reading(
            label, db, self.mbps or 0.0, counter, max(self._longest, self._longest_before), self._fates, count
        )

    def _allowance(self, now: float) -> float:
        return WHOLE_ONLY_DB if now - self._damage_at > DAMAGE_MEMORY else 0.0

    def age(self, told: float | None, now: float, stretch: float = 1.0) -> None:
        """`told` is the mean signal at which the neighbour's link state says that it hears this node.

        Where hellos are `stretch` times rarer, they are remembered as much longer.
        """
        self.outbound.age(told, now - self._aged, now)
        self._following = self._heard > max(1.0, FOLLOWING * self._sent)
        self._sent, self._heard = FOLLOWING_KEPT * self._sent, FOLLOWING_KEPT * self._heard
        if now - self._longest_from > LONGEST_MEMORY:
            self._longest_from, self._longest_before, self._longest = now, self._longest, 0
        fade = math.exp((self._aged - now) / stretch / (HELLO_MEMORY if self.automatic else MEMORY))
        self._aged = now
        short = min(fade, MOST_FRAMES / max(1.0, self._short_sent))
        long = min(fade, MOST_FRAMES / max(1.0, self._exposure if self.automatic else self._long_sent))
        self._short_sent *= short
        self._short_heard *= short
        self._long_sent *= long
        self._long_heard *= long
        self._exposure *= long
        self._damaged *= long
        self._bytes *= long
        self._errors *= long

    @property
    def frames(self) -> float:
        """How many the estimate rests on."""
        return self._short_sent + self._long_sent

    def link(self) -> Reception:
        flawless = self._short_heard + self._long_heard >= self.frames
        proven = PROVEN / (3 if self.automatic else 2 if flawless else 1)
        doubt = max(0.0, 1 - self.frames / proven)  # in frames heard, of twice as many
        short_sent, short_heard = self._short_sent + 2 * doubt, self._short_heard + doubt
        overall = min(1.0, (short_heard + self._long_heard) / max(1e-9, short_sent + self._long_sent))
        long = (self._long_heard + BORROWED * overall) / (self._long_sent + BORROWED)
        short = (short_heard + BORROWED * overall) / (short_sent + BORROWED)
        # Long frames never fare much better than short ones: if they seem to, the link has worsened since they passed.
        long = min(1.0, long, short + 1 / math.sqrt(short_sent + 1))
        damaged = min(1.0, self._damaged / max(1.0, self._exposure))
        error = min(0.25, self._errors / max(FULL_FRAME, self._bytes))
        inbound = self._inbound
        snr = inbound.mean + inbound.offset if inbound.at > -math.inf else None
        return Reception(1 - long, damaged, error, 1 - min(1.0, short), snr, inbound.fading)
