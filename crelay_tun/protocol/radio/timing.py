"""The two units in which waits are counted: a full packet's frame, and the slot for one report."""

from typing import Final

from crelay_tun.protocol.phy import FULL_PACKET, Phy

REPORT_BYTES: Final = 120  # a typical frame of feedback
SLOT_MARGIN: Final = 0.0001  # seconds, since hosts' timers differ
HOST_DELAY: Final = 0.001  # seconds that two hosts take between them to pass a frame up and the answer down
BUSY_HOST_DELAY: Final = 0.007  # seconds for which a host that handles thousands of frames a second lets them gather


class Timing:
    def __init__(self, slot: float, frame: float) -> None:
        self.slot: Final = slot
        self.frame: Final = frame
        self.fast: Final = frame < HOST_DELAY  # frames can come faster than a host should wake


def timing_of(data: Phy, report: Phy) -> Timing:
    return Timing(report.turn(REPORT_BYTES) + SLOT_MARGIN, data.turn(FULL_PACKET))
