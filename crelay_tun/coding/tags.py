"""Keyed BLAKE2b with 8 bytes of output: libsodium's where that is installed, and otherwise Python's."""

from collections.abc import Callable
from hashlib import blake2b
from hmac import compare_digest
from typing import Final

from crelay_tun.coding.backend import calls

TAG_BYTES: Final = 8


def plain_tag(key: bytes, head: bytes, data: bytes) -> bytes:
    return blake2b(head + data, key=key, digest_size=TAG_BYTES).digest()


def plain_ends_in_tag(key: bytes, head: bytes, data: bytes) -> bool:
    return compare_digest(plain_tag(key, head, data[:-TAG_BYTES]), data[-TAG_BYTES:])


tag: Final[Callable[[bytes, bytes, bytes], bytes]] = getattr(calls, "sodium_tag", None) or plain_tag
ends_in_tag: Final[Callable[[bytes, bytes, bytes], bool]] = (
    getattr(calls, "sodium_ends_in_tag", None) or plain_ends_in_tag
)
