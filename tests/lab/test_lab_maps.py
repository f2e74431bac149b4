"""Places in, links out; and the maps that communities have."""

import json
import math
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from crelay_tun.cli.sim import sim as command
from crelay_tun.host.errors import UserError
from crelay_tun.lab.emulated.shapes import joined, line
from crelay_tun.lab.maps.propagation import path_loss
from crelay_tun.lab.node_equipment import Wire
from crelay_tun.lab.terrain import SignalLink
from crelay_tun.lab.topology import dump, load, parse
from tests.lab.bench import Bench

FARM = Path(__file__).parents[2] / "etc/meshes/farm.csv"
A, B, B2, C = (f"02:00:00:00:00:0{n}" for n in range(1, 5))
MESHVIEWER = {
    "nodes": [{"node_id": "aa01"}, {"node_id": "aa02"}, {"node_id": "aa03"}],
    "links": [
        {"source": "aa01", "target": "aa02", "source_tq": 0.9, "target_tq": 0.4, "type": "wifi"},
        {"source": "aa02", "target": "aa03", "source_tq": 1, "target_tq": 1, "type": "vpn"},
    ],
}
OLSR = {
    "JSON": {
        "rows": [
            {"id": a, "value": {"links": [{"id": b, "quality": 0.9, "wifi": {"signal": -70, "noise": -95}}]}}
            for a, b in ("ab", "ba")
        ]
    }
}
VIS = {
    "vis": [
        {"primary": A, "neighbors": [{"router": A, "neighbor": B2, "metric": "1.250"}], "clients": [C]},
        {"primary": B, "secondary": [B2], "neighbors": [{"router": B2, "neighbor": A, "metric": "2.000"}]},
    ]
}
POINTS = {
    "type": "FeatureCollection",
    "features": [
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": at}, "properties": {"name": name, "height": 6}}
        for name, at in (("a", [-2.5, 52.5]), ("b", [-2.49, 52.505]))
    ],
}


def said(mesh):
    return " ".join(mesh.assumptions)


def erasures(mesh):
    return {pair: round(link.erasure, 2) for pair, link in mesh.links.items()}


def site(path, capsys, **flags):
    command(path, summary=True, json=True, jobs=1, **flags)
    shown = capsys.readouterr()
    return json.loads(shown.out)["site"], shown.err


@pytest.mark.parametrize(
    ("metres", "heights", "mhz", "db"),
    [
        (100, (3, 3), 2437, 80.14),
        (1000, (2, 2), 2437, 107.27),
        (3000, (3, 10), 2437, 109.68),
        (10000, (10, 10), 2437, 122.2),
        (30000, (10, 10), 2437, 154.37),
        (2000, (1.5, 6), 5180, 112.81),
        (20000, (30, 30), 5500, 133.23),
        (60000, (20, 40), 5500, 180.84),
    ],
)
def test_path_loss_is_that_of_an_independent_implementation(metres, heights, mhz, db):
    """From eeveetza/Py1812 at a5205e6: its free-space loss, and its `dl_se` for vertical polarisation over land."""
    assert path_loss(metres, *heights, mhz) == pytest.approx(db, abs=0.1)


