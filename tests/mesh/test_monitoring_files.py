"""The shipped Prometheus and Grafana files, by their own projects' tools."""

import json
import re
import runpy
import subprocess
from pathlib import Path

import pytest

from tests.mesh.fixtures import need

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("words", ["check config prometheus.yml", "test rules crelay-tun.rules.test.yml"])
def test_promtool_accepts(words):
    need("promtool")
    subprocess.run(["promtool", *words.split()], cwd=ROOT / "etc/prometheus", check=True)


def test_the_dashboard_is_what_grafanas_sdk_builds_and_reads_back():
    pytest.importorskip("grafana_foundation_sdk")
    from grafana_foundation_sdk.cog.encoder import JSONEncoder
    from grafana_foundation_sdk.cog.plugins import register_default_plugins
    from grafana_foundation_sdk.models.dashboard import Dashboard

    shipped = (ROOT / "etc/grafana/crelay-tun.json").read_text()
    assert shipped == runpy.run_path(str(ROOT / "packaging/dashboard.py"))["render"](), "run packaging/dashboard.py"
    register_default_plugins()
    # Reading keeps only the fields that Grafana's schema has, so any other would show as a difference.
    model = Dashboard.from_json(json.loads(shipped))
    assert json.loads(json.dumps(model, cls=JSONEncoder)) == json.loads(shipped)


def test_no_two_panels_overlap():
    cells = [
        (box["x"] + x, box["y"] + y)
        for panel in json.loads((ROOT / "etc/grafana/crelay-tun.json").read_text())["panels"]
        for box in [panel["gridPos"]]
        for x in range(box["w"])
        for y in range(box["h"])
    ]
    assert len(cells) == len(set(cells))
    assert max(x for x, _ in cells) == 23


@pytest.mark.heavy
def test_compose_accepts_the_file_and_its_parts_fit_each_other():
    need("docker-compose")
    said = subprocess.check_output(["docker-compose", "--file", ROOT / "etc/compose.yml", "config"], text=True)
    mounted = re.findall(rf"{re.escape(str(ROOT))}/[^:\s]+", said)
    assert len(mounted) == 3 and all(Path(path).exists() for path in mounted)
    provisioning = "".join(path.read_text() for path in (ROOT / "etc/grafana/provisioning").rglob("*.yml"))
    address, folder = (re.search(pattern, provisioning)[1] for pattern in (r"url: http://(\S+)", r"path: (\S+)"))
    assert f"--web.listen-address={address}" in said and f"{folder}/crelay-tun.json" in said
