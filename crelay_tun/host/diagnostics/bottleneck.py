"""Which hop held a speed test back, and why.

Other traffic on the path itself comes first. Then a path is as fast as its air allows, unless that air is left idle.
So the fullest channel is found. If it has room to spare, a CPU, a wire or a driver is the limit. If not, it is whoever
else uses the channel, or what makes the slowest hop on it slow. Where the evidence fits several causes, all are given.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from math import inf

from crelay_tun.protocol.format import node_stats
from crelay_tun.protocol.format.node_stats import AirUse, LinkCapacity, NodeStats

FULL_AIR = 0.8  # share of the time in use, from which a faster CPU would gain little
IDLE_AIR = 0.5  # and below which something holds the frames back
IDLE_WEAK_AIR = 0.2  # the same on a weak link, which idles while lost reports are waited for
BUSY_CPU = 0.7  # share of the time without rest; two nodes that wait for each other never reach 1
FULL_CPU = 0.9  # and from which it is named before a wire that looks full
LEAST_CPU = 0.45  # the same if the air is in use for less; a node that is held up while it dozes seems to rest
CROWDED = 0.25  # share of the time, or of the bytes, that others must take to be named
NOTICEABLE = 0.1  # and to be mentioned beside another cause
NEARLY = 0.8  # share of what could be had, from which nothing is blamed

QUIRKS = {
    node_stats.STUCK: "sends at rate {rate} whatever it is asked",
    node_stats.SHORT_FRAMES: "loses long frames",
    node_stats.FEWER_RATES: "does not send at the best rates",
}


@dataclass(frozen=True)
class Bottleneck:
    cause: str  # "signal", "busy", "cpu", "driver", "rate", "wire" or "unknown"
    hop: tuple[int, int] | None
    text: str
    also: tuple[str, ...] = ()  # other causes that fit, which the text names too


@dataclass(frozen=True)
class _Hop:
    ends: tuple[int, int]
    link: LinkCapacity
    used: float  # share of the time that its channel was in use, at the busier end
    others: float = 0.0  # the part of that which was not the test's
    crowded: int = 0  # the end that hears most of it
    foreign: float = 0.0  # the part of that which was other Wi-Fi
    senders: tuple[int, ...] = ()  # the nodes off the path that it hears, the busiest first
    channel: int | None = None


class _Usage:
    """One node's shares of the test's time."""

    def __init__(self, before: NodeStats, after: NodeStats, seconds: float) -> None:
        self.links, self.offered = after.links, after.offered - before.offered
        self.senders, self.relayed = after.senders, after.relayed - before.relayed
        self.cpu = min(1.0, max(after.worked - before.worked, after.runnable - before.runnable) / seconds)
        # The answers span a little more than the load did. Other Wi-Fi went on meanwhile; the test's frames did not.
        span, earlier = max(seconds, after.clock - before.clock), {air.radio: air for air in before.airs}
        self.airs = {
            air.radio: AirUse(
                air.radio,
                air.channel,
                (air.sent - old.sent) / seconds,
                (air.heard - old.heard) / seconds,
                (air.foreign - old.foreign) / span,
            )
            for air in after.airs
            if (old := earlier.get(air.radio)) and air.sent >= old.sent
        }


def path_of(source: int, source_stats: NodeStats) -> list[int]:
    return [source, *(node for node, how in source_stats.route if how != node_stats.HELPER)]


def find(
    source: int,
    before: Mapping[int, NodeStats],
    after: Mapping[int, NodeStats],
    seconds: float,
    carried: int,
    packets: int,
    name: Callable[[int], str],
) -> Bottleneck:
    """From the statistics of the nodes on a path, before and after it carried a test's bytes and packets."""
    nodes = {node: _Usage(before[node], after[node], seconds) for node in after if node in before}
    if source not in nodes or len(path := path_of(source, after[source])) < 2:
        return Bottleneck("unknown", None, f"{name(source)} did not say which way the packets went; try again")
    wired = {node for node, how in after[source].route if how == node_stats.WIRE}
    known = [hop for ends in pairwise(path) if (hop := _hop(ends, ends[1] in wired, nodes))]
    silent = [ends for ends in pairwise(path) if all(hop.ends != ends for hop in known)]
    radios = [hop for hop in known if hop.link.radio is not None]
    wires = [hop for hop in known if hop.link.radio is None]
    used = max((hop.used for hop in radios), default=0.0)

    mbps = 8e-6 * carried / seconds
    crowding = _other_traffic(nodes, seconds, carried, packets, name)
    if crowding and mbps < NEARLY * _capacity(known):
        return Bottleneck("busy", min(known, key=lambda hop: hop.link.expected).ends, crowding)
    busiest = max((node for node in path if node in nodes), key=lambda node: nodes[node].cpu)
    if silent:
        text = f"{name(silent[0][0])} gave no statistics: it runs release 0.1, or the path changed meanwhile"
        link = Bottleneck("unknown", None, text)
    else:
        link = _on_the_path(radios, wires, used, mbps, name)
    if crowding:  # the test got about what the path should carry, so that traffic may have gone another way
        link = _both(link, Bottleneck("busy", None, crowding))
    if (cpu := nodes[busiest].cpu) < max(LEAST_CPU, min(BUSY_CPU, used)) or used >= FULL_AIR:
        return link
    at = min(path.index(busiest), len(path) - 2)
    text = (
        f"the daemon on {name(busiest)} was working, or waiting for a CPU, {cpu:.0%} of the time; "
        "stop other busy programs there (see `top`), and check for throttling"
    )
    on_cpu = Bottleneck("cpu", (path[at], path[at + 1]), text)
    # Other traffic loads the CPUs too. And a wire's rate is measured, so one behind a CPU that never rests looks full.
    wire_full = link.cause == "wire" and cpu < FULL_CPU and any(mbps >= NEARLY * hop.link.expected for hop in wires)
    if wire_full or (link.cause == "busy" and any(hop.senders for hop in radios)):
        return _both(link, on_cpu)
    return _both(on_cpu, link) if link.cause == "busy" or (used >= IDLE_AIR and link.hop) else on_cpu


