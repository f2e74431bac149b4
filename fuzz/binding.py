"""Calls the C through its Python wrappers with random arguments, under AddressSanitizer and UBSan.

    python fuzz/binding.py [RUNS [SEED]]

A call may return, or raise TypeError, ValueError, OverflowError or OSError. It must not crash.
"""

import contextlib
import os
import random
import runpy
import socket
import subprocess
import sys
import sysconfig
import tempfile
from collections import Counter
from itertools import count
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ODD = (None, "text", 1.5, bytearray(9), (), -1, 2**31, -(2**31) - 1, 2**64, b"", bytes(70_000), True)
SIZES = (0, 1, 4, 32, 44, 150, 151, 1532, 2400, 2401, 3839, 3863, 4096)


def build_and_run(arguments):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(ROOT):
        runpy.run_path("native/binding.py")["builder"].emit_c_code(f"{folder}/binding.c")
        flags = ["-g", "-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-shared", "-fPIC"]
        flags += ["-Inative", "-isystem", sysconfig.get_path("include")]
        sources = [f"{folder}/binding.c", *ROOT.glob("native/*.c")]
        subprocess.run(["gcc", *flags, *sources, "-o", f"{folder}/_native.so"], check=True)
        runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
        # With Python's own allocator, the sanitizer would not see a step past the end of a small object.
        environment = {"LD_PRELOAD": runtime, "PYTHONMALLOC": "malloc", "ASAN_OPTIONS": "detect_leaks=0"}
        command = [sys.executable, ROOT / "fuzz/binding.py", "--inside", *arguments]
        return subprocess.run(command, env=os.environ | environment | {"PYTHONPATH": folder}).returncode


def calls(native, sockets, rng):
    """Yields, for ever, a function and arguments by name that mostly fit it."""

    def some_bytes():
        return rng.randbytes(rng.choice((rng.choice(SIZES), rng.randrange(300))))

    pair = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    here, there = (end.fileno() for end in pair)
    sockets.stamp(there)
    for turn in count():
        if turn % 1000 == 0:
            native.use(rng.choice(native.KERNELS))
            yield native.worst_counts, {"quantile": rng.choice((rng.random(), float("nan"), -1.0, 2.0))}
        packet, level = some_bytes()[:2400] or b"x", rng.randrange(16)
        rows = -(-len(packet) // -(-len(packet) // 150))
        start = rng.choice((0, rng.randrange(rows)))
        where = {"start": start, "end": rows + rng.randrange(106), "mask": rng.choice((-1, rng.getrandbits(16)))}
        words, segment = native.Codewords(len(packet)), bytearray(native.cut(packet, **where))
        frame = bytearray(native.wrap(b"mesh", 1, packet[:99], level, packet))
        for spoilt in (segment, frame) * rng.randrange(8):
            at = rng.randrange(len(spoilt) + 1)
            spoilt[at : at + 1] = rng.randbytes(len(spoilt[at : at + 1]))
        yield native.Codewords, {"size": len(some_bytes()), "block": rng.randrange(160)}
        yield native.cut, {"packet": packet, **where, "block": rng.choice((150, rng.randrange(160)))}
        yield words.add, {**where, "data": bytes(segment), "rank": rng.randrange(256)}
        yield words.forget, {"start": start, "end": start + rng.randrange(4)}
        yield words.decode, {"mask": where["mask"]}
        yield words.packet, {}
        yield native.wrap, {"name": b"mesh", "version": 1, "control": packet, "level": level, "data": some_bytes()}
        yield native.unwrap, {"frame": bytes(frame[: len(frame) - rng.randrange(6)]), "attempt": rng.randrange(2)}
        yield native.sample_bits, {"data": some_bytes()}
        parts = [some_bytes() if rng.random() < 0.99 else rng.choice(ODD) for _ in range(rng.randrange(40))]
        yield on_socket(sockets.send), {"fd": here, "parts": parts}
        yield on_socket(sockets.receive), {"fd": there, "most": rng.randrange(40)}
        yield on_socket(sockets.stamp), {"fd": there}


def on_socket(function):
    def call(fd, **named):
        return function(-1 if fd is True else fd, **named)  # True would name the standard output

    return call


def fuzz(runs=1_000_000, seed=1):
    import _native

    sys.modules["crelay_tun.coding._native"] = _native  # the sanitized build, in place of the installed one
    from crelay_tun.coding import native
    from crelay_tun.host.radio import mmsg

    assert native.lib is mmsg.lib is _native.lib
    rng, outcomes = random.Random(seed), Counter()
    for _, (function, named) in zip(range(runs), calls(native, mmsg, rng), strict=False):
        if rng.random() < 0.3:
            named[rng.choice([*named] or ["other"])] = rng.choice(ODD)
        try:
            function(**named)
            outcomes["returned"] += 1
        except (TypeError, ValueError, OverflowError, OSError) as error:
            outcomes[type(error).__name__] += 1
    print(f"Done {runs} runs: {dict(sorted(outcomes.items()))}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--inside"]:
        fuzz(*map(int, sys.argv[2:]))
    else:
        sys.exit(build_and_run(sys.argv[1:]))
