"""Write a new node's config and key files: never over existing ones, and never open to other users."""

import getpass
import json
import os
import sys
from collections.abc import Mapping
from pathlib import Path

from crelay_tun.host.config import radios
from crelay_tun.host.config.config import FORMAT, Config, Source, build, granted, parse_flags
from crelay_tun.host.config.identity import MAX_KEY_FILE_BYTES, read_key
from crelay_tun.host.config.textfile import decode, read_text, restrict
from crelay_tun.host.errors import UserError
from crelay_tun.host.membership import files
from crelay_tun.secure.certificates import Invitation
from crelay_tun.secure.keys import KEY_BYTES, decode_key, encode_key


def new_key() -> str:
    return encode_key(os.urandom(KEY_BYTES))


def create(source: Source, flags: Mapping[str, object], join: Path | None) -> tuple[Config, bool]:
    """The configuration written, and whether its key is new. A key that is already beside the file is kept."""
    assert source.file
    file = source.file
    if not file.name or file.suffix == ".key":
        raise UserError(f"{file} will not do as a config file; give a name that ends in .toml")
    key_file = file.with_suffix(".key")
    config = build({"interface": source.interface, "key-file": key_file} | parse_flags(flags))
    try:
        if os.path.lexists(file):
            raise UserError(f"{file} exists already; edit it, or remove it and run init again")
        kept = key_file.exists()
        key = _obtain_key(join or key_file) if join or kept else new_key()
        if kept and join and decode_key(_obtain_key(key_file)) != decode_key(key):
            raise UserError(f"{key_file} holds another key; move it away and run init again")
        _make_folder(file)
        if kept:
            restrict(key_file)
        else:
            _write(key_file, key + "\n")
        read_key(key_file)  # fails on a file system that has no permissions
        _write(file, _toml({**_as_in_a_file(flags, config), "key-file": key_file.name}))
    except OSError as error:
        raise _unwritable(file, error) from None
    return config, not (join or kept)


def accept(source: Source, flags: Mapping[str, object], given: Path) -> tuple[Path, str, Config | None]:
    """Keep an invitation beside the config file. Returns where, the node's name, and the config if it is new."""
    assert source.file
    file = source.file
    if not file.name or file.suffix == ".invite":
        raise UserError(f"{file} will not do as a config file; give a name that ends in .toml")
    own, kept = files.read(given, files.INVITATION, Invitation.unpack), file.with_suffix(".invite")
    grant, config = own.certificate.grant, None
    if not os.path.lexists(file):
        config = build(granted({"interface": source.interface, "invitation": kept} | parse_flags(flags), grant))
    elif flags:
        raise UserError(f"{file} exists already; edit it, and give init nothing but --invite")
    if os.path.lexists(kept) and files.read(kept, files.INVITATION, Invitation.unpack).certificate != own.certificate:
        raise UserError(f"{kept} holds another invitation; move it away and run init again")
    try:
        _make_folder(file)
        remark = f"The private key of this node of the mesh {own.realm.fingerprint}. Keep it secret."
        files.replace(kept, files.armour(files.INVITATION, own.pack(), remark), for_daemon=True)
        files.read(kept, files.INVITATION, bytes, secret=True)  # fails on a file system that has no permissions
        if config:
            _write(file, _toml({**_as_in_a_file(flags, config), "invitation": kept.name}))
    except OSError as error:
        raise _unwritable(file, error) from None
    return kept, grant.name, config


def _make_folder(file: Path) -> None:
    if not file.parent.is_dir():
        file.parent.mkdir(parents=True)
        file.parent.chmod(0o755)  # whatever the umask, the service's user must get to its files


def _unwritable(file: Path, error: OSError) -> UserError:
    remedy = "use sudo, or choose" if isinstance(error, PermissionError) else "choose"
    return UserError(f"cannot write {file}: {error.strerror}; {remedy} another place with --config")


def _obtain_key(file: Path) -> str:
    try:
        if str(file) != "-":
            text = read_text(file, "key file", MAX_KEY_FILE_BYTES)
        elif sys.stdin.isatty():
            text = getpass.getpass("Paste the mesh key (it is not shown): ")
        else:
            text = decode(sys.stdin.buffer.read(MAX_KEY_FILE_BYTES))
        decode_key(text)
    except ValueError as error:
        raise UserError(f"{'standard input' if str(file) == '-' else file}: {error}") from None
    return text.strip()


def _as_in_a_file(flags: Mapping[str, object], config: Config) -> dict[str, object]:
    """The radios' flags may be repeated, but one value is written as one."""
    written = dict(flags)
    for key, value in flags.items():
        if isinstance(value, list) and key in ("radio", *radios.SETTINGS):
            last_counts = key != "radio" and len(config.radios) <= 1
            written[key] = value[-1] if len(value) == 1 or last_counts else value
    return written


def _toml(settings: Mapping[str, object]) -> str:
    # For printable strings, lists of them and booleans, JSON's spelling is TOML's.
    lines = (f"{key} = {json.dumps(_trimmed(value), ensure_ascii=False)}\n" for key, value in settings.items())
    return f"# Settings have the names of `crelay-tun up`'s flags.\nformat = {FORMAT}\n{''.join(lines)}"


def _trimmed(value: object) -> object:
    if isinstance(value, list):
        return list(map(_trimmed, value))
    return value.strip() if isinstance(value, str) else value


def _write(file: Path, text: str) -> None:
    """Synced, as boards lose power without warning; removed again if it cannot be finished."""
    fd = os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        with open(fd, "w", encoding="utf-8") as stream:
            stream.write(text)
            stream.flush()
            restrict(fd)
            os.fsync(fd)
    except OSError:
        file.unlink()
        raise
