"""Runs the arm64 wheel and Debian package under qemu-user, and counts the instructions that a packet takes.

    packaging/build-deb --arm64 && python3 benchmarks/arm64.py

This is a count and not a time: it knows nothing of caches or of a board's speed, and leaves out the kernel and the
daemon's loop. The work is that of benchmarks/core.py: both ends of a clean link.
"""

import os
import re
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "packaging"))

import cross  # noqa: E402

PACKETS = 1000


def newest(pattern):
    found = sorted(ROOT.glob(f"dist/{pattern}"), key=os.path.getmtime)
    return found[-1] if found else sys.exit("nothing is built yet; run: packaging/build-deb --arm64")


def run(paths, *words, options=()):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths)), "PYTHONHASHSEED": "0"}
    result = subprocess.run([*cross.python(*options), "-P", *words], env=environment, capture_output=True, text=True)
    if result.returncode:
        sys.exit(result.stderr)
    return result.stdout + result.stderr


def counter(folder):
    major = int(re.search(r"version (\d+)", subprocess.check_output(["qemu-aarch64", "-version"], text=True))[1])
    plugin, api = folder / "count.so", 1 if major < 9 else 2
    subprocess.run(
        ["cc", "-O2", "-shared", "-fPIC", f"-DAPI={api}", ROOT / "benchmarks/count.c", "-o", plugin], check=True
    )
    return plugin


def per_packet(paths, plugin):
    said = run(paths, ROOT / "benchmarks/core.py", str(PACKETS), options=("-plugin", plugin))
    before, after = map(int, re.findall(r"instructions (\d+)", said))
    return (after - before) / int(re.search(r"(\d+) packets", said)[1])


def main():
    package, wheel = newest("*_arm64.deb"), newest("*_aarch64.whl")
    cross.prepare()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run(["dpkg-deb", "--extract", package, folder], check=True)
        private, plugin, unpacked = folder / "usr/lib/crelay-tun", counter(folder), folder / "wheel"
        zipfile.ZipFile(wheel).extractall(unpacked)
        kernel = run([private], "-c", "from crelay_tun.coding.backend import KERNEL; print(KERNEL)").strip()
        print(f"{run([private], '-m', 'crelay_tun', '--version').strip()}, on a Cortex-A53 with the {kernel} kernel")
        print("Instructions for a 1500-byte packet, at both ends together: a count, not a time")
        print(f"  the package              {per_packet([private], plugin):9,.0f}", flush=True)
        print(f"  the wheel                {per_packet([unpacked, private], plugin):9,.0f}", flush=True)
        for module in unpacked.rglob("*.so"):
            if not module.name.startswith("_native."):
                module.unlink()
        print(f"  the wheel, not compiled  {per_packet([unpacked, private], plugin):9,.0f}")


if __name__ == "__main__":
    main()
