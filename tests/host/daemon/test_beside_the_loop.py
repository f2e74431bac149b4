"""The log, systemd's notices, the threads' share of the CPU, and the rule for accepted routes."""

import math
import os
import socket
from ipaddress import ip_network
from types import SimpleNamespace

import pytest

from crelay_tun.host.control import serving
from crelay_tun.host.daemon import log, notify
from crelay_tun.host.tun import routes


def logged(tmp_path, write, clock=lambda: 0.0):
    with open(tmp_path / "log", "ab") as file:
        out = log.Log(file.fileno(), clock)
        write(out)
        out.close()
    return (tmp_path / "log").read_text().splitlines()


def test_a_peers_text_stays_one_plain_line(tmp_path):
    (line,) = logged(tmp_path, lambda out: out("a\n<0>b\x1b[2J\u202e é", True))
    assert line.endswith(r" warning: a\n<0>b\x1b[2J\u202e é")


def test_the_journal_gets_priorities_and_no_time(tmp_path, monkeypatch):
    (tmp_path / "log").touch()
    status = (tmp_path / "log").stat()
    monkeypatch.setenv("JOURNAL_STREAM", f"{status.st_dev}:{status.st_ino}")
    assert logged(tmp_path, lambda out: (out("up"), out("bad", True))) == ["<6>up", "<4>bad"]


def test_a_storm_of_lines_is_cut_short_and_counted(tmp_path):
    lines = logged(tmp_path, lambda out: [out("again") for _ in range(log.BURST + 700)])
    assert len(lines) == log.BURST + 1 and lines[-1].endswith("700 log lines were left out")


def test_a_log_that_nobody_reads_blocks_nobody():
    reader, writer = os.pipe()
    seconds = iter(range(10**6))
    out = log.Log(writer, lambda: next(seconds))
    for _ in range(2000):
        out("x" * 1000)
    assert out._lines.qsize() <= log.BURST + 1
    os.close(reader)
    out.close()
    os.close(writer)


def test_notices_reach_a_socket_in_the_file_system(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("notify")
        monkeypatch.setenv("NOTIFY_SOCKET", "/proc/self/cwd/notify")
        notify.notify("RELOADING=1", "MONOTONIC_USEC=5")
        assert manager.recv(100) == b"RELOADING=1\nMONOTONIC_USEC=5"


@pytest.mark.parametrize(
    ("usec", "ours", "seconds"),
    [("30000000", True, 10), ("30000000", False, math.inf), ("0", True, math.inf), ("x", True, math.inf)],
)
def test_the_watchdogs_interval(monkeypatch, usec, ours, seconds):
    monkeypatch.setenv("WATCHDOG_USEC", usec)
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid() + (not ours)))
    assert notify.watchdog_interval() == seconds


def test_endless_requests_get_only_their_share_of_a_core(monkeypatch):
    clock = SimpleNamespace(now=100.0, cpu=0.0, monotonic=lambda: clock.now, thread_time=lambda: clock.cpu)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr(serving, "time", clock)
    allowance = serving.CpuAllowance()
    for number in range(1, 2001):
        with allowance:
            clock.now, clock.cpu = clock.now + 0.01, clock.cpu + 0.01
        if number == 10:
            assert clock.now == pytest.approx(100.1)  # a few have no wait
    assert clock.cpu / (clock.now - 100) == pytest.approx(serving.CPU_SHARE, rel=0.05)


@pytest.mark.parametrize(
    ("prefix", "own", "loser"),
    [
        ("192.168.1.128/25", "192.168.1.0/24", True),
        ("10.1.2.3/32", "10.0.0.0/8", True),
        ("fd00:1::/64", "fd00::/8", True),
        ("0.0.0.0/1", "0.0.0.0/0", True),
        ("2000::/3", "::/0", True),
        ("192.168.5.0/24", "0.0.0.0/0", False),
        ("192.168.5.0/24", "128.0.0.0/1", False),  # another VPN's default route, in halves
        ("0.0.0.0/0", "0.0.0.0/0", False),  # ours has the higher metric
        ("192.168.0.0/16", "192.168.1.0/24", False),
        ("192.168.2.0/24", "192.168.1.0/24", False),
        ("::/1", "0.0.0.0/0", False),
    ],
)
def test_which_prefixes_would_displace_a_route(prefix, own, loser):
    assert routes.displaced(ip_network(prefix), [ip_network(own)]) == (ip_network(own) if loser else None)
