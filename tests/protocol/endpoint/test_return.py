"""a --- b --- c, and a goes out of range with packets under way."""

from tests.protocol.harness import Air


def test_packets_lost_in_an_outage_are_not_waited_for_after_it():
    air = Air("a-b", "b-c").ready(("a", "c"))
    air.fault = lambda sent, receiver: False if "a" in (sent.sender, receiver) else None
    air.send("a", "c", 2, size=500)
    air.run(30)
    assert air.settings["c"].id not in air.nodes["a"].mesh.members
    air.fault = None
    air.run(3)
    packets = air.send("a", "c", 3, size=500)
    air.run(1)
    assert air.delivered["c"] == packets
