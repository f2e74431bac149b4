"""Which of a real site's conditions a recorded link has, in the units of `sim`'s flags.

They come from test frames alone, since the mesh's own are sent at rates that suit the signal. None is "cannot tell".
"""

import math
import statistics
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from crelay_tun.lab import curves
from crelay_tun.lab.impairments import BURST_SECONDS, MULTIPATH_SHARE_DSSS, MULTIPATH_SHARES
from crelay_tun.lab.radios import NOISE_DBM
from crelay_tun.lab.recorded.samples import Sample
from crelay_tun.protocol.phy import RATES

FEWEST = 100  # frames behind any one estimate
FEWEST_CODINGS = 4  # whose curves must be seen to tell multipath from adapters
FEWEST_OF_A_FATE = 8  # whole frames, and damaged ones, for a curve to be seen
LONGEST_LAG = 2000  # frames over which a fade's memory is followed
SOUND = 0.5  # share of whole frames among those heard, from which a rate is taken to have signal to spare
CLEAN_BYTES, GARBAGE_BYTES, GARBAGE_SHARE = 128, 128, 0.2  # a burst: no error, then suddenly this share of bad bytes
FADING_SEEN = 0.5  # dB from which a fade has a duration worth telling
FAILING = 0.5  # share of frames that one rate loses more than another
SIGNIFICANT = 2.0  # standard errors
NEGLIGIBLE = {"adapters": 0.5, "multipath": 0.5, "outsiders": 0.01, "loss": 0.01, "latency": 0.1}
LARGEST = {"adapters": 10, "multipath": 20, "outsiders": 0.9, "loss": 0.9, "latency": 100, "fading": 30}

Json = dict[str, Any]


def estimate(samples: list[Sample], latency: float | None) -> Json:
    """`latency` is in seconds."""
    by_rate = defaultdict(list)
    for sample in samples:
        if sample.rate in RATES:
            by_rate[sample.rate].append(sample)
    damage_seen = any(sample.packed for sample in samples)
    outsiders = _outsiders(by_rate) if damage_seen else None
    found = {
        **_curves(by_rate),
        "outsiders": outsiders,
        "loss": None if (loss := _loss(by_rate)) is None else max(0.0, loss - (outsiders or 0.0)),
        "latency": None if latency is None else 1000 * latency,
        **_fading(by_rate),
    }
    return {name: value and min(value, LARGEST.get(name, value)) for name, value in found.items()}


def flags(found: Json, link: Json, radio: Json) -> list[str]:
    """For `sim`."""
    words = []
    for name, value in found.items():
        if value is not None and value >= NEGLIGIBLE.get(name, 0):
            words += [f"--{name}", f"{float(f'{value:.2g}'):g}"]
    erasures = [rate["erasure"] for rate in link["rates"]]
    failing = max(erasures) - min(erasures) > FAILING  # so some rate lacks signal, and its frames must be damaged
    words += ["--whole-only"] * (failing and not radio["frames_damaged"])
    return words + ["--no-echo"] * (bool(radio["test_frames_sent"]) and not radio["echoes"])


