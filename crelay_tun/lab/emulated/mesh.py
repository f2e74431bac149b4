"""A namespace with emulated radios for each node of a topology.

with Mesh(topology, Conditions(rate="11")) as mesh:
    mesh.start()
    mesh.wait_connected("n1", "n4")
    print(mesh["n1"].run("ping", "-c3", mesh["n4"].address).stdout)
"""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Self

from crelay_tun.lab.emulated.client import Client
from crelay_tun.lab.emulated.conditions import Conditions
from crelay_tun.lab.emulated.host import Host
from crelay_tun.lab.emulated.station import PATIENCE, Station, wait_for
from crelay_tun.lab.emulated.traffic import Stream
from crelay_tun.lab.medium import Aired
from crelay_tun.lab.topology import Link, Topology
from crelay_tun.secure.keys import encode_key

MAX_STATIONS = 254  # one /24


class Mesh:
    """Entering makes the stations and starts no daemon. It raises `UnavailableError` where namespaces are forbidden."""

    def __init__(self, topology: Topology, conditions: Conditions | None = None) -> None:
        if len(topology.nodes) > MAX_STATIONS:
            raise ValueError(f"an emulated mesh has at most {MAX_STATIONS} nodes")
        self.topology = topology
        self.conditions = conditions or Conditions()
        self.rate = self.conditions.rate or ("auto" if topology.terrain else "1")
        self._stations: dict[str, Station] = {}

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self._client = stack.enter_context(contextlib.closing(Client()))
            self.folder = Path(self._client.ask("folder"))
            self._user: int | None = self._client.ask("leave_host")
            if self._user is not None:
                stack.callback(os.close, self._user)
            self._client.ask("begin", self.topology, replace(self.conditions, rate=self.rate))
            self.key_file = self.new_key("mesh.key")
            for number, name in enumerate(self.topology.nodes, 1):
                radios = len(self.topology.channels_of(name))
                station = Station(name, self._client, self._user, number, self.rate, self.key_file, radios)
                self._stations[name] = stack.enter_context(contextlib.closing(station))
            self._lay_wires()
            self._stack = stack.pop_all()
        return self

    def _lay_wires(self) -> None:
        """Each is a plain cable, whatever its rate, delay and loss; `Uplink` has those."""
        for a, b in dict.fromkeys((min(ends), max(ends)) for ends in self.topology.wires):
            near, far = self[a], self[b]
            near.cable(f"wire{far.number}", far, f"wire{near.number}")
            for station, device in (near, f"wire{far.number}"), (far, f"wire{near.number}"):
                station.configure(device)
                station.links.append(device)

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def __getitem__(self, name: str) -> Station:
        return self._stations[name]

    def __iter__(self) -> Iterator[Station]:
        return iter(self._stations.values())

    def new_key(self, name: str) -> Path:
        path = self.folder / name
        path.touch(0o600)
        path.write_text(encode_key(os.urandom(32)) + "\n")
        return path

    def start(self, *flags: str | Path) -> None:
        """Start a daemon with these flags on each station that has none, and wait until all are ready."""
        for station in self:
            if not station.daemon:
                station.start(*flags, wait=False)
        for station in self:
            station.wait_ready()

    def check(self) -> None:
        """Raise if any daemon has ended without being told to."""
        for station in self:
            station.check()

    def wait_connected(self, source: str, goal: str, address: str = "", timeout: float = PATIENCE) -> None:
        """Return once a datagram has crossed from the source to the goal."""

        def crossed() -> bool:
            self.check()
            return bool(probes.arrivals)

        with Stream(self[source], self[goal], address or self[goal].address, per_second=5) as probes:
            wait_for(crossed, f"a datagram from {source} to reach {goal}", timeout)

    def add_host(self, name: str) -> Host:
        """A further namespace with no radio; `Host.cable` joins it to another."""
        return self._stack.enter_context(contextlib.closing(Host(name, self._client, self._user)))

    def add_host_behind(self, station: str, name: str, address: str, gateway: str) -> Host:
        """A host whose eth0 is cabled to the station's lan0, which has the gateway address and forwards for it."""
        host, router = self.add_host(name), self[station]
        router.cable("lan0", host, "eth0")
        router.configure("lan0", gateway)
        router.sysctl("net.ipv6.conf.all.forwarding" if ":" in gateway else "net.ipv4.ip_forward", 1)
        host.configure("eth0", address, gateways=(gateway.partition("/")[0],))
        return host

    def set_link(self, a: str, b: str, link: Link | None, both_ways: bool = True) -> None:
        """Change a link, or cut it with None."""
        self._client.ask("air.set_link", a, b, link)
        if both_ways:
            self._client.ask("air.set_link", b, a, link)

    def set_radios(self, **changes: object) -> None:
        """Change the drivers' quirks, as `Radios` names them, while the mesh runs."""
        self._client.ask("air.set_radios", changes)

    def record(self) -> None:
        """Start a new recording of every frame that is sent."""
        self._client.ask("air.record")

    def frames(self) -> list[Aired]:
        """The recording so far."""
        return list(self._client.ask("air.frames"))
