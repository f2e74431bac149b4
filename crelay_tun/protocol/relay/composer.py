"""The sections of one frame, as they are put together: reports, polls and segments, for any number of streams."""

import math
from typing import Final

from crelay_tun.coding.blocks import cut
from crelay_tun.coding.layout import shape
from crelay_tun.protocol.format import sections
from crelay_tun.protocol.format.constants import LONG_FRAME, MAX_PACKET
from crelay_tun.protocol.format.draft import FrameDraft
from crelay_tun.protocol.radio.pacer import QueuedFrame
from crelay_tun.protocol.rates.protection import Damage
from crelay_tun.protocol.relay.repair import best_repair
from crelay_tun.protocol.relay.store import Held
from crelay_tun.protocol.relay.stream import Stream

PACKET_HEADER: Final = 10  # bytes, at most
REPORT_ROOM: Final = 330  # bytes that a section with no segments can take, statuses aside
MOST_ANNOUNCED: Final = 2000  # bytes: within the limits of a control, and of one announcement
SMALL_BLOCKS: Final = 2  # of a small packet, at most
LEAST_PIECE = 80  # bytes; a smaller piece of a packet is not worth its header, nor the risk of needing two frames


class _Section:
    def __init__(self) -> None:
        self.report = self.rest = b""  # acknowledgements and statuses; the path, a poll and packet headers
        self.segments: list[tuple[bytes, str, int]] = []  # each with its use, and its bytes of preemptive parity
        self.open = False


class Composer:
    def __init__(self, draft: FrameDraft, frame: QueuedFrame, now: float) -> None:
        self.draft, self.frame = draft, frame
        self._enough = math.inf
        self._now = now
        self._sections: dict[Stream, _Section] = {}
        self._readings = b""
        self._announced = self._carried = 0  # bytes

    @property
    def empty(self) -> bool:
        return not self._sections

    @property
    def at_limit(self) -> bool:
        return self._carried >= self._enough

    def room(self, announced: int = 0) -> int:
        announced += self._announced
        return -1 if announced > MOST_ANNOUNCED else self.draft.room(announced) - self._carried

    def limit(self, size: float) -> None:
        """Begin no further packet once the frame has so many bytes of segments."""
        self._enough = size

    def report(self, stream: Stream, open_: bool, statuses: bool = True) -> bool:
        """`open_` says that the batch reported on is not over. Returns False if there is no room."""
        if self.room(REPORT_ROOM) < 0:
            return False
        section = self._section(stream)
        section.open |= open_
        report = stream.acknowledgements()
        if statuses:
            report += stream.statuses(min(self.room(REPORT_ROOM), MOST_ANNOUNCED - REPORT_ROOM - self._announced))
        if len(report) > len(section.report):
            self._announced += len(report) - len(section.report)
            section.report = report
        return True

    def reading(self, announcement: bytes) -> None:
        self._readings += announcement
        self._announced += len(announcement)

    def poll(self, stream: Stream) -> bool:
        if not self.report(stream, False, False):
            return False
        self._add(
            self._section(stream), stream.path(self._now) + sections.write_poll(stream.me, 1 << stream.route.next_hop)
        )
        return True

    def packets(self, stream: Stream, chances: list[float], splits: bool, damage: Damage, tail: bool) -> bool:
        """Add the stream's packets in state S2, oldest first, while they fit. Returns whether any did."""
        store, route, before = stream.store, stream.route, self._carried
        path, listeners = stream.path(self._now), route.listeners(chances)
        kept = len(path) + (0 if stream in self._sections else stream.opening_bytes)
        while store.ready and self._carried < self._enough:
            held = store.held[store.ready[0]]
            size, statuses = len(held.data), None if held.row else store.repairable(held, route.next_hop)
            blocks, rows = shape(size)
            repair = best_repair(route, size, statuses, chances, damage.errors) if statuses else None
            if repair is not None:
                start, end, mask, target = stream.widen(held, repair)
            else:
                extra = damage.parity_rows(rows, tail) if blocks > SMALL_BLOCKS else damage.small_parity_rows() * tail
                extra *= route.tuning.repair
                start, end, mask, target = held.row, rows + min(extra, (MAX_PACKET - size) // blocks), 0, 0
            room = self.room(kept + PACKET_HEADER)
            fitting = start + room // (mask.bit_count() or blocks)
            may_cut = self.empty or (splits and not (target and self._carried))
            if fitting < end and (room < LEAST_PIECE or not may_cut):
                break
            whole = fitting >= (min(end, start + 1) if target else rows)
            section = self._section(stream)
            self._add(section, path)
            path, kept = b"", 0
            length = self._carry(section, held, start, min(end, fitting), mask, target)
            if not whole:
                store.sent_piece(held, fitting, length)
                break
            store.sent(held, max(0.1, chances[target]) if target else 0.0)
            stream.sender.sent(held, self.frame, 1 << target if target else listeners)
            stream.share(held, (start, end, mask, target), self.draft, self.frame)
            if stream.sender.unheard and self._carried >= LONG_FRAME:
                break
        return self._carried > before

    def keep_open(self, stream: Stream) -> None:
        """Say that more of the batch follows."""
        self._sections[stream].open = True

    def write(self) -> None:
        """A listener's host wakes for a frame only if its first announcement is a section that is not open."""
        draft, ordered = self.draft, list(self._sections.items())
        if len(ordered) > 1:
            ordered = [each for each in ordered if not each[1].open] + [each for each in ordered if each[1].open]
        readings = self._readings
        if readings and ordered and not self._carried and ordered[0][1].open:
            draft.announce(readings, "feedback")
            readings = b""
        for stream, section in ordered:
            draft.announce(stream.opening(self.frame, section.open))
            if section.report:
                draft.announce(section.report, "feedback")
            if section.rest:
                draft.announce(section.rest)
            for segment, use, preemptive in section.segments:
                draft.carry(segment, use, preemptive)
        if readings:
            draft.announce(readings, "feedback")

    def _section(self, stream: Stream) -> _Section:
        section = self._sections.get(stream)
        if section is None:
            section = self._sections[stream] = _Section()
            self._announced += stream.opening_bytes
        return section

    def _add(self, section: _Section, announcement: bytes) -> None:
        section.rest += announcement
        self._announced += len(announcement)

    def _carry(self, section: _Section, held: Held, start: int, end: int, mask: int, target: int) -> int:
        packet = held.data
        blocks, rows = shape(len(packet))
        if end <= rows and not mask:  # a packet as it stands is its data rows
            segment = packet[start * blocks : end * blocks]
        else:
            segment = cut(packet, start, end, mask or (1 << blocks) - 1)
        preemptive = 0 if target else max(0, end - rows) * blocks
        section.segments.append((segment, "repair" if target else "resend" if held.sends else "data", preemptive))
        self._add(section, sections.write_packet(held.sequence, len(packet), start, end, mask))
        self._carried += len(segment)
        return len(segment)
