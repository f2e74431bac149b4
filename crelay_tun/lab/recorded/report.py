"""A recording's report. It is built from counts alone, so no key, address, name, date or payload can get into it."""

import math
import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from crelay_tun import __version__
from crelay_tun.coding import pareto
from crelay_tun.lab import curves
from crelay_tun.lab.channel import STRETCH
from crelay_tun.lab.recorded import conditions
from crelay_tun.lab.recorded.recording import Radio, Recording
from crelay_tun.lab.recorded.samples import Sample, Series
from crelay_tun.lab.terrain import MOST_REPAIRED
from crelay_tun.protocol.phy import FCS_BYTES, MAC_BYTES, RATES

FORMAT = 1  # grows only when a field is removed or changes its meaning
STEP_DB = 2  # of the tables by signal
FEWEST = 20  # frames that are worth a row, a fit, or a link of their own
BURSTS = 1, 2, 3, 5, 9, 17, 33, 65  # bytes at which each class of burst lengths begins
ERRORS = 1, 4, 16, 64, 256  # the same for a frame's bad bytes

Json = dict[str, Any]
_BURST = re.compile(b"[^\0]+")


@dataclass
class Tally:
    """Of a longer frame only the first 1,528 bytes count, so that figures compare with those of `links` and `sim`."""

    frames: int = 0
    lost: int = 0
    damaged: int = 0
    size: int = 0  # summed over those heard
    shares: list[float] = field(default_factory=list)  # of bad bytes, in the damaged frames whose errors are known
    bursts: Counter[int] = field(default_factory=Counter)  # by length
    chances: float = 0.0  # bad bytes, after each frame's first, at which a new burst could have begun and been seen
    begun: int = 0  # bursts after each frame's first

    def add(self, sample: Sample) -> None:
        size = min(sample.size, STRETCH - FCS_BYTES)
        self.frames += 1
        self.lost += sample.fate == "lost"
        self.size += size and size + FCS_BYTES
        if not sample.packed:
            self.damaged += sample.fate == "damaged"
        elif bursts := [len(burst) for burst in _BURST.findall(sample.errors[:size])]:
            self.damaged += 1
            self.shares.append(share := sum(bursts) / size)
            if share <= MOST_REPAIRED:  # in worse ones bursts merge, and a few would decide the mean
                self.bursts.update(bursts)
                self.chances += -size * math.log1p(-share) * (1 - share) - 1
                self.begun += len(bursts) - 1

    @property
    def heard(self) -> int:
        return self.frames - self.lost

    @property
    def error(self) -> float | None:
        """The share of bad bytes in all that was heard."""
        if not self.heard or (self.damaged and not self.shares):
            return None
        return statistics.fmean(self.shares or [0]) * self.damaged / self.heard

    def figures(self) -> Json:
        bad = sum(length * count for length, count in self.bursts.items())
        return {
            "frames": self.frames,
            "erasure": _share(self.lost, self.frames),
            "damaged": _share(self.damaged, self.heard),
            "error": self.error,
            "burst": _share(bad, self.bursts.total()),
        }


def document(recording: Recording) -> Json:
    result = {
        "format": FORMAT,
        "crelay_tun": __version__,
        "recorded_by": recording.release,
        "kernel": recording.kernel,
        "seconds": recording.seconds,
        "complete": recording.flaw is None,
        "node": recording.node,
        "radios": [_radio(radio) for radio in recording.radios],
    }
    return dict(_rounded(result))


def _radio(radio: Radio) -> Json:
    links = sorted(radio.links, key=lambda link: (link[0].source != "test", -len(link[0].samples)))
    links = [(series, replaced) for series, replaced in links if len(series.samples) >= FEWEST]
    facts: Json = {
        "driver": radio.name,
        "frequency_mhz": radio.mhz,
        "frames_dropped": radio.dropped,
        **radio.driver.facts(radio.tests_sent),
        "links": [_link(series, replaced) for series, replaced in links],
    }
    for link, (series, _) in zip(facts["links"], links, strict=True):
        found = conditions.estimate(series.samples, radio.driver.latency) if series.source == "test" else None
        link |= {"conditions": found, "sim_flags": found and conditions.flags(found, link, facts)}
    return facts


