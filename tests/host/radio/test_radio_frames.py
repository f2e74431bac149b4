"""Frames in and out of a real packet socket, on a radiotap interface that nl80211 does not know."""

import ctypes
import errno
import itertools
import os
import socket
import time

import pytest

from crelay_tun.coding import envelope
from crelay_tun.host.errors import UserError
from crelay_tun.host.radio import netdev, radio
from crelay_tun.host.radio.radiotap import injection_header
from crelay_tun.host.radio.settings import Sending
from crelay_tun.lab.emulated.namespaces import inside
from crelay_tun.protocol.phy import RATES
from crelay_tun.protocol.settings import MAX_BODY
from tests.host.radio.bench import ETHERNET, Rig, Tap, isolated
from tests.host.radio.frames import ECHO, heard, marked


@isolated
def test_the_largest_frame_passes_both_ways_and_the_mtu_is_put_back():
    tap, frame = Tap(), marked(MAX_BODY)
    with Rig(rate="mcs7", max_frame=MAX_BODY) as rig:
        rig.send(frame, 0)
        assert tap.sent() == [injection_header(RATES["mcs7"]) + frame]
        tap.give(b"\x01 not radiotap" * 9, heard(mbps=5.5, signal=-88) + frame)
        assert rig.read() == [(frame, -88, 5.5, pytest.approx(time.monotonic(), abs=60), False)]
    assert netdev.look("mon0").mtu == 1500


@isolated
def test_the_kernel_passes_exactly_the_frames_with_a_mark_intact():
    tap = Tap()
    with Rig() as rig:
        for length, broken in itertools.product((11, 36, 255, 256, 301), itertools.product((0, 1), repeat=3)):
            frame = bytearray(envelope.wrap(b"mesh", 1, b"control", 1, b"data"))
            for at, flip in zip((4, 11, 16), broken, strict=True):
                frame[at] ^= flip
            tap.give(heard(length=length) + frame)
            assert len(rig.read()) == (not all(broken)) == envelope.resembles(bytes(frame))


@isolated
def test_only_our_own_frames_count_as_echoes_and_outgoing_copies_are_not_heard():
    tap, (lost, ours, theirs) = Tap(), (marked() for _ in range(3))
    with Rig() as rig, socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as other:
        other.sendto(injection_header(RATES["1"]) + theirs, ("mon0", 0))
        rig.send(lost, 0)
        rig.send(ours, 0)
        assert len(tap.sent()) == 3
        assert rig.read() == []
        renumbered = ours[:22] + b"\x10\x07" + ours[24:] + b"tail"
        tap.give(ECHO + theirs, ECHO + renumbered, ECHO + renumbered)
        assert [echo for *_, echo in rig.read()] == [False, True, False]


@isolated
def test_a_flood_is_read_in_bounded_batches():
    tap = Tap()
    with Rig() as rig:
        tap.give(*[heard() + marked()] * (radio.BATCH + 3))
        assert [len(rig.read()) for _ in range(3)] == [radio.BATCH, 3, 0]


class Full:
    """A socket whose driver has no room."""

    def __init__(self, sock, code):
        self.close, self.code, self.tries = sock.close, code, 0

    def send(self, packet):
        self.tries += 1
        raise OSError(self.code, os.strerror(self.code))


@pytest.mark.parametrize("code", [errno.EAGAIN, errno.ENOBUFS])
@isolated
def test_a_full_driver_is_retried_gently_and_no_frame_is_lost(code):
    tap, frames = Tap(), [marked() for _ in range(20)]
    with Rig() as rig:
        rig.tick(0)
        real = rig._socket
        rig._socket = full = Full(real, code)
        for frame in frames:
            rig.send(frame, 0)
        while rig.deadline < 1:
            rig.wait()
        assert 5 < full.tries < 30
        rig._socket = real
        rig.wait()
        assert [packet[12:] for packet in tap.sent()] == frames
        assert rig.log == []


@isolated
def test_a_frame_refused_as_too_long_is_a_problem_until_one_as_long_passes():
    tap = Tap()
    with Rig() as rig:
        real = rig._socket
        rig._socket = Full(real, errno.EMSGSIZE)
        rig.send(marked(2000), 0)
        rig._socket = real
        rig.send(marked(100), 0)
        assert "too long" in rig.state().problem
        rig.send(marked(2000), 0)
        assert rig.state().problem is None
        assert len(tap.sent()) == 2


