"""Reads a recording. Anyone may have made the file, and anyone in range its frames."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

from crelay_tun.coding import envelope
from crelay_tun.host.errors import UserError
from crelay_tun.host.radio import radiotap
from crelay_tun.host.recording import pcapng, testframes
from crelay_tun.host.recording.recorder import COUNTERS
from crelay_tun.lab.recorded.driver import Driver
from crelay_tun.lab.recorded.known_frames import KnownFrames
from crelay_tun.lab.recorded.rebuild import Packets
from crelay_tun.lab.recorded.samples import Heard, Series
from crelay_tun.lab.recorded.traffic import Traffic
from crelay_tun.protocol.phy import RATES

MAX_FRAMES = 1_000_000  # heard or lost, that are read: some 400 MB of memory
MAX_TESTERS = 64  # heard by one radio; the others are left out
LONGEST_STEP = 60.0  # seconds between frames; any more, or less than none, is a clock that was set


class Radio:
    def __init__(self, interface: pcapng.Interface, packets: Packets) -> None:
        facts = _facts(interface.comment)
        self.name = _matching(r"^[a-z][\w-]{0,31}\Z", interface.hardware)  # of its driver
        self.mhz = mhz if 2300 <= (mhz := _count(facts, "frequency_mhz")) <= 7200 else None
        self.driver = Driver()
        self.dropped = self.tests_sent = 0
        self.links: list[tuple[Series, dict[str, str]]] = []  # each with the rates that its sender replaced
        self._own = facts.get("test_sender")
        self._traffic = Traffic(packets)
        self._testers: dict[int, KnownFrames] = {}

    def take(self, packet: pcapng.Packet, seconds: float) -> int:
        """How many frames, heard or lost, it tells of."""
        header = radiotap.parse(packet.data)
        if header is None or packet.length > len(packet.data):
            return 0
        frame = packet.data[header.length :]
        label = testframes.label_of(frame)
        if not label and not envelope.resembles(frame):
            return 0
        own = label if label and label.sender == self._own else None
        if own or header.tx_flags is not None:
            self.driver.echoed(own, packet.time)
            if not label:
                self._traffic.sent(frame)
            return 1
        heard = Heard(seconds, _rate(header), header.signal_dbm, frame, bool((header.flags or 0) & radiotap.BAD_FCS))
        checked = self.driver.check(frame)
        if not label:
            self.driver.note(heard, self._traffic.hear(heard, checked))
            return 1
        if label.sender not in self._testers and len(self._testers) >= MAX_TESTERS:
            return 0
        known = self._testers.setdefault(label.sender, KnownFrames())
        before = len(known)
        if (damaged := known.hear(label, heard)) is not None:
            self.driver.note(heard, damaged)
        return len(known) - before

    def finish(self, room: int) -> None:
        self.links = [(known.finish(), known.replaced) for known in self._testers.values()]
        self.links += [(series, {}) for series in self._traffic.finish(room)]


@dataclass
class Recording:
    radios: list[Radio] = field(default_factory=list)
    seconds: float = 0.0
    release: str | None = None  # of crelay-tun, that made it
    kernel: str | None = None
    node: dict[str, int] | None = None  # what the daemon counted meanwhile
    flaw: str | None = None  # why only a part was read; it completes "the file ..."


def load(path: Path) -> Recording:
    try:
        with open(path, "rb") as stream:
            return read(stream)
    except OSError as error:
        remedy = "use sudo" if isinstance(error, PermissionError) else "give a file that `crelay-tun record` wrote"
        raise UserError(f"cannot read {path}: {error.strerror}; {remedy}") from None
    except pcapng.Broken as error:
        raise UserError(f"{path} {error}") from None


def read(stream: BinaryIO) -> Recording:
    """As much as is sound. Raises Broken if that holds no frame."""
    recording, packets = Recording(), Packets()
    radios: list[Radio | None] = []
    frames, clock, ended = 0, None, False
    try:
        for block in pcapng.read(stream):
            if isinstance(block, pcapng.Section):
                recording.release = _matching(r"(?<=^crelay-tun )\d{1,4}(\.\d{1,4}){1,2}", block.program)
                recording.kernel = _matching(r"(?<=^Linux )\d{1,3}(\.\d{1,3}){1,2}", block.system)
            elif isinstance(block, pcapng.Interface):
                radios.append(Radio(block, packets) if block.link_type == pcapng.RADIOTAP else None)
            elif radio := radios[block.interface]:
                # Radios are read in turn, so their times interleave. No two frames get the same.
                step = 0.0 if clock is None else (block.time - clock) / 1e6
                recording.seconds += step if 1e-6 < step < LONGEST_STEP else 1e-6
                clock = clock if -1 < step < 0 else block.time
                if isinstance(block, pcapng.Statistics):
                    ended = block.last
                    _note(recording, radio, block)
                elif (frames := frames + radio.take(block, recording.seconds)) > MAX_FRAMES:
                    raise pcapng.Broken(f"tells of more than {MAX_FRAMES:,} frames; record for a shorter time")
        if recording.release and not ended:
            raise pcapng.Broken("is cut off: its closing block is missing; copy it again, or record afresh")
    except pcapng.Broken as error:
        if not frames:
            raise
        recording.flaw = str(error)
    recording.radios = [radio for radio in radios if radio]
    if not frames and not recording.release:
        raise pcapng.Broken("holds no radio frames of crelay-tun; make a recording with `crelay-tun record`")
    for radio in recording.radios:
        radio.finish(MAX_FRAMES // len(recording.radios))
    return recording


def _note(recording: Recording, radio: Radio, block: pcapng.Statistics) -> None:
    facts = _facts(block.comment)
    radio.dropped, radio.tests_sent = block.dropped, _count(facts, "test_frames_sent")
    if isinstance(node := facts.get("node"), dict):
        names = (f"{group}_{key}" for group, keys in COUNTERS.items() for key in keys)
        recording.node = {name: _count(node, name) for name in names}


def _rate(header: radiotap.Header) -> str:
    """Empty if the driver does not say."""
    if header.mbps is None:
        return ""
    if header.mcs is None:
        return f"{header.mbps:g}"
    name = f"mcs{header.mcs}"
    return name if name in RATES and RATES[name].mbps == header.mbps else f"{name}@{header.mbps:g}"


def _facts(comment: str) -> dict[str, Any]:
    try:
        facts = json.loads(comment)
    except (ValueError, RecursionError):
        return {}
    return facts if isinstance(facts, dict) else {}


def _count(facts: dict[str, Any], key: str) -> int:
    value = facts.get(key)
    return value if type(value) is int and 0 <= value < 1 << 63 else 0


def _matching(pattern: str, text: str) -> str | None:
    """Text from the file reaches a report only through here."""
    found = re.search(pattern, text, re.ASCII)
    return found[0] if found else None
