"""What became of each long frame that one sender sent, at one radio."""

import statistics
import zlib
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from crelay_tun.coding import amps
from crelay_tun.lab.channel import flip

AROUND = 2  # frames heard on each side, whose mean signal stands for that of the moment
MOST_LOST = 4096  # frames in one gap; a longer one is an outage or a restart, and is left out

Fate = Literal["whole", "damaged", "lost"]


@dataclass(frozen=True, slots=True)
class Heard:
    """A frame as the driver handed it over."""

    time: float  # seconds from the recording's start
    rate: str
    dbm: int | None
    frame: bytes
    called_bad: bool  # by the driver


@dataclass(slots=True)
class Sample:
    time: float
    rate: str
    fate: Fate
    dbm: int | None = None
    size: int = 0  # bytes without the FCS; 0 if lost
    packed: bytes = b""  # the errors of a damaged one, if they are known
    estimate: tuple[int, int] | None = None  # the bad bytes in its data: by AMPS, and in truth
    level: float | None = None  # dBm of the frames around it, which a lost one has too

    @property
    def errors(self) -> bytes:
        """The bytes that were XORed into it."""
        return zlib.decompress(self.packed)


@dataclass
class Series:
    source: Literal["test", "traffic"]
    samples: list[Sample] = field(default_factory=list)
    signals: list[tuple[float, int]] = field(default_factory=list)  # time and dBm of each frame heard, short ones too

    def finish(self) -> None:
        self.samples.sort(key=lambda sample: sample.time)
        times = [time for time, _ in self.signals]
        for sample in self.samples:
            at = bisect_left(times, sample.time)
            after = at + (sample.dbm is not None)  # its own signal would tell a heard frame from a lost one
            if near := self.signals[max(0, at - AROUND) : at] + self.signals[after : after + AROUND]:
                sample.level = statistics.fmean(dbm for _, dbm in near)


def errors_between(sent: bytes, received: bytes) -> bytes:
    """Drivers write the duration and the sequence number, and may take the last bytes for an FCS."""
    errors = bytearray(flip(sent, received[: len(sent)] + sent[len(received) :]))
    errors[2:4] = errors[22:24] = b"\0\0"
    return bytes(errors)


def bad_bytes(errors: bytes) -> int:
    return len(errors) - errors.count(0)


class Estimates:
    """AMPS as a node runs it: one link's prior learns from its own estimates."""

    REFIT = 32  # damaged frames

    def __init__(self) -> None:
        self._estimator, self._count = amps.Estimator(), 0

    def judge(self, sent: bytes, received: bytes) -> tuple[int, int]:
        estimate = self._estimator.errors(amps.samples(sent), received, True)
        self._estimator.learn(estimate / len(sent))
        self._count += 1
        if self._count % self.REFIT == 0:
            self._estimator.refit()
        return estimate, bad_bytes(flip(sent, received))


def spread(start: float, end: float, count: int) -> Sequence[float]:
    """Times for so many lost frames."""
    return [start + (end - start) * (step + 1) / (count + 1) for step in range(count)]
