"""Chosen flows that run together, each with its own kind of load."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from crelay_tun.lab.sim import scenes
from crelay_tun.lab.sim.bounds import Flow
from crelay_tun.lab.sim.loads import Download, Periodic
from crelay_tun.lab.sim.network import Network
from crelay_tun.lab.sim.scenes import GRACE, Figures
from crelay_tun.lab.sim.traffic import (
    FULL_PACKET,
    IN_TIME,
    LOST_PING,
    MBITS_A_PACKET,
    PICTURES,
    PING_PERIOD,
    WARM_UP,
    overload,
    pinger,
)

KINDS = ("udp", "tcp", "video", "call", "messages", "ping")
PACED = ("udp", "video")  # the kinds that take a rate
VIDEO_MBITS = 2.0  # where none is given


@dataclass(frozen=True)
class Load:
    flow: Flow
    kind: str = "udp"
    mbits: float | None = None  # without it, UDP overloads the path


def run_together(net: Network, loads: Sequence[Load], seconds: float) -> list[Figures]:
    """Each flow's `corrupt`, and what it has of `mbit_per_s`, `in_time`, `lost` and `median_ms`."""
    phases = net.rng(f"phases/{net.now}")
    flows = [_start(net, load, phases.random()) for load in loads]
    net.run(WARM_UP)
    before = [flow.mbits() for flow in flows]
    net.run(seconds)
    rates = [(flow.mbits() - then) / seconds for flow, then in zip(flows, before, strict=True)]
    net.run(GRACE)
    return [{"mbit_per_s": rate} | flow.finish() for flow, rate in zip(flows, rates, strict=True)]


class _Transfer:
    def __init__(self, net: Network, flow: Flow) -> None:
        self._download = Download(net, flow.source, flow.goal)

    def mbits(self) -> float:
        return self._download.segments * MBITS_A_PACKET

    def finish(self) -> Figures:
        return {"corrupt": self._download.stop()}


class _Datagrams:
    """`limit` is the delay within which a burst is in time."""

    def __init__(self, ways: list[Periodic], limit: float | None = None) -> None:
        self._ways, self._limit = ways, limit

    def mbits(self) -> float:
        return statistics.fmean(8e-6 * len(way.stream.arrived) * way.stream.size for way in self._ways)

    def finish(self) -> Figures:
        delays = [delay for way in self._ways for delay in way.delays(WARM_UP, GRACE)]
        return _delays(delays, self._limit) | {"corrupt": sum(way.stop() for way in self._ways)}


class _Pings:
    def __init__(self, net: Network, flow: Flow, phase: float) -> None:
        self._net, self._start = net, net.now
        self._out, self._back = pinger(net, flow.source, flow.goal)
        self._out.start(PING_PERIOD, phase * PING_PERIOD)

    def mbits(self) -> float:
        return 8e-6 * len(self._back.arrived) * self._back.size

    def finish(self) -> Figures:
        out, back, first, last = self._out, self._back, self._start + WARM_UP, self._net.now - GRACE
        out.stop()
        trips = [back.arrived.get(number, math.inf) - at for number, at in out.sent.items() if first <= at < last]
        return _delays(trips, None) | {"corrupt": sum(way.corrupt + way.misdelivered for way in (out, back))}


def _start(net: Network, load: Load, phase: float) -> _Transfer | _Datagrams | _Pings:
    source, goal, _ = load.flow

    def both_ways(period: float, size: int, limit: float) -> _Datagrams:
        there = Periodic(net, source, goal, period, size, phase)
        return _Datagrams([there, Periodic(net, goal, source, period, size, (phase + 0.5) % 1)], limit)

    match load.kind:
        case "tcp":
            return _Transfer(net, load.flow)
        case "ping":
            return _Pings(net, load.flow, phase)
        case "call":
            return both_ways(scenes.CALL_PERIOD, scenes.CALL_PACKET, scenes.CALL_IN_TIME)
        case "messages":
            return both_ways(scenes.MESSAGE_PERIOD, scenes.MESSAGE_PACKET, scenes.MESSAGE_IN_TIME)
        case "video":
            burst = max(1, round((load.mbits or VIDEO_MBITS) / MBITS_A_PACKET / PICTURES))
            return _Datagrams([Periodic(net, source, goal, 1 / PICTURES, FULL_PACKET, phase, burst)], IN_TIME)
    offered = load.mbits / MBITS_A_PACKET if load.mbits else overload(net, load.flow)
    return _Datagrams([Periodic(net, source, goal, 1 / offered, FULL_PACKET, phase)])


def _delays(delays: list[float], limit: float | None) -> Figures:
    """The median is of all where there is a limit to meet, and else of those that arrived."""
    if not delays:
        return {}
    counted = delays if limit else [delay for delay in delays if delay < math.inf] or delays
    figures = {
        "lost": delays.count(math.inf) / len(delays),
        "median_ms": 1000 * min(LOST_PING, statistics.median(counted)),
    }
    return figures | ({"in_time": statistics.fmean(delay <= limit for delay in delays)} if limit else {})
