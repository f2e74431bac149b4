"""The loop in virtual time: a real descriptor for the TUN device, and stand-ins for the node, the radio and select."""

import math
import select
import socket
from collections import deque
from types import SimpleNamespace

import pytest

from crelay_tun.host.running import loop
from crelay_tun.host.status.serving import Mailbox
from crelay_tun.protocol.report import Counters
from tests.compiled import replaces_code

pytestmark = replaces_code

RADIO_FD = 1000


class Bench:
    """It is both the node and the radio. Frames arrive at the times in `air`."""

    awaiting = False

    def __init__(self, monkeypatch, air=(), timers=(), until=1.0):
        self.now, self.air, self.timers, self.until = 0.0, deque(air), deque(timers), until
        self.host, self.tun = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK)
        self.calls, self.delays, self.polls = [], [], []
        self.deliveries, self.events, self.counters = deque(), deque(), Counters()
        self.overlay = SimpleNamespace(routes=frozenset(), answers=deque(), speed=SimpleNamespace(questions=()))
        radio = SimpleNamespace(fileno=lambda: RADIO_FD, read=self.read, write=None, tick=abs, deadline=math.inf)
        self.loop = loop.Loop(self, self.tun.fileno(), Mailbox(), lambda now: None)
        self.loop.use({0: radio})
        monkeypatch.setattr(loop, "monotonic", lambda: self.now)
        monkeypatch.setattr(loop, "sleep", self.sleep)
        monkeypatch.setattr(loop, "select", self.select)

    def run(self):
        with self.host, self.tun:
            self.loop.run()
        return self

    def slack(self, now):
        return 0.001

    def sleep(self, seconds):
        self.now += seconds

    def select(self, watched, _, __, timeout):
        ready = select.select([self.tun.fileno()], [], [], 0)[0]
        due = self.air[0] if self.air else math.inf
        if not ready:
            self.now = max(self.now, min(due, self.now + timeout))
        return ready + ([RADIO_FD] if due <= self.now else []), [], []

    def read(self):
        batch = []
        while self.air and self.air[0] <= self.now:
            batch.append((self.air.popleft(), None, None, False))
        return batch

    def receive(self, sent_at, now, signal, mbps, link):
        self.calls.append("frame")
        self.delays.append(now - sent_at)

    def send(self, packet, now):
        self.calls.append("packet")

    def poll(self, now):
        self.calls.append("poll")
        self.polls.append(now)
        while self.timers and self.timers[0] <= now + 1e-12:
            self.timers.popleft()
        self.deadline = self.timers[0] if self.timers else self.until
        self.loop.running = now < self.until - 1e-12
        return []


def test_a_quiet_mesh_never_waits(monkeypatch):
    bursts = [second / 10 + n * 1e-4 for second in range(1, 9) for n in range(8)]
    assert Bench(monkeypatch, bursts).run().delays == [0] * len(bursts)


def test_a_busy_mesh_wakes_about_once_a_millisecond_then_stops_waiting(monkeypatch):
    bench = Bench(monkeypatch, [*(n / 5000 for n in range(2500)), 0.8, 0.8001]).run()
    assert len(bench.delays) == 2502 and max(bench.delays) <= 0.001 + 1e-9
    assert len(bench.polls) < 650
    assert bench.delays[-2:] == [0, 0]


def test_timers_are_kept_to_the_microsecond_while_busy(monkeypatch):
    timers = [0.1 + n * 0.00137 for n in range(100)]
    polls = Bench(monkeypatch, [n / 5000 for n in range(2500)], timers).run().polls
    assert all(any(poll == pytest.approx(timer, abs=1e-7) for poll in polls) for timer in timers)


def test_a_flood_from_the_host_leaves_the_radio_and_timers_their_turns(monkeypatch):
    bench = Bench(monkeypatch, air=[0.0])
    for _ in range(100):
        bench.host.send(b"x")
    calls = bench.run().calls
    assert calls[: loop.TUN_BATCH + 2] == ["frame", *["packet"] * loop.TUN_BATCH, "poll"]
    assert calls.count("packet") == 100


@pytest.mark.parametrize(("work", "stall", "overloaded"), [(0.0002, 0, True), (0.0001, 0, False), (0.00001, 30, False)])
def test_a_loop_that_never_rests_is_overloaded_and_one_stall_is_not(monkeypatch, work, stall, overloaded):
    bench, verdicts = Bench(monkeypatch, [n / 5000 for n in range(35000)], until=7 + stall), set()

    def receive(sent_at, *_):
        bench.now += work + (stall if sent_at == 1 else 0)
        verdicts.add(bench.loop.load.overloaded)

    bench.receive = receive
    bench.run()
    assert (True in verdicts or bench.loop.load.overloaded) == overloaded


def test_a_packet_that_the_device_refuses_is_counted_and_the_next_goes(monkeypatch):
    bench = Bench(monkeypatch)
    bench.deliveries.extend([bytes(1 << 24), b"next"])
    with bench.host.dup() as host:
        bench.run()
        assert (host.recv(100), bench.counters.dropped) == (b"next", {"device": 1})
