"""Who gives way when a listener is full."""

import socket
from contextlib import ExitStack

from crelay_tun.host.control import serving


def echo(client):
    while data := client.recv(1):
        client.sendall(data)


def test_a_user_with_many_connections_displaces_only_its_own(tmp_path, monkeypatch):
    users = iter([0, *[1000] * (2 * serving.MAX_CLIENTS)])
    monkeypatch.setattr(serving, "peer_uid", lambda client: next(users))
    monkeypatch.setattr(serving, "CLIENT_SECONDS", 600.0)
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:
        bound = socket.socket(socket.AF_UNIX)
        bound.bind("control")
        stack.callback(serving.Listener(bound, echo, print).close)
        clients = [stack.enter_context(socket.socket(socket.AF_UNIX)) for _ in range(1 + 2 * serving.MAX_CLIENTS)]
        for client in clients:
            client.settimeout(60)
            client.connect("control")
            client.sendall(b"x")
            assert client.recv(1) == b"x"
        assert clients[1].recv(1) == b""
        clients[0].sendall(b"y")
        assert clients[0].recv(1) == b"y"
