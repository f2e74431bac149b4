"""The mesh key is changed in three passes over real daemons, while traffic crosses both ways.

n1 --- n2 --- n3
"""

from crelay_tun.lab.emulated.station import COMMAND
from crelay_tun.lab.emulated.traffic import Stream
from crelay_tun.secure.keys import decode_key
from tests.mesh.fixtures import line
from tests.mesh.programs import ask, reload, wait_complete, wait_flowing


def configure(mesh, station, key, second=None):
    file = mesh.folder / f"{station.name}.toml"
    settings = {"radio": "mon0", "rate": "11", "address": f"{station.address}/24", "key-file": key}
    settings |= {"second-key-file": second} if second else {}
    file.write_text("".join(f'{name} = "{value}"\n' for name, value in settings.items()))
    return file


def test_the_key_changes_node_by_node_and_no_packet_is_lost(emulate):
    mesh = emulate(line(3), rate="11")
    old, new = mesh.key_file, mesh.new_key("new.key")
    for station in mesh:
        station.launch(*COMMAND, "up", "--config", configure(mesh, station, old), wait=False)
    mesh.start()
    mesh.wait_connected("n1", "n3")
    mesh.wait_connected("n3", "n1")
    first, last = mesh["n1"], mesh["n3"]
    with Stream(first, last, last.address, 20) as there, Stream(last, first, first.address, 20) as back:
        for keys in ((old, new), (new, old), (new,)):  # add, promote, remove
            for station in mesh:
                configure(mesh, station, *keys)
                reload(station)
                wait_flowing(there, back)  # in each mixed state
        wait_flowing(there, back, count=20)
        wait_complete(there, back)
    for stream in there, back:
        assert (stream.corrupt, stream.duplicates) == (0, 0)
    for station in mesh:
        assert ask(station)["key_fingerprints"] == [decode_key(new.read_text()).fingerprint]
