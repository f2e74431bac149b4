"""n1 sends, n2 records. The medium runs in virtual time, so the truth of each frame is at hand."""

import json
import random
import re
import zlib
from functools import cache

import pytest

from crelay_tun.cli.report_text import print_report
from crelay_tun.host.recording import pcapng, testframes
from crelay_tun.lab.channel import ChannelLink, flip
from crelay_tun.lab.emulated.shapes import line
from crelay_tun.lab.recorded.mesh import pair
from crelay_tun.lab.recorded.replay import RecordedLink
from crelay_tun.lab.recorded.samples import Sample
from crelay_tun.lab.sim.bounds import Flow
from crelay_tun.lab.sim.network import Conditions
from crelay_tun.lab.terrain import SignalLink
from crelay_tun.protocol.phy import RATES
from tests.recording.made import EPOCH, goodput, of_test_frames, of_traffic

LOSSY = ChannelLink(erasure=0.2, damaged=0.5)


@cache
def traffic():
    return of_traffic(LOSSY, 3, "6")


@cache
def fading():
    return of_test_frames(SignalLink(5), 12)


def first_link(file):
    return file.report()["radios"][0]["links"][0]


def figures(link):
    return {key: link[key] for key in ("erasure", "damaged", "burst")}


@pytest.mark.parametrize("share", [0, 0.01, 0.35, 0.6])
def test_a_test_frame_is_known_through_heavy_damage(share):
    rng, label = random.Random(1), testframes.Label(7, 1234, 99, 0xFFFFF, 1500)
    frame = label.frame()
    errors = bytes(rng.randrange(1, 256) if rng.random() < share else 0 for _ in frame)
    assert testframes.label_of(flip(frame, errors)) == label
    assert testframes.label_of(frame[:24] + rng.randbytes(1500)) is None


def test_test_frames_give_back_the_channel():
    for file in fading(), of_test_frames(LOSSY, 8, ["6"]):
        link = first_link(file)
        assert figures(link) == pytest.approx(file.truth.figures(), rel=0.05)
        assert (link["source"], link["errors_known"], link["frame_bytes"]) == ("test", 1, 1528)
        assert file.air_share < 0.5


@pytest.mark.parametrize(("alpha", "burst"), [(0.42, 1.0), (0.2, 24.0)])
def test_a_links_properties_are_fitted(alpha, burst):
    link = first_link(of_test_frames(ChannelLink(0.0, 1.0, alpha, burst), 4, ["54"]))
    assert link["fitted_burst"] == pytest.approx(burst, rel=0.1)
    assert link["fitted_alpha"] == pytest.approx(alpha, abs=0.07)


def test_the_tables_follow_rate_and_signal_as_the_model_does():
    rates = {rate["rate"]: rate for rate in first_link(fading())["rates"]}
    assert rates.keys() == RATES.keys()
    assert rates["1"]["erasure"] < 0.1 < rates["mcs3"]["erasure"] < 0.9 < rates["mcs7"]["erasure"]
    steps = [step for step in rates["mcs2"]["signals"] if step["damaged"] is not None]
    assert steps[0]["damaged"] > 0.8 and steps[-1]["damaged"] < 0.2
    for name in "11", "mcs2", "mcs3":
        assert rates[name]["burst"] == pytest.approx(rates[name]["model_burst"], rel=0.2)
        assert rates[name]["mbps_repaired"] > 1.1 * rates[name]["mbps_whole"]


def test_the_meshs_own_frames_give_back_the_channel_with_no_key():
    link = first_link(traffic())
    assert figures(link) == pytest.approx(traffic().truth.figures(), rel=0.1)
    assert link["source"] == "traffic" and 0.97 < link["errors_known"] <= 1
    # Most bad bytes are in the few frames whose control cannot be read.
    truth = traffic().truth
    assert link["burst"] == pytest.approx(truth.figures()["burst"], rel=0.03)
    assert link["error"] == pytest.approx(truth.bad / truth.heard / 1524, rel=0.3)  # but for frames of mostly noise
    assert len(link["amps"]) >= 3
    for row in link["amps"]:
        assert row["from"] <= row["true"] <= (row["to"] or 1e9)
        assert 0.5 < row["estimate"] / row["true"] < 2 and row["distance"] > 0