def _fading(by_rate: dict[str, list[Sample]]) -> Json:
    """What one frame's signal shares with the next one's. Rates that miss the weak frames are left out."""
    heard = {name: [(s.time, s.dbm) for s in each if s.dbm is not None] for name, each in by_rate.items()}
    best = max((len(heard[name]) / len(each) for name, each in by_rate.items()), default=0)
    rows = []
    for name, pairs in heard.items():
        if pairs and len(pairs) / len(by_rate[name]) >= 0.9 * best:
            mean = statistics.fmean(dbm for _, dbm in pairs)  # a fast rate may be sent with less power
            rows += [(time, dbm - mean) for time, dbm in pairs]
    if len(rows) < FEWEST:
        return {"fading": None, "coherence": None}
    times, levels = np.array(sorted(rows)).T
    shared, step = float(np.mean(levels[1:] * levels[:-1])), float(np.mean(np.diff(times)))
    if shared < FADING_SEEN**2:
        return {"fading": math.sqrt(max(0.0, shared)), "coherence": None}
    lags = range(2, min(LONGEST_LAG, len(rows) // 2))
    lag = next((lag for lag in lags if np.mean(levels[lag:] * levels[:-lag]) < shared / math.e), lags[-1])
    return {"fading": math.sqrt(min(shared * math.exp(1 / (lag - 1)), levels.var())), "coherence": (lag - 1) * step}


def _loss(by_rate: dict[str, list[Sample]]) -> float | None:
    """The share of frames lost at the soundest rates, while the signal is above its median."""
    levels = [sample.level for each in by_rate.values() for sample in each if sample.level is not None]
    median = statistics.median(levels or [0])
    counts = {
        name: Counter(s.fate for s in each if s.level is None or s.level >= median) for name, each in by_rate.items()
    }
    fine = [name for name, count in counts.items() if count["whole"] > SOUND * count.total()]
    fine.sort(key=lambda name: curves.threshold(RATES[name].coding))
    total = sum((counts[name] for name in fine[: (len(fine) + 1) // 2]), Counter[str]())
    return total["lost"] / total.total() if total.total() >= FEWEST else None


def _outsiders(by_rate: dict[str, list[Sample]]) -> float | None:
    """From how often a clean frame turns to garbage, at the rate that shows it most surely. Faint bursts go unseen."""
    best, enough = 0.0, False
    seen: list[tuple[float, int, float]] = []
    for name, each in by_rate.items():
        heard = [sample for sample in each if sample.fate != "lost"]
        onsets = sum(map(_turns_to_garbage, heard))
        if heard and onsets + sum(sample.fate == "whole" for sample in heard) > SOUND * len(heard):
            watched = sum(sample.size - CLEAN_BYTES - GARBAGE_BYTES for sample in heard)
            seen.append((curves.threshold(RATES[name].coding), onsets, 8e-6 * watched / RATES[name].mbps))
            enough |= len(heard) >= FEWEST
    onsets, seconds = 0, 0.0
    for _, count, watched_seconds in sorted(seen, reverse=True):  # the frailest first, since it sees the most bursts
        onsets, seconds = onsets + count, seconds + watched_seconds
        best = max(best, (onsets - math.sqrt(onsets)) / seconds)
    short, long = BURST_SECONDS
    return best * (long - short) / math.log(long / short) if enough else None


def _turns_to_garbage(sample: Sample) -> bool:
    if not sample.packed:
        return False
    rest = (errors := sample.errors).lstrip(b"\0")
    bad = len(rest[:GARBAGE_BYTES].replace(b"\0", b""))
    return len(errors) - len(rest) >= CLEAN_BYTES and bad >= GARBAGE_SHARE * GARBAGE_BYTES


def _curves(by_rate: dict[str, list[Sample]]) -> Json:
    """Each coding needs some dB more than the model says. What grows with its code rate is multipath, what they all
    share is the driver's misreading, and the rest is the adapter's.
    """
    by_coding = defaultdict[str, list[Sample]](list)
    for name, each in by_rate.items():
        by_coding[RATES[name].coding] += [s for s in each if s.dbm is not None and not _turns_to_garbage(s)]
    shifts = {coding: shift for coding, each in by_coding.items() if (shift := _shift(coding, each)) is not None}
    shares = [MULTIPATH_SHARES.get(coding[-3:], MULTIPATH_SHARE_DSSS) for coding in shifts]
    if len(shifts) < FEWEST_CODINGS or len(set(shares)) < 2:
        return {"adapters": None, "multipath": None}
    slope, level = statistics.linear_regression(shares, list(shifts.values()))
    left = [shift - level - slope * share for shift, share in zip(shifts.values(), shares, strict=True)]
    scatter = math.sqrt(sum(each**2 for each in left) / (len(left) - 2))
    if slope > SIGNIFICANT * scatter / (statistics.pstdev(shares) * math.sqrt(len(shares))):
        return {"adapters": scatter, "multipath": slope}
    return {
        "adapters": statistics.stdev(shifts.values()),
        "multipath": None if scatter > NEGLIGIBLE["adapters"] else 0.0,
    }


def _shift(coding: str, heard: list[Sample]) -> float | None:
    """The dB by which the model's curve must move to give as many whole frames. None unless the signal decides."""
    whole, damaged = ([s.dbm or 0 for s in heard if s.fate == fate] for fate in ("whole", "damaged"))
    if min(len(whole), len(damaged)) < FEWEST_OF_A_FATE:
        return None
    if statistics.fmean(whole) - statistics.fmean(damaged) < max(1.0, statistics.pstdev(whole + damaged)):
        return None
    counts, size = Counter(whole + damaged), heard[0].size
    low, high = -100.0, 100.0
    for _ in range(16):
        shift = (low + high) / 2
        expected = sum(n * curves.point(coding, dbm - NOISE_DBM - shift).intact(size) for dbm, n in counts.items())
        low, high = (shift, high) if expected > len(whole) else (low, shift)
    return low
