"""The process that owns a mesh's namespaces and runs its air.

It stands apart from its client because only a process with one thread can enter a user namespace, because the air must
keep time whatever the client does, and because it can then clean up after a client that was killed.
"""

import os
import select
import signal
import socket
import sys
import tempfile
import time
from multiprocessing.connection import Connection
from multiprocessing.reduction import send_handle
from typing import TYPE_CHECKING, Any

from crelay_tun.lab.emulated import devices, namespaces

if TYPE_CHECKING:
    from crelay_tun.lab.emulated.air import Air


class Descriptor(int):
    """A result that is a file descriptor, to be handed to the client."""


class Supervisor:
    """Each public method is a request that the client can make. Requests named `air.*` go to the air."""

    air: "Air | None" = None

    def __init__(self, folder: str) -> None:
        self.networks: dict[str, int] = {}
        self._folder = folder

    def folder(self) -> str:
        return self._folder

    def leave_host(self) -> Descriptor | None:
        user = namespaces.leave_host()
        os.close(devices.open_tun())
        return None if user is None else Descriptor(user)

    def begin(self, topology: Any, conditions: Any) -> None:
        from crelay_tun.lab.emulated.air import Air  # its imports may start threads, so not before `leave_host`

        self.air = Air(topology, conditions)

    def add_network(self, name: str) -> Descriptor:
        self.networks[name] = namespaces.new_network()
        with namespaces.inside(self.networks[name]):
            devices.bring_up("lo")
        return Descriptor(os.dup(self.networks[name]))

    def plug(self, name: str, radio: str, index: int) -> None:
        assert self.air
        with namespaces.inside(self.networks[name]):
            self.air.plug(radio, devices.make_radio(index))

    def cable(self, name: str, device: str, far_name: str, far_device: str) -> None:
        with namespaces.inside(self.networks[name]):
            devices.make_cable(device, far_device, self.networks[far_name])

    def make_tun(self, name: str, device: str) -> Descriptor:
        with namespaces.inside(self.networks[name]):
            return Descriptor(devices.make_tun(device))

    def configure(self, name: str, device: str, addresses: list[str], gateways: list[str]) -> None:
        with namespaces.inside(self.networks[name]):
            devices.configure(device, addresses, gateways)

    def sysctl(self, name: str, key: str, value: str) -> None:
        with namespaces.inside(self.networks[name]):
            namespaces.sysctl_path(key).write_text(value)

    def open_socket(self, name: str, family: int, kind: int, protocol: int) -> Descriptor:
        with namespaces.inside(self.networks[name]):
            return Descriptor(socket.socket(family, kind, protocol).detach())


def _answer(supervisor: Supervisor, client: Connection) -> None:
    request, arguments = client.recv()
    owner, _, method = request.rpartition(".")
    try:
        result = getattr(supervisor.air if owner else supervisor, method)(*arguments)
    except Exception as error:  # raised again in the client
        client.send(("error", error))
        return
    if isinstance(result, Descriptor):
        client.send(("descriptor", None))
        send_handle(client, result, 0)
        os.close(result)
    else:
        client.send(("value", result))


def _serve(supervisor: Supervisor, client: Connection) -> None:
    while not supervisor.air:
        _answer(supervisor, client)
    air = supervisor.air
    while True:
        wait = min(1.0, max(0.0, air.deadline - time.monotonic()))
        # select, unlike poll and epoll, times out to the microsecond
        ready = select.select([client.fileno(), *air.nodes], [], [], wait)[0]
        air.run(ready)
        if client.fileno() in ready:
            _answer(supervisor, client)


def main(descriptor: str) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    with tempfile.TemporaryDirectory(prefix="crelay-tun-", ignore_cleanup_errors=True) as folder:
        supervisor = Supervisor(folder)
        try:
            _serve(supervisor, Connection(int(descriptor)))
        except (EOFError, ConnectionError):
            pass  # the client has finished, or died
        finally:
            namespaces.end_programs(list(supervisor.networks.values()))


if __name__ == "__main__":
    main(*sys.argv[1:])
