"""State S0: what has been received of a packet that is not yet decoded."""

from collections.abc import Callable
from typing import Final

from crelay_tun.coding.blocks import Codewords
from crelay_tun.coding.layout import BLOCK, FAILED, shape
from crelay_tun.protocol.format.sections import MAX_SEGMENTS, PacketHeader, Status

MOST_FAILURES = 6  # decodings, after which the record itself is suspect: a forged segment can look free of errors
SPARE: Final = 2  # parity bytes left over that make a decoded block believable
SURE_ERRORS: Final = 6  # so many corrected errors are believable with none left over: a wrong block is then too rare


class _Piece:
    """Rows start to end - 1, with the errors estimated for the worst block. A lower rank is better."""

    def __init__(self, start: int, end: int, errors: float, rank: int) -> None:
        self.start, self.end, self.errors, self.rank = start, end, errors, rank

    def outside(self, start: int, end: int) -> "list[_Piece]":
        """What is left of it without these rows."""
        return [
            _Piece(low, high, self.errors * (high - low) / (self.end - self.start), self.rank)
            for low, high in ((self.start, min(self.end, start)), (max(self.start, end), self.end))
            if low < high
        ]


class Record:
    def __init__(self, size: int, block: int = BLOCK, overheard: bool = False) -> None:
        self.size, self.overheard = size, overheard
        self.blocks, self.rows = shape(size, block=block)
        self.decoded = 0  # mask of blocks; only a belief until the packet's tag agrees
        self.failures = 0
        self.announced = False  # whether the status as it stands has been sent
        self.corrected = 0  # errors in the worst block, once decoded
        self.estimate: int | None = None  # what AMPS said of that, while one segment holds all the damage
        self.damaged = False
        self.repairs = 0  # bytes received after the first segment
        self._every = (1 << self.blocks) - 1
        self._block = block
        self._words: Codewords | None = None  # most records are a packet in two clean pieces, and never need it
        self._data = b""  # until then: the rows from the first, without a gap
        self._pieces: list[_Piece] = []  # sorted and disjoint
        self._masked: list[tuple[int, int]] = []  # rows that came only for the blocks then undecoded

    @property
    def suspect(self) -> bool:
        return self.failures >= MOST_FAILURES

    @property
    def parity(self) -> int:
        """The rows held beyond those of the data. Below zero, there is nothing to decode yet."""
        return sum(piece.end - piece.start for piece in self._pieces) - self.rows

    def announce(self, done: bool) -> None:
        self.announced = done

    def add(self, header: PacketHeader, data: bytes, errors: int) -> bool:
        """Keep a segment where it is better than what is held. Says whether it was of any use."""
        start, end = header.start, header.end
        if self._every & ~self.decoded & ~header.mask:
            return False  # a repair for another node, which lacks other blocks
        density = errors / (end - start)
        rank = min(254, round(254 * density)) if errors else 0
        if self._words is None and start * self.blocks == len(self._data) and end <= self.rows:
            self._data += data
            self._pieces.append(_Piece(start, end, float(errors), rank))
            return self._took(errors)
        words = self._codewords()
        # Where segments overlap, the one with fewer errors is used: cut down what is worse, then fill the gaps.
        kept: list[_Piece] = []
        for piece in self._pieces:
            if piece.end <= start or piece.start >= end or piece.rank < rank:
                kept.append(piece)
            else:
                kept += piece.outside(start, end)
        pieces, at = [], start
        for piece in kept:
            if at < (gap_end := min(piece.start, end)):
                pieces.append(_Piece(at, gap_end, density * (gap_end - at), rank))
            pieces.append(piece)
            at = max(at, piece.end)
        if at < end:
            pieces.append(_Piece(at, end, density * (end - at), rank))
        if len(pieces) == len(kept):
            return False
        self.repairs += len(data) if self._pieces and (start >= self.rows or self.failures) else 0
        self._pieces = pieces
        words.add(start, end, header.mask, data, rank)
        if header.mask != self._every:
            self._masked.append((start, end))
        return self._took(errors)

    def _took(self, errors: int) -> bool:
        if errors:
            self.estimate, self.damaged = None if self.damaged else errors, True
        self.announced = False
        return True

    def _codewords(self) -> Codewords:
        if self._words is None:
            self._words = Codewords(self.size, self._block)
            for piece in self._pieces:
                data = self._data[piece.start * self.blocks : piece.end * self.blocks]
                self._words.add(piece.start, piece.end, self._every, data, piece.rank)
        return self._words

    def decode(self, check: Callable[[bytes], bool]) -> bytes | None:
        """The packet, if it can be had and passes the check. Otherwise the estimates rise to fit the failure."""
        parity = self.parity
        if parity < 0:
            return None
        if self._words is None:
            if check(self._data):
                return self._data
            self.failures += 1
            self._raise_estimate()
            return None
        wanted, failed = self._every & ~self.decoded, False
        believed = 0
        outcomes = self._words.decode(wanted)
        for block in range(self.blocks):
            if wanted >> block & 1:
                errors = outcomes[block]
                if errors == FAILED:
                    failed = True
                else:
                    self.corrected = max(self.corrected, errors)
                    believed |= (2 * errors + SPARE <= parity or errors >= SURE_ERRORS) << block
        if not failed and check(packet := self._words.packet()):
            return packet
        self.failures += 1
        self.decoded |= believed
        if self.decoded == self._every:
            self._doubt()
        self._raise_estimate()
        return None

    def status(self) -> Status:
        if self.suspect:
            return 0, ()
        segments, pieces, errors, rows = [], self._pieces, 0.0, 0
        for at, piece in enumerate(pieces):  # those that touch make one segment
            errors, rows = errors + piece.errors, rows + piece.end - piece.start
            if at + 1 == len(pieces) or pieces[at + 1].start != piece.end:
                segments.append((piece.end - rows, piece.end, min(rows, round(errors))))
                errors, rows = 0.0, 0
        return self.decoded, tuple(segments)[:MAX_SEGMENTS]

    def _doubt(self) -> None:
        """Some block was decoded wrongly, and nothing says which: go back to the bytes that came for all of them."""
        self.decoded = self.corrected = 0
        for start, end in self._masked:
            self._codewords().forget(start, end)
            self._pieces = [left for piece in self._pieces for left in piece.outside(start, end)]
        self._masked.clear()

    def _raise_estimate(self) -> None:
        """Decoding failed, so there are more errors than the parity held can mend."""
        parity = self.parity
        least = parity // 2 + max(2, parity // (4 if self.failures < 3 else 2))
        short = least - sum(piece.errors for piece in self._pieces)
        if short > 0 and parity >= 0:
            self._pieces[0].errors += short
