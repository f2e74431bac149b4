"""The group keys in use while one replaces another: accept it, then send under it, then drop the older ones."""

import math
from typing import Final

from crelay_tun.secure.keys import MeshKey

SWITCH_SECONDS: Final = 20.0  # for a key to cross the widest mesh, since every relay checks the source's packet tag
DROP_SECONDS: Final = 60.0  # for the last to get it to switch, and for packets under way to arrive
MAX_KEYS: Final = 4


class KeyRotation:
    def __init__(self, key: MeshKey) -> None:
        self.keys = [key]  # oldest first
        self.send = key
        self._switch_at = self._drop_at = math.inf

    @property
    def deadline(self) -> float:
        return min(self._switch_at, self._drop_at)

    def add(self, key: MeshKey, now: float) -> None:
        """A key that is overtaken is never sent under, because some nodes will have skipped it."""
        self.keys.append(key)
        if len(self.keys) > MAX_KEYS:
            self.keys.remove(next(each for each in self.keys if each != self.send))
        self._switch_at, self._drop_at = now + SWITCH_SECONDS, now + DROP_SECONDS

    def tick(self, alone: bool, now: float) -> bool:
        """Says whether anything changed. A node that is alone has nobody to wait for."""
        if now >= self._switch_at or (alone and self._switch_at < math.inf):
            self.send, self._switch_at = self.keys[-1], math.inf
        elif now >= self._drop_at:
            self.keys, self._drop_at = [self.send], math.inf
        else:
            return False
        return True
