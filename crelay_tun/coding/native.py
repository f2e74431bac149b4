"""The calls into C. Each turns an error into ValueError and the output into bytes. `reference.py` has the same."""

from itertools import count, takewhile
from typing import Final

from crelay_tun.coding._native import ffi, lib
from crelay_tun.coding.layout import BLOCK, MAX_BODY, MAX_LEVEL
from crelay_tun.coding.scratch import Scratch

KERNELS: tuple[str, ...] = tuple(ffi.string(name).decode() for name in takewhile(bool, map(lib.crelay_kernel, count())))

_tables = ffi.new("char[]", lib.crelay_codec_size() + 63)
_codec: Final = ffi.cast("struct codec *", (int(ffi.cast("uintptr_t", _tables)) + 63) & ~63)  # on a cache line
_CODEWORDS: Final = ffi.typeof("struct codewords *")
_scratch: Final = Scratch("uint8_t", lib.MAX_SEGMENT)


def use(kernel: str) -> None:
    """Choose one of KERNELS, while no other thread is coding."""
    if lib.crelay_codec_init(_codec, kernel.encode()) < 0:
        raise ValueError(f"this CPU runs only these kernels: {', '.join(KERNELS)}")


use(KERNELS[0])


def cut(packet: bytes, start: int, end: int, mask: int, block: int = BLOCK) -> bytes:
    """Rows [start, end) of the blocks in mask, row by row."""
    out, written = _scratch.both
    length = lib.crelay_cut(_codec, packet, len(packet), block, start, end, mask, out)
    if length < 0:
        raise ValueError(f"a packet of {len(packet)} bytes has no rows {start} to {end}")
    return written[:length]


class Codewords:
    """What has been received of one packet."""

    __slots__ = ("_words",)

    def __init__(self, size: int, block: int = BLOCK) -> None:
        self._words = ffi.new(_CODEWORDS)
        if lib.crelay_codewords_init(self._words, size, block) < 0:
            raise ValueError(f"a packet of {size} bytes cannot be coded in blocks of {block}")

    def add(self, start: int, end: int, mask: int, data: bytes, rank: int) -> None:
        """Store each row, unless it is held with a lower (better) rank. The mask must cover all undecoded blocks."""
        if lib.crelay_add(self._words, start, end, mask, data, len(data), rank) < 0:
            raise ValueError(f"{len(data)} bytes of rank {rank} are not rows {start} to {end} of this packet")

    def forget(self, start: int, end: int) -> None:
        """Make these rows erasures again."""
        if lib.crelay_forget(self._words, start, end) < 0:
            raise ValueError(f"this packet has no rows {start} to {end}")

    def decode(self, mask: int) -> bytes:
        """For each block: the errors corrected, FAILED or NOT_ASKED. The received bytes stay as they came."""
        out, written = _scratch.both
        return written[: lib.crelay_decode(_codec, self._words, mask, out)]

    def packet(self) -> bytes:
        """Each block's latest successful decoding, or else its received bytes."""
        out, written = _scratch.both
        return written[: lib.crelay_packet(self._words, out)]


def wrap(name: bytes, version: int, control: bytes, level: int, data: bytes) -> bytes:
    """A whole 802.11 frame, without FCS."""
    if len(name) != 4:
        raise ValueError("a mesh's name on the air has 4 bytes")
    out, written = _scratch.both
    length = lib.crelay_wrap(_codec, name, version, control, len(control), level, data, len(data), out)
    if length < 0:
        raise ValueError(f"a frame needs a control, a version and level up to {MAX_LEVEL}, and a body up to {MAX_BODY}")
    return written[:length]


def unwrap(frame: bytes, attempt: int = 0, correct: bool = True) -> tuple[int, bytes, bytes, int] | None:
    """The version, control, data and corrected control bytes, using plausible lead number `attempt`; or None.

    The control is empty where it could not be corrected.
    """
    out, written = _scratch.both
    result = lib.crelay_unwrap(_codec, frame, len(frame), attempt, correct, out)
    if result < 0:
        return None
    data = result & 0xFFF
    return result >> 24 & 15, written[data : data + (result >> 12 & 0xFFF)], written[:data], result >> 28


def sample_bits(data: bytes) -> int:
    """AMPS's 64 samples, the first in the top bit."""
    samples: int = lib.crelay_samples(_codec, data, len(data))
    return samples


def worst_counts(quantile: float) -> bytes:
    """The quantile of the errors in the worst segment: a row for each count of segments, a byte for each of errors."""
    out = ffi.new("uint8_t[]", lib.WORST_BYTES)
    lib.crelay_worst(quantile, out)
    return bytes(ffi.buffer(out))
