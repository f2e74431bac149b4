import random
from ctypes.util import find_library

import pytest

from crelay_tun.coding import native, tags

pytestmark = pytest.mark.skipif(not find_library("sodium"), reason="libsodium is not installed")


def test_libsodium_is_used_and_agrees_with_python():
    assert tags.tag is native.sodium_tag
    rng = random.Random(1)
    for size in [*range(300), 1532, 3839]:
        parts = rng.randbytes(32), rng.randbytes(rng.choice([0, 9, 128])), rng.randbytes(size)
        assert tags.tag(*parts) == tags.plain_tag(*parts)


def test_both_checks_take_a_good_tag_and_nothing_else():
    assert tags.ends_in_tag is native.sodium_ends_in_tag
    key = bytes(range(32))
    for check in tags.ends_in_tag, tags.plain_ends_in_tag:
        for body in b"", b"x", bytes(200):
            good = body + tags.plain_tag(key, b"head", body)
            assert check(key, b"head", good)
            assert not check(key, b"heap", good) and not check(bytes(32), b"head", good)
            for at in range(len(good)):
                assert not check(key, b"head", good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :])
                assert not check(key, b"head", good[:at]) and not check(key, b"head", good[at + 1 :])


@pytest.mark.parametrize("size", [0, 31, 65])
def test_a_key_of_another_size_is_refused(size):
    with pytest.raises(ValueError, match="32 bytes"):
        tags.tag(bytes(size), b"", b"x")
