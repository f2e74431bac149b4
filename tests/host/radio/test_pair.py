"""`doctor --pair` on each quirk of the emulated radio: in virtual time on its medium, and as a real command.

a ~~~ b
"""

import dataclasses
import heapq
import itertools
import json
import random
import subprocess

import pytest

from crelay_tun.host.radio import drivers
from crelay_tun.host.radio.pair import frames, tester
from crelay_tun.host.radio.pair.verdict import judge
from crelay_tun.host.radio.radiotap import Header
from crelay_tun.lab.bus import Bus
from crelay_tun.lab.emulated.station import COMMAND
from crelay_tun.lab.medium import Medium
from crelay_tun.lab.radios import FIELD, Radios
from crelay_tun.lab.terrain import SignalLink
from crelay_tun.lab.topology import Topology
from crelay_tun.protocol.phy import RATES, ladder
from tests.mesh.fixtures import emulated, line

EDGE_DB = 17  # the fastest rates damage frames here
AUTO = {"rate": "auto"}
# The quirks; the warnings other than of rates too fast for the link, each by its check and some words; the settings.
CASES = {
    "none": ({}, {}, AUTO),
    "hidden": ({"hidden": True}, {}, AUTO),
    "coherence": ({"coherence": 1.0}, {}, AUTO),
    "misread": ({"misread": 10}, {}, AUTO),  # a steady error looks like any other signal
    "whole_only": ({"whole_only": True}, {"damaged": "it drops damaged frames"}, AUTO),
    "body": ({"body": 1560}, {"lengths": "up to 1560 bytes arrive"}, AUTO | {"max-frame": 1560}),
    "long body": ({"body": 4045}, {}, AUTO | {"max-frame": 3839}),
    "stuck": ({"stuck": "1"}, {"sent-rates": "sends at rate 1,", "damaged": "not known"}, {"rate": "1"}),
    "stuck fast": ({"stuck": "mcs4"}, {"sent-rates": "sends at rate mcs4,"}, {"rate": "mcs4"}),
    "echo": ({"echo": False}, {"echo": "no sent frame is echoed"}, AUTO),
    "early": ({"early": 8}, {"echo": "before they are sent"}, AUTO),
    "early by one": ({"early": 1}, {"echo": "before they are sent"}, AUTO),
    "late": ({"late": 0.02}, {"echo": "ms late"}, AUTO),
    "echo_share": ({"echo_share": 0.5}, {"echo": "% of sent frames are echoed"}, AUTO),
    "signal": ({"signal": False}, {"signal": "reports no signal"}, AUTO),
    "latency": ({"latency": 0.001}, {}, AUTO),
    "long latency": ({"latency": 0.015}, {"delay": "is not air time", "echo": "ms late"}, AUTO),
    "a site": (FIELD | {"site": 1, "fading": 4.0}, {}, AUTO),
    "a site, whole only": (FIELD | {"gain": -2.0, "whole_only": True}, {"damaged": "it drops damaged frames"}, AUTO),
}


class Bench:
    """Two testers on the medium. Each host takes `delay` seconds to see a frame."""

    def __init__(self, db=EDGE_DB, bodies=(3839, 3839), delay=0.0002, seed=1, one_way=False, **quirks):
        links = {ends: SignalLink(db) for ends in [("a", "b"), ("b", "a")][: 2 - one_way]}
        rng, self.delay, self.now, self.due, self.order = random.Random(seed), delay, 0.0, [], itertools.count()
        rates = dict.fromkeys("ab", RATES["6"])
        radios, topology = Radios(**quirks), Topology(["a", "b"], links)
        self.medium = Medium(topology, rates, radios, rng, self._heard, self._echoed, seed=seed)
        self.bus = Bus(radios.latency, rng) if radios.latency else None
        self.ends = {name: tester.Tester(ladder(), body, 3, rng) for name, body in zip("ab", bodies, strict=True)}
        self.longest = 0
        self.passes = lambda name, frame: True

    def _at(self, when, action):
        heapq.heappush(self.due, (when, next(self.order), action))

    def _deliver(self, when, name, header, frame):
        when = (self.bus.to_host(name, when) if self.bus else when) + self.delay
        self._at(when, lambda: self.ends[name].receive(header, frame, when))

    def _offer(self, name, frame, rate):
        when = self.bus.to_adapter(name, self.now) if self.bus else self.now
        self._at(when, lambda: self.medium.offer(name, frame, rate, when))

    def _heard(self, arrivals, rate, now):
        for name, frame, _, dbm in arrivals:
            self._deliver(now, name, Header(0, 0, rate.mbps, None, dbm, None, rate.mcs), frame)

    def _echoed(self, name, frame, asked, when):
        self._deliver(when, name, Header(0, 0, asked.mbps, None, None, 0, asked.mcs), frame)

    def run(self):
        while running := {name: end for name, end in self.ends.items() if not end.done}:
            times = [self.medium.next_time, *(end.deadline for end in running.values())]
            self.now = max(self.now, min(times + [due[0] for due in self.due[:1]]))
            self.medium.advance(self.now)
            while self.due and self.due[0][0] <= self.now:
                heapq.heappop(self.due)[2]()
            for name, end in running.items():
                for rate, frame in end.poll(self.now):
                    self.longest = max(self.longest, len(frame) - 24)
                    if self.passes(name, frame):
                        self._offer(name, frame, rate)
        assert self.now < 60
        return [judge(name, end, drivers.OTHER_MAC80211, 2280, "driver x") for name, end in self.ends.items()]


