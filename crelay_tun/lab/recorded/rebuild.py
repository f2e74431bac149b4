"""What a damaged frame of the mesh was when it was sent, from the repairs and copies that follow it, with no key."""

import zlib
from collections import OrderedDict
from dataclasses import dataclass

from crelay_tun.coding import amps, envelope
from crelay_tun.coding.blocks import FAILED, Codewords, cut, shape
from crelay_tun.lab.channel import flip
from crelay_tun.protocol.format import constants as wire
from crelay_tun.protocol.format.announcements import Malformed
from crelay_tun.protocol.format.frames import Frame
from crelay_tun.protocol.format.sections import PacketHeader, read_sections

MAX_PACKETS = 8192  # whose segments are kept; the oldest goes
MAX_SEGMENTS = 12  # of one packet; the most damaged goes
LEAST_CONTROL = 18  # bytes: a header and a tag
SIGN_BYTES, SIGN_EVERY = 6, 128  # sealed bytes are random, so a few of them tell which segment they are of
MAX_SIGNS = 1 << 16  # the oldest goes
LEAST_TRACED = 0.5  # share of a frame's data

Name = tuple[bytes, int, int]  # of a packet: its stream, number and size


@dataclass(frozen=True, slots=True)
class Opened:
    """A frame whose control could be read. Without the key, that of a damaged one is only likely to be right."""

    raw: bytes
    control: bytes
    corrected: int
    fields: Frame
    segments: list[tuple[Name, PacketHeader]]

    @property
    def size(self) -> int:
        return envelope.frame_size(len(self.control), envelope.level_of(self.raw), len(self.fields.data))

    def fits_samples(self, data: bytes) -> bool:
        return not self.fields.samples or amps.samples(data) == self.fields.samples


def open_frame(raw: bytes) -> Opened | None:
    found = envelope.unwrap(raw, 0, True)
    if not found or found[0] != wire.VERSION or len(found[1]) < LEAST_CONTROL:
        return None
    _, control, data, corrected = found
    try:
        fields = Frame(control, data, len(control) - LEAST_CONTROL + len(data))
        sections = read_sections(fields.announcements, len(data))
    except Malformed:
        return None
    segments = [((each.stream, h.sequence, h.size), h) for each in sections for h in each.packets]
    return Opened(raw, control, corrected, fields, segments)


class Packets:
    """The segments heard lately, or sent by the node itself."""

    def __init__(self) -> None:
        self._estimator = amps.Estimator()
        self._held: OrderedDict[Name, list[tuple[int, PacketHeader, bytes]]] = OrderedDict()  # each with its rank
        self._signs: OrderedDict[bytes, tuple[Name, PacketHeader, int]] = OrderedDict()  # and where in the segment

    def add(self, frame: Opened, damaged: bool) -> None:
        data, rank = frame.fields.data, 0
        if damaged and data:
            errors = (
                self._estimator.errors(frame.fields.samples, data, True) if frame.fields.samples else len(data) // 8
            )
            rank = 1 + 250 * errors // len(data)
        for name, header in frame.segments:
            held = self._held.setdefault(name, [])
            segment = data[header.offset : header.offset + header.length]
            held.append((rank, header, segment))
            for at in range(SIGN_EVERY // 2, len(segment) - SIGN_BYTES, SIGN_EVERY):
                self._signs[segment[at : at + SIGN_BYTES]] = name, header, at
            if len(held) > MAX_SEGMENTS:
                held.remove(max(held, key=lambda segment: segment[0]))
        while len(self._held) > MAX_PACKETS:
            self._held.popitem(last=False)
        while len(self._signs) > MAX_SIGNS:
            self._signs.popitem(last=False)

    def original(self, frame: Opened, mesh: bytes) -> tuple[bytes, bytes] | None:
        """The frame as it was sent, and its data; None unless its FCS or its samples bear that out."""
        data, raw = bytearray(frame.fields.data), frame.raw
        for name, header in frame.segments:
            if (packet := self._decode(name)) is None:
                return None
            data[header.offset : header.offset + header.length] = cut(packet, header.start, header.end, header.mask)
        try:
            sent = envelope.wrap(mesh, wire.VERSION, frame.control, envelope.level_of(raw), bytes(data))
        except ValueError:
            return None
        sent = sent[:2] + raw[2:4] + sent[4:22] + raw[22:24] + sent[24:]
        checked = zlib.crc32(sent).to_bytes(4, "little") == raw[len(sent) : len(sent) + 4]
        # Samples can miss a few bad bytes, so they vouch only for data that a repair has changed.
        mended = frame.fields.samples and data != frame.fields.data and frame.fits_samples(bytes(data))
        return (sent, bytes(data)) if checked or mended else None

    def traced(self, raw: bytes) -> bytes:
        """The errors of a frame whose control is beyond repair, found in the packets that were sent again. Or none.

        Without these, the worst frames would be missing from every figure.
        """
        found = envelope.unwrap(raw, 0, True)
        data, errors, done, at = found[2] if found else b"", b"", 0, 0
        while at < len(data):
            if sign := self._signs.get(data[at : at + SIGN_BYTES]):
                name, header, offset = sign
                start = at - offset
                first, at = max(done, start), min(len(data), start + header.length)
                if packet := self._decode(name):
                    sent = cut(packet, header.start, header.end, header.mask)
                    errors, done = errors + flip(sent[first - start : at - start], data[first:at]), at
            else:
                at += 1
        if len(errors) <= LEAST_TRACED * len(data):
            return b""
        # The control's bytes lie evenly among the data's, and are taken to share their neighbours' fate.
        return bytes(errors[place * len(data) // len(raw) % len(errors)] for place in range(len(raw)))

    def _decode(self, name: Name) -> bytes | None:
        size, held = name[2], self._held.get(name, [])
        blocks, packet = shape(size)[0], bytearray(size)
        # A repair leaves out the blocks that were already decoded, so each block has segments of its own.
        groups: dict[tuple[int, ...], int] = {}
        for block in range(blocks):
            chosen = tuple(at for at, (_, header, _) in enumerate(held) if header.mask >> block & 1)
            groups[chosen] = groups.get(chosen, 0) | 1 << block
        for chosen, mask in groups.items():
            words = Codewords(size)
            for rank, header, data in (held[at] for at in chosen):
                words.add(header.start, header.end, header.mask, data, rank)
            if FAILED in words.decode(mask):
                return None
            decoded = words.packet()
            for block in (block for block in range(blocks) if mask >> block & 1):
                packet[block::blocks] = decoded[block::blocks]
        return bytes(packet)
