"""Learning which node a host is behind, from the packets that it sends."""

from typing import Final

MAX_STATIONS: Final = 4096
AGEING_SECONDS: Final = 300.0  # as a Linux bridge's


class LearningTable:
    def __init__(self) -> None:
        self._places: dict[bytes, tuple[int, float]] = {}  # node and time, the longest silent first

    def __len__(self) -> int:
        return len(self._places)

    def learn(self, station: bytes, node: int, now: float) -> int | None:
        """Returns the node that it was behind until now."""
        before = self._places.pop(station, None)
        self._places[station] = (node, now)
        if len(self._places) > MAX_STATIONS:
            del self._places[next(iter(self._places))]
        return before[0] if before else None

    def find(self, station: bytes, now: float) -> int | None:
        place = self._places.get(station)
        return place[0] if place and now - place[1] < AGEING_SECONDS else None
