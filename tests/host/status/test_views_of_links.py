"""barn (us) reaches mast on two channels and by a cable; mast reaches pump on the second channel."""

import dataclasses
import json

from crelay_tun.cli.listings import print_status
from crelay_tun.host.radio.settings import RadioSettings, RadioState, RadioStatus
from crelay_tun.host.status import views
from crelay_tun.host.status.snapshot import WireStatus
from crelay_tun.lab import topology
from crelay_tun.lab.fittings import Wire
from crelay_tun.protocol.report import ChannelReport, NeighbourReport, Prospect
from crelay_tun.protocol.view import Reception, Wired
from tests.host.samples import BARN, GOOD, MAST, POOR, PUMP, snapshot
from tests.host.status.test_snapshot_views import samples, value

CABLE = Reception(0.01, 0, 0, 0.01)


def mixed():
    plain = snapshot()
    (first,) = plain.report.neighbours
    second = dataclasses.replace(first, inbound=GOOD, prospect=Prospect("mcs4", 20), radio=3)
    cable = NeighbourReport(MAST, "mast", CABLE, CABLE, None, None, 0, Prospect("", 92), None, "eth0")
    far, near = plain.report.routes
    state = snapshot(
        neighbours=(first, second, cable),
        routes=(dataclasses.replace(far, over=("wire", "radio"), radios=()), dataclasses.replace(near, radios=(0, 3))),
        channels=(
            ChannelReport({BARN: 0, MAST: 1}, {(BARN, MAST): GOOD, (MAST, BARN): POOR}, {}),
            ChannelReport({BARN: 3, MAST: 0, PUMP: 0}, plain.report.links, {(MAST, PUMP): Prospect("6", 4)}),
        ),
        wired=dict.fromkeys([(BARN, MAST), (MAST, BARN)], Wired(8e-6 * views.FULL_PACKET / 100, 0.004, 0.01)),
    )
    radios = (*plain.radios, RadioStatus(3, RadioSettings("wlan2"), RadioState(True, "wlan2")))
    return dataclasses.replace(state, radios=radios, wires=(WireStatus("eth0", "link", True),))


def test_a_neighbour_appears_once_with_its_best_link_and_lists_the_rest():
    (mast,) = views.status(mixed())["neighbours"]
    assert (mast["goodput_mbps"], mast["in"]["erasure"]) == (92, 0.01)
    assert [(each["over"], each["via"]) for each in mast["links"]] == [
        ("wire", "eth0"),
        ("radio", "wlan2"),
        ("radio", "wlan1"),
    ]


def test_released_metrics_keep_their_series_and_each_link_has_its_own():
    def series(state):
        return [(each.name, sorted(each.labels.items())) for each in samples(state) if "via" not in each.labels]

    state = mixed()
    assert all(series(state).count(each) == 1 for each in series(state))
    assert value(state, "crelay_neighbours") == 1
    assert value(state, "crelay_neighbour_signal_dbm") == -71  # a wire has none, so it is the best radio's
    assert value(state, "crelay_neighbour_goodput_bytes_per_second") == 92e6 / 8
    assert value(state, "crelay_link_erasure_ratio", via="wlan1", direction="in") == POOR.erasure
    assert {each[0] for each in series(snapshot()) if each not in series(state)} <= {"crelay_neighbour_snr_db"}


def test_a_route_names_the_links_that_it_takes():
    near, far = views.routes(mixed())["routes"]
    assert (near["via"], far["via"]) == (["wlan1", "wlan2"], ["eth0"])
    assert [(hop["over"], hop["link"]["erasure"], hop["rate"]) for hop in far["hops"]] == [
        ("wire", 0.01, None),
        ("radio", POOR.erasure, "6"),
    ]


def test_the_simulator_reads_channels_and_wires_back():
    mesh = topology.parse(json.dumps(views.topology(mixed())))
    barn, mast, pump = map(views.show_id, (BARN, MAST, PUMP))
    (other,) = mesh.channels[pump]
    assert (mesh.channels[barn], mesh.channels[mast]) == (("2437", other), (other, "2437"))
    assert set(mesh.by_channel[barn, mast]) == {"2437", other}
    assert mesh.wires[barn, mast] == Wire(100, 0.002, 0.01)


def test_a_node_with_no_radio_is_working_and_still_has_a_radio_object(capsys):
    state = mixed()
    report = dataclasses.replace(state.report, neighbours=state.report.neighbours[2:], radios={})
    status = views.status(dataclasses.replace(state, radios=(), report=report))
    assert status["radio"].keys() == views.status(state)["radio"].keys() and status["radios"] == []
    print_status(status)
    shown = " ".join(capsys.readouterr().out.split())
    assert shown.startswith("Working: ") and "wires link eth0" in shown and "mast 10.77.0.2 eth0" in shown
