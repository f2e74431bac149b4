"""The HTTP listener: metrics for Prometheus, whose library loads at the first scrape, and the live page."""

import errno
import socket
from collections.abc import Callable
from http import HTTPStatus

from crelay_tun.host.config.values import Endpoint, show_endpoint
from crelay_tun.host.control.server import Controlled
from crelay_tun.host.control.serving import Listener
from crelay_tun.host.errors import UserError
from crelay_tun.host.web import http as web
from crelay_tun.host.web import site
from crelay_tun.host.web.feed import Feed

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def listen(where: Endpoint, daemon: Controlled, log: Callable[[str, bool], None]) -> Listener:
    family = socket.AF_INET6 if ":" in where[0] else socket.AF_INET
    try:
        # [::] takes IPv4 too.
        bound = socket.create_server(where, family=family, dualstack_ipv6=where[0] == "::")
    except (OSError, ValueError) as error:
        causes = {
            errno.EADDRINUSE: "the port is taken",
            errno.EADDRNOTAVAIL: "this host does not have that address",
            errno.EACCES: "only root may use a port below 1024",
        }
        cause = causes.get(getattr(error, "errno", 0), str(error))
        raise UserError(
            f"cannot serve metrics on {show_endpoint(where)}: {cause}; choose --metrics HOST:PORT, or --metrics off"
        ) from None
    return WebServer(bound, daemon, log)


class WebServer(Listener):
    def __init__(self, bound: socket.socket, daemon: Controlled, log: Callable[[str, bool], None]) -> None:
        self._daemon, self._feed = daemon, Feed(daemon, log)
        super().__init__(bound, self._answer, log)

    def close(self) -> None:
        super().close()
        self._feed.close()

    def _answer(self, client: socket.socket) -> None:
        if not (request := web.read(client)):
            return
        if request.method != "GET":
            reply = web.refusal(HTTPStatus.NOT_FOUND, "Only GET is served: the page at /, and the metrics at /metrics")
        elif request.path == "/metrics":
            with self._daemon.allowance:
                from crelay_tun.host.web.metrics import render

                reply = web.reply(render(self._daemon.snapshot()), {"Content-Type": CONTENT_TYPE})
        else:
            reply = site.answer(request, client, self._feed)
        if reply:
            client.sendall(reply)
