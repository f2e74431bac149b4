"""What the views say of a node with two radios and three wires."""

import dataclasses
import json

from crelay_tun.cli import listings
from crelay_tun.host.control import views
from crelay_tun.lab import topology
from crelay_tun.lab.node_equipment import Wire
from tests.host.control.test_snapshot_views import samples, value
from tests.host.mixed import mixed
from tests.host.samples import BARN, MAST, POOR, PUMP, snapshot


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
    assert [each for each in series(snapshot()) if each not in series(state)] == []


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


def test_every_wire_is_listed_whether_it_carries_stands_by_or_has_no_node(capsys, monkeypatch):
    monkeypatch.setattr(listings, "ask", lambda *_: views.links(mixed()))
    listings.links()
    assert [" ".join(row.split()) for row in capsys.readouterr().out.splitlines()[-3:]] == [
        "link eth0 up mast fe80::1 100 Mbit/s 4.0 ms 1% 2 kB / 3 kB",
        "listen 9778 standby mast fe80::1 100 Mbit/s (assumed) 4.0 ms 1% 2 kB / 3 kB",
        "peer far:9778 no node - - - - - -",
    ]
    assert value(mixed(), "crelay_link_bytes_total", via="eth0", direction="received") == 2000
    assert value(mixed(), "crelay_link_round_trip_seconds", via="9778") == 0.004
    assert value(mixed(), "crelay_link_up", via="far:9778") == 0


def test_a_node_with_no_radio_is_working_and_still_has_a_radio_object(capsys):
    state = mixed()
    report = dataclasses.replace(state.report, neighbours=state.report.neighbours[2:], radios={})
    status = views.status(dataclasses.replace(state, radios=(), report=report))
    assert status["radio"].keys() == views.status(state)["radio"].keys() and status["radios"] == []
    listings.print_status(status)
    shown = " ".join(capsys.readouterr().out.split())
    assert shown.startswith("Working: ") and "wires link eth0" in shown and "mast 10.77.0.2 eth0" in shown
