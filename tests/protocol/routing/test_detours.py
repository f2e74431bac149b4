"""A junction's routes around the nodes that a flow has passed.

g ~~~ y ~~~ o ~~~ j ===== g, where the wire is so slow that j's best path to g leads through o
"""

import pytest

from crelay_tun.lab.emulated.uplink import Path
from crelay_tun.protocol.routing.legs import wire_way
from crelay_tun.protocol.routing.router import MAX_DETOURS, PAUSE
from tests.protocol.udp.cables import Cabled


@pytest.fixture
def air():
    air = Cabled("o-j", "o-y", "y-g", rates=dict.fromkeys("ojyg", "54"))
    air.peer("j", "g", Path(delay=0.4))
    air.ready(("o", "g"), settle=10)
    assert air.path("j", "g") == "joyg"
    return air


def label(air, name):
    return air.nodes[name]._discovery.label


def test_a_detour_is_searched_between_packets_and_outlasts_a_change_of_routes(air):
    router, goal, trail = air.nodes["j"].mesh, air.settings["g"].id, (label(air, "o"),)
    version, wire = router.version, [wire_way(label(air, "g"))]
    assert router.detour(goal, trail) == {}
    assert router.deadline <= air.now + PAUSE
    air._poll("j")
    air.run(2 * PAUSE)
    assert router.version > version and list(router.detour(goal, trail)) == wire
    states = router.states
    air.nodes["y"].reconfigure(air.settings["y"], air.now)
    air.run(2)
    assert router.states is not states and list(router.detour(goal, trail)) == wire


def test_detours_are_bounded_and_those_not_in_use_are_forgotten(air):
    router, goal = air.nodes["j"].mesh, air.settings["g"].id
    for origin in range(2 * MAX_DETOURS):
        router.detour(goal, (origin,))
    air._poll("j")
    air.run(0.5)
    assert len(router._detours) == MAX_DETOURS
    for _ in range(2):
        air.nodes["y"].reconfigure(air.settings["y"], air.now)
        air.run(2)
    assert not router._detours
