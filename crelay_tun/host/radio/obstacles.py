"""What can keep us from using an adapter: capabilities, rfkill switches, and programs that manage Wi-Fi."""

import contextlib
from pathlib import Path

from crelay_tun.host import processes

ADAPTERS = Path("/sys/class/ieee80211")
CAPABILITIES = {"CAP_NET_ADMIN": 12, "CAP_NET_RAW": 13}

# By process name, likeliest first, with the way to make each leave an interface alone.
_MANAGERS = {
    "NetworkManager": "run `nmcli device set {} managed no`",
    "iwd": "start iwd with `--nointerfaces {}`",
    "connmand": "start connmand with `--nodevice={}`",
    "hostapd": "stop the hostapd that serves {}",
    "wpa_supplicant": "run `wpa_cli -i {} terminate`",
    "dhcpcd": "add `denyinterfaces {}` to /etc/dhcpcd.conf",
    "airodump-ng": "stop it, as it changes the channel of {}",
    "kismet": "stop it, as it changes the channel of {}",
}


def missing_capabilities() -> list[str]:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text(errors="replace").splitlines())
    return [name for name, bit in CAPABILITIES.items() if not int(status["CapEff"], 16) >> bit & 1]


def blocked(wiphy: str, interface: str) -> str | None:
    """Says so if a kill switch is on. Where /sys does not show the adapter, bringing it up will tell."""
    for switch in (ADAPTERS / wiphy).glob("rfkill*"):
        with contextlib.suppress(OSError):
            if (switch / "hard").read_text().strip() == "1":
                return f"{interface} is blocked by a hardware rfkill switch; turn Wi-Fi on at the switch or in the BIOS"
            if (switch / "soft").read_text().strip() == "1":
                return soft_block(interface, switch.name.removeprefix("rfkill"))
    return None


def soft_block(interface: str, switch: str = "wifi") -> str:
    return f"{interface} is blocked by rfkill; run `rfkill unblock {switch}`"


def managers(interface: str) -> list[tuple[str, str]]:
    """Each such program that is running, and its remedy."""
    running = processes.running()
    return [(program, remedy.format(interface)) for program, remedy in _MANAGERS.items() if program in running]


def blame(interface: str) -> str:
    """The end of a sentence that says what was done to the interface."""
    for program, remedy in managers(interface):
        return f"probably by {program}; {remedy}"
    return "by another program; `iw event` shows when it happens"
