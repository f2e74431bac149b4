"""Who gives way when a listener is full."""

import os
import socket
import threading
from contextlib import ExitStack, suppress

from crelay_tun.host.control import serving
from crelay_tun.host.control.client import _dial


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


def test_clients_that_go_on_waiting_when_displaced_are_bounded_and_do_not_keep_the_owner_out(tmp_path, monkeypatch):
    users, done, served = iter([*[1000] * (3 * serving.MAX_CLIENTS), 0]), threading.Event(), []
    monkeypatch.setattr(serving, "peer_uid", lambda client: next(users))
    monkeypatch.chdir(tmp_path)

    def serve(client):
        if client.recv(1) == b"o":
            client.sendall(b"o")
        else:
            served.append(client)
            done.wait()

    with ExitStack() as stack:
        stack.callback(done.set)
        bound = socket.socket(socket.AF_UNIX)
        bound.bind("control")
        stack.callback(serving.Listener(bound, serve, print).close)
        for word in [b"w"] * (3 * serving.MAX_CLIENTS) + [b"o"]:
            client = stack.enter_context(socket.socket(socket.AF_UNIX))
            client.connect("control")
            with suppress(BrokenPipeError):
                client.sendall(word)
        client.settimeout(60)
        assert client.recv(1) == b"o"
        assert len(served) <= 2 * serving.MAX_CLIENTS


def test_a_command_waits_its_turn_at_a_socket_whose_queue_is_full():
    address = f"crelay-tun-test/{os.urandom(8).hex()}"
    with socket.socket(socket.AF_UNIX) as bound, socket.socket(socket.AF_UNIX) as first:
        bound.bind("\0" + address)
        bound.listen(0)
        first.connect("\0" + address)
        assert _dial(address, 0) is None
        threading.Timer(0.1, lambda: bound.accept()[0].close()).start()
        connection = _dial(address, 60)
        assert connection
        connection.close()
