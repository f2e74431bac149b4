"""A token bucket that can go into debt, so that nothing is too large ever to pass."""

from math import inf


class TokenBucket:
    """Starts full. Its rate and depth are given at each look, because they follow the routes."""

    __slots__ = ("_time", "level")

    def __init__(self) -> None:
        self.level = inf
        self._time = -inf

    def refill(self, rate: float, depth: float, now: float) -> bool:
        """Whether there is anything to spend."""
        self.level = min(depth, self.level + rate * (now - self._time))
        self._time = now
        return self.level > 0

    def spend(self, amount: float, most_debt: float = inf) -> None:
        self.level = max(self.level - amount, -most_debt)
