"""Radios in monitor mode, for the simulator and the emulated radio alike.

medium = Medium(topology, rates, radios, rng, heard, reported)
medium.advance(now); medium.offer(node, frame, rate, now)    # whenever a node injects
medium.advance(now)                                          # whenever medium.next_time has come

A node's first radio has the node's name. `medium.radio_links` names the others.
"""

import random
import zlib
from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from crelay_tun.lab import curves
from crelay_tun.lab.channel import ChannelLink
from crelay_tun.lab.contention import AirTime, Channels, Contention
from crelay_tun.lab.impairments import ImpairedLink
from crelay_tun.lab.radio_links import RadioLinks
from crelay_tun.lab.radios import NOISE_DBM, PLAIN_DBM, Radios
from crelay_tun.lab.reception import COLLIDED, DAMAGED, WHOLE, Fate, Reception, Transmission
from crelay_tun.lab.recorded.replay import Replayed, ReplayLink
from crelay_tun.lab.topology import Link, Topology
from crelay_tun.protocol.phy import RATES, Phy

HEADER_BYTES, FCS_BYTES = 24, 4
DRIVER_FRAMES = 128  # what a driver holds behind the frame that is contending
DATA_TYPES = (0x08, 0x88)  # data and QoS data
LOUDEST_DBM = -10
SHORT_SLOTS = RATES["6"]  # on a terrain all rates share a channel, and contend with 802.11g's timing

Cause = ChannelLink | curves.Point | Replayed
Arrival = tuple[str, bytes, bool, int | None]  # receiver, frame with its FCS, damaged, dBm
Heard = Callable[[list[Arrival], Phy, float], None]  # one frame's arrivals, its true rate, and the time
Reported = Callable[[str, bytes, Phy, float], None]  # sender, frame without its FCS, the rate asked for, when it is due


def timings(topology: Topology, rates: Mapping[str, Phy]) -> Mapping[str, Phy]:
    """Whose slots and window each node contends with."""
    return dict.fromkeys(topology.nodes, SHORT_SLOTS) if topology.terrain else rates


def with_fcs(frame: bytes) -> bytes:
    return frame + zlib.crc32(frame).to_bytes(FCS_BYTES, "little")


@dataclass(frozen=True, slots=True)
class Aired:
    """One frame's passage, for those who watch."""

    sender: str
    frame: bytes  # as sent, without its FCS
    start: float
    end: float
    fates: dict[str, Fate]  # at each node that has a link from the sender
    rate: Phy


