"""`crelay-tun demo`, as a user runs it."""

import os
import pty
import re
import select
import signal
import subprocess
from pathlib import Path

import pytest

from crelay_tun.lab.demo.tour import NAMES
from crelay_tun.lab.emulated.station import COMMAND, PATIENCE, wait_for
from tests.mesh.fixtures import emulated, line, need


@pytest.fixture
def environment(tmp_path):
    with emulated(line(2)):  # skips where there are no namespaces
        pass
    return os.environ | {"TMPDIR": str(tmp_path), "COLUMNS": "100"}


def survivors(folder):
    """Processes that inherited this test's TMPDIR."""
    found = []
    for file in Path("/proc").glob("[0-9]*/environ"):
        try:
            found += [file.parent.name] * (f"TMPDIR={folder}\0".encode() in file.read_bytes())
        except OSError:
            continue
    return found


def test_the_demo_moves_a_file_and_accounts_for_it(environment, tmp_path):
    result = subprocess.run([*COMMAND, "demo"], env=environment, text=True, capture_output=True, timeout=5 * PATIENCE)
    assert (result.returncode, result.stderr) == (0, "")
    assert "intact" in result.stdout
    assert int(re.search(r"Path: harbour > .* > farm \((\d) hops\)", result.stdout)[1]) >= 3
    totals = re.search(r"all +([\d,]+) +([\d,]+) +[\d,]+ +([\d.]+) [kM]B +([\d.]+) [kM]B", result.stdout)
    assert all(float(total.replace(",", "")) > 0 for total in totals.groups())
    rates = re.findall(r"^ +[a-z]+ +([\d.]+)(?: +[\d,]+){3} +[\d.]+ ", result.stdout, re.MULTILINE)
    assert len(rates) == len(NAMES) and len(set(rates)) > 1 and max(map(float, rates)) >= 18
    assert not survivors(tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_demo_leaves_nothing(environment, tmp_path, how):
    with subprocess.Popen(
        [*COMMAND, "demo"], env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    ) as demo:
        wait_for(lambda: len(survivors(tmp_path)) >= len(NAMES) + 2, "the daemons to start")
        demo.send_signal(how)
        assert b"Traceback" not in demo.communicate(timeout=PATIENCE)[1]
    assert demo.returncode != 0
    wait_for(lambda: not survivors(tmp_path) and not list(tmp_path.iterdir()), "the clean-up")


def test_the_shell_fetches_a_page_from_the_far_end(environment, tmp_path):
    need("curl", "setsid")
    keyboard, terminal = pty.openpty()
    screen = bytearray()

    def shows(text):
        while select.select([keyboard], [], [], 0)[0]:
            screen.extend(os.read(keyboard, 4096))
        return text in screen

    words = ["setsid", "--ctty", *COMMAND, "demo", "--shell"]
    demo = subprocess.Popen(words, env=environment, stdin=terminal, stdout=terminal, stderr=terminal)
    try:
        wait_for(lambda: shows(b"harbour$ "), "the shell", 3 * PATIENCE)
        os.write(keyboard, b"sleep 600 &\ncurl --retry 50 --retry-delay 1 --retry-connrefused http://10.77.0.6/\n")
        wait_for(lambda: shows(b"Hello from farm"), "the page")
        os.write(keyboard, b"exit 0\n")
        assert demo.wait(PATIENCE) == 0
    finally:
        demo.kill()
        os.close(keyboard)
        os.close(terminal)
    wait_for(lambda: not survivors(tmp_path), "the shell's job to end")
