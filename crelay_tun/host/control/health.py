"""The sentences on lost nodes and on full air."""

from crelay_tun.host.errors import duration
from crelay_tun.protocol.overlay.problems import MAX_LISTED, describe
from crelay_tun.protocol.report import AirReport, LostReport, Report

FULL_AIR = 0.75  # share of the time in use. Collisions and other Wi-Fi are not counted, so little is really left
TOGETHER_SECONDS = 15.0  # between the losses of two nodes that one fault has cut off
NAMED_SHARE = 0.05  # of the air, from which a sender is named


def is_full(air: AirReport) -> bool:
    return air.used >= FULL_AIR


def full_air(device: str, air: AirReport, names: dict[int, str]) -> str:
    named = [(node, share) for node, share in air.senders.items() if share >= NAMED_SHARE][:MAX_LISTED]
    named = named or list(air.senders.items())[:MAX_LISTED]
    parts = [f"{names.get(node) or f'{node:016x}'} {share:.0%}" for node, share in named]
    if air.unknown >= NAMED_SHARE:
        parts.append(f"another mesh, or frames beyond repair, {air.unknown:.0%}")
    return (
        f"the air on {device} is full, {air.used:.0%} in use: {', '.join(parts)}; "
        "if traffic is late, send less, improve the slowest links, or add a channel"
    )


def lost_nodes(report: Report) -> list[str]:
    """One sentence for each break in the mesh, with the nodes that were reached through it."""
    lost = {each.member.id: each for each in report.lost}
    behind: dict[int, list[LostReport]] = {}
    for each in lost.values():
        if not each.stopped:
            behind.setdefault(_first_lost(each, lost), []).append(each)
    return [_break(lost[first], nodes, report.me.id) for first, nodes in behind.items()]


def _first_lost(node: LostReport, lost: dict[int, LostReport]) -> int:
    """The nearest node on this one's path that went before it or with it."""
    for _ in lost:  # paths from different moments may form a circle
        before = lost.get(node.heard_by.id)
        if before is None or before.silent_seconds < node.silent_seconds - TOGETHER_SECONDS:
            break
        node = before
    return node.member.id


def _break(first: LostReport, nodes: list[LostReport], me: int) -> str:
    others = [each.member for each in nodes if each is not first]
    names = ", ".join(map(describe, others[:MAX_LISTED])) + (" and others" if len(others) > MAX_LISTED else "")
    name, ago = describe(first.member), f"{duration(first.silent_seconds)} ago"
    if first.stopped:
        return f"lost {names}: the path led through {name}, which was stopped {ago}; start that node again"
    by = "this node" if first.heard_by.id == me else describe(first.heard_by)
    return (
        f"lost {name}, last heard {ago} by {by}{f', and behind it {names}' if others else ''}; "
        "it may have lost power or crashed, or the link may have failed at either end"
    )