def assert_verdict(findings, settings, case, ignored=()):
    _, warnings, expected = CASES[case]
    found = [each for each in findings if each["result"] != "ok" and "no whole frame" not in each["text"]]
    found = [each for each in found if each["check"] not in ignored]
    assert sorted(each["check"] for each in found) == sorted(warnings), found
    assert all(warnings[each["check"]] in each["text"] and each["remedy"] for each in found), found
    assert settings == expected


def text(verdict, check):
    return next(finding.text for finding in verdict.findings if finding.check == check)


def test_every_quirk_of_the_emulated_radio_has_a_case():
    assert {field.name for field in dataclasses.fields(Radios)} <= {key for case in CASES.values() for key in case[0]}


@pytest.mark.parametrize("case", CASES)
def test_each_quirk_gets_its_verdict_and_no_other(case):
    for verdict in Bench(**CASES[case][0]).run():
        assert_verdict(map(dataclasses.asdict, verdict.findings), verdict.settings, case)


@pytest.mark.parametrize("loss", [0, 0.2])
def test_a_link_too_strong_to_damage_frames_does_not_blame_the_driver(loss):
    verdict, _ = Bench(db=40, whole_only=True, loss=loss).run()
    assert "not known" in text(verdict, "damaged") and "20 of 20" in text(verdict, "sent-rates")


@pytest.mark.parametrize("whole_only", [False, True])
def test_a_faint_link_is_not_taken_for_a_limit_on_length(whole_only):
    for verdict in Bench(db=0, body=4045, whole_only=whole_only).run():
        assert verdict.settings.get("max-frame", 2280) >= 2280 and "54" in text(verdict, "sent-rates")


def test_the_delay_and_the_frames_a_second_are_the_mediums():
    verdict, _ = Bench(db=40, delay=0.004).run()
    assert 7 < float(text(verdict, "delay").split()[-5]) < 9
    sent = int(text(verdict, "frame-rate").split()[2].replace(",", ""))
    assert sent == pytest.approx(1 / RATES["mcs7"].turn(1028), rel=0.1)


def test_neither_end_exceeds_the_shorter_limit():
    bench = Bench(bodies=(3839, 1560))
    assert [verdict.settings for verdict in bench.run()] == [AUTO] * 2 and bench.longest == 1560


def test_an_adapter_that_cannot_inject_is_told_so():
    unheard, deaf = reversed(Bench(one_way=True).run())
    assert text(unheard, "pair") == "it hears the other adapter, but is not heard"
    assert (text(deaf, "pair"), deaf.settings) == ("no other adapter was heard", {})


def test_an_adapter_that_a_long_frame_hangs_is_given_no_longer_one():
    bench, hung = Bench(), set()

    def passes(name, frame):
        hung.update([name] * (len(frame) > 24 + 1600))
        return name not in hung

    bench.passes = passes
    (verdict,) = (each for each in bench.run() if each.radio in hung)
    assert "once bodies of 1800 bytes" in text(verdict, "pair")
    assert (verdict.settings["max-frame"], bench.longest) == (1560, 1800)


@pytest.mark.parametrize("seed", range(5))
def test_any_answers_at_all_end_in_a_verdict_within_the_limits(seed):
    rng, now = random.Random(seed), 0.0
    end = tester.Tester(ladder(), 1560, 3, rng)
    while not end.done:
        for _, sent in end.poll(now):
            ours = frames.label_of(sent)
            assert ours.body <= 1560
            kind = rng.choice([ours.kind + 1, rng.randrange(8)])
            label = ours._replace(kind=kind, sender=7, receiver=ours.sender, position=rng.randrange(40))
            report = frames.Report(rng.randbytes(20), rng.randbytes(20), *(rng.choice([0, 1, 65535]) for _ in range(3)))
            frame = frames.build(label, report)[: rng.choice([30, 5000, 5000])]
            end.receive(Header(0, 0, rng.choice([None, 0.5, 600]), None, None, None, None), frame, now)
        now += 0.01
    assert now < 60 and judge("a", end, drivers.OTHER, 1456, "").report


def real(case):
    return pytest.param(case, marks=[] if case == "body" else [pytest.mark.heavy])


@pytest.mark.parametrize("case", list(map(real, CASES)))
def test_the_command_on_two_emulated_nodes(case):
    with emulated(line(2, SignalLink(EDGE_DB)), **CASES[case][0]) as mesh:
        one, other = (
            node.spawn(*COMMAND, "doctor", "--pair", *flags, stdout=subprocess.PIPE)
            for node, flags in zip(mesh, (["--json"], []), strict=True)
        )
        report, printed = json.loads(one.communicate(timeout=150)[0]), other.communicate(timeout=150)[0]
    print(printed)
    assert (one.returncode, other.returncode) == (0, 0)
    (result,) = report["pair"]
    timed = {"delay", "frame-rate", "echo"} - set(CASES[case][1])  # a busy machine can only add to these warnings
    assert_verdict(report["findings"], result["settings"], case, ignored=timed)
    settings = "".join(f"    {key} = {json.dumps(value)}\n" for key, value in CASES[case][2].items())
    assert f"Settings to use for mon0:\n{settings}\nFor a bug report on mon0:\n    crelay-tun " in printed
