"""When the radio can take another frame.

A frame is built as late as can be, since feedback that waits in a driver's queue goes stale. A driver's reports of sent
frames (echoes) keep the estimate exact, while they are seen to be sound. Otherwise it rests on air time, ours and that
of the frames we hear, and on the frames that neighbours say they have heard.
"""

import math
from collections import deque
from typing import Final

LEAD: Final = 0.003  # seconds of air kept in the driver, so that the radio does not idle while the host wakes
DEPTH: Final = 0.008  # seconds of air up to which short frames are topped up, so that one waking sends many
SHORT: Final = 0.002  # seconds: the longest of those
DELAY_STEP: Final = 0.0002  # seconds by which one echo moves the estimate of the delay
PATIENCE: Final = 0.5  # seconds past its time after which a frame's echo is given up: drivers and hosts do stall
LOSSY_PATIENCE: Final = 0.05  # the same while echoes are seen to go missing
AWAITED: Final = 256  # echoes: more frames than a driver holds
KEY_FROM: Final = 24  # the bytes that name a frame: drivers rewrite its header, and add or drop trailing bytes
KEY_TO: Final = 48
EARLY_BY: Final = 0.0005  # seconds before a frame can have left, from which its echo is early
TELLING: Final = 0.002  # seconds that a frame must need, for its echo's coming no sooner to show anything
DISTRUST: Final = 24  # doubt from which echoes are not waited for
MOST_DOUBT: Final = 64  # its bound, so that it can end
EARLY_STRIKE: Final = 16  # doubt for an echo before its frame can have left, which is proof; one in time takes 1 away
LATE_STRIKE: Final = 8  # for a neighbour's naming a frame before its echo has come; the other order takes 1 away
MISSING_STRIKE: Final = 5  # for an echo that never comes; one that does takes 1 away, so one in six may be lost


class QueuedFrame:
    """One frame in the driver. `end` is when it left the air, or is expected to."""

    __slots__ = ("alone", "counter", "earliest", "echoed", "end", "key", "pending", "seconds", "telling")

    def __init__(self, end: float) -> None:
        self.end = self.earliest = end
        self.counter = -1
        self.alone = False  # it found the driver empty
        self.seconds = 0.0
        self.key = b""
        self.pending = False  # its echo is waited for
        self.echoed = self.telling = False


