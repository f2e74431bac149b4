"""Answers a browser: who may ask, the page's files, and the way into the feed."""

import functools
import gzip
import ipaddress
import re
import socket
import zlib
from http import HTTPStatus
from pathlib import Path
from urllib.parse import parse_qsl

from crelay_tun.host.errors import UserError
from crelay_tun.host.web import http as web
from crelay_tun.host.web.feed import Feed

FILES = Path(__file__).with_name("files")
TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
)
# Nobody on the Internet can own a name under these (RFC 6761, 6762 and 8375, and ICANN's name for private use).
LOCAL_DOMAINS = (".localhost", ".local", ".home.arpa", ".internal")
MAX_TARGET_LETTERS = 255

_HOST = re.compile(r"(?:\[([^\]]+)\]|([\w.-]+))(?::\d*)?", re.ASCII)


def answer(request: web.Request, client: socket.socket, feed: Feed) -> bytes:
    """The reply; empty if the feed has taken the client over."""
    if request.path != "/live" and request.path not in _files():
        return web.refusal(HTTPStatus.NOT_FOUND, "The page is at /, and the metrics are at /metrics")
    if not is_local(request.fields.get("host", "")):
        return web.refusal(
            HTTPStatus.FORBIDDEN,
            "Open the page by the node's IP address, or by a local name such as NAME.local. "
            "A public name is refused, since any web site could point one at this node.",
        )
    if request.path != "/live":
        return _file(request)
    # A browser lets another site add a header only after an OPTIONS request has been granted, and none is.
    if "crelay-page" not in request.fields:
        return web.refusal(
            HTTPStatus.FORBIDDEN, "This is for the page alone. Programs can use `crelay-tun status --json`."
        )
    try:
        feed.admit(client, dict(parse_qsl(request.query)).get("aim", "")[:MAX_TARGET_LETTERS])
    except UserError as error:
        return web.refusal(HTTPStatus.SERVICE_UNAVAILABLE, str(error))
    return b""


def is_local(host: str) -> bool:
    """Whether a Host header is one that DNS rebinding cannot produce."""
    if not (found := _HOST.fullmatch(host)):
        return False
    try:
        ipaddress.ip_address(found[1] or found[2])
    except ValueError:
        name = (found[2] or "").lower()
        return bool(name) and ("." not in name or name.removesuffix(".").endswith(LOCAL_DOMAINS))
    return True


@functools.cache
def _files() -> dict[str, tuple[str, bytes, bytes]]:
    """By path: the type, the bytes, and the same compressed."""
    found = {
        f"/{path.name}": (TYPES[path.suffix], data := path.read_bytes(), gzip.compress(data, mtime=0))
        for path in FILES.iterdir()
        if path.suffix in TYPES
    }
    found["/"] = found.pop("/index.html")
    return found


def _file(request: web.Request) -> bytes:
    kind, plain, packed = _files()[request.path]
    fields = {
        "Content-Type": f"{kind}; charset=utf-8",
        "Content-Security-Policy": POLICY,
        "Cache-Control": "no-cache",
        "ETag": f'W/"{zlib.crc32(packed):x}"',
        "Vary": "Accept-Encoding",
    }
    if request.fields.get("if-none-match") == fields["ETag"]:
        return web.head(HTTPStatus.NOT_MODIFIED, fields)
    if "gzip" in request.fields.get("accept-encoding", ""):
        return web.reply(packed, fields | {"Content-Encoding": "gzip"})
    return web.reply(plain, fields)
