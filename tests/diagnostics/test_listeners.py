"""The far end's TCP listener, for which another node may order a new token at any pace."""

import os
import subprocess

import pytest

from crelay_tun.host.diagnostics import tcp
from crelay_tun.lab.emulated.station import wait_for
from tests.host.radio.bench import isolated


@isolated
def test_one_listener_serves_each_new_token_and_ends_the_transfer_of_the_last():
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    tokens, transfers = [], []
    far_end = tcp.FarEnd("lo", lambda: tokens[-1], print)
    for number in range(3):
        tokens.append(bytes([number]) * 8)
        transfers.append(tcp.Transfer("lo", "127.0.0.1", far_end.port, tokens[-1], False))
        wait_for(lambda: transfers[-1].count(), "the transfer to begin")
    wait_for(lambda: all(each.failed for each in transfers[:-1]), "the earlier transfers to end")
    assert not transfers[-1].failed
    transfers[-1].close()
    far_end.close()


@isolated
def test_a_listener_that_cannot_be_bound_leaves_no_socket():
    before = len(os.listdir("/proc/self/fd"))
    with pytest.raises(OSError):
        tcp.FarEnd("absent", bytes, print)
    assert len(os.listdir("/proc/self/fd")) == before