class Pacer:
    def __init__(self) -> None:
        self.echoes = False  # whether they keep the time
        self._queue: list[QueuedFrame] = []  # DEPTH seconds of frames, or up to AWAITED that were reckoned too soon
        self._queued = 0.0  # seconds of air in it
        self._past: deque[QueuedFrame] = deque(
            maxlen=AWAITED
        )  # only reckoned to have left, since a frame was last heard
        self._awaited: deque[QueuedFrame] = deque(maxlen=AWAITED)
        self._left: float | None = None  # when the frame before the queue was last known to have left the air
        self._earliest = -math.inf  # at which all frames so far can have
        self._patience = PATIENCE
        self._early = self._late = self._missing = 0  # doubts
        self._seen = False
        self._delay = 0.0  # seconds: the median time that a frame takes to the adapter, and its echo back

    @property
    def verdict(self) -> str:
        if not self._seen:
            return "none"
        if self._early >= DISTRUST:
            return "early"
        return "late" if max(self._late, self._missing) >= DISTRUST else "sound"

    def free_at(self, now: float, filling: bool) -> float:
        """When the next frame may be built. `filling` says that one has just been."""
        queue = self._queue
        self._reckon()
        patience = self._patience if self.echoes else 0.0
        while queue and queue[0].end + patience <= now:
            self._past.append(self._pop())
            self.echoes = False
        if not queue:
            return -math.inf
        lead = LEAD + self._delay if self.echoes else LEAD
        ahead = lead + DEPTH - LEAD if filling and queue[-1].seconds < SHORT else lead
        free = queue[-1].end - ahead
        if self.echoes and free <= now and self._queued - queue[0].seconds >= ahead:
            return min(queue[0].end + patience, now + LEAD)  # the air is slower than reckoned
        return max(free, queue[-1].end - lead) if free > now else free

    def overdue_at(self) -> float:
        """When to look again for a frame that is waited for."""
        if not self._queue or not self._queue[0].pending:
            return math.inf
        return self._queue[0].end + (self._patience if self.echoes else 0.0)

    def drains_at(self, now: float) -> float:
        """When to look again whether all frames have left the driver; not after now, if they have."""
        if not self._queue:
            return now
        end = self._queue[-1].end
        return end if end > now else now + LEAD

    def starts(self, now: float) -> float:
        """When a frame handed over now would have its turn."""
        return max(now, self._queue[-1].end) if self._queue else now

    def send(self, ticket: QueuedFrame, frame: bytes, airtime: float, seconds: float, counter: int, now: float) -> None:
        """`seconds` is the air time with a mean wait before it."""
        ticket.counter, ticket.alone = counter, not self._queue
        ticket.end, ticket.seconds, ticket.pending = self.starts(now) + seconds, seconds, self.echoes
        ticket.earliest = self._earliest = max(now, self._earliest) + airtime
        ticket.key, ticket.telling = frame[KEY_FROM:KEY_TO], ticket.earliest - now > TELLING
        self._queue.append(ticket)
        self._awaited.append(ticket)
        self._queued += seconds

    def echoed(self, frame: bytes, now: float) -> None:
        key, awaited = frame[KEY_FROM:KEY_TO], self._awaited
        if not (awaited and awaited[0].key == key) and not any(each.key == key for each in awaited):
            return
        while (ticket := awaited.popleft()).key != key:  # echoes come in order, so those before it never will
            self._missing = min(MOST_DOUBT, self._missing + MISSING_STRIKE)
        self._seen = ticket.echoed = True
        if self._missing:
            self._missing -= 1
        if now < ticket.earliest - EARLY_BY:
            self._early = min(MOST_DOUBT, self._early + EARLY_STRIKE)
        elif ticket.telling and self._early:
            self._early -= 1
        self.echoes = self._early < DISTRUST and self._late < DISTRUST and self._missing < DISTRUST
        if self.echoes:
            if ticket.alone:
                self._delay += max(-DELAY_STEP, min(DELAY_STEP, now - ticket.earliest - self._delay))
            self._patience = LOSSY_PATIENCE if self._missing else PATIENCE
            self._gone(ticket, now)

    def arrived(self, ticket: QueuedFrame, now: float) -> None:
        """A neighbour has named this frame, so it has left the air, and a sound driver has said so."""
        if ticket.echoed:
            self._late = max(0, self._late - 1)
        elif self._seen:
            self._late = min(MOST_DOUBT, self._late + LATE_STRIKE)
            self.echoes = self.echoes and self._late < DISTRUST
        if ticket.pending or ticket.end > now:
            self._gone(ticket, now)

    def retime(self, waiting: list[QueuedFrame], most: float, now: float) -> None:
        """With no echoes, frames can wait unseen behind talkers that this node does not hear. These have not left.

        A neighbour that claims to be waiting for more than `most` seconds of them is not believed.
        """
        if self.echoes or not waiting or waiting[0].end >= now:
            return
        if (seconds := sum(ticket.seconds for ticket in waiting)) > most:
            return
        for ticket in self._queue:
            ticket.pending = False
        self._past.clear()
        self._queue, self._queued, self._left = waiting, seconds, now
        self._reckon()

    def heard(self, seconds: float, now: float) -> None:
        """Another node had the air for this long, so whatever had not left by its start was waiting."""
        if self._past:
            self._recall(now - seconds)
        if not self._queue:
            return
        self._reckon()
        end = now
        for ticket in self._queue:
            if ticket.end > now - seconds:  # one handed over meanwhile has waited only for the rest of it
                ticket.end = end = max(ticket.end, min(ticket.end + seconds, end + ticket.seconds))

    def _recall(self, since: float) -> None:
        """Put back in the queue the frames that were reckoned to have left after this time."""
        while self._past and self._past[-1].end > since:
            ticket = self._past.pop()
            self._queue.insert(0, ticket)
            self._queued += ticket.seconds
        self._past.clear()

    def _gone(self, ticket: QueuedFrame, now: float) -> None:
        if self._past:
            if ticket in self._past:  # it took longer than was reckoned, and so will those after it
                self._recall(-math.inf)
            self._past.clear()
        if self._queue and (self._queue[0] is ticket or ticket in self._queue):
            while self._pop() is not ticket:
                pass
            ticket.end = self._left = now
            if not self._queue:
                self._earliest = min(self._earliest, now)

    def _reckon(self) -> None:
        """Time the queue afresh from the latest echo. Echoes come in batches, so it is not done for each."""
        if self._left is not None:
            end, self._left = self._left, None
            for ticket in self._queue:
                ticket.end = end = end + ticket.seconds

    def _pop(self) -> QueuedFrame:
        ticket = self._queue.pop(0)
        ticket.pending = False
        self._queued = self._queued - ticket.seconds if self._queue else 0.0
        return ticket
