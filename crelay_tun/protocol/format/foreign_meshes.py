"""The names of other meshes in range, by which their frames are told from this mesh's, even when damaged."""

from typing import Final

from crelay_tun.coding.envelope import name_of

MAX_NAMES: Final = 16  # known, and as many again suspected; the oldest goes
_NAME_BYTES: Final = 4


class ForeignMeshes:
    """Nothing protects a frame's name, so a damaged one proves little. But damage does not give the same name twice."""

    def __init__(self, own: list[bytes]) -> None:
        self._own = own
        self._known: list[bytes] = []
        self._suspected: list[bytes] = []

    def sent(self, raw: bytes) -> bool:
        """Whether the frame bears exactly a known name, and so is not worth opening."""
        return bool(self._known) and name_of(raw) in self._known

    def judge(self, raw: bytes) -> bool:
        """Whether a frame that could not be read is another mesh's."""
        name = name_of(raw)
        if len(name) < _NAME_BYTES:
            return False
        ours = max(_alike(name, own) for own in self._own)
        if not ours and name in self._suspected:
            _remember(self._known, name)
        elif not ours:
            _remember(self._suspected, name)
        return any(_alike(name, known) > max(1, ours) for known in self._known)

    def meet(self, raw: bytes) -> None:
        """Note the name on a frame whose FCS was good."""
        name = name_of(raw)
        if len(name) == _NAME_BYTES and name not in self._own:
            _remember(self._known, name)


def _alike(name: bytes, other: bytes) -> int:
    return sum(1 for at in range(_NAME_BYTES) if name[at] == other[at])


def _remember(names: list[bytes], name: bytes) -> None:
    if name not in names:
        names.append(name)
        del names[:-MAX_NAMES]
