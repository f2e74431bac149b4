"""Whose damaged frames are they: this mesh's, or another's?"""

import random

import pytest

from crelay_tun.protocol.format.announcements import announce
from crelay_tun.protocol.format.draft import FrameDraft
from crelay_tun.protocol.format.foreign_meshes import MAX_NAMES, ForeignMeshes
from crelay_tun.protocol.format.frames import Reader, Writer
from crelay_tun.protocol.report import Counters
from crelay_tun.secure.keys import Keyring, MeshKey
from tests.coding.damage import spoil
from tests.protocol.harness import KEYS, with_fcs

OTHERS = Keyring(MeshKey(b"another mesh".ljust(32)))


def frame_of(keys):
    draft = FrameDraft()
    draft.announce(announce(29, bytes(300)))
    return with_fcs(Writer(keys, 0).write(1, draft))


def listen(frames):
    counters = Counters()
    reader = Reader(KEYS, counters)
    assert [reader.read(frame) for frame in frames] == [None] * len(frames)
    return counters.rejected["foreign"], counters.frames_beyond_repair


def ruined(frame, rng, places=()):
    return spoil(frame, [*places, *range(60, 200)], rng)


@pytest.mark.parametrize(("whole", "expected"), [(1, (101, 0)), (0, (99, 1))])
def test_another_mesh_s_damaged_frames_are_foreign(whole, expected):
    rng, frame = random.Random(1), frame_of(OTHERS)
    assert listen([frame] * whole + [ruined(frame, rng) for _ in range(100)]) == expected


def test_half_of_a_known_name_is_enough():
    rng, frame = random.Random(1), frame_of(OTHERS)
    assert listen([frame, ruined(frame, rng, [12, 15]), ruined(frame, rng, [12, 13, 14])]) == (2, 1)


def test_our_own_damaged_frames_are_never_foreign():
    rng, frame = random.Random(1), frame_of(KEYS)
    ours = [ruined(frame, rng, rng.sample(range(12, 16), rng.randint(0, 4))) for _ in range(2000)]
    assert listen([frame_of(OTHERS), *ours]) == (1, 2000)


def test_a_stranger_is_heard_once_its_key_is_accepted():
    reader = Reader(KEYS, Counters())
    assert reader.read(frame_of(OTHERS)) is None
    reader.use(Keyring(KEYS.send, OTHERS.send))
    assert reader.read(frame_of(OTHERS)).label == 1


def test_only_the_latest_names_are_kept():
    strangers, frames = ForeignMeshes([b"mesh"]), [bytes([number]) * 24 for number in range(MAX_NAMES + 1)]
    for frame in frames:
        strangers.meet(frame)
    assert [strangers.sent(frame) for frame in frames] == [False] + [True] * MAX_NAMES
