"""Two nodes of the protocol pass full packets over a clean 54 Mbit/s link, in virtual time and with no kernel.

    python benchmarks/core.py [PACKETS]

Prints the CPU time for a packet, at both ends together. It is the same work on every run, so it suits a profiler.
benchmarks/arm64.py counts its instructions.
"""

import os
import random
import sys
import time
from collections import deque
from ipaddress import IPv4Interface
from zlib import crc32

from crelay_tun.protocol.node import Node
from crelay_tun.protocol.phy import RATES
from crelay_tun.protocol.settings import Radio, Settings
from crelay_tun.secure.keys import Keyring, MeshKey

OFFERED = 2000  # packets a second
TURN = 0.004  # seconds for which inputs gather, as in a busy daemon
HEADER = bytes.fromhex("450005dc00004000401100000a4d00010a4d00021388138905c80000")  # UDP from 10.77.0.1 to .2


class Pair:
    def __init__(self):
        keys, self.nodes, self.now, self.arrived = Keyring(MeshKey(bytes(range(32)))), [], 0.0, 0
        for number in (1, 2):
            rng, address = random.Random(number), IPv4Interface(f"10.77.0.{number}/24")
            settings = Settings(id=number, keys=keys, addresses=(address,), radios=(Radio(0, (RATES["54"],)),))
            self.nodes.append(Node(settings, 0.0, rng, rng.randbytes))
        self.air, self.free_at = deque(), 0.0
        self.packet = HEADER + random.Random(0).randbytes(1500 - len(HEADER))

    def run(self, seconds, packets_per_turn):
        end = self.now + seconds
        while self.now < end:
            for _ in range(packets_per_turn):
                self.nodes[0].send(self.packet, self.now)
            turn_ends = self.now + TURN
            while self.now < turn_ends:
                self.step()
                self.now = max(self.now + 1e-4, min(turn_ends, *(node.deadline for node in self.nodes)))

    def step(self):
        while self.air and self.air[0][0] <= self.now:
            _, sender, frame = self.air.popleft()
            self.nodes[sender].echoed(frame, self.now)
            self.nodes[1 - sender].receive(frame + crc32(frame).to_bytes(4, "little"), self.now, -50.0, 54.0)
        for sender, node in enumerate(self.nodes):
            for _, rate, frame in node.poll(self.now):
                self.free_at = max(self.free_at, self.now) + rate.turn(len(frame) + 4)
                self.air.append((self.free_at, sender, frame))
            while node.deliveries:
                self.arrived += node.deliveries.popleft() == self.packet


def main():
    packets, per_turn = int(sys.argv[1]) if sys.argv[1:] else 40_000, round(OFFERED * TURN)
    pair = Pair()
    pair.run(4, 0)  # the nodes meet
    pair.run(0.5, per_turn)
    before, began = pair.arrived, time.process_time()
    os.getsid(0)  # a mark for the instruction counter
    pair.run(packets / OFFERED, per_turn)
    os.getsid(0)
    spent, arrived = time.process_time() - began, pair.arrived - before
    if arrived < 0.9 * packets:
        sys.exit(f"only {arrived} of {packets} packets arrived")
    print(f"{arrived} packets, {1e6 * spent / arrived:.1f} us each")


if __name__ == "__main__":
    main()
