"""Crelay and Wi-Fi over the errors that a real receiver met, in the simulator. Prints Markdown.

git clone https://github.com/psas/DxWiFi    # read at a68b332
python benchmarks/flight.py DxWiFi
python benchmarks/flight.py DxWiFi --save traces && crelay-tun sim traces/flight-94.json --seconds 60

The Portland State Aerospace Society recorded these on 2 February 2014: a Cessna sent numbered frames at 1 Mbit/s to a
hill up to 124 km away, whose receiver kept the damaged ones too. Each frame ends in zeros, so any other byte there is
an error. Only that direction was recorded; the way back replays it, a second apart.
"""

import argparse
import gzip
import itertools
import json
import re
import statistics
import struct
import tempfile
import zlib
from pathlib import Path

from crelay_tun.coding.envelope import CRC_RESIDUE
from crelay_tun.lab.sim.bounds import Flow, bounds
from crelay_tun.lab.sim.crelay import Simulation
from crelay_tun.lab.sim.srcr import Srcr
from crelay_tun.lab.sim.traffic import SETTLE, udp
from crelay_tun.lab.topology import load
from crelay_tun.protocol.phy import FCS_BYTES, RATES

CAPTURES = "Logs/2014-02-02-rocky_butte_to_plane"
ZEROS = 692  # bytes before the FCS that are zero in every frame
FRAME_BYTES = range(890, 902)  # it depends on the GPS sentence that a frame holds
FLOW = Flow("plane", "ground")
_NUMBER = re.compile(rb"SEQN +(\d+)")


def captured(folder):
    """Each of the aircraft's frames that was heard, with its seconds from the first capture's start."""
    start = None
    for file in sorted(folder.glob("ground*.pcap")):
        data, at = file.read_bytes(), 24
        while at + 16 <= len(data):
            seconds, micros, size, _ = struct.unpack_from("<4I", data, at)
            packet, at = data[at + 16 : at + 16 + size], at + 16 + size
            frame, time = packet[int.from_bytes(packet[2:4], "little") :], seconds + micros / 1e6
            start = start or time
            if len(frame) in FRAME_BYTES:
                yield time - start, frame


def trace(heard):
    """A whole frame tells its number. A damaged one is placed by its time between the whole ones on either side."""
    whole = [(index, int(_NUMBER.search(frame)[1])) for index, (_, frame) in enumerate(heard) if is_whole(frame)]
    frames = []
    for (first, number), (last, next_number) in itertools.pairwise(whole):
        start, count = heard[first][0], next_number - number
        slots, slot = [None] * count, -1
        for index in range(first, last):
            time, frame = heard[index]
            guess = round(count * (time - start) / (heard[last][0] - start))
            slot = min(max(guess, slot + 1), count - (last - index))
            errors = re.finditer(rb"[^\0]+", frame[-FCS_BYTES - ZEROS : -FCS_BYTES])
            slots[slot] = [[run.start(), len(run[0])] for run in errors]
        frames += slots
    return {"seconds": round(heard[whole[-1][0]][0] - heard[whole[0][0]][0], 3), "bytes": ZEROS, "frames": frames}


def is_whole(frame):
    return zlib.crc32(frame) == CRC_RESIDUE


def save(folder, minute, made):
    name = f"flight-{minute}"
    (folder / f"{name}.trace.gz").write_bytes(gzip.compress(json.dumps(made).encode(), mtime=0))
    links = [
        {"source": a, "target": b, "properties": {"recording": f"{name}.trace.gz", "offset": offset}}
        for offset, (a, b) in enumerate((FLOW[:2], FLOW[1::-1]))
    ]
    (folder / f"{name}.json").write_text(json.dumps({"type": "NetworkGraph", "nodes": FLOW[:2], "links": links}))
    return load(folder / f"{name}.json")


def carried(system, mesh, seed):
    net = system(mesh, seed=seed)
    net.run(SETTLE)
    result = udp(net, FLOW, 60)
    assert not result.corrupt and not result.duplicate
    return result.packets_per_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", type=Path, help="of psas/DxWiFi")
    parser.add_argument("--minutes", type=int, nargs="+", default=(84, 94, 104), help="from the first capture's start")
    parser.add_argument("--seeds", type=int, nargs="+", default=(1, 2, 3))
    parser.add_argument("--save", type=Path, metavar="FOLDER", help="keep each minute as a topology for `sim`")
    args = parser.parse_args()
    if not (heard := list(captured(args.checkout / CAPTURES))):
        parser.error(f"{args.checkout / CAPTURES} holds no captures; give a checkout of psas/DxWiFi")
    minutes = {minute: [each for each in heard if each[0] // 60 == minute] for minute in args.minutes}
    if few := [minute for minute, frames in minutes.items() if sum(is_whole(frame) for _, frame in frames) < 2]:
        parser.error(f"minute {few[0]} has too few whole frames; the captures are unbroken from minute 83 to 115")

    print(f"Simulated over recorded errors: packets a second, seeds {', '.join(map(str, args.seeds))}.\n")
    print("| Minute | Frames lost | Heard, but damaged | Crelay | Wi-Fi | Limit |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.save or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for minute, frames in minutes.items():
            mesh = save(folder, minute, made := trace(frames))
            lost = statistics.fmean(runs is None for runs in made["frames"])
            damaged = statistics.fmean(not is_whole(frame) for _, frame in frames)
            ours, wifi = (statistics.fmean(carried(s, mesh, seed) for seed in args.seeds) for s in (Simulation, Srcr))
            limit = bounds(mesh, RATES["1"], FLOW).limit
            print(f"| {minute} | {lost:.0%} | {damaged:.0%} | {ours:.1f} | {wifi:.1f} | {limit:.1f} |", flush=True)


if __name__ == "__main__":
    main()
