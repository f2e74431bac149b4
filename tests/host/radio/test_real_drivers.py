"""Each command's whole path, on stand-ins for the drivers that people own."""

import json
import struct
import subprocess
import sys
from pathlib import Path

import pytest

from crelay_tun.host.errors import UserError
from crelay_tun.host.radio import doctor, drivers, netdev, original, radiotap
from crelay_tun.host.radio.nl80211 import MONITOR
from crelay_tun.host.radio.pair import run as pair
from crelay_tun.host.radio.pair import tester
from crelay_tun.host.radio.settings import RadioState, Sending
from crelay_tun.protocol.diagnostics.monitor import AROUND_PACKET
from crelay_tun.protocol.phy import RATES
from tests.host.radio.bench import Clock, Rig, asking, isolated
from tests.host.radio.frames import fcs, heard, marked
from tests.host.radio.real_drivers import (
    Ar9271,
    Brcmfmac,
    Harm,
    Mt7601u,
    Mt7921,
    Realtek,
    Rtl8733bu,
    Rtl8812au,
    Rtl8812eu,
    Rtw88,
    Stock8733bu,
    Unlisted2023,
)
from tests.host.radio.test_doctor import run

BODIES = {Rtl8812au: 3839, Rtl8812eu: 3839, Rtl8733bu: 3839, Stock8733bu: 1700, Realtek: 1700, Ar9271: 1560}
EVERY = pytest.mark.parametrize("driver", BODIES)


@pytest.fixture
def boot(monkeypatch, tmp_path):
    return lambda driver: driver(monkeypatch, tmp_path)


def passes_frames(kernel, rig):
    frame = marked(rig.usable.max_body)
    rig.write(frame, RATES["mcs7"], 0)
    kernel.monitor.give(heard() + fcs(frame))
    return kernel.sent() == [frame] and [each[0] for each in rig.read()] == [fcs(frame)]


@EVERY
@isolated
def test_up_a_frame_each_way_a_replug_and_down(boot, driver):
    kernel = boot(driver)
    before = kernel.looks()
    assert doctor.why_refused(asking("wlan0", "auto", channel="6")) is None
    with Rig("wlan0", "auto", channel="6") as rig:
        name, dbm = ("crmon0", 20) if driver is Ar9271 else ("wlan0", None)
        assert rig.wait() == RadioState(True, name, 2437, 20, dbm)
        assert (kernel.tuned[0], rig.usable.max_body) == (2437, BODIES[driver])
        assert passes_frames(kernel, rig)
        kernel.unplug()
        assert not rig.wait().up
        kernel.plug("wlan0")
        netdev.set_up("wlan0", True)
        assert rig.wait().up and kernel.tuned[0] == 2437
        assert passes_frames(kernel, rig)
    assert kernel.looks() == before


@pytest.mark.parametrize("driver", [Rtl8812eu, Rtl8733bu, Rtl8812au, Realtek])
@isolated
def test_the_stand_ins_catch_a_monitor_interface_being_added(boot, monkeypatch, driver):
    boot(driver)
    monkeypatch.setattr(drivers, "identify", lambda *_: drivers.OTHER_MAC80211)
    with pytest.raises(Harm), Rig("wlan0", channel="6"):
        pass


@isolated
def test_the_name_of_a_mac80211_driver_is_not_enough(boot):
    kernel = boot(Realtek)
    kernel.name = "ath9k"
    with Rig("wlan0", channel="6") as rig:
        assert (rig.state().interface, rig.usable.max_body) == ("wlan0", 1700)


def test_no_default_is_too_short_for_release_0_1_unless_it_was_so_in_release_0_2():
    """Release 0.1 cannot take a packet in pieces."""
    every = *drivers.KNOWN, drivers.OTHER_MAC80211, drivers.OTHER
    assert [each.names for each in every if each.body < 1500 + AROUND_PACKET] == [("ath9k_htc",)]


@isolated
def test_a_max_frame_that_would_overrun_an_unknown_drivers_buffer_is_cut_unless_forced(boot):
    kernel = boot(Realtek)
    with Rig("wlan0", "auto", channel="6", max_frame=2280) as rig:
        assert passes_frames(kernel, rig) and "no frame body over 1700 bytes" in rig.log[-1]
    with Rig("wlan0", "auto", channel="6", max_frame=2280, force=True) as rig:
        assert rig.usable.max_body == 2280


