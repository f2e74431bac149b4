"""The client's end of the connection to the supervisor, the process that owns the namespaces and the air."""

import os
import socket
import subprocess
import sys
import threading
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle
from pathlib import Path
from typing import Any

import crelay_tun

PYTHON = (sys.executable, "-P", "-m")  # -P: never import from the working directory


def environment() -> dict[str, str]:
    """For child processes, so that they run this very copy of the package and report to no service manager."""
    paths = [str(Path(crelay_tun.__file__).parents[1]), os.environ.get("PYTHONPATH")]
    inherited = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
    return inherited | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}


class Client:
    """Closing it, or dying, makes the supervisor end every program in the mesh and remove its folder."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        near, far = socket.socketpair()
        with far:
            self._process = subprocess.Popen(
                [*PYTHON, "crelay_tun.lab.emulated.supervisor", str(far.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                env=environment(),
                pass_fds=[far.fileno()],
                start_new_session=True,  # Ctrl-C is for the client
            )
        self._connection = Connection(near.detach())

    def ask(self, request: str, *arguments: object) -> Any:
        with self._lock:
            self._connection.send((request, arguments))
            kind, result = self._connection.recv()
            if kind == "error":
                raise result
            if kind == "descriptor":
                result = recv_handle(self._connection)
                os.set_inheritable(result, False)
            return result

    def close(self) -> None:
        self._connection.close()
        self._process.wait()
