"""All that the daemon knows at one moment, copied so that any thread may read it, and what it says about health."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from crelay_tun.host.config.config import Config
from crelay_tun.host.control import health
from crelay_tun.host.radio.settings import RadioState, RadioStatus
from crelay_tun.protocol.report import Counters, NeighbourReport, Report
from crelay_tun.protocol.view import Member

# With one frame in fifty damaged, this many whole ones in a row have a chance of 1 in 24,000.
FRAMES_TO_JUDGE_DAMAGE = 500
GREETING_SECONDS = 4.0  # within which a node that hears this one answers its challenge


@dataclass(frozen=True)
class WireStatus:
    name: str  # the device, or the address as it was given; a neighbour's report names its wire so
    kind: str  # the setting that asks for it: "link", "peer" or "listen"
    up: bool
    problem: str | None = None


@dataclass(frozen=True)
class Snapshot:
    config: Config
    fingerprints: tuple[str, ...]  # of the sending key, then of a second; no key itself is here
    report: Report
    counters: Counters
    radios: tuple[RadioStatus, ...]
    codec: str
    uptime: float
    metrics: str | None  # where they are served
    host_problems: tuple[str, ...] = ()
    host_notes: tuple[str, ...] = ()
    undelivered: frozenset[int] = frozenset()  # nodes that have a route and get nothing
    overloaded: bool = False  # the CPU cannot keep up
    wires: tuple[WireStatus, ...] = ()
    in_use: frozenset[int] = frozenset()  # nodes that the host is sending to

    @cached_property
    def members(self) -> dict[int, Member]:
        """This node and those that it can reach."""
        return {member.id: member for member in (self.report.me, *(route.member for route in self.report.routes))}

    @cached_property
    def heard(self) -> dict[int, list[NeighbourReport]]:
        """Each neighbour's links, the best first."""
        found: dict[int, list[NeighbourReport]] = {}
        for each in sorted(self.report.neighbours, key=_rank):
            found.setdefault(each.id, []).append(each)
        return found

    def summed_up(self, node: int) -> NeighbourReport:
        """A neighbour's best link; and where that is a wire, which has no signal, that of its best radio link."""
        best = self.heard[node][0]
        radio = next((way for way in self.heard[node] if way.radio is not None), best)
        inbound, outbound = replace(best.inbound, snr=radio.inbound.snr, fading=radio.inbound.fading), best.outbound
        if outbound and radio.outbound:
            outbound = replace(outbound, snr=radio.outbound.snr, fading=radio.outbound.fading)
        return replace(best, inbound=inbound, outbound=outbound, signal_dbm=radio.signal_dbm, mbps=radio.mbps)

    def devices(self, indexes: Iterable[int]) -> list[str]:
        wanted = set(indexes)
        return [radio.settings.device for radio in self.radios if radio.index in wanted]

    def link_of(self, neighbour: NeighbourReport) -> tuple[str, str]:
        """The kind and name of the link that it is heard over."""
        if neighbour.wire is not None or neighbour.radio is None:
            return "wire", neighbour.wire or ""
        return "radio", "".join(self.devices([neighbour.radio]))

    def name(self, node: int) -> str:
        return self.members[node].name if node in self.members else ""

    def addresses(self, node: int) -> list[str]:
        return [str(address) for address in self.members[node].addresses] if node in self.members else []

    def problems(self) -> list[str]:
        """What stops or harms the mesh now, nearest cause first."""
        links: list[RadioState | WireStatus] = [*(radio.state for radio in self.radios), *self.wires]
        found = [link.problem for link in links if link.problem]
        if any(link.up for link in links) and not self.report.routes:
            found += self._why_alone()
        return [*found, *self.report.problems, *self.host_problems, *health.lost_nodes(self.report)]

    def full_air(self) -> list[str]:
        """No problem in itself, since any download fills the air."""
        names = {each.id: each.name for each in self.report.neighbours} | {n: m.name for n, m in self.members.items()}
        full = [(index, air) for index, air in self.report.air.items() if health.is_full(air)]
        return [health.full_air("".join(self.devices([index])), air, names) for index, air in full]

    def notes(self) -> list[str]:
        """What is worth knowing, but may be as it should."""
        counters, found = self.counters, [*self.full_air(), *self.host_notes, *self.report.notes]
        if self.report.routes and (foreign := counters.rejected["foreign"]):
            found.append(
                f"{foreign:,} foreign frames were heard: another mesh, or a node with another key, is in range"
            )
        if counters.frames_whole >= FRAMES_TO_JUDGE_DAMAGE and not (
            counters.frames_repaired or counters.frames_beyond_repair
        ):
            found.append(
                "no damaged frame has ever been seen: the links are clean, or the driver discards such frames "
                "and nothing can be repaired; `crelay-tun doctor` says more"
            )
        return found

    def _why_alone(self) -> list[str]:
        report, rejected = self.report, self.counters.rejected
        unanswering = [air.unanswering_seconds for air in report.air.values() if air.unanswering_seconds is not None]
        stopped = bool(report.lost) and all(each.stopped for each in report.lost)
        if any(each.outbound for each in report.neighbours) or 0 <= max(unanswering, default=-1) < GREETING_SECONDS:
            return ["neighbours are heard, but there is no route yet; wait a few seconds, then see `crelay-tun links`"]
        if report.neighbours or unanswering:
            return [
                "other nodes are heard, but none hears this node; check that the adapter injects "
                "(`crelay-tun doctor`), its transmit power, and for noise at the other end"
            ]
        if self.radios and rejected["foreign"]:
            return [
                f"no node of this mesh is heard, but {rejected['foreign']:,} foreign frames were; "
                f"check that the other nodes show the key fingerprint {self.fingerprints[0]}, "
                "or if those are another mesh's, that a node is running, in range and on the same channel"
            ]
        if rejected["version"]:
            return ["only nodes of another wire version are heard; install the same release on all"]
        if stopped:
            return []
        if not self.radios:
            return [
                f"no other node answers; check that one is running with the key {self.fingerprints[0]}, "
                "and that no firewall stops its UDP"
            ]
        return ["no other node is heard; check that one is running, in range and on the same channel"]


def _rank(way: NeighbourReport) -> tuple[bool, float, float]:
    return way.outbound is None, -way.expected.goodput_mbps if way.expected else 0.0, way.inbound.erasure
