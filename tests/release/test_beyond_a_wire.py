"""Nodes of release 0.1, which know of no wires, reach what lies beyond one.

n1 (release) ~~~ n2 ===== n3 (no radio) ===== n4 ~~~ n5 (release)
"""

import socket

from tests.mesh.fixtures import emulated
from tests.mesh.programs import wait_heard
from tests.mesh.test_wired_mesh import carries, islands, lay_cable


def test_nodes_of_the_release_reach_each_other_and_a_node_with_no_radio_over_wires(old):
    with emulated(islands(5, 2, 3), rate="24") as mesh:
        first, left, middle, right, last = mesh
        lay_cable(left, middle, "eth0")
        lay_cable(middle, right, "eth1")
        middle.radios.clear()
        left.start("--link", "eth0", wait=False)
        middle.start("--link", "eth0", "--link", "eth1", wait=False)
        right.start("--link", "eth1", wait=False)
        for station in (first, last):
            words = "--radio", "mon0", "--rate", "24", "--address", f"{station.address}/24"
            station.launch(*old.command, "up", *words, "--key-file", mesh.key_file, wait=False)
        mesh.start()
        for goal in (middle, last):
            mesh.wait_connected(first.name, goal.name)
            mesh.wait_connected(goal.name, first.name)
            assert carries(first, goal)
        with first.socket() as mouth, last.socket() as ear:
            ear.bind(("", 7000))
            mouth.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            assert wait_heard(lambda: mouth.sendto(b"hello", ("10.77.0.255", 7000)), ear)[0] == b"hello"
