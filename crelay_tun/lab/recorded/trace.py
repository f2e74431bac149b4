"""A link that replays a trace: what became of each frame of a steady series, at one rate.

A trace is JSON, perhaps gzipped: {"seconds": 60, "bytes": 692, "frames": [null, [], [[20, 4], [28, 2]], ...]}.
A frame is null if it was not heard, or else its runs of bad bytes, as offset and length within `bytes`.
"""

import json
import random
import zlib
from pathlib import Path

from crelay_tun.lab.radios import PLAIN_DBM
from crelay_tun.lab.recorded.replay import Replayed, ReplayLink
from crelay_tun.protocol.phy import Phy

LARGEST_TRACE = 16 << 20  # bytes of JSON
FRAME_BYTES = 64, 8192  # of a trace's frames
SECONDS = 0.001, 86400.0

Runs = list[tuple[int, int]]


class TraceLink(ReplayLink):
    """A frame is heard if the traced one of that moment was. The trace begins again at its end.

    It meets that one's errors from a random place on, and then those of the next frames that were heard.
    """

    measured = 4000

    def __init__(self, seconds: float, size: int, frames: list[Runs | None], offset: float = 0.0) -> None:
        super().__init__(("1",), seconds)
        self._size, self._frames, self._offset = size, frames, offset

    def arrive(self, now: float, size: int, phy: Phy, rng: random.Random) -> Replayed | None:
        frames = self._frames
        index = int((now + self._offset) / self.seconds * len(frames)) % len(frames)
        if frames[index] is None:
            return None
        errors, start = bytearray(size), -rng.randrange(self._size)
        while start < size:
            if (runs := frames[index % len(frames)]) is not None:
                for at, length in runs:
                    first, end = max(0, start + at), min(size, start + at + length)
                    if first < end:
                        errors[first:end] = rng.randbytes(end - first).replace(b"\0", b"\xa5")
                start += self._size
            index += 1
        return Replayed(bytes(errors) if errors.count(0) < size else b"", PLAIN_DBM)


def read_trace(path: Path) -> tuple[float, int, list[Runs | None]]:
    """Its seconds, its frames' size, and its frames. Raises ValueError, whose text completes "the trace ..."."""
    try:
        if not path.is_file():
            raise ValueError("is not a file; give its path from the topology's folder")
        with path.open("rb") as file:
            data = file.read(LARGEST_TRACE + 1)
        if data.startswith(b"\x1f\x8b"):
            data = zlib.decompressobj(wbits=31).decompress(data, LARGEST_TRACE + 1)
    except OSError as error:
        raise ValueError(f"cannot be read ({error.strerror}); check its permissions") from None
    except zlib.error:
        raise ValueError("is a damaged gzip file; make it again") from None
    if len(data) > LARGEST_TRACE:
        raise ValueError(f"holds over {LARGEST_TRACE >> 20} MB; take a part of it")
    try:
        trace = json.loads(data)
        seconds, size = float(trace["seconds"]), int(trace["bytes"])
        frames = [None if runs is None else [(int(a), int(n)) for a, n in runs] for runs in trace["frames"]]
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        raise ValueError('is not a trace; give JSON with "seconds", "bytes" and "frames"') from None
    sized = SECONDS[0] <= seconds <= SECONDS[1] and FRAME_BYTES[0] <= size <= FRAME_BYTES[1] and frames
    if not sized or any(
        len(runs) > size or any(not 0 <= a < a + n <= size for a, n in runs) for runs in frames if runs
    ):
        raise ValueError(f"needs some frames, of {FRAME_BYTES[0]} to {FRAME_BYTES[1]} bytes, that hold their runs")
    return seconds, size, frames
