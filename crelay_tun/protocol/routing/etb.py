"""The ETB metric of a path on one channel: the paper's Algorithm 1."""

from typing import NamedTuple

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
    # The paper's load can be negative. Even with a load of zero, the node's acknowledgement costs air time.
    load = max(0.0, 1 - overheard) / carry
    seconds = (load + tuning.feedback_cost / feedback) * option.seconds
    return Path(path.metric + seconds, (*path.nodes, node), (*path.loads, load), options)
