"""State S2: which segment of each held packet to send."""

from typing import Final

from crelay_tun.coding.blocks import shape
from crelay_tun.protocol.format.constants import MAX_PACKET
from crelay_tun.protocol.format.sections import Status
from crelay_tun.protocol.relay.repair import preemptive_rows, smallest_segment
from crelay_tun.protocol.relay.route import Route
from crelay_tun.protocol.relay.store import NOBODY, Store

SPARE_ROWS: Final = 1  # added to a repair where rates are chosen, since a round costs more than rows
AGAIN_ROWS: Final = 2  # and to a second repair
REPAIR_OVERHEAD: Final = 25  # bytes of packet header and status that a repair brings


class Item:
    """One segment that is to be sent."""

    def __init__(self, sequence: int, start: int, end: int, mask: int, length: int, target: int) -> None:
        self.sequence, self.start, self.end = sequence, start, end
        self.mask = mask  # 0 for every block
        self.length = length  # in bytes, at most
        self.target = target  # the position that it repairs; 0 for the data itself


def plan(route: Route, store: Store, budget: float, reported: int | None, automatic: bool) -> list[Item]:
    """Oldest first, up to a budget of bytes. Where rounds overlap, those after `reported` are still in state S1."""
    items = []
    for sequence in sorted(store.held):
        held = store.held[sequence]
        if reported is not None and held.via != NOBODY and held.round > reported:
            continue
        size, statuses = len(held.data), store.repairable(sequence)
        item = (
            _repair(route, sequence, size, statuses, automatic * (SPARE_ROWS + AGAIN_ROWS * (held.target > 0)))
            if statuses
            else None
        )
        if item is None:
            blocks, rows = shape(size)
            extra = preemptive_rows(
                size, None if automatic else route.receptions[route.next_hop], bool(route.lane), route.tuning
            )
            extra = min(extra, (MAX_PACKET - size) // blocks)
            item = Item(sequence, 0, rows + extra, 0, size + extra * blocks, 0)
        items.append(item)
        budget -= item.length
        if budget <= 0:
            break
    return items


def _repair(route: Route, sequence: int, size: int, statuses: dict[int, Status], spare: int) -> Item | None:
    """The repair that moves the packet furthest for its bytes, if any does better than sending the data again."""
    me, (blocks, rows) = route.me, shape(size)
    every = (1 << blocks) - 1
    best, choice = 1.0, None
    for at, (decoded, segments) in statuses.items():
        mask, reception = every & ~decoded, route.receptions[at]
        if mask and route.can_repair(me, at):
            start, end = smallest_segment(
                rows, segments, reception.error if reception and not spare else 0.0, spare=spare
            )
            length = (end - start) * mask.bit_count()
            worth = route.carry[me][at] * (route.cost[me] - route.cost[at]) * size / (length + REPAIR_OVERHEAD)
            if worth > best and (start, end) != (0, rows):
                best, choice = worth, Item(sequence, start, end, 0 if mask == every else mask, length, at)
    return choice
