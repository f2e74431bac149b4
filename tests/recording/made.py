"""Recordings made in virtual time, beside the truth of what the medium did."""

import io
import json
import random
import re
from dataclasses import dataclass, field

from crelay_tun.host.recording import pcapng, testframes
from crelay_tun.lab.channel import flip
from crelay_tun.lab.emulated.air import _echoed, _received
from crelay_tun.lab.emulated.shapes import line
from crelay_tun.lab.medium import Medium
from crelay_tun.lab.radios import Radios
from crelay_tun.lab.recorded import recording, report
from crelay_tun.lab.sim.bounds import Flow
from crelay_tun.lab.sim.crelay import Simulation
from crelay_tun.lab.sim.network import Conditions
from crelay_tun.lab.sim.traffic import udp
from crelay_tun.lab.terrain import MOST_REPAIRED
from crelay_tun.protocol.phy import RATES

EPOCH = 1_700_000_000


@dataclass
class Truth:
    """Of the frames with 1,528 bytes or more, and of only so many of their bytes."""

    frames: int = 0
    heard: int = 0
    damaged: int = 0
    bad: int = 0  # bytes
    bursts: list = field(default_factory=list)

    def note(self, sent, received):
        if len(sent) >= 1524:
            self.frames += 1
            if received:
                runs = re.findall(b"[^\0]+", flip(sent[:1524], received[:1524]))
                self.heard, self.damaged = self.heard + 1, self.damaged + bool(runs)
                self.bad += sum(map(len, runs))
                if sum(map(len, runs)) <= MOST_REPAIRED * 1524:
                    self.bursts += map(len, runs)

    def figures(self):
        return {
            "erasure": 1 - self.heard / self.frames,
            "damaged": self.damaged / self.heard,
            "burst": sum(self.bursts) / len(self.bursts),
        }


class File:
    """What n2's recorder would write. `driver` may change each frame on its way up."""

    def __init__(self, test_sender=None, driver=lambda frame: frame):
        facts = json.dumps({"frequency_mhz": 2437, "test_sender": test_sender})
        self.blocks = [pcapng.Section("Linux 6.1.0-barn", "crelay-tun 0.2.0")]
        self.blocks.append(pcapng.Interface(pcapng.RADIOTAP, "wlx00c0ca123456", "ath9k", facts))
        self.truth, self._driver, self._arrived = Truth(), driver, None

    def add(self, now, data):
        self.blocks.append(pcapng.Packet(0, round((EPOCH + now) * 1e6), data, len(data)))

    def heard(self, arrivals, rate, now):
        for receiver, frame, damaged, dbm in arrivals:
            if receiver == "n2":
                self._arrived = frame
                self.add(now, _received(rate.name, damaged, dbm) + self._driver(frame))

    def reported(self, sender, frame, asked, when):
        if sender == "n2":
            self.add(when, _echoed(asked.name) + frame)

    def watch(self, aired):
        if aired.sender == "n1":
            self.truth.note(aired.frame, self._arrived)
        self._arrived = None

    def bytes(self):
        closing = pcapng.Statistics(0, getattr(self.blocks[-1], "time", 0), 0, True, "{}")
        return b"".join(map(pcapng.encode, [*self.blocks, closing]))

    def read(self):
        return recording.read(io.BytesIO(self.bytes()))

    def report(self):
        return report.document(self.read())


def of_test_frames(link, seconds, rates=tuple(RATES), driver=lambda frame: frame, **radios):
    """Both nodes send them."""
    testers = {name: testframes.Tester(list(rates), 1500, random.Random(name)) for name in ("n1", "n2")}
    file = File(testers["n2"].sender, driver)

    def reported(sender, frame, asked, when):
        file.reported(sender, frame, asked, when)
        testers[sender].echoed(testframes.label_of(frame), round((EPOCH + when) * 1e6))

    timing = dict.fromkeys(testers, RATES["6"])
    medium = Medium(line(2, link), timing, Radios(**radios), random.Random(1), file.heard, reported)
    medium.watchers.append(file.watch)
    now = 0.0
    while now < seconds:
        now = max(now, min(medium.next_time, *(tester.due for tester in testers.values())))
        medium.advance(now)
        for name, tester in testers.items():
            if now >= tester.due:
                tester.offered(medium.offer(name, *tester.next(round((EPOCH + now) * 1e6)), now), now)
    file.air_share = sum(medium.seconds.values()) / now
    return file


def of_traffic(link, seconds, rate=None, driver=lambda frame: frame):
    """n1 sends n2 all that it can. The file's `goodput` is in packets a second, and its `sim` is the mesh."""
    file = File(driver=driver)

    class Recorded(Simulation):
        def _heard(self, arrivals, rate, now):
            file.heard(arrivals, rate, now)
            super()._heard(arrivals, rate, now)

    file.sim = Recorded(line(2, link), Conditions(rate and RATES[rate]))
    file.sim.medium.watchers.append(file.watch)
    file.sim.run(10)
    file.goodput = udp(file.sim, Flow("n1", "n2"), seconds).packets_per_s
    return file


def goodput(topology, conditions, flow, seconds):
    sim = Simulation(topology, conditions)
    sim.run(10)
    return udp(sim, flow, seconds).packets_per_s
