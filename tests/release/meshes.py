"""Meshes whose daemons run different versions."""

import contextlib
import json
import os

from crelay_tun.lab.emulated.station import wait_for
from crelay_tun.lab.emulated.traffic import Stream, transfer
from tests.mesh.fixtures import emulated
from tests.release import shapes
from tests.release.built import PRESENT


@contextlib.contextmanager
def running(versions, topology, both=(), present=(), **conditions):
    """A version for each node. `both` are flags for every daemon, and `present` for those of the present source."""
    with emulated(topology, **conditions) as mesh:
        for station, version in zip(mesh, versions, strict=True):
            flags = (*both, *present) if version is PRESENT else both
            version.start(station, "--radio", "mon0", "--key-file", mesh.key_file, *flags)
        wait_joined(mesh)
        yield mesh


def wait_joined(mesh):
    first, *_, last = mesh
    for station in mesh:
        station.wait_ready()
    mesh.wait_connected(first.name, last.name)
    mesh.wait_connected(last.name, first.name)


def carries(mesh, a, b, size):
    """Bulk by TCP one way and then the other, with small datagrams going both ways meanwhile."""
    a, b, data = mesh[a], mesh[b], os.urandom(size)
    with Stream(a, b, b.address) as there, Stream(b, a, a.address) as back:
        assert transfer(a, b, b.address, data) == data
        assert transfer(b, a, a.address, data) == data
        wait_for(lambda: min(len(there.arrivals), len(back.arrivals)) >= 5, "small datagrams both ways")
    assert (there.corrupt, there.duplicates, back.corrupt, back.duplicates) == (0, 0, 0, 0)


def printed_keys(version, station, *words):
    """Of a command's JSON, which may be one object a line. `trace` and `aim` print it even when they get no answer."""
    printed = station.run(*version.command, *words, check=words[0] not in ("trace", "aim")).stdout
    return set().union(
        *(shapes.keys(json.loads(text)) for text in (printed.splitlines() if words[0] == "aim" else [printed]))
    )


def lost_keys(was, ask):
    """Those that several answers all lack: a value may be null, or a list empty, for a moment."""
    assert len(was) > 10
    for _ in range(5):
        was = was and was - ask()
    return was


def lost_metrics(released, present):
    def shown(stations):
        return set().union(*(shapes.metrics(station.scrape()) for station in stations))

    missing = shown(released)
    assert len(missing) > 50
    with contextlib.suppress(TimeoutError):  # some have no sample until a link has been measured
        wait_for(lambda: missing.difference_update(shown(present)) or not missing, "every metric", pause=0.5)
    return missing
