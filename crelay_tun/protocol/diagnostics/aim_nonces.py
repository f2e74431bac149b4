"""The nonces in this node's beacons. A beacon that echoes a recent one is no recording."""

from collections.abc import Callable
from math import inf
from typing import Final

from crelay_tun.protocol.format.aim_beacons import NONCE_BYTES, AimBeacon

NONCE_SECONDS: Final = 2.0  # between new nonces; the one before is still good


class AimNonces:
    def __init__(self, entropy: Callable[[int], bytes]) -> None:
        self._entropy = entropy
        self._latest: list[bytes] = []  # the newest first
        self._made = -inf

    def current(self, now: float) -> bytes:
        if now - self._made >= NONCE_SECONDS:
            self._latest, self._made = [self._entropy(NONCE_BYTES), *self._good(now)[:1]], now
        return self._latest[0]

    def echoed(self, beacon: AimBeacon, me: int, now: float) -> bool:
        return any(each.node == me and each.nonce in self._good(now) for each in beacon.reports)

    def _good(self, now: float) -> list[bytes]:
        return self._latest if now - self._made < 2 * NONCE_SECONDS else []
