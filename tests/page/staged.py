"""The real listener, in a network namespace of its own, before a daemon that shows whatever a test sets."""

import contextlib
import dataclasses
import heapq
import math
import random
import socket
import time
from ipaddress import ip_interface

from crelay_tun.host.control.serving import CpuAllowance
from crelay_tun.host.web.server import WebServer
from crelay_tun.protocol.report import ExpectedGoodput, NeighbourReport, RouteReport
from crelay_tun.protocol.view import Member, Reception
from tests.host import samples

WHERE = ("127.0.0.1", 9777)
URL = "http://127.0.0.1:9777/"


def way(signal_dbm):
    snr = signal_dbm + 95
    return {"signal_dbm": signal_dbm, "snr": snr, "lost": 0.0, "damaged": 0.2, "rate": "mcs2", "goodput_mbps": snr}


def reading(inbound, outbound, **more):
    links = [{"radio": "wlan1", "in": inbound, "out": outbound}]
    return {"id": None, "name": "", "state": "both", "note": "", "strangers": [], "links": links} | more


class Staged:
    def __init__(self):
        self.allowance, self.diagnostics = CpuAllowance(), self
        self.shown, self.reading = samples.snapshot(), reading(way(-80), way(-82))
        self.snapshot_cpu = 0.0
        self.snapshots, self.aims, self.log = [], [], []

    def snapshot(self):
        self.snapshots.append(time.monotonic())
        self.allowance.charge(self.snapshot_cpu)
        return dataclasses.replace(self.shown, uptime=time.monotonic() % 1e4)

    def aim(self, node, viewer=False):
        assert viewer
        self.aims.append(node)
        return self.reading

    @contextlib.contextmanager
    def serving(self, host):
        bound = host.socket(kind=socket.SOCK_STREAM)
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bound.bind(("", WHERE[1]))
        with contextlib.closing(WebServer(bound, self, lambda text, _: self.log.append(text))) as server:
            yield server


def county(count):
    """A snapshot of so many nodes, one in each cell of a grid, whose links slow with distance."""
    rng, side = random.Random(1), math.ceil(math.sqrt(count))
    places = {n + 1: (n % side + 0.8 * rng.random(), n // side + 0.8 * rng.random()) for n in range(count)}
    members = {
        n: Member(n, 1, f"farm-{n}", False, 1500, (ip_interface(f"10.77.{n >> 8}.{n & 255}/16"),), ()) for n in places
    }
    links, expected, near = {}, {}, {n: [] for n in places}
    for a in places:
        for b in places:
            if a != b and (far := math.dist(places[a], places[b])) < 1.8:
                snr = 10 - 33 * math.log10(far)
                links[a, b] = Reception(0.05 * far, 0.2 * far, 0.002, 0.0, snr, 3.0)
                expected[a, b] = ExpectedGoodput(f"mcs{min(7, int(snr / 3))}", min(38, 2 * snr))
                near[a].append(b)
    routes, queue = {}, [(0.0, (1,))]
    while queue:
        cost, path = heapq.heappop(queue)
        if path[-1] not in routes:
            routes[path[-1]] = RouteReport(members[path[-1]], path, (), cost)
            for b in near[path[-1]]:
                heapq.heappush(queue, (cost + 0.011 / expected[path[-1], b].goodput_mbps, (*path, b)))
    del routes[1]
    heard = [NeighbourReport(n, members[n].name, links[n, 1], links[1, n], -80, 6, 0, expected[1, n]) for n in near[1]]
    return samples.snapshot(
        me=members[1], neighbours=tuple(heard), routes=tuple(routes.values()), links=links, expected=expected
    )
