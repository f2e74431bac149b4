"""The rates and the frame length that come of the settings, the band and the adapter."""

import errno
from dataclasses import replace

import pytest

from crelay_tun.host.errors import UserError
from crelay_tun.host.radio import doctor, netdev, nl80211, radiotap, rates
from crelay_tun.host.radio.channels import Channel, Ht
from crelay_tun.host.radio.settings import Sending
from crelay_tun.protocol.phy import RATES, ladder
from tests.host.radio.bench import WIPHY, Kernel, Rig, Tap, isolated
from tests.host.radio.frames import marked

DSSS = ["1", "2", "5.5", "11"]
OFDM = ["6", "9", "12", "18", "24", "36", "48", "54"]
HT = [f"mcs{n}" for n in range(16)]
ABLE = Ht(streams=2, stbc=True, ldpc=True, short_guard=(20, 40))
ABLE_CHANNELS = {mhz: replace(channel, ht=ABLE) for mhz, channel in WIPHY.channels.items()}


@pytest.fixture
def boot(monkeypatch, tmp_path):
    return lambda **wiphy: Kernel(monkeypatch, tmp_path, **wiphy)


def sent(kernel):
    return [packet for tap in kernel.taps.values() if tap.name == "crmon0" for packet in tap.sent()]


def bodies(kernel):
    return [len(packet) - radiotap.parse(packet).length - 24 for packet in sent(kernel)]


def swap(kernel, rig, driver, address):
    kernel.unplug()
    assert not rig.wait().up
    kernel.driver, kernel.address = driver, address
    kernel.plug("wlan0")
    assert rig.wait().up


@pytest.mark.parametrize(
    ("mhz", "names"), [(2437, DSSS + OFDM + HT[:8]), (2484, DSSS), (5180, OFDM + HT[:8]), (5955, OFDM)]
)
def test_auto_has_the_rates_of_the_band_and_no_option_unless_asked(mhz, names):
    found = rates.choose(Sending(), rates.most_capable(mhz))
    assert [rate.name for rate in found] == names
    assert not any(rate.wide or rate.short_guard for rate in found)


@isolated
def test_an_adapter_without_802_11n_gets_no_such_rates(boot):
    boot()
    with Rig("wlan0", "auto", channel="149") as rig:
        assert [rate.name for rate in rig.usable.rates] == OFDM


@isolated
def test_an_interface_unknown_to_nl80211_gets_the_whole_ladder_and_each_frame_its_own_rate():
    tap = Tap()
    with Rig(rate="auto") as rig:
        assert (rig.usable.rates, rig.usable.max_body) == (ladder(), 2280)
        for rate in ladder() * 2:
            rig.write(marked(), rate, 0)
        assert [radiotap.parse(packet).mbps for packet in tap.sent()] == [rate.mbps for rate in ladder() * 2]


@isolated
def test_options_go_into_the_headers_of_the_rates_that_have_them_and_leave_on_a_change(boot):
    kernel = boot(channels=ABLE_CHANNELS)
    options = {"stbc": True, "ldpc": True, "short_guard": True, "streams": 2, "wide_frames": True}
    with Rig("wlan0", "auto", channel="36", width=40, **options) as rig:
        by_name = {rate.name: rate for rate in rig.usable.rates}
        assert list(by_name) == OFDM + HT
        for name in "6", "mcs7", "mcs15":
            rig.write(marked(), by_name[name], 0)
        legacy, one, two = sent(kernel)
        assert legacy[:12] == radiotap.injection_header(RATES["6"])
        assert [radiotap.parse(packet).mbps for packet in (one, two)] == [150, 300]
        assert (one[10:13].hex(), two[10:13].hex()) == ("373507", "17150f")  # known, flags, index
        rig.change(Sending(RATES["mcs7"], short_guard=True, wide_frames=True))
        rig.send(marked())
        assert sent(kernel)[0][10:13].hex() == "070507"


@isolated
def test_a_wide_channel_alone_does_not_widen_frames(boot):
    boot(channels=ABLE_CHANNELS)
    with Rig("wlan0", "auto", channel="6", width=40) as rig:
        assert rig.usable.rates == ladder()


@pytest.mark.parametrize("option", [{"stbc": True}, {"ldpc": True}, {"short_guard": True}, {"streams": 2}], ids=str)
@isolated
def test_an_option_that_the_adapter_lacks_is_refused_at_start_and_later(boot, option):
    kernel = boot()
    before = kernel.looks()
    with pytest.raises(UserError, match="does not offer"), Rig("wlan0", "auto", channel="6", **option):
        pass
    assert kernel.looks() == before
    with Rig("wlan0", "auto", channel="6") as rig:
        with pytest.raises(UserError, match="does not offer"):
            rig.change(Sending(**option))
        assert rig.usable.rates == ladder()


def test_the_short_guard_is_checked_at_the_width_of_the_frames():
    channel = Channel(2437, 20, ht=Ht(short_guard=(40,)))
    assert rates.choose(Sending(RATES["mcs7"], short_guard=True, wide_frames=True), channel)[0].mbps == 150
    with pytest.raises(UserError, match="does not offer short-guard"):
        rates.choose(Sending(short_guard=True), channel)


