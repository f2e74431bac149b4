"""The ETB metric and the greedy router: the paper's Algorithms 1 and 2."""

import heapq
from collections.abc import Generator
from typing import NamedTuple

from crelay_tun.protocol.format.constants import MAX_FORWARDERS
from crelay_tun.protocol.routing.graph import Graph, RateOption
from crelay_tun.protocol.tuning import Tuning


class Path(NamedTuple):
    metric: float  # expected seconds of air for a full packet
    nodes: tuple[int, ...]
    loads: tuple[float, ...]  # what each node but the last sends, for each byte that arrives
    options: tuple[RateOption, ...] = ()  # and at which rate


def extend(graph: Graph, path: Path, node: int, tuning: Tuning) -> Path | None:
    """The path with one more hop; None if the hop does not work both ways, or would be pointless."""
    last = path.nodes[-1]
    feedback = graph.feedback(last, node)
    if not feedback:
        return None
    option = graph.best(last, node)
    carry, back, options = option.carry[node], graph.slowest[node].carry, (*path.options, option)
    if not tuning.etb:  # ETX
        load = 1 / (carry * back[last])
        return Path(path.metric + load * option.seconds, (*path.nodes, node), (*path.loads, load), options)
    overheard = 0.0
    for at in range(len(path.loads) if tuning.overhearing else 0):
        if ratio := path.options[at].carry.get(node):
            if overheard + path.loads[at] * ratio * back.get(path.nodes[at], 0.0) > 1:
                return None
            overheard += path.loads[at] * ratio
    # A node that has overheard everything still has to be heard saying so, so a load is never below zero.
    load = max(0.0, 1 - overheard) / carry
    seconds = (load + tuning.feedback_cost / feedback) * option.seconds
    return Path(path.metric + seconds, (*path.nodes, node), (*path.loads, load), options)


def route(graph: Graph, source: int, tuning: Tuning) -> Generator[None, None, dict[int, Path]]:
    """The best path to each node. Yields after each node that it settles, so that the caller can spread the work.

    A sub-path of a best path need not be best, so each node keeps several candidates to be extended.
    """
    candidates = {source: [Path(0.0, (source,), ())]}
    best: dict[int, Path] = {}
    edge = [(0.0, source)]
    while edge:
        near = heapq.heappop(edge)[1]
        if near in best:
            continue
        best[near] = candidates[near][0]
        for node in graph.hear[near].keys() - best.keys():
            longer = [
                extended
                for path in candidates[near]
                if len(path.nodes) < MAX_FORWARDERS and (extended := extend(graph, path, node, tuning))
            ]
            if longer:
                candidates[node] = sorted(longer + candidates.get(node, []))[: tuning.candidates]
                heapq.heappush(edge, (candidates[node][0].metric, node))
        yield
    return best
