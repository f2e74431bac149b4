"""Describes the C module to cffi. setup.py runs this, from the root of the source tree."""

from pathlib import Path

from cffi import FFI

NATIVE = Path("native")
# cffi would release the GIL around each call. No call blocks, and taking the GIL back from a busy thread takes
# far longer than the call itself.
SOURCE = """
#include "crelay.h"
#undef Py_BEGIN_ALLOW_THREADS
#undef Py_END_ALLOW_THREADS
#define Py_BEGIN_ALLOW_THREADS
#define Py_END_ALLOW_THREADS
"""

builder = FFI()
builder.cdef("\n".join(line for line in (NATIVE / "crelay.h").read_text().splitlines() if not line.startswith("#")))
builder.set_source(
    "crelay_tun.coding._native",
    SOURCE,
    sources=sorted(map(str, NATIVE.glob("*.c"))),
    depends=sorted(map(str, NATIVE.glob("*.h"))),
    include_dirs=[str(NATIVE)],
    py_limited_api=False,  # the modules that mypyc compiles fit only one version of Python anyway
    # No -march: each kernel names its own instruction set, so that one wheel runs on any CPU of its architecture.
    extra_compile_args=["-std=gnu11", "-O3", "-fno-wrapv", "-fvisibility=hidden"],
)
