"""Daemons of the release and of the present source, in turn along a line. Each kind is an end and a relay.

n1 (release) ~~~ n2 (present) ~~~ n3 (release) ~~~ n4 (present)
"""

import contextlib
import json
import os

import pytest

from crelay_tun.lab.emulated.station import wait_for
from crelay_tun.lab.emulated.traffic import Stream, transfer
from crelay_tun.lab.terrain import SignalLink
from tests.mesh.fixtures import LOSSY, emulated, line
from tests.release import shapes
from tests.release.built import PRESENT

# What to give each command that prints JSON, on an end of the line. `sim` is with the tests that need no mesh.
ASKED = {
    "status": ["--json"],
    "links": ["--json"],
    "routes": ["--json"],
    "trace": ["{far}", "--json"],
    "topology": [],
    "doctor": ["--radio", "mon0", "--seconds", "0.1", "--json"],
}


@contextlib.contextmanager
def mixed(old, topology, both=(), present=(), **conditions):
    """`both` are flags for every daemon, and `present` for those of the present source."""
    with emulated(topology, **conditions) as mesh:
        for station in mesh:
            version, flags = (old, both) if station.number % 2 else (PRESENT, (*both, *present))
            words = "--radio", "mon0", "--name", station.name, "--address", f"{station.address}/24"
            station.launch(*version.command, "up", *words, "--key-file", mesh.key_file, *flags, wait=False)
        for station in mesh:
            station.wait_ready()
        mesh.wait_connected("n1", "n4")
        mesh.wait_connected("n4", "n1")
        yield mesh


def carries(mesh, a, b, size):
    """Bulk by TCP one way and then the other, with small datagrams going both ways meanwhile."""
    a, b, data = mesh[a], mesh[b], os.urandom(size)
    with Stream(a, b, b.address) as there, Stream(b, a, a.address) as back:
        assert transfer(a, b, b.address, data) == data
        assert transfer(b, a, a.address, data) == data
        wait_for(lambda: min(len(there.arrivals), len(back.arrivals)) >= 5, "small datagrams both ways")
    assert (there.corrupt, there.duplicates, back.corrupt, back.duplicates) == (0, 0, 0, 0)


@pytest.fixture(scope="module")
def fixed(old):
    with mixed(old, line(4, LOSSY), ["--rate", "11"], rate="11") as mesh:
        yield mesh


def test_at_a_fixed_rate_traffic_crosses_and_both_kinds_repair_the_others_frames(fixed):
    carries(fixed, "n1", "n4", 150_000)
    assert all(station.metric("crelay_frames_received_total", state="repaired") for station in fixed)


def test_every_json_key_is_still_there(fixed, old, old_flags):
    assert {name for name, flags in old_flags.items() if "--json" in flags} <= {*ASKED, "sim"}

    def keys(version, station, far, command):
        words = [word.format(far=far) for word in ASKED[command]]
        done = fixed[station].run(*version.command, command, *words, check=command != "trace")  # it may get no answer
        return shapes.keys(json.loads(done.stdout))

    for command in ASKED:
        missing = keys(old, "n1", "n4", command)
        assert len(missing) > 10
        for _ in range(5):  # a value may be null, or a list empty, for a moment
            if missing:
                missing -= keys(PRESENT, "n4", "n1", command)
        assert not missing, command


def test_every_metric_is_still_there_with_its_labels(fixed):
    def shown(*names):
        return set().union(*(shapes.metrics(fixed[name].scrape()) for name in names))

    missing = shown("n1", "n3")
    assert len(missing) > 50
    with contextlib.suppress(TimeoutError):  # some have no sample until a link has been measured
        wait_for(lambda: missing.difference_update(shown("n2", "n4")) or not missing, "every metric", pause=0.5)
    assert missing == set()


@pytest.mark.parametrize("more", [(), ("--max-frame", "3839")], ids=["defaults", "frames too long for the release"])
def test_nodes_that_choose_their_rates_work_beside_the_release_at_its_default(old, more):
    with mixed(old, line(4, SignalLink(15)), present=more) as mesh:
        carries(mesh, "n1", "n4", 40_000)
        carries(mesh, "n2", "n4", 20_000)
        assert [station.metrics().total("crelay_node_info", rate="auto") for station in mesh] == [0, 1, 0, 1]
        wait_for(lambda: all(station.metric("crelay_reachable_nodes") == 3 for station in mesh), "every route")
