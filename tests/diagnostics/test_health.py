"""Lost nodes, full air and one-way links, in virtual time. tests/mesh/test_what_nodes_say.py has real daemons."""

from dataclasses import replace

import pytest

from crelay_tun.host.control import health
from crelay_tun.lab.sim.traffic import Stream
from crelay_tun.protocol.diagnostics import air_time, lost_nodes
from crelay_tun.protocol.phy import RATES, ladder
from crelay_tun.protocol.report import LostReport
from tests.diagnostics.meshes import Net
from tests.host.samples import snapshot

SLOW = {"phy": RATES["2"]}


def gone(net, name):
    return {each.member.name: (each.heard_by.name, each.stopped) for each in net.report(name).lost}


@pytest.mark.parametrize("node_keys", [False, True])
def test_a_goodbye_reaches_all_and_does_not_outlive_a_restart(node_keys):
    net = Net({"a-b": 15, "b-c": 15}, node_keys=node_keys, settle=8, **SLOW)
    net.do("c", lambda node: node.overlay.say_goodbye(net.now))
    net.run(0.3)
    net.stop("c")
    net.run(12)
    assert gone(net, "a") == gone(net, "b") == {"c": ("b", True)}
    assert net.report("b").lost[0].silent_seconds == pytest.approx(12, abs=1.5)
    assert not health.lost_nodes(net.report("a")) and not net.node("a").counters.dropped
    net.start("c")
    net.run(8)
    assert gone(net, "a") == {}
    net.stop("c")
    net.run(12)
    assert gone(net, "a") == {"c": ("b", False)}
    assert not net.node("a").report(net.now + lost_nodes.KEEP_SECONDS).lost


def test_a_new_node_with_a_lost_ones_address_replaces_it():
    barn, mast = snapshot().report.me, snapshot().report.routes[1].member
    lost = lost_nodes.LostNodes({})
    lost.update({mast.id: (mast, barn)}, {}, 0.0)
    lost.update({}, {}, 1.0)
    assert lost.report((), 2.0) and not lost.report({mast.id}, 2.0)  # a revoked node is not missed
    lost.update({9: (replace(mast, id=9), barn)}, {}, 3.0)
    assert not lost.report((), 4.0)


def test_a_node_that_went_long_before_its_relay_was_stopped_is_not_put_down_to_that():
    report = snapshot().report
    pump, mast = (route.member for route in report.routes)
    for seconds, words in (3600.0, "last heard 60 min ago by mast"), (8.0, "which was stopped"):
        lost = LostReport(pump, mast, seconds, False), LostReport(mast, report.me, 10.0, True)
        (sentence,) = health.lost_nodes(replace(report, lost=lost))
        assert words in sentence


def test_a_next_hop_that_stops_is_no_other_problem():
    faint = dict.fromkeys(("a-c", "b-d", "c-e"), -3)
    net = Net(dict.fromkeys(("a-b", "b-c", "c-d", "d-e"), 12) | faint, fading=3.0)
    net.stop("b")
    for _ in range(30):
        net.run(0.5)
        assert not any(net.report(name).problems for name in "acde")
    assert "b" in gone(net, "a")


def test_a_node_that_hears_and_is_not_heard_knows_it():
    net = Net({"a>b": 20}, settle=8)
    assert net.report("b").air[0].unanswering_seconds > 4 and net.report("a").air[0].unanswering_seconds is None
    net.set_signal("b", "a", 20)
    net.run(5)
    assert net.report("b").air[0].unanswering_seconds is None


def test_shares_of_the_air_are_those_that_the_medium_saw():
    net = Net({"a-b": 15, "a-c": 15, "b-c": 15}, **SLOW)
    assert net.report("c").air[0].used < 0.1
    Stream(net, "a", "b", 1500).start(1 / 200)
    net.run(2)
    frames = net.listen()
    net.run(5)
    air, seen = net.report("c").air[0], sum(each.end - each.start for each in frames if each.sender == "a") / 5
    assert health.is_full(air) and next(iter(air.senders)) == net.settings["a"].id
    assert air.senders[net.settings["a"].id] == pytest.approx(seen, rel=0.1)


def test_a_driver_that_names_no_rate_does_not_make_idle_air_full_and_senders_are_bounded():
    air = air_time.AirTime(ladder(), 0.0)
    for label in range(2000):
        air.heard(label, 1500, None)
    assert sum(air.shares(5.0).values()) < 0.2 and len(air.shares(5.0)) == air_time.MAX_SENDERS + 1


@pytest.mark.parametrize(("rate", "before", "after"), [({}, 34, 27), (SLOW, 18, 12)], ids=["strong", "fixed rate"])
def test_the_way_out_follows_a_change_that_link_state_does_not_tell(rate, before, after):
    net = Net({"a-b": before}, settle=25, misread=0.0, **rate)
    for db in after, before:
        net.set_signal("a", "b", db)
        net.run(6)
        assert net.report("a").neighbours[0].outbound.snr == pytest.approx(db, abs=2.5)
