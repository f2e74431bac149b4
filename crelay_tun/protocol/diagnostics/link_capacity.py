"""What one direction of a link should carry at a given signal, computed as the router does."""

from crelay_tun.protocol.phy import Phy
from crelay_tun.protocol.rates import curves
from crelay_tun.protocol.report import ExpectedGoodput, goodput_mbps
from crelay_tun.protocol.routing.graph import EXPLAINED, USEFUL


def capacity(rates: tuple[Phy, ...], body: int, snr: float, fading: float, lost: float = 0.0) -> ExpectedGoodput:
    """`lost` is the share of short frames at the slowest rate that do not arrive."""
    audible = curves.table(rates, False).worths(snr, fading)[rates.index(curves.slowest(rates))]
    delivered = min(1.0, (1 - lost) / (EXPLAINED if len(rates) > 1 else 1.0) / max(USEFUL, audible))
    worths = curves.table(rates, True).worths(snr, fading)
    speeds = [worth * goodput_mbps(rate.packet_seconds(body)) for rate, worth in zip(rates, worths, strict=True)]
    best = max(speeds)
    return ExpectedGoodput(rates[speeds.index(best)].name, delivered * best)
