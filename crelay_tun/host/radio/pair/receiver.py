"""What one adapter hears of the other's test."""

from collections import Counter

from crelay_tun.coding.layout import MAC_HEADER
from crelay_tun.host.radio.pair.frames import RATE_NAMES, Kind, Label, Report
from crelay_tun.host.radio.radiotap import Header

TRAILING = 8  # bytes that drivers may leave after a body: the FCS, and four stray ones


class Receiver:
    def __init__(self) -> None:
        self.frames = self.damaged = 0
        self.whole = bytearray(len(RATE_NAMES))  # by the rate asked
        self.signals: Counter[int] = Counter()  # frames by dBm, of which there are 256
        self._heard_at = bytearray(len(RATE_NAMES))
        self._lengths: Counter[int] = Counter()  # bounded by the longest packet that the socket passes
        self._burst_frames, self._burst_seconds = 0, 0.0
        self._previous: tuple[Label, float] | None = None  # the latest frame of a burst, and when it came

    def hear(self, header: Header, frame: bytes, label: Label | None, at: float) -> None:
        """A damaged frame has no label."""
        self.frames += 1
        if label is None or label.kind == Kind.LENGTH:
            self._lengths[len(frame) - MAC_HEADER] += 1
        if label is None:
            self.damaged += 1
            return
        if header.signal_dbm is not None:
            self.signals[header.signal_dbm] += 1
        if label.kind == Kind.RATE and label.position < len(RATE_NAMES):
            self.whole[label.position] = min(255, self.whole[label.position] + 1)
            self._heard_at[label.position] = min(255, round(2 * (header.mbps or 0)))
        elif label.kind == Kind.BURST:
            if self._previous and self._previous[0].step == label.step:  # by positions, so lost frames count as sent
                self._burst_frames += max(0, label.position - self._previous[0].position)
                self._burst_seconds += max(0.0, at - self._previous[1])
            self._previous = label, at

    def report(self, length: int) -> Report:
        of_length = sum(self._lengths[length + extra] for extra in range(TRAILING + 1))
        return Report(
            bytes(self.whole),
            bytes(self._heard_at),
            min(0xFFFF, of_length),
            min(0xFFFF, self._burst_frames),
            round(1e6 * self._burst_seconds),
        )
