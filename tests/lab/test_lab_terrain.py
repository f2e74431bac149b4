"""Links with a signal: the error curves, fading, other talkers, and ordinary Wi-Fi on top."""

import json
import random
import re
import shutil
import statistics
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from crelay_tun.lab import curves
from crelay_tun.lab.channel import ChannelLink
from crelay_tun.lab.emulated.shapes import joined, line
from crelay_tun.lab.radios import NOISE_DBM
from crelay_tun.lab.sim.bounds import Flow, bounds, choose_flows
from crelay_tun.lab.sim.generate_terrain import pair, scattered
from crelay_tun.lab.sim.more import More
from crelay_tun.lab.sim.traffic import Stream, udp, video
from crelay_tun.lab.sim.wifi import Wifi
from crelay_tun.lab.terrain import SignalLink
from crelay_tun.lab.topology import load
from crelay_tun.lab.viterbi import ROWS
from crelay_tun.protocol.phy import RATES, ht
from tests.lab.bench import FRAME, Bench
from tests.outside import outside

CODINGS = sorted({phy.coding for phy in RATES.values()})
HOP = Flow("a", "b")


def cliff(coding, runs):
    """The signal from which a coding has fewer error runs than this."""
    return next(db / 10 for db in range(-150, 300) if curves.point(coding, db / 10).runs < runs)


@pytest.mark.parametrize("coding", CODINGS)
def test_a_curve_falls_from_garbled_to_clean(coding):
    shares = [curves.bad_share(coding, db) for db in range(-20, 40)]
    assert shares == sorted(shares, reverse=True)
    assert curves.point(coding, -20).handed == 0 and curves.point(coding, 40).intact(4000) > 0.9999


def test_the_table_is_what_its_program_gives(tmp_path):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    source = Path(__file__).parents[2] / "benchmarks/error_curves.c"
    subprocess.run(["cc", "-O2", source, "-lm", "-o", tmp_path / "curves"], check=True)
    for coding, rows in ROWS.items():
        printed = subprocess.check_output([tmp_path / "curves", coding, str(rows[2][0])], text=True)
        assert tuple(map(float, re.findall(r"[-\d.e]+", printed))) == pytest.approx(rows[2], rel=0.08)


def test_the_curves_match_those_of_an_independent_decoder():
    for coding, rows in json.loads(outside("referee/errors.json").read_text()).items():
        for db, runs, run in rows:
            if 2e-5 < runs < 0.06:
                assert cliff(coding, runs) == pytest.approx(db, abs=0.45), coding
                assert curves.point(coding, cliff(coding, runs)).run == pytest.approx(run, rel=0.2), coding


@pytest.mark.parametrize(("coding", "db"), [("qpsk-3/4", 3.5), ("qpsk-3/4", 5.3), ("dbpsk", -4.5)])
def test_damage_has_the_curves_share_of_bad_bytes(coding, db):
    point, rng = curves.point(coding, db), random.Random(1)
    bad = [2000 - point.damage(bytes(2000), rng).count(0) for _ in range(1000)]
    assert min(bad) > 0
    assert statistics.fmean(bad) / 2000 * (1 - point.intact(2000)) == pytest.approx(point.bad_share, rel=0.1)


@pytest.mark.parametrize("rate", ["2", "mcs1", "mcs3"])
def test_frames_fare_as_the_link_predicts(rate):
    link, phy = SignalLink(5, coherence=0.001), RATES[rate]
    bench = Bench(line(2, link), ["n1"], phy).run(2000 * phy.turn(1528))
    assert bench.share("n2", "whole") == pytest.approx(link.whole(1528, phy), abs=0.03)
    assert 1 - bench.share("n2", "erased") == pytest.approx(link.whole(0, phy), abs=0.03)


def test_both_directions_fade_together_and_slowly_and_each_is_misread_by_its_own_amount():
    bench = Bench(line(2, SignalLink(40, fading=4, coherence=0.05)), [], RATES["54"])
    for tick in range(4000):
        bench.offer(f"n{1 + tick % 2}", now=tick * 0.005)
        bench.run(tick * 0.005 + 0.004)
    there, back = ([dbm for receiver, _, _, dbm in bench.heard if receiver == node] for node in ("n2", "n1"))
    assert statistics.stdev(there) == pytest.approx(17**0.5, rel=0.1)
    assert statistics.correlation(there, back) == pytest.approx(0.905 * 16 / 17, abs=0.04)
    assert statistics.correlation(there[5:], there[:-5]) == pytest.approx(0.368 * 16 / 17, abs=0.1)
    assert 0.3 < abs(statistics.fmean(there) - statistics.fmean(back)) < 12


def test_fades_do_not_depend_on_what_is_sent():
    def signals(every):
        bench = Bench(line(2, SignalLink(50, fading=8)), [], RATES["54"])
        for tick in range(0, 1000, every):
            bench.offer("n1", now=tick * 0.05)
            bench.run(tick * 0.05 + 0.04)
        return [dbm for _, _, _, dbm in bench.heard]

    assert statistics.correlation(signals(1)[::5], signals(5)) > 0.95


def test_a_list_of_signals_is_followed_and_repeats():
    bench = Bench(line(2, SignalLink((20.0, 40.0), fading=0)), [], RATES["6"], misread=0)
    for now in (0, 0.5, 1, 1.75, 2):
        bench.offer("n1", now=now)
        bench.run(now + 0.1)
    assert [dbm - NOISE_DBM for _, _, _, dbm in bench.heard] == pytest.approx([20, 30, 40, 25, 20], abs=3)


