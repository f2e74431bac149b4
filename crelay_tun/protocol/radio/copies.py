"""The copies of one frame that several radios have heard: gathering them, and making one good frame of two bad ones."""

import math
import re
from collections.abc import Callable
from typing import Final
from zlib import crc32

from crelay_tun.coding import amps, envelope
from crelay_tun.protocol.format.constants import COUNTER_MODULUS
from crelay_tun.protocol.format.frames import Frame

LEAST_WAIT: Final = 0.0004  # seconds for which a copy waits for the others; adapters on USB may need the most
MOST_WAIT: Final = 0.004
LONGER: Final = 1.3  # for each copy that came too late
SHORTER: Final = 0.99  # for each frame
MOST_FRAMES: Final = 256  # waiting, and as many remembered
MOST_BURSTS: Final = (
    26  # between two copies: a 32-bit check then passes a wrong choice once in 64, for the tag to catch
)
_BURST: Final = re.compile(rb"[^\0](?:\0{0,2}[^\0])*")  # some bytes inside a burst are right by chance


class Copy:
    def __init__(
        self, radio: int, frame: Frame, raw: bytes, errors: int, signal_dbm: float | None, mbps: float | None
    ) -> None:
        self.radio, self.frame, self.raw, self.errors = radio, frame, raw, errors
        self.signal_dbm, self.mbps = signal_dbm, mbps
        self.label, self.counter, self.damaged, self.data = frame.label, frame.counter, frame.damaged, frame.data


class Copies:
    """Hands frames on in the order in which they were sent, though one radio may be read long before another."""

    def __init__(self, radios: int) -> None:
        self._radios, self._wait = radios, LEAST_WAIT
        self._frames: list[tuple[float, list[Copy]]] = []  # with the time at which waiting ends
        self._gone: dict[tuple[int, int], int] = {}  # by label and counter: the copies that were still to come

    @property
    def deadline(self) -> float:
        return self._frames[0][0] if self._frames else math.inf

    def add(self, copy: Copy, now: float) -> None:
        label, counter = copy.label, copy.counter
        if self.came_late(copy.frame):
            return
        for at, (due, copies) in enumerate(self._frames):
            other = copies[0].frame
            if other.label == label and (ahead := (other.counter - counter) % COUNTER_MODULUS) <= MOST_FRAMES:
                if ahead:
                    self._frames.insert(at, (due, [copy]))
                elif all(each.radio != copy.radio for each in copies):
                    copies.append(copy)
                return
        if len(self._frames) < MOST_FRAMES:
            self._frames.append((now + self._wait, [copy]))

    def came_late(self, frame: Frame) -> bool:
        """Whether a frame has been handed on already, without this copy."""
        key = frame.label, frame.counter
        if late := self._gone.get(key, 0) > 0:
            self._gone[key] -= 1
            self._wait = min(MOST_WAIT, self._wait * LONGER)
        return late

    def take(self, now: float) -> list[Copy]:
        if not self._frames or (now < self._frames[0][0] and len(self._frames[0][1]) < self._radios):
            return []
        copies = self._frames.pop(0)[1]
        self._wait = max(LEAST_WAIT, self._wait * SHORTER)
        if len(copies) < self._radios:
            frame = copies[0].frame
            self._gone[frame.label, frame.counter] = self._radios - len(copies)
            if len(self._gone) > MOST_FRAMES:
                del self._gone[next(iter(self._gone))]
        return copies


def combine(copies: list[Copy]) -> Copy:
    """The best of them; or a new one, if the best two can be made whole.

    Where they differ, each burst is an error in one or the other. The FCS and the samples are both linear, so the
    choice that satisfies one of them is found by elimination. Bursts that overlap leave no such choice.
    """
    copies = sorted(copies, key=lambda copy: copy.errors + 1 if copy.damaged else 0)
    best, frame = copies[0], copies[0].frame
    if len(copies) < 2 or not frame.damaged:
        return best
    other, data = copies[1], None
    if raw := _choose(best.raw, other.raw, crc32, envelope.CRC_RESIDUE):
        found = envelope.unwrap(raw, 0, False)
        data = found[2] if found and len(found[2]) == len(frame.data) else None
    elif frame.samples:  # the driver may attach no FCS
        data = _choose(frame.data, other.data, _samples, int.from_bytes(frame.samples))
    if data is None:
        return best
    return Copy(best.radio, frame.mended(data), best.raw, 0, best.signal_dbm, best.mbps)


def _samples(data: bytes) -> int:
    return int.from_bytes(amps.samples(data))


def _choose(a: bytes, b: bytes, check: Callable[[bytes], int], wanted: int) -> bytes | None:
    """`a` with some of its bursts taken from `b`, if there is exactly one such that the check gives what is wanted."""
    if len(a) != len(b):
        return None
    bursts: list[tuple[int, int]] = []
    for found in _BURST.finditer((int.from_bytes(a) ^ int.from_bytes(b)).to_bytes(len(a))):
        if len(bursts) == MOST_BURSTS:
            return None
        bursts.append(found.span())
    base = check(a)
    basis: list[tuple[int, int]] = []  # a change of the check, and a mask of the bursts that make it
    for number, (start, end) in enumerate(bursts):
        change, mask = _reduce(check(a[:start] + b[start:end] + a[end:]) ^ base, 1 << number, basis)
        if not change:
            return None
        basis.append((change, mask))
    left, mask = _reduce(base ^ wanted, 0, basis)
    if left or not mask:
        return None
    whole = bytearray(a)
    for number, (start, end) in enumerate(bursts):
        if mask >> number & 1:
            whole[start:end] = b[start:end]
    return bytes(whole)


def _reduce(change: int, mask: int, basis: list[tuple[int, int]]) -> tuple[int, int]:
    for row, rows in basis:
        if change ^ row < change:
            change, mask = change ^ row, mask ^ rows
    return change, mask
