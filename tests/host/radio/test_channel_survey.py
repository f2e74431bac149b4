"""`doctor --survey`, and what `init` says of an adapter."""

import json
from dataclasses import replace

from crelay_tun.host.radio import doctor as checks
from crelay_tun.host.radio import netdev, survey
from crelay_tun.host.radio.capture import open_socket
from crelay_tun.host.radio.channels import Tuning
from crelay_tun.host.radio.nl80211 import MONITOR, Usage
from tests.host.radio.bench import CHANNELS, Clock, Kernel, Rig, Tap, asking, isolated
from tests.host.radio.frames import FCS_ATTACHED, fcs, heard, marked
from tests.host.radio.test_doctor import run

ALLOWED = [channel.mhz for channel in CHANNELS if not channel.forbidden]


def surveyed(*flags):
    result = run("--survey", "--seconds", "0.02", "--json", *flags)
    report = json.loads(result.output)
    assert result.exit_code == (not report["ok"])
    return report["channels"], report["findings"][-1]


@isolated
def test_channels_are_ranked_by_frames_by_energy_and_by_their_neighbours(monkeypatch, tmp_path):
    kernel, clock, sent = Kernel(monkeypatch, tmp_path), Clock(monkeypatch), []
    before, listen = kernel.looks(), survey.listen

    def on_the_air(*arguments):
        tap = next(tap for index, tap in kernel.taps.items() if kernel.kinds[index] == MONITOR)
        if kernel.tuning.mhz == 2412:
            tap.give(heard(FCS_ATTACHED) + fcs(marked(1200)))  # 10 ms
        survey = listen(*arguments)
        sent.extend(tap.sent())
        return survey

    def usage(index, mhz):
        ms = round(1000 * clock.monotonic())
        return Usage(ms, ms * 9 // 10, -90) if mhz == 5200 else Usage()

    monkeypatch.setattr(survey, "listen", on_the_air)
    kernel.usage = usage
    channels, finding = surveyed()
    assert sorted(each["frequency_mhz"] for each in channels) == ALLOWED
    assert [each["channel"] for each in channels[-6:]] == ["5", "4", "3", "2", "1", "40"]
    assert channels[0]["channel"] == "6" and "quietest is 6" in finding["text"]
    assert (round(channels[-2]["heard"], 1), channels[-2]["meshes"], channels[-2]["sensed"]) == (0.5, 1, None)
    assert 0.8 < channels[-1]["sensed"] < 1 and channels[-1]["noise_dbm"] == -90
    assert kernel.looks() == before and not sent
    assert "CHANNEL  MHZ   BUSY" in run("--survey", "--seconds", "0.001").output


@isolated
def test_a_monitor_gets_its_channel_back_even_from_an_interrupted_survey(monkeypatch, tmp_path):
    kernel = Kernel(monkeypatch, tmp_path)
    netdev.set_up("wlan0", False)
    kernel.add_monitor(0, "mon0")
    netdev.set_up("mon0", True)

    def interrupt(done, _):
        if done == 3:
            raise KeyboardInterrupt

    for tuning in Tuning(2412, 20, 2412), Tuning(5180, 40, 5190):
        kernel.tuning = tuning
        try:
            survey.run("mon0", 0.001, False, print, interrupt)
        except KeyboardInterrupt:
            assert kernel.tuning == tuning
        else:
            raise AssertionError("it was not interrupted")
        assert len(surveyed("--seconds", "0.001")[0]) == len(ALLOWED) and kernel.tuning == tuning


@isolated
def test_an_adapter_in_use_is_refused(monkeypatch, tmp_path):
    def refused(*flags):
        channels, finding = surveyed(*flags)
        assert not channels and finding["result"] == "failed" and finding["remedy"]
        return finding["text"]

    kernel = Kernel(monkeypatch, tmp_path)
    kernel.joined = True
    assert "carrying a connection" in refused()
    kernel.joined = False
    with Rig("wlan0", channel="6"):
        assert "in use by crelay-tun" in refused("--force")
        assert kernel.tuning.mhz == 2437
    kernel.add_monitor(0, "mon0")
    netdev.set_up("mon0", True)
    assert "may be listening on mon0" in refused("--radio", "wlan0")
    with open_socket("mon0"):
        assert "may be listening on mon0" in refused("--radio", "mon0")
    Tap("emulated")
    assert "cannot be tuned" in refused("--radio", "emulated")


@isolated
def test_a_driver_that_stays_on_its_channel_is_not_taken_for_a_quiet_band(monkeypatch, tmp_path):
    Kernel(monkeypatch, tmp_path).ignores.add("channel")
    assert [each["channel"] for each in surveyed()[0]] == ["1"]


@isolated
def test_init_is_told_why_an_adapter_would_be_refused(monkeypatch, tmp_path):
    def why_refused(device="wlan0", rate="auto", channel="6"):
        return checks.why_refused(asking(device, rate, channel=channel))

    kernel, tap = Kernel(monkeypatch, tmp_path), Tap()
    assert why_refused() is None and why_refused(tap.name, channel=None) is None
    assert "no interface 'wlan9'" in why_refused("wlan9")
    assert "not a Wi-Fi adapter" in why_refused("lo")
    assert "cannot be tuned" in why_refused("mon0")
    assert "forbids sending on channel 13" in why_refused(channel="13")
    assert "no 802.11n" in why_refused(rate="mcs3", channel="149")
    assert "needs a channel" in why_refused(channel=None)
    kernel.joined = True
    assert "carrying a connection" in why_refused()
    kernel.block(1, 0)
    assert "rfkill" in why_refused()
    kernel.adapter = replace(kernel.adapter, monitors=False)
    assert "no monitor mode" in why_refused()
