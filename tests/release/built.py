"""The releases, built from this repository's history, to run with the present environment's libraries."""

import fcntl
import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

COMMITS = {"0.1": "2cc7d09", "0.2": "2942159"}
ROOT = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "crelay-tun" / "releases"

# What Python is given to build each release's C in place.
_BUILD = {
    "0.1": ("-c", "import runpy; runpy.run_path('native/binding.py')['builder'].compile()"),
    "0.2": ("setup.py", "build_ext", "--inplace"),
}
_FLAGS = """
import json, typer
from crelay_tun.cli.main import app
top = typer.main.get_command(app)
def flags(command):
    return {
        word: [each.param_type_name, 0 if getattr(each, "is_flag", False) else each.nargs]
        for place, each in enumerate(command.params)
        for word in ([str(place)] if each.param_type_name == "argument" else each.opts + each.secondary_opts)
    }
print(json.dumps({name: flags(command) for name, command in {"": top, **top.commands}.items()}))
"""


class Version:
    """One copy of the package. `command` runs it whatever PYTHONPATH the caller passes on."""

    def __init__(self, name, folder):
        self.name, self.folder = name, folder
        self._python = ("env", f"PYTHONPATH={folder}", sys.executable, "-P")
        self.command = (*self._python, "-m", "crelay_tun")

    def run(self, *words):
        return _output(*self.command, *words)

    def start(self, station, *flags):
        """Starts its daemon there with the station's name and address, and does not wait."""
        words = "up", "--name", station.name, "--address", f"{station.address}/24"
        station.launch(*self.command, *words, *flags, wait=False)

    def python(self, code):
        return _output(*self._python, "-c", code)

    @functools.cached_property
    def flags(self):
        """For each command, each flag and argument with its kind and its number of values."""
        return json.loads(self.python(_FLAGS))


def _output(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, f"{words}: {done.stdout}{done.stderr}"
    return done.stdout


@functools.cache
def release(name="0.1"):
    """Builds it into the cache, once for each interpreter. Skips where there is no history."""
    commit = COMMITS[name]
    folder = CACHE / f"{commit}-{sys.implementation.cache_tag}-{os.uname().machine}"
    git = ["git", "-c", "safe.directory=*", "-C", ROOT]
    try:
        subprocess.run([*git, "cat-file", "-e", f"{commit}^{{commit}}"], capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"commit {commit}, release {name}, is not in this copy's git history")
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / f"{commit}.lock").open("w") as lock, tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        fcntl.flock(lock, fcntl.LOCK_EX)  # another worker may be building it
        if not folder.exists():
            tree = Path(scratch, "tree")
            tree.mkdir()
            top = _output(*git, "rev-parse", "--show-toplevel").strip()  # ROOT may be the compiled copy, inside it
            _output(*git, "-C", top, "archive", "-o", tree.with_suffix(".tar"), commit)
            _output("tar", "-xf", tree.with_suffix(".tar"), cwd=tree)
            _output(sys.executable, *_BUILD[name], cwd=tree, env=os.environ | {"CRELAY_COMPILE": "no"})
            _output(sys.executable, "-m", "compileall", "-q", "crelay_tun", cwd=tree)
            tree.rename(folder)
    built = Version(name, folder)
    loaded = built.python("from crelay_tun.coding import _native; print(_native.__file__)")
    assert Path(loaded).is_relative_to(folder), f"release {name} is not what runs; delete {folder}"
    return built


PRESENT = Version("present", ROOT)