@isolated
def test_a_max_frame_for_a_patched_driver_is_not_given_to_a_stock_one_that_replaces_it(boot):
    kernel = boot(Rtl8812au)
    with Rig("wlan0", "auto", channel="6", max_frame=3839, force=True) as rig:
        kernel.unplug()
        assert not rig.wait().up
        kernel.__class__ = Realtek
        kernel.plug("wlan0")
        assert rig.wait().up and passes_frames(kernel, rig)


@pytest.mark.parametrize(("driver", "applied"), [(Rtw88, None), (Mt7601u, None), (Mt7921, 10)])
@isolated
def test_mac80211s_word_for_the_power_is_not_taken_where_the_driver_belies_it(boot, driver, applied):
    kernel = boot(driver)
    with Rig("wlan0", "auto", channel="6", txpower=10) as rig:
        assert (rig.wait().up, rig.state().txpower, kernel.dbm, kernel.tuned[0]) == (True, None, applied, 2437)
        assert ("10 dBm is unconfirmed" if applied else "txpower is not applied") in rig.log[-1]
    assert kernel.dbm is None


@isolated
def test_doctor_says_that_a_raspberry_pis_driver_refuses_the_switch(boot):
    kernel = boot(Brcmfmac)
    before = kernel.looks()
    result = run("--channel", "6")
    assert result.exit_code == 1 and "add a monitor interface yourself" in result.output and kernel.looks() == before


@isolated
def test_an_unlisted_driver_that_misreports_its_channel_is_never_tuned_to_that_channel(boot):
    kernel = boot(Unlisted2023)
    with pytest.raises(UserError, match="set monitor mode and the channel with `iw`"), Rig("wlan0", channel="6"):
        pass
    netdev.set_up("wlan0", False)
    kernel.switch(kernel.tap, MONITOR)
    kernel.closed(kernel.tap)  # it has no carrier, so it must be restarted
    netdev.set_up("wlan0", True)
    kernel.tuned = 2437, 1, 2437
    with Rig("wlan0", "auto") as rig:
        assert passes_frames(kernel, rig) and kernel.tuned[0] == 2437


@isolated
def test_a_refused_switch_is_an_error_and_nothing_else_is_tried(boot):
    kernel = boot(Rtl8812eu)
    before = kernel.looks()

    def switch(tap, kind):
        raise PermissionError(1, "Operation not permitted")  # the driver's answer when the chip does not start

    kernel.switch = switch
    with pytest.raises(UserError, match=r"cannot enter monitor mode.*dmesg"), Rig("wlan0", channel="6"):
        pass
    assert kernel.looks() == before


@EVERY
@isolated
def test_doctor_and_its_survey_restore_the_adapter(boot, monkeypatch, driver):
    kernel, visited = boot(driver), set()
    before = kernel.looks()
    Clock(monkeypatch, lambda: visited.add(kernel.tuned[0]))
    report = json.loads(run("--channel", "6", "--json").output)
    assert report["ok"] and visited == {2437} and kernel.looks() == before
    said = " ".join(finding["text"] for finding in report["findings"])
    assert "indoors only: 36-40" in said and "carrying a connection" not in said
    assert ("it drops damaged frames" in said) == (driver not in (Realtek, Ar9271))
    report = json.loads(run("--survey", "--json").output)
    marks = {each["frequency_mhz"]: each["indoor_only"] for each in report["channels"]}
    assert marks == {2412: False, 2437: False, 2462: False, 5180: True, 5200: True}
    assert visited == set(marks) and kernel.looks() == before


@EVERY
@isolated
def test_the_pair_test_is_allowed_no_frame_that_could_hang_the_adapter(boot, monkeypatch, driver):
    kernel, made = boot(driver), []
    before = kernel.looks()

    def noting(*arguments):
        made.append((arguments[1], getattr(kernel, "mbps", None)))
        return tester.Tester(*arguments)

    monkeypatch.setattr(pair, "Tester", noting)
    monkeypatch.setattr(tester, "LINGER", 0)
    result = run("--pair", "--channel", "6", "--seconds", "0.01")
    assert result.exit_code == 1 and "no other adapter was heard" in result.output
    assert made == [(BODIES[driver], 6 if driver is Ar9271 else None)] and kernel.looks() == before
    with Rig("wlan0", channel="6"):
        assert "in use by crelay-tun" in run("--pair", "--channel", "6").output


