"""Real daemons over the emulated radio.

n1 ~~~ n2
"""

import os
import signal
import threading

from crelay_tun.host.config import identity
from crelay_tun.host.config.config import Source
from crelay_tun.host.daemon.daemon import Daemon
from crelay_tun.host.membership.credentials import Credentials
from crelay_tun.lab.emulated.station import COMMAND, PATIENCE, wait_for
from crelay_tun.lab.emulated.traffic import transfer
from crelay_tun.lab.terrain import SignalLink
from tests.host.radio.bench import Kernel, isolated
from tests.host.samples import KEY_TEXT, write
from tests.mesh.fixtures import emulated, line
from tests.mesh.programs import ask, wait_logged


def test_a_tcp_connection_outlives_an_unplugged_adapter_and_status_tells_the_true_rate():
    with emulated(line(2), rate="11") as mesh:
        mesh.start("--rate", "6")  # which this radio ignores
        mesh.wait_connected("n1", "n2")
        sender, data, unplugged_at = mesh["n1"], os.urandom(600_000), []

        def unplug_once(arrived):
            if arrived > 50_000 and not unplugged_at:
                unplugged_at.append(arrived)
                sender.unplug()
                wait_for(lambda: not ask(sender)["radio"]["up"], "the loss of the radio")
                sender.plug()

        assert transfer(sender, mesh["n2"], "10.77.0.2", data, 3 * PATIENCE, unplug_once) == data
        assert unplugged_at[0] < len(data) / 2
        assert "has been unplugged" in sender.log()
        wait_logged(sender, "the radio is back")
        status = sender.json("status")
        assert (status["radio"]["rate"], status["neighbours"][0]["mbps"]) == ("6", 11)


def test_the_rate_is_auto_until_a_reload_fixes_it():
    with emulated(line(2, SignalLink(30))) as mesh:
        node, settings = mesh["n1"], 'radio = "mon0"\naddress = "10.77.0.1/24"\nkey-file = "mesh.key"\n'
        node.launch(*COMMAND, "up", "--config", write(mesh.folder / "n1.toml", settings))
        assert node.json("status")["radio"]["rate"] == "auto"
        write(mesh.folder / "n1.toml", settings + 'rate = "MCS 3"')
        node.reload()
        wait_for(lambda: ask(node)["radio"]["rate"] == "mcs3", "the reload")
        mesh.record()
        assert wait_for(lambda: mesh.frames()[1:], "frames")[0].rate.name == "mcs3"


@isolated
def test_the_node_is_told_the_limits_of_an_adapter_that_was_swapped_in(monkeypatch, tmp_path):
    kernel, told = Kernel(monkeypatch, tmp_path), []

    def node_settings(*arguments, real=identity.node_settings):
        told.append(real(*arguments))
        return told[-1]

    def swap():
        try:
            wait_for(lambda: told, "the start")
            kernel.driver, kernel.address = "ath9k_htc", b"card 1"
            kernel.remove(max(kernel.taps))  # the monitor interface, so that the adapter is set up afresh
            wait_for(lambda: told[1:], "new settings")
        finally:
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(identity, "node_settings", node_settings)
    flags = {"radio": "wlan0", "channel": "6", "address": "10.77.0.1/24", "metrics": "off"}
    source = Source(flags=flags | {"key-file": str(write(tmp_path / "key", KEY_TEXT))})
    threading.Thread(target=swap).start()
    Daemon(source, source.load(), Credentials(source.load())).run()
    assert [settings.radios[0].max_body for settings in told] == [2280, 1560]
