"""barn (us) reaches mast on two channels and by a cable; mast reaches pump on the second channel."""

import dataclasses

from crelay_tun.host.control import views
from crelay_tun.host.control.snapshot import WireStatus
from crelay_tun.host.radio.settings import RadioSettings, RadioState, RadioStatus
from crelay_tun.protocol.report import AirReport, ChannelReport, ExpectedGoodput, LostReport, NeighbourReport
from crelay_tun.protocol.udp.report import WireReport
from crelay_tun.protocol.view import Reception, Wired
from tests.host.samples import BARN, GOOD, MAST, POOR, PUMP, snapshot

END = WireReport("link", "eth0", MAST, "fe80::1", "up", 100, True, 0.004, 0.01, 1452, 3000, 2000, 0)
CABLE = Reception(0.01, 0, 0, 0.01)


def mixed():
    plain = snapshot()
    (first,) = plain.report.neighbours
    second = dataclasses.replace(first, inbound=GOOD, expected=ExpectedGoodput("mcs4", 20), radio=3)
    cable = NeighbourReport(MAST, "mast", CABLE, CABLE, None, None, 0, ExpectedGoodput("", 92), None, "eth0")
    far, near = plain.report.routes
    state = snapshot(
        neighbours=(first, second, cable),
        routes=(dataclasses.replace(far, over=("wire", "radio"), radios=()), dataclasses.replace(near, radios=(0, 3))),
        channels=(
            ChannelReport({BARN: 0, MAST: 1}, {(BARN, MAST): GOOD, (MAST, BARN): POOR}, {}),
            ChannelReport({BARN: 3, MAST: 0, PUMP: 0}, plain.report.links, {(MAST, PUMP): ExpectedGoodput("6", 4)}),
        ),
        air={0: AirReport({MAST: 0.2, BARN: 0.1}, 0.0)},
        lost=(LostReport(dataclasses.replace(far.member, id=7, name="shed"), near.member, 90.0, True),),
        wires=(END, dataclasses.replace(END, kind="listen", name="9778", state="standby", measured=False)),
        wired=dict.fromkeys([(BARN, MAST), (MAST, BARN)], Wired(8e-6 * views.FULL_PACKET / 100, 0.004, 0.01)),
    )
    radios = (*plain.radios, RadioStatus(3, RadioSettings("wlan2"), RadioState(True, "wlan2")))
    return dataclasses.replace(
        state,
        radios=radios,
        wires=(
            WireStatus("eth0", "link", True),
            WireStatus("9778", "listen", True),
            WireStatus("far:9778", "peer", False),
        ),
    )
