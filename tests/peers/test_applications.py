"""Debian's own ssh, Mosquitto, Avahi and Cyclone DDS, over three lossy hops, with TUN devices and with TAP.

client n1 ~~~ n2 ~~~ n3 ~~~ n4 server
"""

import contextlib
import hashlib
import os
import re
import select
import shutil
import statistics
import time
from subprocess import PIPE, STDOUT

import pytest

from crelay_tun.lab.emulated.station import PATIENCE, wait_for
from tests.mesh.fixtures import LOSSY, emulated, line, need
from tests.mesh.programs import serving, wait_answering

pytestmark = pytest.mark.heavy

# A server sees no socket or file in the host's /run, and takes its children with it.
APART = "unshare", "--mount", "--uts", "--pid", "--kill-child", "sh", "-ec"
OWN_RUN = "mount -t tmpfs -o mode=755 tmpfs /run; mkdir /run/sshd /run/dbus"

PRINTER = """<service-group><name>Barn printer</name>
<service><type>_ipp._tcp</type><port>631</port><txt-record>paper=A4</txt-record></service>
</service-group>"""


@pytest.fixture(scope="module", params=["tun", "tap"])
def mesh(request):
    if os.geteuid():
        pytest.skip("these servers need root")
    with emulated(line(4, LOSSY), rate="11") as mesh:
        mesh.tap = request.param == "tap"
        mesh.start("--tap" if mesh.tap else "--no-tap")
        wait_answering(mesh["n1"], mesh["n4"].address)
        yield mesh


@contextlib.contextmanager
def running(host, *words, **options):
    with host.spawn(*words, **options) as program:
        try:
            yield program
        finally:
            program.kill()


def test_ssh_logs_in_copies_a_file_and_keeps_a_session_through_a_relays_crash(mesh, tmp_path):
    need("sshd", "ssh", "scp")
    client, server = mesh["n1"], mesh["n4"]
    for name in "host", "user":
        client.run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", tmp_path / name)
    (tmp_path / "known").write_text(f"{server.address} {(tmp_path / 'host.pub').read_text()}")
    (tmp_path / "sshd").write_text(
        f"HostKey {tmp_path}/host\nAuthorizedKeysFile {tmp_path}/user.pub\n"
        "StrictModes no\nPidFile none\nSubsystem sftp internal-sftp\n"
    )
    options = "-F", "none", "-i", tmp_path / "user", "-oIdentityAgent=none", f"-oUserKnownHostsFile={tmp_path}/known"
    (tmp_path / "sent").write_bytes(data := os.urandom(1_000_000))

    def keystroke():
        start = time.monotonic()
        os.write(session.stdin.fileno(), b"x")
        assert select.select([session.stdout], [], [], PATIENCE)[0]
        assert os.read(session.stdout.fileno(), 9) == b"x"
        return time.monotonic() - start

    with (
        serving(server, "-t", 22, *APART, f"{OWN_RUN}; exec {shutil.which('sshd')} -D -f {tmp_path}/sshd"),
        running(client, "ssh", *options, server.address, "cat", stdin=PIPE, stdout=PIPE) as session,
    ):
        login, idle, busy = keystroke(), [keystroke() for _ in range(20)], []
        with running(client, "scp", *options, tmp_path / "sent", f"{server.address}:{tmp_path}/copy") as copy:
            wait_for((tmp_path / "copy").exists, "the copy to begin")
            start = time.monotonic()
            while copy.poll() is None:
                assert time.monotonic() < start + 3 * PATIENCE
                busy.append(keystroke())
                time.sleep(0.1)
            seconds = time.monotonic() - start
        assert copy.returncode == 0
        assert hashlib.sha256((tmp_path / "copy").read_bytes()).digest() == hashlib.sha256(data).digest()
        mesh["n2"].restart(wait=False)
        resumed = keystroke()
    print(
        f"\nssh: login {login:.1f} s; 1 MB in {seconds:.1f} s; a keystroke's echo {statistics.median(idle):.3f} s, "
        f"during the copy {statistics.median(busy):.3f} s, after the relay's crash {resumed:.1f} s"
    )