@isolated
def test_that_problem_ends_when_a_reload_lowers_the_longest_frame():
    Tap()
    with Rig() as rig:
        real, rig._socket = rig._socket, Full(rig._socket, errno.EMSGSIZE)
        rig.send(marked(2000), 0)
        rig._socket = real
        rig.change(Sending(max_frame=2100))
        assert "too long" in rig.state().problem
        rig.change(Sending(max_frame=1500))
        assert rig.state().problem is None


@isolated
def test_a_real_queue_that_overflows_loses_nothing():
    tap, frames = Tap(), [marked() for _ in range(1100)]  # a TAP device holds 1000
    with Rig() as rig:
        for frame in frames:
            rig.send(frame, 0)
        first = tap.sent()
        rig.wait()
        assert len(first) < len(frames)
        assert [packet[12:] for packet in first + tap.sent()] == frames


@isolated
def test_a_driver_that_stays_full_is_set_up_afresh():
    tap = Tap()
    with Rig() as rig:
        rig._socket = Full(rig._socket, errno.ENOBUFS)
        for _ in range(10 * radio.BACKLOG):
            rig.send(marked(), 0)
        assert len(rig._backlog) == radio.BACKLOG
        while rig.wait().up:
            assert rig.deadline < 2 * radio.STALL_SECONDS
        assert "stopped taking frames" in rig.log[0]
        assert rig.wait().up
        rig.send(marked(), rig.deadline)
        assert len(tap.sent()) == 1


@isolated
def test_an_unplugged_interface_is_reported_once_and_reopened():
    tap = Tap()
    with Rig() as rig:
        rig.tick(0)
        tap.close()
        assert rig.read() == []
        assert rig.deadline == 0
        for _ in range(3):
            assert not rig.wait().up
            rig.send(marked(), 0)
        assert rig.fileno() is None
        assert rig.log == ["mon0 has been unplugged; waiting for it to return"]
        tap = Tap()
        assert rig.wait() == radio.RadioState(True, "mon0")
        rig.send(marked(2000), 0)
        assert len(tap.sent()) == 1


@isolated
def test_an_interface_with_no_address_has_a_lasting_identity_that_differs_between_namespaces():
    def identity():
        tap = Tap()
        with Rig() as rig:
            tap.close()
            return rig.hardware_address

    here = identity()
    assert identity() == here
    with inside(None):
        assert identity() != here


@pytest.mark.parametrize(
    "device, settings, remedy",
    [
        ("wlan9", {}, "no interface 'wlan9'; plug"),
        ("mon0:1", {}, "no interface"),
        ("mon0\0", {}, "no interface"),
        ("eth0", {}, "not a Wi-Fi adapter"),
        ("lo", {}, "not a Wi-Fi adapter"),
        ("mon1", {}, "ip link set mon1 up"),
        ("mon0", {"channel": "6"}, "leave out channel"),
        ("mon0", {"channel": "six"}, "not a channel"),
        ("mon0", {"width": 80}, "use 20 or 40"),
        ("mon0", {"txpower": float("nan")}, "not a transmit power"),
    ],
)
@isolated
def test_a_refusal_names_its_remedy_and_leaves_nothing(device, settings, remedy):
    Tap(), Tap("eth0", ETHERNET), Tap("mon1", up=False)
    before = os.listdir("/proc/self/fd")
    with pytest.raises(UserError, match=remedy), Rig(device, **settings):
        pass
    assert (netdev.look("mon0").mtu, os.listdir("/proc/self/fd")) == (1500, before)


@pytest.mark.parametrize("kept, missing", [((12, 13), None), ((12,), "CAP_NET_RAW"), ((13,), "CAP_NET_ADMIN")])
@isolated
def test_two_capabilities_are_enough_and_a_missing_one_is_named(kept, missing):
    tap, mask = Tap(), sum(1 << bit for bit in kept)
    assert ctypes.CDLL(None).capset((ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)(mask, mask)) == 0
    if missing:
        with pytest.raises(UserError, match=missing), Rig():
            pass
    else:
        with Rig() as rig:
            rig.send(marked(2000), 0)
        assert len(tap.sent()) == 1
    assert netdev.look("mon0").mtu == 1500
