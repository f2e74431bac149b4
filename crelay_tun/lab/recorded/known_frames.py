"""The fates of one sender's test frames. Their bytes and their order are known, so nothing here is a guess."""

import zlib
from collections import Counter, defaultdict

from crelay_tun.coding.layout import MAC_HEADER, MAX_MISSING
from crelay_tun.host.recording.testframes import Label
from crelay_tun.lab.channel import flip
from crelay_tun.lab.recorded.samples import (
    MOST_LOST,
    Estimates,
    Heard,
    Sample,
    Series,
    bad_bytes,
    errors_between,
    spread,
)


class KnownFrames:
    def __init__(self) -> None:
        self._series = Series("test")
        self._estimates = Estimates()
        self._latest: tuple[int, float] | None = None  # number and time
        self._heard_as: defaultdict[str, Counter[str]] = defaultdict(Counter)  # by the rate asked for

    def __len__(self) -> int:
        return len(self._series.samples)

    def hear(self, label: Label, heard: Heard) -> bool | None:
        """Whether it is damaged. None if it does not count."""
        sent, samples = label.frame(), self._series.samples
        if len(heard.frame) + MAX_MISSING < len(sent):
            return None
        if self._latest:
            number, time = self._latest
            if label.number <= number:
                return None
            if (lost := label.number - number - 1) <= MOST_LOST:
                for each, when in enumerate(spread(time, heard.time, lost), number + 1):
                    samples.append(Sample(when, label.rate(each).name, "lost"))
        self._latest = label.number, heard.time
        sample = Sample(heard.time, label.rate(label.number).name, "whole", heard.dbm, len(sent))
        if bad_bytes(errors := errors_between(sent, heard.frame)):
            sample.fate, sample.packed = "damaged", zlib.compress(errors, 1)
            sample.estimate = self._estimates.judge(sent[MAC_HEADER:], flip(sent, errors)[MAC_HEADER:])
        samples.append(sample)
        if heard.dbm is not None:
            self._series.signals.append((heard.time, heard.dbm))
        if heard.rate:
            self._heard_as[sample.rate][heard.rate] += 1
        return sample.fate == "damaged"

    @property
    def replaced(self) -> dict[str, str]:
        """The rates that the sender's driver replaced with others."""
        real = {asked: heard.most_common(1)[0][0] for asked, heard in self._heard_as.items()}
        return {asked: name for asked, name in real.items() if name != asked}

    def finish(self) -> Series:
        replaced = self.replaced
        for sample in self._series.samples:
            sample.rate = replaced.get(sample.rate, sample.rate)
        self._series.finish()
        return self._series
