"""A thread that sleeps until the kernel's tables change, then puts the interface right and sees what is in reach.

Netlink is slow, so none of this runs on the packet loop.
"""

import contextlib
import math
import os
import select
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from pyroute2 import IPRoute

from crelay_tun.host.config.config import Config
from crelay_tun.host.control.serving import CpuAllowance
from crelay_tun.host.errors import UserError
from crelay_tun.host.tun.device import Tun
from crelay_tun.host.tun.kernel_tables import KernelChanges, KernelTables, device_towards
from crelay_tun.host.tun.network_managers import describe_conflict
from crelay_tun.host.tun.reachability import Reachability, overlaps
from crelay_tun.host.tun.routes import KernelRoutes
from crelay_tun.host.tun.uplink_checks import UplinkChecker
from crelay_tun.protocol.settings import Network

SETTLE_SECONDS = 0.1  # changes come in bursts
RETRY_SECONDS = 2.0  # after the kernel has refused something
PROMPT_REPAIRS = 10  # in a row; after them another program is taken to be undoing them
CONFLICT_SECONDS = 30.0  # between repairs then; each such span also earns a prompt one back


@dataclass(frozen=True)
class Findings:
    reachable: frozenset[Network] = frozenset()  # of the networks to announce
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


class InterfaceWatchdog:
    """`wake` is called, from its thread, when `findings` have changed or the interface has been put right."""

    def __init__(
        self,
        tun: Tun,
        config: Config,
        log: Callable[[str, bool], None],
        allowance: CpuAllowance,
        wake: Callable[[], None],
    ) -> None:
        self.findings = Findings()  # replaced whole, so any thread may read it
        self._tun, self._log, self._allowance, self._wake = tun, log, allowance, wake
        self._config, self._wanted = config, frozenset[Network]()
        self._routes, self._reach = KernelRoutes(log), Reachability()
        self._changes = KernelChanges()
        self._wake_fd = os.eventfd(0, os.EFD_CLOEXEC)
        self._lock = threading.Lock()  # over the interface, which a reload changes too
        self._closed = False
        self._checker = UplinkChecker(config, (), self._recheck)
        self._owed_until = -math.inf  # when all prompt repairs will have been earned back
        self._retry_at = self._conflict_until = -math.inf
        self._conflict = self._failure = ""
        self._clashes: list[str] = []
        with IPRoute() as netlink:  # now, so that nothing out of reach is ever announced
            self._check(netlink)
        threading.Thread(target=self._run, name="interface", daemon=True).start()

    def want(self, routes: frozenset[Network]) -> None:
        """The networks of other nodes that the kernel should route into the mesh."""
        self._wanted = routes
        self._recheck()

    def configure(self, config: Config) -> None:
        """On a UserError, call it again with the old one."""
        with self._lock:
            old, self._config = self._config, config
            self._reach.keep(config.announce)
            self._checker.close()
            self._checker = UplinkChecker(config, self._checker.silent, self._recheck)
            self._recheck()
            if (config.mtu, config.address) != (old.mtu, old.address):
                self._tun.change(config.mtu, config.address)

    def close(self) -> None:
        with self._lock:
            self._closed = True
        self._checker.close()
        self._recheck()

    def _recheck(self) -> None:
        os.eventfd_write(self._wake_fd, 1)

    def _run(self) -> None:
        with contextlib.closing(self._changes), IPRoute() as netlink:
            due = time.monotonic()
            while True:
                self._wait(due)
                with self._allowance, self._lock:
                    if self._closed:
                        return
                    due = self._check(netlink)

    def _wait(self, due: float) -> None:
        while (left := due - time.monotonic()) > 0:
            ready = select.select([self._changes.fileno(), self._wake_fd], [], [], None if left == math.inf else left)[
                0
            ]
            if self._wake_fd in ready:
                os.eventfd_read(self._wake_fd)
                return
            if ready and self._changes.drain(self._tun.index):
                time.sleep(SETTLE_SECONDS)
                self._changes.drain(self._tun.index)
                return

    def _check(self, netlink: IPRoute) -> float:
        """Returns when to look again, even if nothing changes."""
        now = time.monotonic()
        try:
            tables = KernelTables.read(netlink)
            damage = self._tun.damage(netlink, tables) or self._routes.damage(tables, self._tun.index)
            due = max(self._retry_at, self._owed_until - (PROMPT_REPAIRS - 1) * CONFLICT_SECONDS)
            held_back = bool(damage) and now < due
            if not damage:
                self._failure, due = "", self._conflict_until if now < self._conflict_until else math.inf
            elif not held_back:
                self._repair(netlink, damage, now)
                tables, due = KernelTables.read(netlink), now + RETRY_SECONDS
            elif not self._failure:
                self._conflict_until = due + 2 * CONFLICT_SECONDS
                self._conflict = self._conflict or describe_conflict(self._config.interface, damage, CONFLICT_SECONDS)
            if now >= self._conflict_until:
                self._conflict = ""
            if self._failure or not held_back:
                self._routes.synchronise(netlink, self._wanted, tables, self._tun.index)
            self._publish(netlink, tables, bool(damage))
        except Exception as error:  # if this thread ended, the node would look healthy and repair nothing
            problem = f"cannot read the kernel's tables ({error!r}), so the interface is not watched; trying again"
            if problem not in self.findings.problems:
                self._log(problem, True)
            self.findings = replace(self.findings, problems=(problem,))
            return now + RETRY_SECONDS
        return due

    def _repair(self, netlink: IPRoute, damage: str, now: float) -> None:
        try:
            self._tun.repair(netlink)
        except UserError as error:
            self._failure = f"another program has {damage}, and that cannot be undone: {error}"
            self._retry_at = now + RETRY_SECONDS
        else:
            self._failure = ""
            self._owed_until = max(self._owed_until, now) + CONFLICT_SECONDS
            if not self._conflict:
                self._log(f"another program has {damage}; that is put right", True)
        self._wake()

    def _publish(self, netlink: IPRoute, tables: KernelTables, damaged: bool) -> None:
        config, index, before = self._config, self._tun.index, self.findings
        problems, notes = [text for text in (self._failure, self._conflict) if text], list(self._routes.notes)
        reachable = set()
        for prefix in config.announce:
            obstacle = self._reach.obstacle(prefix, tables, index)
            if not obstacle and prefix in self._checker.silent:
                tried = " or ".join(map(str, self._checker.checks[prefix]))
                obstacle = f"no answer comes from {tried}; check the uplink"
            if obstacle:
                problems.append(f"{prefix} is not announced for now: {obstacle}")
            else:
                reachable.add(prefix)
                if any(text.startswith(f"{prefix} is not announced") for text in before.problems):
                    self._log(f"{prefix} is announced again", False)
        if damaged:  # with the mesh's own route missing, every other would seem to clash
            problems += self._clashes
        else:
            towards = partial(device_towards, netlink)
            clashes, hidden = overlaps(self._tun.routed, tables, index, towards)
            # The kernel answers from tables that may be newer than ours. If they are, another look follows.
            if not clashes or clashes == self._clashes or KernelTables.read(netlink) == tables:
                self._clashes = clashes
            problems, notes = problems + self._clashes, notes + hidden
        for problem in problems:
            if problem not in before.problems:
                self._log(problem, True)
        self.findings = Findings(frozenset(reachable), tuple(problems), tuple(notes))
        if self.findings != before:
            self._wake()
