"""The receiving half of a connection: what has arrived, and when to acknowledge it."""

import math

from crelay_tun.lab.sim.tcp.segments import MOST_BLOCKS, MSS, Block, Segment, unwrap

DELAYED_ACK = 0.04  # seconds
QUICK_ACKS = 16  # segments that are each acknowledged at once: at the start, after a pause, and after a loss
PAUSE = 0.2  # seconds


class Receiver:
    def __init__(self) -> None:
        self.next = 1  # the first byte that is missing
        self.echo = 0  # the timestamp to send back
        self.deadline = math.inf  # for an acknowledgement
        self._acknowledged = 1
        self._blocks: list[Block] = []  # beyond a gap, the newest first; at most a window's worth
        self._duplicate: tuple[Block, ...] = ()
        self._quick, self._interactive, self._heard_at = 0, False, -math.inf

    def receive(self, segment: Segment, now: float) -> None:
        start = unwrap(segment.sequence, self.next)
        end, orderly = start + segment.size, start == self.next and not self._blocks
        if start <= self._acknowledged:
            self.echo = max(self.echo, segment.stamp)
        if start != self.next or now - self._heard_at > PAUSE:
            self._quick, self._interactive = QUICK_ACKS, self._interactive and start == self.next
        self._heard_at = now
        if orderly:
            self.next = end
        elif end <= self.next or any(a <= start < b for a, b in self._blocks):
            self._duplicate = ((start, end),)
            self._blocks.sort(key=lambda block: not block[0] <= start < block[1])
        else:
            self._join(start, end)
        at_once = not orderly or self.next - self._acknowledged > MSS or (self._quick and not self._interactive)
        self.deadline = now if at_once else min(self.deadline, now + DELAYED_ACK)

    def acknowledge(self, now: float, with_data: bool) -> tuple[Block, ...]:
        """Note that a segment goes out. Returns its selective acknowledgements, for which data leaves no room."""
        if with_data:
            self._interactive |= now - self._heard_at < DELAYED_ACK  # an answer can carry the next ACK too
        elif now - self._heard_at >= DELAYED_ACK:
            self._interactive = False
        self._quick = max(0, self._quick - (self.deadline < math.inf))
        self._acknowledged, self.deadline = self.next, math.inf
        blocks, self._duplicate = (*self._duplicate, *self._blocks[:MOST_BLOCKS]), ()
        return () if with_data else blocks[:MOST_BLOCKS]

    def _join(self, start: int, end: int) -> None:
        for block in [block for block in self._blocks if block[1] == start or block[0] == end]:
            self._blocks.remove(block)
            start, end = min(start, block[0]), max(end, block[1])
        if start == self.next:
            self.next = end
        else:
            self._blocks.insert(0, (start, end))
