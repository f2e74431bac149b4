"""Which hop held a speed test back, and why.

A path is as fast as its air allows, unless that air is left idle. So the fullest channel is found first. If it has room
to spare, a CPU, a wire or a driver is the limit. If not, it is whoever else uses the channel, or what makes the slowest
hop on it slow.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise

from crelay_tun.protocol.format import node_stats
from crelay_tun.protocol.format.node_stats import AirUse, LinkCapacity, NodeStats

FULL_AIR = 0.8  # share of the time in use, from which a faster CPU would gain little
IDLE_AIR = 0.5  # and below which something holds the frames back
IDLE_WEAK_AIR = 0.2  # the same on a weak link, which idles while lost reports are waited for
BUSY_CPU = 0.7  # share of the time without rest; two nodes that wait for each other never reach 1
LEAST_CPU = 0.45  # the same if the air is in use for less; a node that is held up while it dozes seems to rest
CROWDED = 0.25  # share of the time, or of the bytes, that others must take to be named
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


@dataclass(frozen=True)
class _Hop:
    ends: tuple[int, int]
    link: LinkCapacity
    used: float  # share of the time that its channel was in use, at the busier end
    others: float  # the part of that which was not the test's
    crowded: int  # the end that hears most of it


class _Usage:
    """One node's shares of the test's time."""

    def __init__(self, before: NodeStats, after: NodeStats, seconds: float) -> None:
        self.links, self.offered = after.links, after.offered - before.offered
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
    name: Callable[[int], str],
) -> Bottleneck:
    """From the statistics of the nodes on a path, before and after it carried so many bytes in so many seconds."""
    nodes = {node: _Usage(before[node], after[node], seconds) for node in after if node in before}
    if source not in nodes or len(path := path_of(source, after[source])) < 2:
        return Bottleneck("unknown", None, f"{name(source)} did not say which way the packets went; try again")
    wired = {node for node, how in after[source].route if how == node_stats.WIRE}
    known = [hop for ends in pairwise(path) if (hop := _hop(ends, ends[1] in wired, nodes))]
    silent = [ends for ends in pairwise(path) if all(hop.ends != ends for hop in known)]
    radios = [hop for hop in known if hop.link.radio is not None]
    wires = [hop for hop in known if hop.link.radio is None]
    used = max((hop.used for hop in radios), default=0.0)

    if (other := nodes[source].offered) > CROWDED * (carried + other):
        mbps = 8e-6 * other / seconds
        return Bottleneck("busy", (source, path[1]), f"{name(source)} was sending {mbps:.2g} Mbit/s of other traffic")
    busiest = max((node for node in path if node in nodes), key=lambda node: nodes[node].cpu)
    if nodes[busiest].cpu >= max(LEAST_CPU, min(BUSY_CPU, used)) and used < FULL_AIR:
        at = min(path.index(busiest), len(path) - 2)
        return Bottleneck(
            "cpu",
            (path[at], path[at + 1]),
            f"the daemon on {name(busiest)} was working, or waiting for a CPU, {nodes[busiest].cpu:.0%} of the time; "
            "stop other busy programs there (see `top`), and check for throttling",
        )
    if silent:
        text = f"{name(silent[0][0])} did not say how it fares: it runs release 0.1, or the path changed meanwhile"
        return Bottleneck("unknown", None, text)
    if wires and used < (FULL_AIR + IDLE_AIR) / 2:
        slowest = min(wires, key=lambda hop: hop.link.expected)
        return Bottleneck("wire", slowest.ends, "the wire, or the network that it crosses, carries no more")
    return _on_the_air([hop for hop in radios if hop.used >= NEARLY * used], used, 8e-6 * carried / seconds, name)


def _on_the_air(hops: list[_Hop], used: float, mbps: float, name: Callable[[int], str]) -> Bottleneck:
    hop = min(hops, key=lambda hop: hop.link.expected)
    link, sender = hop.link, name(hop.ends[0])
    expected = max(link.expected, mbps)  # the estimate of a new link is cautious
    quirks = [text.format(rate=link.rate) for flag, text in QUIRKS.items() if link.flags & flag]
    # This comes first: until a slow driver is found out, its frames' extra air looks like somebody else's.
    if quirks and expected < NEARLY * link.ideal_driver:
        text = f"the driver on {sender} {quirks[0]}, where the signal would allow {link.ideal_driver:.2g} Mbit/s"
        return Bottleneck("driver", hop.ends, f"{text}; see the hardware page")
    most = max(each.others for each in hops)
    if most >= CROWDED:
        hop = min((each for each in hops if each.others >= NEARLY * most), key=lambda each: each.link.expected)
        return Bottleneck(
            "busy",
            hop.ends,
            f"other traffic took {min(1.0, hop.others):.0%} of the air at {name(hop.crowded)}; "
            "`crelay-tun doctor --survey` there finds a quieter channel",
        )
    weak = expected < NEARLY * link.strong
    if used < (IDLE_WEAK_AIR if weak else IDLE_AIR):
        return Bottleneck(
            "driver",
            hop.ends,
            f"the air was idle {1 - used:.0%} of the time, though the CPUs kept up: the driver on {sender} is slow to "
            "send, or holds back for noise that is not Wi-Fi; try another channel, USB port or adapter",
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
        return next((_Hop(ends, each, 0.0, 0.0, ends[0]) for each in links if each.radio is None), None)
    ways = [(each, sender.airs[each.radio]) for each in links if each.radio in sender.airs]
    if not ways:
        return None
    link, air = max(ways, key=lambda way: way[1].sent)
    views = [(ends[0], air)]
    if ends[1] in nodes and (far := [each for each in nodes[ends[1]].airs.values() if _shared(each, air)]):
        views.append((ends[1], max(far, key=lambda each: each.heard)))
    ours = sum(each.sent for usage in nodes.values() for each in usage.airs.values() if _shared(each, air))
    others, crowded = max((max(0.0, seen.sent + seen.heard - ours) + seen.foreign, node) for node, seen in views)
    return _Hop(ends, link, max(seen.sent + seen.heard + seen.foreign for _, seen in views), others, crowded)


def _shared(a: AirUse, b: AirUse) -> bool:
    return a.channel is None or b.channel is None or a.channel == b.channel
