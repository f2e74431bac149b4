"""A snapshot as Prometheus metrics. docs/metrics.md lists them, and programs rely on the names."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric, SummaryMetricFamily
from prometheus_client.registry import Collector

from crelay_tun import __version__
from crelay_tun.host.control.health import is_full
from crelay_tun.host.control.snapshot import Snapshot
from crelay_tun.host.control.views import show_id
from crelay_tun.protocol.diagnostics.monitor import CLONE, TWIN
from crelay_tun.protocol.report import Counters, NeighbourReport

# These series exist from the start, so that a query finds zero and not nothing.
ALWAYS_DROPPED = {"device": 0}
ALWAYS_REJECTED = dict.fromkeys(("foreign", "version", "forged", "stale", "malformed"), 0)

_RATIOS = {
    "erasure": "Share of full frames never noticed.",
    "damaged": "Share of noticed full frames that have errors.",
    "error": "Share of bad bytes in noticed frames.",
}


def render(snapshot: Snapshot) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Collector(snapshot))
    ProcessCollector(registry=registry)
    return generate_latest(registry)


@dataclass(eq=False)
class _Collector(Collector):
    snapshot: Snapshot

    def collect(self) -> Iterator[Metric]:
        yield from _node(self.snapshot)
        yield from _traffic(self.snapshot.counters)
        yield from _coding(self.snapshot.counters)
        yield from _links(self.snapshot)
        yield from _wires(self.snapshot)
        yield from _air(self.snapshot)
        yield from _mesh(self.snapshot)


def _gauge(name: str, about: str, labels: str, rows: Iterable[tuple[Iterable[str], float | None]]) -> Metric:
    family = GaugeMetricFamily(f"crelay_{name}", about, labels=labels.split())
    for values, value in rows:
        if value is not None:
            family.add_metric(list(values), value)
    return family


def _counter(name: str, about: str, label: str, totals: Mapping[str, float]) -> Metric:
    family = CounterMetricFamily(f"crelay_{name}", about, labels=[label])
    for value, total in totals.items():
        family.add_metric([value], total)
    return family


def _node(snapshot: Snapshot) -> Iterator[Metric]:
    report, config = snapshot.report, snapshot.config
    info = {
        "id": show_id(report.me.id),
        "name": report.me.name,
        "interface": config.interface,
        "version": __version__,
        "key_fingerprint": snapshot.fingerprints[0],
        "rate": config.radios[0].sending.rate_name if config.radios else "",
        "codec": snapshot.codec,
    }
    yield _gauge("node_info", "This node.", " ".join(info), [(info.values(), 1)])
    for name, about, value in (
        ("uptime_seconds", "Time since the daemon started.", snapshot.uptime),
        ("radio_up", "0 while an adapter is away.", all(radio.state.up for radio in snapshot.radios)),
        ("problems", "Problems that status lists.", len(snapshot.problems())),
        ("duplicate_id", "1 while another node has this node's id.", bool({TWIN, CLONE} & {*report.problems})),
        ("cpu_overloaded", "1 while the CPU cannot keep up.", snapshot.overloaded),
        ("neighbours", "Nodes heard directly.", len(snapshot.heard)),
        ("reachable_nodes", "Other nodes with a route.", len(report.routes)),
        ("lost_nodes", "Nodes that have gone with no goodbye.", sum(not each.stopped for each in report.lost)),
    ):
        yield GaugeMetricFamily(f"crelay_{name}", about, value)
    tables = report.tables.items()
    yield _gauge("table_entries", "Size of a table.", "table", (([name], size) for name, (size, _) in tables))
    yield _gauge("table_limit", "Bound of a table.", "table", (([name], bound) for name, (_, bound) in tables))


def _traffic(c: Counters) -> Iterator[Metric]:
    packets = {"sent": c.packets_sent, "delivered": c.packets_delivered, "relayed": c.packets_relayed}
    yield _counter("packets", "Packets from this host, to it, and carried for others.", "direction", packets)
    sizes = {"sent": c.bytes_sent, "delivered": c.bytes_delivered}
    yield _counter("bytes", "Bytes from this host and to it.", "direction", sizes)
    yield _counter("dropped_packets", "Packets given up.", "reason", {**ALWAYS_DROPPED, **c.dropped})
    yield CounterMetricFamily("crelay_handshakes", "Sessions set up or renewed.", c.handshakes)
    yield SummaryMetricFamily(
        "crelay_queue_delay_seconds", "Wait in the source's queue.", c.queue_departures, c.queue_delay_seconds
    )


def _coding(c: Counters) -> Iterator[Metric]:
    yield CounterMetricFamily("crelay_frames_sent", "Frames given to the radio.", c.frames_sent)
    states = {"whole": c.frames_whole, "repaired": c.frames_repaired, "beyond_repair": c.frames_beyond_repair}
    yield _counter("frames_received", "Frames of this mesh that were heard.", "state", states)
    yield CounterMetricFamily(
        "crelay_frames_combined", "Made whole from two radios' damaged copies.", c.frames_combined
    )
    yield _counter("rejected_frames", "Frames that were not accepted.", "reason", {**ALWAYS_REJECTED, **c.rejected})
    recovered = {"repair": c.packets_repaired, "overhearing": c.packets_overheard}
    yield _counter("packets_recovered", "Packets decoded from damaged or overheard bytes.", "by", recovered)
    saved = {"repair": c.saved_by_repair, "overhearing": c.saved_by_overhearing}
    yield _counter("saved_bytes", "Bytes that did not have to be sent again.", "by", saved)
    yield SummaryMetricFamily(
        "crelay_amps_error_bytes", "Distance of estimates from the true errors.", c.amps_estimates, c.amps_error_bytes
    )
    yield CounterMetricFamily("crelay_amps_underestimates", "Estimates that were too low.", c.amps_underestimates)
    yield _counter("air_seconds", "Air time used by this node.", "use", c.air_seconds)
    yield _counter("rate_air_seconds", "The same air time, by rate.", "rate", c.air_by_rate)


def _links(snapshot: Snapshot) -> Iterator[Metric]:
    ups = [(("radio", radio.settings.device), radio.state.up) for radio in snapshot.radios]
    ups += [(("wire", wire.name), wire.up) for wire in snapshot.wires]
    yield _gauge("link_up", "1 while this radio or wire works.", "over via", dict(ups).items())
    who: dict[int, tuple[str, ...]] = {node: (show_id(node), ways[0].name) for node, ways in snapshot.heard.items()}
    labels = "neighbour neighbour_name"
    yield from _heard("neighbour", labels, {who[node]: snapshot.summed_up(node) for node in snapshot.heard})
    each = {(*who[way.id], *snapshot.link_of(way)): way for ways in snapshot.heard.values() for way in reversed(ways)}
    yield from _heard("link", f"{labels} over via", each)


def _heard(prefix: str, labels: str, reports: Mapping[tuple[str, ...], NeighbourReport]) -> Iterator[Metric]:
    rows = reports.items()
    ways = [((*who, way), link) for who, n in rows for way, link in (("in", n.inbound), ("out", n.outbound)) if link]
    for ratio, about in _RATIOS.items():
        values = ((who, getattr(link, ratio)) for who, link in ways)
        yield _gauge(f"{prefix}_{ratio}_ratio", about, f"{labels} direction", values)
    yield _gauge(f"{prefix}_signal_dbm", "Received signal.", labels, ((who, n.signal_dbm) for who, n in rows))
    rates = ((who, n.mbps and n.mbps * 1e6 / 8) for who, n in rows)
    yield _gauge(f"{prefix}_rate_bytes_per_second", "The 802.11 rate at which it is heard.", labels, rates)
    ratios = ((who, link.snr) for who, link in ways)
    yield _gauge(f"{prefix}_snr_db", "Mean signal over the noise, as damage shows it.", f"{labels} direction", ratios)
    goodputs = ((who, n.expected.goodput_mbps * 1e6 / 8) for who, n in rows if n.expected)
    yield _gauge(f"{prefix}_goodput_bytes_per_second", "What the way out should carry alone.", labels, goodputs)
    silences = ((who, n.silent_seconds) for who, n in rows)
    yield _gauge(f"{prefix}_silent_seconds", "Time since it was last heard.", labels, silences)


def _wires(snapshot: Snapshot) -> Iterator[Metric]:
    """Those that stand by too. A node that calls one listener from two addresses has one series."""
    labels = "neighbour neighbour_name over via"
    trips: dict[tuple[str, ...], float] = {}
    sizes: Counter[tuple[str, ...]] = Counter()
    for end in snapshot.report.wires:
        who = show_id(end.node), snapshot.name(end.node), "wire", end.name
        trips[who] = min(end.round_trip_seconds, trips.get(who, end.round_trip_seconds))
        sizes.update({(*who, "sent"): end.bytes_sent, (*who, "received"): end.bytes_received})
    yield _gauge("link_round_trip_seconds", "Over a wire.", labels, trips.items())
    family = CounterMetricFamily("crelay_link_bytes", "UDP payload on a wire.", labels=[*labels.split(), "direction"])
    for values, total in sizes.items():
        family.add_metric(values, total)
    yield family


def _air(snapshot: Snapshot) -> Iterator[Metric]:
    airs = [("".join(snapshot.devices([index])), air) for index, air in snapshot.report.air.items()]
    yield _gauge("air_used_ratio", "Share of the air in use.", "via", (([via], air.used) for via, air in airs))
    yield _gauge("air_full", "1 while the air is full.", "via", (([via], is_full(air)) for via, air in airs))
    shares = (((via, show_id(n), snapshot.name(n)), share) for via, air in airs for n, share in air.senders.items())
    yield _gauge("air_sender_ratio", "Share of the air that one node takes.", "via id name", shares)


def _mesh(snapshot: Snapshot) -> Iterator[Metric]:
    report = snapshot.report
    who = {node: (show_id(node), member.name) for node, member in snapshot.members.items()}
    labels = "destination destination_name"
    costs = ((who[route.member.id], route.cost) for route in report.routes)
    yield _gauge("path_cost_seconds", "Expected air time to get a full packet there.", labels, costs)
    goodputs = ((who[route.member.id], route.goodput_mbps * 1e6 / 8) for route in report.routes)
    yield _gauge("path_goodput_bytes_per_second", "What the path should carry alone.", labels, goodputs)
    hops = ((who[route.member.id], len(route.path) - 1) for route in report.routes)
    yield _gauge("path_hops", "Hops on the best path.", labels, hops)
    failing = ((who[route.member.id], route.member.id in snapshot.undelivered) for route in report.routes)
    yield _gauge("path_undelivered", "1 while packets are sent there and none is delivered.", labels, failing)
    nodes = (((*who[n], str(m.addresses[0].ip) if m.addresses else ""), 1) for n, m in snapshot.members.items())
    yield _gauge("mesh_node_info", "A node of the mesh.", "id name address", nodes)
    lost = (
        ((show_id(e.member.id), e.member.name, "stopped" if e.stopped else "lost", e.heard_by.name), e.silent_seconds)
        for e in report.lost
    )
    yield _gauge(
        "lost_node_silent_seconds", "Time since a node that has gone was heard.", "id name state heard_by", lost
    )
    links = [((*who[a], *who[b]), link) for (a, b), link in report.links.items() if a in who and b in who]
    for ratio in ("erasure", "damaged"):
        values = ((ends, getattr(link, ratio)) for ends, link in links)
        yield _gauge(f"mesh_link_{ratio}_ratio", _RATIOS[ratio], "source source_name target target_name", values)
