"""Find a running daemon's control socket, and ask it one thing.

The socket is abstract, so it belongs to one network namespace and leaves nothing behind. Anyone may bind such a name,
so each daemon's ends in random digits that no one can take first, and a client checks who is listening.
"""

import json
import os
import re
import socket
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from crelay_tun.host.errors import UserError

PREFIX = "crelay-tun/"
MAX_REPLY_BYTES = 32 << 20
WAIT_SECONDS = 15.0
BUSY_SECONDS = 5  # for a place in a socket's queue of connections
MOST_WAITING = 256  # sockets that are waited for at once
MOST_NAMED = 4  # other daemons, in an error
MAX_SPEED_SECONDS = 60  # each way; a far end allows no more

_LISTED = re.compile(rf" 00010000 0001 01 +\d+ @({PREFIX}([\w.-]+)/[0-9a-f]+)$", re.MULTILINE | re.ASCII)


def ask(command: str, interface: str | None = None, **more: object) -> dict[str, Any]:
    with connect(interface) as connection:
        return exchange(connection, command, None, **more)


def connect(interface: str | None = None) -> socket.socket:
    """To this interface's daemon, or to the only one in the calling thread's network namespace."""
    listed = _LISTED.findall(Path("/proc/thread-self/net/unix").read_text(errors="replace"))
    daemons: dict[str, socket.socket] = {}
    strangers = set()
    wanted = [(address, name) for address, name in listed if interface in (None, name)]
    for dial in (_dial_at_once, _dial_in_turn):
        for (_, name), connection in zip(wanted, dial([address for address, _ in wanted]), strict=True):
            if connection is None:
                continue
            uid = peer_uid(connection)
            if name not in daemons and (uid in (0, os.geteuid()) or uid == _owner(name)):
                daemons[name] = connection
            else:
                strangers.add(uid)
                connection.close()
        if daemons or not wanted:
            break
    if len(daemons) == 1:
        return daemons.popitem()[1]
    for connection in daemons.values():
        connection.close()
    if daemons:
        names = ", ".join(sorted(daemons))
        raise UserError(f"several daemons are running: {names}; name one with --interface NAME, or as `down NAME`")
    where = f"on {interface}" if interface else "here"
    ignored = f" (ignoring a socket of user {min(strangers)}, who owns no such interface)" if strangers else ""
    others = sorted({name for _, name in listed if interface not in (None, name)})[:MOST_NAMED]
    remedy = f"name {' or '.join(others)}, or start" if others else "start"
    raise UserError(f"no daemon is running {where}{ignored}; {remedy} one with `crelay-tun up`")


def exchange(
    connection: socket.socket, command: str, progress: Callable[[Any], None] | None = None, **more: object
) -> dict[str, Any]:
    """A request that takes long is answered by lines of progress first."""
    try:
        connection.sendall(json.dumps({"command": command, **more}).encode() + b"\n")
        with connection.makefile("rb") as stream:
            reply = json.loads(stream.readline(MAX_REPLY_BYTES))
            while progress and isinstance(reply, dict) and "progress" in reply:
                progress(reply["progress"])
                reply = json.loads(stream.readline(MAX_REPLY_BYTES))
    except (OSError, ValueError):
        reply = None
    if not isinstance(reply, dict):
        raise UserError("the daemon did not answer; try again, and see its log")
    if "error" in reply:
        raise UserError(str(reply["error"]))
    return reply


def peer_uid(connection: socket.socket) -> int:
    _, uid, _ = struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return int(uid)


def _dial_at_once(addresses: list[str]) -> Iterator[socket.socket | None]:
    return (_dial(address, 0) for address in addresses)


def _dial_in_turn(addresses: list[str]) -> Iterator[socket.socket | None]:
    """For sockets whose queues another user keeps full. Side by side, since some may be that user's decoys."""
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(MOST_WAITING) as pool:
        yield from pool.map(lambda address: _dial(address, BUSY_SECONDS), addresses)


def _dial(address: str, seconds: int) -> socket.socket | None:
    """Only a blocking connect waits its turn at a full queue."""
    connection = socket.socket(socket.AF_UNIX)
    connection.setblocking(seconds > 0)
    # Whole seconds in 64 bits also read rightly as a 32-bit timeval on a little-endian machine.
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, struct.pack("qq", seconds, 0))
    try:
        connection.connect("\0" + address)
    except OSError:
        connection.close()
        return None
    connection.settimeout(WAIT_SECONDS)
    return connection


def _owner(interface: str) -> int | None:
    """The user who owns this TUN or TAP device, which only someone with CAP_NET_ADMIN could have made."""
    from crelay_tun.host.tun.device import owner

    return owner(interface)
