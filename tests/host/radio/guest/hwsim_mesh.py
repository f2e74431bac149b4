"""Three daemons, each given only a managed adapter. The ends cannot hear each other.

n1 10.77.0.1  ~~~  n2 10.77.0.2  ~~~  n3 10.77.0.3

n1 adds a monitor interface. The other two are kept from recognising mac80211, so they switch their adapters in place.
"""

import contextlib
import os
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from crelay_tun.secure.keys import encode_key
from tests.host.radio.guest.radios import Card, set_country, sh, until

COMMAND = str(Path(sys.executable).with_name("crelay-tun"))
IN_PLACE = (
    "from crelay_tun.host.radio import nl80211; nl80211._VIF_TXPOWER = 0; from crelay_tun.cli.main import main; main()"
)
PATIENCE = 120  # seconds; three daemons share one slow processor


def socket_in(card):
    with card.network():
        sock = socket.socket()
    sock.settimeout(PATIENCE)
    return sock


@pytest.fixture
def mesh(tmp_path):
    set_country("US")
    key = tmp_path / "key"
    key.touch(0o600)
    key.write_text(encode_key(os.urandom(32)))
    cards, daemons = [], []
    for number, group in (1, 0b01), (2, 0b11), (3, 0b10):
        sh(f"ip netns add n{number}; ip -n n{number} link set lo up")
        cards.append(Card(10 + number, "wlan0", group, f"n{number}"))
        cards[-1].sh("ip link set wlan0 up")
    before = [card.looks() for card in cards]
    for number, card in enumerate(cards, 1):
        command = [COMMAND] if number == 1 else [sys.executable, "-c", IN_PLACE]
        line = f"up --radio wlan0 --channel 6 --address 10.77.0.{number}/24 --key-file {key}"
        daemons.append(subprocess.Popen([*card.prefix.split(), *command, *line.split()]))
    yield cards, daemons, before
    for card, daemon in zip(cards, daemons, strict=True):
        daemon.kill()
        card.unplug()


def test_ping_and_tcp_cross_the_mesh_through_an_unplugging_and_the_adapters_are_restored(mesh):
    (first, relay, last), daemons, before = mesh

    def answered():
        time.sleep(2)
        assert [daemon.poll() for daemon in daemons] == [None] * 3
        with contextlib.suppress(AssertionError):
            return first.sh("ping -c 1 -W 2 10.77.0.3")

    until(answered, PATIENCE)
    for card in relay, last:
        assert "type monitor" in card.sh("iw wlan0 info") and "channel 6 (2437 MHz)" in card.sh("iw wlan0 info")
        assert "crmon" not in card.sh("iw dev")
    assert " 0% packet loss" in first.sh("ping -c 3 -W 10 -s 1472 10.77.0.3")

    data = os.urandom(200_000)
    with socket_in(last) as listener, socket_in(first) as sender:
        listener.setsockopt(
            socket.SOL_SOCKET, socket.SO_RCVBUF, 16_000
        )  # so that most is still unsent at the unplugging
        listener.bind(("10.77.0.3", 5001))
        listener.listen()
        sender.connect(("10.77.0.3", 5001))
        threading.Thread(target=sender.sendall, args=[data], daemon=True).start()
        with listener.accept()[0] as receiver, receiver.makefile("rb") as stream:
            receiver.settimeout(PATIENCE)
            received = stream.read(50_000)
            first.unplug()
            time.sleep(3)
            assert first.sh("iw dev") == ""
            assert "10.77.0.1" in first.sh("ip address show crelay0")
            first.plug("wlan7")
            received += stream.read(len(data) - len(received))
    assert "crmon" in first.sh("iw dev")  # the rest came through the new adapter
    assert received == data

    for daemon in daemons:
        daemon.terminate()
    assert [daemon.wait(PATIENCE) for daemon in daemons] == [0] * 3
    assert [relay.looks(), last.looks()] == before[1:]
    assert [line.strip() for line in first.looks()[1] if "Interface" in line or "type" in line] == [
        "Interface wlan7",
        "type managed",
    ]
