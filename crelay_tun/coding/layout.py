"""Where bytes lie in codewords and frames. The C and the reference both follow this; docs/coding.md draws it."""

from typing import Final

BLOCK: Final = 150  # data bytes in a whole codeword, as in the paper
PARITY: Final = 105  # parity bytes in every codeword
MAX_BLOCKS: Final = 16  # a mask has one bit for each
MAX_PACKET: Final = MAX_BLOCKS * BLOCK
NOT_ASKED: Final = 254  # this and FAILED are results of decoding a block, in place of the errors corrected
FAILED: Final = 255

MAC_HEADER: Final = 24  # bytes
MAX_BODY: Final = 3839  # bytes: the shorter of 802.11n's two limits
LEAD: Final = 4  # bytes of the lead: a frame's version and lengths, sent three times
BEFORE_THIRD: Final = 20  # body bytes before the third lead: one burst seldom reaches two of them
LEAD_OFFSETS: Final = (6, 18, MAC_HEADER + BEFORE_THIRD)
ROWS_PER_LEVEL: Final = 4  # parity rows of the control, for each level of protection
MAX_LEVEL: Final = 15
MAX_MISSING: Final = 4  # trailing bytes that a driver may take for an FCS

SAMPLE_TYPES: Final = ((8, 128), (16, 32), (40, 10))  # the paper's: how many samples, and of how many bytes
EXACT_UP_TO: Final = 64  # errors in the worst segment that AMPS has a table for; no codeword corrects more than 52


def shape(size: int, block: int = BLOCK) -> tuple[int, int]:
    """The blocks of a packet, and the data rows in each."""
    if not (0 < size <= MAX_BLOCKS * block and block <= BLOCK):
        raise ValueError(f"a packet of {size} bytes does not make 1 to {MAX_BLOCKS} blocks of {block}")
    blocks = -(-size // block)
    return blocks, -(-size // blocks)


def segment_size(size: int, start: int, end: int, mask: int, block: int = BLOCK) -> int:
    """The bytes in rows [start, end) of the blocks in mask. Bits for blocks that the packet lacks are ignored."""
    blocks, rows = shape(size, block)
    if not 0 <= start <= end <= rows + PARITY:
        raise ValueError(f"a packet of {size} bytes has no rows {start} to {end}")
    mask &= (1 << blocks) - 1
    length = (end - start) * mask.bit_count()
    if start < rows <= end:
        length -= (mask >> size - (rows - 1) * blocks).bit_count()
    return length


def frame_size(control_len: int, level: int, data_len: int) -> int:
    """The length of the frame that `wrap` makes: 802.11 header included, FCS not."""
    mixed = control_len + -(-control_len // BLOCK) * ROWS_PER_LEVEL * level + data_len
    return MAC_HEADER + LEAD + (mixed if mixed > BEFORE_THIRD else BEFORE_THIRD)


def leads(frame: bytes) -> tuple[int, int, int, int]:
    """The majority of a frame's three leads, then each of them. Missing bytes read as zero."""
    a, b, c = (int.from_bytes(frame[at : at + LEAD].ljust(LEAD, b"\0")) for at in LEAD_OFFSETS)
    return a & b | a & c | b & c, a, b, c
