"""What a forwarder keeps of a stream's packets. Each table has at most SPAN entries, and drops what has moved on."""

from typing import Final

from crelay_tun.protocol.format.constants import SPAN
from crelay_tun.protocol.format.sections import PacketHeader, Status
from crelay_tun.protocol.phy import Phy
from crelay_tun.protocol.relay.holders import Holders
from crelay_tun.protocol.relay.record import Record

NOBODY: Final = -1
MOST_REPAIRS: Final = 5  # that should have arrived, before a packet is sent whole again


class Held:
    """State S1 or S2: a decoded packet that nobody further along is known to have."""

    def __init__(self, data: bytes, via: int, round_: int) -> None:
        self.data = data
        self.via, self.round = via, round_  # the position that last sent it, or NOBODY; and in which round
        self.target = 0  # the position for which that was a repair, if it was one
        self.sends = 0  # of its data, by this node
        self.rate: Phy | None = None  # of the latest, until its fate is known
        self.repairs = 0.0  # how many of this node's should have arrived

    def sent(self, via: int, round_: int, target: int, chance: float, rate: Phy | None) -> None:
        self.via, self.round, self.target = via, round_, target
        self.rate = rate
        if target:
            self.repairs += chance
        else:
            self.sends += 1


class Store:
    def __init__(self, holders: Holders, me: int, last: int) -> None:
        self.held: dict[int, Held] = {}
        self.records: dict[int, Record] = {}  # state S0
        self.statuses: dict[int, dict[int, Status]] = {}  # of those ahead, by packet and position
        self._holders, self._me, self._beyond = holders, me, min(me + 1, last)

    def hold(self, sequence: int, packet: bytes, via: int, round_: int) -> None:
        self.held[sequence] = Held(packet, via, round_)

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
            del self.held[sequence]
        if position > self._me and sequence in self.statuses:
            del self.statuses[sequence]

    def merge(self, base: int, have: list[int]) -> bool:
        holders = self._holders
        before = holders.base, holders.have[self._me], holders.have[self._beyond]
        news = holders.merge(base, have)
        if before != (holders.base, holders.have[self._me], holders.have[self._beyond]):
            self._tidy()
        return news

    def overheard(self, sequence: int, via: int, round_: int) -> None:
        """Upstream has sent the packet again, so those ahead may have it now: it is back in state S1."""
        if held := self.held.get(sequence):
            held.via, held.round, held.target = via, round_, 0

    def note_status(self, sequence: int, position: int, status: Status) -> None:
        if self._holders.is_at(sequence, 0) and not self._holders.is_at(sequence, self._beyond):
            self.statuses.setdefault(sequence, {})[position] = status

    def missed(self, position: int, reported: int) -> list[Phy]:
        """The rates of the packets sent from here of which a position, having reported on a round, has nothing."""
        rates = []
        for sequence, held in self.held.items():
            if held.rate is not None and held.via == self._me and held.round <= reported:
                if position not in self.statuses.get(sequence, ()):
                    rates.append(held.rate)
                held.rate = None
        return rates

    def repairable(self, sequence: int) -> dict[int, Status] | None:
        """The statuses to choose a repair by; none once repairs have failed too often."""
        if sequence in self.statuses and (held := self.held[sequence]).repairs >= MOST_REPAIRS:
            held.repairs = 0.0
            del self.statuses[sequence]
        return self.statuses.get(sequence)

    def drop(self, packets_too: bool) -> None:
        self.records.clear()
        if packets_too:
            self.held.clear()

    def _tidy(self) -> None:
        base = self._holders.base
        for table, position in ((self.held, self._beyond), (self.statuses, self._beyond), (self.records, self._me)):
            if not table:
                continue
            # As bytes, since each shift of so long a number would make another.
            have = self._holders.have[position].to_bytes(SPAN // 8, "little")
            for sequence in [number for number in table if _among(number - base, have)]:
                del table[sequence]


def _among(offset: int, have: bytes) -> bool:
    return offset < 0 or (offset < SPAN and have[offset >> 3] >> (offset & 7) & 1 != 0)
