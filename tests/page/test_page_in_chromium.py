"""The page in Chromium: before a staged daemon, which can show any mesh, and before real ones."""

import contextlib
import dataclasses
import http.server
import re
import socket
import threading
import time
from itertools import pairwise

import pytest

from crelay_tun.lab.emulated.station import wait_for
from crelay_tun.lab.emulated.traffic import Stream
from crelay_tun.lab.radio_links import with_second_radio
from crelay_tun.lab.terrain import SignalLink
from crelay_tun.protocol.report import AirReport, ExpectedGoodput, LostReport
from tests.host.samples import BARN, MAST, PUMP, snapshot
from tests.mesh.fixtures import emulated, line, need
from tests.page.staged import URL, Staged, county, reading, way
from tests.page.viewers import DESK, PHONE, Browser

pytestmark = pytest.mark.heavy

NARROW = (320, 568)
MARKUP = ("<img src=x onerror=alert(1)>", "</text><script>alert(1)</script>", "&amp;\"'`${1}` שלום")

# Every piece of text that is shown, with its colour, the colour behind it and its size.
TEXTS = """
const style = getComputedStyle;
const behind = (e) => /^rgba/.test(style(e).backgroundColor) ? behind(e.parentElement) : style(e).backgroundColor;
return [...document.querySelectorAll("body *")]
  .filter((e) => e.checkVisibility() && !e.disabled && [...e.childNodes].some((n) => n.data?.trim()))
  .map((e) => [
    e.textContent, style(e)[e.ownerSVGElement ? "fill" : "color"], behind(e), parseFloat(style(e).fontSize),
  ]);
"""
BOXES = """
return [...document.querySelectorAll(arguments[0])].filter((e) => e.checkVisibility())
  .map((e) => e.getBoundingClientRect()).map((b) => [b.left, b.top, b.right, b.bottom]);
"""


@pytest.fixture(scope="module")
def chromium(host):
    need("chromium", "chromedriver")
    with Browser(host, "--host-resolver-rules=MAP * 127.0.0.1") as browser:
        yield browser


@pytest.fixture
def browser(chromium, staged):
    chromium.resize(PHONE)
    chromium.complaints()
    yield chromium
    complaints = chromium.complaints()
    chromium.open("about:blank")
    assert complaints == []


def contrast(*colours):
    def luminance(colour):
        levels = [int(part) / 255 for part in re.findall(r"\d+", colour)[:3]]
        linear = [level / 12.92 if level <= 0.04045 else ((level + 0.055) / 1.055) ** 2.4 for level in levels]
        return sum(weight * level for weight, level in zip((0.2126, 0.7152, 0.0722), linear, strict=True))

    dark, light = sorted(map(luminance, colours))
    return (light + 0.05) / (dark + 0.05)


def middle(box):
    return (box[0] + box[2]) / 2, (box[1] + box[3]) / 2


def check_legible(browser, size):
    assert browser.run("return document.documentElement.scrollWidth") <= size[0]
    for text, ink, ground, pixels in browser.run(TEXTS):
        assert contrast(ink, ground) >= 7 and pixels >= 13, text
    assert all(min(right - left, bottom - top) >= 44 for left, top, right, bottom in browser.run(BOXES, "button"))
    labels = browser.run(BOXES, "#map text")
    for index, (left, top, right, bottom) in enumerate(labels):
        assert not any(left < o[2] and o[0] < right and top + 1 < o[3] and o[1] + 1 < bottom for o in labels[:index])


