"""How long a node lets its host gather inputs."""

import pytest

from crelay_tun.lab.sim.crelay import Simulation
from crelay_tun.lab.sim.generate_terrain import pair
from crelay_tun.lab.sim.loads import Periodic
from crelay_tun.lab.sim.network import Conditions
from crelay_tun.protocol.transceiver import MENDING_SLACK, MOST_SLACK


@pytest.mark.parametrize(("loss", "usual"), [(0.0, MOST_SLACK), (0.3, MENDING_SLACK)])
def test_a_fast_hop_is_attended_to_sooner_while_packets_are_missing(loss, usual):
    net, slacks = Simulation(pair(35), Conditions(loss=loss), 2), []
    net.run(5)
    Periodic(net, "a", "b", 0.002, 1500, burst=8)
    for _ in range(10):
        net.run(0.1)
        slacks.append(net.node("b").slack(net.now))
    assert slacks.count(usual) >= 7
