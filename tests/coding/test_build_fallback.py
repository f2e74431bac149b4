"""setup.py on a tree of one small module, where compiling the Python fails."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
FAILS = "import sys; sys.exit('error: mypyc has run out of memory')"
# The library and one module's stub are built, and then the C compiler fails on the other's.
FAILS_LATE = """
import json, pathlib, sys
folder = pathlib.Path(sys.argv[1])
folder.mkdir(parents=True)
sources = {"_compiled": "int a;", "good": "int b;", "bad": "#error out of memory"}
for name, text in sources.items():
    (folder / f"{name}.c").write_text(text + "\\n")
made = [{"name": f"crelay_tun.{name}", "sources": [f"{folder}/{name}.c"]} for name in sources]
(folder / "extensions.json").write_text(json.dumps(made))
"""


def build(tree, translate, wish):
    (tree / "native").mkdir()
    (tree / "native/crelay.h").write_text("enum { BLOCK = 150 };\n")
    shutil.copy(ROOT / "native/binding.py", tree / "native")
    (tree / "native/translate.py").write_text(translate)
    shutil.copy(ROOT / "setup.py", tree)
    (tree / "setup.cfg").write_text("[options]\npy_modules =\n")
    command = [sys.executable, "-W", "ignore", "setup.py", "build_ext", "--build-lib", "lib"]
    environment = os.environ | {"CRELAY_COMPILE": wish}
    done = subprocess.run(command, cwd=tree, env=environment, capture_output=True, text=True)
    return done.returncode, done.stderr, {path.name.split(".")[0] for path in tree.glob("lib/**/*.so")}


@pytest.mark.parametrize("translate", [FAILS, FAILS_LATE], ids=["mypyc", "cc"])
def test_a_failed_compile_leaves_the_c_and_plain_python_and_says_so(tmp_path, translate):
    code, said, built = build(tmp_path, translate, "")
    assert (code, built) == (0, {"_native"})
    assert "out of memory" in said and "was not compiled" in said


def test_a_failed_compile_fails_a_build_that_asked_for_it(tmp_path):
    code, said, _ = build(tmp_path, FAILS, "yes")
    assert code and "out of memory" in said
