"""The calls into C; `_native.pyi` says what each does. `reference.py` has their plain twins."""

from crelay_tun.coding import _native
from crelay_tun.coding._native import Codewords, cut, sample_bits, unwrap, worst_counts, wrap

__all__ = [
    "KERNELS", "Codewords", "cut", "sample_bits", "sodium_ends_in_tag", "sodium_tag",
    "unwrap", "use", "worst_counts", "wrap",
]  # fmt: skip

KERNELS = tuple(_native.kernels())
sodium_tag = getattr(_native, "tag", None)
sodium_ends_in_tag = getattr(_native, "ends_in_tag", None)


def use(kernel: str) -> None:
    if not _native.use(kernel):
        raise ValueError(f"this CPU runs only these kernels: {', '.join(KERNELS)}")
