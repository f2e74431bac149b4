"""As much of HTTP as the metrics and the page need: one request a connection, and no body in it.

http.server would hold 6 MB of headers for each client that cared to send them.
"""

import re
import socket
from collections.abc import Mapping
from dataclasses import dataclass
from http import HTTPStatus

MAX_REQUEST_BYTES = 8192

_FIRST_LINE = re.compile(r"(\S+) ([^?\s]*)\??(\S*)")
_FOR_EVERY_REPLY = {
    "Connection": "close",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
}


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    query: str
    fields: Mapping[str, str]  # by names in lower case


def read(client: socket.socket) -> Request | None:
    """None if the client leaves, goes on for too long, or does not speak HTTP."""
    data = b""
    while b"\n\r\n" not in data and b"\n\n" not in data:
        if len(data) >= MAX_REQUEST_BYTES or not (more := client.recv(MAX_REQUEST_BYTES)):
            return None
        data += more
    first, *lines = data.decode("latin-1").replace("\r\n", "\n").partition("\n\n")[0].split("\n")
    if not (words := _FIRST_LINE.match(first)):
        return None
    fields = {name.lower(): value.strip() for name, _, value in (line.partition(":") for line in lines)}
    return Request(words[1], words[2], words[3], fields)


def head(status: HTTPStatus, fields: Mapping[str, str]) -> bytes:
    lines = (f"{name}: {value}\r\n" for name, value in {**fields, **_FOR_EVERY_REPLY}.items())
    return f"HTTP/1.1 {status.value} {status.phrase}\r\n{''.join(lines)}\r\n".encode()


def reply(body: bytes, fields: Mapping[str, str], status: HTTPStatus = HTTPStatus.OK) -> bytes:
    return head(status, {**fields, "Content-Length": str(len(body))}) + body


def refusal(status: HTTPStatus, why: str) -> bytes:
    return reply(f"{why}\n".encode(), {"Content-Type": "text/plain; charset=utf-8"}, status)
