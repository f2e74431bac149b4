"""One network namespace: a place to run programs and open sockets."""

import os
import socket as sockets
import subprocess
import threading
from pathlib import Path
from typing import Any

from crelay_tun.lab.emulated import namespaces
from crelay_tun.lab.emulated.client import Client, environment


class Host:
    def __init__(self, name: str, client: Client, user: int | None) -> None:
        self.name = name
        self._client = client
        self._user = user
        self._network: int = client.ask("add_network", name)
        self._programs: list[subprocess.Popen[str]] = []

    def spawn(self, *words: str | Path, **options: Any) -> subprocess.Popen[str]:
        """Start a program here, with the options of `subprocess.Popen`. It ends with the mesh at the latest."""
        # The kernel ties the death signal to the forking thread, and only the main one lasts.
        tied = threading.current_thread() is threading.main_thread()
        defaults: dict[str, Any] = {"stdin": subprocess.DEVNULL, "env": environment(), "start_new_session": True}
        program = subprocess.Popen(
            words, text=True, preexec_fn=lambda: namespaces.join(self._user, self._network, tied), **defaults | options
        )
        self._programs = [*(other for other in self._programs if other.poll() is None), program]
        return program

    def run(self, *words: str | Path, check: bool = True, timeout: float = 60) -> subprocess.CompletedProcess[str]:
        """Run a program here to its end, and capture what it prints."""
        with self.spawn(*words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as program:
            try:
                output, errors = program.communicate(timeout=timeout)
            finally:
                program.kill()
        if check and program.returncode:
            command = " ".join(map(str, words))
            raise ChildProcessError(f"{command} on {self.name} exited with {program.returncode}: {output}{errors}")
        return subprocess.CompletedProcess(words, program.returncode, output, errors)

    def socket(self, family: int = sockets.AF_INET, kind: int = sockets.SOCK_DGRAM, proto: int = 0) -> sockets.socket:
        """A socket that belongs to this namespace, for use in the calling process."""
        return sockets.socket(fileno=self._client.ask("open_socket", self.name, family, kind, proto))

    def sysctl(self, key: str, value: object) -> None:
        self._client.ask("sysctl", self.name, key, str(value))

    def cable(self, device: str, far: "Host", far_device: str) -> None:
        """Join two namespaces by Ethernet. Each end is down until it is configured."""
        self._client.ask("cable", self.name, device, far.name, far_device)

    def make_tun(self, device: str) -> int:
        """A device here, whose far end is the descriptor that is returned. Closing that removes it."""
        return int(self._client.ask("make_tun", self.name, device))

    def configure(self, device: str, *addresses: str, gateways: tuple[str, ...] = ()) -> None:
        """Bring a device up, with addresses such as 192.168.1.2/24 and default routes."""
        self._client.ask("configure", self.name, device, list(addresses), list(gateways))

    def close(self) -> None:
        for program in self._programs:
            program.kill()
            program.wait()
        os.close(self._network)
