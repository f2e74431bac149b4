import json

import pytest
import typer
from typer.testing import CliRunner

from crelay_tun.cli.doctor import doctor
from crelay_tun.host.radio import doctor as checks
from crelay_tun.host.radio import netdev, radiotap
from crelay_tun.host.radio.channels import Channel
from crelay_tun.host.radio.listening import MAX_MESHES, Observations
from tests.host.radio.bench import Clock, Kernel, Rig, Tap, isolated
from tests.host.radio.frames import BAD_FCS, ECHO, FCS_ATTACHED, fcs, heard, marked


def run(*flags):
    app = typer.Typer()
    app.command()(doctor)
    return CliRunner().invoke(app, ["--seconds", "0.1", *flags], catch_exceptions=False)


def examined(*flags):
    result = run("--json", *flags)
    report = json.loads(result.output)
    assert report["format"] == 1
    assert result.exit_code == (not report["ok"])
    assert all(finding["remedy"] for finding in report["findings"] if finding["result"] != "ok")
    return {finding["check"]: finding for finding in report["findings"]}


def judged(*packets):
    survey = Observations(1.0, probes=5)
    for packet in packets:
        survey.hear(packet)
    return {finding.check: finding for finding in checks.judge(survey)}


@isolated
def test_a_good_adapter_on_a_live_channel_passes_every_check(monkeypatch):
    tap = Tap()

    def driver():
        for probe in tap.sent():
            tap.give(ECHO + probe[12:], heard(FCS_ATTACHED) + fcs(marked()), heard(BAD_FCS) + marked())

    Clock(monkeypatch, driver)
    found = examined("--seconds", "1")
    assert {finding["result"] for finding in found.values()} == {"ok"}
    assert set(found) == {"permissions", "tun", "adapter", "monitor", "setup", "channel", "meshes", "echo", "damaged"}
    assert b"mesh".hex() in found["meshes"]["text"]
    assert netdev.look("mon0").mtu == 1500


@isolated
def test_a_silent_driver_gets_warnings_and_remedies_but_passes():
    Tap("mon\x1b[0m")
    result = run()
    assert result.exit_code == 0
    assert "\x1b" not in result.output
    assert [line.split()[1] for line in result.output.splitlines() if line[0] == "w"] == ["meshes", "echo", "damaged"]


@pytest.mark.parametrize(("channel", "mbps"), [("14", 1), ("6", 6)])
@isolated
def test_it_probes_at_a_rate_that_the_channel_has(monkeypatch, tmp_path, channel, mbps):
    kernel, sent = (
        Kernel(monkeypatch, tmp_path, channels={2437: Channel(2437, 20), 2484: Channel(2484, 20, ht=None)}),
        [],
    )
    Clock(monkeypatch, lambda: sent.extend(kernel.taps[max(kernel.taps)].sent()))
    examined("--channel", channel)
    assert {radiotap.parse(packet).mbps for packet in sent} == {mbps}


def test_a_driver_that_never_delivers_damaged_frames_is_reported_with_the_cost():
    for packet in heard(FCS_ATTACHED) + fcs(marked()), heard(FCS_ATTACHED) + marked(), heard(BAD_FCS) + fcs(marked()):
        finding = judged(packet)["damaged"]
        assert finding.result == "warning"
        assert "must be sent again in full" in finding.text


def test_damage_is_found_by_our_own_check_where_the_flags_are_always_zero():
    found = judged(heard() + fcs(marked()), heard() + fcs(marked()) + b"more", heard() + marked(name=b"mXsh") + b"_fcs")
    assert found["damaged"].text.startswith("1 of 3")
    assert found["meshes"].text == f"heard {b'mesh'.hex()} (2 frames)"


def test_a_crowded_channel_is_measured_in_air_time():
    assert "61%" in judged(*[heard(mbps=1) + bytes(1500)] * 50)["channel"].text
    assert [judged(*[heard(mbps=m) + bytes(1500)] * 50)["channel"].result for m in (1, 54)] == ["warning", "ok"]


def test_made_up_mesh_names_are_bounded():
    found = judged(*(heard() + marked(name=number.to_bytes(4)) for number in range(100)))
    assert found["meshes"].text.count("frames") == MAX_MESHES


@isolated
def test_no_adapter_a_wrong_name_several_adapters_and_no_tun_are_each_told(monkeypatch, tmp_path):
    monkeypatch.setattr(checks, "TUN", str(tmp_path / "tun"))
    found = examined()
    assert (found["adapter"]["result"], found["tun"]["result"]) == ("failed", "failed")
    Tap("mon0"), Tap("mon1")
    assert examined()["adapter"]["text"] == "there are several: mon0, mon1"
    assert examined("--radio", "lo")["adapter"]["remedy"] == "use one of mon0, mon1"


@isolated
def test_what_holds_or_blocks_an_adapter_is_named_and_a_connection_is_left_alone(monkeypatch, tmp_path):
    kernel = Kernel(monkeypatch, tmp_path)
    kernel.run_program("iwd")
    found = examined()
    assert found["holders"]["text"] == "iwd is running"
    assert "1-11, 36-48" in found["regulatory"]["text"]
    assert "--channel" in found["setup"]["remedy"]
    kernel.joined = True
    assert examined("--channel", "6")["setup"]["text"] == "wlan0 is carrying a connection"
    assert netdev.look("wlan0").up
    kernel.block(soft=1, hard=0)
    assert examined()["rfkill"]["remedy"] == "run `rfkill unblock 3`"


@isolated
def test_it_listens_beside_a_running_daemon_without_disturbing_it(monkeypatch, tmp_path):
    Kernel(monkeypatch, tmp_path)
    with Rig("wlan0", channel="6") as rig:
        assert examined("--radio", "wlan0")["setup"]["text"] == "listening with crmon0 on channel 6"
        assert (rig.wait().up, rig.log) == (True, [])
