"""Real daemons move from a shared key to node keys, and then one is revoked, while traffic crosses both ways.

n1 --- n2 --- n3 --- n4, which is revoked
"""

from crelay_tun.lab.emulated.station import COMMAND, wait_for
from crelay_tun.lab.emulated.traffic import Stream
from tests.mesh.fixtures import line
from tests.mesh.programs import ask, reload, wait_complete, wait_flowing, wait_problem


def configure(mesh, station, **more):
    file = mesh.folder / f"{station.name}.toml"
    settings = {"radio": "mon0", "rate": "11", "name": station.name, "address": f"{station.address}/24"} | more
    file.write_text("".join(f'{name} = "{value}"\n' for name, value in settings.items()))
    return file


def test_a_running_mesh_moves_to_node_keys_and_shuts_a_node_out(emulate):
    mesh = emulate(line(4), rate="11")
    first, last, thief, authority = mesh["n1"], mesh["n3"], mesh["n4"], ("--authority", mesh.folder / "authority")
    for station in mesh:
        station.launch(*COMMAND, "up", "--config", configure(mesh, station, key_file=mesh.key_file), wait=False)
    mesh.start()
    for source, goal in (("n1", "n3"), ("n3", "n1"), ("n4", "n1")):
        mesh.wait_connected(source, goal)
    for route in (routes := first.json("routes"))["routes"] + [routes["node"]]:
        given = ("--address", *route["addresses"], "--id", route["id"])
        first.cli("invite", route["name"], *given, *authority, "--output", mesh.folder / f"{route['name']}.invite")
    notice = mesh.folder / "1.notice"
    first.cli("revoke", "n4", *authority, "--output", notice)
    assert "has no invitation" in first.cli("notice", notice, check=False).stderr

    with Stream(first, last, last.address, 20) as there, Stream(last, first, first.address, 20) as back:
        for keys in ({"key_file": mesh.key_file}, {"second_key_file": mesh.key_file}, {}):
            for station in mesh:
                configure(mesh, station, invitation=f"{station.name}.invite", **keys)
                reload(station)
                wait_flowing(there, back)  # in each mixed state
        mesh.wait_connected("n4", "n1")
        assert "revokes this very node" in thief.cli("notice", notice, check=False).stderr
        assert "Notice 1 is in force" in first.cli("notice", notice).stdout
        wait_for(lambda: "has been revoked" in thief.log(), "the notice to spread")
        wait_complete(there, back)
    assert [each["revoked"] for each in last.json("members")["members"] if each["name"] == "n4"] == [True]
    wait_problem(last, f"({ask(thief)['node']['id']}) is refused")

    first.restart()
    status = first.json("status")
    assert status["notice"] == 1 and len(status["key_fingerprints"]) == 1
    assert status["key_fingerprints"][0] in ask(last)["key_fingerprints"]
