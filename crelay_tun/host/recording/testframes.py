"""Test frames. A listener can compute every byte, so it knows each frame's errors and which frames it missed.

The body is one short label, over and over, under a fixed pad. A majority of the copies gives the label back from a
frame that is mostly noise. The marks are not the envelope's, so no daemon is woken by these frames.
"""

import hashlib
import random
import struct
import zlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from crelay_tun.coding.layout import MAC_HEADER
from crelay_tun.protocol.phy import MAC_BYTES, RATES, Phy
from crelay_tun.protocol.settings import MIN_BODY

BODY = 1500  # bytes: the size for which damage is stated everywhere, and safe on every adapter
AIR_SHARE = 0.25  # of the air time for one sender: two still leave the mesh half of the air, and seldom collide
MOST_SHARE = 1 / 3  # of the time for which its frames may be in the driver
ECHO_MEMORY = 16  # frames
LEAST_PERIOD = 0.004  # seconds between frames, however fast the rate
ECHO_PATIENCE = 0.05  # seconds for which the next frame waits for a driver that has been reporting them

_HEADER = b"\x08\0\0\0CT\0\0\0\0BT\0\0\0\0FT\0\0\0\0\0\0"
_LABEL = struct.Struct(">2xIIIIH")  # then its CRC-32. The two zeros put a known mark in every copy
_COPY = _LABEL.size + 4
_PAD = np.frombuffer(hashlib.shake_128(b"crelay-tun test frame 1").digest(BODY), np.uint8)
# By bit, in the order of sending: slow and fast alternate, so that some are heard all through a fade.
_ORDER = "1 54 6 mcs6 mcs1 36 2 mcs7 mcs0 mcs4 12 48 5.5 mcs5 9 24 11 mcs3 18 mcs2"

# Far apart, so that the kernel's filter passes a frame whose whole header is gone.
MARKS = (
    *((at, _HEADER[at : at + 2]) for at in (4, 10, 16)),
    *((MAC_HEADER + at, _PAD[at : at + 2].tobytes()) for at in range(0, MIN_BODY - 4, 8 * _COPY)),
)


@lru_cache(maxsize=64)
def _rates(mask: int) -> tuple[Phy, ...]:
    return tuple(RATES[name] for bit, name in enumerate(_ORDER.split()) if mask >> bit & 1)


@dataclass(frozen=True, slots=True)
class Label:
    sender: int  # random, for one radio in one recording
    number: int
    time: int  # microseconds on the sender's clock, modulo 2³²
    rates: int  # bit mask of the rates that the sender cycles through
    body: int

    def rate(self, number: int) -> Phy:
        """Of any frame of this sender."""
        rates = _rates(self.rates)
        return rates[number % len(rates)]

    def age(self, clock: int) -> float:
        """Seconds, at this reading of the sender's clock."""
        return ((clock - self.time) & 0xFFFFFFFF) / 1e6

    def frame(self) -> bytes:
        fields = _LABEL.pack(self.sender, self.number, self.time, self.rates, self.body)
        copies = (fields + zlib.crc32(fields).to_bytes(4)) * (self.body // _COPY + 1)
        return _HEADER + (np.frombuffer(copies, np.uint8, self.body) ^ _PAD[: self.body]).tobytes()


def label_of(frame: bytes) -> Label | None:
    """None if it is no test frame."""
    size = (min(len(frame) - MAC_HEADER, BODY) // _COPY) * _COPY
    if size < MIN_BODY - _COPY or not any(frame[at : at + 2] == mark for at, mark in MARKS):
        return None
    copies = (np.frombuffer(frame, np.uint8, size, MAC_HEADER) ^ _PAD[:size]).reshape(-1, _COPY)
    return _checked(copies[0].tobytes()) or _checked(np.packbits(np.unpackbits(copies, 1).mean(0) > 0.5).tobytes())


def _checked(copy: bytes) -> Label | None:
    if zlib.crc32(copy[:-4]).to_bytes(4) != copy[-4:]:
        return None
    label = Label(*_LABEL.unpack(copy[:-4]))
    return label if _rates(label.rates) and MIN_BODY <= label.body <= BODY else None


class Tester:
    """One radio's test frames, and when each is due."""

    def __init__(self, rates: list[str], body: int, rng: random.Random) -> None:
        self.sender = rng.getrandbits(32)
        self.sent = 0
        self.due = 0.0
        self._mask = sum(1 << bit for bit, name in enumerate(_ORDER.split()) if name in rates)
        self._body, self._rng = max(MIN_BODY, min(BODY, body)), rng
        turns = [rate.turn(self._body + MAC_BYTES) for rate in _rates(self._mask)]
        self._period = max(LEAST_PERIOD, sum(turns) / len(turns) / AIR_SHARE)
        self._earliest = 0.0
        self._echo_delay = 0.0  # mean seconds from handing a frame over to its echo
        self._echoes = False

    def next(self, clock: int) -> tuple[bytes, Phy]:
        label = Label(self.sender, self.sent, clock & 0xFFFFFFFF, self._mask, self._body)
        return label.frame(), label.rate(self.sent)

    def offered(self, taken: bool, now: float) -> None:
        """A frame that the driver refused keeps its number, or the listener would count it as lost."""
        self.sent += taken
        period = max(self._period, min(ECHO_PATIENCE, self._echo_delay / MOST_SHARE))
        self._earliest = now + period * self._rng.uniform(0.5, 1.5)  # two senders must not fall into step
        self.due = max(self._earliest, now + ECHO_PATIENCE * self._echoes)

    def echoed(self, label: Label, clock: int) -> None:
        """Slows down if frames take long: a driver that is stuck at a slow rate would fill the air."""
        self._echoes = True
        self._echo_delay += (min(ECHO_PATIENCE, label.age(clock)) - self._echo_delay) / ECHO_MEMORY
        if label.number == self.sent - 1:
            self.due = self._earliest
