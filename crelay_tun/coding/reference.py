"""Every coding call in Python, on reedsolo and numpy. Tests compare the C with it, and it is the C's fallback."""

import math
from functools import cache, lru_cache

import numpy as np
import reedsolo
from numpy.typing import NDArray

from crelay_tun.coding import layout
from crelay_tun.coding.layout import BEFORE_THIRD, BLOCK, FAILED, LEAD, MAC_HEADER, NOT_ASKED, PARITY, shape

_CODE = reedsolo.RSCodec(PARITY, prim=0x11B, generator=3, fcr=0)
_ERASED = 255  # the rank of a row that is not held


def _in_segment(size: int, start: int, end: int, mask: int, block: int) -> NDArray[np.bool_]:
    """Which places, by row and block, a segment carries."""
    layout.segment_size(size, start, end, mask, block)  # refuses rows that the packet lacks
    blocks, rows = shape(size, block)
    places = np.zeros((rows + PARITY, blocks), bool)
    places[start:end] = [mask >> column & 1 for column in range(blocks)]
    places.flat[size : rows * blocks] = False
    return places


@lru_cache(maxsize=256)  # a packet is cut again for each repair
def _encode(block: bytes) -> bytes:
    return bytes(_CODE.encode(block))


def cut(packet: bytes, start: int, end: int, mask: int, block: int = BLOCK) -> bytes:
    places = _in_segment(len(packet), start, end, mask, block)
    blocks, rows = shape(len(packet), block)
    grid = np.zeros(places.shape, np.uint8)
    grid.flat[: len(packet)] = np.frombuffer(packet, np.uint8)
    for column in range(blocks):
        if places[rows:, column].any():
            grid[:, column] = list(_encode(grid[:rows, column].tobytes()))
    return grid[places].tobytes()


class Codewords:
    def __init__(self, size: int, block: int = BLOCK) -> None:
        self._size, self._block = size, block
        self._blocks, self._rows = shape(size, block)
        self._rank = np.full(self._rows + PARITY, _ERASED)
        self._received = np.zeros((self._rows + PARITY, self._blocks), np.uint8)
        self._repaired: dict[int, bytes] = {}

    def add(self, start: int, end: int, mask: int, data: bytes, rank: int) -> None:
        places = _in_segment(self._size, start, end, mask, self._block)
        if len(data) != places.sum() or not 0 <= rank < _ERASED:
            raise ValueError(f"{len(data)} bytes of rank {rank} are not rows {start} to {end} of this packet")
        offered = self._received.copy()
        offered[places] = np.frombuffer(data, np.uint8)
        taken = start + np.flatnonzero(rank <= self._rank[start:end])
        self._received[taken] = offered[taken]
        self._rank[taken] = rank

    def forget(self, start: int, end: int) -> None:
        layout.segment_size(self._size, start, end, 0, self._block)
        self._rank[start:end] = _ERASED

    def decode(self, mask: int) -> bytes:
        return bytes(self._decode(column) if mask >> column & 1 else NOT_ASKED for column in range(self._blocks))

    def _decode(self, column: int) -> int:
        held, received = self._rank != _ERASED, self._received[:, column]
        spare = int(held.sum()) - self._rows
        if spare < 0:
            return FAILED
        data = received[: self._rows].tobytes()
        if (np.frombuffer(_encode(data), np.uint8) != received)[held].any():
            try:
                data = bytes(_CODE.decode(received.tobytes(), erase_pos=np.flatnonzero(~held).tolist())[0])
            except (reedsolo.ReedSolomonError, ZeroDivisionError):
                return FAILED
        errors = int((np.frombuffer(_encode(data), np.uint8) != received)[held].sum())
        padded = (self._rows - 1) * self._blocks + column >= self._size
        if 2 * errors > spare or (padded and data[-1]):
            return FAILED
        self._repaired[column] = data
        return errors

    def packet(self) -> bytes:
        grid = self._received[: self._rows].copy()
        for column, data in self._repaired.items():
            grid[:, column] = list(data)
        return grid.tobytes()[: self._size]


