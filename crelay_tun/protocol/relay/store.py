"""What a forwarder keeps of a stream's packets. Each table has at most SPAN entries, and drops what has moved on."""

from bisect import insort
from typing import Final

from crelay_tun.protocol.format.constants import SPAN
from crelay_tun.protocol.format.sections import PacketHeader, Status
from crelay_tun.protocol.relay.holders import Holders
from crelay_tun.protocol.relay.record import Record

MOST_REPAIRS: Final = 5  # that should have arrived, before a packet is sent whole again
FAR_TRIES: Final = 2  # after which no repair is for a node beyond the next hop: each try holds later packets up
REPAIR_SHARE: Final = 6  # a packet is about this many times as long as its repair


class Held:
    """State S1 or S2: a decoded packet that nobody further along is known to have."""

    def __init__(self, sequence: int, data: bytes) -> None:
        self.sequence, self.data = sequence, data
        self.weight = 0  # in state S2, about how many bytes are to be sent; in state S1, 0
        self.row = 0  # the next data row to send, where a frame has ended inside the packet
        self.sends = 0  # of its data, by this node
        self.repairs = 0.0  # how many of this node's should have arrived
        self.tries = 0  # all that it has sent of either kind


class Store:
    def __init__(self, holders: Holders, me: int, last: int) -> None:
        self.held: dict[int, Held] = {}
        self.ready: list[int] = []  # the numbers of those in state S2, in order
        self.ready_bytes = 0
        self.records: dict[int, Record] = {}  # state S0
        self.statuses: dict[int, dict[int, Status]] = {}  # of those ahead, by packet and position
        self._holders, self._me, self._beyond = holders, me, min(me + 1, last)

    def hold(self, sequence: int, packet: bytes) -> Held:
        held = self.held[sequence] = Held(sequence, packet)
        return held

    def release(self, held: Held) -> None:
        """Move a packet to state S2, unless it has moved on."""
        if not held.weight and held.sequence in self.held:
            held.weight = len(held.data) // (REPAIR_SHARE if held.sequence in self.statuses else 1)
            self.ready_bytes += held.weight
            insort(self.ready, held.sequence)

    def sent_piece(self, held: Held, row: int, size: int) -> None:
        """A packet's data has been sent up to this row, in so many more bytes."""
        size = min(size, held.weight - 1)
        held.row, held.weight = row, held.weight - size
        self.ready_bytes -= size

    def sent(self, held: Held, repair_chance: float) -> None:
        """Move a packet back to state S1. `repair_chance` is 0 if it was the data that went."""
        self._withdraw(held)
        held.row, held.tries = 0, held.tries + 1
        if repair_chance:
            held.repairs += repair_chance
        else:
            held.sends += 1

    def _withdraw(self, held: Held) -> None:
        if held.weight:
            self.ready.remove(held.sequence)
            self.ready_bytes -= held.weight
            held.weight = 0

    def record(self, header: PacketHeader, has_data: bool, overheard: bool) -> Record | None:
        """The record that a segment belongs in. Only the data can begin one."""
        record = self.records.get(header.sequence)
        if record is None or record.size != header.size or record.suspect:
            if not has_data:
                return None
            record = self.records[header.sequence] = Record(header.size, overheard=overheard)
        return record

    def mark(self, sequence: int, position: int) -> None:
        if self._holders.mark(sequence, position):
            self._tidy()
        if position >= self._me and sequence in self.records:
            del self.records[sequence]
        if position > self._me and sequence in self.held:
            self._withdraw(self.held.pop(sequence))
        if position > self._me and sequence in self.statuses:
            del self.statuses[sequence]

    def merge(self, base: int, have: list[int]) -> bool:
        holders = self._holders
        before = holders.base, holders.have[self._me], holders.have[self._beyond]
        news = holders.merge(base, have)
        if before != (holders.base, holders.have[self._me], holders.have[self._beyond]):
            self._tidy()
        return news

    def note_status(self, sequence: int, position: int, status: Status) -> None:
        if self._holders.is_at(sequence, 0) and not self._holders.is_at(sequence, self._beyond):
            self.statuses.setdefault(sequence, {})[position] = status

    def repairable(self, held: Held, next_hop: int) -> dict[int, Status] | None:
        """The statuses to choose a repair by; none once repairs have failed too often."""
        if held.repairs >= MOST_REPAIRS:
            held.repairs = 0.0
            self.statuses.pop(held.sequence, None)
        statuses = self.statuses.get(held.sequence)
        if statuses and held.tries >= FAR_TRIES:
            return {at: status for at, status in statuses.items() if at <= next_hop}
        return statuses

    def drop(self, packets_too: bool) -> None:
        self.records.clear()
        if packets_too:
            self.held.clear()
            self.ready, self.ready_bytes = [], 0

    def _tidy(self) -> None:
        if self.held:
            for sequence in self._reached(list(self.held), self._beyond):
                self._withdraw(self.held.pop(sequence))
        if self.statuses:
            for sequence in self._reached(list(self.statuses), self._beyond):
                del self.statuses[sequence]
        if self.records:
            for sequence in self._reached(list(self.records), self._me):
                del self.records[sequence]

    def _reached(self, numbers: list[int], position: int) -> list[int]:
        # As bytes, since each shift of so long a number would make another.
        base, have = self._holders.base, self._holders.have[position].to_bytes(SPAN // 8, "little")
        return [number for number in numbers if _among(number - base, have)]


def _among(offset: int, have: bytes) -> bool:
    return offset < 0 or (offset < SPAN and have[offset >> 3] >> (offset & 7) & 1 != 0)
