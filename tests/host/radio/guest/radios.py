"""Simulated adapters, plugged in and out through mac80211_hwsim's own netlink family. `iw` is the second opinion."""

import contextlib
import subprocess
import time
from pathlib import Path

from pyroute2.netlink import CTRL_CMD_GETFAMILY, GENL_ID_CTRL, ctrlmsg, genlmsg

from crelay_tun.host.radio.netlink import GENERIC, Netlink
from crelay_tun.lab.emulated.namespaces import inside

NEW_RADIO, DEL_RADIO = 4, 5


class Message(genlmsg):
    nla_map = (
        (9, "CHANNELS", "uint32"),
        (14, "P2P", "flag"),
        (17, "RADIO_NAME", "asciiz"),
        (22, "PERM_ADDR", "l2addr"),
    )


def hwsim(command, **attributes):
    with Netlink(GENERIC) as netlink:
        request = ctrlmsg()
        request.update(cmd=CTRL_CMD_GETFAMILY, version=1, attrs=[("CTRL_ATTR_FAMILY_NAME", "MAC80211_HWSIM")])
        family = netlink.ask(GENL_ID_CTRL, request)[0].get_attr("CTRL_ATTR_FAMILY_ID")
        request = Message()
        request.update(cmd=command, version=1, attrs=list(attributes.items()))
        netlink.ask(family, request)


def sh(line):
    done = subprocess.run(line, shell=True, text=True, capture_output=True, timeout=120)
    assert done.returncode == 0, f"{line}: {done.stdout}{done.stderr}"
    return done.stdout


def until(condition, seconds=30):
    end = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < end, "timed out"
        time.sleep(0.1)
    return value


def set_country(code):
    sh(f"iw reg set {code}")
    until(lambda: f"country {code}" in sh("iw reg get"))


class Card:
    """Two cards hear each other when their groups share a bit. With several channels, one acts as newer drivers do."""

    def __init__(self, number, name, group=1, namespace=None, channels=1):
        self.phy, self.address = f"card{number}", f"02:00:00:00:00:{number:02x}"
        self.group, self.namespace, self.channels = group, namespace, channels
        self.prefix = f"ip netns exec {namespace} " if namespace else ""
        self.plug(name)

    def plug(self, name):
        hwsim(NEW_RADIO, RADIO_NAME=self.phy, PERM_ADDR=self.address, CHANNELS=self.channels, P2P=True)
        (born,) = Path("/sys/class/ieee80211", self.phy, "device/net").iterdir()
        self.hear(self.group)
        self.name = name
        sh(f"ip link set {born.name} name {name}")
        if self.namespace:
            sh(f"iw phy {self.phy} set netns name {self.namespace}")

    def hear(self, group):
        self.group = group
        Path("/sys/kernel/debug/ieee80211", self.phy, "hwsim/group").write_text(str(group))

    def unplug(self):
        with self.network():
            hwsim(DEL_RADIO, RADIO_NAME=self.phy)

    @contextlib.contextmanager
    def network(self):
        path = f"/run/netns/{self.namespace}" if self.namespace else "/proc/self/ns/net"
        with open(path) as network, inside(network.fileno()):
            yield

    def block(self, blocked):
        next(Path("/sys/class/ieee80211", self.phy).glob("rfkill*/soft")).write_text(str(int(blocked)))

    def sh(self, line):
        return sh(self.prefix + line)

    def looks(self):
        """All that a user would see of the adapters, but for the power, which a radio at rest reports stale."""
        shown = self.sh("ip -o link").replace("NO-CARRIER,", "")  # the kernel adds that up to a second late
        links = [line.split(" qdisc")[0] + line.partition("link/")[2] for line in shown.splitlines()]
        return links, [
            line for line in self.sh("iw dev").splitlines() if "txpower" not in line and "\t\t\t" not in line
        ]
