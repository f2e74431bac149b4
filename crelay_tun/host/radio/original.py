"""How an adapter was before we took it.

The record is kept as its interface's alias, so that it outlives a crash but not the adapter, and needs no file.
"""

import contextlib
import json
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path

from crelay_tun.host.radio import netlink

_PREFIX = "crelay-tun/1 "  # the format's version


def _started(pid: int) -> int:
    """Tells a process from a later one with its id: 0 where it has ended."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return 0
    return 0 if fields[0] == b"Z" else int(fields[19])


@dataclass
class OriginalState:
    kind: int
    mtu: int
    up: list[int]  # the indexes of the adapter's interfaces that were up
    tuning: list[int] = field(default_factory=list)  # of a monitor interface that was up; empty if untouched
    power: list[int] | None = None  # None if untouched, empty if automatic, else its dBm
    pid: int = field(default_factory=os.getpid)
    started: int = field(default_factory=lambda: _started(os.getpid()))
    masked: bool = False  # a bitrate mask was set

    @property
    def in_use(self) -> bool:
        return self.started != 0 and _started(self.pid) == self.started

    def save(self, index: int) -> None:
        if _may_write(index):
            fields = asdict(self)
            if not self.masked:
                del fields["masked"]  # release 0.2 would ignore the whole record
            netlink.set_alias(index, _PREFIX + json.dumps(fields, separators=(",", ":")))


def _may_write(index: int) -> bool:
    """Never overwrite the user's own alias, even though the adapter then cannot be restored after a crash."""
    alias = netlink.alias(index)
    return not alias or alias.startswith(_PREFIX)


def erase(index: int) -> None:
    if _may_write(index):
        netlink.set_alias(index, "")


def load(index: int) -> OriginalState | None:
    alias = netlink.alias(index)
    if alias.startswith(_PREFIX):
        with contextlib.suppress(ValueError, TypeError):
            was = OriginalState(**json.loads(alias.removeprefix(_PREFIX)))
            numbers = [was.kind, was.mtu, was.pid, was.started, *was.up, *was.tuning, *(was.power or ())]
            if all(type(number) is int and number >= 0 for number in numbers) and len(was.tuning) in (0, 3):
                return was
    return None
