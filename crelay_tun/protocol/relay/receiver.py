"""The receiver: segments go into records, records are decoded, and decoded packets are checked."""

from collections.abc import Callable
from typing import Final

from crelay_tun.coding import amps
from crelay_tun.coding.layout import shape
from crelay_tun.protocol.format.constants import TAG_BYTES
from crelay_tun.protocol.format.frames import Frame
from crelay_tun.protocol.format.sections import PacketHeader, Section
from crelay_tun.protocol.relay.record import Record
from crelay_tun.protocol.relay.stream import Stream
from crelay_tun.protocol.report import Counters
from crelay_tun.protocol.settings import Settings

FLOOR_SHARE: Final = 6  # the floor on errors is at most one in this many rows, or a short repair would look worthless
HOPELESS: Final = 0.42  # share of bad bytes beyond what all of a codeword's parity can mend


def identity(stream: Stream, sequence: int) -> bytes:
    return stream.id + sequence.to_bytes(2, "big")


class Receiver:
    def __init__(
        self, settings: Settings, counters: Counters, arrive: Callable[[Stream, int, bytes, float], None]
    ) -> None:
        self._counters, self._arrive = counters, arrive
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        self._keys, self._tuning = settings.keys.accepted, settings.tuning

    def take(self, pieces: list[tuple[Stream, Section]], frame: Frame, errors: int, now: float) -> None:
        """Use a frame's segments that come from upstream. `errors` is the estimate for all of the frame's data."""
        rest: list[tuple[Stream, int, PacketHeader]] = []
        clean = 0  # bytes that a tag has shown to be free of errors
        for stream, section in pieces:
            for header in section.packets:
                sequence, size, offset = header.sequence, header.size, header.offset
                if stream.has(sequence):
                    continue
                if header.start == 0 and header.length >= size:
                    packet = frame.data[offset : offset + size]
                    if self._check(stream, sequence, packet):
                        clean += size
                        self._decoded(stream, section.position, sequence, packet, None, now)
                        continue
                rest.append((stream, section.position, header))
        if not rest or not self._tuning.repair:
            return
        if stretch := frame.ruined_stretch():
            for stream, sender, header in rest:
                for part in _outside(header, *stretch):
                    self._record(stream, sender, part, frame, 0, now)
        elif not errors:
            for stream, sender, header in rest:
                self._record(stream, sender, header, frame, 0, now)
        else:
            sizes = [header.length for _, _, header in rest]
            sizes.append(len(frame.data) - clean - sum(size for size in sizes))  # mypyc inlines only a generator
            shares = amps.share_out(errors, sizes)
            for at, (stream, sender, header) in enumerate(rest):
                self._record(stream, sender, header, frame, shares[at], now)

    def _check(self, stream: Stream, sequence: int, packet: bytes) -> bool:
        name = identity(stream, sequence)
        for key in self._keys:  # noqa: SIM110, since a generator costs more than the tag
            if key.tagged_packet(name, packet):
                return True
        return False

    def _record(self, stream: Stream, sender: int, header: PacketHeader, frame: Frame, errors: int, now: float) -> None:
        tuning, sequence = self._tuning, header.sequence
        length = header.end - header.start
        blocks, rows = shape(header.size)
        failed = header.start == 0 and length >= rows  # all its data is here, and damaged whatever the frame seemed
        has_data = header.start < rows and header.mask == (1 << blocks) - 1
        worst, few = 0, length // FLOOR_SHARE
        if tuning.amps and (frame.damaged or failed):
            worst = max(amps.worst(errors, header.mask.bit_count(), tuning.quantile), min(amps.FLOOR, few))
        elif frame.damaged or failed:  # a guess: the same for all data, and a share of anything shorter
            worst = max(tuning.fixed_errors, min(amps.FLOOR, few)) if failed else few
        worst = min(length, worst)
        if errors > HOPELESS * header.length or stream.has(sequence):
            return
        if (record := stream.record(header, has_data, sender)) is None:
            return
        data = frame.data[header.offset : header.offset + header.length]
        if record.add(header, data, worst) and record.parity >= 0:
            self._decode(stream, sender, sequence, record, data[: header.size] if failed else b"", now)

    def _decode(self, stream: Stream, sender: int, sequence: int, record: Record, spoilt: bytes, now: float) -> None:
        """`spoilt` has failed the check already."""
        if packet := record.decode(lambda packet: packet != spoilt and self._check(stream, sequence, packet)):
            self._decoded(stream, sender, sequence, packet, record, now)

    def _decoded(
        self, stream: Stream, sender: int, sequence: int, packet: bytes, record: Record | None, now: float
    ) -> None:
        counters = self._counters
        saved = max(0, len(packet) - record.repairs) if record else len(packet)
        if record and record.damaged:
            counters.packets_repaired += 1
            counters.saved_by_repair += saved
            if record.estimate is not None:
                counters.amps_estimates += 1
                counters.amps_error_bytes += abs(record.estimate - record.corrected)
                counters.amps_underestimates += record.estimate < record.corrected
        if record.overheard if record else stream.overhears(sender):
            counters.packets_overheard += 1
            counters.saved_by_overhearing += saved
        # Those ahead learned nothing new from a repair meant for this node.
        stream.obtain(sequence, packet, -1 if record and record.repairs else sender, now)
        if stream.ends_here:
            self._arrive(stream, sequence, packet[:-TAG_BYTES], now)
        else:
            counters.packets_relayed += 1


def _outside(header: PacketHeader, first: int, last: int) -> list[PacketHeader]:
    """A segment's rows outside a stretch of the frame's data. A missing row costs half the parity of a bad one."""
    offset, start, end = header.offset, header.start, header.end
    if last <= offset or first >= offset + header.length:
        return [header]
    blocks, rows = shape(header.size)
    if header.mask != (1 << blocks) - 1 or start >= rows:
        return []  # a repair is short
    before, after = min(rows - 1, start + (first - offset) // blocks), start - (offset - last) // blocks
    parts, skipped = [], (after - start) * blocks
    if before > start:
        parts.append(
            PacketHeader(header.sequence, header.size, start, before, header.mask, offset, (before - start) * blocks)
        )
    if after < min(rows, end):
        parts.append(
            PacketHeader(
                header.sequence, header.size, after, end, header.mask, offset + skipped, header.length - skipped
            )
        )
    return parts
