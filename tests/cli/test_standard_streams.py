"""What a shell can do to a command's input and output."""

import os
import shlex
import subprocess

import pytest

from crelay_tun.lab.emulated.client import environment
from crelay_tun.lab.emulated.station import COMMAND


def shell(line, **options):
    done = subprocess.run(
        f"{shlex.join(COMMAND)} {line}", shell=True, stderr=subprocess.PIPE, text=True, env=environment(), **options
    )
    return done.returncode, done.stderr


@pytest.mark.parametrize("line", ["keygen", "--help"])
def test_a_full_disk_is_one_line(line):
    error = "crelay-tun: cannot write the output: No space left on device; send it to another place\n"
    assert shell(f"{line} > /dev/full") == (1, error)


def test_a_closed_pipe_is_no_fault_of_the_adapter():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer) as pipe:
        assert shell("doctor --radio absent0", stdout=pipe) == (1, "")


def test_closed_streams_are_empty_ones():
    code, error = shell("notice - <&- >&-")
    assert code == 1 and error.startswith("crelay-tun: standard input is no notice file;")
