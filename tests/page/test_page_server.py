"""What the listener gives a browser, whom it refuses, and what open pages cost."""

import contextlib
import dataclasses
import fnmatch
import gzip
import itertools
import re
import threading
import time
import tomllib
from ipaddress import ip_network

import pytest

from crelay_tun.host.web import air_budget, feed, site
from crelay_tun.host.web.page_data import mesh_data
from crelay_tun.lab.emulated.station import wait_for
from crelay_tun.protocol.report import ChannelReport, Counters, ExpectedGoodput, NeighbourReport
from crelay_tun.protocol.view import Wired
from tests.host.samples import BARN, GOOD, KEY_TEXT, MAST, PUMP, ROOT, snapshot
from tests.page.staged import WHERE
from tests.page.viewers import Reader, request


def first(reader, part):
    return next(update[part] for update in reader if part in update)


def get(host, path, method="GET", **fields):
    with request(host, WHERE, method, path, **fields) as reply:
        return reply.status, reply.headers, reply.read()


def test_all_that_the_page_names_is_served_here_under_the_policy(host, staged):
    waiting, seen = ["/"], set()
    while waiting:
        seen.add(path := waiting.pop())
        status, fields, body = get(host, path)
        assert (status, fields["X-Content-Type-Options"]) == (200, "nosniff"), path
        if path != "/metrics":
            assert fields["Content-Security-Policy"].startswith("default-src 'none'")
        waiting += {f"/{name}" for name in re.findall(r'(?:src="|href="|from "\./)([^"]+)', body.decode())} - seen
    assert seen - {"/", "/metrics"} == {f"/{path.name}" for path in site.FILES.iterdir()} - {"/index.html"}


def test_the_files_are_part_of_the_wheel():
    data = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-data"]
    (pattern,) = data[site.__package__]
    assert all(fnmatch.fnmatch(f"{site.FILES.name}/{path.name}", pattern) for path in site.FILES.iterdir())


def test_a_file_is_compressed_and_sent_once(host, staged):
    _, fields, packed = get(host, "/map.js", Accept_Encoding="gzip, deflate")
    assert gzip.decompress(packed) == (site.FILES / "map.js").read_bytes()
    assert get(host, "/map.js", If_None_Match=fields["ETag"])[::2] == (304, b"")
    assert get(host, "/page.js", If_None_Match=fields["ETag"])[0] == 200


@pytest.mark.parametrize("name", ["10.77.0.1:9777", "[fd00::1]:9777", "localhost", "barn:80", "Barn.LOCAL.:9777"])
def test_addresses_and_local_names_may_ask(name):
    assert site.is_local(name)


@pytest.mark.parametrize(
    "name", ["", "example.org", "10.77.0.1.example.org", "barn.local.example.org", "example.notlocal", "org.", "[barn]"]
)
def test_public_names_may_not(name):
    assert not site.is_local(name)


@pytest.mark.parametrize(
    ("method", "path", "fields", "status"),
    [
        ("GET", "/", {"Host": "example.org:9777"}, 403),
        ("GET", "/live?aim=mast", {"Host": "example.org:9777", "Crelay_Page": "1"}, 403),
        ("GET", "/live?aim=mast", {}, 403),
        ("OPTIONS", "/live?aim=mast", {"Origin": "http://example.org"}, 404),
        ("POST", "/live?aim=mast", {"Crelay_Page": "1"}, 404),
        ("GET", "/../site.py", {}, 404),
    ],
)
def test_a_refused_request_reaches_nothing(host, staged, method, path, fields, status):
    answer = get(host, path, method, **fields)
    assert (answer[0], answer[1]["Access-Control-Allow-Origin"]) == (status, None)
    assert (staged.snapshots, staged.aims) == ([], [])


def test_prometheus_may_use_any_name(host, staged):
    assert b"crelay_node_info" in get(host, "/metrics", Host="barn.example.org:9777")[2]


