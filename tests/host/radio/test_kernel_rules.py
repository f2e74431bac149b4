"""The rules of net/wireless/chan.c, from the kernel's description of an adapter to the request that tunes it."""

import struct
from dataclasses import replace

import pytest

from crelay_tun.host.errors import UserError
from crelay_tun.host.radio import channels, drivers, nl80211, rates, wireless
from crelay_tun.host.radio.channels import Channel, Tuning, Wiphy
from crelay_tun.host.radio.settings import RadioSettings, Sending
from crelay_tun.host.tun import device
from crelay_tun.protocol.phy import RATES

CAN_40, INTOLERANT = 0x0002, 0x4000
NO_HT, HT20 = 0, 1


def attribute(number, value):
    return struct.pack("HH", 4 + len(value), number) + value + bytes(-len(value) % 4)


def word(number, value):
    return attribute(number, struct.pack("I", value))


def reply(*attributes):
    body = bytes(4) + b"".join(attributes)
    message = nl80211._Message(struct.pack("IHHII", 16 + len(body), 0, 0, 0, 0) + body)
    message.decode()
    return message


class Described(nl80211.Nl80211):
    """One band, described a channel to a message as the kernel does it."""

    def __init__(self, ht, *frequencies):
        parts = [attribute(3, bytes(16)) + attribute(4, struct.pack("H", ht))] if ht is not None else []
        parts += [attribute(1, attribute(0, word(1, mhz) + word(6, 2000))) for mhz in frequencies]
        self.replies = [reply(attribute(2, b"phy0\0"), attribute(22, attribute(0, part))) for part in parts]

    def _ask(self, command, dump=False, **attributes):
        self.asked = attributes
        return self.replies


@pytest.fixture(autouse=True)
def no_interface_to_ask(monkeypatch):
    monkeypatch.setattr(wireless, "identify", lambda *_: drivers.OTHER_MAC80211)


def holding(kernel, tuning=None):
    monitor = nl80211.Interface(7, "mon0", 0, nl80211.MONITOR, tuning, 20, False)
    return wireless.Wireless(kernel, monitor, print)


class Ruled:
    """An adapter with channels 1 to 13, on the last of which the domain may forbid sending."""

    def __init__(self, domain):
        self.domain = domain

    def country(self, wiphy):
        return self.domain

    def wiphy(self, index):
        every = {mhz: Channel(mhz, 20) for mhz in range(2412, 2473, 5)}
        if self.domain == "00":
            every[2472] = replace(every[2472], forbidden="it is for listening only")
        return Wiphy(0, "phy0", True, True, every)


@pytest.mark.parametrize(("mhz", "width"), [(2472, HT20), (2484, NO_HT)])
def test_channel_14_alone_is_tuned_without_ht(mhz, width):
    kernel = Described(CAN_40, 2472, 2484)
    holding(kernel)._tune(7, Tuning(mhz, 20, mhz))
    assert kernel.asked["CHANNEL_WIDTH"] == width


def test_channel_14_takes_only_802_11b_rates():
    for name, phy in RATES.items():
        if name in ("1", "2", "5.5", "11"):
            rates.choose(Sending(phy), Channel(2484, 20))
        else:
            with pytest.raises(UserError, match="channel 14"):
                rates.choose(Sending(phy), Channel(2484, 20))


@pytest.mark.parametrize(("ht", "mhz"), [(CAN_40, 5180), (None, 5955)])
def test_40_mhz_needs_the_capability_except_at_6_ghz(ht, mhz):
    assert channels.plan(Described(ht, mhz, mhz + 20).wiphy(0), "US", mhz, 40) == Tuning(mhz, 40, mhz + 10)


@pytest.mark.parametrize("ht", [None, 0, CAN_40 | INTOLERANT])
def test_40_mhz_is_refused_where_the_kernel_would(ht):
    with pytest.raises(UserError, match="--width 20"):
        channels.plan(Described(ht, 5180, 5200).wiphy(0), "US", 5180, 40)


def test_a_monitor_whose_width_covers_a_forbidden_channel_is_refused():
    wide, settings = Tuning(2452, 40, 2462), RadioSettings("mon0")
    assert holding(Ruled("DE"), wide)._choose(settings, wide, None, True) == wide
    held = holding(Ruled("00"), wide)
    with pytest.raises(UserError, match=r"covers channel 13.*--width 20"):
        held._choose(settings, wide, None, True)
    assert held._choose(replace(settings, width=20), wide, None, True) == Tuning(2452, 20, 2452)


@pytest.mark.parametrize(("tuning", "noticed"), [(Tuning(2452, 40, 2462), True), (Tuning(2462, 20, 2462), False)])
def test_a_new_domain_that_forbids_half_the_width_is_noticed(tuning, noticed):
    kernel = Ruled("DE")
    held = holding(kernel, tuning)
    kernel.domain = "00"
    assert bool(held._domain_change(held.monitor)) == noticed


def test_80_plus_80_is_read_as_its_first_segment():
    message = reply(word(38, 5180), word(159, 4), word(160, 5210))
    assert nl80211._interface(message).tuning == Tuning(5180, 80, 5210)


@pytest.mark.parametrize(
    ("machine", "write", "size_bits"), [("x86_64", 1, 14), ("armv7l", 1, 14), ("mips", 4, 13), ("ppc64le", 4, 13)]
)
def test_the_owner_request_follows_the_architecture(machine, write, size_bits):
    assert device.set_owner_request(machine) == write << (16 + size_bits) | 4 << 16 | ord("T") << 8 | 204
