"""Ordinary programs and sockets, run in the namespaces of an emulated mesh, and ways to wait for its daemons.

Nothing here judges a time: each limit only ends a test that has failed.
"""

import contextlib
import json
import os
import re
import select
import socket
import subprocess
from pathlib import Path

from crelay_tun.host.control.client import PREFIX, exchange
from crelay_tun.lab.emulated.station import PATIENCE, wait_for
from tests.mesh.fixtures import need


def ping(host, address, *flags, count=3):
    """What ping printed. It goes on until `count` replies have come, or an error."""
    need("ping")
    words = "ping", "-n", "-i0.2", f"-c{count}", f"-w{PATIENCE:.0f}", *flags, address
    done = host.run(*words, check=False, timeout=2 * PATIENCE)
    return done.stdout + done.stderr


def replies(output):
    return len(re.findall(r"^\d+ bytes from ", output, re.MULTILINE))


def wait_answering(host, address, *flags, count=1):
    """Errors are waited out too: there may be no route yet, and ARP gives up after three seconds."""
    what = f"{address} to answer {host.name}"
    wait_for(lambda: replies(ping(host, address, "-w10", *flags, count=count)) >= count, what, pause=0.2)


@contextlib.contextmanager
def serving(host, flag, port, *words):
    """Run a server, from when it listens on this TCP (-t) or UDP (-u) port."""
    need(words[0], "ss")
    with host.spawn(*words, stdout=subprocess.DEVNULL) as server:
        try:
            wait_for(lambda: host.run("ss", "-Hln", flag, f"sport = {port}").stdout, f"{words[0]} to listen")
            yield
        finally:
            server.kill()


def iperf(client, server, address, *flags):
    """The client's summary."""
    with serving(server, "-t", 5201, "iperf3", "--server", "--one-off"):
        return json.loads(client.run("iperf3", "--client", address, "--json", *flags).stdout)["end"]


def received(listener, quiet=0.0):
    """The datagrams that a socket gets until it has been quiet for so many seconds."""
    datagrams = []
    while select.select([listener], [], [], quiet)[0]:
        datagrams.append(listener.recv(1 << 16))
    return datagrams


def largest_datagram_crosses(sender, receiver, address):
    family, size = (socket.AF_INET6, 65527) if ":" in address else (socket.AF_INET, 65507)
    with sender.socket(family) as out, receiver.socket(family) as listener:
        listener.bind((address, 7778))
        listener.settimeout(PATIENCE)
        out.sendto(data := os.urandom(size), (address, 7778))
        return listener.recv(1 << 16) == data


def wait_heard(send, listener):
    """The first thing that a socket gets, while `send` is repeated: a broadcast is lost if the tree is changing."""
    wait_for(lambda: (send(), select.select([listener], [], [], 1)[0])[1], "a broadcast", pause=0)
    return listener.recvmsg(1 << 16, 100)


def wait_flowing(*streams, count=3):
    """Until so many datagrams that each stream has yet to send have arrived."""
    for stream, first in [(stream, stream.sent) for stream in streams]:
        wait_for(lambda s=stream, first=first: sum(n > first for n in s.arrivals.copy()) >= count, "datagrams")


def wait_complete(*streams):
    """Until all that each stream has sent so far has arrived."""
    for stream, sent in [(stream, set(range(stream.sent))) for stream in streams]:
        try:
            wait_for(lambda stream=stream, sent=sent: sent <= set(stream.arrivals.copy()), "every datagram")
        finally:
            assert sent - set(stream.arrivals.copy()) == set()


def ask(station, listing="status"):
    """As `station.json`, without the cost of starting a program, which matters to a test that asks again and again."""
    (name,) = set(re.findall(rf"@({PREFIX}\S+)", Path(f"/proc/{station.pid}/net/unix").read_text()))
    with station.socket(socket.AF_UNIX, socket.SOCK_STREAM) as connection:
        connection.settimeout(PATIENCE)
        connection.connect("\0" + name)
        return exchange(connection, listing)


def wait_problem(station, words):
    """Or note."""

    def reported():
        status = ask(station)
        return any(words in text for text in status["problems"] + status["notes"])

    wait_for(reported, f"{station.name} to report {words}", pause=0.1)


def wait_untroubled(station):
    """A problem may take a moment to go, and a busy machine may cause one for a while."""
    try:
        wait_for(lambda: not ask(station)["problems"], "no problem", pause=0.1)
    except TimeoutError:
        raise AssertionError(f"{station.name} still reports {ask(station)['problems']}") from None


def wait_logged(station, words, after=0):
    """Until they are in the log more than so many times. A thread writes it, so it may lag behind `status`."""
    wait_for(lambda: station.log().count(words) > after, f"{station.name} to log {words}")


def reload(station, expect="settings reloaded"):
    before = station.log().count(expect)
    station.reload()
    wait_logged(station, expect, before)
