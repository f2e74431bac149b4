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


class _Credit:
    def __init__(self, now: float) -> None:
        self.left = LEAST_QUEUE
        self.used_at = now
        self.unread: deque[int] = deque()  # where its packets end in the stream


class FlowControl:
    """One end's view of what each flow may still send."""

    def __init__(self) -> None:
        self.flows: dict[Flow, _Credit] = {}

    def left(self, flow: Flow) -> int:
        credit = self.flows.get(flow)
        return LEAST_QUEUE if credit is None else credit.left

    def use(self, flow: Flow, count: int, now: float) -> None:
        credit = self.flows.get(flow)
        if credit is None:
            if len(self.flows) >= MAX_FLOWS:
                del self.flows[min(self.flows, key=lambda other: self.flows[other].used_at)]
            credit = self.flows[flow] = _Credit(now)
        credit.left, credit.used_at = credit.left - count, now

    def written(self, flow: Flow, packets: list[bytes], end: int, now: float) -> None:
        """At the sender. The packets lie in a row, each after two bytes of length."""
        self.use(flow, len(packets), now)
        unread, at = self.flows[flow].unread, end - sum([2 + len(packet) for packet in packets])
        for packet in packets:
            at += 2 + len(packet)
            unread.append(at)

    def granted(self, flow: Flow, read: int, room: int) -> None:
        """At the sender."""
        if (credit := self.flows.get(flow)) is not None:
            while credit.unread and credit.unread[0] <= read:
                credit.unread.popleft()
            credit.left = min(room, MOST_CREDIT) - len(credit.unread)

    def offer(self, flow: Flow, room: int, round_trip: float) -> int:
        """At the receiver: the grant to send, or zero while the last one will do."""
        credit = self.flows[flow]
        room = min(MOST_CREDIT, int(room * max(1.0, round_trip / ROOM_SECONDS)))
        if room <= 0 or room - max(0, credit.left) < room // 4 + 1:
            return 0
        credit.left = room
        return room

    def regrant(self, since: float) -> None:
        """At the receiver: grant anew to the flows used of late, since their sender may have begun afresh."""
        for credit in self.flows.values():
            if credit.used_at >= since:
                credit.left = 0

    def sweep(self, now: float) -> None:
        self.flows = {flow: credit for flow, credit in self.flows.items() if now - credit.used_at < FORGET_SECONDS}
