"""Real daemons at automatic rates, on drivers that misbehave as some are reported to.

n1 ---- 20 dB ---- n2
"""

import pytest

from crelay_tun.lab.emulated.station import wait_for
from crelay_tun.lab.emulated.traffic import Stream
from crelay_tun.lab.medium import HEADER_BYTES
from crelay_tun.lab.terrain import SignalLink
from tests.mesh.fixtures import line
from tests.mesh.programs import wait_problem

HOP = line(2, SignalLink(20, fading=1))
BURST = 300  # packets that must arrive


def load(mesh):
    return Stream(mesh["n1"], mesh["n2"], mesh["n2"].address, per_second=800, size=1472, limit=300)


def passes(stream):
    before = len(stream.arrivals)
    wait_for(lambda: len(stream.arrivals) > before + BURST, "full packets to arrive")
    return stream.corrupt == 0


@pytest.mark.parametrize(
    ("quirks", "notes"),
    [
        ({"body": 1560}, ["long frames vanish"]),
        ({"stuck": "6", "early": 8}, ["sends at rate 6 whatever it is asked", "before they are sent"]),
    ],
    ids=["short frames", "stuck rate and early reports"],
)
def test_traffic_passes_and_status_names_the_quirk(emulate, quirks, notes):
    mesh = emulate(HOP, **quirks)
    mesh.start()
    with load(mesh) as stream:
        wait_for(lambda: all(note in mesh["n1"].log() for note in notes), f"the log to say {notes}")
        assert passes(stream)
        for note in notes:
            wait_problem(mesh["n1"], note)


def test_no_frame_is_longer_than_max_frame(emulate):
    mesh = emulate(HOP)  # whose driver would take longer ones, so that they would be seen
    mesh.record()
    mesh.start("--max-frame", "1560")
    with load(mesh) as stream:
        assert passes(stream)
    assert 1400 < max(len(aired.frame) for aired in mesh.frames()) - HEADER_BYTES <= 1560