def _both(first: Bottleneck, second: Bottleneck) -> Bottleneck:
    also = tuple(cause for cause in dict.fromkeys((*first.also, second.cause)) if cause != first.cause)
    return Bottleneck(first.cause, first.hop, f"{first.text}. Also, {second.text}", also)


def _on_the_path(
    radios: list[_Hop], wires: list[_Hop], used: float, mbps: float, name: Callable[[int], str]
) -> Bottleneck:
    if wires:
        wire = min(wires, key=lambda hop: hop.link.expected)
        filled = mbps / max(0.001, wire.link.expected)
        if not radios or filled >= min(NEARLY, used):
            return Bottleneck("wire", wire.ends, "the wire, or the network that it crosses, carries no more")
        if used < IDLE_WEAK_AIR:
            text = (
                f"the air was idle {1 - used:.0%} of the time, and the wire should carry {wire.link.expected:.3g} "
                "Mbit/s; that fits loss or delay on the wire, and also a radio's driver that is slow to send"
            )
            return Bottleneck("wire", wire.ends, text, ("driver",))
    return _on_the_air([hop for hop in radios if hop.used >= NEARLY * used], used, mbps, name)


def _capacity(hops: list[_Hop]) -> float:
    """The Mbit/s that these hops should carry alone. Those on one channel take turns."""
    seconds: dict[object, float] = {}
    for hop in hops:
        medium = hop.ends if hop.link.radio is None else hop.channel
        seconds[medium] = seconds.get(medium, 0.0) + 1 / max(0.001, hop.link.expected, hop.link.ideal_driver)
    return 1 / max(seconds.values(), default=inf)


def _other_traffic(
    nodes: Mapping[int, _Usage], seconds: float, carried: int, packets: int, name: Callable[[int], str]
) -> str:
    """What the path's own nodes and helpers sent besides the test. Their air time does not tell the two apart."""
    other, node = max((usage.offered, node) for node, usage in nodes.items())
    if other > CROWDED * (carried + other):
        return f"{name(node)} was sending {8e-6 * other / seconds:.2g} Mbit/s of other traffic"
    relayed, node = max((usage.relayed, node) for node, usage in nodes.items())
    if relayed - packets > CROWDED * relayed:
        heard = ", ".join(map(name, _off_path(nodes[node], None, nodes)))
        text = f"{name(node)} was relaying {(relayed - packets) / seconds:.0f} packets a second of other traffic"
        return f"{text}, and hears {heard} sending" if heard else text
    return ""


def _off_path(usage: _Usage, radio: int | None, nodes: Mapping[int, _Usage]) -> tuple[int, ...]:
    heard = [node for index, node, share in usage.senders if radio in (None, index) and share >= NOTICEABLE / 2]
    return tuple(dict.fromkeys(node for node in heard if node not in nodes))


