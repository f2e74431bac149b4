"""Fuzzes the reader of recordings: any file gives a report or one line of error. Needs `pip install atheris`.

python -m fuzz.recording_reader -runs=200000 -max_len=600 -entropic_scale_per_exec_time=1
"""

import struct
import sys
import zlib
from dataclasses import replace

import atheris

with atheris.instrument_imports(include=["crelay_tun.lab.recorded", "crelay_tun.host.recording", "crelay_tun.cli"]):
    from tests.recording.hostile import survives

from crelay_tun.coding import envelope
from crelay_tun.host.recording import pcapng, testframes
from crelay_tun.lab.channel import ChannelLink
from tests.recording.made import of_test_frames, of_traffic

LINK = ChannelLink(0.1, 0.5)
MESH = of_traffic(LINK, 0.1, "1").blocks
TESTS = of_test_frames(LINK, 1, ["6"], echo_share=0.2).blocks
LONG = [TESTS[:50], MESH[:2] + MESH[50:90]]  # enough for a link's tables and a replay, but twenty times as slow
SHORT = [TESTS[:5], *(MESH[:2] + MESH[at : at + 3] for at in (2, 60, 70))]
SEEDS = [*LONG, *SHORT * 8]
HEAD = b"".join(map(pcapng.encode, TESTS[:2]))


def spoil(data, source):
    data = bytearray(data[: source.ConsumeIntInRange(0, len(data))] if source.ConsumeIntInRange(0, 7) == 7 else data)
    for _ in range(source.ConsumeIntInRange(0, 3) if data else 0):
        data[source.ConsumeIntInRange(0, len(data) - 1)] = source.ConsumeUInt(1)
    return bytes(data)


def forge(frame, source):
    """Its checks hold again, which a mutated frame's seldom do."""
    if label := testframes.label_of(frame):
        field = source.PickValueInList(["sender", "number", "time", "rates"])
        frame = replace(label, body=source.ConsumeIntInRange(990, 1500), **{field: source.ConsumeUInt(2)}).frame()
    elif (found := envelope.unwrap(frame)) and (control := spoil(found[1], source)):
        frame = envelope.wrap(b"mesh", 1, control, source.ConsumeIntInRange(0, 3), spoil(found[2], source))
    return frame + struct.pack("<I", zlib.crc32(frame) ^ source.ConsumeBool())


def one_input(data):
    source = atheris.FuzzedDataProvider(data)
    if (kind := source.ConsumeIntInRange(0, 3)) < 2:
        survives(HEAD * kind + source.ConsumeBytes(len(data)))
        return
    blocks = list(source.PickValueInList(SEEDS))
    while source.remaining_bytes() > 12:
        at = source.ConsumeIntInRange(2, len(blocks) - 1)
        old = blocks[at].data
        length = old[2] if len(old) > 2 else 0
        new = spoil(old[:length], source) + forge(old[length:], source) if source.ConsumeBool() else spoil(old, source)
        time = source.ConsumeUInt(8) if source.ConsumeIntInRange(0, 7) == 7 else blocks[at].time
        blocks[at] = pcapng.Packet(0, time, new, len(new))
    survives(spoil(b"".join(map(pcapng.encode, blocks[:3])), source) + b"".join(map(pcapng.encode, blocks[3:])))


if __name__ == "__main__":
    atheris.Setup(sys.argv, one_input)
    atheris.Fuzz()
