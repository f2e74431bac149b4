"""A packet's blocks, codewords and segments.

Byte i of a packet is row i // blocks of block i % blocks, so a packet as it stands is already interleaved. Parity rows
follow the data rows. A size or a range of rows that cannot exist raises ValueError.
"""

from crelay_tun.coding.backend import calls
from crelay_tun.coding.layout import FAILED, NOT_ASKED, PARITY, segment_size, shape

cut = calls.cut
Codewords = calls.Codewords

__all__ = ["FAILED", "NOT_ASKED", "PARITY", "Codewords", "cut", "segment_size", "shape"]
