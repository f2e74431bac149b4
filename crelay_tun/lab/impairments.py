"""What a real site adds to a signal link: unlike adapters, multipath, outright loss, and other people's networks.

Each steady draw depends on the seed and the nodes' names alone, so that every system meets the same site.
"""

import math
import random
from collections import deque
from dataclasses import dataclass, replace
from typing import NamedTuple

from crelay_tun.lab.radios import Radios
from crelay_tun.lab.terrain import FADE_SAMPLES, FADE_STEPS, SignalLink, faded, fades
from crelay_tun.lab.topology import Link, Topology
from crelay_tun.protocol.phy import RATES, Phy

CODINGS = tuple(dict.fromkeys(phy.coding for phy in RATES.values()))
BACK_OFF_DB = 2.0, 6.0  # less power at an adapter's fastest rate, which needs a more linear amplifier
BACK_OFF_SHARES = {"16qam-1/2": 0.2, "16qam-3/4": 0.4, "64qam-2/3": 0.6, "64qam-3/4": 0.8, "64qam-5/6": 1.0}
NOISE_FIGURE_DB, READING_DB = 1.5, 1.0  # deviations: of a receiver's own noise, and of one reading of the signal
MULTIPATH_SPREAD = 0.3, 1.7  # a pair's multipath, as multiples of the site's mean
MULTIPATH_SWING = 0.45  # the deviation of its logarithm, which changes as fast as the link fades
MULTIPATH_SHARES = {"1/2": 0.55, "2/3": 0.8, "3/4": 1.0, "5/6": 1.2}  # by code rate: a weak code suffers more
MULTIPATH_SHARE_DSSS = 0.3
BURST_SECONDS = 0.2e-3, 3e-3  # another network's frames and aggregates; even on a logarithmic scale
OUTSIDER_DB, BURST_DB = (0.0, 15.0), 3.0  # the range of its mean over the noise at a node; a burst's deviation
BURST_MEMORY = 0.1  # seconds for which a burst is kept: longer than any frame


@dataclass(frozen=True, slots=True, kw_only=True)
class ImpairedLink(SignalLink):
    """Its tables are in dB, by coding."""

    loss: float  # share of frames that are never noticed
    power: dict[str, float]  # from the sender's full power, which the receiver's driver sees
    offset: dict[str, float]  # that the receiver needs more than the model does, which no driver sees
    multipath: dict[str, float]  # the same, on average, from echoes
    place: int  # in `fades`, for the multipath

    def penalty(self, coding: str, seconds: float, coherence: float) -> float:
        """By how many dB a frame does worse than its signal says."""
        swing = fades()[(self.place + int(seconds * FADE_STEPS / coherence)) % FADE_SAMPLES]
        return self.offset[coding] + self.multipath[coding] * math.exp(MULTIPATH_SWING * (swing - MULTIPATH_SWING / 2))

    def chance(self, coding: str, size: int | None) -> float:
        db = self.mean(0) + self.power[coding] - self.offset[coding] - self.multipath[coding]
        return (1 - self.loss) * faded(round(db, 1), self.fading, coding, size)


class Burst(NamedTuple):
    start: float
    end: float
    db: float  # over the noise


class Impairments:
    def __init__(self, radios: Radios, seed: int) -> None:
        self.outsiders = radios.outsiders
        self.reading_db = READING_DB if radios.adapters else 0.0
        self._radios, self._seed = radios, seed if radios.site is None else radios.site
        self._outsiders: dict[str, _Outsider] = {}

    def topology(self, mesh: Topology) -> Topology:
        if not self._radios.impaired:
            return mesh
        return replace(mesh, links={(a, b): self.link(a, b, link) for (a, b), link in mesh.links.items()})

    def link(self, sender: str, receiver: str, link: Link) -> Link:
        """Only a signal link is changed, and only once."""
        given, draw = self._radios, self._draw
        if not given.impaired or not isinstance(link, SignalLink) or isinstance(link, ImpairedLink):
            return link
        unlike, pair = bool(given.adapters), sorted((sender, receiver))
        back_off = unlike * draw("power", sender).uniform(*BACK_OFF_DB)
        noise = unlike * draw("noise", receiver).gauss(0, NOISE_FIGURE_DB)
        echoes = given.multipath * draw("walls", *pair).uniform(*MULTIPATH_SPREAD)
        return ImpairedLink(
            tuple(db + given.gain for db in link.snr) if isinstance(link.snr, tuple) else link.snr + given.gain,
            link.fading if given.fading is None else given.fading,
            link.coherence,
            loss=min(1.0, given.loss * draw("loss", sender, receiver).uniform(0, 2)),
            power={coding: -back_off * BACK_OFF_SHARES.get(coding, 0.0) for coding in CODINGS},
            offset={coding: noise + draw("curve", receiver, coding).gauss(0, given.adapters) for coding in CODINGS},
            multipath={coding: echoes * MULTIPATH_SHARES.get(coding[-3:], MULTIPATH_SHARE_DSSS) for coding in CODINGS},
            place=draw("echoes", *pair).randrange(FADE_SAMPLES),
        )

    def bursts(self, node: str, start: float, end: float) -> list[Burst]:
        """Those of another network that this node hears in this time. No other node hears them."""
        if not self.outsiders:
            return []
        if node not in self._outsiders:
            self._outsiders[node] = _Outsider(self.outsiders, self._draw("outsider", node))
        return self._outsiders[node].between(start, end)

    def _draw(self, *purpose: str) -> random.Random:
        return random.Random(repr((self._seed, purpose)))


class _Outsider:
    def __init__(self, share: float, rng: random.Random) -> None:
        short, long = BURST_SECONDS
        self._rng, self._db = rng, rng.uniform(*OUTSIDER_DB)
        self._gap = (long - short) / math.log(long / short) * (1 - share) / share
        self._bursts = deque([Burst(0.0, 0.0, 0.0)])

    def between(self, start: float, end: float) -> list[Burst]:
        bursts, rng, (short, long) = self._bursts, self._rng, BURST_SECONDS
        while bursts[-1].start <= end:
            begin = bursts[-1].end + rng.expovariate(1 / self._gap)
            length = short * math.pow(long / short, rng.random())
            bursts.append(Burst(begin, begin + length, rng.gauss(self._db, BURST_DB)))
            while bursts[0].end < start - BURST_MEMORY and len(bursts) > 1:
                bursts.popleft()
        return [burst for burst in bursts if burst.end > start and burst.start <= end]


def cut(bursts: list[Burst], start: float, size: int, phy: Phy, db: float) -> list[tuple[int, float]]:
    """A frame in stretches, cut where a burst begins or ends: the bytes of each, and its dB over all noise."""
    stretches, at, first, bytes_a_second = [], 0, start + phy.preamble, phy.mbps / 8e-6
    for burst in bursts:
        begin = min(size, max(at, int((burst.start - first) * bytes_a_second)))
        end = max(begin, min(size, math.ceil((burst.end - first) * bytes_a_second)))
        stretches += [(begin - at, db), (end - begin, db - 10 * math.log10(1 + 10 ** (burst.db / 10)))]
        at = end
    return [stretch for stretch in (*stretches, (size - at, db)) if stretch[0]]
