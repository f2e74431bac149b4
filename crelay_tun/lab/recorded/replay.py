"""A link that does to each frame what was done to a recorded one: one at the same rate, and at a like signal.

The recorded signal runs on in time, and begins again at its end. Both directions have it, since they fade together.
"""

import random
from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

from crelay_tun.lab import curves
from crelay_tun.lab.channel import flip
from crelay_tun.lab.recorded.samples import Sample
from crelay_tun.lab.terrain import MOST_REPAIRED
from crelay_tun.protocol.phy import RATES, Phy

FEWEST = 30  # frames at a rate, for it to be replayed
ALIKE = 8  # frames on each side, in the order of their signals, among which one is drawn
BEYOND_DB = 2.0  # below the weakest signal at which a rate was tried, its frames are lost
LONGEST_PAUSE = 0.25  # seconds between long frames that are replayed: about one fade


@dataclass(frozen=True, slots=True)
class Replayed:
    """One frame that arrives."""

    errors: bytes  # empty if it is whole
    dbm: int | None

    def damage(self, frame: bytes, rng: random.Random) -> bytes:
        return flip(frame, self.errors)

    def intact(self, sizes: list[int]) -> list[bool]:
        """Which parts of an aggregate have no error."""
        return [not any(self.errors[end - size : end]) for size, end in zip(sizes, accumulate(sizes), strict=True)]


class ReplayLink(ABC):
    """One direction between two nodes, with a real link's losses and errors at these rates for so many seconds."""

    measured = 400  # frames of a rate from which the bounds are worked out

    def __init__(self, rates: tuple[str, ...], seconds: float) -> None:
        self.rates, self.seconds = rates, seconds
        self._chances: dict[tuple[str, int | None], float] = {}

    @abstractmethod
    def arrive(self, now: float, size: int, phy: Phy, rng: random.Random) -> Replayed | None:
        """None if the frame is lost."""

    @property
    def erasure(self) -> float:
        return 1 - max(self.whole(0, RATES[name]) for name in self.rates)

    def whole(self, size: int, phy: Phy = RATES["1"]) -> float:
        """The chance that a frame arrives with no error; for size 0, that it arrives at all."""
        return self._mean(phy, size)

    def worth(self, phy: Phy) -> float:
        """The mean share of a frame that is of use, if each bad byte costs two of parity."""
        return self._mean(phy, None)

    def _mean(self, phy: Phy, size: int | None) -> float:
        if (phy.name, size) not in self._chances:
            rng, total, length = random.Random(0), 0.0, 1500 if size is None else size
            for step in range(self.measured):
                if frame := self.arrive(self.seconds * step / self.measured, length, phy, rng):
                    share = (length - frame.errors.count(0)) / length if frame.errors else 0.0
                    total += not share if size is not None else (1 - 2 * share) * (share <= MOST_REPAIRED)
            self._chances[phy.name, size] = total / self.measured
        return self._chances[phy.name, size]


class _Pool:
    """Frames in the order of a signal."""

    def __init__(self, pairs: list[tuple[float, Sample]]) -> None:
        pairs.sort(key=lambda pair: pair[0])
        self.keys, self.samples = [key for key, _ in pairs], [sample for _, sample in pairs]

    def draw(self, key: float, rng: random.Random) -> Sample:
        first, end = bisect_left(self.keys, key), bisect_right(self.keys, key)
        wider = max(0, ALIKE - (end - first) // 2)
        return self.samples[rng.randrange(max(0, first - wider), min(len(self.keys), end + wider))]


class RecordedLink(ReplayLink):
    def __init__(self, samples: Sequence[Sample]) -> None:
        by_rate = defaultdict(list)
        for sample in samples:
            by_rate[sample.rate].append(sample)
        kept = {name: by_rate[name] for name in RATES if len(by_rate[name]) >= FEWEST}
        self._sent = {name: _Pool([(s.level or 0.0, s) for s in each]) for name, each in kept.items()}
        self._heard = {name: _Pool([(s.dbm or 0.0, s) for s in each if _arrives(s)]) for name, each in kept.items()}
        self._levels = [sample.level or 0.0 for sample in samples]
        self._times = [0.0]
        for before, after in pairwise(samples):
            self._times.append(self._times[-1] + min(LONGEST_PAUSE, after.time - before.time))
        super().__init__(tuple(kept), self._times[-1])
        self._stand_ins = {name: self._stand_in(name) for name in RATES} if kept else {}

    def _stand_in(self, name: str) -> str | None:
        """The rate whose frames serve for this one's: itself, or else the next that needs more signal."""
        if name in self.rates or len(self.rates) == 1:
            return name if name in self.rates else self.rates[0]
        return min((other for other in self.rates if _needs(other) >= _needs(name)), key=_needs, default=None)

    def arrive(self, now: float, size: int, phy: Phy, rng: random.Random) -> Replayed | None:
        level = self._levels[bisect_right(self._times, now % (self._times[-1] + 1e-3)) - 1]
        name = self._stand_ins.get(phy.name)
        if name is None or level < self._sent[name].keys[0] - BEYOND_DB:
            return None
        first = self._sent[name].draw(level, rng)
        if not _arrives(first):
            return None
        # A shorter frame meets a part of the recorded one's errors. A longer one goes on into another's.
        errors, sample = b"", first
        while (left := size - len(errors)) > 0:
            pattern = sample.errors if sample.packed else bytes(sample.size)
            turn = rng.randrange(len(pattern))
            errors += (pattern[turn:] + pattern[:turn])[:left]
            if len(errors) < size:
                sample = self._heard[name].draw(first.dbm or 0.0, rng)
        return Replayed(errors if errors.count(0) < size else b"", first.dbm)


def _arrives(sample: Sample) -> bool:
    """A frame whose errors are unknown was of no use to the node either."""
    return sample.fate == "whole" or bool(sample.packed)


def _needs(name: str) -> float:
    return curves.threshold(RATES[name].coding)
