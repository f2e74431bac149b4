"""Taking turns. Two radios with frames waiting collide one time in sixteen, and a broadcast is never retried, so a
talker says how long it will go on, and the others keep their batches and hellos back until then."""

import math
import random
from typing import Final

from crelay_tun.protocol.radio.timing import Timing

BACKOFF_SLOTS: Final = 8  # at most, for a node that has just had its turn
SENIORITY: Final = 2.0  # for each second since its turn, a node's backoff is divided by this much more
MOST_SENIORITY: Final = 2.0  # seconds that count
MOST_DEFERRAL: Final = 2.0  # seconds; after so long a node sends beside the talker, so that nobody starves
BREAK_FRAMES: Final = 10  # full frames' time of free air that ends such a deferral
CROWD_MEMORY: Final = 2.0  # seconds for which a stream that was heard counts as sharing the air
MOST_CROWD: Final = 32  # streams
LEAST_BATCH: Final = 3  # packets in one round, from which a stream is taken to have a queue


class Turns:
    def __init__(self, rng: random.Random) -> None:
        self.quiet_until = -math.inf  # when another node's turn ends
        self.claim = 0.0  # the length of this node's own turn, while it has one
        self._rng = rng
        self._backoff = 0.0  # seconds to add to the quiet, so that those who wait do not all start at once
        self._talker = -1
        self._served = self._quiet_since = -math.inf

    def hear(self, label: int, hold: float, timing: Timing, now: float) -> None:
        """Note a live neighbour's frame. Of two talkers the one with more to send goes on, and `claim` is cleared
        for the other. Each compares its whole turn with what is left of its rival's, so they never both give way."""
        if not hold:
            if label == self._talker:
                self.quiet_until = min(self.quiet_until, now)
        elif hold > self.claim:
            if now > self.quiet_until + BREAK_FRAMES * timing.frame:
                self._quiet_since = now
            if now - self._quiet_since < MOST_DEFERRAL:
                self.claim, self._talker, self.quiet_until = 0.0, label, now + hold
                seniority = 1 + SENIORITY * min(MOST_SENIORITY, now - self._served)
                self._backoff = timing.slot * BACKOFF_SLOTS * self._rng.random() / seniority

    def begin(self, seconds: float, now: float) -> None:
        self.claim, self._quiet_since = seconds, now

    def end(self, timing: Timing, now: float) -> None:
        """The turn's last frame has been handed to the driver."""
        if self.claim:
            self.claim, self._served = 0.0, now + timing.frame
            self._backoff = timing.slot * BACKOFF_SLOTS * self._rng.uniform(0.5, 1)

    def free_from(self, crowded: bool, timing: Timing) -> float:
        """When this node may begin a turn."""
        if crowded:
            return max(self.quiet_until, self._served) + timing.slot + self._backoff
        return self.quiet_until + timing.slot


class Crowd:
    """The streams that have lately been heard carrying batches of long packets.

    One that sends its packets singly, as broadcasts go, gets all the air it wants without anybody's making room.
    """

    def __init__(self) -> None:
        self._heard: dict[bytes, float] = {}  # oldest first
        self._oldest = math.inf  # none was last heard before this
        self._latest = b""
        self._rounds: dict[bytes, tuple[int, int]] = {}  # each stream's latest round, and the packets heard of it

    def note(self, stream: bytes, round_: int, packets: int, now: float) -> None:
        last = self._rounds.get(stream)
        if last is None:
            if len(self._rounds) >= MOST_CROWD:
                del self._rounds[next(iter(self._rounds))]
        elif last[0] == round_:
            packets += last[1]
        self._rounds[stream] = round_, packets
        if packets < LEAST_BATCH:
            return
        if stream != self._latest:
            self._heard.pop(stream, None)
        self._heard[stream], self._latest, self._oldest = now, stream, min(self._oldest, now)
        if len(self._heard) > MOST_CROWD:
            del self._heard[next(iter(self._heard))]

    def rivals(self, stream: bytes, now: float) -> int:
        if now - self._oldest > CROWD_MEMORY:
            self._heard = {each: heard for each, heard in self._heard.items() if now - heard <= CROWD_MEMORY}
            self._oldest = min(self._heard.values(), default=math.inf)
        return len(self._heard) - (stream in self._heard)
