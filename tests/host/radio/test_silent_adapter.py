"""An adapter that stops hearing or sending, with no error."""

import pytest

from crelay_tun.host.radio import health, netdev
from crelay_tun.host.radio.nl80211 import MONITOR
from tests.host.radio.bench import Rig, isolated
from tests.host.radio.frames import ECHO, heard, marked
from tests.host.radio.real_drivers import Ar9271, Rtl8812eu


class Life:
    """A node that sends a hello at each look at its adapter, and hears one."""

    def __init__(self, kernel, rig):
        self.kernel, self.rig, self.now, self.set_ups = kernel, rig, 0.0, 0
        self.hears = self.sends = True
        self.other_wifi = self.curable = False

    def run(self, seconds):
        kernel, rig, end = self.kernel, self.rig, self.now + seconds
        while self.now < end:
            if was_up := rig.state().up:
                rig.send(marked(), self.now)
                # A TAP device counts a frame as sent once it is read.
                for frame in kernel.sent() if self.sends else ():
                    kernel.monitor.give(*[ECHO + frame] * isinstance(kernel, Ar9271))
                kernel.monitor.give(*[heard() + marked()] * self.hears, *[heard() + bytes(60)] * self.other_wifi)
                rig.read()
            self.now = rig.deadline
            if rig.wait().up and not was_up:
                self.set_ups += 1
                if self.curable:
                    self.hears = self.sends = True
        return self.set_ups


@pytest.mark.parametrize("driver", [Ar9271, Rtl8812eu])
@pytest.mark.parametrize(("fault", "verb"), [("hears", "hearing"), ("sends", "sending")])
@isolated
def test_it_is_set_up_again_and_reported_only_if_that_does_not_help(monkeypatch, tmp_path, driver, fault, verb):
    kernel = driver(monkeypatch, tmp_path)
    before = kernel.looks()
    with Rig("wlan0", "auto", channel="6") as rig:
        life = Life(kernel, rig)
        assert life.run(60) == 0
        setattr(life, fault, False)
        life.curable = True
        assert life.run(health.PATIENCE + 5) == 1
        assert f"has stopped {verb}; setting it up again" in rig.log[-2 - (driver is Rtl8812eu)]
        assert (life.run(60), rig.state().problem) == (1, None)

        setattr(life, fault, False)
        life.curable = False
        life.run(2 * health.PATIENCE + 8)
        assert f"has stopped {verb}, and setting it up again did not help" in rig.state().problem
        assert 5 <= life.run(1000) <= 8  # ever more rarely
        assert sum("did not help" in line for line in rig.log) == 1
        setattr(life, fault, True)
        life.run(8)
        assert (rig.state().up, rig.state().problem) == (True, None)
    assert kernel.looks() == before


@isolated
def test_an_adapter_that_hears_other_wifi_or_never_heard_anything_is_left_alone(monkeypatch, tmp_path):
    kernel = Ar9271(monkeypatch, tmp_path)
    with Rig("wlan0", "auto", channel="6") as rig:
        life = Life(kernel, rig)
        life.hears = False
        assert life.run(100) == 0
        life.hears = life.other_wifi = True
        life.run(20)
        life.hears = False
        assert (life.run(100), rig.log) == (0, [])


@isolated
def test_a_monitor_of_the_users_own_is_really_restarted(monkeypatch, tmp_path):
    kernel = Rtl8812eu(monkeypatch, tmp_path)
    netdev.set_up("wlan0", False)
    kernel.switch(kernel.tap, MONITOR)
    netdev.set_up("wlan0", True)
    with Rig("wlan0", "6") as rig:
        life = Life(kernel, rig)
        life.run(20)
        life.hears = False
        assert (life.run(health.PATIENCE + 5), kernel.switches) == (1, 2)


@isolated
def test_a_driver_that_refuses_every_frame_is_reported_between_its_restarts(monkeypatch, tmp_path):
    kernel = Rtl8812eu(monkeypatch, tmp_path)
    kernel.carrier = lambda tap, on: Rtl8812eu.carrier(kernel, tap, False)
    with Rig("wlan0", "6", channel="6") as rig:
        assert Life(kernel, rig).run(40) > 1
        assert "has stopped sending, and setting it up again did not help" in rig.state().problem
