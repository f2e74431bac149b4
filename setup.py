"""Compiles the C with cffi, and the per-packet Python with mypyc. All else is in pyproject.toml.

CRELAY_COMPILE=no leaves the Python as it is. With CRELAY_COMPILE=yes, a failure to compile it fails the build.
"""

import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError

MYPY = "mypy>=2.5,<2.6"  # the compiler that the tests have run on
MEMORY_PER_JOB = 512 << 20  # bytes: more than the C compiler takes for the largest module
WISH = os.environ.get("CRELAY_COMPILE") or "auto"
if WISH not in ("auto", "yes", "no"):
    sys.exit(f"CRELAY_COMPILE is {WISH!r}; set it to yes or no, or leave it unset")

# Without fused multiplies, floats round as the interpreter's do, and a simulation gives the same result both ways.
FLAGS = ["-O2", "-g0", "-w", "-ffp-contract=off", "-fvisibility=hidden", "-ffunction-sections"]
# Sorted by name, the functions' bodies lie apart from the wrappers that only uncompiled callers need.
LINK_FLAGS = ["-Wl,--sort-section=name"]


def translate(folder):
    command = [sys.executable, "native/translate.py", folder]
    result = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if result.returncode:
        lines = [line for line in result.stdout.splitlines() if ": warning: " not in line]
        raise CCompilerError("\n".join([f"mypyc ended with {result.returncode}", *lines]))
    made = json.loads((folder / "extensions.json").read_text())
    flags = FLAGS + os.environ.get("CRELAY_CFLAGS", "").split()
    return [Extension(**fields, extra_compile_args=flags, extra_link_args=LINK_FLAGS) for fields in made]


def jobs():
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return max(1, min(len(os.sched_getaffinity(0)), memory // MEMORY_PER_JOB))


class Build(build_ext):
    def build_extensions(self):
        compile_ = self.compiler.compile

        def in_parallel(sources, **options):
            with ThreadPoolExecutor(jobs()) as pool:
                return [made for (made,) in pool.map(lambda source: compile_([source], **options), sources)]

        self.compiler.compile = in_parallel
        package = Path(self.build_lib, "crelay_tun")
        for stale in package.rglob("*.so"):  # an earlier build's would hide the source, and be installed
            stale.unlink()
        super().build_extensions()
        if WISH == "no" or self.editable_mode:
            return
        kept = set(package.rglob("*.so"))
        try:
            self.build_python()
        except (BaseError, CCompilerError) as error:
            if WISH == "yes":
                raise
            for partial in set(package.rglob("*.so")) - kept:
                partial.unlink()
            self.warn(f"{error}\ncrelay-tun's Python was not compiled. All of it works, with more CPU for each packet.")

    def build_python(self):
        folder = Path(self.build_temp, "mypyc")
        shutil.rmtree(folder, ignore_errors=True)
        library, *stubs = translate(folder)
        for extension in (library, *stubs):
            extension._needs_stub = False  # setuptools sets this on the extensions that it knew of at the start
        self.build_extension(library)
        with ThreadPoolExecutor(jobs()) as pool:
            list(pool.map(self.build_extension, stubs))  # one for each module, which loads it from the library


setup(
    cffi_modules=["native/binding.py:builder"],
    cmdclass={"build_ext": Build},
    setup_requires=[] if WISH == "no" else [MYPY],
)
