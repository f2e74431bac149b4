"""What the user asks of the radio, and what the radio reports."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress

from crelay_tun.protocol.phy import Phy

Log = Callable[[str, bool], None]  # text, and whether it is a warning


@dataclass(frozen=True)
class Sending:
    """How frames are to be sent. Unlike the rest, it may change while the adapter is held."""

    rate: Phy | None = None  # None: the node chooses for each frame
    max_frame: int | None = None  # bytes of body; None: what the driver is known to take
    stbc: bool = False
    ldpc: bool = False
    short_guard: bool = False
    streams: int = 1
    wide_frames: bool = False

    @property
    def rate_name(self) -> str:
        return self.rate.name if self.rate else "auto"

    @property
    def options(self) -> list[str]:
        """The options of 802.11n that are on, by their names as settings."""
        on = self.stbc, self.ldpc, self.short_guard, self.streams > 1, self.wide_frames
        return list(compress(("stbc", "ldpc", "short-guard", "streams", "wide-frames"), on))


@dataclass(frozen=True)
class UsableRates:
    """The rates and the longest body that `Sending` gives on this adapter."""

    rates: tuple[Phy, ...]
    max_body: int


@dataclass(frozen=True)
class RadioSettings:
    device: str
    sending: Sending = Sending()
    channel: str | None = None  # a number or MHz
    width: int | None = None  # MHz
    txpower: float | None = None  # dBm
    force: bool = False


@dataclass(frozen=True)
class RadioState:
    """Frequency, width and power are as read back from the kernel; None where it does not say."""

    up: bool
    interface: str
    mhz: int | None = None
    width: int | None = None
    txpower: float | None = None
    problem: str | None = None


@dataclass(frozen=True)
class RadioStatus:
    index: int  # by which the node knows it
    settings: RadioSettings
    state: RadioState
    max_body: int = 0  # of the latest adapter taken