def _link(series: Series, replaced: dict[str, str]) -> Json:
    whole, by_rate = _tally(series.samples), _grouped(series.samples, lambda sample: sample.rate)
    signals = [dbm for _, dbm in series.signals]
    logs = [math.log(min(max(share, pareto.LOWEST), pareto.HIGHEST)) for share in whole.shares]
    rates = [_rate(name, by_rate[name]) for name in sorted(by_rate, key=_mbps)]
    return {
        "source": series.source,
        **whole.figures(),
        "frame_bytes": round(whole.size / whole.heard),
        "errors_known": _share(len(whole.shares), whole.damaged),
        "fitted_alpha": pareto.fit(statistics.fmean(logs)) if len(logs) >= FEWEST else None,
        # In a topology's link a frame's count of bad bytes is drawn first, and cuts its last burst short.
        "fitted_burst": max(1.0, whole.chances / whole.begun) if whole.begun >= FEWEST else None,
        "signal_dbm": statistics.fmean(signals) if signals else None,
        "fading": statistics.pstdev(signals) if signals else None,
        "rates_replaced": replaced,
        "rates": rates,
        "bursts": [
            {"from": least, "to": most, "count": sum(n for size, n in whole.bursts.items() if _in(size, least, most))}
            for least, most in _classes(BURSTS)
        ],
        "amps": _amps([sample.estimate for sample in series.samples if sample.estimate]),
    }


def _rate(name: str, samples: list[Sample]) -> Json:
    tally = _tally(samples)
    steps = _grouped(samples, _step)
    return {
        "rate": name or None,
        **tally.figures(),
        "model_burst": _model_burst(name, tally),
        **_goodput(name, tally),
        "signals": [{"dbm": dbm, **_tally(steps[dbm]).figures()} for dbm in sorted(steps.keys() - {None})],
    }


def _step(sample: Sample) -> int | None:
    """The lowest signal of its step. A lost frame goes by those around it."""
    dbm = sample.level if sample.dbm is None else sample.dbm
    return None if dbm is None else round(dbm) // STEP_DB * STEP_DB


def _model_burst(name: str, tally: Tally) -> float | None:
    """The simulator's mean burst, for frames at this rate with as many bad bytes as these had."""
    shares = [float(f"{share:.2g}") for share in tally.shares if share <= MOST_REPAIRED]
    if name not in RATES or not shares:
        return None
    points = [point for point in curves.curve(RATES[name].coding) if point.handed]
    weights: defaultdict[float, float] = defaultdict(float)
    for share, count in Counter(shares).items():
        weights[min(points, key=lambda point: abs(point.bad_share - share)).run] += share * count
    return sum(weights.values()) / sum(weight / run for run, weight in weights.items())


def _goodput(name: str, tally: Tally) -> Json:
    """What frames at this rate would carry back to back, if feedback were free and a bad byte cost two of parity."""
    if name not in RATES or not tally.heard:
        return dict.fromkeys(("mbps_whole", "mbps_repaired"), 0.0 if name in RATES else None)
    size = round(tally.size / tally.heard)
    each = 8e-6 * (size - MAC_BYTES) / RATES[name].turn(size) / tally.frames
    whole, mended = tally.heard - tally.damaged, sum(1 - 2 * share for share in tally.shares if share <= MOST_REPAIRED)
    return {"mbps_whole": each * whole, "mbps_repaired": each * (whole + mended)}


def _amps(estimates: list[tuple[int, int]]) -> list[Json]:
    rows = []
    for least, most in _classes(ERRORS):
        if pairs := [(estimate, true) for estimate, true in estimates if _in(true, least, most)]:
            rows.append(
                {
                    "from": least,
                    "to": most,
                    "frames": len(pairs),
                    "true": statistics.fmean(true for _, true in pairs),
                    "estimate": statistics.fmean(estimate for estimate, _ in pairs),
                    "distance": statistics.fmean(abs(estimate - true) for estimate, true in pairs),
                    "too_low": statistics.fmean(estimate < true for estimate, true in pairs),
                }
            )
    return rows


def _tally(samples: Iterable[Sample]) -> Tally:
    tally = Tally()
    for sample in samples:
        tally.add(sample)
    return tally


def _grouped(samples: list[Sample], key: Callable[[Sample], Any]) -> dict[Any, list[Sample]]:
    groups = defaultdict(list)
    for sample in samples:
        groups[key(sample)].append(sample)
    return groups


def _classes(starts: tuple[int, ...]) -> list[tuple[int, int | None]]:
    return list(zip(starts, [*(start - 1 for start in starts[1:]), None], strict=True))


def _in(value: int, least: int, most: int | None) -> bool:
    return least <= value <= (most or value)


def _mbps(name: str) -> float:
    return RATES[name].mbps if name in RATES else float(name.rpartition("@")[2] or 0)


def _share(part: int, whole: int) -> float | None:
    return part / whole if whole else None


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_rounded, value))
    return float(f"{value:.4g}") if isinstance(value, float) else value
