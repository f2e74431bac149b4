"""How the modelled radios, their drivers and their channel behave."""

from dataclasses import dataclass
from typing import Any

LARGEST_BODY = 2304  # bytes: 802.11's limit without aggregation
NOISE_DBM = -95
PLAIN_DBM = -80  # reported on a link that has no signal of its own
# All the conditions of a real site. The gain keeps a link's limit about where it is without them.
FIELD: dict[str, Any] = {
    "adapters": 1.5,
    "multipath": 3.0,
    "outsiders": 0.05,
    "loss": 0.05,
    "latency": 0.001,
    "hidden": True,
    "gain": 3.0,
}


@dataclass(frozen=True, kw_only=True)
class Radios:
    hidden: bool = False  # a node senses only those that it hears
    coherence: float = 0.0  # seconds for which a link's fades last; on a signal link, in place of its own
    whole_only: bool = False  # the driver discards damaged frames
    body: int = LARGEST_BODY  # it silently drops a frame whose body has more bytes
    stuck: str | None = None  # it sends at this rate, whatever it is asked
    echo: bool = True  # it reports the frames that it has sent
    early: int = 0  # it does so on handing them to an adapter that holds this many
    late: float = 0.0  # seconds by which each report is delayed
    echo_share: float = 1.0  # of the frames that are reported
    misread: float = 3.0  # dB: the deviation, over the signal links, of a steady error in the signal that it reports
    signal: bool = True  # it reports a signal at all
    latency: float = 0.0  # mean seconds between host and adapter, each way

    # These act on signal links alone.
    adapters: float = 0.0  # dB: the deviation of each receiver's curve for each rate; fast rates also get less power
    multipath: float = 0.0  # mean dB by which a code of rate 3/4 does worse than its signal says
    outsiders: float = 0.0  # share of the time for which each node hears another network
    loss: float = 0.0  # mean share of frames that vanish whatever their signal; a link has up to twice that
    gain: float = 0.0  # dB added to every link
    fading: float | None = None  # dB, in place of each link's own
    site: int | None = None  # the seed of what is steady in these; by default the run's

    @property
    def impaired(self) -> bool:
        return any((self.adapters, self.multipath, self.outsiders, self.loss, self.gain, self.fading is not None))
