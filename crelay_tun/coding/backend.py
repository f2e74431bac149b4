"""Chooses the C codec, or the Python reference where the C will not load."""

from typing import TYPE_CHECKING

try:
    from crelay_tun.coding.native import KERNELS

    # mypyc sees only the reference, so compiled callers work with either module. A test compares their signatures.
    if not TYPE_CHECKING:
        from crelay_tun.coding import native as calls

    KERNEL = KERNELS[0]
except ImportError as error:
    import logging

    from crelay_tun.coding import reference as calls

    KERNEL = "reference"
    logging.getLogger(__name__).warning(
        "The C codec did not load (%s), so coding runs in Python, thousands of times slower. "
        "Reinstall crelay-tun with a C compiler and Python's headers present.",
        error,
    )

__all__ = ["KERNEL", "calls"]
