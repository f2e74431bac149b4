"""Calls the C modules' functions with random arguments, fitting or not, under AddressSanitizer and UBSan.

    python fuzz/binding.py [RUNS [SEED]]

A call may return, or raise TypeError, ValueError or OSError. It must not crash, and must leave no reference behind.
"""

import os
import random
import shutil
import socket
import subprocess
import sys
import sysconfig
import tempfile
from collections import Counter
from itertools import count
from pathlib import Path

NATIVE = Path(__file__).resolve().parents[1] / "native"
ODD = (None, "text", 1.5, bytearray(9), (), -1, 2**31, -(2**31) - 1, 2**64, b"", bytes(70_000), True)
SIZES = (0, 1, 4, 32, 44, 150, 151, 1532, 2400, 2401, 3839, 3863, 4096)


def build_and_run(arguments):
    with tempfile.TemporaryDirectory() as folder:
        flags = [
            "-g",
            "-O1",
            "-fsanitize=address,undefined",
            "-fno-sanitize-recover=all",
            "-Wall",
            "-Wextra",
            "-Werror",
        ]
        flags += [f"-I{NATIVE}", "-isystem", sysconfig.get_path("include"), "-shared", "-fPIC"]
        subprocess.run(["gcc", *flags, *NATIVE.rglob("*.c"), "-o", f"{folder}/_native.so"], check=True)
        shutil.copy(f"{folder}/_native.so", f"{folder}/_sockets.so")
        runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
        # With Python's own allocator, the sanitizer would not see a step past the end of a small object.
        environment = {"LD_PRELOAD": runtime, "PYTHONMALLOC": "malloc", "ASAN_OPTIONS": "detect_leaks=0"}
        command = [sys.executable, __file__, "--inside", *arguments]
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
            native.use(rng.choice(native.kernels()))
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
        yield by_place(sockets.send), {"fd": here, "parts": parts}
        yield by_place(sockets.receive), {"fd": there, "most": rng.randrange(40)}
        yield by_place(sockets.stamp), {"fd": there}
        if hasattr(native, "tag"):
            yield native.tag, {"key": rng.randbytes(32), "head": some_bytes(), "data": packet}
            yield native.ends_in_tag, {"key": rng.randbytes(32), "head": some_bytes(), "data": some_bytes()}


def by_place(function):
    def call(*given, **named):
        fd, *rest = *given, *named.values()
        return function(-1 if fd is True else fd, *rest)  # True would name the standard output

    return call


def fuzz(runs=1_000_000, seed=1):
    import _native
    import _sockets

    rng, outcomes = random.Random(seed), Counter()
    for _, (function, named) in zip(range(runs), calls(_native, _sockets, rng), strict=False):
        if rng.random() < 0.3:
            named[rng.choice([*named, "other"])] = rng.choice(ODD)
        given = [named.pop(name) for name in list(named)[: rng.randrange(8)]][: rng.choice((9, 9, 9, 1))]
        inside = [part for each in (*given, *named.values()) for part in (each if isinstance(each, list) else [each])]
        watched = [each for each in inside if isinstance(each, bytes) and len(each) > 1]
        before = list(map(sys.getrefcount, watched))
        try:
            function(*given, **named)
            outcomes["returned"] += 1
        except (TypeError, ValueError, OSError) as error:
            outcomes[type(error).__name__] += 1
        assert list(map(sys.getrefcount, watched)) == before, f"{function} lost or kept a reference"
    print(f"Done {runs} runs: {dict(sorted(outcomes.items()))}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--inside"]:
        fuzz(*map(int, sys.argv[2:]))
    else:
        sys.exit(build_and_run(sys.argv[1:]))
