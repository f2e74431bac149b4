"""How far common antennas reach, and what one hop then carries in the simulator. Prints Markdown.

python benchmarks/ranges.py
python benchmarks/ranges.py --allowance 0 --mhz 5500
"""

import argparse
import bisect
import os

from crelay_tun.lab.maps.link_budget import ALLOWANCE_DB, EIRP_DBM, USUAL_MHZ, Antenna, signal
from crelay_tun.lab.plan.findings import distance
from crelay_tun.lab.radios import FIELD
from crelay_tun.lab.sim.experiment import OURS, Case, Experiment, run
from crelay_tun.lab.sim.generate_terrain import pair
from crelay_tun.lab.sim.network import Conditions
from crelay_tun.lab.sim.summary import document

SIGNALS = 25, 15, 8, 2  # dB over the noise
ANTENNAS = {"Stub": (2, 1.5), "Dipole": (3, 3), "Collinear": (8, 6), "Panel": (14, 10), "Grid dish": (24, 20)}  # dBi, m
POWER_DBM = 17


def reach(antenna, db, mhz, allowance):
    """Metres, to two figures."""
    metres = bisect.bisect(range(300_000), -db, key=lambda far: -signal(far, antenna, antenna, mhz, allowance))
    return distance(float(f"{metres:.2g}"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--allowance", type=float, default=ALLOWANCE_DB, metavar="DB", help="for trees or walls")
    parser.add_argument("--mhz", type=float, default=USUAL_MHZ)
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--jobs", type=int, default=len(os.sched_getaffinity(0)))
    args = parser.parse_args()

    print("| At both ends |", " | ".join(f"{db} dB" for db in SIGNALS), "|\n" + "|---" * (1 + len(SIGNALS)) + "|")
    for name, (gain, height) in ANTENNAS.items():
        for power in dict.fromkeys((min(POWER_DBM, EIRP_DBM - gain), POWER_DBM)):
            reaches = (reach(Antenna(height, gain, power), db, args.mhz, args.allowance) for db in SIGNALS)
            print(f"| {name}: {gain} dBi, {height:g} m high, {power} dBm |", " | ".join(reaches), "|")
    cases = tuple(Case(mesh.name, (mesh,)) for mesh in map(pair, SIGNALS))
    for site, conditions in ("", Conditions()), (" with `--field`", Conditions(**FIELD)):
        experiment = Experiment(cases, conditions, 1, (1, 1), args.seconds, settle=10, more=False)
        systems = [case["systems"] for case in document(experiment, run(experiment, args.jobs))["cases"]]
        cells = (f"{each[OURS]['mbit_per_s']:.1f} / {each['srcr']['mbit_per_s']:.1f}" for each in systems)
        print(f"| **Mbit/s{site}, Crelay / Wi-Fi** |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
