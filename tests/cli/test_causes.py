"""The commands and the report name a cause that was not listed."""

from pathlib import Path

import numpy as np
import pytest

import aemf

POWER = np.tile(np.repeat([100.0, 0.0], 75), 8)


@pytest.fixture(autouse=True)
def logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = aemf.examples.tclab().simulate(POWER, dt=1, rng=0).to_pandas()
    log.assign(T1=log.T1 + 2 * (log.index >= 600)).to_csv("slipped.csv")


def test_estimate_gives_the_ranking_everywhere(shell):
    command = "estimate tclab slipped.csv --operating-point zero"
    found = shell.json(f"{command} --report page.html --plot fit.png")
    best = found["ranking"]["explanations"][0]
    assert (
        not found["changed"] and best["causes"] == ["T1.bias"] and best["since"] == {"T1.bias": 600}
    )
    assert best["sizes"]["T1.bias"] == pytest.approx(2, abs=0.05)
    assert (
        best["description"] in found["verdict"]
        and "<h2>Causes</h2>" in Path("page.html").read_text()
    )


def test_track_gives_one_cause(shell):
    command = "track tclab {} --window 300 --operating-point zero"
    *events, end = shell.events(command.format("-"), Path("slipped.csv").read_text())
    assert [(x["event"], x["causes"]) for x in events] == [("raised", []), ("named", ["T1.bias"])]
    for found in (end, shell.json(command.format("slipped.csv"))):
        (alarm,), (change,), (ranking,) = found["alarms"], found["changes"], found["rankings"]
        assert (
            alarm["causes"]
            == change["causes"]
            == ranking["explanations"][0]["causes"]
            == ["T1.bias"]
        )
        assert not alarm["faults"] and not change["changed"] and "'T1.bias'" in found["verdict"]
