"""The 802.11 rates that a node can send at, and the air time that a frame takes at each."""

from dataclasses import dataclass, replace
from typing import Final

FCS_BYTES: Final = 4
MAC_BYTES: Final = 28  # the 802.11 header and FCS around a frame's body
FRAMING: Final = 80  # bytes of a frame's body besides its packets, typically: header, announcements and parity
SEALED_PACKET: Final = 1540  # bytes of a full packet in a frame: sealed, tagged, and with its packet header
PACKET_OVERHEAD: Final = 150  # bytes that a packet costs on the air besides itself: seal, headers, feedback
FULL_PACKET: Final = 1500 + PACKET_OVERHEAD


@dataclass(frozen=True)
class Phy:
    """One rate. Times are in seconds."""

    name: str  # as the user writes it
    mbps: float
    preamble: float
    slot: float
    sifs: float
    window: int  # slots from which a backoff is drawn
    coding: str  # modulation and code rate, which decide how it fails as the signal weakens
    mcs: int | None = None  # 8 and above use two streams
    wide: bool = False  # 40 MHz
    short_guard: bool = False

    @property
    def difs(self) -> float:
        return self.sifs + 2 * self.slot

    @property
    def dsss(self) -> bool:
        return self.preamble > 100e-6

    @property
    def wait(self) -> float:
        """A lone sender's mean wait before a frame."""
        return self.sifs + self.slot * (self.window + 3) / 2

    def airtime(self, size: int) -> float:
        """The time on the air of a frame of this size, 802.11 header and FCS included."""
        return self.preamble + 8e-6 * size / self.mbps

    def turn(self, size: int) -> float:
        """A lone sender's mean time for such a frame, with the wait before it."""
        return self.wait + self.preamble + 8e-6 * size / self.mbps

    def byte_seconds(self, body: int) -> float:
        """The air time of each byte of packets, in frames that are filled to this length."""
        return self.turn(body + MAC_BYTES) / (body - FRAMING)

    def packet_seconds(self, body: int) -> float:
        """The air time of a full packet, in a frame of its own or in filled frames, whichever is less."""
        return min(self.turn(FULL_PACKET), SEALED_PACKET * self.byte_seconds(body))


Outgoing = tuple[int, Phy, bytes]  # a frame as it leaves the core, after the index of its radio and its rate


_DSSS: Final = ((1, "dbpsk"), (2, "dqpsk"), (5.5, "cck-5.5"), (11, "cck-11"))
_OFDM: Final = (
    (6, "bpsk-1/2"), (9, "bpsk-3/4"), (12, "qpsk-1/2"), (18, "qpsk-3/4"),
    (24, "16qam-1/2"), (36, "16qam-3/4"), (48, "64qam-2/3"), (54, "64qam-3/4"),
)  # fmt: skip
_HT: Final = (
    (6.5, "bpsk-1/2"), (13, "qpsk-1/2"), (19.5, "qpsk-3/4"), (26, "16qam-1/2"),
    (39, "16qam-3/4"), (52, "64qam-2/3"), (58.5, "64qam-3/4"), (65, "64qam-5/6"),
)  # fmt: skip


def ht(mcs: int, wide: bool = False, short_guard: bool = False) -> Phy:
    """An 802.11n rate, MCS 0 to 15, with the mixed-format preamble."""
    (mbps, coding), streams = _HT[mcs % 8], 1 + mcs // 8
    mbps *= streams * (108 / 52 if wide else 1) * (4 / 3.6 if short_guard else 1)  # subcarriers; µs a symbol
    return Phy(f"mcs{mcs}", round(mbps, 1), (32 + 4 * streams) / 1e6, 9e-6, 16e-6, 16, coding, mcs, wide, short_guard)


RATES: dict[str, Phy] = {
    phy.name: phy
    for phy in (
        *(Phy(f"{mbps:g}", mbps, 192e-6, 20e-6, 10e-6, 32, coding) for mbps, coding in _DSSS),
        *(Phy(f"{mbps:g}", mbps, 20e-6, 9e-6, 16e-6, 16, coding) for mbps, coding in _OFDM),
        *(ht(mcs) for mcs in range(8)),
    )
}


def ladder(dsss: bool = True, streams: int = 1, wide: bool = False, short_guard: bool = False) -> tuple[Phy, ...]:
    """The rates to choose among. `dsss` is for 2.4 GHz only; an adapter without 802.11n has no streams.

    The slot is the adapter's and not the rate's, so here the DSSS rates contend as the others do.
    """
    rates = [replace(RATES[f"{mbps:g}"], slot=9e-6, sifs=16e-6, window=16) for mbps, _ in _DSSS if dsss]
    rates += [RATES[f"{mbps:g}"] for mbps, _ in _OFDM]
    return (*rates, *(ht(mcs, wide, short_guard) for mcs in range(8 * streams)))


def parse_rate(text: str) -> Phy:
    name = text.strip().lower().removesuffix(".0")
    if name not in RATES:
        raise ValueError(f"{text!r} is not a rate; use one of {', '.join(RATES)}")
    return RATES[name]
