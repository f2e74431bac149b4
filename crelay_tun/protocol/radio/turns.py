"""Taking turns. Two radios with frames waiting collide one time in sixteen, and a broadcast is never retried. So a
talker says in each frame how long it will go on, and the others keep their bulk packets and hellos back until then."""

import math
import random
from typing import Final

TURN_SECONDS: Final = 0.1  # the longest that a node keeps the air
TURN_FRAMES: Final = 40  # unless so many full frames take longer: the reports on a turn cost about two
TURN_POWER: Final = 0.45  # with n streams on the air, that is divided by n to this power
BACKOFF_FRAMES: Final = 0.5  # at most, so that those who wait do not all start at once
MOST_DEFERRAL: Final = 2.0  # lone turns; after so long a node sends beside the talker, so that nobody starves
DEAF_FRAMES: Final = 4  # frames, and the seconds below, after which a rival that goes on has not heard this node
DEAF_SECONDS: Final = 0.012
MEMORY: Final = 1.0  # seconds for which a node or stream that was heard counts as sharing the air
MOST_TALKERS: Final = 8
REPEATED: Final = 2  # turns that one report tells of
MOST_STREAMS: Final = 32  # that are counted
# On shared air a turn is followed by a pause, no longer than itself. One frame's time lets link state go first.
# A longer one lets in the urgent packets of hidden nodes.
PAUSE_SECONDS: Final = 0.0004  # for each frame of urgent packets in the last MEMORY: a call brings the longest pause
MOST_PAUSE: Final = 0.04  # seconds in which each node has had a pass; a longer one only costs goodput
FRAME_GAIN: Final = 0.05  # of each long frame in their mean


class Turns:
    def __init__(self, frame: float, rng: random.Random) -> None:
        self.frame = frame  # seconds: the mean of the long frames that were heard and sent
        self.taken = False  # whether it is this node's turn
        self.number = 0  # of that turn, or of its next
        self.limit = -math.inf  # when that must end
        self.quiet_until = -math.inf  # when another node's turn ends
        self._rng = rng
        self._talkers: dict[int, tuple[float, float]] = {}  # by label: when its turn ends, and when it said so itself
        self._heard_at = -math.inf
        self._ends = self.ended = -math.inf  # this node's turn, as it has said; and its last one
        self._waits_since = math.inf  # for others' turns
        self._rival_since = math.inf  # when another talker was first heard in this turn
        self._began = self._pause_ends = -math.inf  # its latest turn, and the pause after it
        self._urgent, self._urgent_at = 0.0, -math.inf  # frames of urgent packets, lately heard or sent
        self._backoff = 0.0
        self._insists = False  # in this turn, it makes way for nobody
        self._yielded = False  # its last turn was cut short, and the same rival would win again
        self._streams: dict[bytes, float] = {}  # when each was last heard with bulk packets

    @property
    def streams(self) -> int:
        """How many have lately carried bulk packets; at least 1."""
        return max(1, len(self._streams))

    @property
    def lone_turn(self) -> float:
        return max(TURN_SECONDS, TURN_FRAMES * self.frame)

    @property
    def longest(self) -> float:
        return self.lone_turn / math.pow(self.streams, TURN_POWER)

    @property
    def free_at(self) -> float:
        """When this node may next send anything that can wait."""
        if self.taken:
            return -math.inf
        return max(self._pause_ends, min(self.quiet_until, self._waits_since + MOST_DEFERRAL * self.lone_turn))

    @property
    def next_turn(self) -> float:
        return self.free_at + self._backoff

    def is_shared(self, now: float) -> bool:
        return now - self._heard_at < MEMORY

    def note_frame(self, seconds: float) -> None:
        self.frame += FRAME_GAIN * (seconds - self.frame)

    def hear(self, label: int, hold: float, outranks: bool, direct: bool, now: float) -> None:
        """Note what is left of a neighbour's turn. Of two talkers, the one that `outranks` the other goes on."""
        talkers = self._talkers
        if not hold:
            if talkers.pop(label, None) is not None:
                self.quiet_until = min(self.quiet_until, max([now, *[until for until, _ in talkers.values()]]))
            return
        known = talkers.get(label)
        if not direct and known is not None and known[1] > now - DEAF_SECONDS:
            return  # the talker's own word is newer
        if known is None and len(talkers) >= MOST_TALKERS:
            del talkers[min(talkers, key=talkers.__getitem__)]
        talkers[label], self._heard_at = (now + hold, now if direct else -math.inf), now
        if self.taken:
            self._rival_since = min(self._rival_since, now)
            deaf = now - self._rival_since > DEAF_FRAMES * self.frame + DEAF_SECONDS
            if self._insists or not (outranks or deaf) or self._ends - now < self.frame:
                return
            self.taken, self._yielded = False, True
        if now > self.quiet_until or known is None:
            if now > self.quiet_until + self.longest / 4 or self._waits_since == math.inf:
                self._waits_since = now
            # The longer since its own turn, the sooner a node starts.
            self._backoff = (
                BACKOFF_FRAMES * self.frame * self._rng.random() / (1 + min(MEMORY, now - self.ended) / self.longest)
            )
        self.quiet_until = max([until for until, _ in talkers.values()])

    def heard_turns(self, now: float) -> list[tuple[int, float]]:
        """The talkers that this node hears itself, with what is left of their turns."""
        found = [
            (label, until - now)
            for label, (until, at) in self._talkers.items()
            if at > -math.inf and until > now + self.frame
        ]
        return found[:REPEATED]

    def begin(self, now: float) -> None:
        self._forget(now)
        self.taken, self._began, self.limit = True, now, now + self.longest
        self._insists, self._yielded = self._yielded or now < self.quiet_until, False
        self._talkers.clear()
        self._ends, self._waits_since, self._rival_since = self.limit, math.inf, math.inf

    def promise(self, seconds: float, now: float) -> float:
        """This node has so much left to send. Returns the hold to announce; with none, the turn is over."""
        if not seconds:
            self.end(now)
            return 0.0
        self._ends = min(now + seconds, max(self.limit, now + self.frame))
        return self._ends - now

    def hold(self, now: float) -> float:
        """What is left of this node's turn, as it last said."""
        return max(0.0, self._ends - now) if self.taken else 0.0

    def end(self, now: float) -> None:
        if self.taken and self.is_shared(now):
            wanted = max(self.frame, min(MOST_PAUSE, PAUSE_SECONDS * self._urgent_lately(now)))
            self._pause_ends = now + min(wanted, now - self._began)
        if not self.taken and self._waits_since < now:  # one frame was its turn, so it has had what it waited for
            self._waits_since = now
        self.taken, self.number, self.ended = False, self.number + 1, now

    def note_urgent(self, now: float) -> None:
        if now > self._urgent_at:
            self._urgent, self._urgent_at = self._urgent_lately(now) + 1, now

    def _urgent_lately(self, now: float) -> float:
        return self._urgent * math.exp((self._urgent_at - now) / MEMORY)

    def note_stream(self, stream: bytes, now: float) -> None:
        if stream in self._streams or len(self._streams) < MOST_STREAMS:
            self._streams[stream] = now

    def rivals(self, own: list[bytes], now: float) -> int:
        """How many streams besides these have lately carried bulk packets."""
        self._forget(now)
        return sum(stream not in own for stream in self._streams)

    def _forget(self, now: float) -> None:
        self._streams = {stream: at for stream, at in self._streams.items() if now - at < MEMORY}
