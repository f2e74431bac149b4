"""The far end's TCP listeners, of which another node asks for one with each new token."""

import threading

from crelay_tun.host.diagnostics import tcp
from crelay_tun.lab.emulated.station import wait_for
from tests.host.radio.bench import isolated


@isolated
def test_orders_in_quick_succession_hold_only_a_few_threads_and_sockets():
    over = threading.Event()

    def serve():
        return tcp.serve("lo", bytes(8), lambda: not over.is_set())

    assert not any(tcp.serve("absent", bytes(8), bool) for _ in range(50))
    assert 2 <= sum(bool(serve()) for _ in range(50)) <= 4
    over.set()
    wait_for(serve, "room for another test")
