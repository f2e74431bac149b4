"""The fates of the mesh's own frames at one radio: loss from the gaps in their counters, errors from their repairs.

Unlike test frames, these leave things open. The rate of a lost frame is taken to be that of its neighbours, and the
errors of a frame that was never repaired or sent again stay unknown.
"""

import zlib
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

from crelay_tun.coding import envelope
from crelay_tun.lab.recorded.rebuild import Opened, Packets, open_frame
from crelay_tun.lab.recorded.samples import Estimates, Heard, Sample, Series, bad_bytes, errors_between, spread
from crelay_tun.protocol.format.constants import LONG_FRAME

MAX_SENDERS = 256  # the others are left out
AWAITED = 2000  # frames after a damaged one, within which its repair has come
MOST_GAP = 255  # frames: beyond it the count of long ones may have wrapped
FRAMING = 60  # bytes of a frame, about, that do not count towards its being long


@dataclass(frozen=True, slots=True)
class _Seen:
    counter: int
    long_count: int
    long: bool
    sample: Sample


@dataclass
class _Sender:
    mesh: bytes
    seen: list[_Seen] = field(default_factory=list)
    estimates: Estimates = field(default_factory=Estimates)


class Traffic:
    def __init__(self, packets: Packets) -> None:
        self._packets = packets
        self._senders: dict[tuple[int, int], _Sender] = {}
        self._own: set[tuple[int, int]] = set()
        self._unread: list[Sample] = []  # long frames too damaged to say whose they are
        self._waiting: deque[tuple[int, Callable[[], bytes], Sample]] = deque()  # each finds its sample's errors
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def sent(self, raw: bytes) -> None:
        if frame := open_frame(raw):
            self._packets.add(frame, False)
            if len(self._own) < MAX_SENDERS:
                self._own.add(_who(frame))

    def hear(self, heard: Heard, checked: bool | None) -> bool:
        """Whether it is damaged. `checked` is what its FCS says, or None if the driver attaches none."""
        self._count += 1
        frame = open_frame(heard.frame)
        whole = (
            bool(frame and not frame.corrected and frame.fits_samples(frame.fields.data))
            if checked is None
            else checked
        )
        sample = Sample(heard.time, heard.rate, "whole" if whole else "damaged", heard.dbm, len(heard.frame))
        sender = frame and self._senders.get(_who(frame))
        if frame and whole and not sender and len(self._senders) < MAX_SENDERS:
            sender = self._senders[_who(frame)] = _Sender(envelope.name_of(heard.frame))
        if frame:
            self._packets.add(frame, not whole)
        if frame and sender:
            fields, sample.size = frame.fields, frame.size
            sender.seen.append(_Seen(fields.counter, fields.long_count, fields.size >= LONG_FRAME, sample))
            if fields.size >= LONG_FRAME and fields.data and not whole:
                self._waiting.append((self._count, partial(self._rebuilt, frame, sender, sample), sample))
        elif not whole and len(heard.frame) >= LONG_FRAME + FRAMING:
            self._unread.append(sample)
            self._waiting.append((self._count, partial(self._packets.traced, heard.frame), sample))
        while self._waiting and self._waiting[0][0] + AWAITED < self._count:
            self._settle()
        return not whole

    def _settle(self) -> None:
        _, find, sample = self._waiting.popleft()
        if bad_bytes(errors := find()):
            sample.packed = zlib.compress(errors, 1)

    def _rebuilt(self, frame: Opened, sender: _Sender, sample: Sample) -> bytes:
        if not (found := self._packets.original(frame, sender.mesh)):
            return b""
        sample.estimate = sender.estimates.judge(found[1], frame.fields.data)
        return errors_between(found[0], frame.raw)

    def finish(self, most_lost: int) -> Iterator[Series]:
        while self._waiting:
            self._settle()
        unread, times = self._unread, [sample.time for sample in self._unread]
        for sender in (sender for who, sender in self._senders.items() if who not in self._own):
            series, seen = Series("traffic"), _in_order(sender.seen)
            series.signals = [(each.sample.time, each.sample.dbm) for each in seen if each.sample.dbm is not None]
            series.samples = [each.sample for each in seen if each.long]
            if not series.samples:
                continue
            rate = series.samples[0].rate
            for before, after in pairwise(seen):
                rate = before.sample.rate if before.long else after.sample.rate if after.long else rate
                gap, missed = (
                    after.counter - before.counter - 1,
                    (after.long_count - before.long_count - after.long) % 256,
                )
                if not 0 < missed <= gap < MOST_GAP:
                    continue
                start, end = before.sample.time, after.sample.time
                first = bisect_right(times, start)
                found = slice(first, min(first + missed, bisect_left(times, end)))
                lost = min(most_lost, missed - len(unread[found]))
                series.samples += unread[found] + [Sample(time, rate, "lost") for time in spread(start, end, lost)]
                most_lost -= lost
                del unread[found], times[found]
            series.finish()
            yield series


def _who(frame: Opened) -> tuple[int, int]:
    """A counter starts at random, so its top tells apart a node's radios, and its runs."""
    return frame.fields.label, frame.fields.counter >> 28


def _in_order(seen: list[_Seen]) -> list[_Seen]:
    """Leaves out repeats, and the damaged frames whose counters do not lie between those of their neighbours."""
    kept: list[_Seen] = []
    for at, each in enumerate(seen):
        latest = kept[-1].counter if kept else -1
        following = next((other.counter for other in seen[at + 1 : at + 4] if other.counter > latest), None)
        if each.counter > latest and (each.sample.fate == "whole" or (following or 0) > each.counter):
            kept.append(each)
    return kept
