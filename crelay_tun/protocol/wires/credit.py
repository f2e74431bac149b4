"""Credit for flows that go on beyond the far end, so that a slow link there holds packets back at their source.

A grant says: "having read this much of your stream, I have room for so many more". So the two ends share no count,
and either may forget a flow.
"""

from collections import deque
from typing import Final

from crelay_tun.protocol.switch import LEAST_QUEUE, Flow

MAX_FLOWS: Final = 512  # on each side of one wire; the one idle longest makes way
FORGET_SECONDS: Final = 10.0  # after its last packet, when a flow has its first credit again
MOST_CREDIT: Final = 4096
ROOM_SECONDS: Final = 0.15  # of round trip that a junction's own room covers; a longer wire gets more


class _Account:
    def __init__(self, now: float) -> None:
        self.left = LEAST_QUEUE
        self.used_at = now
        self.unread: deque[tuple[int, int]] = deque()  # where batches end in the stream, and their packets


class Accounts:
    """One end's view of what each flow may still send."""

    def __init__(self) -> None:
        self.flows: dict[Flow, _Account] = {}

    def left(self, flow: Flow) -> int:
        account = self.flows.get(flow)
        return LEAST_QUEUE if account is None else account.left

    def use(self, flow: Flow, count: int, now: float) -> None:
        account = self.flows.get(flow)
        if account is None:
            if len(self.flows) >= MAX_FLOWS:
                del self.flows[min(self.flows, key=lambda other: self.flows[other].used_at)]
            account = self.flows[flow] = _Account(now)
        account.left, account.used_at = account.left - count, now

    def written(self, flow: Flow, count: int, end: int, now: float) -> None:
        """At the sender."""
        self.use(flow, count, now)
        self.flows[flow].unread.append((end, count))

    def granted(self, flow: Flow, read: int, room: int) -> None:
        """At the sender. A batch that was half read counts whole."""
        if (account := self.flows.get(flow)) is not None:
            while account.unread and account.unread[0][0] <= read:
                account.unread.popleft()
            account.left = min(room, MOST_CREDIT) - sum([count for _, count in account.unread])

    def offer(self, flow: Flow, room: int, round_trip: float) -> int:
        """At the receiver: the grant to send, or zero while the last one will do."""
        account = self.flows[flow]
        room = min(MOST_CREDIT, int(room * max(1.0, round_trip / ROOM_SECONDS)))
        if room <= 0 or room - max(0, account.left) < room // 4 + 1:
            return 0
        account.left = room
        return room

    def sweep(self, seconds: float, now: float) -> None:
        self.flows = {flow: account for flow, account in self.flows.items() if now - account.used_at < seconds}
