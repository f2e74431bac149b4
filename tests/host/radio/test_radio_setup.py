"""Taking an adapter and giving it back, with drivers and programs that misbehave."""

import pytest

from crelay_tun.host.errors import UserError
from crelay_tun.host.radio import channels, netdev, netlink, original
from crelay_tun.host.radio.channels import Tuning
from crelay_tun.host.radio.settings import RadioState, Sending
from crelay_tun.protocol.phy import RATES
from tests.host.radio.bench import STATION, WIPHY, Kernel, Rig, isolated


@pytest.fixture
def boot(monkeypatch, tmp_path):
    return lambda **wiphy: Kernel(monkeypatch, tmp_path, **wiphy)


def refused(kernel, pattern, **settings):
    before = kernel.looks()
    with pytest.raises(UserError, match=pattern), Rig("wlan0", **{"channel": "6", **settings}):
        pass
    assert kernel.looks() == before


@pytest.mark.parametrize("separate, interface", [(True, "crmon0"), (False, "wlan0")])
@isolated
def test_a_managed_adapter_gets_a_separate_monitor_where_it_can_and_is_restored(boot, separate, interface):
    kernel = boot(mac80211=separate)
    before = kernel.looks()
    with Rig("wlan0", "6", channel="40", width=40, txpower=7) as rig:
        assert rig.wait() == RadioState(True, interface, 5200, 40, 7 if separate else None)
        assert kernel.tuning.centre == 5190
        with pytest.raises(UserError, match="rate 11 exists only"):
            rig.change(Sending(RATES["11"]))
    assert kernel.looks() == before
    assert ["7 dBm is unconfirmed" in line for line in rig.log] == [True] * (not separate)


@pytest.mark.parametrize(
    "settings, pattern",
    [
        ({"channel": "13"}, "US forbids sending on channel 13 .* use one of 1-11, 36-48, 149, or set your country"),
        ({"channel": "52", "rate": "6"}, "radar"),
        ({"channel": "100", "rate": "auto"}, "has no channel 100; it may send on channels 1-11"),
        ({"channel": None}, "give --channel, one of 1-11"),
        ({"channel": "36"}, "use --rate 6"),
        ({"channel": "149", "rate": "mcs0"}, "no 802.11n"),
        ({"channel": "149", "rate": "6", "width": 40}, "use --width 20"),
    ],
)
@isolated
def test_what_the_rules_or_the_adapter_forbid_is_refused_at_start(boot, settings, pattern):
    refused(boot(), pattern, **settings)


@isolated
def test_an_adapter_with_no_monitor_mode_is_refused(boot):
    refused(boot(monitors=False), "no monitor mode")


@pytest.mark.parametrize("soft, hard, pattern", [(1, 0, "run `rfkill unblock 3`"), (1, 1, "hardware rfkill switch")])
@isolated
def test_rfkill_is_named_with_its_remedy(boot, soft, hard, pattern):
    kernel = boot()
    kernel.block(soft, hard)
    refused(kernel, pattern)


@pytest.mark.parametrize(
    "what, pattern", [("channel", "accepted channel 6 .* but is on channel 1"), ("power", "5 dBm but sends at 20")]
)
@isolated
def test_a_setting_that_the_driver_accepts_and_ignores_is_an_error(boot, what, pattern):
    kernel = boot()
    kernel.ignores.add(what)
    refused(kernel, pattern, txpower=5)


@pytest.mark.parametrize("asked", [30, None])
@isolated
def test_power_is_held_to_the_limit_whether_the_user_or_the_driver_wants_more(boot, asked):
    boot()
    with Rig("wlan0", "6", channel="149", txpower=asked) as rig:
        assert rig.state().txpower == 13


@isolated
def test_a_power_that_the_user_had_set_is_put_back(boot):
    kernel = boot()
    kernel.dbm = 11
    with Rig("wlan0", channel="6", txpower=4):
        assert kernel.dbm == 4
    assert kernel.dbm == 11


@isolated
def test_a_connection_is_ended_only_by_force(boot):
    kernel = boot()
    kernel.joined = True
    refused(kernel, "wlan0 is carrying a connection; .*--force")
    with Rig("wlan0", channel="6", force=True):
        assert not netdev.look("wlan0").up


