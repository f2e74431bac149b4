"""The emulated radio itself, with packet sockets in place of daemons."""

import os
import signal
import socket
import subprocess
import sys
import time
import zlib
from pathlib import Path

import pytest

from crelay_tun.host.radio.radiotap import injection_header, parse
from crelay_tun.lab.channel import ChannelLink
from crelay_tun.lab.emulated.station import PATIENCE, wait_for
from crelay_tun.lab.emulated.traffic import transfer
from crelay_tun.lab.terrain import SignalLink
from crelay_tun.protocol.phy import RATES
from tests.mesh.fixtures import line

RADIOTAP = bytes([0, 0, 8, 0, 0, 0, 0, 0])
HEADER = b"\x08\x00\x00\x00" + b"\xff" * 6 + bytes(14)
BAD_FCS = 0x40


def monitor(station):
    radio = station.socket(socket.AF_PACKET, socket.SOCK_RAW)
    # Python would look the interface's name up in the wrong namespace, so bind where the socket lives.
    bind = f"import socket; socket.socket(fileno={radio.fileno()}).bind(('mon0', 3))"
    assert station.spawn(sys.executable, "-c", bind, pass_fds=[radio.fileno()]).wait() == 0
    radio.settimeout(PATIENCE)
    return radio


def hear(radio):
    packet = radio.recv(4096)
    return packet[: packet[2]], packet[packet[2] :]


def test_frames_cross_each_adapters_bus_in_order(emulate):
    mesh = emulate(line(2), latency=0.1)
    with monitor(mesh["n1"]) as first, monitor(mesh["n2"]) as second:
        start = time.monotonic()
        for mark in b"abc":
            first.send(RADIOTAP + HEADER + bytes([mark]))
        assert bytes(hear(second)[1][len(HEADER)] for _ in range(3)) == b"abc"
        assert time.monotonic() - start >= 0.1  # two waits, each of at least half the mean


def test_a_frame_reaches_those_in_range_and_is_echoed(emulate):
    mesh = emulate(line(3))
    mesh.record()
    with monitor(mesh["n1"]) as first, monitor(mesh["n2"]) as second:
        first.send(RADIOTAP + HEADER + b"x" * 1000)
        _, frame = hear(second)
        assert frame[24:-4] == b"x" * 1000
        assert frame[-4:] == zlib.crc32(frame[:-4]).to_bytes(4, "little")
        assert hear(first)[1] == frame[:-4]
    [aired] = mesh.frames()
    assert (aired.sender, list(aired.fates)) == ("n1", ["n2"])
    assert aired.end - aired.start == pytest.approx(RATES["1"].airtime(1028))


def test_a_changed_link_damages_frames_and_an_injected_one_arrives_whole(emulate):
    mesh = emulate(line(2))
    mesh.set_link("n1", "n2", ChannelLink(damaged=1.0))
    with monitor(mesh["n2"]) as radio:
        mesh["n1"].transmit(HEADER + bytes(1500))
        radiotap, frame = hear(radio)
        assert radiotap[8] & BAD_FCS
        assert frame[-4:] != zlib.crc32(frame[:-4]).to_bytes(4, "little")
        mesh["n2"].inject(b"anything")
        assert hear(radio)[1][:-4] == b"anything"


def test_on_a_terrain_a_frame_has_its_own_rate_and_signal_and_the_drivers_their_quirks(emulate):
    mesh = emulate(line(2, SignalLink(14, fading=0)), misread=0)
    with monitor(mesh["n1"]) as first, monitor(mesh["n2"]) as second:

        def send(rate, size=1000):
            first.send(injection_header(RATES[rate]) + HEADER + bytes(size))

        def heard(radio):
            return parse(hear(radio)[0])

        for rate in ("5.5", "12", "mcs1"):
            send(rate)
            got, report = heard(second), heard(first)
            assert got.mbps == report.mbps == RATES[rate].mbps and report.tx_flags is not None
            assert got.signal_dbm == pytest.approx(14 - 95, abs=4) and not got.flags & BAD_FCS

        mesh.set_link("n1", "n2", SignalLink(40))
        mesh.set_radios(body=900, stuck="2", signal=False, late=0.3)
        began = time.monotonic()
        send("mcs7")
        send("mcs7", 900)
        header, frame = hear(second)
        assert (len(frame), parse(header).mbps, parse(header).signal_dbm) == (928, 2, None)
        assert heard(first).mbps == 65 and time.monotonic() - began > 0.3


def test_a_radio_is_unplugged_and_comes_back(emulate):
    station = emulate(line(2))["n2"]
    station.unplug()
    assert "mon0" not in station.run("cat", "/proc/net/dev").stdout
    station.plug()
    assert station.run("cat", "/sys/class/net/mon0/type").stdout == "803\n"


@pytest.mark.parametrize(("address", "gateway"), [("192.168.7.2/24", "192.168.7.1/24"), ("fd07::2/64", "fd07::1/64")])
def test_a_host_behind_a_station_reaches_it(emulate, address, gateway):
    mesh = emulate(line(2))
    host = mesh.add_host_behind("n1", "laptop", address, gateway)
    data = os.urandom(300_000)
    assert transfer(host, mesh["n1"], gateway.partition("/")[0], data) == data


def gone(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except OSError:
        return True


def test_nothing_outlives_a_killed_client(emulate):
    emulate(line(2))  # skips where there are no namespaces
    script = """if True:
        import subprocess, time
        from tests.mesh.fixtures import Mesh, line
        with Mesh(line(2)) as mesh:
            shell = mesh["n1"].spawn("sh", "-c", "sleep 600 & echo $!; wait", stdout=subprocess.PIPE)
            print(mesh.folder, mesh._client._process.pid, shell.pid, shell.stdout.readline(), flush=True)
            time.sleep(600)
    """
    root = Path(__file__).parents[2]
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True, cwd=root) as client:
        folder, *pids = client.stdout.readline().split()
        assert Path(folder).is_dir()
        assert len(pids) == 3
        assert not any(map(gone, pids))
        client.send_signal(signal.SIGKILL)
    wait_for(lambda: all(map(gone, pids)) and not Path(folder).exists(), "the keeper to clean up")
