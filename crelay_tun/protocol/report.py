"""What a node tells its host: running counters, events, and a snapshot of its tables."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Final

from crelay_tun.protocol.phy import Phy
from crelay_tun.protocol.udp.report import WireReport
from crelay_tun.protocol.view import Member, Reception, Wired
from crelay_tun.secure.certificates import Certificate, Notice

AIR_USES: Final = ("header", "data", "resend", "preemptive", "repair", "feedback", "control")
AIR_IN_USE: Final = 0.92  # share of a path's time that is left once hosts have answered and hellos have gone


def goodput_mbps(seconds: float) -> float:
    """Of IP packets, where a full one takes this much air."""
    return AIR_IN_USE * 1500 * 8e-6 / seconds


@dataclass(slots=True)
class Counters:
    """Totals since the start, to which every part adds. Keys are constants of the code, never a peer's text."""

    packets_sent: int = 0  # taken from the host
    bytes_sent: int = 0
    packets_delivered: int = 0  # handed to the host
    bytes_delivered: int = 0
    packets_relayed: int = 0
    dropped: Counter[str] = field(default_factory=Counter)  # packets, by reason
    handshakes: int = 0
    queue_delay_seconds: float = 0.0  # summed over the packets that left the source's queue
    queue_departures: int = 0

    frames_sent: int = 0
    frames_whole: int = 0
    frames_repaired: int = 0  # damaged, with header and announcements recovered
    frames_beyond_repair: int = 0
    frames_combined: int = 0  # of the whole ones: made from two radios' damaged copies
    rejected: Counter[str] = field(default_factory=Counter)  # frames: foreign, version, forged, stale, malformed
    packets_repaired: int = 0  # decoded from damaged bytes
    packets_overheard: int = 0  # decoded with bytes that were meant for an earlier hop
    saved_by_repair: int = 0  # bytes
    saved_by_overhearing: int = 0
    amps_estimates: int = 0  # those that a later decoding could check
    amps_error_bytes: int = 0  # summed distance from the true errors of the worst block
    amps_underestimates: int = 0
    air_seconds: dict[str, float] = field(default_factory=lambda: dict.fromkeys(AIR_USES, 0.0))
    air_by_rate: dict[str, float] = field(default_factory=dict)  # the same seconds, by the rate's name

    def count_sent(self, rate: Phy, size: int, uses: list[tuple[str, int]], has_data: bool) -> None:
        air, seconds, per_byte = self.air_seconds, rate.airtime(size), 8e-6 / rate.mbps
        self.air_by_rate[rate.name] = self.air_by_rate.get(rate.name, 0.0) + seconds
        for use, count in uses:
            air[use] += count * per_byte
            seconds -= count * per_byte
        air["header" if has_data else uses[0][0]] += seconds
        self.frames_sent += 1


@dataclass(frozen=True)
class Event:
    """Something worth a line in the log."""

    text: str
    warning: bool = False


@dataclass(frozen=True)
class ExpectedGoodput:
    """What one direction of a link should carry, if it has the air to itself."""

    rate: str  # by name; empty for a fixed rate that this release does not know
    goodput_mbps: float  # of IP packets


def wire_as_link(wire: Wired) -> tuple[Reception, ExpectedGoodput]:
    return Reception(wire.loss, 0.0, 0.0, wire.loss), ExpectedGoodput("", goodput_mbps(max(1e-7, wire.seconds)))


@dataclass(frozen=True)
class AdapterReport:
    """What the node has found out about its adapter and driver."""

    body: int  # bytes of the longest frame body in use
    body_found: bool  # longer ones vanish
    stuck: str | None  # the rate that it sends at, whatever it is asked
    ignored: tuple[str, ...]  # or the rates that it replaces with others
    echoes: str  # its reports of sent frames: "none", "sound", "early" or "late"
    shares: tuple[int, ...] = ()  # the node's other radios on the same channel
    sent_seconds: float = 0.0  # of air since the start, each frame with the wait before it
    heard_seconds: float = 0.0  # the same for all frames like ours, other meshes' and illegible ones too


@dataclass(frozen=True)
class NeighbourReport:
    """One neighbour, over one link. Radios that share a channel are one link, under the lowest index."""

    id: int
    name: str
    inbound: Reception
    outbound: Reception | None  # None while it does not report hearing this node
    signal_dbm: float | None
    mbps: float | None  # the rate at which it is really heard
    silent_seconds: float
    expected: ExpectedGoodput | None = None  # of the way out, at the rate in use just now
    radio: int | None = 0
    wire: str | None = None


@dataclass(frozen=True)
class RouteReport:
    member: Member
    path: tuple[int, ...]  # ids, from this node to the member
    helpers: tuple[int, ...]  # nodes off the path that carry on what they overhear
    cost: float  # expected seconds of air time for a full packet
    over: tuple[str, ...] = ()  # for each hop, "radio" or "wire"
    radios: tuple[int, ...] = ()  # this node's that carry it; none if the first hop is a wire

    @property
    def goodput_mbps(self) -> float:
        return goodput_mbps(self.cost)


@dataclass(frozen=True)
class LostReport:
    member: Member
    heard_by: Member  # the node before it on its last path; perhaps this one
    silent_seconds: float
    stopped: bool  # it said goodbye


@dataclass(frozen=True)
class AirReport:
    """Shares of the last few seconds on one channel."""

    senders: dict[int, float]  # by id, this node included; the greatest first
    unknown: float  # frames like ours from no known node
    unanswering_seconds: float | None = None  # the longest that a node has been heard and not become a neighbour

    @property
    def used(self) -> float:
        return min(1.0, sum(self.senders.values()) + self.unknown)


@dataclass(frozen=True)
class ChannelReport:
    """Radios that hear each other, directly or not. Nodes do not tell their frequencies."""

    radios: dict[int, int]  # by id: the index of that node's radio on it
    links: dict[tuple[int, int], Reception]  # by sender and receiver
    expected: dict[tuple[int, int], ExpectedGoodput]


@dataclass(frozen=True)
class MembersReport:
    authority: str  # its fingerprint
    notice: Notice
    certificates: tuple[Certificate, ...]  # that this node has seen, revoked or not
    problems: tuple[str, ...]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Report:
    me: Member
    neighbours: tuple[NeighbourReport, ...]
    routes: tuple[RouteReport, ...]
    links: dict[tuple[int, int], Reception]  # every link between reachable nodes, by sender and receiver
    problems: tuple[str, ...]  # what is wrong now, each with its remedy
    tables: dict[str, tuple[int, int]]  # each table's size and bound
    expected: dict[tuple[int, int], ExpectedGoodput] = field(default_factory=dict)  # each at its best rate
    radios: dict[int, AdapterReport] = field(default_factory=dict)  # by index
    notes: tuple[str, ...] = ()  # what the node has worked round
    # `links` sums up each pair. These tell the links apart, unless every node has just one radio.
    channels: tuple[ChannelReport, ...] = ()
    wired: dict[tuple[int, int], Wired] = field(default_factory=dict)  # by sender and receiver
    wires: tuple[WireReport, ...] = ()
    members: MembersReport | None = None  # with node keys
    lost: tuple[LostReport, ...] = ()
    air: dict[int, AirReport] = field(default_factory=dict)  # by the lowest index of the radios on a channel
