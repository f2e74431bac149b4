"""Times the kinds of mesh at once, each on radios of its own, and prints a line of JSON. This runs only in the guest.

   ~~~ n2 ~~~
n1      |      n4
   ~~~ n3 ~~~
"""

import contextlib
import json
import os
import re
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from crelay_tun.secure.keys import encode_key
from tests.host.radio.guest.radios import Card, set_country, sh, until

GROUPS = 0b01, 0b11, 0b11, 0b10  # two bits of hwsim's for each mesh
KEY = Path("/run/key")
HEALS, RETURNS = 5, 3
APART = 30  # seconds out of range
PHASE = 0.37  # seconds added to each trial's wait, so that no two meet a protocol's timers at the same point
LIMIT = 300  # seconds


def crelay(card, address, stack):
    with card.network():
        notices = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    notices.bind("")
    notices.settimeout(LIMIT)
    line = f"{card.prefix}{sys.executable} -m crelay_tun up --radio wlan0 --channel 6 --address {address}"
    environment = os.environ | {"NOTIFY_SOCKET": "@" + notices.getsockname()[1:].decode()}
    daemon = stack.enter_context(subprocess.Popen([*line.split(), "--key-file", KEY], env=environment))
    stack.callback(daemon.terminate)
    assert notices.recv(99) == b"READY=1"


def join(card, options=""):
    card.sh("iw wlan0 set type mp")
    card.sh("ip link set wlan0 up mtu 1560")
    card.sh(f"iw wlan0 mesh join race freq 2437 HT20 {options}")


def dot11s(card, address, _):
    join(card)
    card.sh(f"ip address add {address} dev wlan0")


def batman(algorithm, interval, card, address, _):
    join(card, "mesh_fwding=0")
    card.sh(f"batctl meshif bat0 interface create routing_algo {algorithm}")
    # Nothing is bridged here, and with this on, Debian 12's kernel was seen to drop every ARP request.
    card.sh("batctl meshif bat0 bridge_loop_avoidance 0")
    if interval:
        card.sh(f"batctl meshif bat0 orig_interval {interval}")
    card.sh("batctl meshif bat0 interface add wlan0")
    card.sh(f"ip address add {address} dev bat0")
    card.sh("ip link set bat0 up")


# How each starts a node, and its seconds of rest before a trial. BATMAN_IV judges a link by its last 64 messages.
KINDS = {
    "802.11s": (dot11s, 20),
    "batman-adv IV": (partial(batman, "BATMAN_IV", None), 70),
    "batman-adv IV, 100 ms": (partial(batman, "BATMAN_IV", 100), 20),
    "batman-adv V": (partial(batman, "BATMAN_V", None), 20),
    "crelay-tun": (crelay, 20),
}


class Pings:
    """Ten a second, from n1 to n4. A count bounds them, since with a deadline ping ends at the first error."""

    def __init__(self, card):
        self._line = f"{card.prefix}stdbuf -oL ping -D -n -i 0.1 -s 500 -c {20 * LIMIT} 10.77.0.4"
        self.replies = []  # number, when it was sent, when it was answered

    def __enter__(self):
        self._ping = subprocess.Popen(self._line.split(), stdout=subprocess.PIPE, text=True)
        self._ping.stdout.readline()  # it has loaded
        threading.Thread(target=self._read).start()
        return self

    def _read(self):
        for line in self._ping.stdout:
            if reply := re.match(r"\[(.+)\] \d+ bytes from .* icmp_seq=(\d+) .* time=(\S+) ms$", line):
                self.replies.append((int(reply[2]), float(reply[1]) - float(reply[3]) / 1000, float(reply[1])))

    def __exit__(self, *_):
        self._ping.kill()
        self._ping.wait()

    def answered_after(self, moment):
        """The seconds from then to the first answer to a ping that was sent after it."""
        return until(lambda: [came for _, sent, came in self.replies if sent > moment], LIMIT)[0] - moment

    def lost(self):
        numbers = {number for number, _, _ in self.replies}
        return max(numbers) - min(numbers) + 1 - len(numbers)


def bytes_sent(card):
    device = re.search(r"Interface (\S+)", card.sh("iw dev"))[1]
    return int(re.search(r"tx_bytes_nic: (\d+)", card.sh(f"ethtool -S {device}"))[1])


def meet(cards, away):
    """The seconds to the first answer, once these nodes come into range."""
    with Pings(cards[0]) as pings:
        time.sleep(1)
        assert not pings.replies
        for card in away:
            card.hear(card.in_range)
        return pings.answered_after(time.time())


def heal(cards):
    """The busier relay falls silent, with no farewell. Gives the outage, the pings lost and the round trips before."""
    relays = cards[1:3]
    with Pings(cards[0]) as pings:
        pings.answered_after(time.time() + 2)
        before = {relay: bytes_sent(relay) for relay in relays}
        pings.answered_after(time.time() + 2)
        sent = {relay: bytes_sent(relay) - before[relay] for relay in relays}
        trips = [came - sent for _, sent, came in pings.replies[-20:]]
        silenced = max(relays, key=sent.get)
        silenced.hear(0)
        outage = pings.answered_after(time.time())
        pings.answered_after(time.time() + 4)
    silenced.hear(silenced.in_range)
    print({relay.namespace: count for relay, count in sent.items()}, f"bytes; healed in {outage:.2f} s", flush=True)
    return outage, pings.lost(), trips


def build(kind, stack):
    """Four running nodes, out of each other's range."""
    place, cards = list(KINDS).index(kind), []
    for number, group in enumerate(GROUPS, 1):
        namespace = f"mesh{place}n{number}"
        sh(f"ip netns add {namespace}; ip -n {namespace} link set lo up")
        cards.append(card := Card(4 * place + number, "wlan0", 0, namespace))
        stack.callback(card.unplug)
        card.in_range = group << 2 * place
        KINDS[kind][0](card, f"10.77.0.{number}/24", stack)
    return cards


def race(kind, cards, stack):
    rest = KINDS[kind][1]
    seen = {"form": [meet(cards, cards)], "heal": [], "lost": [], "return": [], "trip": []}
    for trial in range(HEALS):
        time.sleep(rest + trial * PHASE)
        outage, lost, trips = heal(cards)
        seen["heal"].append(outage)
        seen["lost"].append(lost)
        seen["trip"] += trips
        if trial < RETURNS:
            cards[0].hear(0)
            time.sleep(APART - 1 + trial * PHASE)
            seen["return"].append(meet(cards, cards[:1]))
    print(kind, {name: values for name, values in seen.items() if name != "trip"}, flush=True)
    stack.close()
    return seen


def main(kinds):
    set_country("US")
    KEY.touch(0o600)
    KEY.write_text(encode_key(os.urandom(32)))
    with contextlib.ExitStack() as stack, ThreadPoolExecutor(len(kinds)) as pool:
        stacks = [stack.enter_context(contextlib.ExitStack()) for _ in kinds]
        meshes = list(map(build, kinds, stacks))
        results = dict(zip(kinds, pool.map(race, kinds, meshes, stacks), strict=True))
    print("RESULT", json.dumps(results), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or list(KINDS))