def test_mqtt_delivers_each_message_once_and_in_order_through_a_relays_crash(mesh, tmp_path):
    need("mosquitto", "mosquitto_pub", "mosquitto_sub")
    broker = "-h", mesh["n4"].address, "-q", "2", "-t", "well/level"
    (tmp_path / "conf").write_text("listener 1883\nallow_anonymous true\n")
    readings = [f"{number} cm\n" for number in range(200)]
    with serving(mesh["n4"], "-t", 1883, "mosquitto", "-c", tmp_path / "conf"):
        wait_answering(mesh["n2"], mesh["n4"].address)
        mesh["n1"].run("mosquitto_pub", *broker, "--retain", "-m", "retained")
        with (
            running(mesh["n2"], "mosquitto_sub", *broker, "-C", "201", "-W", "180", stdout=PIPE) as reader,
            running(mesh["n1"], "mosquitto_pub", *broker, "-l", stdin=PIPE) as sensor,
        ):
            assert reader.stdout.readline() == "retained\n"
            start = time.monotonic()
            print(*readings[:100], sep="", end="", file=sensor.stdin, flush=True)
            assert [reader.stdout.readline() for _ in range(100)] == readings[:100]
            seconds = time.monotonic() - start
            mesh["n3"].restart(wait=False)
            print(*readings[100:], sep="", end="", file=sensor.stdin, flush=True)
            assert reader.stdout.readlines() == readings[100:]
    print(f"\nMQTT: 100 messages at QoS 2 in {seconds:.1f} s")


@contextlib.contextmanager
def avahi(host, folder, settings, then):
    """Avahi with a D-Bus of its own, and Debian's settings but for these. Yields all that it and `then` print."""
    folder.mkdir(exist_ok=True)
    script = f"""{OWN_RUN}; hostname {host.name}; mount --bind {folder} /etc/avahi/services
        sed 's/^.server.$/&\\n{settings}/' /etc/avahi/avahi-daemon.conf > /run/avahi.conf
        dbus-daemon --system --fork
        avahi-daemon --no-rlimits -f /run/avahi.conf &
        {then}"""
    log = folder.with_suffix(".log")
    with log.open("w") as output, running(host, *APART, script, stdout=output, stderr=STDOUT):
        try:
            wait_for(lambda: "Server startup complete" in log.read_text(), "Avahi to start")
            yield log.read_text
        finally:
            print(log.read_text())


def test_avahi_finds_a_service_and_its_address(mesh, tmp_path):
    need("avahi-daemon", "avahi-browse", "dbus-daemon")
    (tmp_path / "server").mkdir()
    (tmp_path / "server/printer.service").write_text(PRINTER)
    if not mesh.tap:
        with avahi(mesh["n4"], tmp_path / "server", "", "wait") as said:
            assert "crelay0" not in said()  # so the docs must go on naming the setting
    settings = "" if mesh.tap else "allow-point-to-point=yes"
    browse = "stdbuf -oL avahi-browse --no-fail --parsable --resolve _ipp._tcp"
    found = rf'=;crelay0;IPv4;Barn\\032printer;.*;n4\.local;{mesh["n4"].address};631;"paper=A4"'
    with avahi(mesh["n4"], tmp_path / "server", settings, "wait") as server:
        wait_for(lambda: "successfully established" in server(), "the service to be published")
        start = time.monotonic()
        with avahi(mesh["n1"], tmp_path / "client", settings, browse) as said:
            wait_for(lambda: re.search(found, said()), "the printer to be found")
            seconds = time.monotonic() - start
    print(f"\nAvahi: found and resolved {seconds:.1f} s after the client's Avahi was started")


@pytest.mark.parametrize("size, hertz, samples", [("1k", 20, 100), ("60k", 1, 5)])
def test_cyclone_dds_discovers_its_peer_and_loses_no_reliable_sample(mesh, size, hertz, samples):
    need("ddsperf")
    perf = "stdbuf", "-oL", "ddsperf", "-D", "120", "-k", "all"
    with (
        running(mesh["n4"], *perf, "pub", f"{hertz}Hz", "size", size, stdout=PIPE),
        running(mesh["n1"], *perf, "sub", stdout=PIPE) as reader,
    ):
        for report in reader.stdout:
            print(report, end="")
            if (counts := re.search(r"size \d+ total (\d+) lost (\d+)", report)) and int(counts[1]) >= samples:
                break
        else:
            pytest.fail(f"fewer than {samples} samples came")
    assert int(counts[2]) == 0
