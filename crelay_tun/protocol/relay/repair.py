"""The sender's choice of segment: the smallest that should let a record be decoded."""

import math
from collections.abc import Sequence
from typing import Final

from crelay_tun.coding.blocks import PARITY, shape
from crelay_tun.protocol.format.sections import Segment
from crelay_tun.protocol.relay.policy import SMALL_PACKET
from crelay_tun.protocol.tuning import Tuning
from crelay_tun.protocol.view import Reception

SMALL_ROWS = 16  # of parity with a small urgent packet: a burst or two, for a twentieth of what a repair's round takes
SMALL_FROM: Final = 0.1  # share of full frames damaged, from which that pays


def smallest_segment(
    rows: int, held: Sequence[Segment], error_ratio: float = 0.0, parity: int = PARITY, spare: int = 0
) -> tuple[int, int]:
    """The rows to send to a node that holds these segments of codewords with this many data rows.

    A record decodes once its rows, less twice its errors, are as many as the data rows. As in the paper, the search
    tries the first row and each end of every segment held. If nothing smaller will do, the data is sent again.
    """
    length = rows + parity
    lacking = max(1, rows - sum(end - start - 2 * errors for start, end, errors in held))
    lacking += spare if any(errors for _, _, errors in held) else 0
    # What sending each stretch of the codeword gains for each row: a new row counts, a better copy removes errors.
    stretches, at = [], 0
    for start, end, errors in held:
        stretches += [(at, start, 1 - 2 * error_ratio), (start, end, 2 * (errors / (end - start) - error_ratio))]
        at = end
    stretches.append((at, length, 1 - 2 * error_ratio))
    best = 0, rows
    for first, (start, _, _) in enumerate(stretches):
        left = float(lacking)
        for low, high, gain in stretches[first:]:
            high = min(high, length)
            if gain > 0 and low < high:
                end = low + math.ceil(left / gain - 1e-9)
                if end <= high:
                    if end - start < best[1] - best[0]:
                        best = start, end
                    break
                left -= gain * (high - low)
    return best


def preemptive_rows(size: int, link: Reception | None, urgent: bool, tuning: Tuning) -> int:
    """The parity that goes with a packet's data: enough for 2 to 5% of errors, as in the paper.

    A repair rides on feedback that is sent anyway, so a bulk packet gets this only where most frames are damaged.
    """
    if link is None or not tuning.repair:
        return 0
    if urgent and size < SMALL_PACKET:
        return SMALL_ROWS if link.damaged > SMALL_FROM else 0
    if link.damaged < tuning.preemptive_from / (2 if urgent else 1):
        return 0
    return 2 * math.ceil(shape(size)[1] * max(0.02, min(0.05, link.error)))