@pytest.mark.parametrize("size", [NARROW, PHONE, DESK])
def test_it_shows_links_paths_and_problems_legibly(browser, staged, size):
    shown = snapshot(problems=("the mast leans; run `crelay-tun doctor`",))
    staged.shown = dataclasses.replace(shown, in_use=frozenset({PUMP}), undelivered=frozenset({MAST}))
    browser.resize(size)
    browser.open(URL)
    browser.wait("#map .tag", "50%")
    assert sorted(browser.texts("#map .name")) == ["barn", "mast", "pump"]
    assert len(browser.texts("#map .used")) == 2
    assert browser.texts("#verdict, #problems li") == ["1 problem", f"Problem: {shown.report.problems[0]}"]
    assert browser.texts("#links tr:nth-child(2) td") == ["9.1", "mcs2", "12 dB", "25%", "10%"]
    assert browser.texts("#paths li") == ["mastnothing arrives0.74 Mbit/sdirect", "pumpin use0.28 Mbit/svia mast"]
    browser.click("#links button")
    browser.wait(".dial.in .level", "80 dBm")
    check_legible(browser, size)
    fetched = browser.run("return performance.getEntriesByType('resource').map((entry) => entry.name)")
    assert fetched and all(name.startswith(URL) for name in fetched)


def test_names_stay_text_and_break_no_layout(browser, staged):
    staged.shown = snapshot(MARKUP, problems=(MARKUP[0],))
    staged.reading["note"] = MARKUP[1]
    browser.open(URL)
    browser.wait("#map .name", "<img sr")
    browser.click("#links button")
    browser.wait("#meter-note", MARKUP[1])
    assert browser.texts("h1, #target, #problems li") == [MARKUP[0], MARKUP[1], f"Problem: {MARKUP[0]}"]
    assert set(browser.texts("#paths .row bdi")) == set(MARKUP[1:])
    assert browser.texts("body img, body script") == []
    staged.shown = snapshot(("W" * 63, "W" * 63, ""))
    browser.wait("h1", "W (ba0000)")
    browser.wait("#map .name", "(3a57f0)")
    check_legible(browser, PHONE)


def test_the_policy_forbids_markup_from_strings_and_other_servers(browser):
    browser.open(URL)
    assert browser.run("try { document.body.innerHTML = 'x' } catch (error) { return error.name }") == "TypeError"
    assert browser.run("return fetch('http://localhost:9777/', { mode: 'no-cors' }).then(() => 1, () => 0)") == 0
    assert "Content Security Policy" in str(browser.complaints())


