"""Listings, probes and scrapes of real daemons in network namespaces:  n1 - n2."""

import contextlib
import json
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from crelay_tun.host.config.config import DEFAULT_METRICS
from crelay_tun.host.config.identity import read_key
from crelay_tun.host.control.serving import MAX_CLIENTS
from crelay_tun.host.web.http import MAX_REQUEST_BYTES
from crelay_tun.lab import topology
from crelay_tun.lab.emulated.station import COMMAND, PATIENCE, wait_for
from crelay_tun.lab.emulated.traffic import Stream
from tests.host.stations import altered, as_root, as_user, up
from tests.mesh.fixtures import emulated, line
from tests.mesh.programs import wait_untroubled


@pytest.fixture(scope="module")
def pair():
    """Running and connected, for tests that change nothing. n1 never gives up on a slow client."""
    with emulated(line(2), rate="54") as mesh:
        patient = altered("from crelay_tun.host.control import serving; serving.CLIENT_SECONDS = 3600.0")
        mesh["n1"].launch(*patient, *up(mesh, "--rate", "54", "--name", "n1")[len(COMMAND) :], wait=False)
        mesh.start()
        mesh.wait_connected("n1", "n2")
        yield mesh


def test_the_listings_show_the_mesh_and_no_key(pair):
    one, two = pair
    wait_untroubled(one)
    status, theirs = one.json("status"), two.json("status")
    assert (status["problems"], status["reachable_nodes"]) == ([], 1)
    assert status["key_fingerprints"] == [read_key(pair.key_file).fingerprint]
    assert [(n["id"], n["name"], n["mbps"]) for n in status["neighbours"]] == [(theirs["node"]["id"], "n2", 54)]
    graph = one.cli("topology").stdout
    assert len(topology.parse(graph).links) == 2
    assert "n2" in one.log()
    assert pair.key_file.read_text().strip() not in json.dumps(status) + graph + one.log() + one.scrape()


def test_ping_and_trace_ask_the_mesh(pair):
    assert "1 of 1 answered" in pair["n1"].cli("ping", "n2", "-c1").stdout
    (hop,) = pair["n1"].json("trace", "10.77.0.2")["hops"]
    assert hop["name"] == "n2" and hop["round_trip_seconds"] > 0


def test_stalled_scrapes_hold_up_neither_packets_nor_the_next_scrape(pair):
    one, two = pair
    with contextlib.ExitStack() as stack:
        for _ in range(MAX_CLIENTS + 4):
            stalled = stack.enter_context(one.socket(kind=socket.SOCK_STREAM))
            stalled.connect(DEFAULT_METRICS)
            stalled.send(b"GET /metrics HTT")
        before = one.metric("crelay_packets_total", direction="sent")
        with Stream(one, two, two.address, per_second=100) as stream:
            wait_for(lambda: len(stream.arrivals) >= 30, "packets to pass")
        assert one.metric("crelay_packets_total", direction="sent") >= before + 30


def test_a_second_daemon_of_the_same_name_leaves_the_first_alone(pair):
    assert "crelay0 exists already" in pair["n1"].run(*up(pair), check=False).stderr
    pair.wait_connected("n1", "n2")


@as_root
def test_another_user_may_look_but_not_stop(pair):
    one = pair["n1"]
    assert "Working" in one.run(*as_user(4243), *COMMAND, "status").stdout
    assert "only root and the daemon's own user" in one.run(*as_user(4243), *COMMAND, "down", check=False).stderr
    pair.wait_connected("n1", "n2")


@as_root
def test_a_squatter_is_not_believed_and_keeps_no_daemon_from_starting(mesh):
    one = mesh["n1"]
    code = (
        "import socket, time; s = socket.socket(socket.AF_UNIX); s.bind('\\0crelay-tun/crelay0/00'); s.listen();"
        "print(flush=True); time.sleep(600)"
    )
    with one.spawn(*as_user(4243), sys.executable, "-c", code, stdout=subprocess.PIPE) as squatter:
        try:
            squatter.stdout.readline()
            assert "ignoring a socket of user 4243" in one.cli("status", check=False).stderr
            one.launch(*as_user(4242, "net_admin", "net_raw"), *up(mesh))
            mesh["n2"].start()
            mesh.wait_connected("n1", "n2")
            assert one.json("status")["reachable_nodes"] == 1
            one.run(*as_user(4242), *COMMAND, "down")
            assert one.stop() == 0
        finally:
            squatter.kill()


def test_another_key_shows_as_foreign_frames(mesh):
    one, two = mesh
    one.start(wait=False)
    two.start(key_file=mesh.new_key("other"))
    one.wait_ready()
    wait_for(lambda: one.metric("crelay_rejected_frames_total", reason="foreign"), "a foreign frame")
    shown = one.cli("status").stdout
    assert shown.startswith("Not working") and shown.count("Problem:") == 1
    assert "foreign frames" in shown and read_key(mesh.key_file).fingerprint in shown


def test_an_idle_daemon_is_small_and_loads_nothing_of_the_lab(pair):
    pair["n1"].scrape()
    fields = dict(row.split(":") for row in Path(f"/proc/{pair['n1'].pid}/status").read_text().splitlines())
    assert int(fields["VmHWM"].split()[0]) * 1024 < 80e6
    code = "import sys, crelay_tun.cli.main, crelay_tun.host.daemon.daemon; print(*sys.modules)"
    assert "crelay_tun.lab" not in subprocess.check_output([sys.executable, "-c", code], text=True)


@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        (b"GET /metrics?x=1 HTTP/1.1\r\nHost: n1\r\n\r\n", b"HTTP/1.1 200"),
        (b"GET /elsewhere HTTP/1.1\r\n\r\n", b"HTTP/1.1 404"),
        (b"GET /metrics HTTP/1.1\r\nX: ".ljust(MAX_REQUEST_BYTES, b"x"), b""),
    ],
    ids=["scrape", "elsewhere", "endless"],
)
def test_the_endpoint_answers(pair, request_, reply):
    with pair["n1"].socket(kind=socket.SOCK_STREAM) as client:
        client.settimeout(PATIENCE)
        client.connect(DEFAULT_METRICS)
        client.sendall(request_)
        assert client.recv(12) == reply