def test_ten_pages_ask_the_daemon_no_more_than_one(host, staged):
    began = time.monotonic()
    with contextlib.ExitStack() as stack:
        readers = [stack.enter_context(Reader(host, WHERE, "mast")) for _ in range(10)]
        for reader in readers:
            updates = list(itertools.islice(reader, 6))
            assert updates[1]["mesh"]["nodes"][0]["name"] == "barn"
            assert updates[2] == {"aim": staged.reading}
    seconds = time.monotonic() - began
    assert len(staged.snapshots) <= 1 + seconds / (feed.MESH_SECONDS - feed.TICK_SECONDS)
    assert len(staged.aims) <= 2 + seconds / feed.TICK_SECONDS
    wait_for(lambda: "page" not in (thread.name for thread in threading.enumerate()), "the feed to rest")


def test_a_dear_picture_is_made_less_often_and_the_meter_keeps_its_pace(host, staged):
    staged.snapshot_cpu = 1.0
    with Reader(host, WHERE, "mast") as reader:
        assert first(reader, "within") >= 1.0 / feed.MESH_SHARE
        wait_for(lambda: len(staged.aims) > 7, "readings")
    assert len(staged.snapshots) == 1


def test_pages_beyond_the_bounds_are_told_why_until_one_closes(host, staged):
    with contextlib.ExitStack() as stack:
        readers = [stack.enter_context(Reader(host, WHERE, f"n{n}")) for n in range(feed.MAX_TARGETS)]
        assert {reader.status for reader in readers} == {200}
        assert b"aiming at 4 nodes already" in get(host, "/live?aim=another", Crelay_Page="1")[2]
        readers += [stack.enter_context(Reader(host, WHERE, "n0")) for _ in range(feed.MAX_VIEWERS - len(readers))]
        assert {reader.status for reader in readers} == {200}
        assert get(host, "/live", Crelay_Page="1")[::2] == (
            503,
            b"32 pages are open on this node already. Close one.\n",
        )
        assert get(host, "/metrics")[0] == 200
        readers[1].hang_up()
        wait_for(lambda: stack.enter_context(Reader(host, WHERE, "another")).status == 200, "room", pause=0.1)


def test_a_page_that_stops_reading_holds_up_no_other_and_stops_its_meter(host, staged):
    staged.reading["note"] = " ".join(map(str, range(40_000)))
    with Reader(host, WHERE, "stalled"), Reader(host, WHERE, "reading") as reader:
        for _ in itertools.islice(reader, 100):
            if "stalled" in staged.aims and "stalled" not in staged.aims[-4:]:
                return
    pytest.fail("the stalled page is still served")


def test_closing_the_listener_ends_the_feed(host, staged):
    with Reader(host, WHERE) as reader:
        first(reader, "mesh")
        staged.server.close()
        assert len(list(itertools.islice(reader, 60))) < 60


def test_pages_across_the_mesh_share_a_little_air(host, staged):
    host.configure("lo", "10.77.0.1/32", "10.77.0.3/32")
    updates, began = [], time.monotonic()

    def read(reader):
        for update in reader:
            updates.append(update)

    with contextlib.ExitStack() as stack:
        far = [stack.enter_context(Reader(host, ("10.77.0.1", WHERE[1]), "mast", "10.77.0.3")) for _ in range(3)]
        threads = [threading.Thread(target=read, args=(reader,)) for reader in far]
        for thread in threads:
            thread.start()
        near = stack.enter_context(Reader(host, WHERE, "mast"))
        assert first(near, "slowed") is False
        wait_for(lambda: sum(update.get("slowed", False) for update in updates) >= len(far), "each to be told")
        wait_for(lambda: len(staged.aims) > 7 and any("aim" in update for update in updates), "readings")
        staged.server.close()
        for thread in threads:
            thread.join()
    least_air = air_budget.PACKETS_AROUND * staged.shown.report.routes[0].cost
    assert (
        1
        <= sum("aim" in update for update in updates)
        <= 1 + (time.monotonic() - began) * air_budget.IDLE_SHARE / least_air
    )