@isolated
def test_another_programs_monitor_is_not_retuned_but_may_be_used_as_it_is(boot):
    kernel = boot()
    kernel.add_monitor(0, "mon5")
    netdev.set_up("mon5", True)
    refused(kernel, "mon5 is listening on channel 1")
    with Rig("mon5") as rig:
        assert rig.wait() == RadioState(True, "mon5", 2412, 20, 20)
        assert netdev.look("wlan0").up


@isolated
def test_a_second_daemon_may_share_the_channel_but_not_take_the_adapter(boot):
    kernel = boot()
    with Rig("wlan0", channel="6") as first:
        refused(kernel, r"in use by crelay-tun \(process \d+\).*--radio crmon0", channel="1", force=True)
        with Rig("crmon0") as second:
            assert second.state().mhz == 2437
        assert (first.wait().up, first.log) == (True, [])


@isolated
def test_a_program_that_ends_monitor_mode_is_named_and_overruled(boot):
    kernel = boot(mac80211=False)
    before = kernel.looks()
    kernel.run_program("NetworkManager")
    with Rig("wlan0", channel="6") as rig:
        netdev.set_up("wlan0", False)
        kernel.set_kind(netdev.look("wlan0").index, STATION)
        netdev.set_up("wlan0", True)
        kernel.joined = True
        assert rig.wait().problem == (
            "wlan0 was taken out of monitor mode, probably by NetworkManager; run `nmcli device set wlan0 managed no`"
        )
        assert rig.wait() == RadioState(True, "wlan0", 2437, 20, None)
    assert kernel.looks() == before


@isolated
def test_an_adapter_that_returns_under_another_name_is_found(boot):
    kernel = boot()
    with Rig("wlan0", channel="11") as rig:
        kernel.unplug()
        assert "wlan0 has been unplugged" in rig.wait().problem
        assert not rig.wait().up
        kernel.plug("wlan1")
        kernel.tuning = Tuning(2412, 20, 2412)
        assert rig.wait() == RadioState(True, "crmon0", 2462, 20, 20)
    assert len(rig.log) == 2
    assert netdev.look("wlan1").up


@pytest.mark.parametrize("separate", [True, False])
@isolated
def test_what_a_crash_left_is_put_back_by_the_next_run(boot, separate):
    kernel = boot(mac80211=separate)
    before, index = kernel.looks(), netdev.look("wlan0").index
    Rig("wlan0", channel="6", txpower=3).__enter__()
    record = original.load(index)
    record.started -= 1  # its process id now belongs to another
    record.save(index)
    with Rig("wlan0", channel="1") as rig:
        assert "before an earlier run" in rig.log[0]
    assert kernel.looks() == before


@pytest.mark.parametrize("alias", ["roof antenna", "crelay-tun/2 {}", 'crelay-tun/1 {"kind":"x","mtu":1,"up":[]}'])
@isolated
def test_an_alias_that_is_not_our_record_is_never_obeyed_and_a_users_is_kept(boot, alias):
    boot()
    index = netdev.look("wlan0").index
    netlink.set_alias(index, alias)
    with Rig("wlan0", channel="6") as rig:
        assert rig.log == []
    assert netlink.alias(index) == ("" if alias.startswith("crelay-tun/1") else alias)


def test_channels_go_by_number_or_mhz():
    for text, mhz in {"1": 2412, " 06": 2437, "14": 2484, "36": 5180, "2437 MHz": 2437, "5955": 5955}.items():
        assert channels.parse_channel(text) == mhz == channels.parse_channel(channels.label(mhz))
    for text in "", "0", "15", "-6", "6.5", "²", "2.437", "9" * 5000:
        with pytest.raises(UserError, match="is not a channel"):
            channels.parse_channel(text)


def test_a_wide_channel_takes_a_partner_on_which_sending_is_allowed():
    centres = {mhz: channels.plan(WIPHY, "US", mhz, 40).centre for mhz in (2412, 2447, 5180, 5200, 5220, 5240)}
    assert centres == {2412: 2422, 2447: 2437, 5180: 5190, 5200: 5190, 5220: 5230, 5240: 5230}
