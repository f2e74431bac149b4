"""The harness's air, with what must hold of every node checked all the time."""

from crelay_tun.coding import envelope
from crelay_tun.protocol.settings import DEFAULT_BODY
from tests.protocol.harness import Air

LINE = ("a-b", "b-c", "c-d")
MOST_IDLE_POLLS = 100  # in a row that send nothing and ask to be called again at once


class WatchedAir(Air):
    def __init__(self, *links, **options):
        self._idle = {}
        super().__init__(*links, **options)

    def check_tables(self):
        for name, node in self.nodes.items():
            for table, (size, bound) in node.report(self.now).tables.items():
                assert size <= bound, f"{name} has {size} {table}, over its bound of {bound}"

    def _poll(self, name):
        node = self.nodes[name]
        before = node.counters.frames_sent
        super()._poll(name)
        idle = node.deadline <= self.now and node.counters.frames_sent == before
        self._idle[name] = self._idle.get(name, 0) + 1 if idle else 0
        assert self._idle[name] < MOST_IDLE_POLLS, f"{name} spins"

    def _finish(self, sender, raw, rate, radio):
        assert len(raw) - envelope.MAC_HEADER <= DEFAULT_BODY, f"{sender} built a frame of {len(raw)} bytes"
        super()._finish(sender, raw, rate, radio)
        assert self.log[-1].frame is not None, f"{sender} built a frame that cannot be read"


def line(seed=1):
    return WatchedAir(*LINE, seed=seed).ready(("a", "d"), settle=6)


def assert_traffic_flows(air, source="a", goal="d", within=2):
    packets = air.send(source, goal, 5, 400)
    air.run(within)
    assert set(packets) <= set(air.delivered[goal])
