"""How much parity goes with a frame's announcements and packets, by how the neighbour's frames have been damaged."""

import math
from typing import Final

from crelay_tun.protocol.format.readings import LOST, RUINED, WHOLE

GAIN: Final = 0.04  # of each frame in the shares
FIRST_DAMAGED: Final = 0.05  # the share that is assumed of a new neighbour
RARE: Final = 0.02  # share of frames below which damage is not worth guarding against
DAMAGED_ERRORS: Final = 0.01  # the share of bad bytes in a typical damaged frame
RUINED_ERRORS: Final = 0.08  # and in a ruined one
# A level is four bytes of parity for each codeword of the announcements.
SAFE_LEVEL: Final = 1
SHORT_LEVEL: Final = 3
LONG_LEVEL: Final = 5
FEW_RUINED: Final = 0.15  # share of frames that those levels allow for
RUINED_LEVELS: Final = 24  # more, for each unit of that share beyond it
MOST_LEVEL: Final = 12
MOSTLY_DAMAGED: Final = 0.6  # share of frames from which every packet takes parity; below it, repairs cost less
TAIL_DAMAGED: Final = 0.1  # the same at the end of a batch, where a repair would need a turn of its own
LEAST_ERRORS: Final = 0.02  # the share of bad bytes that such parity is for, at least
AHEAD: Final = 1.3  # times the mean share, since damage is uneven
SMALL_ROWS: Final = 16  # of parity with a small packet: enough for a burst or two


class Damage:
    """The shares of the frames of one length that a neighbour has heard."""

    def __init__(self) -> None:
        self.damaged, self.ruined = FIRST_DAMAGED, 0.0  # the first includes the second

    @property
    def errors(self) -> float:
        """The share of bad bytes."""
        return DAMAGED_ERRORS * (self.damaged - self.ruined) + RUINED_ERRORS * self.ruined

    def note(self, fate: int) -> None:
        if fate != LOST:
            self.damaged += GAIN * ((fate != WHOLE) - self.damaged)
            self.ruined += GAIN * ((fate == RUINED) - self.ruined)

    def level(self, usual: int) -> int:
        return (
            SAFE_LEVEL
            if self.damaged < RARE
            else min(MOST_LEVEL, usual + int(RUINED_LEVELS * max(0.0, self.ruined - FEW_RUINED)))
        )

    def parity_rows(self, rows: int, tail: bool) -> int:
        """For a packet of so many rows in a long frame."""
        if self.damaged < (TAIL_DAMAGED if tail else MOSTLY_DAMAGED):
            return 0
        return 2 * math.ceil(rows * max(LEAST_ERRORS, AHEAD * self.errors))

    def small_parity_rows(self) -> int:
        return 0 if self.damaged < RARE else SMALL_ROWS
