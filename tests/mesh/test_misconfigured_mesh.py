"""Real daemons that are set up at odds with each other. Four nodes, all in range of all."""

from itertools import combinations

import pytest

from crelay_tun.lab.emulated.station import PATIENCE, wait_for
from crelay_tun.lab.emulated.traffic import Stream
from tests.host.stations import altered
from tests.mesh.fixtures import LOSSY, emulate, emulated, joined, line  # noqa: F401
from tests.mesh.programs import ping, replies, wait_answering, wait_logged, wait_problem, wait_untroubled


@pytest.fixture
def mesh():
    with emulated(joined(dict.fromkeys(combinations(("n1", "n2", "n3", "n4"), 2), LOSSY)), rate="5.5") as mesh:
        yield mesh


def test_a_duplicate_address_and_a_stray_tap_node_are_reported_and_other_traffic_goes_on(mesh):
    """n2 and n3 share an IPv6 address; n2 has no other. n4 has a TAP device."""
    mesh["n1"].start(addresses=["10.77.0.1/24", "fd77::1/64"], wait=False)
    mesh["n2"].start(addresses=["fd77::2/64"], wait=False)
    mesh["n3"].start(addresses=["10.77.0.3/24", "fd77::2/64"], wait=False)
    mesh.start("--tap")
    for name in ("n2", "n3"):
        wait_problem(mesh[name], "fd77::2 is used by this node")
        wait_logged(mesh[name], "duplicate address")
    for name in ("n1", "n4"):
        wait_problem(mesh[name], "use --tap on all nodes or on none")
    wait_answering(mesh["n1"], "10.77.0.3", count=3)

    mesh["n3"].stop()
    mesh["n3"].start()
    wait_answering(mesh["n2"], "fd77::1")


def test_two_meshes_share_a_channel_and_an_address_range_and_nothing_crosses(mesh):
    other = mesh.new_key("other.key")
    mesh["n3"].start(addresses=["10.77.0.1/24"], key_file=other, wait=False)
    mesh["n4"].start(addresses=["10.77.0.2/24", "10.77.0.4/24"], key_file=other, wait=False)
    mesh.start()
    with (
        Stream(mesh["n1"], mesh["n2"], "10.77.0.2", per_second=20) as ours,
        Stream(mesh["n3"], mesh["n4"], "10.77.0.2", per_second=20, size=80) as theirs,
        Stream(mesh["n1"], mesh["n4"], "10.77.0.4", per_second=20) as across,
    ):
        wait_for(lambda: min(len(ours.arrivals), len(theirs.arrivals)) >= 40, "both meshes to carry traffic")
    assert not across.arrivals
    for station, stream in ((mesh["n2"], ours), (mesh["n4"], theirs)):
        assert stream.corrupt == stream.duplicates == 0
        assert "duplicate address" not in station.log()


# An emulated radio has no address of its own, so these daemons are given one. They share this machine's id anyway.
CLONE = "import crelay_tun.host.radio.netdev as netdev; netdev._made_up_address = lambda _: bytes([2, 0, 0, 0, 0, 1])"
# Namespaces share the wall clock, so this daemon is given its own: 1970, 2037 and 1999 in turn.
JUMPING = (
    "import itertools, time; time.time = itertools.cycle([0.0, 2.12e9, 9.2e8]).__next__;"
    "time.time_ns = lambda: int(time.time() * 1e9)"
)


def up(mesh, station):
    return "up", "--radio", "mon0", "--rate", "11", "--address", f"{station.address}/24", "--key-file", mesh.key_file


@pytest.mark.parametrize("nodes", [2, 3])
def test_two_nodes_with_one_id_both_say_so_in_range_of_each_other_or_not(emulate, nodes):  # noqa: F811
    mesh = emulate(line(nodes), rate="11")
    twins = mesh["n1"], mesh[f"n{nodes}"]
    for twin in twins:
        twin.launch(*altered(CLONE), *up(mesh, twin), wait=False)
    mesh.start()
    for twin in twins:
        wait_for(lambda twin=twin: twin.metric("crelay_duplicate_id"), f"{twin.name} to notice", 3 * PATIENCE, 0.2)
        wait_problem(twin, "systemd-machine-id-setup")


def test_a_clock_that_starts_in_1970_and_jumps_both_ways_has_no_effect(emulate):  # noqa: F811
    mesh = emulate(line(2), rate="11")
    one, two = mesh
    one.launch(*altered(JUMPING), *up(mesh, one), wait=False)
    mesh.start()
    wait_answering(one, two.address)
    assert replies(ping(two, one.address, count=8)) >= 8
    wait_untroubled(one)
    assert "is down" not in one.log() + two.log()
