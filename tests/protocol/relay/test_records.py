"""Records, receiving statuses and the sender's search, without a node around them."""

import random

import pytest

from crelay_tun.coding.blocks import cut, segment_size
from crelay_tun.protocol.format.sections import PacketHeader
from crelay_tun.protocol.relay.record import Record
from crelay_tun.protocol.relay.repair import smallest_segment


def give(record, packet, start, end, errors=0, bad=(), mask=0, block=150):
    mask = mask or (1 << record.blocks) - 1
    data = bytearray(cut(packet, start, end, mask, block=block))
    for place in bad:
        data[place] ^= 0x5A
    length = segment_size(len(packet), start, end, mask, block=block)
    return record.add(PacketHeader(0, len(packet), start, end, mask, 0, length), bytes(data), errors)


def test_the_papers_worked_example():
    """16 bytes in 2 blocks, with 4 parity bytes each. The paper's (0,7) is rows 0 to 8 here."""
    packet, record = bytes(range(100, 116)), Record(16, block=8)
    give(record, packet, 0, 8, errors=1, bad=[6], block=8)  # a byte of block 0
    assert record.status() == (0, ((0, 8, 1),))
    assert smallest_segment(8, record.status()[1], parity=4) == (8, 10)
    give(record, packet, 8, 10, errors=0, bad=[1], block=8)  # a byte of block 1, which the estimate misses
    assert record.decode(packet.__eq__) == packet


def test_the_better_of_two_overlapping_segments_wins():
    packet = random.Random(1).randbytes(100)
    record = Record(100)
    give(record, packet, 0, 100, errors=30, bad=range(0, 90, 3))
    assert give(record, packet, 0, 100, errors=2, bad=[5, 50])
    assert not give(record, packet, 0, 100, errors=20, bad=range(20))
    assert record.status()[1] == ((0, 100, 2),)
    give(record, packet, 100, 104)
    assert record.decode(packet.__eq__) == packet


def test_a_partial_overlap_takes_its_share_of_the_errors_away():
    packet, record = bytes(100), Record(100)
    give(record, packet, 0, 100, errors=20)
    give(record, packet, 50, 110)
    give(record, packet, 120, 130, errors=1)
    assert record.status()[1] == ((0, 110, 10), (120, 130, 1))


def test_the_status_masks_decoded_blocks_and_only_the_others_need_more():
    packet, record = random.Random(2).randbytes(450), Record(450)
    give(record, packet, 0, 156, errors=2, bad=[0, *range(1, 30, 3)])  # one error in block 0, ten in block 1
    assert record.decode(packet.__eq__) is None
    decoded, ((_, _, errors), *_) = record.status()
    assert decoded == 0b101
    assert errors > 3  # the failure has shown the estimate to be too low
    assert not give(record, packet, 156, 170, mask=0b001)  # another node's repair
    give(record, packet, 156, 170, mask=0b010)
    assert record.decode(packet.__eq__) == packet


def test_recovery_from_a_wrongly_decoded_block():
    """Block 0 arrives as another valid codeword, so that the decoder believes it. The packet's check does not."""
    packet, record = random.Random(3).randbytes(300), Record(300)
    other = bytes([packet[0] ^ 1]) + packet[1:]
    give(record, other, 0, 154, errors=1, bad=range(1, 12, 2))
    assert record.decode(packet.__eq__) is None
    assert record.status()[0] == 0b01
    give(record, packet, 154, 166, mask=0b10)
    assert record.decode(packet.__eq__) is None
    decoded, segments = record.status()
    assert decoded == 0
    assert [segment[:2] for segment in segments] == [(0, 154)]
    give(record, packet, 154, 166)
    assert record.decode(packet.__eq__) == packet


@pytest.mark.parametrize(
    ("held", "expected"),
    [
        ([], (0, 140)),
        ([(0, 140, 6)], (140, 152)),
        ([(0, 150, 9)], (150, 158)),
        ([(0, 100, 0)], (100, 140)),
        ([(30, 140, 0)], (0, 30)),
        ([(0, 140, 10), (145, 155, 0)], (155, 165)),
        ([(0, 140, 60)], (0, 140)),  # more than all the parity can mend
        ([(0, 245, 60)], (0, 31)),  # no parity is left, so bad rows are replaced
    ],
)
def test_the_search_finds_the_smallest_segment(held, expected):
    assert smallest_segment(140, held) == expected


def test_the_search_allows_for_errors_in_the_repair():
    assert smallest_segment(140, [(0, 140, 9)], error_ratio=0.05) == (140, 160)
