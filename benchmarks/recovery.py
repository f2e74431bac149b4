"""How soon traffic resumes on a lossy diamond, with real daemons over the emulated radio and ten probes a second.

       n2
     /  |  \\        1. The relay on the probes' route is killed.
   n1   |   n4      2. An end is killed and started again; the time runs from the kill.
     \\  |  /        3. Another program flushes the source's interface, sets it down, or deletes it.
       n3

Exits with 1 if any trial misses its limit.
"""

import argparse
import statistics
import sys
import time
from functools import partial

from crelay_tun.lab.emulated.mesh import Mesh
from crelay_tun.lab.emulated.shapes import diamond
from crelay_tun.lab.emulated.station import wait_for
from crelay_tun.lab.emulated.traffic import Stream

WATCH_SECONDS = 3  # after the first probe is through: one lucky packet is not yet traffic
MEDDLING = "addr flush dev crelay0", "route flush dev crelay0", "link set crelay0 down", "link del crelay0"


def relay_in_use(mesh):
    (route,) = (route for route in mesh["n1"].json("routes")["routes"] if route["name"] == "n4")
    return route["hops"][0]["name"]


def outage(mesh, fault):
    """Seconds from the fault until a probe that was sent after it arrives, or the longest silence if that is more."""
    with Stream(mesh["n1"], mesh["n4"], mesh["n4"].address) as probes:
        wait_for(lambda: len(probes.arrivals) > 10, "probes to flow")
        moment = fault()
        resumed = wait_for(lambda: mesh.check() or probes.resumed(moment), "probes to flow again")
        time.sleep(WATCH_SECONDS)
        return max(resumed - moment, probes.longest_silence(moment))


def relay_vanishes(mesh):
    def fault():
        mesh[relay_in_use(mesh)].kill()
        return time.monotonic()

    seconds = outage(mesh, fault)
    mesh.start()
    return seconds


def end_restarts(mesh, name):
    def fault():
        mesh[name].kill()
        moment = time.monotonic()
        mesh[name].restart()
        return moment

    return outage(mesh, fault)


def meddled_with(mesh, command):
    def fault():
        mesh["n1"].run("ip", *command.split())
        return time.monotonic()

    return outage(mesh, fault)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--trials", type=int, default=5)
    trials = parser.parse_args().trials
    cases = (
        ("the relay vanishes", 2.0, relay_vanishes),
        ("the source restarts", 5.0, lambda mesh: end_restarts(mesh, "n1")),
        ("the destination restarts", 5.0, lambda mesh: end_restarts(mesh, "n4")),
        *((command, 2.0, partial(meddled_with, command=command)) for command in MEDDLING),
    )
    missed = False
    with Mesh(diamond()) as mesh:
        mesh.start()
        for name, limit, case in cases:
            times = []
            mesh["n1"].restart()  # or it would take so many repairs for a fight
            for _ in range(trials):
                time.sleep(5)  # the last fault's node rejoins
                times.append(case(mesh))
            print(f"{name:25} median {statistics.median(times):.2f} s, worst {max(times):.2f} s, limit {limit:g} s")
            missed |= max(times) > limit
    sys.exit(missed)


if __name__ == "__main__":
    main()