@EVERY
@isolated
def test_what_a_crash_left_is_put_back(boot, driver):
    kernel = boot(driver)
    before = kernel.looks()
    Rig("wlan0", "12", channel="6", txpower=9).__enter__()
    record = original.load(kernel.tap.index)
    record.started -= 1
    record.save(kernel.tap.index)
    with Rig("wlan0", "auto", channel="11") as rig:
        assert passes_frames(kernel, rig) and getattr(kernel, "mbps", 1) == 1
    assert kernel.looks() == before and kernel.dbm is None


@pytest.mark.parametrize(
    ("driver", "index", "applied"),
    [(Rtl8812au, 0, None), (Rtl8812au, 30, None), (Rtl8812eu, 30, None), (Rtl8812eu, 0, 15), (Rtl8733bu, 0, 15)],
)
@isolated
def test_a_power_that_cannot_be_confirmed_shows_as_unknown_and_the_users_index_is_kept(boot, driver, index, applied):
    kernel = boot(driver)
    kernel.index = index
    with Rig("wlan0", channel="6", txpower=15) as rig:
        assert (rig.wait().up, rig.state().txpower, kernel.dbm) == (True, None, applied)
        assert ("15 dBm is unconfirmed" if applied else "txpower is not applied") in rig.log[-1]
    assert kernel.dbm is None


@pytest.mark.parametrize("driver", [Rtl8812eu, Rtl8733bu])
@isolated
def test_a_monitor_that_the_user_left_without_a_carrier_is_given_one(boot, driver):
    kernel = boot(driver)
    netdev.set_up("wlan0", False)
    kernel.switch(kernel.tap, MONITOR)
    kernel.closed(kernel.tap)
    netdev.set_up("wlan0", True)
    before = kernel.looks()
    with Rig("wlan0", "6") as rig:
        assert rig.state().mhz is None  # and not the channel 1 that the driver reports
        assert passes_frames(kernel, rig)
    assert kernel.looks() == before


@isolated
def test_no_carrier_an_ignored_option_and_an_indoor_channel_are_warned_of(boot, monkeypatch):
    boot(Rtl8733bu)
    monkeypatch.setattr(netdev, "set_monitor_mode", lambda name: open("/no wireless extensions"))  # noqa: SIM115
    with Rig("wlan0", "auto", channel="36", streams=2) as rig:
        for words in "has no carrier", "DE allows channel 36 at width 20 indoors only", "ignores streams":
            assert sum(words in line for line in rig.log) == 1


@isolated
def test_an_ar9271_gets_a_fixed_rate_by_a_mask_and_loses_it_afterwards(boot):
    kernel = boot(Ar9271)
    with Rig("wlan0", "12", channel="6") as rig:
        assert (kernel.mbps, rig.log) == (12, [])
        rig.change(Sending(RATES["24"]))
        assert not rig.wait().up
        assert (rig.wait().up, kernel.mbps) == (True, 24)
    with Rig("wlan0", "mcs3", channel="6") as rig:
        assert kernel.mbps == 1 and "lowest rate, not at mcs3" in rig.log[0]


def test_the_rtl8812aus_header_is_read_with_its_wrong_figure_for_48():
    """Three bitmaps; flags, rate, channel, signal, lock quality and RX flags; then each of two antennas."""
    header = struct.pack("<BxHIIIBBHHbxHHbBbB", 0, 32, 0xA00040AE, 0xA0000820, 0x820, 0x10, 93, 2437, 0xC0, -61, 80, 0,
                         -61, 0, -66, 1)  # fmt: skip
    fields = radiotap.Fields()
    assert fields.find(header) and (fields.mbps(header), fields.signal_dbm(header)) == (48, -61)
    assert radiotap.parse(header).mbps == 48


def test_the_hardware_page_says_what_the_table_of_drivers_does():
    script = Path(__file__).parents[3] / "benchmarks/adapters.py"
    subprocess.run([sys.executable, script, "--check"], check=True)
