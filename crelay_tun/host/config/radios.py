"""A node's radios, and which of their settings is for which.

A setting beside `radio` is for every radio; given as many times as there are radios, it is for each in order.
A radio's own setting, in `wlan1,channel=6` or in its [[radio]] table, goes before either.
"""

import dataclasses
import difflib
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from crelay_tun.host.config import values
from crelay_tun.host.errors import UserError
from crelay_tun.host.radio.adapter import validate
from crelay_tun.host.radio.settings import RadioSettings, Sending
from crelay_tun.protocol.settings import MAX_RADIOS

Named = dict[str, dict[str, object]]  # each device's own settings

SETTINGS: dict[str, Callable[[object], object]] = {
    "channel": values.channel,
    "width": values.width,
    "txpower": values.txpower,
    "force": values.switch,
    "rate": values.rate,
    "max-frame": values.max_frame,
    "stbc": values.switch,
    "ldpc": values.switch,
    "short-guard": values.switch,
    "streams": values.streams,
    "wide-frames": values.switch,
}
NEED_RESTART = ("channel", "width", "txpower", "force")


def one_or_each(parse: Callable[[object], object]) -> Callable[[object], list[object]]:
    return lambda value: [parse(each) for each in (value if isinstance(value, list) and value else [value])]


def named(value: object) -> Named:
    """The value of `radio`: words or tables, alone or in a list."""
    found: Named = {}
    for item in value if isinstance(value, list) else [value]:
        for device, written in [_table(item)] if isinstance(item, dict) else _words(values.text(item)):
            own = _own(device, written)
            if found.setdefault(device, own) != own:
                raise ValueError(f"{device} is given twice, with different settings; give it once")
    if len(found) > MAX_RADIOS:
        raise ValueError(f"has {len(found)} entries; a node can have at most {MAX_RADIOS}")
    return found


def without(radios: Named, keys: Collection[str]) -> Named:
    return {device: {key: own[key] for key in own if key not in keys} for device, own in radios.items()}


def settle(found: Mapping[str, Any]) -> tuple[RadioSettings, ...]:
    """From the parsed values of `radio` and of the settings beside it."""
    radios: Named = found.get("radio", {})
    shared = {key: found[key] for key in SETTINGS if key in found}
    for key, given in shared.items():
        if radios and len(given) not in (1, len(radios)):
            raise UserError(
                f"{key} has {len(given)} values for {len(radios)} radio{'s' * (len(radios) > 1)}; give one for all, "
                f"one for each, or a radio its own, as in {next(iter(radios))},{key}=VALUE"
            )
    settled = []
    for place, (device, own) in enumerate(radios.items()):
        chosen: dict[str, Any] = {key: given[place % len(given)] for key, given in shared.items()} | own
        fixed = {key: chosen.pop(key) for key in NEED_RESTART if key in chosen}
        sending = Sending(**{key.replace("-", "_"): value for key, value in chosen.items()})
        settled.append(RadioSettings(device, sending, **fixed))
        try:
            validate(settled[-1])
        except UserError as error:
            raise UserError(f"{device}: {error}" if len(radios) > 1 else str(error)) from None
    return tuple(settled)


def keep_fixed(
    running: tuple[RadioSettings, ...], new: tuple[RadioSettings, ...]
) -> tuple[tuple[RadioSettings, ...], list[str]]:
    """The new radios as far as those that are held can follow, and the settings that must wait."""
    before, taken, waiting = {radio.device: radio for radio in running}, [], []
    for radio in new:
        was = before.get(radio.device, radio)
        waiting += [
            f"{key} of {radio.device}" if len(new) > 1 else key
            for key in NEED_RESTART
            if getattr(was, key) != getattr(radio, key)
        ]
        taken.append(dataclasses.replace(was, sending=radio.sending))
    return tuple(taken), waiting


def _table(table: Mapping[str, object]) -> tuple[str, list[tuple[str, object]]]:
    names = [key for key in table if key.lower() == "device"]
    if len(names) != 1:
        raise ValueError('each table needs one device, as in device = "wlan1"')
    return values.device(table[names[0]]), [(key, value) for key, value in table.items() if key != names[0]]


def _words(text: str) -> list[tuple[str, list[tuple[str, object]]]]:
    """Devices, each followed by its settings. A comma between digits of a value is a decimal one."""
    found: list[tuple[str, list[tuple[str, object]]]] = []
    for part in re.sub(r"(= ?[0-9]+),(?=[0-9])", r"\1.", text.rstrip(",;")).replace(";", ",").split(","):
        key, equals, value = (each.strip() for each in part.partition("="))
        if found and (equals or values.spelled(key, SETTINGS) in SETTINGS):
            found[-1][1].append((key, value if equals else True))
        elif equals:
            raise ValueError(f"{part.strip()!r} follows no device; write it as wlan1,channel=6")
        else:
            found.append((values.device(key), []))
    return found


def _own(device: str, written: Iterable[tuple[str, object]]) -> dict[str, object]:
    own: dict[str, object] = {}
    for key, value in written:
        name = values.spelled(key, SETTINGS)
        if name not in SETTINGS:
            raise ValueError(f"{device}: {_unknown(key)}")
        if name in own:
            raise ValueError(f"{device}: {name} is given twice; give it once")
        try:
            own[name] = SETTINGS[name](value)
        except ValueError as error:
            raise ValueError(f"{device}: {name}: {error}") from None
    return own


def _unknown(key: str) -> str:
    shown = repr(key) if len(key) <= 40 else "this"  # a longer one may be a mesh key
    if nearest := difflib.get_close_matches(key.lower(), SETTINGS, n=1):
        return f"{shown} is not a setting of a radio; the nearest is {nearest[0]!r}"
    return f"{shown} is not a setting of a radio; in a file, the node's own settings go above the first [[radio]]"
