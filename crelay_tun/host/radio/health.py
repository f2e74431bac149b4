"""Notices an adapter that has stopped hearing or sending without any error, and says when to set it up again."""

import math
from typing import NamedTuple

PATIENCE = 15.0  # seconds without progress: several hellos, even on busy air
LONGEST_PATIENCE = 300.0  # it doubles at each restart, since silence may only mean that the neighbours are off
STEADY = 10.0  # seconds of progress after which the patience starts afresh
UNSENT = 5  # frames that must have gone nowhere


class Counts(NamedTuple):
    """Running totals."""

    heard: int  # frames of any mesh
    offered: int  # to the driver
    taken: int  # by the driver
    echoed: int
    driver_received: int  # by the interface's own counters, which include other people's Wi-Fi
    driver_sent: int


class _Watch:
    """One direction."""

    def __init__(self, verb: str, remedy: str) -> None:
        self.verb, self.remedy = verb, remedy
        self._worked = False
        self._since = self._steady_from = 0.0  # the latest progress or restart; the start of this run of progress
        self._patience = PATIENCE
        self._restarted_at = math.inf  # the first restart since the latest progress

    def progressed(self, now: float) -> None:
        if now - self._since > PATIENCE / 2 or self._restarted_at < math.inf:
            self._steady_from = now
        if now - self._steady_from >= STEADY:
            self._patience = PATIENCE
        self._worked, self._since, self._restarted_at = True, now, math.inf

    def is_due(self, now: float) -> bool:
        return self._worked and now - self._since >= self._patience

    def restarted(self, now: float) -> None:
        self._since, self._patience = now, min(2 * self._patience, LONGEST_PATIENCE)
        self._restarted_at = min(self._restarted_at, now)

    def is_beyond_help(self, now: float) -> bool:
        return now - self._restarted_at >= PATIENCE


class Health:
    def __init__(self) -> None:
        self._hearing = _Watch("hearing", "if another node is up and in range, replug the adapter")
        self._sending = _Watch("sending", "see `dmesg`, and replug the adapter")
        self._last: Counts | None = None
        self._echoes = self._counts_sent = False  # whether this driver has been seen to do so
        self._unsent = 0

    def reopened(self) -> None:
        """A new interface has new counters."""
        self._last, self._unsent = None, 0

    def check(self, name: str, counts: Counts, now: float) -> str | None:
        """Why the adapter should be set up again now, if it should."""
        last, self._last = self._last, counts
        if last is None:
            return None
        new = Counts(*(after - before for after, before in zip(counts, last, strict=True)))
        if new.heard > 0 or new.driver_received > new.echoed:
            self._hearing.progressed(now)
        # The best evidence that this driver gives. Realtek's have no echoes, and take every frame even when stuck.
        self._echoes |= new.echoed > 0
        self._counts_sent |= new.driver_sent > 0
        self._unsent += new.offered
        if (new.echoed if self._echoes else new.driver_sent if self._counts_sent else new.taken) > 0:
            self._sending.progressed(now)
            self._unsent = 0
        due = [self._sending] if self._unsent >= UNSENT and self._sending.is_due(now) else []
        due += [self._hearing] if self._hearing.is_due(now) else []
        for watch in due:
            watch.restarted(now)
        return f"{name} has stopped {' and '.join(watch.verb for watch in due)}; setting it up again" if due else None

    def stalled(self, now: float) -> None:
        """It is being set up again because the driver refuses frames."""
        self._sending.restarted(now)

    def problem(self, name: str, now: float) -> str | None:
        for watch in self._sending, self._hearing:
            if watch.is_beyond_help(now):
                return f"{name} has stopped {watch.verb}, and setting it up again did not help; {watch.remedy}"
        return None
