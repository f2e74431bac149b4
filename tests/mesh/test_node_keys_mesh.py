"""Real daemons with node keys."""

import re
import sys
from ipaddress import ip_interface, ip_network

from crelay_tun.host.membership import authority_file
from crelay_tun.lab.emulated.station import COMMAND, PATIENCE, wait_for
from crelay_tun.lab.emulated.traffic import Stream
from crelay_tun.protocol.membership import roster
from crelay_tun.secure.certificates import Grant
from tests.mesh import liar
from tests.mesh.fixtures import line
from tests.mesh.programs import ask, reload, wait_complete, wait_flowing, wait_problem


def configure(mesh, station, **more):
    file = mesh.folder / f"{station.name}.toml"
    settings = {"radio": "mon0", "rate": "11", "name": station.name, "address": f"{station.address}/24"} | more
    file.write_text("".join(f'{name} = "{value}"\n' for name, value in settings.items()))
    return file


def test_a_running_mesh_moves_to_node_keys_and_shuts_a_node_out(emulate):
    """Traffic crosses both ways all the while.

    n1 --- n2 --- n3 --- n4, which is revoked
    """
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


def test_nothing_takes_effect_that_a_members_daemon_lies_about(emulate):
    """Each lie is shown to have arrived.

    n1 --- n2 --- n3, which lies
    """
    mesh = emulate(line(3), rate="11")
    first, second, authority, old = mesh["n1"], mesh["n2"], mesh.folder / "authority", mesh.folder / "old.notice"
    for station in mesh:
        given = (ip_network("10.9.0.0/16"),) if station.name == "n3" else ()
        grant = Grant(station.name, (ip_interface(f"{station.address}/24"),), given)
        authority_file.invite(authority, grant, None, mesh.folder / f"{station.name}.invite")
        program = (sys.executable, liar.__file__, old) if given else COMMAND
        file = configure(mesh, station, invitation=f"{station.name}.invite")
        station.launch(*program, "up", "--config", file, wait=False)
    for name, node in (("x", None), ("y", liar.THIEF)):
        authority_file.invite(authority, Grant(name), node, mesh.folder / f"{name}.invite")
        authority_file.revoke(authority, name, None, mesh.folder / f"{name}.notice")
    mesh.start()
    for source, goal in (("n3", "n1"), ("n3", "n2"), ("n2", "n1")):
        mesh.wait_connected(source, goal)
    second.cli("notice", mesh.folder / "y.notice")
    (stored,) = mesh.folder.rglob(f"*.{second.number - 1}.notice")
    before = stored.read_bytes()

    def routes():
        return {each["name"]: (each["addresses"], each["prefixes"]) for each in ask(second, "routes")["routes"]}

    with second.socket() as listener:
        listener.settimeout(PATIENCE)
        listener.bind((second.address, liar.PORT))
        (mesh.folder / "x.notice").rename(old)
        assert {listener.recv(100) for _ in range(3)} == {b"true"}
    wait_for(lambda: second.metric("crelay_dropped_packets_total", reason="wrong_source") >= 3, "the false ones")
    for refusal in (
        f"n1 .* is refused: {roster.FORGED}",
        rf"{liar.STRANGER:016x}\) is refused: {roster.FOREIGN}",
        rf"{liar.THIEF:016x}\) is refused: it has been revoked",  # by the newest notice, in the call that bore the old
    ):
        wait_for(lambda: re.search(refusal, second.log()), refusal)  # noqa: B023
    # Its own link state is taken, as the network that it was given shows, but for what it was not given.
    seen = wait_for(lambda: (found := routes()).get("n3", ((), ()))[1] and found, "the liar's own link state")
    assert seen == {"n1": ([f"{first.address}/24"], []), "n3": (["10.77.0.3/24"], ["10.9.0.0/16"])}
    assert ask(second)["notice"] == 2 and stored.read_bytes() == before
    assert "is refused" not in first.log()  # nothing false was passed on
    mesh.wait_connected("n2", "n1")