@pytest.mark.parametrize(
    ("ours", "theirs", "seconds"),
    [
        ("127.0.0.1", "127.0.0.1", 0),
        ("10.77.0.1", "10.77.0.1", 0),
        ("192.168.4.1", "192.168.4.20", 0),  # a phone on this node's access point, though mast is a gateway
        ("10.77.0.1", "192.168.9.20", 0),  # a network that this node announces
        ("fe80::1%eth0", "fe80::2%eth0", 0),
        ("::ffff:10.77.0.1", "::ffff:10.77.0.2", 0.015),
        ("192.168.4.1", "192.168.5.7", 0.04),  # behind pump
        ("10.77.0.1", "10.77.0.200", 0.04),  # bridged, who knows where
    ],
)
def test_how_far_a_viewer_is(ours, theirs, seconds):
    def announcing(member, prefix):
        return dataclasses.replace(member, prefixes=(ip_network(prefix),))

    report = snapshot().report
    pump, mast = report.routes
    mast = dataclasses.replace(mast, member=announcing(mast.member, "0.0.0.0/0"))
    shown = snapshot(me=announcing(report.me, "192.168.9.0/24"), routes=(pump, mast))
    assert air_budget.seconds_per_packet(air_budget.address(ours), air_budget.address(theirs), shown) == seconds


def test_viewers_over_wires_take_no_air():
    wired = tuple(dataclasses.replace(route, over=("wire",)) for route in snapshot().report.routes)
    assert (
        air_budget.seconds_per_packet(
            air_budget.address("10.77.0.1"), air_budget.address("10.77.0.2"), snapshot(routes=wired)
        )
        == 0
    )


def test_one_page_across_an_idle_hop_gets_every_reading_and_makes_way_for_a_transfer():
    def rest(**counts):
        later = dataclasses.replace(snapshot(counters=Counters(**counts)), uptime=snapshot().uptime + 1)
        return air_budget.rest_after(200, 0.0009, air_budget.packets_per_second(snapshot(), later))

    assert rest(bytes_sent=3000) <= feed.TICK_SECONDS
    assert min(rest(bytes_sent=1_000_000), rest(bytes_delivered=1_000_000), rest(packets_relayed=700)) > 0.9


def test_the_picture_has_paths_links_and_a_neighbour_that_does_not_hear_us():
    deaf = NeighbourReport(7, "", GOOD, None, -90, 1, 0.5)
    shown = snapshot(neighbours=(*snapshot().report.neighbours, deaf))
    made = mesh_data(dataclasses.replace(shown, in_use=frozenset({PUMP})))
    assert [int(node["id"], 16) for node in made["nodes"]] == [BARN, 7, MAST, PUMP]
    assert [(node["path"], node["in_use"]) for node in made["nodes"][1:]] == [
        ([], False),
        ([0, 2], False),
        ([0, 2, 3], True),
    ]
    ways = {(a, b): rest[2:] for a, b, *rest in made["ways"]}
    assert ways.keys() == {(0, 2), (2, 0), (2, 3), (3, 2), (1, 0)}
    assert ways[0, 2] == ["mcs2", 9.1, 0.25, 0.1, 12]
    assert KEY_TEXT not in str(made)


def test_the_picture_tells_channels_and_wires_apart():
    report = snapshot().report
    far = {(MAST, PUMP): GOOD, (PUMP, MAST): GOOD}
    channels = (
        ChannelReport({MAST: 1, PUMP: 1}, far, dict.fromkeys(far, ExpectedGoodput("mcs7", 38.0))),
        ChannelReport({BARN: 0, MAST: 0, PUMP: 0}, report.links, {(MAST, BARN): ExpectedGoodput("mcs0", 4.0)}),
    )
    wire = Wired(1.2e-4, 0.001, 0.02)
    made = mesh_data(snapshot(channels=channels, wired={(MAST, PUMP): wire}))
    assert [way[2:6] for way in made["ways"] if way[:2] == [1, 0]] == [[False, "wlan1", "mcs0", 4.0]]
    assert [way[2:6] for way in made["ways"] if way[:2] == [1, 2]] == [
        [False, "air 1", None, None],
        [False, "air 2", "mcs7", 38.0],
        [True, "", "", 92.0],
    ]