def test_a_link_budget_by_hand():
    mesh = parse("name,east,north,height,gain,power,obstacles\na,0,0,20,8,100 mW,\nb,600,800,20,2,10,3", allowance=5)
    received = 20 + 8 + 2 - 100.2 - 5 - 3  # free space over a kilometre
    assert (mesh.links["a", "b"].snr, mesh.links["b", "a"].snr) == pytest.approx((received + 95, received + 85))
    assert all(words in said(mesh) for words in ("Hills are not known", "5 dB more", "-95 dBm", "over 20 dBm"))


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(POINTS),
        "Masts\n\nName;Lat;Lng;Height (m);;\na;52,5;-2,5;6;;\n;;;;;\nb;52,505;-2,49;6;;\n",
        "node\tlatitude\tlongitude\theight ft\na\t52°30'N\t2° 30' 0\" W\t19.7\nb\tN 52 30.3\tW 2 29.4\t19.7",
        'name,location,height\na,"52.5, -2.5",6 m\nb,"52.505,-2.49",6m',
        "name,lat,lon,height\n,deg,deg,(ft)\na,52.5,-2.5,19.7\nb,52.505,-2.49,19.7",
        "name,lat,lon,height\uff08ft\uff09\na,52.5,-2.5,19.7\nb,52.505,-2.49,19.7",
        "X,Y,name,height\n-2.5,52.5,a,6\n-2.49,52.505,b,6",
        "name,x (m),y (m),height\na,0,0,6\nb,677,556,6",
        '{"nodes": [{"id": "a", "location": {"lat": 52.5, "lng": -2.5}, "properties": {"height": 6}},'
        '{"id": "b", "properties": {"latitude": 52.505, "longitude": -2.49, "height": 6}}]}',
    ],
)
def test_one_site_in_many_forms(text):
    mesh = parse(text)
    east, north = (b - a for a, b in zip(mesh.places["a"], mesh.places["b"], strict=True))
    assert (east, north) == pytest.approx((677, 556), abs=1)
    assert mesh.links == dict.fromkeys([("a", "b"), ("b", "a")], SignalLink(9.0))
    assert "No gain is given for a and b: it is 3 dBi" in said(mesh) and "No height" not in said(mesh)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,lat,lon\na,52.5,-2.5\nb,152,3", "latitude of 'b'"),
        ("name,lat,lon\na,52.5,-2.5\nb,52.5,", "longitude of 'b'"),
        ("name,lat,lon\na,52,5,-2,5\nb,52,6,-2,5", "more cells in line 2"),
        ("name,lat,lon,height\na,52.5,-2.5,tall\nb,52.5,3,3", "height of 'a'"),
        ("name,town\na,b", "columns name, latitude and longitude"),
        ("name,east,north\n" + "".join(f"n{n},{n},0\n" for n in range(501)), "worked out for 500"),
        (json.dumps([{"orig_address": A, "neigh_address": A, "throughput": 1000}]), "B.A.T.M.A.N. V"),
    ],
    ids=range(7),
)
def test_what_cannot_be_read_is_named(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse(text)


def test_a_measured_link_overrules_the_derived_one():
    mesh = parse(FARM.read_text() + "\nfrom,to,signal (dBm)\nBarn,house,-88\n")
    assert mesh.links["house", "barn"] == mesh.links["barn", "house"] == SignalLink(7)
    assert mesh.derived == load(FARM).derived - {("house", "barn"), ("barn", "house")}


def test_places_beside_listed_links_change_no_link():
    graph = json.loads(dump(line(3)))
    for node, latitude in zip(graph["nodes"], (52, 52.001, "unknown"), strict=True):
        node["location"] = {"lat": latitude, "lng": 3}
    mesh = parse(json.dumps(graph))
    assert mesh.links == line(3).links and "only for drawing" in said(mesh) and "n3 cannot be read" in said(mesh)


def test_an_adapters_faults_are_its_nodes_alone():
    mesh = parse("name,east,north,adapter\na,0,0,\nb,0,1700,RTL8812AU\nc,1700,0,MT7612U", allowance=10)
    bench = Bench(mesh, ["a"]).run(5)
    assert bench.share("b", "damaged") > 0.05
    assert {receiver for receiver, _, damaged, _ in bench.heard if damaged} == {"c"}


def test_a_meshviewer_map_has_a_quality_each_way_and_its_tunnels_are_wires():
    mesh = parse(json.dumps(MESHVIEWER))
    assert erasures(mesh) == {("aa01", "aa02"): 0.1, ("aa02", "aa01"): 0.6}
    assert mesh.wires == dict.fromkeys([("aa02", "aa03"), ("aa03", "aa02")], Wire())
    copy = json.dumps(MESHVIEWER).replace("node_id", "id").replace('"aa01"', "0").replace('"aa02"', "1")
    assert erasures(parse(copy)) == {("0", "1"): 0.1, ("1", "0"): 0.6}


def test_an_olsr_map_gives_signal_over_noise():
    assert parse(json.dumps(OLSR)).links == dict.fromkeys([("b", "a"), ("a", "b")], SignalLink(25))


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(VIS),
        f'{{ "primary" : "{A}" }}\n{{ "router" : "{A}", "neighbor" : "{B2}", "label" : "1.250" }}\n'
        f'{{ "router" : "{A}", "gateway" : "{C}", "label" : "TT" }}\n{{ "primary" : "{B}" }}\n'
        f'{{ "secondary" : "{B2}", "of" : "{B}" }}\n{{ "router" : "{B2}", "neighbor" : "{A}", "label" : "2.000" }}\n',
        f'digraph {{\n\tsubgraph "cluster_{A}" {{\n\t\t"{A}"\n\t}}\n\t"{A}" -> "{B2}" [label="1.250"]\n'
        f'\t"{A}" -> "{C}" [label="TT"]\n\tsubgraph "cluster_{B}" {{\n\t\t"{B}"\n\t\t"{B2}" [peripheries=2]\n\t}}\n'
        f'\t"{B2}" -> "{A}" [label="2.000"]\n}}\n',
        f"[B.A.T.M.A.N. adv 2022.3, MainIF/MAC: wlan0/{A} (bat0/{C} BATMAN_IV)]\n   Originator  last-seen (#/255)\n"
        f" * {B}    0.520s   (204) {B} [     wlan0]\n * {C}    0.100s   (100) {B} [     wlan0]\n"
        f"[B.A.T.M.A.N. adv 2022.3, MainIF/MAC: mesh0/{B} (bat0/{C} BATMAN_IV)]\n * {A}  1.0s   (128) {A} [ mesh0]\n",
    ],
    ids=["jsondoc", "json", "dot", "batctl"],
)
def test_batmans_own_output(text):
    mesh = parse(text)
    assert mesh.nodes == [A, B] and erasures(mesh) == {(A, B): 0.2, (B, A): 0.5}