@pytest.mark.parametrize(
    ("quirks", "facts"),
    [
        (
            {},
            {"attaches_fcs": True, "stray_bytes": False, "gives_signal": True, "echoed_early": 0, "damage_flagged": 1},
        ),
        ({"driver": lambda frame: frame[:-4]}, {"attaches_fcs": False}),
        ({"driver": lambda frame: frame + b"more"}, {"attaches_fcs": True, "stray_bytes": True}),
        ({"whole_only": True}, {"frames_damaged": 0}),
        ({"signal": False}, {"gives_signal": False}),
        ({"echo": False}, {"echoes": 0}),
        ({"early": 8}, {"echoed_early": 1}),
        ({"echo_share": 0.5}, {"echoed": pytest.approx(0.5, abs=0.2)}),
    ],
)
def test_it_says_what_the_driver_does(quirks, facts, capsys):
    file = of_test_frames(LOSSY, 1.5, ["6"], **quirks)
    report = file.report()
    (radio,) = report["radios"]
    assert {key: radio[key] for key in facts} == facts
    assert radio["links"][0]["erasure"] == pytest.approx(1 - file.truth.heard / file.truth.frames, abs=0.05)
    print_report(report)
    assert "driver ath9k, at 2437 MHz" in capsys.readouterr().out


def test_a_sender_that_is_stuck_at_one_rate_is_found_out_and_does_not_fill_the_air():
    file = of_test_frames(SignalLink(20), 3, stuck="1")
    link = first_link(file)
    assert [rate["rate"] for rate in link["rates"]] == ["1"]
    assert link["rates_replaced"] == dict.fromkeys(RATES.keys() - {"1"}, "1")
    assert file.air_share < 0.8 and link["erasure"] < 0.1


def test_the_report_holds_no_key_address_name_date_or_payload(capsys):
    file = traffic()
    assert b"wlx00c0ca123456" in file.bytes() and b"barn" in file.bytes()  # the recording does
    report = file.report()
    print_report(report)
    text = capsys.readouterr().out + json.dumps(report)
    key = file.sim.settings["n1"].keys.send
    for secret in "wlx", "barn", "10.77", "n1", key.name.hex(), key.fingerprint, str(EPOCH)[:6]:
        assert secret not in text

    def leaves(value):
        inner = [*value.values()] if isinstance(value, dict) else value if isinstance(value, list) else None
        return [value] if inner is None else [leaf for each in inner for leaf in leaves(each)]

    # Whatever else might be secret: all its text is from a short list, and no number is large enough for an id.
    words = {leaf for leaf in leaves(report) if isinstance(leaf, str)}
    assert {word for word in words if not re.fullmatch(r"\d+\.\d+\.\d+", word)} == {"ath9k", "traffic", "6"}
    assert max(leaf for leaf in leaves(report) if isinstance(leaf, int | float)) < 20_000


def test_a_clock_that_is_set_changes_nothing():
    file = of_test_frames(LOSSY, 2, ["6"])
    before = file.report()
    for at in range(200, len(file.blocks)):
        packet = file.blocks[at]
        file.blocks[at] = pcapng.Packet(0, packet.time - 10**12, packet.data, packet.length)
    assert figures(first_link(file)) == figures(before["radios"][0]["links"][0])
    assert file.report()["seconds"] == pytest.approx(before["seconds"], abs=0.05)


def test_a_replay_carries_what_the_recorded_mesh_did():
    mesh, rates = pair(traffic().read())
    assert rates == (RATES["6"],) and not mesh.terrain
    seconds = 12  # packets arrive by the window, which is most of a second's worth
    replayed = goodput(mesh, Conditions(ladder=rates), Flow("sender", "recorder"), seconds)
    true = goodput(line(2, LOSSY), Conditions(RATES["6"]), Flow("n1", "n2"), seconds)
    assert replayed == pytest.approx(true, rel=0.15)


def test_a_replay_has_the_recorded_errors_and_fades_and_not_the_models():
    errors = zlib.compress(bytes(700) + b"\x5a" * 100 + bytes(724))
    samples = [Sample(step / 100, "54", "whole", -50, 1524, level=-50) for step in range(100)]
    samples += [Sample(1 + step / 100, "54", "damaged", -70, 1524, errors, level=-70) for step in range(100)]
    samples += [Sample(2 + step / 100, "54", "lost", level=-90) for step in range(100)]
    link, rng = RecordedLink(samples), random.Random(1)
    for turn in 0, 3:
        whole, damaged, lost = (link.arrive(turn + when, 1524, RATES["54"], rng) for when in (0.5, 1.5, 2.5))
        assert (whole.errors, whole.dbm, lost) == (b"", -50, None)
        assert (damaged.errors.count(0x5A), damaged.errors.count(0), damaged.dbm) == (100, 1424, -70)
    assert link.arrive(1.5, 2 * 1524, RATES["54"], rng).errors.count(0x5A) == 200
    assert 0 < sum(bool(link.arrive(1.5, 50, RATES["54"], rng).errors) for _ in range(200)) < 40
    assert (link.whole(0), link.whole(1524)) == pytest.approx((2 / 3, 1 / 3), abs=0.01)
