"""Stand-ins for nl80211 that answer as particular drivers do, by their source. drivers.py names the functions.

They take the place of the netlink socket, so our requests and their replies are really encoded and decoded. A request
that would hang the kernel, or that the driver would accept and misread, raises `Harm`.
"""

import contextlib
import errno
import fcntl
import os
import struct
from pathlib import Path

from crelay_tun.host import processes
from crelay_tun.host.radio import netdev, netlink, nl80211, obstacles
from crelay_tun.host.radio.nl80211 import MONITOR, STATION
from tests.host.radio.bench import ETHERNET, Tap

FAMILY = 30
GET_WIPHY, SET_WIPHY, GET_INTERFACE, SET_INTERFACE, NEW_INTERFACE, DEL_INTERFACE, GET_REG = 1, 2, 5, 6, 7, 8, 31
SET_BITRATE_MASK = 57
SAE, VIF_TXPOWER = 1 << 5, 1 << 9
SET_CARRIER = 0x400454E2
AUTOMATIC = 0
CHANNELS = 2412, 2437, 2462, 5180, 5200
INDOORS = 5180, 5200


class Harm(BaseException):
    """No handler of ours may swallow it."""


def attribute(number, value=b""):
    return struct.pack("HH", 4 + len(value), number) + value + bytes(-len(value) % 4)


def word(number, value):
    return attribute(number, struct.pack("i", value))


def attributes(data):
    found = {}
    while data:
        length, number = struct.unpack_from("HH", data)
        found[number & 0x3FFF], data = data[4:length], data[length + -length % 4 :]
    return found


def integer(data):
    return struct.unpack("i", data)[0]


def refuse(code):
    raise OSError(code, os.strerror(code))


