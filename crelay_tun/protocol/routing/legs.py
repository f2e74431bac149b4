"""Paths over several channels and wires. A leg is the part of one that stays on one channel, or crosses one wire.

Channels and wires work at the same time, so it is the busiest that limits a path. As in WCETT (Draves, Padhye and
Zill), the others still count for something: their air is of use to other flows.
"""

import heapq
from collections.abc import Generator, Iterable, Iterator
from typing import Final

from crelay_tun.protocol.format.constants import MAX_FORWARDERS
from crelay_tun.protocol.format.linkstate import LinkState
from crelay_tun.protocol.routing import etb
from crelay_tun.protocol.routing.channels import Channel
from crelay_tun.protocol.settings import MAX_RADIOS
from crelay_tun.protocol.tuning import Tuning
from crelay_tun.protocol.view import Wired

WIRE: Final = -1  # in place of a channel's number
OTHERS: Final = 0.3  # weight of the time on all but the busiest link
DELAY: Final = 0.005  # of a wire's round trip, so that 50 ms weigh as much as a hop at 50 Mbit/s
STRIPE: Final = 4.0  # times the best leg's cost, up to which another helps; a slower one holds up the order too long


def weight(wire: Wired) -> float:
    """What a wire alone adds to a path's metric."""
    return max(1e-7, wire.seconds + DELAY * wire.round_trip)


def wire_way(label: int) -> int:
    """The way over a wire to a neighbour, as a number that no port has."""
    return MAX_RADIOS + label


class Leg:
    def __init__(self, nodes: tuple[int, ...], rest: tuple[int, ...], cost: float) -> None:
        self.nodes, self.rest = nodes, rest  # labels: from this node to the leg's end, and from there to the goal
        self.cost = cost  # seconds that a full packet takes of the link


class LegPath:
    def __init__(
        self, nodes: tuple[int, ...], over: tuple[int, ...], loads: dict[int, float], delay: float, leg: etb.Path | None
    ) -> None:
        self.nodes, self.over = nodes, over  # labels, and each hop's channel or WIRE
        self.loads = loads  # seconds for a full packet: by channel, and for a wire by minus the hop's number
        self.delay, self.leg = delay, leg  # the wires' round trips; and the last leg, if that is on a channel
        self.busiest = max(loads.values(), default=0.0)
        self.metric = self.busiest + OTHERS * (sum(loads.values()) - self.busiest) + DELAY * delay


def along(channel: Channel, path: etb.Path) -> LegPath:
    return LegPath(path.nodes, (channel.number,) * (len(path.nodes) - 1), {channel.number: path.metric}, 0.0, path)


def route(
    channels: list[Channel], states: dict[int, LinkState], source: int, tuning: Tuning
) -> Generator[None, None, dict[int, LegPath]]:
    """The best way to each node, by the paper's greedy router. Yields after each node that it settles."""
    best: dict[int, LegPath] = {}
    for _ in _settle(channels, states, source, best, tuning):
        yield
    return best


def route_around(
    channels: list[Channel], states: dict[int, LinkState], source: int, goal: int, trail: Iterable[int], tuning: Tuning
) -> LegPath | None:
    """The best way to one node that passes none of the trail's."""
    settled = dict.fromkeys(trail, LegPath((), (), {}, 0.0, None))
    for near in _settle(channels, states, source, settled, tuning):
        if near == goal:
            return settled[goal]
    return None


def _settle(
    channels: list[Channel], states: dict[int, LinkState], source: int, best: dict[int, LegPath], tuning: Tuning
) -> Iterator[int]:
    """Adds a node at a time to `best`, and yields it. No way leads through those that are there already."""
    candidates = {source: [LegPath((source,), (), {}, 0.0, None)]}
    edge = [(0.0, source)]
    while edge:
        near = heapq.heappop(edge)[1]
        if near in best:
            continue
        best[near] = candidates[near][0]
        for way in candidates[near]:
            for longer in _extend(way, channels, states, best, tuning) if len(way.nodes) < MAX_FORWARDERS else []:
                node = longer.nodes[-1]
                known = candidates[node] = sorted([*candidates.get(node, []), longer], key=lambda each: each.metric)
                del known[tuning.candidates :]
                if known[0] is longer:
                    heapq.heappush(edge, (longer.metric, node))
        yield near


def _extend(
    way: LegPath, channels: list[Channel], states: dict[int, LinkState], settled: dict[int, LegPath], tuning: Tuning
) -> list[LegPath]:
    near, found = way.nodes[-1], []
    for node, wire in states[near].wires.items():
        if node not in settled and node in states and near in states[node].wires:
            loads = way.loads | {-len(way.nodes): wire.seconds}
            found.append(LegPath((*way.nodes, node), (*way.over, WIRE), loads, way.delay + wire.round_trip, None))
    for channel in [channel for channel in channels if near in channel.ports]:
        number, graph = channel.number, channel.graph
        leg = way.leg if way.leg is not None and way.over[-1] == number else etb.Path(0.0, (near,), ())
        for node in graph.hear[near].keys() - settled.keys():
            if (longer := etb.extend(graph, leg, node, tuning)) is not None:
                loads = way.loads | {number: way.loads.get(number, 0.0) + longer.metric - leg.metric}
                found.append(LegPath((*way.nodes, node), (*way.over, number), loads, way.delay, longer))
    return found


def is_full(ways: dict[int, LegPath]) -> bool:
    """Whether some way is as long as a path can be."""
    return any(len(way.nodes) >= MAX_FORWARDERS for way in ways.values())


def together(legs: Iterable[Leg]) -> float:
    """The seconds for each packet, when they all carry what they can."""
    return 1 / sum(1 / leg.cost for leg in legs)


def first_legs(best: LegPath, channels: dict[int, Channel]) -> dict[int, Leg]:
    """How to set out, the best first: on every channel that goes all the way, or else as the best way does."""
    first = best.over[0]
    way, own = first_leg(best, channels)
    if first == WIRE:
        return {way: own}
    whole = _side_by_side(channels, best.nodes[-1], ())
    if whole and together(whole.values()) <= best.metric:
        return whole
    spare = {port: each for port, each in channels.items() if each.number == first or each.number not in best.over}
    return _side_by_side(spare, own.nodes[-1], own.rest) or {way: own}


def first_leg(best: LegPath, channels: dict[int, Channel]) -> tuple[int, Leg]:
    """With its port, or its `wire_way`."""
    first = best.over[0]
    if first == WIRE:
        return wire_way(best.nodes[1]), Leg(best.nodes[:2], best.nodes[2:], best.loads[-1])
    hops = next((at for at, number in enumerate(best.over) if number != first), len(best.over))
    (port,) = [port for port, each in channels.items() if each.number == first]
    return port, Leg(best.nodes[: hops + 1], best.nodes[hops + 1 :], best.loads[first])


def _side_by_side(channels: dict[int, Channel], end: int, rest: tuple[int, ...]) -> dict[int, Leg]:
    paths = [(path.metric, port, path.nodes) for port, each in channels.items() if (path := each.paths.get(end))]
    paths = sorted(each for each in paths if set(each[2]).isdisjoint(rest))
    return {port: Leg(nodes, rest, cost) for cost, port, nodes in paths if cost <= STRIPE * paths[0][0]}
