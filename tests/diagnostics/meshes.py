"""Simulated meshes, and what a daemon does for `speed` and `aim`, in virtual time."""

from collections import Counter

from crelay_tun.host.diagnostics import aim_view, node_stats
from crelay_tun.host.diagnostics.speed_test import STEP_SECONDS, SpeedTest
from crelay_tun.lab.sim.crelay import Simulation
from crelay_tun.lab.sim.network import Conditions
from crelay_tun.lab.terrain import SignalLink
from crelay_tun.lab.topology import Topology
from crelay_tun.protocol.format import constants as wire
from crelay_tun.protocol.format.frames import Reader
from crelay_tun.protocol.report import Counters


class Net(Simulation):
    """Each link is "a-b" for both ways or "a>b" for one, with its dB over the noise."""

    def __init__(self, signals, fading=0.0, settle=6, channels=None, **conditions):
        links = {}
        for (a, way, b), db in signals.items():
            links |= dict.fromkeys([(a, b), (b, a)] if way == "-" else [(a, b)], SignalLink(db, fading))
        self.cpu = Counter()  # the share of the time that each node is said to work
        self.foreign = Counter()  # and of the air that other Wi-Fi is said to take there
        self.mute = set()  # nodes that answer no questions
        mesh = Topology(sorted({node for pair in links for node in pair}), links, channels=channels or {})
        super().__init__(mesh, Conditions(**conditions))
        self.run(settle)

    def _poll(self, host):
        name, now = host.name, self.now
        if host.node.overlay.speed.questions and name not in self.mute:
            node_stats.answer(host.node, self.cpu[name] * now, 0.0, {0: self.foreign[name] * now}, now)
        super()._poll(host)

    def do(self, name, action):
        result = action(self.node(name))
        self._poll(self.hosts[name])
        return result

    def set_signal(self, a, b, db):
        self.medium.set_link(a, b, None if db is None else SignalLink(db, 0.0))

    def speed_test(self, asker, goal, seconds):
        return SpeedTest(self.node(asker), self.settings[goal].id, seconds)

    def step(self, asker, test):
        progress = self.do(asker, lambda _: test.step(self.now))
        self.run(STEP_SECONDS)
        return progress

    def speed(self, asker, goal, seconds=1):
        test = self.speed_test(asker, goal, seconds)
        while test.result is None:
            self.step(asker, test)
        return test.result

    def look(self, name, word, viewer=False):
        return aim_view.view(self.do(name, lambda node: node.aim.look(word, viewer, self.now)), {0: "mon0", 1: "mon1"})

    def aim(self, name, word, seconds):
        """The last of five readings a second."""
        for _ in range(round(5 * seconds)):
            self.look(name, word)
            self.run(0.2)
        return self.look(name, word)

    def listen(self):
        """A list that grows by every frame sent from now on."""
        frames = []
        self.medium.watchers.append(frames.append)
        return frames

    def beacons(self, frames, sender):
        reader = Reader(self.settings[sender].keys, Counters())
        sent = [(aired, reader.read(aired.frame)) for aired in frames if aired.sender == sender]
        return [aired for aired, frame in sent if frame.announcements[0][0] == wire.BEACON]