@pytest.mark.parametrize(
    ("capabilities", "received", "sending", "expected"),
    [
        (0x0000, "ff00", 0x01, Ht()),
        (0x0140, "ff00", 0x01, Ht(short_guard=(40,))),  # it receives STBC, and does not send it
        (0x00E1, "ffff", 0x01, ABLE),
        (0x0000, "ffff", 0x03, Ht()),  # it receives two streams, and sends one
    ],
)
def test_capabilities_are_read_as_802_11n_lays_them_out(capabilities, received, sending, expected):
    mcs_set = bytes.fromhex(received).ljust(12, b"\0") + bytes([sending, 0, 0, 0])
    assert nl80211._ht(capabilities, mcs_set) == expected


@pytest.mark.parametrize(
    ("driver", "settings", "body"),
    [
        ("mt76x0u", {}, 2280),
        ("mt76x2u", {}, 3800),
        ("mt76x2u", {"max_frame": 3839}, 3839),
        ("ath9k", {}, 3800),
        ("ath9k_htc", {}, 1560),
        ("ath9k_htc", {"force": True}, 1560),
        ("ath9k_htc", {"max_frame": 1200}, 1200),
        ("ath9k_htc", {"max_frame": 2000, "force": True}, 2000),
    ],
)
@isolated
def test_the_longest_body_passes_and_a_longer_one_never_reaches_the_driver(boot, driver, settings, body):
    kernel = boot()
    kernel.driver = driver
    with Rig("wlan0", "auto", channel="6", **settings) as rig:
        rig.write(marked(body + 1), RATES["mcs0"], 0)
        rig.write(marked(body), RATES["mcs0"], 0)
        assert (rig.usable.max_body, bodies(kernel), rig.wait().up, rig.log) == (body, [body], True, [])


@isolated
def test_an_ar9271_is_refused_a_longer_frame_at_start_and_later(boot):
    kernel = boot()
    kernel.driver, before = "ath9k_htc", kernel.looks()
    with pytest.raises(UserError, match=r"over 1560: .*reboot.*--force"), Rig("wlan0", channel="6", max_frame=1561):
        pass
    assert kernel.looks() == before
    with Rig("wlan0", channel="6") as rig:
        swap(kernel, rig, "ath9k_htc", kernel.address)
        with pytest.raises(UserError, match="--force"):
            rig.change(Sending(max_frame=1561))
        kernel.unplug()
        assert not rig.wait().up
        with pytest.raises(UserError, match="--force"):
            rig.change(Sending(max_frame=1561))
        kernel.plug("wlan3")
        assert (rig.wait().up, rig.usable.max_body) == (True, 1560)


@pytest.mark.parametrize("address", [b"card 1", b"card 0"], ids=["its own address", "the same address"])
@pytest.mark.parametrize("settings", [{}, {"max_frame": 3839}, {"max_frame": 3839, "force": True}], ids=str)
@isolated
def test_an_ar9271_put_in_another_adapters_place_works_and_is_kept_safe(boot, settings, address):
    kernel = boot()
    with Rig("wlan0", channel="6", **settings) as rig:
        longest = rig.usable.max_body
        swap(kernel, rig, "ath9k_htc", address)
        rig.send(marked(1561))
        rig.send(marked(1560))
        assert (rig.usable.max_body, bodies(kernel)) == (1560, [1560])
        assert any("no frame body over 1560" in line for line in rig.log) == bool(settings)
        swap(kernel, rig, "pretend", b"card 0")
        assert rig.usable.max_body == longest


@pytest.mark.parametrize(("most", "body", "warnings"), [(2304, 2281, 0), (1500, 1477, 1)])
@isolated
def test_a_driver_that_limits_its_mtu_gets_frames_that_fit(boot, monkeypatch, most, body, warnings):
    def set_mtu(name, mtu, real=netdev.set_mtu):
        if mtu > most:
            raise OSError(errno.EINVAL, "Invalid argument")
        real(name, mtu)

    kernel = boot()
    kernel.driver = "ath9k"
    monkeypatch.setattr(netdev, "set_mtu", set_mtu)
    with Rig("wlan0", "mcs0", channel="6") as rig:
        with pytest.raises(UserError, match=f"give at most {body}"):
            rig.change(Sending(max_frame=body + 1))
        rig.send(marked(rig.usable.max_body))
        assert (bodies(kernel), rig.wait().up, len(rig.log)) == ([body], True, warnings)


@isolated
def test_doctor_tells_the_options_and_the_longest_frame(boot):
    boot(channels={2437: ABLE_CHANNELS[2437], 5745: WIPHY.channels[5745]}).driver = "ath9k"
    found = [each.text for each in doctor.examine("wlan0", None, 1, False) if each.check in ("rates", "frames")]
    assert found[:2] == [
        "2.4 GHz: 802.11n, with stbc, ldpc, short-guard, streams 2, wide-frames",
        "5 GHz: no 802.11n, so up to 54 Mbit/s",
    ]
    assert "3800 bytes" in found[2]
