"""systemd's notification protocol, sd_notify(3). Outside systemd it does nothing."""

import contextlib
import math
import os
import socket


def notify(*lines: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.settimeout(0.1)  # a busy manager's queue may be full for a moment
        channel.sendto("\n".join(lines).encode(), "\0" + address[1:] if address[0] == "@" else address)


def watchdog_interval() -> float:
    """Seconds between signs of life: a third of the watchdog's time, so that one may be lost."""
    microseconds, pid = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    if not microseconds.isdecimal() or os.environ.get("WATCHDOG_PID", pid) != pid:
        return math.inf
    return int(microseconds) / 3e6 or math.inf
