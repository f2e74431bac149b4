"""The wait between a host and its adapter, as over USB."""

import random

SPREAD = 0.5, 1.5  # of one wait, as multiples of the mean


class Bus:
    """Frames cross in order, and one that finds others waiting goes with them."""

    def __init__(self, latency: float, rng: random.Random) -> None:
        self._latency, self._rng = latency, rng
        self._due: dict[tuple[str, bool], float] = {}

    def to_adapter(self, radio: str, now: float) -> float:
        return self._arrival((radio, True), now)

    def to_host(self, radio: str, now: float) -> float:
        return self._arrival((radio, False), now)

    def _arrival(self, way: tuple[str, bool], now: float) -> float:
        if self._due.get(way, now) <= now:
            self._due[way] = now + self._latency * self._rng.uniform(*SPREAD)
        return self._due[way]
