"""A file crosses three lossy hops between real daemons, whose metrics tell of it.

n1 --- n2 --- n3 --- n4      Nodes two apart hear each other faintly.
"""

import hashlib
import os
import subprocess

import pytest

from crelay_tun.lab.channel import ChannelLink
from crelay_tun.lab.emulated.station import wait_for
from crelay_tun.lab.emulated.traffic import transfer
from tests.mesh.fixtures import LOSSY, emulated, line, need


@pytest.fixture(scope="module")
def mesh():
    with emulated(line(4, LOSSY, skip=ChannelLink(erasure=0.8, damaged=0.3)), rate="11") as mesh:
        mesh.start()
        mesh.wait_connected("n1", "n4")
        yield mesh


def test_a_file_crosses_three_lossy_hops_with_frames_repaired_and_overheard(mesh):
    data = os.urandom(600_000)
    arrived = transfer(mesh["n1"], mesh["n4"], mesh["n4"].address, data)
    assert hashlib.sha256(arrived).digest() == hashlib.sha256(data).digest()
    wait_for(lambda: mesh["n1"].metric("crelay_path_hops", destination_name="n4") == 3, "a path of three hops")
    readings = [station.metrics() for station in mesh]
    for metrics in readings[1:]:
        assert metrics.total("crelay_frames_received_total", state="repaired") > 0
        assert metrics.total("crelay_saved_bytes_total", by="repair") > 0
    for metrics in readings[1:3]:
        assert metrics.total("crelay_packets_total", direction="relayed") > 0
    assert sum(metrics.total("crelay_packets_recovered_total", by="overhearing") for metrics in readings) > 0
    assert sum(metrics.total("crelay_saved_bytes_total", by="overhearing") for metrics in readings) > 0


def test_promtool_finds_no_fault_in_the_metrics(mesh):
    need("promtool")
    result = subprocess.run(["promtool", "check", "metrics"], input=mesh["n2"].scrape(), text=True, capture_output=True)
    assert (result.returncode, result.stdout + result.stderr) == (0, "")
