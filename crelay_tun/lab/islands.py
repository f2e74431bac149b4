"""Which nodes of a graph are joined, and which of them hold it together."""

from collections.abc import Iterable, Iterator, Sequence


class Islands:
    """A set of nodes is a number, with one bit for each."""

    def __init__(self, nodes: Sequence[str], pairs: Iterable[tuple[str, str]]) -> None:
        self._nodes, self._index = nodes, {node: index for index, node in enumerate(nodes)}
        self._neighbours = [0] * len(nodes)
        for a, b in pairs:
            self._neighbours[self._index[a]] |= 1 << self._index[b]
            self._neighbours[self._index[b]] |= 1 << self._index[a]

    def all(self) -> list[list[str]]:
        """The largest first."""
        return self._split((1 << len(self._nodes)) - 1)

    def cut_nodes(self) -> dict[str, list[str]]:
        """Each node whose loss would split its island, with those that it would cut off from the largest part."""
        found = {}
        for island in self.all():
            members = sum(1 << self._index[node] for node in island)
            for node in island:
                if parts := self._split(members & ~(1 << self._index[node]))[1:]:
                    found[node] = [other for part in parts for other in part]
        return dict(sorted(found.items(), key=lambda item: -len(item[1])))

    def _split(self, left: int) -> list[list[str]]:
        parts = []
        while left:
            edge, part = left & -left, []
            while edge:
                left &= ~edge
                part += (reached := list(_bits(edge)))
                edge = 0
                for index in reached:
                    edge |= self._neighbours[index] & left
            parts.append([self._nodes[index] for index in sorted(part)])
        return sorted(parts, key=lambda part: -len(part))


def _bits(number: int) -> Iterator[int]:
    while number:
        yield (number & -number).bit_length() - 1
        number &= number - 1
