"""The one reader of the text files that users write, as editors on any system save them."""

import codecs
import grp
import os
import shlex
import stat
from pathlib import Path

from crelay_tun.host.errors import UserError

MAX_BYTES = 16 << 20  # a thousand-node topology is under 2 MB
SERVICE_GROUP = "crelay-tun"

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path | str, what: str = "file", limit: int = MAX_BYTES, *, secret: bool = False) -> str:
    """The file's text with plain newlines. `what` names it in errors; a secret one must be closed to others."""
    try:
        with open(path, "rb") as file:
            if secret:
                _require_private(os.fstat(file.fileno()), path, what)
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise UserError(f"the {what} {path} does not exist; check the path") from None
    except IsADirectoryError:
        raise UserError(f"{path} is a directory; give the path of the {what}") from None
    except PermissionError:
        raise UserError(f"this user may not read the {what} {path}; use sudo, or change its owner") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise UserError(f"cannot read the {what} {path}: {cause}; check the path") from None
    if len(data) > limit:
        raise UserError(f"{path} is over {limit:,} bytes, too large for any {what}; check the path")
    try:
        return decode(data)
    except ValueError as error:
        raise UserError(f"the {what} {path} {error}; save it as plain UTF-8 text") from None


def decode(data: bytes) -> str:
    """UTF-8, or UTF-16 or -32 as Windows writes them. The ValueError never quotes the data, which may be a key."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(f"is not valid {encoding.upper()} at line {line}") from None
    if "\0" in text:
        raise ValueError("holds NUL bytes, so is not text")
    # Ctrl-Z ends a file that went through DOS's copy.
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero half of its first character.
    if len(data) >= 2 and (data[0] == 0) != (data[1] == 0):
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8"


def _require_private(status: os.stat_result, path: Path | str, what: str) -> None:
    """The service's group may read: that is how a file that root owns reaches the daemon's user."""
    allowed = 0o750 if status.st_gid == service_group() else 0o700
    mode = stat.S_IMODE(status.st_mode)
    if stat.S_ISREG(status.st_mode) and mode & 0o066 & ~allowed:
        raise UserError(
            f"other users can read or change the {what} {path} (mode {mode:03o}); "
            f"run: chmod {allowed & 0o666:o} {shlex.quote(str(path))}"
        )


def service_group() -> int | None:
    """The group that the systemd unit runs the daemon in, if it exists here."""
    try:
        return grp.getgrnam(SERVICE_GROUP).gr_gid
    except KeyError:
        return None


def restrict(file: Path | int) -> None:
    """Root's files are opened to the service's group, which may then read but not change them.

    Give the descriptor of a file that is open: its name may lead to another by now.
    """
    group = service_group() if os.geteuid() == 0 else None
    os.chmod(file, 0o600)
    if group is not None:
        os.chown(file, 0, group)
        os.chmod(file, 0o640)
