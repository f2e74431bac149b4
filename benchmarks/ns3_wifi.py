"""The simulator's Wi-Fi beside ns-3's MinstrelHt, on one fading hop. Prints Markdown.

sudo apt install g++ libns3-dev    # 3.37 in Debian 12
python benchmarks/ns3_wifi.py
python benchmarks/ns3_wifi.py --crelay    # with a column for Crelay, and its gain over the better Wi-Fi

Both have 802.11n at 2.4 GHz, one stream, 20 MHz, the long guard interval, short slots and the same kind of fading.
ns-3 has its own error models and longer aggregates, and misses no preamble.
"""

import argparse
import statistics
import subprocess
import tempfile
from pathlib import Path

from crelay_tun.lab.sim.bounds import Flow, bounds
from crelay_tun.lab.sim.crelay import Simulation
from crelay_tun.lab.sim.generate_terrain import pair
from crelay_tun.lab.sim.traffic import udp
from crelay_tun.lab.sim.wifi import Wifi

SOURCE = Path(__file__).with_name("ns3_hop.cc")
LIBRARIES = [f"-lns3-{name}" for name in ("core", "network", "mobility", "propagation", "wifi")]
FLOW = Flow("a", "b")
OVERLOAD = 1.5  # times the better of the two bounds


def simulated(system, db, seconds, seed, offered):
    net = system(pair(db), seed=seed)
    net.run(10)
    return udp(net, FLOW, seconds, offered).packets_per_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--db", type=float, nargs="+", default=(-2, 5, 13, 30), help="mean signals over the noise")
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--seeds", type=int, nargs="+", default=(1, 2, 3))
    parser.add_argument("--crelay", action="store_true", help="also simulate Crelay")
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "ns3_hop")
        if subprocess.run(["g++", "-std=c++17", "-O1", SOURCE, "-o", program, *LIBRARIES], check=False).returncode:
            parser.error("cannot build against ns-3; on Debian: sudo apt install g++ libns3-dev")
        print(f"Packets a second over one hop: {args.seconds:g} s, seeds {', '.join(map(str, args.seeds))}.\n")
        header = ["dB", "The simulator's Wi-Fi", "ns-3's MinstrelHt", *("Crelay", "Over the better") * args.crelay]
        print("|", " | ".join(header), "|\n" + "|---" * len(header) + "|")
        for db in args.db:
            ideal = bounds(pair(db), None, FLOW)
            offered = OVERLOAD * max(ideal.limit, ideal.ideal_srcr)
            calls = ([program, *map(str, (db, args.seconds, seed, offered))] for seed in args.seeds)
            theirs = statistics.fmean(float(subprocess.check_output(call)) for call in calls)
            wifi = statistics.fmean(simulated(Wifi, db, args.seconds, seed, offered) for seed in args.seeds)
            cells = [f"{db:g}", f"{wifi:,.0f}", f"{theirs:,.0f}"]
            if args.crelay:
                ours = statistics.fmean(simulated(Simulation, db, args.seconds, seed, None) for seed in args.seeds)
                cells += [f"{ours:,.0f}", f"{ours / max(wifi, theirs):.2f}"]
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
