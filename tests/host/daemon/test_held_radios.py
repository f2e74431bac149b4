"""A daemon's set of radios, on TAP devices."""

import contextlib
import threading
import time

import pytest

from crelay_tun.host.daemon.radios import Radios
from crelay_tun.host.errors import UserError
from crelay_tun.host.radio import netdev
from crelay_tun.host.radio.settings import RadioSettings, Sending
from crelay_tun.lab.emulated.station import PATIENCE, wait_for
from crelay_tun.protocol.phy import RATES
from tests.host.radio.bench import Tap, isolated


def named(*devices):
    return tuple(map(RadioSettings, devices))


@contextlib.contextmanager
def holding(*devices):
    with contextlib.closing(Radios(lambda *_: None)) as radios:
        radios.start(named(*devices), other_links=False, unattended=True)
        yield radios


def usable(radios):
    """After a tick of each, with no waiting for its deadline."""
    for radio in radios.held.values():
        radio.tick(radio.deadline)
    return {radio.name: radio.index for radio in radios.usable(other_links=False)}


def reload(radios, wanted):
    with contextlib.ExitStack() as undo:
        finish = radios.prepare(wanted, undo)
        undo.pop_all()
    finish()


@isolated
def test_a_radio_keeps_its_index_and_a_refused_reload_leaves_no_trace():
    for name in "abc":
        Tap(name)
    with holding("a", "b") as radios:
        with pytest.raises(UserError, match="no interface 'd'"):
            reload(radios, (RadioSettings("a", Sending(RATES["6"])), *named("c", "d")))
        assert [status.settings for status in radios.statuses()] == list(named("a", "b"))
        assert netdev.look("c").mtu == 1500 < netdev.look("a").mtu
        reload(radios, named("c", "b"))
        assert usable(radios) == {"b": 1, "c": 2} and netdev.look("a").mtu == 1500
    assert netdev.look("b").mtu == netdev.look("c").mtu == 1500


@isolated
def test_an_unplugged_adapter_is_not_mistaken_for_its_twin_with_the_same_address(monkeypatch):
    monkeypatch.setattr(netdev, "permanent_address", lambda device: b"cheap!" if device.name != "lo" else b"")
    first, _ = Tap("a"), Tap("b")
    with holding("a", "b") as radios:
        first.close()
        for _ in range(10):
            assert usable(radios) == {"b": 1}
            time.sleep(0.01)
        Tap("a")
        wait_for(lambda: usable(radios) == {"a": 0, "b": 1}, "its return")


@isolated
def test_a_driver_that_hangs_while_it_sets_up_holds_no_other_radio_back(monkeypatch):
    Tap("a")
    entered, freed, real = threading.Event(), threading.Event(), netdev.set_mtu
    with holding("a", "b") as radios:
        monkeypatch.setattr(netdev, "set_mtu", lambda *words: (entered.set(), freed.wait(2 * PATIENCE), real(*words)))
        Tap("b")
        wait_for(lambda: usable(radios) == {"a": 0} and entered.is_set(), "the driver to be asked")
        assert usable(radios) == {"a": 0}
        freed.set()
        wait_for(lambda: usable(radios) == {"a": 0, "b": 1}, "the radio")


@isolated
def test_a_reload_leaves_it_to_the_loop_to_open_a_radio_that_has_just_returned():
    """Else one that is then refused would leave the loop not listening to it."""
    Tap("a")
    with holding("a", "b") as radios:
        Tap("b")
        assert usable(radios) == {"a": 0}  # its setting up has begun
        with pytest.raises(UserError, match="no interface 'c'"):
            reload(radios, (RadioSettings("b", Sending(RATES["6"])), *named("a", "c")))
        assert radios.held[1].fileno() is None
        assert usable(radios) == {"a": 0, "b": 1} and len(radios.held[1].usable.rates) > 1


@isolated
def test_with_no_link_at_all_an_absent_adapter_is_an_error():
    with pytest.raises(UserError, match="no interface 'a'"), holding("a", "b"):
        pass
