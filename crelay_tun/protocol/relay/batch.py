"""One round's segments, packed into frames."""

from typing import Final

from crelay_tun.coding.blocks import cut
from crelay_tun.coding.layout import shape
from crelay_tun.protocol.format import sections
from crelay_tun.protocol.format.constants import LONG_FRAME
from crelay_tun.protocol.format.draft import FrameDraft
from crelay_tun.protocol.phy import FRAMING, SEALED_PACKET
from crelay_tun.protocol.radio.timing import HOST_DELAY
from crelay_tun.protocol.rates.control import RateChoice
from crelay_tun.protocol.relay.plan import Item
from crelay_tun.protocol.relay.policy import SMALL_PACKET
from crelay_tun.protocol.relay.rounds import Rounds
from crelay_tun.protocol.relay.route import Route
from crelay_tun.protocol.relay.store import Held, Store

MARGIN: Final = 1.05  # on the time that a talker asks for, since backoffs vary
ITEM_HEADER: Final = 8  # bytes of a packet header
MASK: Final = 2  # more where it names its blocks
LEAST_PIECE = 80  # bytes; a smaller piece of a packet is not worth its header, nor the risk of needing two frames
LAST_BYTES, LAST_CAUTION = 9000, 1.2  # so short a batch goes with so many dB in hand, to spare another round
PROMPT_STAKE: Final = 0.01  # seconds that are lost with a packet that somebody waits for


class Batch:
    def __init__(self, items: list[Item], route: Route, store: Store, rounds: Rounds, prompt_caution: float) -> None:
        self.items = items
        self.frames = 0  # sent so far
        self._route, self._store, self._rounds, self._link = route, store, rounds, route.link
        self._bytes = sum(item.length for item in items)
        self._round = -1
        self._to = route.labels[route.next_hop]
        # A few small packets go at a rate that is sure to arrive, since their air time is nothing beside a second try.
        self._prompt = bool(route.lane) or self._bytes < LONG_FRAME
        self._prompt_caution = prompt_caution  # dB
        self._caution = LAST_CAUTION if self._bytes < LAST_BYTES else 0.0
        self._link.rechoose()
        self._choice: RateChoice | None = None

    def choose(self, now: float) -> RateChoice:
        route = self._route
        self._choice = self._link.rate_for_data(
            route.progress, self._to, route.body, route.tells, route.splits, self._caution, now
        )
        return self._choice

    def seconds(self, now: float) -> float:
        """What is left of it, with a margin."""
        choice = self._choice or self.choose(now)
        body = choice.body if self._route.splits else SEALED_PACKET + FRAMING
        return MARGIN * (choice.rate.turn(0) + self._bytes * choice.rate.byte_seconds(body)) + HOST_DELAY

    def fill(self, draft: FrameDraft, kept: int, now: float) -> list[bytes]:
        """Put as many segments in the frame as fit beside `kept` bytes, and return their packet headers."""
        items, rounds, route, choice = self.items, self._rounds, self._route, self.choose(now)
        if self._prompt:
            draft.aim(self._to, PROMPT_STAKE, self._prompt_caution)
            draft.shorten(route.body)
        else:
            draft.fix(choice.rate, choice.body)
        draft.address(self._to)
        draft.protect(choice.level if choice.level and not self._prompt else route.level)
        if rounds.number != self._round or rounds.is_reported_on(self._round):
            self._round = rounds.number + 1  # a report on this round has been made already, and missed what follows
        headers: list[bytes] = []
        small = not self.frames
        while items:
            item = items[0]
            if held := self._store.held.get(item.sequence):
                kept += ITEM_HEADER + (MASK if item.mask else 0)
                if item.length > (room := draft.room(kept)):
                    alone = not headers and not draft.size
                    if room >= LEAST_PIECE and (alone or (route.splits and not self._prompt)):
                        headers.append(self._carry_piece(item, held, room, draft))
                        small = False
                    break
                headers.append(self._carry(item, item.end, held, draft))
                self._note(item, held, choice)
                small = small and len(held.data) < SMALL_PACKET
            self._bytes -= item.length
            items.pop(0)
        if headers:
            rounds.sent(self._round, small)
            self.frames += 1
            if self._link.body_in_doubt:
                items.clear()
        return headers

    def _carry_piece(self, item: Item, held: Held, room: int, draft: FrameDraft) -> bytes:
        """Fill the frame with a segment's first rows, and leave the rest for the next."""
        width = item.mask.bit_count() or shape(len(held.data))[0]
        end = item.start + min(room // width, item.end - item.start - 1)
        sent = (end - item.start) * width
        self.items[0] = Item(item.sequence, end, item.end, item.mask, item.length - sent, item.target)
        self._bytes -= sent
        return self._carry(item, end, held, draft)

    def _carry(self, item: Item, end: int, held: Held, draft: FrameDraft) -> bytes:
        """Add a segment to the frame's data, and return its packet header."""
        packet, start, mask = held.data, item.start, item.mask
        blocks, rows = shape(len(packet))
        if end <= rows and not mask:  # a packet as it stands is its data rows
            segment = packet[start * blocks : end * blocks]
        else:
            segment = cut(packet, start, end, mask or (1 << blocks) - 1)
        preemptive = 0 if item.target else max(0, end - max(start, rows)) * blocks
        draft.carry(segment, "repair" if item.target else "resend" if held.sends else "data", preemptive)
        return sections.write_packet(item.sequence, len(packet), start, end, mask)

    def _note(self, item: Item, held: Held, choice: RateChoice) -> None:
        tallied = choice.worth > 0 and not (item.target or self._prompt)
        if tallied:
            self._link.tally(self._to, choice.rate, choice.worth)
        me = self._route.me
        held.sent(me, self._round, item.target, self._route.carry[me][item.target], choice.rate if tallied else None)
