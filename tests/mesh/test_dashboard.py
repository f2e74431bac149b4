"""A real Prometheus on one node of the demo's mesh scrapes all six, and is asked all that Grafana would ask.

One cable is added, for the panels of wires.
"""

import http.client
import json
import re
import socket
import urllib.parse
from dataclasses import replace
from pathlib import Path

import pytest

from crelay_tun.lab.demo.tour import NAMES, terrain
from crelay_tun.lab.emulated.station import PATIENCE, wait_for
from crelay_tun.lab.emulated.traffic import Stream
from crelay_tun.lab.node_equipment import Wire
from tests.mesh.fixtures import emulated, need
from tests.mesh.programs import ask

ETC = Path(__file__).parents[2] / "etc"
PROMETHEUS = ("127.0.0.1", 9090)
VARIABLES = {"$instance": ".*", "$__rate_interval": "1m", "$__range": "1h"}


@pytest.fixture
def mesh():
    need("prometheus")
    cable = dict.fromkeys([("harbour", "mill"), ("mill", "harbour")], Wire())
    with emulated(replace(terrain(), wires=cable)) as mesh:
        mesh.start("--metrics", "0.0.0.0:9777")
        mesh.wait_connected("harbour", "farm")
        yield mesh


def api(station, path, **parameters):
    """None until Prometheus is ready."""
    with station.socket(kind=socket.SOCK_STREAM) as connection:
        if connection.connect_ex(PROMETHEUS):
            return None
        web = http.client.HTTPConnection(*PROMETHEUS)
        web.sock = connection
        web.request("GET", f"/api/v1/{path}?{urllib.parse.urlencode(parameters)}")
        reply = web.getresponse()
        if reply.status == http.client.SERVICE_UNAVAILABLE:
            return None
        body = json.load(reply)
    assert body["status"] == "success", (parameters, body)
    return body["data"]


def start_prometheus(mesh, folder):
    """With the shipped files, but for the targets and a shorter interval."""
    config = (ETC / "prometheus/prometheus.yml").read_text()
    config = config.replace('["127.0.0.1:9777"]', json.dumps([f"{station.address}:9777" for station in mesh]))
    (folder / "prometheus.yml").write_text(re.sub(r": \d+s$", ": 2s", config, flags=re.MULTILINE))
    (folder / "crelay-tun.rules.yml").symlink_to(ETC / "prometheus/crelay-tun.rules.yml")
    return mesh["harbour"].spawn(
        "prometheus",
        f"--config.file={folder}/prometheus.yml",
        f"--storage.tsdb.path={folder}/data",
        "--web.listen-address={}:{}".format(*PROMETHEUS),
        "--log.level=warn",
    )


def test_every_query_of_the_dashboard_and_the_rules_returns_data(mesh, tmp_path):
    here = mesh["harbour"]
    dashboard = json.loads((ETC / "grafana/crelay-tun.json").read_text())
    panels = {}
    for panel in dashboard["panels"]:
        for target in panel.get("targets", ()):
            panels[panel["title"], target["refId"]] = re.sub(r"\$[_a-z]+", lambda m: VARIABLES[m[0]], target["expr"])
    prometheus = start_prometheus(mesh, tmp_path)
    groups = wait_for(lambda: (api(here, "rules") or {}).get("groups"), "Prometheus to load the rules")
    # A healthy mesh raises no alert, so ask for each rule's measure, without the comparison.
    rules = {rule["name"]: re.sub(r" (==|>|<) [\d.]+$", "", rule["query"]) for rule in groups[0]["rules"]}
    assert len(panels) > 20
    assert len(rules) > 5
    empty = panels | rules

    def rows(expression):
        return [row for row in api(here, "query", query=expression)["result"] if row["value"][1] != "NaN"]

    def all_answered():
        for name, expression in list(empty.items()):
            if rows(expression):
                del empty[name]
        return not empty

    with Stream(here, mesh["farm"], mesh["farm"].address, per_second=30, size=1472):
        try:
            wait_for(all_answered, "data", timeout=2 * PATIENCE, pause=0.5)
        except TimeoutError:
            pytest.fail(f"no data for {empty}")
        wait_for(lambda: len(rows("crelay_node_info")) == len(NAMES), "every node to be scraped", pause=0.5)
    source, target = (f"{name} ({ask(mesh[name])['node']['id'][:6]})" for name in ("mast", "farm"))

    def edges():
        return {row["metric"]["id"]: row["metric"] for row in rows(panels["Map", "A"])}

    edge = wait_for(lambda: edges().get(f"{source} > {target}"), "the last link to be on the map", pause=0.5)
    assert (edge["source"], edge["target"]) == (source, target)
    assert re.fullmatch(r"\d+% lost", edge["mainstat"])
    prometheus.terminate()
