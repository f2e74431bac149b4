"""Listens beside a running daemon, on sockets of its own, so the packet loop does no work for a recording."""

import contextlib
import errno
import json
import os
import platform
import random
import select
import socket
import struct
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from crelay_tun import __version__
from crelay_tun.coding import envelope
from crelay_tun.host.control.client import ask
from crelay_tun.host.errors import UserError
from crelay_tun.host.radio import netdev, radiotap, rates
from crelay_tun.host.radio.adapter import PLAIN_MHZ
from crelay_tun.host.radio.capture import KEEP, READ_BYTES, listen, marked, unbound_socket
from crelay_tun.host.radio.settings import Sending
from crelay_tun.host.recording import pcapng, testframes
from crelay_tun.host.recording.testframes import Tester
from crelay_tun.protocol.phy import RATES

STATUS_SECONDS = 3.0  # between requests for the daemon's status; a recording that is cut off loses at most this
GATHER_SECONDS = 0.01  # between reads. The kernel timestamps each frame, so reading late loses nothing
BATCH = 256  # frames from one radio before the others have their turn
BUFFER_BYTES = 8 << 20  # a few seconds of a busy link, for a slow disk or a busy CPU
CLOSING_BYTES = 1024  # kept free for each radio's last statistics
COUNTERS = {  # of `status`, that the file keeps
    "packets": ("delivered", "relayed", "repaired", "overheard"),
    "bytes": ("delivered", "saved_by_repair", "saved_by_overhearing"),
}

_TIMESTAMP, _SOL_PACKET, _STATISTICS = 29, 263, 6
_TIMEVAL = struct.Struct("ll")

Json = dict[str, Any]


@dataclass
class Progress:
    seconds: float = 0.0
    bytes: int = 0
    frames: int = 0  # heard; the node's own are kept, but not counted
    test_frames_heard: int = 0
    test_frames_sent: int = 0
    dropped: int = 0
    ended: str = ""  # "time", "size" or "interrupt"


class _RecordedRadio:
    """One radio, which is one interface of the file for as long as its name and channel last."""

    def __init__(self, number: int, radio: Json, test: bool) -> None:
        self.number, self.name, self.mhz = number, radio["monitor"], radio["frequency_mhz"]
        self.socket: socket.socket | None = None
        self.dropped = 0
        every = [rate.name for rate in rates.choose(Sending(), rates.most_capable(self.mhz or PLAIN_MHZ))]
        names = [radio["rate"]] if radio["rate"] in RATES else every
        self.tester = Tester(names, radio["max_frame"], random.Random()) if test else None

    def describe(self) -> pcapng.Interface:
        facts = {"frequency_mhz": self.mhz, "test_sender": self.tester and self.tester.sender}
        return pcapng.Interface(pcapng.RADIOTAP, self.name, netdev.driver(self.name), json.dumps(facts))

    def open(self) -> None:
        self.socket = listen(self.name, [*marked((*envelope.MARKS, *testframes.MARKS)), KEEP], BUFFER_BYTES)
        self.socket.setsockopt(socket.SOL_SOCKET, _TIMESTAMP, 1)

    def count_drops(self) -> None:
        if self.socket:  # reading resets the kernel's count
            self.dropped += struct.unpack("II", self.socket.getsockopt(_SOL_PACKET, _STATISTICS, 8))[1]

    def close(self) -> None:
        self.count_drops()
        if self.socket:
            self.socket.close()
        self.socket = None

    def read(self) -> Iterator[pcapng.Packet]:
        for _ in range(BATCH if self.socket else 0):
            assert self.socket
            try:
                data, extras, _, _ = self.socket.recvmsg(READ_BYTES, socket.CMSG_SPACE(_TIMEVAL.size))
            except BlockingIOError:
                return
            except OSError:  # unplugged or down; `_update_radios` opens it again
                self.close()
                return
            seconds, micros = _TIMEVAL.unpack(extras[0][2])
            yield pcapng.Packet(self.number, seconds * 1_000_000 + micros, data, len(data))

    def test(self, now: float) -> None:
        if self.socket and self.tester and now >= self.tester.due:
            frame, rate = self.tester.next(_clock())
            taken = False
            with contextlib.suppress(OSError):
                taken = self.socket.send(radiotap.injection_header(rate) + frame) > 0
            self.tester.offered(taken, now)


