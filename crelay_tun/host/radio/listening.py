"""A short listen on a monitor interface: what is on the channel, and how the driver treats frames."""

import contextlib
import os
import select
import socket
import time
import zlib
from collections import Counter
from dataclasses import dataclass, field

from crelay_tun.coding.envelope import CRC_RESIDUE, MARKS, name_of
from crelay_tun.host.radio import radiotap
from crelay_tun.host.radio.capture import READ_BYTES
from crelay_tun.protocol.phy import RATES, Phy

PROBES = 5
MAX_MESHES = 16  # anyone can make names up
# A data frame to a group address, with none of the envelope's marks: no node counts it as a foreign mesh's.
_PROBE_HEADER = bytes.fromhex("0800 0000 030000000000 020000000000 020000000000 0000")


@dataclass
class Observations:
    seconds: float
    frames: int = 0
    air_seconds: float = 0.0
    checked: int = 0  # frames that end in their own FCS
    unchecked: int = 0  # those that do not, though the driver says nothing against them
    flagged: int = 0  # those that do not, and that the driver calls damaged
    meshes: Counter[str] = field(default_factory=Counter)  # frames, by the mesh's name on the air
    probes: int = 0  # that the driver took
    echoes: int = 0
    probe: bytes = field(default_factory=lambda: _PROBE_HEADER + os.urandom(16))

    @property
    def damaged(self) -> int:
        """A missing FCS means damage only from a driver that attaches it to whole frames."""
        return self.flagged + (self.unchecked if self.checked else 0)

    def hear(self, packet: bytes) -> None:
        header = radiotap.parse(packet)
        if header is None:
            return
        frame = packet[header.length :]
        if frame[24:].startswith(self.probe[24:]):
            self.echoes += header.tx_flags is not None
            return
        self.frames += 1
        if header.mbps:
            self.air_seconds += RATES.get(f"{header.mbps:g}", RATES["mcs0"]).preamble + 8e-6 * len(frame) / header.mbps
        if CRC_RESIDUE in (zlib.crc32(frame), zlib.crc32(frame[:-4])):  # some drivers add four stray bytes
            self.checked += 1
        elif (header.flags or 0) & radiotap.BAD_FCS:
            self.flagged += 1
            return
        elif header.tx_flags is None and len(packet) < READ_BYTES:  # not an echo, and not cut short by us
            self.unchecked += 1
            if self.checked:
                return
        if len(frame) >= 24 and all(frame[at : at + 2] == mark for at, mark in MARKS):
            name = name_of(frame).hex()
            if name in self.meshes or len(self.meshes) < MAX_MESHES:
                self.meshes[name] += 1


def listen(sock: socket.socket, phy: Phy | None, seconds: float) -> Observations:
    """Sends the probes during the first half, so that their echoes have time to come. With no rate, sends none."""
    seen, start, tried = Observations(seconds), time.monotonic(), 0
    while (elapsed := time.monotonic() - start) < seconds:
        due = tried * seconds / (2 * PROBES) if phy and tried < PROBES else seconds
        if phy and elapsed >= due:
            tried += 1
            with contextlib.suppress(OSError):
                sock.send(radiotap.injection_header(phy) + seen.probe)
                seen.probes += 1
        elif select.select([sock], [], [], due - elapsed)[0]:
            with contextlib.suppress(BlockingIOError):
                seen.hear(sock.recv(READ_BYTES))
    return seen
