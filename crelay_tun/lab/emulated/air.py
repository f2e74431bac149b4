"""The medium in real time, between the far ends of the stations' radio interfaces."""

import contextlib
import heapq
import itertools
import os
import random
import struct
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any

from crelay_tun.host.radio import radiotap
from crelay_tun.lab.bus import Bus
from crelay_tun.lab.emulated.conditions import Conditions
from crelay_tun.lab.medium import SHORT_SLOTS, Aired, Arrival, Medium, with_fcs
from crelay_tun.lab.topology import Link, Topology
from crelay_tun.protocol.phy import RATES, Phy, parse_rate

RECORDED_FRAMES = 50_000  # the newest are kept: about 100 MB at most
BATCH = 64  # frames read from one radio before the others have their turn
LONGEST_READ = 8192  # bytes: more than any frame that a driver takes
MHZ, INJECTED_DBM = 2437, -78  # plausible constants

_FLAGS, _RATE, _CHANNEL, _SIGNAL, _TX_FLAGS, _MCS = (1 << bit for bit in (1, 2, 3, 5, 15, 19))
_HAS_FCS, _BAD_FCS, _BAND_2GHZ, _BAND_5GHZ = 0x10, 0x40, 0x80, 0x100
_MCS_KNOWN = 0x07  # width, index and guard interval


def _header(present: int, fields: bytes, rate: Phy) -> bytes:
    """Radiotap: version, padding, length, the bitmap of the fields present, then those fields."""
    if rate.mcs is not None:
        present, fields = present & ~_RATE | _MCS, fields + bytes([_MCS_KNOWN, 0, rate.mcs])
    return struct.pack("<BxHI", 0, 8 + len(fields), present) + fields


@cache
def _received(name: str, damaged: bool, dbm: int | None, mhz: int = MHZ) -> bytes:
    rate = RATES[name]
    half_mbps = round(2 * rate.mbps) if rate.mcs is None else 0  # with an MCS, this byte is padding
    fields = struct.pack(
        "<BBHH", _HAS_FCS | _BAD_FCS * damaged, half_mbps, mhz, _BAND_2GHZ if mhz < 3000 else _BAND_5GHZ
    )
    if dbm is None:
        return _header(_FLAGS | _RATE | _CHANNEL, fields, rate)
    return _header(_FLAGS | _RATE | _CHANNEL | _SIGNAL, fields + struct.pack("b", max(-128, dbm)), rate)


@cache
def _echoed(name: str) -> bytes:
    rate = RATES[name]
    return _header(
        _RATE | _TX_FLAGS, struct.pack("<BxH", round(2 * rate.mbps), 0) if rate.mcs is None else bytes(2), rate
    )


@lru_cache(maxsize=256)
def _asked(header: bytes) -> Phy | None:
    """None if the radio has no such rate."""
    fields = radiotap.parse(header)
    if fields is None:
        return None
    rate = RATES.get(f"{fields.mbps or 1:g}" if fields.mcs is None else f"mcs{fields.mcs}")
    return rate if rate and rate.mbps == (fields.mbps or 1) else None  # 40 MHz or a short guard would be faster


class Air:
    def __init__(self, topology: Topology, conditions: Conditions) -> None:
        self.nodes: dict[int, str] = {}  # by far end, for the radios that are plugged in
        self._far_ends: dict[str, int] = {}
        self._recording: deque[Aired] = deque(maxlen=RECORDED_FRAMES)
        # Frames on the bus and late reports: as many as fit in `latency` and `late` seconds.
        self._delayed: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()
        fixed = None if conditions.rate in (None, "auto") else parse_rate(conditions.rate or "")
        self._usual = fixed or SHORT_SLOTS  # for frames that no daemon sent
        self._fixed = None if topology.terrain else fixed
        rates, rng = dict.fromkeys(topology.nodes, self._usual), random.Random(conditions.seed)
        epoch = time.monotonic()
        self._medium = Medium(topology, rates, conditions, rng, self._heard, self._reported, epoch, conditions.seed)
        self._bus = Bus(conditions.latency, rng) if conditions.latency else None
        tuned = self._medium.radio_links.channel.items()
        self._mhz = {radio: int(on) if on.isdecimal() and len(on) == 4 else MHZ for radio, on in tuned}

    @property
    def deadline(self) -> float:
        return min(self._medium.next_time, self._delayed[0][0]) if self._delayed else self._medium.next_time

    def run(self, readable: Iterable[int]) -> None:
        """Bring the air up to now, and take in what these radios were given to send."""
        now = time.monotonic()
        while self._delayed and self._delayed[0][0] <= now:
            self._medium.advance(self._delayed[0][0])
            heapq.heappop(self._delayed)[2]()
        self._medium.advance(now)
        for far_end in readable:
            if (node := self.nodes.get(far_end)) is not None:
                with contextlib.suppress(OSError):  # nothing more to read, or the interface was deleted
                    for _ in range(BATCH):
                        injected = os.read(far_end, LONGEST_READ)
                        length = int.from_bytes(injected[2:4], "little")
                        self._to_adapter(node, injected[length:], self._fixed or _asked(injected[:length]), now)

    def plug(self, node: str, far_end: int) -> None:
        self.nodes[far_end] = node
        self._far_ends[node] = far_end

    def unplug(self, node: str) -> None:
        far_end = self._far_ends.pop(node)
        del self.nodes[far_end]
        os.close(far_end)
        self._medium.flush(node)

    def set_link(self, sender: str, receiver: str, link: Link | None) -> None:
        self._medium.set_link(sender, receiver, link)

    def set_radios(self, changes: dict[str, Any]) -> None:
        self._medium.radios = replace(self._medium.radios, **changes)

    def inject(self, node: str, frames: Iterable[bytes]) -> None:
        for frame in frames:
            self._hand_over(node, _received(self._usual.name, False, INJECTED_DBM) + with_fcs(frame))

    def transmit(self, node: str, frames: Iterable[bytes]) -> None:
        for frame in frames:
            self._medium.offer(node, frame, self._usual, time.monotonic())

    def record(self) -> None:
        self._recording.clear()
        self._medium.watchers[:] = [self._recording.append]

    def frames(self) -> list[Aired]:
        return list(self._recording)

    def _heard(self, arrivals: list[Arrival], rate: Phy, now: float) -> None:
        for receiver, frame, damaged, dbm in arrivals:
            self._to_host(receiver, _received(rate.name, damaged, dbm, self._mhz[receiver]) + frame, now)

    def _reported(self, sender: str, frame: bytes, asked: Phy, when: float) -> None:
        if self._medium.radios.late:
            self._at(when, partial(self._to_host, sender, _echoed(asked.name) + frame, when))
        else:
            self._to_host(sender, _echoed(asked.name) + frame, when)

    def _to_adapter(self, node: str, frame: bytes, rate: Phy | None, now: float) -> None:
        if self._bus:
            due = self._bus.to_adapter(node, now)
            self._at(due, partial(self._medium.offer, node, frame, rate, due))
        else:
            self._medium.offer(node, frame, rate, now)

    def _to_host(self, node: str, packet: bytes, now: float) -> None:
        if self._bus:
            self._at(self._bus.to_host(node, now), partial(self._hand_over, node, packet))
        else:
            self._hand_over(node, packet)

    def _at(self, when: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._delayed, (when, next(self._order), action))

    def _hand_over(self, node: str, packet: bytes) -> None:
        with contextlib.suppress(KeyError, OSError):  # unplugged, or down
            os.write(self._far_ends[node], packet)
