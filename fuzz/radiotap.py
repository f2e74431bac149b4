"""Fuzzes the radiotap reader: any bytes give no header, or one whose fields lie inside it. Needs `pip install atheris`.

python fuzz/radiotap.py -max_total_time=600 -max_len=300
"""

import sys

import atheris

with atheris.instrument_imports(include=["crelay_tun.host.radio.radiotap"]):
    from crelay_tun.host.radio import radiotap

WIDTHS = (1, 1, 2, 1, 2, 3)  # bytes that are read of each field in a layout


def read(packet):
    layout, header = radiotap.layout_of(packet), radiotap.parse(packet)
    assert (layout is None) == (header is None)
    if layout:
        assert layout.length == int.from_bytes(packet[2:4], "little") <= len(packet)
        assert all(not at or 8 <= at <= layout.length - width for at, width in zip(layout[1:], WIDTHS, strict=True))
        assert header.mbps is None or header.mbps > 0  # air time is divided by it
    return header


def one_input(data):
    # Most mutations break the length, so also try with the right one, and with other values under the same bitmaps.
    sized = b"\0\0" + (len(data) + 4).to_bytes(2, "little") + data
    half = len(sized) // 2
    packets = [data, sized, sized[:half] + bytes(byte ^ 1 for byte in sized[half:]), sized[:half]]
    afresh = []
    for packet in packets:
        radiotap._layouts.clear()
        afresh.append(read(packet))
    assert [read(packet) for packet in packets] == afresh, "a remembered layout gives another answer"
    fields = radiotap.Fields()
    for packet, header in zip(packets, afresh, strict=True):
        assert fields.find(packet) == (header is not None)
        if header:
            quick = fields.signal_dbm(packet), fields.mbps(packet), fields.sent
            assert quick == (header.signal_dbm, header.mbps, header.tx_flags is not None), "the packet path differs"


if __name__ == "__main__":
    atheris.Setup(sys.argv, one_input)
    atheris.Fuzz()
