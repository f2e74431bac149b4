"""What becomes of a frame at each node that could hear it: loss, fading, and the other talkers."""

import math
import random
from enum import StrEnum

from crelay_tun.lab import curves
from crelay_tun.lab.channel import ChannelLink, Fading
from crelay_tun.lab.impairments import ImpairedLink, Impairments, cut
from crelay_tun.lab.radios import Radios
from crelay_tun.lab.recorded.replay import Replayed, ReplayLink
from crelay_tun.lab.terrain import FADE_SAMPLES, FADE_STEPS, JITTER_DB, SignalLink, fades
from crelay_tun.lab.topology import Link, Pair, Topology
from crelay_tun.protocol.phy import Phy

SENSED_DB = -1.0  # from which a talker holds a node back, and occupies its receiver
CAPTURE_DB = 10.0  # by which a frame must outshine an earlier one to take the receiver from it


class Fate(StrEnum):
    WHOLE = "whole"
    DAMAGED = "damaged"
    ERASED = "erased"
    COLLIDED = "collided"


WHOLE, DAMAGED, ERASED, COLLIDED = Fate  # an enum's attributes are slow to look up
Stretch = tuple[int, curves.Point]  # bytes of a frame, and how they fare


class Transmission:
    def __init__(self, sender: str, start: float, end: float) -> None:
        self.sender, self.start, self.end = sender, start, end
        self.rivals: list[tuple[str, float]] = []  # sender and start of each frame that overlapped
        self.collided = False  # at some receiver


