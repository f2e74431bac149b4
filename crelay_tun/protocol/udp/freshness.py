"""Telling a beacon, an initiation or a key message from its replay, with no answer to its sender.

Each bears the sender's boot id, a count and the time of day. Within one run of this node the count decides. What was
recorded before this run began is told by its time. A sender whose clock is wrong looks like that too, and must not be
locked out: it is believed once it has sent several in a row, which a recording of a prompt handshake does not hold.
"""

from math import inf
from typing import Final

MAX_SENDERS: Final = 2048  # the one heard longest ago makes way
SKEW_SECONDS: Final = 10.0  # for two clocks' error and a bloated uplink's queue together
SERIES: Final = 4  # messages from a sender whose clock disagrees
APART_SECONDS: Final = 0.4  # between those, at least


class Freshness:
    def __init__(self, now: float) -> None:
        self.senders: dict[tuple[int, int], tuple[int, int, float]] = {}  # by boot and transport: count, tally, time
        self._started = now
        self._epoch = inf  # the time of day when `now` was zero

    def set_date(self, date: float, now: float) -> None:
        """The time of day, in seconds since 1970. Wires work without it, but then take seconds to come up."""
        self._epoch = date - now

    def stamp(self, now: float) -> int:
        """Milliseconds since 1970."""
        return 1 if self._epoch == inf else int(1000 * max(0.0, self._epoch + now)) + 1

    def admit(self, sender: tuple[int, int], count: int, stamp: int, any_clock: bool, now: float) -> bool:
        """Pass only what has been authenticated. With `any_clock`, a series makes up for a wrong time."""
        timely = max(self._started, now - SKEW_SECONDS) <= stamp / 1000 - self._epoch <= now + SKEW_SECONDS
        last, tally, tallied = self.senders.get(sender, (-1, 0, -inf))
        if count <= last or not (timely or any_clock):
            return False
        if now - tallied >= APART_SECONDS:
            tally, tallied = tally + 1, now
        self.senders.pop(sender, None)
        self.senders[sender] = (count, tally, tallied)
        if len(self.senders) > MAX_SENDERS:
            del self.senders[next(iter(self.senders))]
        return timely or tally >= SERIES
