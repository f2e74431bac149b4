"""The report tells a link's conditions back, as flags that `sim` takes."""

import pytest
from typer.testing import CliRunner

from crelay_tun.cli.main import app
from crelay_tun.lab.impairments import Impairments
from crelay_tun.lab.radios import Radios
from crelay_tun.lab.terrain import SignalLink
from tests.recording.made import of_test_frames


def reported(db, seconds, **site):
    link = of_test_frames(SignalLink(db), seconds, **site).report()["radios"][0]["links"][0]
    return link["conditions"], link["sim_flags"]


def test_loss_fades_and_latency_are_told_and_sim_takes_the_flags(monkeypatch):
    found, flags = reported(25, 8, loss=0.1, fading=2, coherence=0.05, late=0.002)
    loss = Impairments(Radios(loss=0.1), 1).link("n1", "n2", SignalLink(25)).loss
    assert (found["loss"], found["fading"], found["latency"]) == pytest.approx((loss, 2, 1), rel=0.25)
    assert 0.03 < found["coherence"] < 0.08 and "--outsiders" not in flags and "--whole-only" not in flags
    runs = []
    monkeypatch.setattr("crelay_tun.cli.sim_run.run_and_show", lambda experiment, *_: runs.append(experiment))
    assert CliRunner().invoke(app, ["sim", "--sweep", *flags]).exit_code == 0
    assert runs[0].conditions.latency == pytest.approx(0.001, rel=0.25)


def test_a_driver_that_drops_damaged_frames_is_told():
    assert "--whole-only" in reported(10, 3, whole_only=True)[1]


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("db", "site", "name", "least", "most"),
    [
        (12, {}, "fading", 2.5, 3.5),
        (12, {"outsiders": 0.05, "site": 2}, "outsiders", 0.02, 0.07),
        (15, {"multipath": 6, "site": 3}, "multipath", 4.5, 8.5),  # this link's is 6.5
        (12, {"adapters": 1.5, "site": 2}, "adapters", 0.8, 2.5),
    ],
)
def test_each_condition_shows_in_a_minute(db, site, name, least, most):
    found, flags = reported(db, 60, **site)
    assert least < found[name] < most
    assert site or flags[::2] == ["--fading", "--coherence"]
