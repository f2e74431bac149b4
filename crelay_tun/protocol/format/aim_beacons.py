"""What nodes tell each other while somebody aims an antenna."""

import struct
from dataclasses import dataclass
from typing import Final

from crelay_tun.protocol.format.announcements import Malformed, announce, split
from crelay_tun.protocol.format.linkstate import pack_rates, unpack_rates
from crelay_tun.protocol.format.readings import pack_db, unpack_db
from crelay_tun.protocol.phy import Phy
from crelay_tun.protocol.settings import MAX_NAME_BYTES

NONCE_BYTES: Final = 4
MOST_REPORTS: Final = 8  # and as many calls, that are read from one beacon
_HEAD: Final = struct.Struct(">Q4sBIH")  # id, nonce, number, rates, MHz
_REPORT: Final = struct.Struct(">Q4sI")  # id, its latest nonce, the call that it is answered
_STATS: Final = struct.Struct(">HBBBB")
_NAME: Final = 1
_CALL: Final = 2
_SEEN: Final = 3
_STEPS: Final = 8  # in a dB
_LOWEST_DBM: Final = -256
_UNKNOWN: Final = 255  # in place of a share


@dataclass(frozen=True)
class DirectionStats:
    """One direction, over the last moments."""

    signal_dbm: float | None  # as the driver has it
    snr: float | None  # dB over the noise
    fading: float
    lost: float | None  # share of beacons
    damaged: float  # share of the frames heard


@dataclass(frozen=True)
class RadioStats:
    node: int
    nonce: bytes
    call: int
    stats: DirectionStats | None


@dataclass(frozen=True)
class AimBeacon:
    node: int
    nonce: bytes
    number: int  # 1 to 255 in turn; 0 if it is not to be counted
    rates: tuple[Phy, ...]
    channel: int | None
    name: str
    calls: tuple[int, ...]  # each stands for a node that is asked to answer
    reports: tuple[RadioStats, ...]


def write(beacon: AimBeacon) -> bytes:
    return b"".join(
        [
            _HEAD.pack(beacon.node, beacon.nonce, beacon.number, pack_rates(beacon.rates), beacon.channel or 0),
            announce(_NAME, beacon.name.encode()[:MAX_NAME_BYTES]),
            *[announce(_CALL, call.to_bytes(4)) for call in beacon.calls],
            *[announce(_SEEN, _write_report(report)) for report in beacon.reports],
        ]
    )


def _write_report(report: RadioStats) -> bytes:
    head, heard = _REPORT.pack(report.node, report.nonce, report.call), report.stats
    if heard is None:
        return head
    return head + _STATS.pack(
        0 if heard.signal_dbm is None else max(1, round(_STEPS * (heard.signal_dbm - _LOWEST_DBM))),
        pack_db(heard.snr),
        min(255, round(_STEPS * heard.fading)),
        _UNKNOWN if heard.lost is None else round(100 * heard.lost),
        round(100 * heard.damaged),
    )


def read(value: bytes) -> AimBeacon:
    if len(value) < _HEAD.size:
        raise Malformed("short beacon")
    node, nonce, number, mask, channel = _HEAD.unpack_from(value)
    name, calls, reports = "", [], []
    for kind, field in split(value, _HEAD.size, len(value)):
        if kind == _NAME:
            name = "".join(c if c.isprintable() else "?" for c in field[:MAX_NAME_BYTES].decode(errors="ignore"))
        elif kind == _CALL:
            calls.append(int.from_bytes(field[:4]))
        elif kind == _SEEN and len(field) >= _REPORT.size:
            seen, echoed, call = _REPORT.unpack_from(field)
            reports.append(RadioStats(seen, echoed, call, _read_stats(field[_REPORT.size :])))
    rates, most = unpack_rates(mask), MOST_REPORTS
    return AimBeacon(node, nonce, number, rates, channel or None, name, tuple(calls[:most]), tuple(reports[:most]))


def _read_stats(value: bytes) -> DirectionStats | None:
    if len(value) < _STATS.size:
        return None
    signal, snr, fading, lost, damaged = _STATS.unpack_from(value)
    return DirectionStats(
        signal / _STEPS + _LOWEST_DBM if signal else None,
        unpack_db(snr),
        fading / _STEPS,
        lost / 100 if lost <= 100 else None,
        min(1.0, damaged / 100),
    )
