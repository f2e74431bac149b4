"""Two nodes with one id both say so, for as long as it lasts, and a node that only restarts never does."""

from dataclasses import replace

import pytest

from crelay_tun.protocol.diagnostics.monitor import TWIN
from tests.protocol.harness import Air


def saying(air):
    return "".join(name for name, node in air.nodes.items() if TWIN in node.report(air.now).problems)


@pytest.mark.parametrize("seed", [1, 10])
@pytest.mark.parametrize("links", ["a-z", "a-z a-b b-z", "a-b b-z", "a-b:0.7 b-c:0.7 c-d:0.7 d-z:0.7"])
def test_both_twins_say_so_until_one_goes(links, seed):
    air = Air(*links.split(), seed=seed)
    air.run(5)
    air.settings["z"] = replace(air.settings["z"], id=air.settings["a"].id)
    air.start("z")
    for _ in range(5):
        air.run(40)
        assert saying(air) == "az"
    assert [event.text for event in air.nodes["a"].events].count(TWIN) == 1
    del air.nodes["z"]
    air.run(100)
    assert not saying(air)


def test_restarts_are_not_taken_for_a_twin():
    air = Air("a-b:0.6", "a-c:0.6", "a-d:0.6", "b-c:0.6", "d-e")
    for seconds in (30, 1, 0.5, 3, 2, 1, 20):
        air.start("a")
        air.run(seconds)
        assert not saying(air)
