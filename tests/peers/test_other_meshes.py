"""802.11s, batman-adv and crelay-tun, each forming and healing the same mesh on the kernel's Wi-Fi stack."""

import compileall
import json
import os
import re
import statistics
import sys

import pytest

from tests.host.radio import machine
from tests.mesh.fixtures import need
from tests.release.built import ROOT

pytestmark = pytest.mark.heavy


def test_each_mesh_forms_and_heals(tmp_path):
    """They mostly wait, so they share a guest. MESHES="802.11s;crelay-tun" selects some."""
    if reason := machine.missing():
        pytest.skip(reason)
    need("batctl", "ethtool")
    compileall.compile_dir(ROOT / "crelay_tun", quiet=1)
    command = sys.executable, "-m", "tests.peers.race", *filter(None, os.environ.get("MESHES", "").split(";"))
    console = machine.run(command, ROOT, tmp_path, 3600, ("crc32c_generic", "batman_adv"))
    assert "guest exit status 0" in console
    for kind, seen in json.loads(re.search(r"RESULT (.*)", console)[1]).items():
        for name, values in seen.items():
            print(f"{kind}: {name} {statistics.median(values):.3g} ({min(values):.3g} to {max(values):.3g})")
