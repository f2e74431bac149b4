"""The simulator's TCP, over a bottleneck whose rate, delay and losses are known."""

import math
import random
from collections import Counter
from functools import partial

import pytest

from crelay_tun.lab.contention import Channels
from crelay_tun.lab.emulated.shapes import line
from crelay_tun.lab.sim.loads import Download, load_page
from crelay_tun.lab.sim.network import Network
from crelay_tun.lab.sim.tcp.connection import connect
from crelay_tun.lab.sim.tcp.segments import ACK, MSS, Segment, decode, encode
from crelay_tun.protocol.endpoint import headers, tcp_acks

RATE, DELAY = 1000, 0.02  # full packets a second; seconds one way


class Pipe(Network):
    """`extra(node, segment)` is a packet's further delay, and infinite if it is lost."""

    def __init__(self, extra=lambda node, segment: 0, queue=0.05):
        super().__init__(line(2), None, 1)
        self.air, self.extra, self.queue, self.free, self.sent = Channels([]), extra, queue, Counter(), []

    def send(self, node, packet):
        self.sent.append((self.now, node, segment := decode(packet)))
        if self.free[node] - self.now <= self.queue:
            self.free[node] = max(self.free[node], self.now) + len(packet) / 1500 / RATE
            when = self.free[node] + DELAY + self.extra(node, segment)
            self.at(when, partial(self.deliver, self.destination(packet), packet))

    def totals(self):
        return Counter()


def once(*numbers, delay=math.inf):
    """Befalls the first copy of each of these segments."""
    left = {1 + MSS * number for number in numbers}

    def extra(node, segment):
        hit = segment.size and segment.sequence in left
        left.difference_update([segment.sequence] if hit else [])
        return delay if hit else 0

    return extra


def transfer(net, segments):
    near, far = connect(net, "n1", "n2")
    near.write(segments * MSS)
    return net.run_until(lambda: far.received == segments * MSS, 30, 0.001), near.sender


def test_the_products_queue_reads_its_packets():
    packet = encode(Segment(1, 5000, ACK, 7, 3, blocks=((7000, 9000),)), bytes(range(8)), b"\0\1\0\2", 1)
    assert headers.checksum(packet[:20]) == b"\0\0" and headers.classify(packet, 0)[2] == 20
    assert tcp_acks.pure_ack(packet, 0, 20)[1:] == (5000, ((7000, 9000),))
    full = encode(Segment(1, 1, ACK, 7, 3, MSS), bytes(8), bytes(4), 1)
    assert len(full) == 1500 and decode(full).size == MSS
    assert decode(full[:-1] + b"\1") is None and decode(full[:25] + b"\1" + full[26:]) is None


def test_slow_start_sends_ten_segments_and_then_twenty():
    transfer(net := Pipe(), 30)
    rounds = Counter(int(time / (2 * DELAY + 0.0005)) for time, _, segment in net.sent if segment.size)
    assert rounds == {1: 10, 2: 20}


def test_a_transfer_fills_the_path_with_an_ack_for_two_segments():
    download = Download(net := Pipe(), "n1", "n2")
    net.run(4)
    senders = Counter(node for _, node, _ in net.sent)
    assert download.segments > 0.92 * 4 * RATE and 0.5 < senders["n2"] / senders["n1"] < 0.58
    assert download.source.sender.timeouts == 0 < download.source.sender.repeats


def test_losses_in_one_window_are_each_sent_once_and_cost_three_tenths():
    seconds, sender = transfer(Pipe(once(12, 15, 16)), 60)
    assert (sender.repeats, sender.timeouts) == (3, 0) and seconds < 0.3
    assert sender.cubic.threshold == pytest.approx(0.7 * 22, abs=2)


def test_a_lost_tail_is_probed_before_the_timeout():
    seconds, sender = transfer(Pipe(once(8, 9)), 10)
    assert sender.timeouts == 0 and seconds < 0.28


def test_a_stall_times_out_and_is_undone():
    net = Pipe(queue=9)
    net.at(0.1, lambda: net.free.update(n1=1.0))
    _, sender = transfer(net, 200)
    assert sender.timeouts >= 1 and sender.repeats <= 5 and sender.cubic.window > 20


def test_random_loss_gives_the_square_root_law_and_every_page():
    rng = random.Random(1)
    download = Download(net := Pipe(lambda node, s: math.inf if s.size and rng.random() < 0.01 else 0), "n1", "n2")
    net.run(20)
    assert download.segments / 20 == pytest.approx(math.sqrt(1.5 / 0.01) / (2 * DELAY + 0.002), rel=0.25)
    net = Pipe(lambda node, segment: math.inf if rng.random() < 0.1 else rng.random() * 0.01)
    assert all(0.5 < load_page(net, "n1", "n2")[0] < 20 for _ in range(3)) and not net.strays
