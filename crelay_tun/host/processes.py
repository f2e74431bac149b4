"""The other programs on this host."""

import contextlib
from pathlib import Path

PROCESSES = Path("/proc")


def running() -> set[str]:
    """Their names, which the kernel cuts to 15 bytes."""
    names = set()
    for name in PROCESSES.glob("[0-9]*/comm"):
        with contextlib.suppress(OSError):
            names.add(name.read_text(errors="replace").strip())
    return names
