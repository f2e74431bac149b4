"""A frame being filled, how much more it can take, and who must hear it."""

from typing import Final

from crelay_tun.coding.layout import BLOCK, LEAD, ROWS_PER_LEVEL
from crelay_tun.protocol.format import constants as wire
from crelay_tun.protocol.phy import Phy
from crelay_tun.protocol.settings import DEFAULT_BODY

FIXED: Final = LEAD + 10 + wire.TAG_BYTES + 10  # bytes in every frame: the lead, the header, its tag, the samples


class FrameDraft:
    def __init__(self, body: int = DEFAULT_BODY) -> None:
        self.body = body  # bytes at most
        self.announcements: list[bytes] = []
        self.data: list[bytes] = []
        self.size = self.data_size = 0
        self.level = 0  # the header and announcements get four parity bytes a codeword for each level
        self.hold = 0.0  # seconds for which the sender will go on sending
        self.uses: list[tuple[str, int]] = []  # bytes by purpose, for the air-time account
        self.rate: Phy | None = None  # if what it carries has chosen one. Otherwise the stakes decide
        self.stakes: list[tuple[int, float]] = []  # labels, and the seconds that are lost if each misses it
        self.to = -1  # the label of its data's next hop, or else of the listener with most at stake
        self.counts_long = False  # whatever its size

    def room(self, announced: int = 0) -> int:
        """The bytes left, once this many more have been announced."""
        control = FIXED + self.size + announced
        return self.body - control - -(-control // BLOCK) * ROWS_PER_LEVEL * self.level - self.data_size

    def protect(self, level: int, exactly: bool = False) -> None:
        if exactly or level > self.level:
            self.level = level

    def promise(self, hold: float) -> None:
        self.hold = hold

    def fix(self, rate: Phy, body: int) -> None:
        self.rate, self.body = rate, body

    def shorten(self, body: int) -> None:
        self.body = min(self.body, body)

    def aim(self, label: int, stake: float) -> None:
        if self.to < 0 or (not self.data and all(stake > other for _, other in self.stakes)):
            self.to = label
        self.stakes.append((label, stake))

    def address(self, label: int) -> None:
        self.to = label

    def count_long(self) -> None:
        self.counts_long = True

    def announce(self, announcement: bytes, use: str = "") -> None:
        self.announcements.append(announcement)
        self.size += len(announcement)
        if use:
            self.uses.append((use, len(announcement)))

    def carry(self, segment: bytes, use: str = "data", preemptive: int = 0) -> None:
        self.data.append(segment)
        self.data_size += len(segment)
        self.uses.append((use, len(segment) - preemptive))
        if preemptive:
            self.uses.append(("preemptive", preemptive))
