"""Which of a node's radios share a channel: by their frequency, or failing that, by having the same frames."""

from typing import Final

from crelay_tun.protocol.settings import Radio

RECENT: Final = 256  # frames remembered
SAME_MOMENT: Final = 0.5  # seconds within which two radios must have a frame; the sender's driver may hold it so long
MEMORY: Final = 60.0  # seconds without such a frame, after which they are taken to have parted


class ChannelGroups:
    def __init__(self) -> None:
        self.changed = False  # since `groups` was last asked
        self._recent: dict[tuple[int, int], tuple[int, float]] = {}  # by label and counter: the first radio, and when
        self._shared: dict[tuple[int, int], float] = {}  # by two radios: when they last had a frame in common

    def note(self, radio: int, label: int, counter: int, now: float) -> None:
        """A radio has sent or heard a frame that went on the air only once."""
        first, when = self._recent.setdefault((label, counter), (radio, now))
        if len(self._recent) > RECENT:
            del self._recent[next(iter(self._recent))]
        if first != radio and now - when < SAME_MOMENT:
            pair = min(first, radio), max(first, radio)
            self.changed |= pair not in self._shared
            self._shared[pair] = now

    def heard(self, radio: int, label: int, counter: int, live: bool, now: float) -> None:
        """A frame that is not known to be live may be a recording, which can be played on any two channels."""
        if live or (label, counter) in self._recent:
            self.note(radio, label, counter, now)

    def age(self, now: float) -> None:
        for pair in [pair for pair, when in self._shared.items() if now - when > MEMORY]:
            del self._shared[pair]
            self.changed = True

    def groups(self, radios: tuple[Radio, ...]) -> list[tuple[Radio, ...]]:
        """One for each channel, in the order of their indexes."""
        self.changed, present = False, {radio.index for radio in radios}
        self._shared = {pair: when for pair, when in self._shared.items() if present.issuperset(pair)}
        groups: list[list[Radio]] = []
        for radio in sorted(radios, key=lambda radio: radio.index):
            joined = [group for group in groups if any(self._share(other, radio) for other in group)]
            groups = [group for group in groups if group not in joined]
            groups.append([*[other for group in joined for other in group], radio])
        ordered = [tuple(sorted(group, key=lambda radio: radio.index)) for group in groups]
        return sorted(ordered, key=lambda group: group[0].index)

    def _share(self, a: Radio, b: Radio) -> bool:
        # Side by side, radios hear each other across neighbouring channels too. So a known frequency decides.
        return a.channel == b.channel if a.channel and b.channel else (a.index, b.index) in self._shared
