"""The daemon's part in `speed` and `aim`: between the threads that serve clients and the loop that owns the node."""

import contextlib
import threading
import time
from collections.abc import Callable
from math import inf
from pathlib import Path

from crelay_tun.host.control.serving import Mailbox
from crelay_tun.host.control.views import Json
from crelay_tun.host.daemon.loop import Loop
from crelay_tun.host.daemon.radios import Radios
from crelay_tun.host.diagnostics import aim_view, node_stats
from crelay_tun.host.diagnostics.foreign_air import ForeignAir
from crelay_tun.host.diagnostics.speed_test import STEP_SECONDS, SpeedTest
from crelay_tun.host.errors import UserError
from crelay_tun.protocol.diagnostics.speed import MOST_SECONDS
from crelay_tun.protocol.node import Node

LISTEN_SECONDS = MOST_SECONDS + 20  # for other Wi-Fi, after a question: until the next, in the longest test
LOOK_SECONDS = 0.1  # for which an answer to `aim` is given again
MOST_LOOKS = 8  # different ones in that time, so that no number of viewers can keep the loop from its packets


class Diagnostics:
    def __init__(self, node: Node, loop: Loop, mailbox: Mailbox, radios: Radios) -> None:
        self.deadline = inf
        self._node, self._loop, self._mailbox, self._radios = node, loop, mailbox, radios
        self._foreign = ForeignAir(loop)
        self._testing, self._looking = threading.Lock(), threading.Lock()
        self._looks: dict[tuple[str, bool], Json] = {}
        self._looked = -inf

    def attend(self, now: float) -> None:
        """On the loop's thread: when the node has questions, and at `deadline`."""
        if self._node.overlay.speed.questions:
            self._foreign.listen({r.index: r.state.interface for r in self._radios.statuses() if r.state.up})
            self.deadline = now + LISTEN_SECONDS
            node_stats.answer(self._node, self._loop.load.worked, _runnable_seconds(), self._foreign.seconds, now)
        elif now >= self.deadline:
            self._foreign.close()
            self.deadline = inf

    def speed(self, goal: int, seconds: float, progress: Callable[[Json], None]) -> Json:
        """Blocks until the test is over. If `progress` raises, it ends at once."""
        if not self._testing.acquire(blocking=False):
            raise UserError("a speed test is already running here; wait for it to end")
        with contextlib.ExitStack() as stack:
            stack.callback(self._testing.release)
            test = self._mailbox.call(lambda: SpeedTest(self._node, goal, seconds))
            stack.callback(self._mailbox.call, lambda: test.close(time.monotonic()))
            while test.result is None:
                progress(self._mailbox.call(lambda: test.step(time.monotonic())))
                time.sleep(STEP_SECONDS)
            return test.result

    def aim(self, word: str, viewer: bool = False) -> Json:
        """A viewer is anyone who can reach the live page. Callers share the answer, and must not change it."""
        with self._looking:
            if len(self._looks) >= MOST_LOOKS and (word, viewer) not in self._looks:
                time.sleep(max(0.0, self._looked + LOOK_SECONDS - time.monotonic()))
            if time.monotonic() >= self._looked + LOOK_SECONDS:
                self._looks, self._looked = {}, time.monotonic()
            if (word, viewer) not in self._looks:
                found = self._mailbox.call(lambda: self._node.aim.look(word, viewer, time.monotonic()))
                devices = {radio.index: radio.settings.device for radio in self._radios.statuses()}
                self._looks[word, viewer] = aim_view.view(found, devices)
            return self._looks[word, viewer]


def _runnable_seconds() -> float:
    """The calling thread's time on a CPU and in the queue for one. Some kernels keep no account of the second."""
    try:
        running, waiting, _ = Path("/proc/thread-self/schedstat").read_text().split()
    except (OSError, ValueError):
        return time.thread_time()
    return (int(running) + int(waiting)) / 1e9