def _crowding(hop: _Hop, name: Callable[[int], str]) -> str:
    where = f"{min(1.0, hop.others):.0%} of the air at {name(hop.crowded)}"
    survey = "`crelay-tun doctor --survey` there finds a quieter channel"
    if hop.foreign >= NEARLY * hop.others:
        return f"other Wi-Fi took {where}; {survey}"
    if not hop.senders:
        return f"other traffic took {where}, of this mesh or another; see `crelay-tun status` there"
    senders = ", ".join(map(name, hop.senders))
    if hop.foreign >= NOTICEABLE:
        return f"{senders} and other Wi-Fi took {where}; test again when those nodes are quiet, or {survey}"
    return f"{senders} took {where} with other traffic; test again when that has ended"


def _on_the_air(hops: list[_Hop], used: float, mbps: float, name: Callable[[int], str]) -> Bottleneck:
    most = max(each.others for each in hops)
    crowded = min((each for each in hops if each.others >= NEARLY * most), key=lambda each: each.link.expected)
    own = _on_the_link(min(hops, key=lambda hop: hop.link.expected), used, mbps, name)
    # A known fault of the driver comes first: until it is found out, its frames' extra air looks like somebody else's.
    if most < NOTICEABLE or (own.cause == "driver" and used >= IDLE_AIR):
        return own
    busy = Bottleneck("busy", crowded.ends, _crowding(crowded, name))
    if most >= (CROWDED / 2 if crowded.senders else CROWDED):
        return busy
    return _both(own, busy)


def _on_the_link(hop: _Hop, used: float, mbps: float, name: Callable[[int], str]) -> Bottleneck:
    link, sender = hop.link, name(hop.ends[0])
    expected = max(link.expected, mbps)  # the estimate of a new link is cautious
    quirks = [text.format(rate=link.rate) for flag, text in QUIRKS.items() if link.flags & flag]
    if quirks and expected < NEARLY * link.ideal_driver:
        text = f"the driver on {sender} {quirks[0]}, where the signal would allow {link.ideal_driver:.2g} Mbit/s"
        return Bottleneck("driver", hop.ends, f"{text}; see the hardware page")
    weak = expected < NEARLY * link.strong
    if used < (IDLE_WEAK_AIR if weak else IDLE_AIR):
        return Bottleneck(
            "driver",
            hop.ends,
            f"the air was idle {1 - used:.0%} of the time, though the CPUs kept up; that fits a slow driver on "
            f"{sender}, and also noise that is not Wi-Fi and holds it back; try another channel, USB port or adapter",
            ("busy",),
        )
    if weak:
        level = "" if link.snr is None else f" at {link.snr:.0f} dB over the noise"
        return Bottleneck(
            "signal",
            hop.ends,
            f"{name(hop.ends[1])} hears {sender}{level}, which leaves {expected / link.strong:.0%} of what a "
            "strong, clean link carries; raise the antennas, and turn them with `crelay-tun aim`",
        )
    if link.flags & node_stats.FIXED:
        return Bottleneck(
            "rate", hop.ends, f'the rate of {sender} is fixed at {link.rate}; `rate = "auto"` may be faster'
        )
    spare = f", though this load left the air idle {1 - used:.0%} of the time" if used < FULL_AIR else ""
    return Bottleneck("rate", hop.ends, f"{sender} sends at or near its adapter's best rate{spare}")


def _hop(ends: tuple[int, int], wired: bool, nodes: Mapping[int, _Usage]) -> _Hop | None:
    """Of several radios that reach the next node, the one that sent most stands for the hop."""
    if (sender := nodes.get(ends[0])) is None:
        return None
    links = [each for each in sender.links if each.node == ends[1]]
    if wired:
        return next((_Hop(ends, each, 0.0) for each in links if each.radio is None), None)
    ways = [(each, sender.airs[each.radio]) for each in links if each.radio in sender.airs]
    if not ways:
        return None
    link, air = max(ways, key=lambda way: way[1].sent)
    views = [(ends[0], air)]
    if ends[1] in nodes and (far := [each for each in nodes[ends[1]].airs.values() if _shared(each, air)]):
        views.append((ends[1], max(far, key=lambda each: each.heard)))
    ours = sum(each.sent for usage in nodes.values() for each in usage.airs.values() if _shared(each, air))
    crowded, seen = max(views, key=lambda view: max(0.0, view[1].sent + view[1].heard - ours) + view[1].foreign)
    others = max(0.0, seen.sent + seen.heard - ours) + seen.foreign
    used = max(each.sent + each.heard + each.foreign for _, each in views)
    return _Hop(
        ends, link, used, others, crowded, seen.foreign, _off_path(nodes[crowded], seen.radio, nodes), air.channel
    )


def _shared(a: AirUse, b: AirUse) -> bool:
    return a.channel is None or b.channel is None or a.channel == b.channel