class Cfg80211:
    """What the kernel does for every driver. The adapter's interface wlan0 starts managed and up."""

    name, features, mtu, largest_mtu = "", SAE, 1500, 2312
    dbm = None  # that the chip was told
    ht = 0x00E3  # LDPC, 40 MHz, both short guards, and sending STBC

    def __init__(self, monkeypatch, folder):
        with contextlib.suppress(FileNotFoundError):  # or the kernel's own packets would be among the frames sent
            Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
        self.plug("wlan0")
        self._set_up = netdev.set_up
        monkeypatch.setattr(nl80211, "Netlink", lambda protocol: self)
        monkeypatch.setattr(netdev, "set_up", self.set_up)
        monkeypatch.setattr(netdev, "set_monitor_mode", self.wireless_extensions)
        monkeypatch.setattr(netdev, "driver", lambda name: self.name)
        monkeypatch.setattr(netdev, "permanent_address", lambda device: b"ours" * (device.index in self.taps))
        monkeypatch.setattr(netlink, "largest_mtu", lambda index: self.largest_mtu)
        monkeypatch.setattr(obstacles, "ADAPTERS", folder)
        monkeypatch.setattr(processes, "PROCESSES", folder)
        netdev.set_up("wlan0", True)

    def plug(self, name):
        self.tap = Tap(name, ETHERNET, up=False)
        netdev.set_mtu(name, self.mtu)
        self.taps, self.kinds = {self.tap.index: self.tap}, {self.tap.index: STATION}
        self.tuned, self.switches = (2412, 1, 2412), 0  # MHz, width code, centre

    def unplug(self):
        for index in list(self.taps):
            self.taps.pop(index).close()

    @property
    def monitor(self):
        return next(tap for index, tap in self.taps.items() if self.kinds[index] == MONITOR)

    def looks(self):
        devices = [netdev.look(tap.name) for tap in self.taps.values()]
        return [(d.name, self.kinds[d.index], d.up, d.mtu, d.link_type, netlink.alias(d.index)) for d in devices]

    def sent(self):
        """The frames that reached the driver, without their radiotap headers."""
        return [packet[packet[2] :] for packet in self.monitor.sent()]

    def carrier(self, tap, on):
        fcntl.ioctl(tap.fd, SET_CARRIER, struct.pack("i", on))

    def set_up(self, name, up):
        was = netdev.look(name).up
        self._set_up(name, up)
        if was != up:
            (self.opened if up else self.closed)(next(tap for tap in self.taps.values() if tap.name == name))

    def close(self):
        pass

    def ask(self, kind, message, dump=False):
        if kind != FAMILY:
            message["attrs"] = []
            message.get_attr = lambda name: FAMILY
            return [message]
        message.encode()
        command, given = message.data[16], attributes(bytes(message.data[20:]))
        replies = []
        for body in self._answer(command, given) or ():
            replies.append(type(message)(struct.pack("IHHII4x", 20 + len(body), FAMILY, 0, 0, 0) + body))
            replies[-1].decode()
        return replies

    def _answer(self, command, given):
        tap = self.taps.get(integer(given[3])) or refuse(errno.ENODEV) if 3 in given else None
        if command == GET_WIPHY:
            return self._wiphy()
        if command == GET_INTERFACE:
            return list(map(self._interface, self.taps.values()))
        if command == GET_REG:
            return [attribute(33, b"DE\0")]
        if command == NEW_INTERFACE:
            return [self._interface(self.add(given[4].rstrip(b"\0").decode()))]
        if command == DEL_INTERFACE:
            return self.remove(tap)
        if command == SET_INTERFACE:
            return self.switch(tap, integer(given[5]))
        if command == SET_BITRATE_MASK:
            return self.mask(tap, attributes(attributes(given[90])[0])[1] if 90 in given else None)
        if command == SET_WIPHY and 97 in given:
            return self.set_power(None if integer(given[97]) == AUTOMATIC else integer(given[98]) // 100)
        if command == SET_WIPHY:
            if {self.kinds[index] for index, each in self.taps.items() if netdev.look(each.name).up} != {MONITOR}:
                refuse(errno.EBUSY)
            self.tuned = integer(given[38]), integer(given[159]), integer(given[160])
            return None
        return refuse(errno.EOPNOTSUPP)

    def _wiphy(self):
        monitor = attribute(MONITOR)
        bands = [attribute(3, b"\xff\xff".ljust(16, b"\0")) + attribute(4, struct.pack("H", self.ht))]
        for mhz in CHANNELS:
            bands.append(attribute(1, attribute(0, word(1, mhz) + word(6, 2000) + attribute(14) * (mhz in INDOORS))))
        parts = [attribute(32, monitor), attribute(121, monitor), word(143, self.features)]
        return [attribute(2, b"phy0\0") + part for part in (*parts, *(attribute(22, attribute(0, b)) for b in bands))]

    def _interface(self, tap):
        body = word(3, tap.index) + attribute(4, tap.name.encode() + b"\0") + word(1, 0)
        body += word(5, self.kinds[tap.index]) + word(98, 100 * self.get_power())
        tuning = self.get_channel(tap)
        return body + b"".join(map(word, (38, 159, 160), tuning or ()))

    def opened(self, tap):
        pass

    def closed(self, tap):
        pass

    def wireless_extensions(self, name):
        raise Harm("only the RTL8733BU needs wireless extensions")

    def mask(self, tap, rates):
        refuse(errno.EOPNOTSUPP)

    def switch(self, tap, kind):
        if netdev.look(tap.name).up:
            raise Harm("wfb-ng switches the type only while the interface is down, and no other way is tested")
        tap.set_link_type(netdev.RADIOTAP if kind == MONITOR else ETHERNET)
        self.kinds[tap.index] = kind
        self.switches += 1


class Realtek(Cfg80211):
    """Realtek's own code, in a driver that we do not know."""

    name, buffer = "rtl88XXau", 1536 + 512
    index = 0  # a power index that the user set in place of dBm

    def add(self, name):
        raise Harm("register_netdevice under the wiphy's mutex: the kernel's networking hangs until a reboot")

    def remove(self, tap):
        raise Harm("the driver's own interface must stay")

    def get_channel(self, tap):
        return self.tuned if self.kinds[tap.index] == MONITOR else None

    def get_power(self):
        return -self.index or 20

    def set_power(self, dbm):
        if self.index:
            raise Harm("this clears the user's power index")
        self.dbm = dbm

    def sent(self):
        frames = super().sent()
        if any(56 + len(frame) > self.buffer for frame in frames):
            raise Harm("the frame overruns the driver's buffer")
        return frames


class Rtl8812au(Realtek):
    name, mtu, largest_mtu, buffer = "rtl88xxau_wfb", 4052, 4052, 4096

    def add(self, name):
        raise Harm("add_virtual_intf is compiled out, so `up` fails")

    def opened(self, tap):
        self.carrier(tap, True)  # connected or not

    def get_channel(self, tap):
        return self.tuned  # in any mode, up or down

    def get_power(self):
        return -self.index or 25  # whatever was stored last, which may be over the limit

    def set_power(self, dbm):
        raise Harm("a power is stored and never applied, and clears the user's index; `automatic` is refused")


class Rtl8812eu(Realtek):
    name, mtu, largest_mtu, buffer = "rtl88x2eu", 4052, 4052, 4096

    def plug(self, name):
        super().plug(name)
        self.carrier(self.tap, False)

    def closed(self, tap):
        self.carrier(tap, False)

    def switch(self, tap, kind):
        super().switch(tap, kind)
        self.carrier(tap, kind == MONITOR)

    def get_channel(self, tap):
        return (2412, 1, 2412) if self.kinds[tap.index] == MONITOR else None

    def get_power(self):
        return -self.index or (27 if self.kinds[self.tap.index] == MONITOR else -100)  # for channel 1, with a gain


class Rtl8733bu(Rtl8812eu):
    name, ht = "rtl8733bu", 0x0063

    def switch(self, tap, kind):
        Realtek.switch(self, tap, kind)

    def wireless_extensions(self, name):
        if self.kinds[self.tap.index] != MONITOR:
            raise Harm("this would change the driver's mode without nl80211 knowing")
        self.carrier(self.tap, True)

    def get_power(self):
        return -100


class Stock8733bu(Rtl8733bu):
    """The same name, as Realtek ships it."""

    mtu, largest_mtu, buffer = 1500, 2312, 1536 + 512


class Unlisted2023(Stock8733bu):
    """The same code as the RTL8733BU's and RTL8812EU's, under a name that is not in the table."""

    name = "rtl88x2cu"
    switch = Rtl8812eu.switch


class Ar9271(Cfg80211):
    """ath9k_htc, under mac80211, with the stock firmware."""

    name, features, largest_mtu = "ath9k_htc", SAE | VIF_TXPOWER, 2304

    def plug(self, name):
        super().plug(name)
        self.slots = {}  # the firmware's number for each interface that is up
        self.lowest = {}  # the lowest rate of each number's mask, in units of 500 kbit/s. It outlives the interface

    @property
    def mbps(self):
        return self.lowest.get(self.slots[self.monitor.index], 2) / 2

    def opened(self, tap):
        self.slots[tap.index] = min({0, 1} - set(self.slots.values()))

    def closed(self, tap):
        self.slots.pop(tap.index, None)

    def add(self, name):
        tap = Tap(name, up=False)
        self.taps[tap.index], self.kinds[tap.index] = tap, MONITOR
        return tap

    def remove(self, tap):
        self.closed(tap)
        self.taps.pop(tap.index).close()

    def mask(self, tap, rates):
        if tap.index not in self.slots or self.kinds[tap.index] == MONITOR:
            refuse(errno.ENETDOWN)
        self.lowest[self.slots[tap.index]] = min(rates or [2])

    def get_channel(self, tap):
        return self.tuned if tap.index in self.slots and self.kinds[tap.index] == MONITOR else None

    def get_power(self):
        return self.dbm or 20

    def set_power(self, dbm):
        self.dbm = dbm

    def sent(self):
        frames = super().sent()
        if any(len(frame) > 24 + 1560 for frame in frames):
            raise Harm("it stops sending until a reboot")
        return frames


class Rtw88(Ar9271):
    """mac80211 keeps a power and reads it back. The driver never looks at it."""

    name = "rtw_8822bu"

    def set_power(self, dbm):
        raise Harm("the power is read back and never applied")


class Mt7601u(Rtw88):
    name = "mt7601u"


class Mt7921(Ar9271):
    name = "mt7921u"

    def get_power(self):
        return 3  # nothing, and what a second chain adds to it


class Brcmfmac(Realtek):
    name = "brcmfmac"

    def switch(self, tap, kind):
        refuse(errno.EOPNOTSUPP)
