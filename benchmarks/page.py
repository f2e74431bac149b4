"""How fast the live page's meter is, and what open pages cost. Real daemons over the emulated radio.

    python -m benchmarks.page step [--snr DB]             # needs Debian's chromium and chromium-driver
    python -m benchmarks.page cost [--snr DB] [--across]

step  The signal of one hop jumps by 6 dB, up and down. The time runs until the figure in Chromium is within 1 dB of
      the new signal. The link does not fade: a fade would be a step of its own.
cost  A TCP transfer over one hop, in turns with no page and with ten, each with the meter on. The pages are on the
      sender, or with --across at the far end of the hop. They are bare readers: a browser's work is the phone's.

Each takes about a minute, and exits with 1 beyond a second, or 5%. On a weak link TCP varies by a tenth from turn to
turn, so give `cost` more --turns there.
"""

import argparse
import contextlib
import random
import socket
import statistics
import sys
import threading
import time

from crelay_tun.lab.emulated.mesh import Mesh
from crelay_tun.lab.emulated.shapes import line
from crelay_tun.lab.emulated.station import wait_for
from crelay_tun.lab.terrain import SignalLink
from tests.page.viewers import PHONE, Browser, Reader

STEP_DB, NEAR_DB = 6, 1
STEPS = 12
PAGES = 10
SPAN = 5.0  # seconds of one turn
OPENING = 1.0  # seconds in which the packets that opened the pages clear the air
LAPSE = 5.0  # seconds after the last page, until the meter's frames have stopped
WATCH = """
window.seen = [];
const note = () => seen.push([Date.now() / 1000, ...[...document.querySelectorAll(".level")].map(figure)]);
const figure = (level) => parseInt(level.textContent.replace("\\u2212", "-"));
setInterval(note, 20);
"""


def step(mesh, options):
    delays = {"heard here": [], "heard there": []}
    with Browser(mesh["n1"]) as browser:
        browser.resize(PHONE)
        browser.open("http://127.0.0.1:9777/")
        browser.wait("#links button")
        browser.click("#links button")
        browser.wait(".dial.out .level", "dBm")
        browser.run(WATCH)
        time.sleep(4)
        # Each emulated driver's figure is off by a steady amount.
        resting = browser.run("return seen.slice(-150)")
        offsets = [statistics.mean(column) - options.snr for column in zip(*resting, strict=True)]
        for number in range(1, STEPS + 1):
            snr, began = options.snr + STEP_DB * (number % 2), time.time()
            mesh.set_link("n1", "n2", SignalLink(snr, fading=0))
            time.sleep(2 + random.random() / 2)  # out of step with the meter's ticks
            seen = browser.run("return seen.splice(0)")
            for column, found in enumerate(delays.values(), 1):
                near = (row[0] for row in seen if abs((row[column] or 0) - offsets[column] - snr) <= NEAR_DB)
                found.append(next((at for at in near if at > began), float("inf")) - began)
    for name, found in delays.items():
        print(f"{name}: median {statistics.median(found):.2f} s, worst {max(found):.2f} s, of {STEPS} steps")
    return max(map(max, delays.values())) <= 1


class Transfer:
    """TCP, for as long as the mesh lasts."""

    def __init__(self, source, goal):
        self.arrived = 0
        with goal.socket(kind=socket.SOCK_STREAM) as listener:
            listener.bind((goal.address, 0))
            listener.listen()
            self._near = source.socket(kind=socket.SOCK_STREAM)
            self._near.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")  # BBR pauses every 10 s
            self._near.connect(listener.getsockname())
            self._far = listener.accept()[0]
        for work in (self._send, self._receive):
            threading.Thread(target=work, daemon=True).start()

    def _send(self):
        while True:
            self._near.sendall(bytes(1 << 16))

    def _receive(self):
        while data := self._far.recv(1 << 20):
            self.arrived += len(data)

    def mbps(self):
        before, began = self.arrived, time.monotonic()
        time.sleep(SPAN)
        return 8e-6 * (self.arrived - before) / (time.monotonic() - began)


@contextlib.contextmanager
def pages(host, where, updates):
    readers, counting = [], False

    def read():
        with contextlib.suppress(ConnectionError), Reader(host, where, "n2") as reader:
            next(iter(reader))
            readers.append(reader)
            for update in reader:
                if counting:
                    updates.append(update)

    for _ in range(PAGES):
        threading.Thread(target=read, daemon=True).start()
    wait_for(lambda: len(readers) == PAGES, "the pages to open")
    time.sleep(OPENING)
    counting = True
    yield
    counting = False
    for reader in readers:
        reader.hang_up()


def cost(mesh, options):
    transfer, alone, watched, updates = Transfer(mesh["n1"], mesh["n2"]), [], [], []
    for _ in range(options.turns):
        time.sleep(LAPSE)
        alone.append(transfer.mbps())
        with pages(mesh["n2" if options.across else "n1"], (mesh["n1"].address, 9777), updates):
            watched.append(transfer.mbps())
        print(f"  {alone[-1]:.2f}, then {watched[-1]:.2f}")
    losses = [1 - less / more for more, less in zip(alone, watched, strict=True)]
    loss, error = statistics.mean(losses), statistics.stdev(losses) / len(losses) ** 0.5
    readings = sum("aim" in update for update in updates) / PAGES / options.turns / SPAN
    print(f"{statistics.mean(alone):.2f} Mbit/s alone, {statistics.mean(watched):.2f} with {PAGES} pages")
    print(f"cost {loss:.1%}, standard error {error:.1%}; each page got {readings:.2f} readings a second")
    return loss < 0.05


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=("step", "cost"))
    parser.add_argument("--snr", type=float, default=8, help="dB over the noise")
    parser.add_argument("--across", action="store_true")
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    with Mesh(line(2, SignalLink(options.snr, fading=0))) as mesh:
        mesh.start("--metrics", "0.0.0.0:9777")
        mesh.wait_connected("n1", "n2")
        sys.exit(not {"step": step, "cost": cost}[options.what](mesh, options))


if __name__ == "__main__":
    main()
