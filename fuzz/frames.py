"""Fuzzes a working mesh's frame reader, and all behind it.

python -m fuzz.frames outsider -runs=1000000    # raw bytes, without the key
python -m fuzz.frames member -runs=1000000      # good tags on any announcements

Flags go to libFuzzer, which needs `pip install atheris`. With --blind [SEED] in front of -runs, inputs are random and
nothing is traced: that is several times faster, needs no atheris, and works on a compiled build.

Each input is a short script of hostile frames, and a mesh in virtual time meets 300 inputs before the next is
made. A failure leaves all that its mesh met in a file; --again FILE repeats it.
"""

import argparse
import contextlib
import importlib
import random
import sys
import time
from pathlib import Path

INPUTS_PER_MESH = 300  # making a mesh costs as much as a hundred inputs
INPUT_BYTES = 160  # enough for the longest move


class Target:
    def __init__(self, name, scripts, mover):
        self._name = name
        self._scripts, self._mover, self._move = scripts, mover, getattr(scripts, mover)
        self._air, self._met = None, []

    def __call__(self, data):
        if not self._met:
            self._air = self._scripts.busy_mesh(data)
        self._met.append(data)
        try:
            self._scripts.act(self._air, data, self._move)
            if len(self._met) == INPUTS_PER_MESH:
                self._scripts.settle(self._air)
                self._met.clear()
        except Exception:
            path = Path(f"build/fuzz/{self._name}-{self._mover}-failure.txt")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text("".join(f"{each.hex()}\n" for each in self._met))
            print(f"Repeat it with: python -m fuzz.{self._name} {self._mover} --again {path}", file=sys.stderr)
            raise


def blind(target, seed, runs):
    rng, began = random.Random(seed), time.process_time()
    for _ in range(runs):
        target(rng.randbytes(rng.randint(1, INPUT_BYTES // 2)))
    print(f"Done {runs} runs in {time.process_time() - began:.0f} s of CPU")


def main(name="frames", manual=__doc__, module="tests.hostile.scripts"):
    parser = argparse.ArgumentParser(description=manual, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("mover", choices=["outsider", "member"])
    parser.add_argument("-runs", type=int, default=1_000_000)
    parser.add_argument("--blind", type=int, nargs="?", const=1, metavar="SEED")
    parser.add_argument("--again", type=Path, metavar="FILE")
    asked, flags = parser.parse_known_args()
    guided, tracing = asked.blind is None and not asked.again, contextlib.nullcontext()
    if guided:
        import atheris

        tracing = atheris.instrument_imports(include=["crelay_tun.protocol", "crelay_tun.secure"])
    with tracing:
        scripts = importlib.import_module(module)
    target = Target(name, scripts, asked.mover)
    if guided:
        atheris.Setup([sys.argv[0], f"-runs={asked.runs}", f"-max_len={INPUT_BYTES}", "-len_control=0", *flags], target)
        atheris.Fuzz()
    elif asked.again:
        for line in asked.again.read_text().splitlines():
            target(bytes.fromhex(line))
    else:
        blind(target, asked.blind, asked.runs)


if __name__ == "__main__":
    main()
