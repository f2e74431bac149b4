"""Memory for the C's output. It has a module of its own because mypyc cannot compile a subclass of threading.local."""

import threading
from typing import Protocol

from crelay_tun.coding._native import ffi


class Slices(Protocol):
    def __getitem__(self, part: slice, /) -> bytes: ...


class Scratch(threading.local):
    """An array for each thread, since another thread may run before the output has been copied."""

    def __init__(self, kind: str, count: int) -> None:
        out = ffi.new(f"{kind}[]", count)
        self.both: tuple[object, Slices] = out, ffi.buffer(out)  # what the C writes, and what Python reads