class Recorder:
    def __init__(self, interface: str | None, test: bool) -> None:
        self._status = ask("status", interface)
        if "radios" not in self._status:
            raise UserError("the daemon is of an earlier release; restart it, and record again")
        if not _radios_up(self._status):
            raise UserError("no radio of this node is up, so there is nothing to record; see `crelay-tun status`")
        unbound_socket().close()  # a missing capability is found before the file is made
        self._test = test
        self._radios: list[_RecordedRadio] = []
        self._counters: Counter[str] = Counter()  # the daemon's counters, since the start
        self.progress = Progress()

    def stop(self) -> None:
        self.progress.ended = "interrupt"

    def run(self, path: Path, seconds: float, most_bytes: int, show: Callable[[Progress], None]) -> None:
        self._most_bytes = most_bytes
        try:
            with _create(path) as self._file:
                self._write(pcapng.Section(f"Linux {platform.release()}", f"crelay-tun {__version__}"))
                self._update_radios()
                self._listen(seconds, show)
                self._write_statistics(last=True)
        except OSError as error:
            room = "make room, or " * (error.errno in (errno.ENOSPC, errno.EDQUOT))
            raise UserError(f"cannot write {path}: {error.strerror}; {room}give another path") from None
        finally:
            for recorded in self._radios:
                recorded.close()

    def _listen(self, seconds: float, show: Callable[[Progress], None]) -> None:
        progress, began = self.progress, time.monotonic()
        status_at = began + STATUS_SECONDS
        while not progress.ended:
            radios = [recorded for recorded in self._radios if recorded.socket]
            if dues := [recorded.tester.due for recorded in radios if recorded.tester]:
                wait = max(0.0, min(dues) - time.monotonic())
                select.select([recorded.socket for recorded in radios if recorded.socket], [], [], wait)
            else:
                time.sleep(GATHER_SECONDS)
            for recorded in radios:
                for packet in recorded.read():
                    self._keep(recorded, packet)
                recorded.test(time.monotonic())
            now = time.monotonic()
            progress.seconds = now - began
            if progress.seconds >= seconds:
                progress.ended = progress.ended or "time"
            elif now >= status_at and self._has_room(CLOSING_BYTES * len(self._radios)):
                self._write_statistics(last=False)
                self._update_radios()
                status_at = time.monotonic() + STATUS_SECONDS
                show(progress)

    def _keep(self, recorded: _RecordedRadio, packet: pcapng.Packet) -> None:
        layout = radiotap.layout_of(packet.data)
        if layout is None:
            return
        frame = packet.data[layout.length :]
        label = None
        if not envelope.resembles(frame) and not (label := testframes.label_of(frame)):
            return  # somebody else's, which matched a mark by chance
        if not self._has_room(len(packet.data)):
            return
        self._write(packet)
        if label and recorded.tester and label.sender == recorded.tester.sender:
            recorded.tester.echoed(label, packet.time)
        elif not layout.tx_flags:
            self.progress.frames += 1
            self.progress.test_frames_heard += label is not None

    def _has_room(self, size: int) -> bool:
        if self.progress.bytes + size + CLOSING_BYTES * len(self._radios) > self._most_bytes:
            self.progress.ended = "size"
        return self.progress.ended != "size"

    def _write(self, block: pcapng.Block) -> None:
        self.progress.bytes += self._file.write(pcapng.encode(block))

    def _update_radios(self) -> None:
        """Radios come, go and are retuned."""
        present = []
        for radio in _radios_up(self._status):
            recorded = next(
                (e for e in self._radios if (e.name, e.mhz) == (radio["monitor"], radio["frequency_mhz"])), None
            )
            if recorded is None and len(self._radios) < pcapng.MAX_INTERFACES and self._has_room(2 * CLOSING_BYTES):
                recorded = _RecordedRadio(len(self._radios), radio, self._test)
                self._radios.append(recorded)
                self._write(recorded.describe())
            present.append(recorded)
        for recorded in self._radios:
            if recorded not in present:
                recorded.close()
            elif not recorded.socket:
                with contextlib.suppress(UserError):  # it has gone again
                    recorded.open()

    def _write_statistics(self, last: bool) -> None:
        before = self._status
        try:
            self._status = ask("status", before["interface"])
        except UserError:  # it has stopped, and may start again. Until then its radios are not ours to use
            self._status = before | {"radios": []}
        restarted = self._status["uptime_seconds"] < before["uptime_seconds"]
        for group, keys in COUNTERS.items():
            for key in keys:
                grown = self._status[group][key] - (0 if restarted else before[group][key])
                self._counters[f"{group}_{key}"] += max(0, grown)
        for recorded in self._radios:
            recorded.count_drops()
            facts = {"node": self._counters, "test_frames_sent": recorded.tester.sent if recorded.tester else 0}
            self._write(pcapng.Statistics(recorded.number, _clock(), recorded.dropped, last, json.dumps(facts)))
        self._file.flush()
        self.progress.dropped = sum(recorded.dropped for recorded in self._radios)
        self.progress.test_frames_sent = sum(recorded.tester.sent for recorded in self._radios if recorded.tester)


def _clock() -> int:
    return time.time_ns() // 1000


def _radios_up(status: Json) -> list[Json]:
    return [radio for radio in status["radios"] if radio["up"]]


def _create(path: Path) -> BinaryIO:
    """Closed to other users, since it shows who talks to whom. Under sudo it goes to the user who asked for it."""
    try:
        fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise UserError(f"{path} exists already; remove it, or give another name") from None
    with contextlib.suppress(KeyError, ValueError, OverflowError, OSError):
        os.fchown(fd, int(os.environ["SUDO_UID"]), int(os.environ["SUDO_GID"]))
    return open(fd, "wb")
