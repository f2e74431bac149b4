"""Routes from the true channel, the flows of an experiment, and what ideal protocols would carry on them."""

import heapq
import math
import statistics
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from crelay_tun.lab.channel import STRETCH
from crelay_tun.lab.radios import LARGEST_BODY
from crelay_tun.lab.sim.airtime import ACK_BYTES, WAIT, hop_seconds
from crelay_tun.lab.topology import Link, Topology
from crelay_tun.protocol.phy import MAC_BYTES, RATES, Phy


class Flow(NamedTuple):
    source: str
    goal: str
    hops: int = 0  # of its usual path


class Hop(NamedTuple):
    cost: float  # from here to the goal: expected transmissions, or seconds of air
    next: str


@dataclass(frozen=True)
class Bounds:
    """Packets a second, at one 1,500-byte packet a frame on one shared air.

    On a terrain each node has its best steady rate, frames and aggregates are full, and a bad byte costs two of parity.
    """

    ideal_srcr: float  # the best single path with 802.11 acknowledgements, and no collision or queue loss
    ideal_more: float  # perfect opportunistic routing of whole frames, with free feedback
    limit: float  # the same, if each damaged frame were as good as a whole one


def ack_seconds(phy: Phy) -> float:
    """SIFS and an acknowledgement, which goes at a basic rate: at most 2 Mbit/s in 802.11b, else 24."""
    basic = 2 if phy.slot > 10e-6 else 24
    return phy.sifs + phy.preamble + 8e-6 * ACK_BYTES / min(phy.mbps, basic)


def _senders(topology: Topology) -> dict[str, list[str]]:
    senders: dict[str, list[str]] = {node: [] for node in topology.nodes}
    for sender, receiver in topology.links:
        senders[receiver].append(sender)
    return senders


def _cheapest(topology: Topology, goal: str, price: Callable[[str, str], float]) -> dict[str, Hop]:
    """The way to the goal from each node that has one, nearest node first."""
    senders, routes = _senders(topology), dict[str, Hop]()
    for sender, receiver in topology.wires:
        senders[receiver].append(sender)
    frontier = [(0.0, goal, goal)]
    while frontier:
        cost, via, node = heapq.heappop(frontier)
        if node in routes:
            continue
        routes[node] = Hop(cost, via)
        for sender in senders[node]:
            if sender not in routes and (more := price(sender, node)) < math.inf:
                heapq.heappush(frontier, (cost + more, node, sender))
    return routes


def etx_routes(topology: Topology, goal: str, size: int = STRETCH, phy: Phy = RATES["1"]) -> dict[str, Hop]:
    def transmissions(sender: str, receiver: str) -> float:
        success = topology.whole(sender, receiver, size, phy) * topology.whole(receiver, sender, ACK_BYTES, phy)
        return 1 / success if success else math.inf

    return _cheapest(topology, goal, transmissions)


def wifi_routes(topology: Topology, goal: str) -> dict[str, Hop]:
    """The quickest ways for 802.11n."""
    return _cheapest(topology, goal, lambda sender, receiver: hop_seconds(topology, sender, receiver))


def usual_routes(topology: Topology, goal: str) -> dict[str, Hop]:
    """Those that a flow's hops are counted on."""

    def seconds(sender: str, receiver: str) -> float:
        wire, turn = topology.wires.get((sender, receiver)), RATES["1"].turn(STRETCH)
        chance = topology.whole(sender, receiver, 0) * topology.whole(receiver, sender, ACK_BYTES)
        by_radio = (
            hop_seconds(topology, sender, receiver) if topology.terrain else turn / chance if chance else math.inf
        )
        return min(by_radio, 8e-6 * STRETCH / wire.mbps if wire and wire.loss < 1 else math.inf)

    if topology.wires:
        return _cheapest(topology, goal, seconds)
    return wifi_routes(topology, goal) if topology.terrain else etx_routes(topology, goal, 0)


