"""Who a node is: its id, its default name, and the keys that admit it."""

import socket
from hashlib import blake2b
from pathlib import Path

from crelay_tun.host.errors import UserError
from crelay_tun.host.radio.settings import Repertoire
from crelay_tun.host.settings.config import Config
from crelay_tun.host.settings.textfile import read_text
from crelay_tun.protocol.settings import MAX_NAME_BYTES, Radio, Settings
from crelay_tun.secure.keys import Keyring, MeshKey, decode_key

MACHINE_ID_FILES = (Path("/etc/machine-id"), Path("/var/lib/dbus/machine-id"))
MAX_KEY_FILE_BYTES = 4096


def node_id(hardware_address: bytes, interface: str) -> int:
    """Cloned SD cards share a machine id and cheap adapters an address, so both go in. Hashing keeps them private."""
    parts = (_machine_id(), hardware_address.hex().encode(), interface.encode())
    return int.from_bytes(blake2b(b"/".join(parts), digest_size=8, person=b"crelay-tun node").digest()) or 1


def ethernet_address(node: int) -> bytes:
    """A TAP device's: locally administered, and the same after a restart, so that peers' ARP caches stay right."""
    return b"\x02" + node.to_bytes(8)[:5]


def host_name() -> str:
    name = "".join(filter(str.isprintable, socket.gethostname().partition(".")[0]))
    return name.encode()[:MAX_NAME_BYTES].decode(errors="ignore") or "node"


def read_key(file: Path) -> MeshKey:
    try:
        return decode_key(read_text(file, "key file", MAX_KEY_FILE_BYTES, secret=True))
    except ValueError as error:
        raise UserError(f"{file}: {error}") from None


def read_keys(config: Config) -> Keyring:
    return Keyring(read_key(config.key_file), read_key(config.second_key_file) if config.second_key_file else None)


def node_settings(config: Config, keys: Keyring, node: int, repertoire: Repertoire) -> Settings:
    return Settings(
        id=node,
        keys=keys,
        name=config.name or host_name(),
        addresses=config.address,
        announce=config.announce,
        accept_routes=config.accept_routes,
        tap=config.tap,
        mtu=config.mtu,
        radios=(Radio(0, repertoire.rates, repertoire.max_body),),
    )


def _machine_id() -> bytes:
    for file in MACHINE_ID_FILES:
        try:
            return file.read_bytes().strip()
        except OSError:
            continue
    return b""
