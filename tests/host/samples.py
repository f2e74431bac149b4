"""A key, a config file, and a snapshot of a small mesh:  barn (us) - mast - pump."""

import dataclasses
from collections import Counter
from ipaddress import ip_interface, ip_network
from pathlib import Path

from crelay_tun.host.config.config import Config
from crelay_tun.host.control.snapshot import Snapshot
from crelay_tun.host.radio.settings import RadioSettings, RadioState, RadioStatus
from crelay_tun.protocol.report import AdapterReport, Counters, ExpectedGoodput, NeighbourReport, Report, RouteReport
from crelay_tun.protocol.view import Member, Reception
from crelay_tun.secure.keys import MeshKey, encode_key

ROOT = Path(__file__).resolve().parents[2]
KEY_TEXT = encode_key(bytes(range(32)))
KEY = MeshKey(bytes(range(32)))
MINIMAL = 'radio = "wlan1"\nkey-file = "mesh.key"\naddress = "10.77.0.1/24"\n'
BARN, MAST, PUMP = 0xBA00000000000001, 0x3A57000000000002, 0x3A57F00000000003
GOOD, POOR = Reception(0.1, 0.25, 0.002, 0.05, 12.5, 3.0), Reception(0.4, 0.5, 0.02, 0.3)


def write(path, data, mode=0o600):
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    path.chmod(mode)
    return path


def snapshot(names=("barn", "mast", "pump"), counters=None, **report):
    barn, mast, pump = (
        Member(node, 1, name, False, 1500, (ip_interface(f"10.77.0.{number}/24"),), prefixes)
        for number, node, name, prefixes in zip(
            (1, 2, 3), (BARN, MAST, PUMP), names, ((), (), (ip_network("192.168.5.0/24"),)), strict=True
        )
    )
    whole = Report(
        radios={0: AdapterReport(2280, False, None, (), "none")},
        me=barn,
        neighbours=(NeighbourReport(MAST, mast.name, POOR, GOOD, -71, 5.5, 0.25, ExpectedGoodput("mcs2", 9.1)),),
        routes=(
            RouteReport(pump, (BARN, MAST, PUMP), (), 0.04, ("radio", "radio"), (0,)),
            RouteReport(mast, (BARN, MAST), (), 0.015, ("radio",), (0,)),
        ),
        links={(BARN, MAST): GOOD, (MAST, BARN): POOR, (MAST, PUMP): POOR, (PUMP, MAST): GOOD},
        problems=(),
        tables={"records": (3, 512)},
        expected={(BARN, MAST): ExpectedGoodput("mcs1", 8.4)},
    )
    return Snapshot(
        config=Config((RadioSettings("wlan1"),), Path("mesh.key"), address=barn.addresses),
        fingerprints=(KEY.fingerprint,),
        report=dataclasses.replace(whole, **report),
        counters=counters
        or Counters(frames_whole=900, frames_repaired=70, dropped=Counter(no_route=2), air_by_rate={"mcs2": 1.5}),
        radios=(RadioStatus(0, RadioSettings("wlan1"), RadioState(True, "crmon0", 2437, 20, 17.0)),),
        codec="avx2",
        uptime=300.0,
        metrics="127.0.0.1:9777",
    )