def _anypath(
    topology: Topology, goal: str, prices: Iterable[tuple[Phy, float]], chance: Callable[[Link, Phy], float]
) -> dict[str, float]:
    """The cost to the goal when the best receiver of each frame carries on, nearest node first.

    Each node sends at whichever of the rates is cheapest for it, a frame at each having the price given.
    """
    senders, costs, rates = _senders(topology), dict[str, float](), list(prices)
    unheard = {node: [1.0] * len(rates) for node in topology.nodes}  # the chance that no nearer node gets a frame
    onward = {node: [0.0] * len(rates) for node in topology.nodes}  # the cost from whichever does, times that chance
    frontier = [(0.0, goal)]
    while frontier:
        cost, node = heapq.heappop(frontier)
        if node in costs:
            continue
        costs[node] = cost
        for sender in senders[node]:
            link, missed, beyond = topology.links[sender, node], unheard[sender], onward[sender]
            for index, (phy, price) in enumerate(rates):
                if sender not in costs and (heard := chance(link, phy)) > 1e-12:
                    beyond[index] += missed[index] * heard * cost
                    missed[index] *= 1 - heard
                    heapq.heappush(frontier, ((price + beyond[index]) / (1 - missed[index]), sender))
    return costs


def anypath_costs(topology: Topology, goal: str, size: int, phy: Phy = RATES["1"]) -> dict[str, float]:
    """Expected transmissions of whole frames at one rate."""
    return _anypath(topology, goal, [(phy, 1.0)], lambda link, phy: link.whole(size, phy))


def path(routes: dict[str, Hop], source: str) -> list[str]:
    nodes = [source]
    while routes[nodes[-1]].next != nodes[-1]:
        nodes.append(routes[nodes[-1]].next)
    return nodes


def choose_flows(topology: Topology, count: int | None = None, hops: tuple[int, int] = (2, 99)) -> list[Flow]:
    """The pairs whose paths have such a length: all of them, or `count` spread evenly over the lengths."""
    flows = []
    for goal in topology.nodes:
        routes = usual_routes(topology, goal)
        lengths = {goal: 0}
        for source, hop in list(routes.items())[1:]:
            lengths[source] = lengths[hop.next] + 1
            if hops[0] <= lengths[source] <= hops[1]:
                flows.append(Flow(source, goal, lengths[source]))
    flows.sort(key=lambda flow: (flow.hops, flow.source, flow.goal))
    if count is None or count >= len(flows):
        return flows
    return [flows[(2 * i + 1) * len(flows) // (2 * count)] for i in range(count)]


def bounds(topology: Topology, phy: Phy, flow: Flow, body: int = LARGEST_BODY) -> Bounds:
    """On a terrain `body` counts and `phy` does not, and the result is the mean over its cycle."""
    if topology.terrain:
        moments = [_terrain_bounds(topology.at(second), flow, body) for second in range(topology.cycle)]
        return Bounds(*map(statistics.fmean, zip(*moments, strict=True)))
    turn = phy.turn(STRETCH)
    single = etx_routes(topology, flow.goal).get(flow.source, Hop(math.inf, flow.source)).cost
    whole, noticed = (anypath_costs(topology, flow.goal, size).get(flow.source, math.inf) for size in (STRETCH, 0))
    return Bounds(1 / (single * (turn + ack_seconds(phy))), 1 / (whole * turn), 1 / (noticed * turn))


def _terrain_bounds(topology: Topology, flow: Flow, body: int) -> tuple[float, float, float]:
    def rate(body: int, chance: Callable[[Link, Phy], float]) -> float:
        prices = ((phy, (WAIT + phy.airtime(body + MAC_BYTES)) * 1500 / body) for phy in RATES.values())
        return 1 / _anypath(topology, flow.goal, prices, chance).get(flow.source, math.inf)

    return (
        1 / wifi_routes(topology, flow.goal).get(flow.source, Hop(math.inf, flow.source)).cost,
        rate(1500, lambda link, phy: link.whole(STRETCH, phy)),
        rate(body, lambda link, phy: link.worth(phy)),
    )