@contextlib.contextmanager
def another_site(host):
    class Blank(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Type: text/html\r\n\r\n<body>another site")

    with http.server.ThreadingHTTPServer(None, Blank, bind_and_activate=False) as server:
        server.socket.close()
        server.socket = host.socket(kind=socket.SOCK_STREAM)
        server.socket.bind(("127.0.0.1", 8000))
        server.socket.listen()
        threading.Thread(target=server.serve_forever).start()
        try:
            yield "http://localhost:8000/"
        finally:
            server.shutdown()


def test_another_site_can_neither_read_it_nor_start_the_meter(browser, staged, host):
    with another_site(host) as elsewhere:
        browser.open(elsewhere)
        for mode in ("cors", "no-cors"):
            script = "return fetch(arguments[0], arguments[1]).then((reply) => reply.status, () => 0)"
            assert browser.run(script, f"{URL}live?aim=mast", {"mode": mode, "headers": {"Crelay-Page": "1"}}) == 0
        frame = "const f = document.body.appendChild(document.createElement('iframe')); f.src = arguments[0];"
        browser.run(f"{frame} return new Promise((done) => f.onload = () => done())", URL)
    assert "frame-ancestors" in str(browser.complaints())
    browser.open("http://rebound.test:9777/")
    browser.wait("body", "by the node's IP address")
    assert (staged.snapshots, staged.aims) == ([], [])
    browser.open("http://barn.local:9777/")
    browser.wait("h1", "barn")
    browser.complaints()


def test_the_meter_keeps_the_best_through_a_silence_and_stops_when_told(browser, staged):
    browser.open(URL)
    browser.wait("#links li", "mast")
    assert staged.aims == []
    browser.click("#links button")
    browser.wait(".dial.out .level", "82 dBm")
    browser.click("#tone")
    staged.reading = reading(way(-86), None)
    browser.wait(".dial.in .best", "80 dBm · now 6 dB less")
    browser.wait(".dial.out", "not heard")
    (fill,), (peak,) = browser.run(BOXES, ".dial.in .fill"), browser.run(BOXES, ".dial.in .peak")
    assert middle(peak)[0] - fill[2] > 30
    staged.reading = reading(None, None, state="unheard", links=[], strangers=["00000000000000ab"])
    browser.wait(".dial.in", "not heard")
    browser.wait(".dial.in .best", "80 dBm")
    assert set(staged.aims) == {f"{MAST:016x}"}
    browser.click("#strangers button")
    wait_for(lambda: staged.aims[-1] == "00000000000000ab", "the stranger to be aimed at")
    browser.type("#other-name", "hill & dale\n")
    wait_for(lambda: staged.aims[-1] == "hill & dale", "the name to be aimed at")
    browser.click("#stop")
    taken = len(staged.snapshots)
    wait_for(lambda: len(staged.snapshots) > taken + 1, "two pictures")
    asked = len(staged.aims)
    wait_for(lambda: len(staged.snapshots) > taken + 2, "another")
    assert len(staged.aims) == asked


def test_a_hidden_page_costs_nothing(browser, staged):
    def fed():
        return "page" in (thread.name for thread in threading.enumerate())

    browser.open(URL)
    browser.wait("h1", "barn")
    assert fed()
    with browser.another_tab():
        wait_for(lambda: not fed(), "the feed to rest")
    wait_for(fed, "the page to come back")


def test_it_says_when_it_is_not_live_and_comes_back(browser, staged, host):
    browser.open(URL)
    browser.wait("#verdict", "Working")
    with staged.allowance:  # the daemon hangs, and the connection stays
        browser.wait("#verdict", "Not live")
    browser.wait("#verdict", "Working")
    staged.server.close()
    browser.wait("#verdict", "Not live")
    restarted = Staged()
    restarted.shown = snapshot(routes=(), neighbours=(), links={})
    with restarted.serving(host):
        browser.wait("#verdict", "Not working")
        browser.wait("#problems li", "no other node is heard")
        assert browser.run(BOXES, "#trouble") == []
        wait_for(lambda: browser.texts("#map .name") == ["barn"], "a map of one")
        browser.open("about:blank")
    assert not [text for text in browser.complaints() if "Uncaught" in text]


@pytest.mark.parametrize("count", [2, 100, 300])
def test_any_node_of_a_mesh_can_be_found_on_a_phone(browser, staged, count):
    staged.shown = county(count)
    browser.open(URL)
    wait_for(lambda: len(browser.texts("#map circle")) == count, "the map")
    check_legible(browser, PHONE)
    if count > 2:
        browser.type("#find", f"farm-{count}")
    browser.click("#paths button")
    browser.wait("#chosen", f"farm-{count}")
    (route,) = (route for route in staged.shown.report.routes if route.member.id == count)
    wait_for(lambda: len(browser.texts("#map .link.chosen")) == len(route.path) - 1, "its path")
    assert f"farm-{count}" in browser.texts("#map .name")
    check_legible(browser, PHONE)


def test_fingers_zoom_the_map_and_choose_a_node(browser, staged):
    staged.shown = county(100)
    browser.open(URL)
    browser.wait("#map .name", "farm-1")
    browser.click("#zoom-in")
    wait_for(lambda: len(browser.texts("#map circle")) < 100, "the button to zoom")
    x, y = middle(*browser.run(BOXES, "#map"))
    browser.touch([(x - 30, y), (x - 60, y), (x - 90, y)], [(x + 30, y), (x + 60, y), (x + 90, y)])
    wait_for(lambda: len(browser.texts("#map circle")) < 15, "the pinch to zoom")
    time.sleep(0.5)
    assert len(browser.texts("#map .tag")) > 5
    node = browser.run("return document.querySelector('#map circle').dataset.node")
    browser.touch([middle(*browser.run(BOXES, f"#map circle[data-node='{node}']"))])
    browser.wait("#chosen", f"farm-{int(node, 16)}")


def test_the_weakest_hop_of_a_chosen_path_is_marked_and_no_other_link_is_labelled(browser, staged):
    staged.shown = shown = county(9)
    route = max(shown.report.routes, key=lambda route: len(route.path))
    hops = list(pairwise(route.path))
    shown.report.expected[hops[-1]] = ExpectedGoodput("mcs0", 3.1)
    browser.open(URL)
    browser.wait("#paths li", "farm-2")
    browser.click(f"#paths button[data-node='{route.member.id:016x}']")
    browser.wait("#weakest", f"farm-{hops[-1][0]} \u203a farm-{hops[-1][1]}, 3.1 Mbit/s")
    assert browser.wait("#map .tag.weakest") == ["3.1 Mbit/s"] and len(browser.texts("#map .link.weakest")) == 1
    assert 1 < len(browser.texts("#map .tag")) <= len(hops)
    assert all(text.endswith("Mbit/s") for text in browser.texts("#map .tag"))
    check_legible(browser, PHONE)


def test_a_backtick_in_a_name_is_no_markup(browser, staged):
    barn = snapshot().report.me
    gone = dataclasses.replace(barn, id=7, name="Bob`s barn", addresses=())
    staged.shown = snapshot(lost=(LostReport(gone, barn, 600.0, False),))
    browser.open(URL)
    browser.wait("#problems li", "lost Bob`s barn (0000000000000007), last heard 10 min ago by this node")
    assert browser.texts("#problems code") == []
    assert browser.texts("#lost li") == ["Bob`s barnlostlast heard 10\u00a0min ago by barn"]
    check_legible(browser, PHONE)


def test_a_stopped_node_is_listed_as_no_problem_and_full_air_names_its_users(browser, staged):
    barn = snapshot().report.me
    staged.shown = snapshot(lost=(LostReport(dataclasses.replace(barn, id=7, name="shed"), barn, 5.0, True),))
    browser.open(URL)
    browser.wait("#lost li", "shedstopped")
    assert browser.texts("#verdict") == ["Working"]
    staged.shown = snapshot(air={0: AirReport({MAST: 0.7, BARN: 0.2}, 0.0)})
    browser.wait("#verdict", "Air is full")
    browser.wait("#air li", "mast 70%, barn 20%")
    check_legible(browser, PHONE)


@pytest.mark.parametrize("name", ["north-field-irrigation-pump-{}", "north-field-{}-irrigation-pump"])
def test_long_names_that_are_alike_differ_on_the_map(browser, staged, name):
    staged.shown = snapshot([name.format(number) for number in range(3)])
    browser.open(URL)
    assert len(set(browser.wait("#map .name", "north"))) == 3


@pytest.mark.parametrize("count", [3, 9, 100])
def test_zooming_in_keeps_a_node_in_view(browser, staged, count):
    staged.shown = county(count)
    browser.open(URL)
    browser.wait("#map .name", "farm-1")
    for _ in range(7):
        browser.click("#zoom-in")
        browser.run("return new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(() => done())))")
        assert browser.texts("#map circle")


def test_the_keyboard_follows_a_row_that_moves(browser, staged):
    staged.shown = county(12)
    browser.open(URL)
    browser.wait("#paths li", "farm-9")
    browser.run("document.querySelector('#paths li:last-child button').focus()")
    for in_use in {9}, {10, 11, 12}:  # to the top, and then out of the first rows
        staged.shown = dataclasses.replace(staged.shown, in_use=frozenset(in_use))
        browser.wait("#paths li:first-child", f"farm-{min(in_use)}in use")
        assert browser.run("return document.activeElement.dataset.node") == f"{9:016x}"


def test_on_a_narrow_screen_the_meter_stays_still_and_a_stale_page_leaves_stop_free_and_gives_its_age(browser, staged):
    browser.resize(NARROW)
    browser.open(URL)
    browser.wait("#links li", "mast")
    browser.click("#links button")
    browser.wait(".dial.in .level", "80 dBm")
    places = browser.run(BOXES, "#stop, .dial, #tone")
    for shown, words in (
        (reading(way(-100), way(-40), note="a long note " * 9), "100 dBm"),
        (reading(None, way(-100)), "not heard"),
        (reading(way(-30), None), "30 dBm"),
    ):
        staged.reading, staged.shown = shown, snapshot(problems=(words * 9,))
        browser.wait(".dial.in", words)
        browser.wait("#problems li", words)
        assert browser.run(BOXES, "#stop, .dial, #tone") == places
        clipped = "return [...document.querySelectorAll('.dial p')].some((e) => e.scrollWidth > e.clientWidth)"
        assert not browser.run(clipped)
    with staged.allowance:
        browser.wait("#verdict", "Not live")
        (age,) = browser.wait("#age", "This page is")
        wait_for(lambda: browser.texts("#age") != [age], "the age to grow")
        browser.run("document.getElementById('meter').scrollIntoView()")
        x, y = middle(*browser.run(BOXES, "#stop"))
        assert browser.run("return document.elementFromPoint(...arguments).id", x, y) == "stop"
        browser.click("#stop")
        assert browser.run(BOXES, "#trouble") and browser.run("return document.activeElement.dataset.does") == "aim"
    browser.wait("#verdict", "problem")


def test_it_follows_real_daemons():
    need("chromium", "chromedriver")
    with emulated(line(3, SignalLink(18, fading=0)), rate="auto") as mesh, Browser(mesh["n1"]) as browser:

        def level(direction):
            (text,) = browser.wait(f".dial.{direction} .level", "dBm")
            return -int(re.search(r"\d+", text)[0])

        mesh.start()
        browser.resize(PHONE)
        browser.open(URL)
        browser.wait("#paths li", "via n2")
        assert browser.texts(".badge") == []
        with Stream(mesh["n1"], mesh["n3"], mesh["n3"].address):
            browser.wait("#paths li", "n3in use")
        wait_for(lambda: not browser.texts(".badge"), "the path to fall out of use", pause=0.2)
        browser.click("#links button")
        browser.wait(".dial.out .level", "dBm")
        time.sleep(2)
        here, there = level("in"), level("out")
        mesh.set_link("n2", "n1", SignalLink(12, fading=0), both_ways=False)
        wait_for(
            lambda: abs(here - 6 - level("in")) <= 1 and abs(there - level("out")) <= 1, "one signal to fall", pause=0.1
        )
        mesh.set_link("n1", "n2", SignalLink(30, fading=0), both_ways=False)
        out = "#links tr:nth-child(2) td:nth-child(4)"
        wait_for(lambda: int(browser.texts(out)[0].split()[0]) > 24, "the way out to follow", pause=0.2)
        mesh["n3"].kill()
        wait_for(lambda: sorted(browser.texts("#map .name")) == ["n1", "n2"], "n3 to leave the map", pause=0.2)
        browser.wait("#lost li", "n3lostlast heard")
        browser.wait("#problems li", "lost n3")
        assert browser.complaints() == []


def test_it_draws_each_radio_link_and_wire_of_real_daemons():
    """n1 = n2 = n3 on two channels, and a cable from n2 to each of the others."""
    need("chromium", "chromedriver")
    with emulated(with_second_radio(line(3, SignalLink(12)), "other")) as mesh, Browser(mesh["n1"]) as browser:
        for end, device in (("n1", "eth0"), ("n3", "eth1")):
            mesh[end].cable("eth0", mesh["n2"], device)
            mesh[end].configure("eth0")
            mesh["n2"].configure(device)
            mesh[end].start("--link", "eth0")
        mesh["n2"].start("--link", "eth0", "--link", "eth1")
        browser.resize(PHONE)
        browser.open(URL)
        wait_for(lambda: len(browser.texts("#map .link:not(.one-way)")) == 6, "six links", pause=0.2)
        assert len(browser.texts("#map .link.wire")) == 2
        assert browser.texts("#links h3") == ["n2 radio · mon0", "n2 radio · mon1", "n2 wire · eth0"]
        with Stream(mesh["n1"], mesh["n3"], mesh["n3"].address):
            wait_for(lambda: len(browser.texts("#map .used")) == 2, "the wires to be in use", pause=0.2)
        assert len(browser.texts("#map .tag")) == 6
        browser.click("#links button")
        wait_for(lambda: len(browser.wait(".dial .level", "dBm")) == 4, "a dial for each radio and direction")
        check_legible(browser, PHONE)
        assert browser.complaints() == []
