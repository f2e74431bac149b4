import json
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from crelay_tun.host.radio import radiotap
from crelay_tun.protocol.phy import RATES
from tests.outside import outside

MORE, RADIOTAP_NEXT, VENDOR_NEXT = 1 << 31, 1 << 29, 1 << 30
TSFT, FLAGS, RATE, SIGNAL = 1, 2, 4, 32


def header(bitmaps, data):
    return struct.pack(f"<BxH{len(bitmaps)}I", 0, 4 + 4 * len(bitmaps) + len(data), *bitmaps) + data


def test_it_reads_public_captures_as_tshark_does():
    rows = json.loads(outside("radiotap/headers.json").read_text())
    assert rows
    fields = radiotap.Fields()
    for row in [row for row in rows for _ in range(2)]:  # the second time from the cache
        packet = bytes.fromhex(row["header"])
        expected = {key: row[key] for key in radiotap.Header._fields[1:]}
        assert radiotap.parse(packet + b"frame") == radiotap.Header(len(packet), **expected), row["from"]
        assert fields.find(packet)
        read = fields.signal_dbm(packet), fields.mbps(packet), fields.sent
        assert read == (row["signal_dbm"], row["mbps"], row["tx_flags"] is not None), row["from"]


def test_fields_are_aligned_from_the_start_and_the_first_antenna_field_is_the_whole_signal():
    packet = header([TSFT | SIGNAL | RADIOTAP_NEXT | MORE, SIGNAL], bytes(4 + 8) + struct.pack("bb", -40, -47))
    assert radiotap.parse(packet).signal_dbm == -40


def test_a_field_after_a_vendors_data_is_found_however_long_that_data_is():
    fields = radiotap.Fields()
    for skip in 2, 5, 0:  # the same bitmaps and length each time, so a cached layout would be wrong
        data = b"oui\0" + struct.pack("<H", skip) + b"\xee" * skip + bytes([108]) + bytes(5 - skip)
        packet = header([VENDOR_NEXT | MORE, 1 | RADIOTAP_NEXT | MORE, RATE], data)
        assert fields.find(packet) and fields.mbps(packet) == radiotap.parse(packet).mbps == 54


def test_nothing_is_read_beyond_an_unknown_field_or_the_header():
    assert radiotap.parse(header([1 << 28 | RADIOTAP_NEXT | MORE, RATE], bytes([2] * 12))).mbps is None
    assert radiotap.parse(header([FLAGS | RATE], b"\x10") + b"frame")[1:3] == (0x10, None)


def test_a_packet_shorter_than_its_header_is_refused_even_with_its_layout_known():
    packet = header([FLAGS | RATE], b"\x10\x02")
    fields = radiotap.Fields()
    assert radiotap.parse(packet) and fields.find(packet)
    assert not any(fields.find(packet[:size]) for size in range(len(packet)))
    assert [radiotap.parse(packet[:size]) for size in range(len(packet))] == [None] * len(packet)


@settings(derandomize=True, max_examples=400, deadline=None)
@given(st.lists(st.integers(0, 2**32 - 1), min_size=1, max_size=4), st.binary(max_size=90))
def test_any_header_is_read_within_its_length_and_the_cache_stays_bounded(bitmaps, data):
    packet = header([bitmap | MORE for bitmap in bitmaps[:-1]] + [bitmaps[-1] & ~MORE], data)
    assert radiotap.parse(packet) == radiotap.parse(packet + b"\xff" * 20)
    assert len(radiotap._layouts) <= radiotap.MAX_LAYOUTS


@pytest.mark.parametrize("phy", RATES.values(), ids=RATES)
def test_injection_asks_for_the_rate_and_no_acknowledgement(phy):
    packet = radiotap.injection_header(phy)
    read = radiotap.parse(packet)
    assert (read.length, read.mbps, read.mcs, read.tx_flags) == (len(packet), phy.mbps, phy.mcs, 0x0008)
