"""Opens the live page of the demo's mesh in Chromium, as a phone, and saves three views of it as docs/page.png."""

import io
import sys
import time
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

from crelay_tun.lab.demo.tour import terrain  # noqa: E402
from crelay_tun.lab.emulated.mesh import Mesh  # noqa: E402
from crelay_tun.lab.emulated.traffic import Stream  # noqa: E402
from crelay_tun.lab.terrain import SignalLink  # noqa: E402
from tests.page.viewers import Browser  # noqa: E402

WIDTH, HEIGHT, GAP, SCALE = 390, 720, 16, 1.5
SWEEP_DB = (6, 6, 7, 9, 11, 14, 17, 19, 21, 22, 22, 21, 19, 17, 14, 12, 11, 12, 14, 16, 18, 18)  # an antenna is turned


def views(mesh, browser):
    browser.resize((WIDTH, HEIGHT), SCALE)
    browser.open("http://127.0.0.1:9777/")
    browser.wait("#paths", "in use")
    time.sleep(15)  # for the links to be measured
    yield browser.screenshot()
    browser.run("document.getElementById('lists').scrollIntoView(); scrollBy(0, -8)")
    yield browser.screenshot()
    browser.click("#links [aria-label='Aim at mill']")
    for db in SWEEP_DB:
        mesh.set_link("harbour", "mill", SignalLink(db, fading=1))
        time.sleep(1.3)
    browser.run("scrollTo(0, 0)")
    yield browser.screenshot()


with Mesh(terrain()) as mesh, Browser(mesh["harbour"]) as browser:
    mesh.start()
    with Stream(mesh["harbour"], mesh["farm"], mesh["farm"].address, per_second=60, size=1400):
        shots = [Image.open(io.BytesIO(shot)) for shot in views(mesh, browser)]
width, height = shots[0].size
picture = Image.new("RGB", (len(shots) * (width + GAP) + GAP, height + 2 * GAP), "#3b424c")
for number, shot in enumerate(shots):
    picture.paste(shot, (GAP + number * (width + GAP), GAP))
picture.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(ROOT / "docs/page.png", optimize=True)
