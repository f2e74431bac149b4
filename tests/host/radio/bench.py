"""A network namespace for one test, TAP devices as monitor interfaces, and an nl80211 that can misbehave.

Sockets, ioctls and aliases are the real kernel's. The real nl80211 is met in guest/.
"""

import errno
import fcntl
import functools
import os
import select
import socket
import struct
import traceback
from dataclasses import replace

import pytest

from crelay_tun.host import processes
from crelay_tun.host.radio import listening, netdev, nl80211, obstacles, survey
from crelay_tun.host.radio.channels import Channel, Tuning, Wiphy
from crelay_tun.host.radio.netlink import alias
from crelay_tun.host.radio.nl80211 import MONITOR, Interface, Usage
from crelay_tun.host.radio.radio import Radio
from crelay_tun.host.radio.settings import RadioSettings, Sending
from crelay_tun.lab.emulated.devices import open_tun
from crelay_tun.lab.emulated.namespaces import UnavailableError, leave_host
from crelay_tun.protocol.phy import RATES

STATION, ETHERNET = 2, 1
PASSED, FAILED, UNAVAILABLE = 0, 1, 2


def isolated(test):
    """Runs the test in a child process with a network of its own."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        reading, writing = os.pipe()
        if (child := os.fork()) == 0:
            status = FAILED
            try:
                leave_host()
                os.close(open_tun())
                test(*args, **kwargs)
                status = PASSED
            except UnavailableError as error:
                status = UNAVAILABLE
                os.write(writing, str(error).encode())
            except BaseException:
                os.write(writing, traceback.format_exc().encode())
            finally:
                os._exit(status)
        os.close(writing)
        with open(reading) as pipe:
            text = pipe.read()
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if status != PASSED:
            (pytest.skip if status == UNAVAILABLE else pytest.fail)(text)

    return run


class Tap:
    def __init__(self, name="mon0", link_type=netdev.RADIOTAP, up=True):
        self.name, self.fd = name, open_tun()
        fcntl.ioctl(self.fd, 0x400454CA, struct.pack("16sH22x", name.encode(), 0x1002))
        self.index = socket.if_nametoindex(name)
        self.set_link_type(link_type)
        netdev.set_up(name, up)

    def set_link_type(self, link_type):
        fcntl.ioctl(self.fd, 0x400454CD, link_type)

    def give(self, *packets):
        for packet in packets:
            os.write(self.fd, packet)

    def sent(self):
        packets = []
        try:
            while True:
                packets.append(os.read(self.fd, 8192))
        except BlockingIOError:
            return packets

    def close(self):
        os.close(self.fd)


class Clock:
    """Stands in for the time of a survey, which then passes only while there is nothing to read.

    `driver` is called before each look at the socket.
    """

    def __init__(self, monkeypatch, driver=lambda: None):
        self._now, self._driver = 0.0, driver
        for module, name in (listening, "time"), (listening, "select"), (survey, "time"):
            monkeypatch.setattr(module, name, self)

    def monotonic(self):
        return self._now

    def select(self, readers, writers, others, seconds):
        self._driver()
        ready = select.select(readers, writers, others, 0)
        self._now += 1e-9 if any(ready) else seconds + 1e-9
        return ready


def asking(device, rate, **settings):
    sending = {key: settings.pop(key) for key in vars(Sending()) if key in settings}
    return RadioSettings(device, Sending(None if rate == "auto" else RATES[rate], **sending), **settings)


class Rig:
    """A radio that keeps its log. It holds one, since a compiled class cannot be extended."""

    def __init__(self, device="mon0", rate="1", **settings):
        radio = Radio(asking(device, rate, **settings), lambda text, _: self.log.append(text))
        vars(self).update(log=[], _radio=radio)

    def __getattr__(self, name):
        return getattr(self._radio, name)

    def __setattr__(self, name, value):
        setattr(self._radio, name, value)

    def __enter__(self):
        self._radio.__enter__()
        return self

    def __exit__(self, *error):
        self._radio.__exit__(*error)

    def send(self, frame, now=0):
        self.write(frame, self.usable.rates[0], now)

    def wait(self):
        """Lets time pass until its next deadline."""
        self.tick(self.deadline)
        return self.state()


CHANNELS = [
    *(Channel(2407 + 5 * n, 20, pairs=(2427 + 5 * n, 2387 + 5 * n)) for n in range(1, 12)),
    *(Channel(mhz, 20, "it is for listening only") for mhz in (2467, 2472)),
    *(Channel(mhz, 23, pairs=(mhz - 20, mhz + 20)) for mhz in (5180, 5200, 5220, 5240)),
    Channel(5260, 20, "it needs radar detection"),
    Channel(5745, 13.97, ht=None),
]
WIPHY = Wiphy(0, "phy0", True, True, {channel.mhz: channel for channel in CHANNELS})


class Kernel:
    """Stands in for Nl80211, with one adapter whose managed interface wlan0 is up."""

    def __init__(self, monkeypatch, folder, **wiphy):
        self.adapter = replace(WIPHY, **wiphy)
        self.ignores = set()  # "channel" or "power": accepted, and not done
        self.joined, self.tuning, self.dbm = False, Tuning(2412, 20, 2412), 20
        self.folder, self.driver, self.address = folder, "pretend", b"card 0"
        self.plug("wlan0")
        monkeypatch.setattr(nl80211, "Nl80211", lambda: self)
        monkeypatch.setattr(netdev, "driver", lambda name: self.driver)
        monkeypatch.setattr(netdev, "permanent_address", lambda device: self.address if self.has(device) else b"others")
        monkeypatch.setattr(obstacles, "ADAPTERS", folder)
        monkeypatch.setattr(processes, "PROCESSES", folder)

    def has(self, device):
        return device.index in self.taps

    def run_p2p(self, wiphy, running):
        pass  # this adapter has no such device

    def plug(self, name):
        tap = Tap(name, ETHERNET)
        self.taps, self.kinds = {tap.index: tap}, {tap.index: STATION}

    def unplug(self):
        for index in list(self.taps):
            self.remove(index)

    def run_program(self, name):
        (self.folder / "321").mkdir()
        (self.folder / "321/comm").write_text(name + "\n")

    def block(self, soft, hard):
        switch = self.folder / "phy0/rfkill3"
        switch.mkdir(parents=True, exist_ok=True)
        (switch / "soft").write_text(f"{soft}\n")
        (switch / "hard").write_text(f"{hard}\n")

    def looks(self):
        return [(t.name, self.kinds[i], netdev.look(t.name).up, netdev.look(t.name).mtu, alias(i), self.dbm)
                for i, t in self.taps.items()]  # fmt: skip

    def close(self):
        pass

    def interfaces(self):
        found = []
        for index, tap in self.taps.items():
            kind, up = self.kinds[index], netdev.look(tap.name).up
            tuning = self.tuning if up and (kind == MONITOR or self.joined) else None
            found.append(Interface(index, tap.name, 0, kind, tuning, self.dbm, self.joined and kind == STATION))
        return found

    def wiphy(self, index):
        return self.adapter

    def country(self, wiphy):
        return "US"

    def usage(self, index, mhz):
        return Usage()

    def add_monitor(self, wiphy, name):
        tap = Tap(name, up=False)
        self.taps[tap.index], self.kinds[tap.index] = tap, MONITOR
        return tap.index

    def remove(self, index):
        self.taps.pop(index).close()

    def set_kind(self, index, kind):
        self.taps[index].set_link_type(netdev.RADIOTAP if kind == MONITOR else ETHERNET)
        self.kinds[index] = kind

    def tune(self, index, tuning, ht):
        if any(self.kinds[i] != MONITOR and netdev.look(tap.name).up for i, tap in self.taps.items()):
            raise OSError(errno.EBUSY, "Device or resource busy")
        if "channel" not in self.ignores:
            self.tuning = tuning

    def set_rate_mask(self, index, mhz, mbps):
        pass  # real_drivers.py has the driver that needs one

    def clear_rate_mask(self, index):
        pass

    def set_power(self, wiphy, dbm):
        if "power" not in self.ignores:
            self.dbm = 20 if dbm is None else dbm
