"""Telling a beacon, an initiation or a key message from its replay, with no answer to its sender.

Each bears a name for its sender, a count and the time of day. While this node runs, the count decides. What was
recorded before it had the key is told by its time. A sender whose clock is wrong looks like that too, and must not be
locked out: it is believed once it has sent a series, which a recording of a prompt handshake does not hold.

Whoever has a key can forge any sender's count under it. So each key has its own counts, which go when the key does.
"""

from math import inf
from typing import Final

from crelay_tun.secure.keys import MeshKey

MAX_SENDERS: Final = 2048  # under each key; the one heard longest ago makes way
SKEW_SECONDS: Final = 10.0  # for two clocks' error and a bloated uplink's queue together
SERIES: Final = 4  # messages from a sender whose clock disagrees
APART_SECONDS: Final = 0.4  # between those, at least

SenderName = tuple[int, int]  # a boot id and a transport's id; or the name in a key message, and zero


class _Counts:
    def __init__(self, now: float) -> None:
        self.since = now
        self.senders: dict[SenderName, tuple[int, int, float]] = {}  # count, length of series, when that grew


class Freshness:
    def __init__(self) -> None:
        self._keys: dict[MeshKey, _Counts] = {}
        self._epoch = inf  # the time of day when `now` was zero
        self._count = 0

    @property
    def senders(self) -> int:
        """In the fullest table."""
        return max([len(counts.senders) for counts in self._keys.values()], default=0)

    def use(self, keys: list[MeshKey], now: float) -> None:
        self._keys = {key: self._keys.get(key) or _Counts(now) for key in keys}

    def set_date(self, date: float, now: float) -> None:
        """The time of day, in seconds since 1970. Wires work without it, but then take seconds to come up."""
        self._epoch = date - now

    def stamp(self, now: float) -> tuple[int, int]:
        """For a message of this node: its count, and milliseconds since 1970."""
        self._count = self._count + 1 & 0xFFFFFFFF
        return self._count, 1 if self._epoch == inf else int(1000 * max(0.0, self._epoch + now)) + 1

    def admit(self, key: MeshKey, sender: SenderName, stamp: tuple[int, int], any_clock: bool, now: float) -> bool:
        """Pass only what the key has authenticated. With `any_clock`, a series makes up for a wrong time."""
        counts, (count, milliseconds) = self._keys[key], stamp
        timely = max(counts.since, now - SKEW_SECONDS) <= milliseconds / 1000 - self._epoch <= now + SKEW_SECONDS
        senders = counts.senders
        last, series, grown_at = senders.get(sender, (-1, 0, -inf))
        if count <= last or not (timely or any_clock):
            return False
        if now - grown_at >= APART_SECONDS:
            series, grown_at = series + 1, now
        senders.pop(sender, None)
        senders[sender] = (count, series, grown_at)
        if len(senders) > MAX_SENDERS:
            del senders[next(iter(senders))]
        return timely or series >= SERIES
