"""Which program is likely to be changing the mesh's interface, and how to make it stop."""

from crelay_tun.host import processes

# By process name, likeliest first.
_MANAGERS = {
    "NetworkManager": ("NetworkManager", "run `nmcli device set {} managed no`"),
    "connmand": ("ConnMan", "start connmand with `--nodevice={}`"),
    "dhcpcd": ("dhcpcd", "add `denyinterfaces {}` to /etc/dhcpcd.conf"),
    "systemd-network": ("systemd-networkd", "give {} a .network file with `Unmanaged=yes`"),
    "dhclient": ("dhclient", "stop the dhclient that serves {}"),
}


def describe_conflict(interface: str, damage: str, seconds: float) -> str:
    running = processes.running()
    known = (f"it is probably {name}: {how}" for process, (name, how) in _MANAGERS.items() if process in running)
    advice = next(known, "`ip -ts monitor dev {}` shows when it happens").format(interface)
    return f"another program has {damage} again and again, so that is now put right only every {seconds:g} s; {advice}"