def _is_control(coded: int, data: int) -> NDArray[np.bool_]:
    places = np.zeros(coded + data, bool)
    places[np.arange(coded) * (coded + data) // coded] = True
    return places


def _fits(control_len: int, level: int, data_len: int) -> bool:
    body = layout.frame_size(control_len, level, data_len) - MAC_HEADER
    return 0 < control_len <= layout.MAX_PACKET and body <= layout.MAX_BODY


def wrap(name: bytes, version: int, control: bytes, level: int, data: bytes) -> bytes:
    if len(name) != 4 or (version | level) & ~15 or not _fits(len(control), level, len(data)):
        raise ValueError("a frame's name, version, level or length is out of range")
    coded = cut(control, 0, shape(len(control))[1] + layout.ROWS_PER_LEVEL * level, -1)
    places = _is_control(len(coded), len(data))
    mixed = np.zeros(len(places), np.uint8)
    mixed[places], mixed[~places] = list(coded), list(data)
    body = mixed.tobytes().ljust(BEFORE_THIRD, b"\0")
    lead = (version << 28 | level << 24 | len(control) << 12 | len(data)).to_bytes(LEAD)
    header = b"\x08\0\0\0CR" + lead + b"BR" + name + b"FR" + lead + b"\0\0"
    return header + body[:BEFORE_THIRD] + lead + body[BEFORE_THIRD:]


def unwrap(frame: bytes, attempt: int = 0, correct: bool = True) -> tuple[int, bytes, bytes, int] | None:
    plausible = []
    for lead in dict.fromkeys(layout.leads(frame)):
        sizes = lead >> 12 & 0xFFF, lead >> 24 & 15, lead & 0xFFF
        if _fits(*sizes) and layout.frame_size(*sizes) <= len(frame) + layout.MAX_MISSING:
            plausible.append((lead >> 28, *sizes))
    if not 0 <= attempt < len(plausible):
        return None
    version, control_len, level, data_len = plausible[attempt]
    end = shape(control_len)[1] + layout.ROWS_PER_LEVEL * level
    places = _is_control(layout.segment_size(control_len, 0, end, -1), data_len)
    body = frame[MAC_HEADER:] + bytes(layout.MAX_MISSING)
    mixed = np.frombuffer(body[:BEFORE_THIRD] + body[BEFORE_THIRD + LEAD :], np.uint8)[: len(places)]
    coded, data = mixed[places].tobytes(), mixed[~places].tobytes()
    if not correct and len(frame) >= layout.frame_size(control_len, level, data_len):
        return version, coded[:control_len], data, 0
    words = Codewords(control_len)
    words.add(0, end, -1, coded, 0)
    outcomes = words.decode(-1)
    return (version, b"", data, 0) if FAILED in outcomes else (version, words.packet(), data, sum(outcomes))


@cache
def _draws() -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Every draw's xorshift32 word, and the draw that each sample starts at."""
    sizes = [size for count, size in layout.SAMPLE_TYPES for _ in range(count)]
    x, words = int.from_bytes(b"AMPS"), []
    for _ in range(sum(sizes)):
        x ^= x << 13 & 0xFFFFFFFF
        x ^= x >> 17
        x ^= x << 5 & 0xFFFFFFFF
        words.append(x)
    return np.array(words, np.int64), np.cumsum([0, *sizes[:-1]])


def sample_bits(data: bytes) -> int:
    if not data:
        return 0
    words, starts = _draws()
    drawn = np.frombuffer(data, np.uint8)[(words >> 16) * len(data) >> 16] & words
    sums = np.bitwise_xor.reduceat(drawn, starts).tolist()
    return sum((value.bit_count() & 1) << 63 - index for index, value in enumerate(sums))


def worst_counts(quantile: float) -> bytes:
    mean, counts = 20, np.arange(layout.MAX_BLOCKS * layout.EXACT_UP_TO + 1)
    log_factorial = np.array([math.lgamma(count + 1) for count in counts])
    log_free = counts * np.log(mean * np.arange(1, layout.MAX_BLOCKS + 1)[:, None]) - log_factorial
    needed = quantile * np.exp(np.maximum(log_free, -700))
    table = np.zeros((layout.MAX_BLOCKS, layout.MAX_PACKET + 1), np.uint8)
    for limit in range(layout.EXACT_UP_TO + 1):
        one, weights = np.exp(log_free[0, : limit + 1]), np.ones(1)
        for row in range(layout.MAX_BLOCKS):
            weights = np.convolve(weights, one)
            table[row, : len(weights)] += weights < needed[row, : len(weights)]
            table[row, len(weights) :] += 1
    return table.tobytes()
