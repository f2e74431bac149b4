"""Nodes that could be reached and no longer can, with when and where each was last heard."""

from collections.abc import Container, Mapping
from typing import Final

from crelay_tun.protocol.report import LostReport
from crelay_tun.protocol.view import Member

KEEP_SECONDS: Final = 24 * 3600.0  # so that a node that went in the night is still listed next day
MAX_LOST: Final = 300  # the longest lost make way


class LostNodes:
    def __init__(self, goodbyes: Mapping[int, int]) -> None:
        self._goodbyes = goodbyes  # by id: the boot id that said goodbye
        self._reachable: dict[int, tuple[Member, Member]] = {}  # each node, and the one before it on its path
        self._lost: dict[int, tuple[Member, Member, float]] = {}  # the same, and when it was last heard

    def update(self, reachable: dict[int, tuple[Member, Member]], heard: Mapping[int, float], now: float) -> None:
        """`heard` has when this node's radios last heard a node. Any other was last heard of when its route went."""
        for node, (member, before) in self._reachable.items():
            if node not in reachable:
                self._lost[node] = member, before, heard.get(node, now)
        self._reachable = reachable
        if self._lost:
            present = {mark for member, _ in reachable.values() for mark in _marks(member)}
            kept = [(node, lost) for node, lost in self._lost.items() if present.isdisjoint(_marks(lost[0]))]
            self._lost = dict(kept[-MAX_LOST:])

    def report(self, revoked: Container[int], now: float) -> tuple[LostReport, ...]:
        return tuple(
            LostReport(member, before, now - at, self._goodbyes.get(node) == member.boot)
            for node, (member, before, at) in self._lost.items()
            if now - at < KEEP_SECONDS and node not in revoked
        )


def _marks(member: Member) -> list[object]:
    """A node with any of these is the same one, or its replacement."""
    return [member.id, *[address.ip for address in member.addresses]]
