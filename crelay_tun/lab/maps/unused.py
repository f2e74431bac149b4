"""Names the properties of a file that look as if they should matter, and that were not used."""

import difflib
import re
from collections import Counter
from collections.abc import Iterable

from crelay_tun.lab.netjson_variants import Item, listed

MOST_KEYS = 200  # different ones that are judged
_TELLING = re.compile(
    r"signal|rssi|snr|sinr|noise|dbm|dbi|loss|erasure|damage|quality|(^|_)n?[tl]q$|etx|rate$|mbps|mbit|mcs|speed|through"
    r"|bandwidth|capacity|delay|latency|rtt|distance|freq|mhz|channel|power|gain|fad(e|ing)|coherence|height|altitude"
    r"|elevation|antenna|azimuth|bearing|tilt|polari[sz]|adapter|obstacle|tree|wall|cable"
)
# A key that is nearly one of these is probably a slip of the pen.
_KNOWN = (
    "fading",
    "erasure",
    "damaged",
    "alpha",
    "burst",
    "height",
    "power",
    "latitude",
    "longitude",
    "adapter",
    "signal",
)


class Unused:
    def __init__(self, kind: str) -> None:
        self._kind, self._counts = kind, Counter[str]()

    def add(self, fields: Item, used: Iterable[str]) -> None:
        self._counts.update(key for key in fields.keys() - set(used) if fields[key] not in (None, "") and key.islower())

    def notes(self) -> list[str]:
        keys = sorted(key for key, _ in self._counts.most_common(MOST_KEYS) if _matters(key[:64]))
        named = listed([f'"{key[:32]}" ({self._counts[key]})' for key in keys], 12)
        return [f"These properties of {self._kind}s are not used: {named}."] if keys else []


def _matters(key: str) -> bool:
    return bool(_TELLING.search(key) or difflib.get_close_matches(key, _KNOWN, 1, 0.8))
