"""The module that native/python/ makes."""

def kernels() -> list[str]:
    """Those that this CPU runs, fastest first. The first is in use at the start."""

def use(kernel: str, /) -> bool: ...
def cut(packet: bytes, start: int, end: int, mask: int, block: int = 150) -> bytes:
    """Rows [start, end) of the blocks in mask, row by row."""

class Codewords:
    """What has been received of one packet."""

    def __init__(self, size: int, block: int = 150) -> None: ...
    def add(self, start: int, end: int, mask: int, data: bytes, rank: int) -> None:
        """Take each row whose present rank is no lower. The mask must cover every block still to be decoded."""

    def forget(self, start: int, end: int) -> None:
        """Make these rows erasures again."""

    def decode(self, mask: int) -> bytes:
        """For each block: the errors corrected, FAILED or NOT_ASKED. The received bytes stay as they came."""

    def packet(self) -> bytes:
        """Each block's latest successful decoding, or else its received bytes."""

def wrap(name: bytes, version: int, control: bytes, level: int, data: bytes) -> bytes:
    """A whole 802.11 frame, without FCS."""

def unwrap(frame: bytes, attempt: int = 0, correct: bool = True) -> tuple[int, bytes, bytes, int] | None:
    """Version, control, data and control bytes corrected, by the attempt-th plausible lead; None if there is none.

    The control is empty where it could not be corrected.
    """

def sample_bits(data: bytes) -> int:
    """AMPS's 64 samples, the first in the top bit."""

def worst_counts(quantile: float) -> bytes:
    """The quantile of the errors in the worst segment: a row for each count of segments, a byte for each of errors."""

def tag(key: bytes, head: bytes, data: bytes) -> bytes:
    """Absent where libsodium is, like the next."""

def ends_in_tag(key: bytes, head: bytes, data: bytes) -> bool:
    """Whether the data's last 8 bytes are the tag of the rest."""