def test_a_hidden_talker_is_noise_to_a_loud_frame_and_the_end_of_a_faint_one():
    mesh = joined({("loud", "r"): SignalLink(35, 0), ("faint", "r"): SignalLink(10, 0)})
    bench = Bench(mesh, ["loud", "faint"], RATES["6"], hidden=True).run(1)
    assert {aired.fates["r"] for aired in bench.aired if aired.sender == "loud"} == {"whole"}
    assert {aired.fates["r"] for aired in bench.aired if aired.sender == "faint"} <= {"collided", "erased"}


def test_a_link_with_no_signal_works_among_those_with_one():
    mesh = joined({("a", "b"): SignalLink(20), ("b", "c"): ChannelLink(0.1)})
    assert Bench(mesh, ["b"], RATES["54"]).run(0.5).share("c", "whole") == pytest.approx(0.9, abs=0.03)
    flow = Flow("a", "c")
    assert 0.5 < udp(Wifi(mesh), flow, 2).packets_per_s / bounds(mesh, None, flow).ideal_srcr < 1.1


def test_drivers_that_drop_long_frames_ignore_the_rate_or_give_no_signal():
    bench = Bench(pair(30), [], RATES["mcs7"], body=1500, stuck="6", signal=False)
    assert not bench.offer("a", FRAME + b"x") and not bench.medium.offer("a", FRAME, ht(7, wide=True), 0)
    assert bench.offer("a")
    (aired,) = bench.run(1).aired
    assert aired.rate.name == "6" and aired.end - aired.start == pytest.approx(RATES["6"].airtime(1528))
    assert bench.reports == [(aired.end, RATES["mcs7"])] and bench.heard[0][3] is None


def test_reports_that_come_early_late_or_sometimes():
    def times(count, **radios):
        bench = Bench(line(2), **radios)
        for _ in range(count):
            bench.offer("n1")
        bench.run(10)
        return [when for when, _ in bench.reports], [aired.end for aired in bench.aired]

    reports, ends = times(5, early=3)
    assert reports == [0, 0, 0, *ends[:2]]
    reports, ends = times(5, late=0.5)
    assert reports == [end + 0.5 for end in ends]
    reports, ends = times(100, echo_share=0.3)
    assert 15 < len(reports) < 45 and set(reports) < set(ends)
    assert times(5, echo=False)[0] == []


def test_the_bounds_of_a_strong_hop_follow_from_air_time():
    ideal = bounds(pair(60), None, HOP)
    wait, aggregate, block_ack = 101.5e-6, 36e-6 + 21 * 1544 * 8 / 65e6, 16e-6 + 20e-6 + 32 * 8 / 24e6
    assert ideal.ideal_srcr == pytest.approx(21 / (wait + aggregate + block_ack))
    assert ideal.limit == pytest.approx(2304 / 1500 / (wait + 36e-6 + 2332 * 8 / 65e6))
    assert ideal.ideal_more == pytest.approx(1 / (wait + 36e-6 + 1528 * 8 / 65e6))


@pytest.mark.parametrize(("snr", "least"), [(5, 0.7), (30, 0.8)])
def test_wifi_finds_its_rate_and_keeps_order(snr, least):
    net, order = Wifi(pair(snr)), []
    assert least < udp(net, HOP, 3).packets_per_s / bounds(net.topology, None, HOP).ideal_srcr < 1.1
    Stream(net, "a", "b", 1500, order.append).start(0.002)
    net.run(2)
    assert len(order) > 500 and order == sorted(set(order))


@pytest.mark.parametrize(("name", "flows", "ideal", "carried"), [("farm", 8, 552, 395), ("chain", 6, 547, 441)])
def test_wifi_carries_what_kernels_do_on_an_independent_channel(name, flows, ideal, carried):
    mesh = load(outside(f"terrains/{name}.json"))
    chosen = choose_flows(mesh, flows)
    assert statistics.fmean(bounds(mesh, None, flow).ideal_srcr for flow in chosen) == pytest.approx(ideal, rel=0.02)
    runs = [udp(Wifi(mesh, seed=seed), flow, 6).packets_per_s for seed, flow in enumerate(chosen)]
    assert statistics.fmean(runs) == pytest.approx(carried, rel=0.1)


def test_more_is_given_a_good_rate():
    mesh, flow = line(3, SignalLink(12), SignalLink(3)), Flow("n1", "n3")
    assert 0.5 < udp(More(mesh), flow, 2).packets_per_s / bounds(mesh, None, flow).ideal_more < 1


def test_a_picture_counts_only_if_all_of_it_is_in_time():
    assert video(Wifi(pair(25)), HOP, 2, 400).pictures_in_time == 1
    cut = replace(pair(25), links=dict.fromkeys([("a", "b"), ("b", "a")], SignalLink((25.0,) * 4 + (-40.0,) * 4)))
    result = video(Wifi(cut), HOP, 4, 400)  # measured from 2 s, and dead from about 3.4 s
    assert 0.25 < result.pictures_in_time < 0.4 and result.pictures_lost > 0.55


def test_a_seed_gives_one_scattered_mesh_that_needs_relays():
    mesh = scattered(1)
    assert mesh.links == scattered(1).links != scattered(2).links
    assert len(choose_flows(mesh, hops=(1, 99))) == 56 and len(choose_flows(mesh)) >= 28
