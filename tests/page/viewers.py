"""Looking at a live page from a network namespace: with Chromium, or as a bare reader of the feed."""

import base64
import contextlib
import http.client
import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import zlib

from crelay_tun.lab.emulated.station import PATIENCE, wait_for

DRIVER = ("127.0.0.1", 9515)
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --no-proxy-server"
)
PHONE, DESK = (360, 740), (1280, 800)


def request(host, where, method, path, body=None, **fields):
    """The reply, with its body unread."""
    with host.socket(kind=socket.SOCK_STREAM) as line:
        line.settimeout(PATIENCE)
        line.connect(where)
        web = http.client.HTTPConnection(*where)
        web.sock = line
        web.request(method, path, body, {name.replace("_", "-"): value for name, value in fields.items()})
        return web.getresponse()


class Reader:
    """Asks of a node what an open page does."""

    def __init__(self, host, where, target="", source=""):
        self._line = host.socket(kind=socket.SOCK_STREAM)
        self._line.settimeout(PATIENCE)
        self._line.bind((source, 0))
        self._line.connect(where)
        self._line.sendall(f"GET /live?aim={target} HTTP/1.1\r\nHost: {where[0]}\r\nCrelay-Page: 1\r\n\r\n".encode())
        self._reply = http.client.HTTPResponse(self._line)
        self._updates = self._read()

    @property
    def status(self):
        self._reply.begin()
        return self._reply.status

    def hang_up(self):
        """From any thread."""
        self._line.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._reply.close()
        self._line.close()

    def __iter__(self):
        return self._updates

    def _read(self):
        unpacker, rest = zlib.decompressobj(wbits=31), b""
        while self.status == 200 and (data := self._reply.read1()):
            *lines, rest = (rest + unpacker.decompress(data)).split(b"\n")
            yield from map(json.loads, lines)


class Browser:
    """Chromium, through the few WebDriver commands that are needed: a client library could not reach the namespace."""

    def __init__(self, host, *flags):
        self._host, self._flags, self._session = host, flags, ""

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            profile = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            driver = stack.enter_context(self._host.spawn("chromedriver", f"--port={DRIVER[1]}", **quiet))
            stack.callback(os.killpg, driver.pid, signal.SIGKILL)  # the browser is in its group
            wait_for(self._listening, "chromedriver to listen", pause=0.1)
            flags = [*FLAGS.split(), *self._flags, f"--user-data-dir={profile}"]
            if self._host.run("id", "-u").stdout.strip() == "0":
                flags.append("--no-sandbox")  # root, if only of a user namespace, cannot have it
            wishes = {
                "goog:chromeOptions": {"binary": shutil.which("chromium"), "args": flags},
                "goog:loggingPrefs": {"browser": "ALL"},
            }
            self._session = "/" + self._ask("", capabilities={"alwaysMatch": wishes})["sessionId"]
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _listening(self):
        with self._host.socket(kind=socket.SOCK_STREAM) as line:
            return line.connect_ex(DRIVER) == 0

    def _ask(self, command, **parameters):
        with request(self._host, DRIVER, "POST", f"/session{self._session}{command}", json.dumps(parameters)) as reply:
            value = json.load(reply)["value"]
        if reply.status != 200:
            raise RuntimeError(f"{command}: {value['message']}")
        return value

    def devtools(self, command, **parameters):
        return self._ask("/goog/cdp/execute", cmd=command, params=parameters)

    def resize(self, size, scale=1):
        phone = size[0] < 600
        metrics = {"width": size[0], "height": size[1], "deviceScaleFactor": scale, "mobile": phone}
        self.devtools("Emulation.setDeviceMetricsOverride", **metrics)

    def open(self, url):
        self._ask("/url", url=url)

    @contextlib.contextmanager
    def another_tab(self):
        home = self.devtools("Target.getTargetInfo")["targetInfo"]["targetId"]
        self._ask("/window", handle=self._ask("/window/new", type="tab")["handle"])
        yield
        self._ask("/window", handle=home)

    def run(self, script, *arguments):
        """What the script returns; a promise is awaited."""
        return self._ask("/execute/sync", script=script, args=arguments)

    def texts(self, selector):
        return self.run("return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector)

    def wait(self, selector, text=""):
        def found():
            return [each for each in self.texts(selector) if text in each]

        return wait_for(found, f"{selector} to show {text!r}", pause=0.1)

    def _element(self, selector):
        (reference,) = self._ask("/element", using="css selector", value=selector).values()
        return f"/element/{reference}"

    def click(self, selector):
        self._ask(f"{self._element(selector)}/click")

    def type(self, selector, text):
        self._ask(f"{self._element(selector)}/value", text=text)

    def touch(self, *fingers):
        """Each finger goes down at its first point, moves through the others, and lifts."""

        def stroke(number, points):
            first, *rest = ({"type": "pointerMove", "x": round(x), "y": round(y)} for x, y in points)
            steps = [first, {"type": "pointerDown", "button": 0}, *rest, {"type": "pointerUp", "button": 0}]
            return {
                "type": "pointer",
                "id": f"finger{number}",
                "parameters": {"pointerType": "touch"},
                "actions": steps,
            }

        self._ask("/actions", actions=[stroke(*each) for each in enumerate(fingers)])

    def complaints(self):
        """What has reached the console since the last call: errors of scripts, and breaches of the security policy."""
        messages = [entry["message"] for entry in self._ask("/se/log", type="browser")]
        return [each for each in messages if not each.startswith("chrome://")]  # the browser's own start page

    def screenshot(self, whole=False):
        options = {}
        if whole:
            width, height = self.run("return [innerWidth, document.documentElement.scrollHeight]")
            clip = {"x": 0, "y": 0, "width": width, "height": height, "scale": 1}
            options = {"captureBeyondViewport": True, "clip": clip}
        return base64.b64decode(self.devtools("Page.captureScreenshot", **options)["data"])
