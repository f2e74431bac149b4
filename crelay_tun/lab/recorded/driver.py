"""What one radio's driver really does, from what it handed over."""

import statistics
import zlib
from collections import Counter
from typing import Any

from crelay_tun.coding.envelope import CRC_RESIDUE
from crelay_tun.host.recording.testframes import Label
from crelay_tun.lab.recorded.samples import Heard
from crelay_tun.protocol.phy import MAC_BYTES, RATES

STRAY_BYTES = 4  # that some drivers add
FEWEST_ECHOES = 20


class Driver:
    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._delays: list[float] = []  # seconds from handing it a test frame to its echo
        self._waits: list[float] = []  # the same, less the time of its turn on the air
        self._last_echo = -1  # its number

    def check(self, frame: bytes) -> bool | None:
        """Whether the FCS is good. None until the driver has been seen to attach one."""
        if zlib.crc32(frame) == CRC_RESIDUE:
            self._counts["fcs"] += 1
        elif zlib.crc32(frame[:-STRAY_BYTES]) == CRC_RESIDUE:
            self._counts.update(("fcs", "stray"))
        else:
            return False if self._counts["fcs"] else None
        return True

    def note(self, heard: Heard, damaged: bool) -> None:
        counts = self._counts
        counts["heard"] += 1
        counts["damaged"] += damaged
        counts["flagged"] += damaged and heard.called_bad
        counts["signal"] += heard.dbm is not None
        counts["rate"] += bool(heard.rate)

    def echoed(self, label: Label | None, clock: int) -> None:
        self._counts["echoes"] += 1
        if label and label.number > self._last_echo:
            self._last_echo = label.number
            delay = label.age(clock)
            self._delays.append(delay)
            airtime = label.rate(label.number).airtime(label.body + MAC_BYTES)
            self._waits.append(delay - airtime - RATES["6"].wait)
            self._counts["early"] += delay < label.rate(label.number).airtime(label.body)

    @property
    def latency(self) -> float | None:
        """Seconds between host and adapter, each way: half of what an echo takes beyond its frame's turn on the air."""
        if len(self._waits) < FEWEST_ECHOES or self._counts["early"] > len(self._waits) / 10:
            return None
        return max(0.0, statistics.median(self._waits) / 2)

    def facts(self, tests_sent: int) -> dict[str, Any]:
        counts, delays = self._counts, self._delays
        heard, sent = counts["heard"], max(tests_sent, self._last_echo + 1)
        return {
            "frames_heard": heard,
            "frames_damaged": counts["damaged"],
            "damage_flagged": counts["flagged"] / counts["damaged"] if counts["damaged"] else None,
            "attaches_fcs": counts["fcs"] > 0 if heard > counts["damaged"] else None,
            "stray_bytes": 2 * counts["stray"] > counts["fcs"],
            "gives_signal": 2 * counts["signal"] > heard if heard else None,
            "gives_rate": 2 * counts["rate"] > heard if heard else None,
            "echoes": counts["echoes"],
            "test_frames_sent": sent,
            "echoed": len(delays) / sent if sent else None,
            "echoed_early": counts["early"] / len(delays) if delays else None,
            "echo_seconds": statistics.median(delays) if delays else None,
        }
