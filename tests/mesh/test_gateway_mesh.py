"""Real daemons: two gateways, each three lossy hops from the client and each answering for 192.0.2.1.

n1 ~~~ n2 ~~~ n3 ~~~ n4
                 ~~~ n5
"""

import time
from contextlib import ExitStack

from crelay_tun.lab.emulated.station import wait_for
from tests.mesh.fixtures import LOSSY, emulate, joined, need  # noqa: F401
from tests.mesh.programs import received, wait_answering

OUTSIDE = "192.0.2.1"
LINKS = [("n1", "n2"), ("n2", "n3"), ("n3", "n4"), ("n3", "n5")]


def test_traffic_moves_to_the_other_gateway_when_one_is_killed(emulate):  # noqa: F811
    """That it keeps to one until then, and how soon it moves, is in tests/protocol/overlay/test_over_the_relay.py."""
    need("ip")
    mesh = emulate(joined(dict.fromkeys(LINKS, LOSSY)), rate="5.5")
    client, gateways = mesh["n1"], [mesh["n4"], mesh["n5"]]
    client.start("--accept-routes", wait=False)
    for gateway in gateways:
        gateway.configure("lo", f"{OUTSIDE}/32")
        gateway.run("ip", "route", "add", "default", "dev", "lo")
        gateway.start("--announce", "0.0.0.0/0", wait=False)
    mesh.start()
    for address in (*(gateway.address for gateway in gateways), OUTSIDE):
        wait_answering(client, address)

    with ExitStack() as stack:
        sender = stack.enter_context(client.socket())
        listeners = {gateway: stack.enter_context(gateway.socket()) for gateway in gateways}
        for listener in listeners.values():
            listener.bind((OUTSIDE, 7777))

        def used():
            sender.sendto(b"probe", (OUTSIDE, 7777))
            time.sleep(0.1)
            return {gateway for gateway, listener in listeners.items() if received(listener)}

        first = wait_for(used, "a gateway", pause=0).pop()
        first.kill()
        (second,) = wait_for(lambda: used() - {first}, "the other gateway", pause=0)
    wait_answering(client, OUTSIDE, count=3)

    second.stop()
    wait_for(lambda: not client.run("ip", "route", "show", "default").stdout, "the route to go with the last gateway")