@pytest.mark.parametrize(
    ("properties", "snr"), [({"signal_dbm": -92}, 3), ({"rssi": -94}, 1), ({"Signal": "-70 dBm", "noise": -88}, 18)]
)
def test_a_signal_in_dbm_is_taken(properties, snr):
    mesh = parse(json.dumps({"links": [{"source": "a", "target": "b", "cost": 1, "properties": properties}]}))
    assert mesh.links["a", "b"] == SignalLink(snr) and "not used" not in said(mesh)


def test_what_looks_as_if_it_mattered_is_named():
    properties = {"rssi": 40, "tx_rate": 54, "damagd": 0.2, "colour": "red"}
    links = [{"source": "a", "target": "b", "cost": 1, "properties": properties}]
    notes = said(parse(json.dumps({"nodes": [{"id": "a", "azimuth": 90}, "b"], "links": links})))
    assert all(f'"{key}"' in notes for key in ("rssi", "tx_rate", "damagd", "azimuth")) and "colour" not in notes
    assert "not used: hieght" in said(parse("name,east,north,hieght\na,0,0,3\nb,9,9,3"))


def test_a_large_map_needs_an_island(tmp_path, capsys):
    links = [
        {"source": n, "target": n + 1, "source_tq": 0.9, "target_tq": 0.9, "type": "wifi" if n % 5 < 4 else "vpn"}
        for n in range(399)
    ]
    (path := tmp_path / "map.json").write_text(json.dumps({"links": links}))
    with pytest.raises(UserError, match=r"400 nodes.*--island NODE.*0 \(5 nodes\)"):
        command(path)
    found, _ = site(path, capsys, island="7")
    assert found["islands"] == [["5", "6", "7", "8", "9"]] and set(found["cut_nodes"]) == {"6", "7", "8"}


def test_the_survey_names_the_weakest_link_the_cut_nodes_and_what_6_db_would_do(tmp_path, capsys):
    """a = b - c - d, and a faint link from a to c that is not needed."""
    signals = {("a", "b"): 20, ("b", "c"): 12, ("a", "c"): 0, ("c", "d"): 2}
    (path := tmp_path / "m.json").write_text(dump(joined({ends: SignalLink(db) for ends, db in signals.items()})))
    found, text = site(path, capsys)
    assert (found["weakest"], found["cut_nodes"]) == (["c", "d"], {"c": ["d"]})
    assert found["weaker"]["islands"] == [["a", "b", "c"], ["d"]] and list(found["weaker"]["cut_nodes"]) == ["b"]
    assert found["links"][0]["margin_db"] == pytest.approx(5.4, abs=0.3)
    assert "Losing c would cut off d." in text and "d cannot reach the largest" in text
    assert site(path, capsys, gain=-6)[0]["islands"] == found["weaker"]["islands"]


def test_the_report_is_to_scale_and_names_stay_text(tmp_path, capsys):
    name = "<script>&\x1b[2J"
    (path := tmp_path / "m.csv").write_text(f"name,east,north\n{name},0,0\nb,1500,0\nc,3000,0\n")
    found, text = site(path, capsys, html=tmp_path / "r.html", seconds=1)
    page, link = (tmp_path / "r.html").read_text(), found["links"][0]
    assert "<script" not in page and "&lt;script&gt;&amp;" in page and "\x1b" not in page + text
    assert 'd="M70.0 70.0L450.0 70.0"' in page and "h126.7v-6" in page and ">500 m<" in page
    assert link["simulated"] and link["mbit_per_s"]["crelay"] > link["weaker"]["mbit_per_s"]["crelay"] > 0


def spoilt(value, draw):
    if isinstance(value, dict | list) and draw(st.integers(0, 9)):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        parts = {key: spoilt(item, draw) for key, item in items}
        return parts if isinstance(value, dict) else list(parts.values())
    return (
        value if draw(st.integers(0, 5)) else draw(st.sampled_from([None, [], {}, [{}], "", "x", -1, math.inf, True]))
    )


@settings(max_examples=150, deadline=None)
@given(st.sampled_from([MESHVIEWER, OLSR, VIS, POINTS]), st.data())
def test_a_spoilt_map_is_read_or_refused(sample, data):
    try:
        mesh = parse(json.dumps(spoilt(sample, data.draw)))
    except ValueError as error:
        assert "; " in str(error) or "needs" in str(error)
    else:
        assert {end for pair in (*mesh.links, *mesh.wires) for end in pair} <= set(mesh.nodes)
