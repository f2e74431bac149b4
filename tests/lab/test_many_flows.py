"""Many flows at once must not collapse. The runs are seeded and in virtual time, so no machine is too slow."""

from itertools import combinations, pairwise
from pathlib import Path

import pytest

from crelay_tun.lab.radios import FIELD
from crelay_tun.lab.sim.crelay import Simulation
from crelay_tun.lab.sim.generate_terrain import scattered
from crelay_tun.lab.sim.loads import Periodic
from crelay_tun.lab.sim.network import Conditions
from crelay_tun.lab.sim.scenes import fleet, members, village, web
from crelay_tun.lab.terrain import SignalLink
from crelay_tun.lab.topology import Topology, load

ORCHARD = load(Path(__file__).parents[2] / "etc/meshes/orchard.json")
HUB = ORCHARD.nodes[0]


def settled(mesh=ORCHARD, seconds=25, **conditions):
    net = Simulation(mesh, Conditions(**conditions))
    net.run(seconds)
    return net


def cluster(names, db):
    links = {ends: SignalLink(db) for pair in combinations(names, 2) for ends in (pair, pair[::-1])}
    return settled(Topology(list(names), links), 10)


def test_messages_take_little_air():
    figures = fleet(settled(), HUB, 2, offered=0)
    assert figures["messages_in_time"] > 0.98
    assert figures["air"] < 0.25


@pytest.mark.parametrize(("conditions", "offered"), [({}, 50), (FIELD, 0)], ids=["plain", "field"])
def test_messages_and_pictures_arrive_in_time(conditions, offered):
    figures = fleet(settled(**conditions), HUB, 2, offered)
    assert figures["messages_in_time"] > 0.93
    assert not offered or figures["pictures_in_time"] > 0.8
    assert not figures["corrupt"]


def test_messages_do_not_crowd_out_pictures_on_a_larger_farm():
    figures = fleet(settled(scattered(2, 16)), "n1", 2)
    assert figures["messages_in_time"] > 0.9
    assert figures["pictures_in_time"] > 0.8


def test_hidden_talkers_do_not_drive_an_overloaded_farm_to_its_slowest_rate():
    net, seconds = settled(scattered(1, 16), **FIELD), {True: 0.0, False: 0.0}

    def watch(aired):
        seconds[aired.rate.mbps == 1] += aired.end - aired.start

    net.medium.watchers.append(watch)
    assert fleet(net, "n1", 2)["messages_in_time"] > 0.35
    assert seconds[True] < seconds[False]


def test_messages_for_a_faint_neighbour_hold_up_none_for_a_strong_one():
    links = {ends: SignalLink(db) for pair, db in (("ab", -2), ("ac", 25)) for ends in (tuple(pair), tuple(pair[::-1]))}
    net = settled(Topology(list("abc"), links), 10)
    faint = [Periodic(net, "a", "b", 0.05, 88, number / 12) for number in range(12)]
    strong = Periodic(net, "a", "c", 0.02, 200)
    net.run(3)
    assert all(flow.stream.arrived for flow in faint)
    assert max(strong.delays(0.5, 0.2)) < 0.1


def test_a_camera_keeps_several_lossy_hops_busy():
    links = {ends: SignalLink(15) for pair in pairwise("abcde") for ends in (pair, pair[::-1])}
    net = settled(Topology(list("abcde"), links), 15, **FIELD, coherence=0.05)
    camera = Periodic(net, "a", "e", 0.04, 1500, burst=8)
    net.run(5)
    delays = camera.delays(1, 0.5)
    assert sum(delay < 0.2 for delay in delays) > 0.9 * len(delays)


def test_downloads_share_the_air_and_a_call_stays_quick():
    figures = village(settled(), HUB, 8)  # long enough for TCP to recover from its start
    assert figures["typical_flow"] > 0.45 * figures["limit"]
    assert figures["worst_flow"] > 0.1 * figures["typical_flow"]
    assert figures["call_in_time"] > 0.93


def test_four_times_the_load_that_a_scene_carries_takes_little_from_what_is_delivered():
    def delivered(offered):
        net = settled()
        cameras = [
            Periodic(net, node, HUB, 0.04, 1500, n / 3, offered // 25) for n, node in enumerate(members(net, HUB)[-3:])
        ]
        net.run(3)
        return sum(at > net.now - 2 for each in cameras for at in each.stream.arrived.values()) / 2

    peak = delivered(200)
    assert peak < 0.95 * 3 * 200
    assert delivered(800) > 0.8 * peak


def test_a_page_loads_within_a_second():
    assert web(settled(), HUB, 0.1)["page_ms"] < 1000


def test_neither_of_two_bulk_flows_stalls_the_other():
    net = cluster("abcd", 15)
    flows = [Periodic(net, *ends, 0.001, 1500, burst=2) for ends in ("ab", "cd")]
    net.run(3)
    counts = []
    for flow in flows:
        times = sorted(flow.stream.arrived.values())
        assert max(later - earlier for earlier, later in pairwise([*times, net.now])) < 0.25
        counts.append(len(times))
    assert min(counts) > 0.5 * max(counts) > 1000


def test_overload_slows_no_rate_and_is_over_within_two_seconds():
    net, speeds = cluster("abcde", 15), []
    pairs = ["ab", "bc", "cd", "de", "ea"]
    net.medium.watchers.append(lambda aired: len(aired.frame) > 1500 and speeds.append(aired.rate.mbps))

    def run(period, seconds):
        speeds.clear()
        flows = [Periodic(net, *ends, period, 1500, number / 5) for number, ends in enumerate(pairs)]
        net.run(seconds)
        assert not sum(flow.stop() for flow in flows)
        return flows, sum(speeds) / len(speeds)

    _, light = run(0.01, 1)
    flows, heavy = run(0.0006, 1.5)
    assert heavy > 0.8 * light  # the next rate down has 0.75 of the speed
    assert sum(len(flow.stream.arrived) for flow in flows) / 1.5 > 1200  # about half of what one flow gets alone
    net.run(2)
    assert max(delay for flow in run(0.01, 0.6)[0] for delay in flow.delays(0, 0.1)) < 0.1
