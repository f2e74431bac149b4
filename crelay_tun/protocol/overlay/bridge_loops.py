"""Avoiding the loop that two TAP nodes make when they bridge one LAN, after batman-adv's bridge loop avoidance.

In a loop, hosts seem to move between the two nodes. So when a host moves, a node writes *probes* to its own side, and
no node carries a probe over the mesh. Two nodes that read each other's probes share a LAN, and go on probing. The one
with the higher id *stands by*: it bridges nothing while the other probes and can be reached. Each VLAN is judged apart.
"""

from collections.abc import Container
from math import inf
from typing import Final

from crelay_tun.protocol.endpoint.headers import VLAN_TYPES, ethernet_payload

PROBE_SECONDS: Final = 1.0  # between probes
HOLD_SECONDS: Final = 3.5  # for which a probe, or a host's move, counts: three probes may be lost
MAX_VLANS: Final = 256  # that are probed at once
UNTAGGED: Final = bytes(2)

_MARK: Final = b"\x88\xb5crelay-loop"  # IEEE 802's EtherType for local use, and a word that tells ours from others
_LEAST_FRAME: Final = 60


def read_probe(frame: bytes) -> bytes | None:
    """The id and boot id of a probe's sender. None for any other frame."""
    if frame[0] != 0xFF:
        return None
    at = ethernet_payload(frame) - 2
    return frame[at + len(_MARK) : at + len(_MARK) + 16] if frame.startswith(_MARK, at) else None


class _Vlan:
    def __init__(self) -> None:
        self.probe_at = self.until = -inf
        self.partners: dict[int, float] = {}  # the nodes that bridge it too, and until when that is known
        self.carriers: set[int] = set()  # those of them that know no probes, and so never stand by


class BridgeLoops:
    def __init__(self, me: int, boot: int) -> None:
        self.deadline = inf
        self.partners: dict[bytes, list[int]] = {}  # by VLAN
        self.standby: set[bytes] = set()  # VLANs
        self._me, self._sender = me, me.to_bytes(8) + boot.to_bytes(8)
        self._vlans: dict[bytes, _Vlan] = {}

    def suspect(self, vlan: bytes, now: float) -> _Vlan:
        """A host has moved between this node and another."""
        state = self._vlans.get(vlan) or _Vlan()
        if len(self._vlans) < MAX_VLANS:
            self._vlans[vlan] = state
        state.until = now + HOLD_SECONDS
        self.deadline = min(self.deadline, max(now, state.probe_at))
        return state

    def from_host(self, vlan: bytes, probe: bytes, members: Container[int], now: float) -> None:
        if (node := int.from_bytes(probe[:8])) in members:
            self.suspect(vlan, now).partners[node] = now + HOLD_SECONDS
            self.deadline = now

    def from_mesh(self, vlan: bytes, probe: bytes, origin: int, now: float) -> None:
        """Releases up to 0.2 carry probes like any frame. One that brings back this node's own is on its LAN."""
        if probe == self._sender:
            state = self.suspect(vlan, now)
            state.partners[origin], self.deadline = now + HOLD_SECONDS, now
            state.carriers.add(origin)

    def tick(self, members: Container[int], now: float) -> list[bytes]:
        """Returns the probes to write to the host."""
        self._vlans = {vlan: state for vlan, state in self._vlans.items() if now < state.until}
        self.partners, self.standby, self.deadline = {}, set(), inf
        probes = []
        for vlan, state in self._vlans.items():
            state.partners = {node: until for node, until in state.partners.items() if now < until and node in members}
            state.carriers &= state.partners.keys()
            if state.partners:
                self.partners[vlan] = sorted(state.partners)
                if state.carriers or min(state.partners) < self._me:
                    self.standby.add(vlan)
            if now >= state.probe_at:
                state.probe_at = now + PROBE_SECONDS
                probes.append(self._probe(vlan))
            self.deadline = min(self.deadline, state.probe_at)
        return probes

    def _probe(self, vlan: bytes) -> bytes:
        source = b"\x06" + self._sender[:5]  # locally administered, and not the TAP device's own
        tag = b"" if vlan == UNTAGGED else VLAN_TYPES[0] + vlan
        return (b"\xff" * 6 + source + tag + _MARK + self._sender).ljust(_LEAST_FRAME, b"\0")