class Medium:
    """Broadcasts each frame once, at its own rate. `rates` decides only how each node contends."""

    def __init__(
        self,
        topology: Topology,
        rates: Mapping[str, Phy],
        radios: Radios,
        rng: random.Random,
        heard: Heard,
        reported: Reported,
        epoch: float = 0.0,
        seed: int = 1,
    ) -> None:
        self.watchers: list[Callable[[Aired], None]] = []
        self.counts: defaultdict[str, int] = defaultdict(int)  # frames, each fate, refused, overflowed
        self.seconds: dict[str, float] = {}  # on the air, by rate
        self._rng, self._heard, self._reported, self._terrain = rng, heard, reported, topology.terrain
        self.radio_links = RadioLinks(topology)
        self._faults = {radio: topology.drivers.get(node, {}) for radio, (node, _) in self.radio_links.owner.items()}
        self._drivers: dict[str, Radios] = {}
        self._radios = self.radios = radios
        topology, tuned = self.radio_links.topology, self.radio_links.channel
        self._queues: dict[str, deque[tuple[bytes, Phy, Phy]]] = {node: deque() for node in topology.nodes}
        self._told = dict.fromkeys(topology.nodes, 0)  # how many of those have been reported early
        self._reception = Reception(topology, radios, rng, seed, epoch)
        senses = self._reception.senses if radios.hidden else None
        outsider = self._reception.outsider_until if radios.outsiders and self._terrain else None
        timed = timings(topology, {radio: rates[node] for radio, (node, _) in self.radio_links.owner.items()})
        channels = {
            on: Contention(timed, rng, self._begin, self._end, senses, outsider) for on in dict.fromkeys(tuned.values())
        }
        self._access = {radio: channels[on] for radio, on in tuned.items()}
        each = list(channels.values())
        self.access: Contention | Channels = each[0] if len(each) == 1 else Channels(each)

    @property
    def next_time(self) -> float:
        """When `advance` next has work; infinite while nothing waits."""
        return self.access.next_time

    @property
    def air_time(self) -> AirTime:
        return self.access.air_time

    @property
    def radios(self) -> Radios:
        return self._radios

    @radios.setter
    def radios(self, radios: Radios) -> None:
        """At any time; but `hidden`, `coherence` and a site's conditions stay as they began."""
        self._radios = radios
        self._drivers = {radio: replace(radios, **faults) for radio, faults in self._faults.items()}

    def set_timing(self, node: str, phy: Phy) -> None:
        if not self._terrain:
            self._access[node].rates[node] = phy

    def advance(self, now: float) -> None:
        self.access.advance(now)

    def offer(self, node: str, frame: bytes, rate: Phy | None, now: float) -> bool:
        """Queue an 802.11 frame that has no FCS. False if a driver would drop it.

        The radio has one stream, 20 MHz and the long guard interval. None stands for any other rate.
        """
        queue, radios = self._queues[node], self._drivers[node]
        fits = 0 <= len(frame) - HEADER_BYTES <= radios.body and frame[0] in DATA_TYPES and frame[4] & 1
        if not fits or rate is None or rate.wide or rate.short_guard or rate.name not in RATES:
            self.counts["refused"] += 1
            return False
        if len(queue) > DRIVER_FRAMES:
            self.counts["overflowed"] += 1
            return False
        # Hardware writes the duration and the sequence number itself.
        sequence = (self.counts["frames"] % 4096 * 16).to_bytes(2, "little")
        frame = b"".join((frame[:2], b"\0\0", frame[4:22], sequence, frame[24:]))
        queue.append((frame, RATES[radios.stuck] if radios.stuck else rate, rate))
        if len(queue) == 1:
            self._access[node].contend(node, now)
        if radios.early:
            self._report_early(node, now)
        return True

    def flush(self, node: str) -> None:
        """Drop a node's frames, but for one that is already on the air."""
        queue, keep = self._queues[node], int(self._access[node].sending(node))
        while len(queue) > keep:
            queue.pop()
        self._told[node] = min(self._told[node], keep)
        self._access[node].withdraw(node)

    def set_link(self, sender: str, receiver: str, link: Link | None) -> None:
        """Change one direction between two nodes, on every channel that they share, or remove it with None."""
        for a, b in self.radio_links.pairs(sender, receiver):
            self._reception.set_link(a, b, link)

    def _begin(self, node: str, now: float) -> float:
        frame, rate, _ = self._queues[node][0]
        return rate.airtime(len(frame) + FCS_BYTES)

    def _end(self, turn: Transmission) -> None:
        sender, now = turn.sender, turn.end
        queue = self._queues[sender]
        bare, rate, asked = queue.popleft()
        if queue:
            self._access[sender].contend(sender, now)
        self.counts["frames"] += 1
        self.seconds[rate.name] = self.seconds.get(rate.name, 0.0) + now - turn.start
        fates = self._spread(turn, with_fcs(bare), rate)
        if self._told[sender]:
            self._told[sender] -= 1
        else:
            self._report(sender, bare, asked, now)
        if self.radios.early:
            self._report_early(sender, now)
        for watcher in self.watchers:
            watcher(Aired(sender, bare, turn.start, now, fates, rate))

    def _spread(self, turn: Transmission, frame: bytes, rate: Phy) -> dict[str, Fate]:
        reception, radios, counts, size = self._reception, self.radios, self.counts, len(frame)
        fates: dict[str, Fate] = {}
        handed: list[tuple[str, Cause | None, int | None]] = []  # with what damages it, and dBm
        for receiver, link in reception.hearers[turn.sender].items():
            cause: Cause | None
            dbm: int | None
            if isinstance(link, ChannelLink):
                fate, cause, dbm = reception.plain_fate(turn, receiver, link, size), link, PLAIN_DBM
            elif isinstance(link, ReplayLink):
                fate, replayed = reception.replay(turn, receiver, link, size, rate)
                cause, dbm = replayed, replayed.dbm if replayed else None
            elif isinstance(link, ImpairedLink):
                fate, level, stretches = reception.impaired(turn, receiver, link, size, rate)
                cause, dbm = None, self._dbm(turn.sender, receiver, level) if fate is WHOLE else None
                if errors := reception.errors(stretches):
                    fate, cause = DAMAGED, Replayed(errors, dbm)
            elif (db := reception.signal(turn, receiver, link)) is None:
                fate = COLLIDED
            else:
                cause = curves.point(rate.coding, db)
                fate, dbm = reception.draw(cause, size), self._dbm(turn.sender, receiver, db)
            fates[receiver] = fate
            counts[fate] += 1
            if fate is WHOLE:
                handed.append((receiver, None, dbm))
            elif fate is DAMAGED and not self._drivers[receiver].whole_only:
                handed.append((receiver, cause, dbm))
        rng, signal = self._rng, radios.signal
        arrivals = [
            (receiver, frame if by is None else by.damage(frame, rng), by is not None, dbm if signal else None)
            for receiver, by, dbm in handed
        ]
        self._heard(arrivals, rate, turn.end)
        return fates

    def _dbm(self, sender: str, receiver: str, db: float) -> int:
        return min(LOUDEST_DBM, round(self._reception.reading(sender, receiver, NOISE_DBM + db, self.radios.misread)))

    def _report(self, node: str, frame: bytes, asked: Phy, now: float) -> None:
        radios = self._drivers[node]
        if radios.echo and (radios.echo_share >= 1 or self._rng.random() < radios.echo_share):
            self._reported(node, frame, asked, now + radios.late)

    def _report_early(self, node: str, now: float) -> None:
        queue = self._queues[node]
        while (told := self._told[node]) < min(len(queue), self.radios.early):
            self._told[node] += 1
            self._report(node, queue[told][0], queue[told][2], now)
