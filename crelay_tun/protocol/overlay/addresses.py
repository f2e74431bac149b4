"""Which node an IP address belongs to: the longest prefix, then the cheapest path."""

from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from math import inf
from typing import Final

from crelay_tun.protocol.settings import Network, Settings
from crelay_tun.protocol.view import Member, MeshView

MAX_CACHED: Final = 4096  # addresses
SWITCH_RATIO: Final = 0.7  # a subnet moves to another node when that path costs less than this share of the present one
GATEWAY_IDLE_SECONDS = 120.0  # a gateway may hold NAT state, so one that works is left only after this long unused
REVIEW_SECONDS: Final = 10.0  # between fresh looks at the choices in use


@dataclass
class _Prefix:
    owners: list[int] = field(default_factory=list)  # none for the unassigned rest of the mesh's own subnet
    gateway: bool = False
    chosen: int | None = None
    used: float = -inf


class AddressTable:
    """Addresses are bytes, as packets have them. A node's own address is a prefix longer than any other."""

    def __init__(self, mesh: MeshView) -> None:
        self.has_gateways = False
        self._avoided: Container[tuple[int, int]] = ()
        self._next_hops: dict[bytes, int] = {}  # a cache of `lookup`
        self._senders: dict[bytes, _Prefix] = {}  # a cache of `_owning`
        self._mesh = mesh
        self._me = 0
        self._hosts: dict[bytes, _Prefix] = {}
        self._prefixes: dict[Network, _Prefix] = {}
        self._levels: dict[int, list[tuple[int, dict[int, _Prefix]]]] = {4: [], 16: []}  # host bits, fewest first

    def rebuild(self, settings: Settings, members: Iterable[Member], reserved: Iterable[Network] = ()) -> None:
        """What is `reserved` has no way but to a node that offers just that."""
        self._me = settings.id
        before = self._prefixes
        self._hosts = {}
        self._prefixes = {address.network: _Prefix() for address in settings.addresses}
        self._prefixes |= {network: _Prefix() for network in reserved if network.prefixlen}
        claims = [(member.id, member.addresses, member.prefixes) for member in members]
        for node, addresses, prefixes in (*claims, (settings.id, settings.addresses, settings.announce)):
            for address in addresses:
                self._hosts.setdefault(address.packed, _Prefix()).owners.append(node)
            for network in prefixes:
                self._prefixes.setdefault(network, _Prefix(gateway=network.prefixlen == 0)).owners.append(node)
        levels: dict[int, dict[int, dict[int, _Prefix]]] = {4: {}, 16: {}}
        for network, prefix in self._prefixes.items():
            if old := before.get(network):
                prefix.chosen, prefix.used = old.chosen, old.used
            shift = network.max_prefixlen - network.prefixlen
            levels[network.max_prefixlen // 8].setdefault(shift, {})[int(network.network_address) >> shift] = prefix
        self.has_gateways = any(prefix.gateway for prefix in self._prefixes.values())
        self._levels = {size: sorted(tables.items()) for size, tables in levels.items()}
        self._next_hops.clear()
        self._senders.clear()

    def offered(self) -> frozenset[Network]:
        """The prefixes that other nodes announce and this one does not."""
        return frozenset(key for key, prefix in self._prefixes.items() if self._is_remote(prefix))

    def review(self) -> None:
        """Choose afresh, since costs and stalls may have changed."""
        self._next_hops.clear()

    def avoid(self, gateways: Container[tuple[int, int]]) -> None:
        """Each with the bytes of an address of the family in which it fails."""
        self._avoided = gateways
        self.review()

    def tables(self) -> dict[str, tuple[int, int]]:
        sizes = {"cached_destinations": len(self._next_hops), "cached_sources": len(self._senders)}
        return {name: (size, MAX_CACHED) for name, size in sizes.items()}

    def cached(self, address: bytes) -> int | None:
        return self._next_hops.get(address)

    def lookup(self, address: bytes, now: float) -> int | None:
        """The node to send to."""
        if host := self._hosts.get(address):
            node = None if self._me in host.owners else min(host.owners)
        else:
            prefix = self._match(address)
            node = self._choose(prefix, len(address), now) if prefix and self._is_remote(prefix) else None
        if node is not None:
            if len(self._next_hops) >= MAX_CACHED:
                self._next_hops.clear()
            self._next_hops[address] = node
        return node

    def owners(self, address: bytes) -> list[int]:
        """The nodes that may send from an address: all that share its longest prefix, chosen or not."""
        return self._owning(address).owners

    def gateways(self, address: bytes) -> list[int] | None:
        """None unless only a default route covers the address."""
        prefix = self._owning(address)
        return prefix.owners if prefix.gateway else None

    def _owning(self, address: bytes) -> _Prefix:
        if (prefix := self._senders.get(address)) is None:
            if len(self._senders) >= MAX_CACHED:
                self._senders.clear()
            prefix = self._senders[address] = self._hosts.get(address) or self._match(address) or _Prefix()
        return prefix

    def _is_remote(self, prefix: _Prefix) -> bool:
        return bool(prefix.owners) and self._me not in prefix.owners

    def assigned(self, address: bytes) -> bool:
        return address in self._hosts

    def _match(self, address: bytes) -> _Prefix | None:
        number = int.from_bytes(address)
        for shift, table in self._levels[len(address)]:
            if prefix := table.get(number >> shift):
                return prefix
        return None

    def _choose(self, prefix: _Prefix, family: int, now: float) -> int:
        mesh, chosen = self._mesh, prefix.chosen
        # When all have stalled, keep trying: only traffic can show that one has recovered.
        working = [node for node in prefix.owners if not mesh.stalled(node)] or prefix.owners
        if prefix.gateway:
            working = [node for node in working if (node, family) not in self._avoided] or working
        best = working[0] if len(working) == 1 else min(working, key=lambda node: (mesh.cost(node), node))
        if chosen is not None and chosen != best and chosen in working:
            if prefix.gateway:
                stay = now - prefix.used < GATEWAY_IDLE_SECONDS
            else:
                stay = mesh.cost(best) >= SWITCH_RATIO * mesh.cost(chosen)
            if stay:
                best = chosen
        prefix.chosen, prefix.used = best, now
        return best
