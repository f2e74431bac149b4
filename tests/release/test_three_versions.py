"""Both releases and the present source in one mesh, where nodes overhear each other and flows cross."""

import contextlib
import itertools

import pytest

from crelay_tun.lab.emulated.traffic import Stream
from crelay_tun.lab.terrain import SignalLink
from tests.mesh.fixtures import FAINT, LOSSY, diamond, line
from tests.mesh.programs import wait_flowing
from tests.release import built
from tests.release.meshes import carries, running

NEW = "present"
OVERHEARING = line(5, LOSSY, skip=FAINT)  # n1 ~~~ n2 ~~~ n3 ~~~ n4 ~~~ n5, and nodes two apart hear each other faintly
SIGNALS = line(5, SignalLink(15), skip=SignalLink(0))


def heavy(*values):
    return pytest.param(*values, marks=pytest.mark.heavy)


@pytest.mark.parametrize(
    ("topology", "rate", "names"),
    [
        (SIGNALS, None, ("0.2", NEW, NEW, "0.1", NEW)),
        heavy(OVERHEARING, "24", ("0.2", NEW, NEW, "0.1", NEW)),
        heavy(OVERHEARING, "24", ("0.1", NEW, NEW, "0.2", NEW)),
        heavy(OVERHEARING, "24", (NEW, NEW, "0.2", NEW, NEW)),
        heavy(OVERHEARING, "24", ("0.1", NEW, NEW, NEW, "0.2")),
        heavy(diamond(), "24", (NEW, "0.1", NEW, "0.2")),
        heavy(diamond(), "24", (NEW, "0.2", NEW, NEW)),
        heavy(SIGNALS, None, ("0.2", NEW, NEW, "0.2", NEW)),
        heavy(SIGNALS, None, (NEW, NEW, "0.2", NEW, "0.1")),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, tuple) else value if isinstance(value, str) else "",
)
def test_every_node_sends_to_every_other_at_once(topology, rate, names):
    versions = [built.PRESENT if name == NEW else built.release(name) for name in names]
    with running(versions, topology, ["--rate", rate] if rate else [], rate=rate) as mesh:
        first, *_, last = mesh
        with contextlib.ExitStack() as stack:
            pairs = itertools.permutations(mesh, 2)
            streams = [stack.enter_context(Stream(a, b, b.address, 3, 1200)) for a, b in pairs]
            wait_flowing(*streams)
            carries(mesh, first.name, last.name, 40_000)
        assert not any(stream.corrupt or stream.duplicates for stream in streams)
        assert not any(station.metric("crelay_rejected_frames_total", reason="malformed") for station in mesh)