class Reception:
    """`epoch` is the time at which the links' lists of signals begin."""

    def __init__(self, topology: Topology, radios: Radios, rng: random.Random, seed: int, epoch: float = 0.0) -> None:
        self.hearers: dict[str, dict[str, Link]] = {node: {} for node in topology.nodes}
        self._rng, self._coherence, self._epoch = rng, radios.coherence, epoch
        self._impairments = Impairments(radios, seed)
        self._fading = Fading(radios.coherence, rng)
        self._places: dict[Pair, int] = {}  # in `fades`
        self._misreadings: dict[Pair, float] = {}  # in standard deviations
        for (sender, receiver), link in topology.links.items():
            self.set_link(sender, receiver, link)

    def set_link(self, sender: str, receiver: str, link: Link | None) -> None:
        if link is None:
            self.hearers[sender].pop(receiver, None)
        else:
            self.hearers[sender][receiver] = self._impairments.link(sender, receiver, link)
        if isinstance(link, SignalLink) and (sender, receiver) not in self._misreadings:
            fades()  # made now, and not in the middle of a frame
            self._places[sender, receiver] = self._places.setdefault(
                (receiver, sender), self._rng.randrange(FADE_SAMPLES)
            )
            self._misreadings[sender, receiver] = self._rng.gauss()

    def reading(self, sender: str, receiver: str, db: float, misread: float) -> float:
        """The signal as the receiver's driver reports it. `misread` is the deviation of its steady error."""
        noise = self._impairments.reading_db
        return db + misread * self._misreadings[sender, receiver] + (noise * self._rng.gauss() if noise else 0.0)

    def outsider_until(self, node: str, now: float) -> float:
        """The end of another network's burst that holds this node back; 0 if there is none."""
        for burst in self._impairments.bursts(node, now - self._epoch, now - self._epoch):
            if burst.db >= SENSED_DB:
                return burst.end + self._epoch
        return 0.0

    def senses(self, node: str, sender: str, now: float) -> bool:
        link = self.hearers[sender].get(node)
        return link.mean(now - self._epoch) >= SENSED_DB if isinstance(link, SignalLink) else link is not None

    def fate(self, frame: Transmission, receiver: str, size: int, phy: Phy) -> Fate:
        """Draw what becomes of this frame at one receiver."""
        link = self.hearers[frame.sender].get(receiver)
        if link is None:
            return ERASED
        if isinstance(link, ChannelLink):
            return self.plain_fate(frame, receiver, link, size)
        if isinstance(link, ReplayLink):
            return self.replay(frame, receiver, link, size, phy)[0]
        if isinstance(link, ImpairedLink):
            fate, _, stretches = self.impaired(frame, receiver, link, size, phy)
            return DAMAGED if fate is WHOLE and not self._intact(stretches, [size])[0] else fate
        db = self.signal(frame, receiver, link)
        return COLLIDED if db is None else self.draw(curves.point(phy.coding, db), size)

    def parts(self, frame: Transmission, receiver: str, sizes: list[int], phy: Phy) -> list[bool]:
        """Which parts of an aggregate arrive whole. They share one preamble and one signal."""
        link, draw = self.hearers[frame.sender].get(receiver), self._rng.random
        if isinstance(link, ImpairedLink):
            fate, _, stretches = self.impaired(frame, receiver, link, sum(sizes), phy)
            if fate is WHOLE:
                return self._intact(stretches, sizes)
        elif isinstance(link, SignalLink):
            db = self.signal(frame, receiver, link)
            if db is not None and draw() < (point := curves.point(phy.coding, db)).handed:
                return [draw() < point.intact(size) for size in sizes]
        elif isinstance(link, ReplayLink):
            if replayed := self.replay(frame, receiver, link, sum(sizes), phy)[1]:
                return replayed.intact(sizes)
        elif link and self.plain_fate(frame, receiver, link, 0) is WHOLE:
            return [draw() * link.whole(0) < link.whole(size) for size in sizes]
        return [False] * len(sizes)

    def answered(self, frame: Transmission, receiver: str, size: int, phy: Phy) -> bool:
        """Whether the receiver's prompt answer gets back to the sender. Nobody talks over one."""
        return self.fate(Transmission(receiver, frame.end, frame.end), frame.sender, size, phy) is WHOLE

    def plain_fate(self, frame: Transmission, receiver: str, link: ChannelLink, size: int) -> Fate:
        if frame.rivals and self._noise(frame, receiver, -math.inf) is None:
            return COLLIDED
        draw = self._fading.draw(frame.sender, receiver, frame.end) if self._coherence else self._rng.random()
        if draw >= 1 - link.erasure:
            return ERASED
        return WHOLE if draw < (link.chances.get(size) or link.whole(size)) else DAMAGED

    def replay(
        self, frame: Transmission, receiver: str, link: ReplayLink, size: int, phy: Phy
    ) -> tuple[Fate, Replayed | None]:
        if frame.rivals and self._noise(frame, receiver, -math.inf) is None:
            return COLLIDED, None
        replayed = link.arrive(frame.start - self._epoch, size, phy, self._rng)
        return ERASED if replayed is None else DAMAGED if replayed.errors else WHOLE, replayed

    def impaired(
        self, frame: Transmission, receiver: str, link: ImpairedLink, size: int, phy: Phy
    ) -> tuple[Fate, float, list[Stretch]]:
        """WHOLE for any frame that is handed over. With that come its dB, and the stretches to draw errors for."""
        coding, start = phy.coding, frame.start - self._epoch
        db = self.signal(frame, receiver, link, link.power[coding])
        if db is None:
            return COLLIDED, 0.0, []
        bursts = self._impairments.bursts(receiver, start, frame.end - self._epoch)
        if bursts and bursts[0].start <= start and bursts[0].db > max(SENSED_DB, db - CAPTURE_DB):
            return ERASED, db, []
        useful = db - link.penalty(coding, start, self._coherence or link.coherence)
        point = curves.point(coding, useful)
        if not point.handed or self._rng.random() >= curves.noticed(coding, db) * (1 - link.loss):
            return ERASED, db, []
        if not bursts:
            return WHOLE, db, [(size, point)]
        return WHOLE, db, [(length, curves.point(coding, at)) for length, at in cut(bursts, start, size, phy, useful)]

    def errors(self, stretches: list[Stretch]) -> bytes:
        """Bytes to XOR into a frame; none if it is whole. A stretch that could not be handed over alone is garbage."""
        rng = self._rng
        spoilt = [rng.random() >= point.intact(length) for length, point in stretches]
        if not any(spoilt):
            return b""
        return b"".join(
            bytes(length) if not bad else point.errors(length, rng) if point.handed else rng.randbytes(length)
            for (length, point), bad in zip(stretches, spoilt, strict=True)
        )

    def _intact(self, stretches: list[Stretch], sizes: list[int]) -> list[bool]:
        whole, first = [], 0
        for size in sizes:
            chance, at = 1.0, 0
            for length, point in stretches:
                chance *= point.intact(max(0, min(first + size, at + length) - max(first, at)))
                at += length
            whole.append(self._rng.random() < chance)
            first += size
        return whole

    def signal(self, frame: Transmission, receiver: str, link: SignalLink, power: float = 0.0) -> float | None:
        """The frame's dB over the noise and the other talkers; None if the receiver is taken."""
        db = self._level(frame.sender, receiver, link, frame.start) + power
        if not frame.rivals:
            return db
        noise = self._noise(frame, receiver, db)
        return None if noise is None else db - 10 * math.log10(noise)

    def draw(self, point: curves.Point, size: int) -> Fate:
        handed, runs, _ = point
        draw = self._rng.random()
        if draw >= handed:
            return ERASED
        return WHOLE if draw < handed * math.exp(-runs * size) else DAMAGED

    def _level(self, sender: str, receiver: str, link: SignalLink, now: float) -> float:
        now -= self._epoch
        place = self._places[sender, receiver] + int(now * FADE_STEPS / (self._coherence or link.coherence))
        return link.mean(now) + link.fading * fades()[place % FADE_SAMPLES] + JITTER_DB * self._rng.gauss()

    def _noise(self, frame: Transmission, receiver: str, db: float) -> float | None:
        """By what factor the rivals raise the noise; None if one spoils the frame outright.

        A radio cannot listen while it sends. Where either frame has no signal, any rival that is noticed spoils it.
        """
        noise = 1.0
        for rival, start in frame.rivals:
            link = self.hearers[rival].get(receiver)
            if isinstance(link, SignalLink):
                loud = self._level(rival, receiver, link, frame.start)
                noise += 10 ** (loud / 10)
                frame.collided |= loud > SENSED_DB
                spoilt = loud > max(SENSED_DB, db - CAPTURE_DB) and (start < frame.start or db == -math.inf)
            else:
                spoilt = rival == receiver or (link is not None and self._rng.random() >= link.erasure)
            if spoilt:
                frame.collided = True
                return None
        return noise
