"""Whether a recording gives back the channel that it was made on, and its replay the daemon's goodput.

    python benchmarks/recording.py [--only fixed|fading] [--seconds 50]

Two real daemons on the emulated radio. Both run `record --test`; then one loads the link, first unrecorded and then
recorded. Each recording goes through `report` and `sim --replay`. Takes five minutes. Needs root or user namespaces.
"""

import argparse
import contextlib
import json
import random
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from crelay_tun.host.recording.testframes import label_of
from crelay_tun.lab.channel import STRETCH, ChannelLink
from crelay_tun.lab.emulated.conditions import Conditions
from crelay_tun.lab.emulated.mesh import Mesh
from crelay_tun.lab.emulated.shapes import line
from crelay_tun.lab.emulated.station import COMMAND
from crelay_tun.lab.emulated.traffic import Stream
from crelay_tun.lab.emulated.usage import cpu_seconds
from crelay_tun.lab.medium import Medium
from crelay_tun.lab.radios import Radios
from crelay_tun.lab.terrain import MOST_REPAIRED, SignalLink
from crelay_tun.protocol.phy import RATES

CASES = {  # the link, the daemons' rate, and packets a second that are more than it carries
    "fixed": (ChannelLink(erasure=0.2, damaged=0.5), "6", 500),
    "fading": (SignalLink(2), "auto", 1100),
}
PAYLOAD = 1472  # bytes: a 1500-byte IP packet
WARM_UP = 2.0  # seconds
MODEL_FRAMES = 20_000
LIMITS = {"erasure": 0.10, "damaged": 0.10, "burst": 0.10, "fitted_burst": 0.10, "goodput": 0.15}


def command(*words):
    return json.loads(subprocess.run([*COMMAND, *words, "--json"], check=True, capture_output=True).stdout)


def model_burst(link, rates):
    """The medium does not keep its errors, so they are drawn again, for the rates of the frames that it carried."""
    bursts, rng = [], random.Random(1)
    blank = b"\x08\0\0\0\x01".ljust(STRETCH - 4, b"\0")

    def heard(arrivals, *_):
        for _, frame, _, _ in arrivals:
            runs = [len(run) for run in re.findall(b"[^\0]+", frame[24:-4])]
            bursts.extend(runs if sum(runs) <= MOST_REPAIRED * STRETCH else ())

    medium = Medium(line(2, link), dict.fromkeys(("n1", "n2"), RATES["6"]), Radios(), rng, heard, lambda *_: None)
    for step in range(MODEL_FRAMES):
        medium.offer("n1", blank, rng.choice(rates), float(step))
        medium.advance(step + 0.5)
    return statistics.fmean(bursts)


def truth(aired):
    fates = [frame.fates["n2"] for frame in aired]
    heard = fates.count("whole") + fates.count("damaged")
    return {"erasure": 1 - heard / len(fates), "damaged": fates.count("damaged") / heard}


def record(station, file, seconds, *flags):
    words = "record", file, "--seconds", str(seconds), "--megabytes", "500", *flags
    return station.spawn(*COMMAND, *words, stdout=subprocess.DEVNULL)


def carried(stream, daemon, seconds):
    """Packets a second, and the daemon's microseconds of CPU for each."""
    before, cpu, began = len(stream.arrivals), cpu_seconds(daemon), time.monotonic()
    time.sleep(seconds)
    packets = len(stream.arrivals) - before
    return packets / (time.monotonic() - began), 1e6 * (cpu_seconds(daemon) - cpu) / packets


@contextlib.contextmanager
def connected(name):
    """Each such mesh meets the same fades."""
    link, rate, _ = CASES[name]
    with Mesh(line(2, link), Conditions(rate=rate)) as mesh:
        mesh.start()
        mesh.wait_connected("n1", "n2")
        yield mesh


def send_test_frames(name, seconds, folder):
    """What the medium did to them."""
    with connected(name) as mesh:
        mesh.record()
        recorders = [record(station, folder / f"{name}-{station.name}", seconds, "--test") for station in mesh]
        assert [each.wait() for each in recorders] == [0, 0]
        aired = [frame for frame in mesh.frames() if frame.sender == "n1" and label_of(frame.frame)]
    return truth(aired) | {"burst": model_burst(CASES[name][0], [frame.rate for frame in aired])}


def send_traffic(name, seconds, folder):
    """What was carried unrecorded, and then recorded."""
    with connected(name) as mesh:
        near, far = mesh
        with Stream(near, far, far.address, CASES[name][2], PAYLOAD) as stream:
            time.sleep(WARM_UP)
            alone = carried(stream, far.pid, seconds / 2)
            recorder = record(far, folder / f"{name}-traffic", seconds / 2)
            beside = carried(stream, far.pid, seconds / 2)
            assert recorder.wait() == 0
    return alone, beside


def compare(name, folder, true, alone, beside):
    link, rate, _ = CASES[name]
    tested, loaded = folder / f"{name}-n2", folder / f"{name}-traffic"
    print(f"\n{name}: {link}, rate {rate}")
    print(f"  the daemon, unrecorded: {alone[0]:.0f} packets a second, {alone[1]:.0f} us of CPU each")
    print(f"  the daemon, recorded:   {beside[0]:.0f} packets a second, {beside[1]:.0f} us of CPU each")
    # The daemon's rates follow the fades, so only on the fixed link do its frames have figures known beforehand.
    stated = {"erasure": link.erasure, "damaged": link.damaged, "fitted_burst": link.burst} if name == "fixed" else {}
    passed = True
    for title, file, wanted in (
        ("test frames", tested, stated | true | {"goodput": (alone[0] + beside[0]) / 2}),
        ("its own traffic", loaded, stated | ({"burst": true["burst"]} if stated else {}) | {"goodput": beside[0]}),
    ):
        report = command("report", file)
        found, seconds = report["radios"][0]["links"][0], str(report["seconds"])
        result = command("sim", "--replay", file, "--seconds", seconds, "--settle", "10", "--jobs", "1")
        found["goodput"] = result["cases"][0]["systems"]["crelay"]["packets_per_s"]
        print(f"  from {title} ({found['frames']:,}):")
        for key, value in wanted.items():
            off = found[key] / value - 1
            passed &= abs(off) <= LIMITS[key]
            print(f"    {key:12} {found[key]:8.4g} against {value:8.4g}  {off:+6.1%}")
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", choices=CASES)
    parser.add_argument("--seconds", type=float, default=50, help="of test frames, and of traffic")
    asked = parser.parse_args()
    print("The radio is emulated.")
    with tempfile.TemporaryDirectory() as folder:
        results, where = [], Path(folder)
        for name in [asked.only] if asked.only else CASES:
            true = send_test_frames(name, asked.seconds, where)
            results.append(compare(name, where, true, *send_traffic(name, asked.seconds, where)))
    if not all(results):
        sys.exit("beyond 10% for loss, damage or burst, or 15% for goodput")


if __name__ == "__main__":
    main()
