"""Who holds what: the paper's ACKs. Every report carries all of it, so whoever speaks next propagates any news."""

from typing import Final

from crelay_tun.protocol.format.constants import SPAN

_count: Final = int.bit_count  # compiled code would look the method up at each call


class Holders:
    def __init__(self, forwarders: int) -> None:
        self.base = 0  # every packet before this one has arrived
        self.have = [0] * forwarders  # bit i of have[p]: position p, or one beyond it, has decoded packet base + i

    @property
    def arrived(self) -> int:
        return self.base + _count(self.have[-1])

    @property
    def under_way(self) -> int:
        return _count(self.have[0] & ~self.have[-1])

    @property
    def end(self) -> int:
        """The number after the latest packet known of."""
        return self.base + self.have[0].bit_length()

    def backlog(self, position: int) -> int:
        """The packets that wait at a position before the destination."""
        return _count(self.have[position] ^ self.have[position + 1])

    def is_at(self, sequence: int, position: int) -> bool:
        """Whether a packet is known to have come at least this far."""
        return sequence < self.base or bool(self.have[position] >> sequence - self.base & 1)

    def has_older(self, sequence: int) -> bool:
        """Whether a packet before this one, or with -1 any, is under way over several hops."""
        return len(self.have) > 2 and (sequence > self.base if sequence >= 0 else self.have[0] != self.have[-1])

    def mark(self, sequence: int, position: int) -> bool:
        """Note that a position has decoded a packet. Says whether that tells of earlier packets too."""
        overrun = sequence - self.base >= SPAN
        if overrun:
            self._advance(sequence - SPAN + 1)
        have = self.have
        if sequence >= self.base and not have[position] & (bit := 1 << sequence - self.base):
            for at in range(position + 1):
                have[at] = have[at] | bit
            if have[-1] & 1:
                self._advance(self.base)
        return overrun

    def merge(self, base: int, have: list[int]) -> bool:
        """Take in another node's acknowledgements. Says whether any were news."""
        news = base > self.base
        if news:
            self._advance(base)
        mine, behind, more = self.have, self.base - base, False
        for at, theirs in enumerate(have):
            if not theirs:
                break  # nor has anybody further on
            merged = mine[at] | (theirs >> behind if behind else theirs)
            if merged != mine[at]:
                mine[at], more = merged, True
        if more:
            self._advance(self.base)
        return news or more

    def _advance(self, base: int) -> None:
        """Move the base this far, and on past whatever has arrived."""
        arrived = self.have[-1] >> base - self.base
        shift = base - self.base + (~arrived & arrived + 1).bit_length() - 1
        if shift:
            self.base += shift
            self.have = [mask >> shift for mask in self.have]
