"""Turns the per-packet Python into C with mypyc, for setup.py to compile. Run it from the root of the source tree:

    python native/translate.py FOLDER

It is a process of its own because mypyc exits on an error, and so that its memory is free before the C compiler starts.
"""

import json
import re
import sys
import tomllib
from pathlib import Path

from mypy.plugin import Plugin
from mypy.types import Instance, UnionType, get_proper_type, get_proper_types

PACKAGE = "crelay_tun"
ERROR_CALLS = "CPy_AddTraceback", "CPy_AttributeError", "CPy_TypeError", "CPy_TypeErrorTraceback"  # in mypyc's C


class FloatSums(Plugin):
    """Without this, compiled code raises TypeError on `count - sum(floats)`.

    To the right of an int, mypy 2.5 checks such a sum again as if it were an int, and leaves that type behind for
    mypyc. Here a sum that has once been seen to give a float always does.
    """

    def __init__(self, options):
        super().__init__(options)
        self._floats = {}

    def get_function_hook(self, fullname):
        return self._keep_float if fullname == "builtins.sum" else None

    def _keep_float(self, call):
        returned = get_proper_type(call.default_return_type)
        for item in get_proper_types(returned.items) if isinstance(returned, UnionType) else ():
            if isinstance(item, Instance) and item.type.fullname == "builtins.float":
                self._floats[call.context] = item
        return self._floats.get(call.context, returned)


def plugin(version):
    return FloatSums


def per_packet_modules():
    chosen = tomllib.loads(Path("pyproject.toml").read_text())["tool"]["crelay-tun"]["compile"]
    include, exclude = (
        {str(path) for pattern in chosen[key] for path in Path(PACKAGE).glob(pattern)} for key in ("include", "exclude")
    )
    return sorted(include - exclude)


def refuse_float_tuples(folder):
    """mypyc 2.5 inverts its test of whether a Final tuple that starts with a float has been set."""
    wrong = re.compile(r'&& PyErr_Occurred\(\)\)\) goto \w+;\s+PyErr_SetString.*"value for final name \\"([\w.]+)')
    if names := {name for path in folder.glob("*.c") for name in wrong.findall(path.read_text())}:
        sys.exit(f"error: mypyc would miscompile {', '.join(sorted(names))}; leave out Final there")


def set_error_paths_aside(folder):
    """A daemon wakes with cold caches, so the code that it does run should lie close together."""
    with (folder / PACKAGE / "__native__compiled.h").open("a") as header:
        header.writelines(f"__attribute__((cold)) __typeof__({name}) {name};\n" for name in ERROR_CALLS)


def main(folder):
    from mypyc.build import mypycify

    folder.mkdir(parents=True, exist_ok=True)
    config = folder / "mypy.ini"
    # The libraries' types are left out: they are absent from pip's build environment, and numpy's take most memory.
    # mypyc checks all modules as one cycle, so a constant may be met before its type is known; it is then an object.
    config.write_text(
        f"[mypy]\nplugins = {Path(__file__).resolve()}\ncache_dir = /dev/null\n"
        "no_site_packages = True\nignore_missing_imports = True\ndisable_error_code = has-type\n"
    )
    # One library for all the modules, so that calls between them are direct; one C file each, to bound the memory.
    made = mypycify(
        [*per_packet_modules(), f"--config-file={config}"],
        group_name=f"{PACKAGE}._compiled",
        multi_file=True,
        target_dir=str(folder),
    )
    refuse_float_tuples(folder)
    set_error_paths_aside(folder)
    extensions = [
        {"name": each.name, "sources": each.sources, "include_dirs": [*each.include_dirs, str(folder / PACKAGE)]}
        for each in made
    ]
    (folder / "extensions.json").write_text(json.dumps(extensions))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
