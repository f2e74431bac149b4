"""n1 ---- n2, real daemons on the emulated radio, which loses a fifth of the frames and damages half of the rest."""

import json
import os
import signal
import stat
import subprocess

import pytest

from crelay_tun.host.recording import pcapng
from crelay_tun.lab.channel import ChannelLink
from crelay_tun.lab.emulated.client import environment
from crelay_tun.lab.emulated.station import COMMAND, wait_for
from crelay_tun.lab.emulated.traffic import Stream
from crelay_tun.lab.recorded.recording import load
from crelay_tun.lab.recorded.report import document
from tests.mesh.fixtures import emulated, line, need


@pytest.fixture(scope="module")
def mesh():
    with emulated(line(2, ChannelLink(0.2, 0.5)), rate="6") as mesh:
        mesh.start()
        mesh.wait_connected("n1", "n2")
        yield mesh


def recording(station, file, *flags, **more):
    return station.spawn(*COMMAND, "record", file, "--json", *flags, stdout=subprocess.PIPE, **more)


def has(file, size):
    return file.exists() and file.stat().st_size > size


def stopped(recorder, how=signal.SIGINT):
    recorder.send_signal(how)
    result = json.loads(recorder.communicate(timeout=60)[0])
    assert recorder.returncode == 0 and result["ended"] == "interrupt"
    return result


def test_two_ends_measure_their_link_while_it_carries_traffic(mesh, tmp_path):
    near, far = mesh
    files = tmp_path / "near.pcapng", tmp_path / "far.pcapng"
    sudo = {"SUDO_UID": "4242", "SUDO_GID": "4243"}
    recorders = recording(near, files[0], "--test"), recording(far, files[1], "--test", env=environment() | sudo)
    wait_for(lambda: all(has(file, 0) for file in files), "both to begin")
    with Stream(near, far, far.address, 50, 1400) as stream:
        size = files[1].stat().st_size
        wait_for(lambda: len(stream.arrivals) > 80 and has(files[1], size + 900_000), "frames")
    results = [stopped(recorder, how) for recorder, how in zip(recorders, (signal.SIGINT, signal.SIGHUP), strict=True)]
    assert results[1]["bytes"] == files[1].stat().st_size and results[1]["test_frames_heard"] > 50
    assert stat.S_IMODE(files[1].stat().st_mode) == 0o600
    assert files[1].stat().st_uid == (4242 if os.geteuid() == 0 else os.geteuid())

    report = document(load(files[1]))
    (radio,) = report["radios"]
    assert report["complete"] and [link["source"] for link in radio["links"]] == ["test", "traffic"]
    for link in radio["links"]:
        assert 0.05 < link["erasure"] < 0.4 and 0.25 < link["damaged"] < 0.75 and 3 < link["burst"] < 10
    assert radio["echoed"] > 0.9 and radio["test_frames_sent"] == results[1]["test_frames_sent"]
    assert 0 < report["node"]["packets_repaired"] < report["node"]["packets_delivered"]
    assert not far.json("status")["frames"]["rejected"].get("foreign")  # test frames never reach a daemon


def test_a_recording_keeps_to_its_size_and_overwrites_nothing(mesh, tmp_path):
    file = tmp_path / "x.pcapng"
    result = mesh["n1"].json("record", file, "--test", "--megabytes", "0.1")
    assert result["ended"] == "size" and 90_000 < file.stat().st_size <= 100_000
    before = file.read_bytes()
    assert "exists already" in mesh["n1"].cli("record", file, check=False).stderr
    assert file.read_bytes() == before and load(file).flaw is None


def test_it_needs_the_capability_and_then_leaves_no_file(mesh, tmp_path):
    need("setpriv")
    without = "setpriv", "--bounding-set=-net_raw", "--inh-caps=-net_raw"
    done = mesh["n1"].run(*without, *COMMAND, "record", tmp_path / "x", check=False)
    assert done.returncode == 1 and "CAP_NET_RAW" in done.stderr and not any(tmp_path.iterdir())


@pytest.mark.heavy
def test_it_outlasts_an_unplugging_and_a_restart_and_wireshark_opens_the_file(mesh, tmp_path):
    need("tshark")
    file, far = tmp_path / "x.pcapng", mesh["n2"]
    recorder = recording(far, file, "--test", "--seconds", "200")
    for upset in lambda: None, lambda: (far.unplug(), far.plug()), far.restart:
        upset()
        size = file.stat().st_size if file.exists() else 0
        wait_for(lambda size=size: has(file, size + 1_000_000), "frames")
    stopped(recorder)
    with file.open("rb") as stream:
        packets = sum(isinstance(block, pcapng.Packet) for block in pcapng.read(stream))
    shown = subprocess.run(["tshark", "-r", file, "-Y", "radiotap"], check=True, capture_output=True, text=True)
    assert len(shown.stdout.splitlines()) == packets and load(file).flaw is None
