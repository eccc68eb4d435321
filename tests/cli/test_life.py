"""Conditions, sisters and histories, from the shell."""

import argparse
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import aemf
from aemf.cli import main
from aemf.cli.trend import add_to_history
from tests.history.test_history_file import VERSION_1
from tests.support import life

MOTOR = "motor.py:model"
JUDGE = f"estimate {MOTOR} --baseline rig.json"


def write(path, record):
    record.to_pandas().to_csv(path)


@pytest.fixture(autouse=True)
def bench(tmp_path, monkeypatch):
    """The present folder: the motor's model and baseline, and a log of it with a weak magnet."""
    monkeypatch.chdir(tmp_path)
    Path("motor.py").write_text("from tests.support.life import motor_model as model")
    life.warm_motor().baseline.save("rig.json")
    write("weak.csv", life.motor_record(np.random.default_rng(1), 50, K=-0.03))


@pytest.mark.slow
def test_calibrate_takes_conditions_sisters_and_parameters_to_fit(shell, rng):
    for i, degrees in enumerate(range(20, 61, 10)):
        write(f"run{i}.csv", life.motor_record(rng, degrees))
    learn = f"calibrate {MOTOR} run*.csv -o new.json --operating-point zero"
    by_column = shell.json(f"{learn} --conditions T=temperature --plot new.png")
    by_value = shell.json(f"{learn} --conditions T=20,30,40,50,60")
    assert by_column == by_value and by_value["conditions"] == {"T": [20, 60]}
    assert Path("new.png").stat().st_size
    unit = shell.json(f"calibrate {MOTOR} run0.csv -o unit.json --like rig.json --fit J")
    assert unit["held"] == pytest.approx({"J": 5e-5}, rel=0.02) and unit["spread"]["R"] < 0.005
    assert "2 values of 'T' for 5" in shell.refusal(f"{learn} --conditions T=41,5")


def test_estimate_finds_the_condition_that_it_needs(shell):
    assert shell.json(f"{JUDGE} weak.csv")["changed"] == ["K"]
    found = shell.json(f"{JUDGE} weak.csv --conditions temperature=90")
    assert not found["familiar"] and found["verdict"].startswith("This run is unlike")
    Path("bare.csv").write_text(Path("weak.csv").read_text().replace("temperature", "other"))
    assert "--conditions for 'temperature'" in shell.refusal(f"{JUDGE} bare.csv")


@pytest.mark.slow
def test_a_pipe_follows_a_slow_thermometer(shell, rng):
    degrees = np.repeat(np.linspace(30, 40, 30), 100)
    frame = life.motor_record(rng, degrees, samples=3000, since=2200, R=0.05).to_pandas()
    frame["temperature"] = frame.temperature.where(np.arange(3000) % 100 == 7)
    frame.to_csv("long.csv")
    watch = f"track {MOTOR} --baseline rig.json --window 500"
    (alarm,) = shell.json(f"{watch} long.csv")["alarms"]
    end = shell.events(f"{watch} -", frame.to_csv())[-1]
    assert end["alarms"] == [alarm] and 2.2 <= alarm["onset"] < 2.3 and alarm["causes"] == ["R"]
    events = shell.events(f"{watch} - --conditions temperature=90", frame[:600].to_csv())
    assert events[0]["event"] == "unfamiliar" and not events[-1]["familiar"]


def test_runs_are_added_to_a_history_and_its_trend_is_read(shell, rng):
    for hours in range(0, 1000, 125):
        write("today.csv", life.motor_record(rng, rng.uniform(20, 60), K=-hours / 10_000))
        printed = shell.run(
            f"estimate {MOTOR} today.csv --baseline rig.json --history life.csv --at {hours}"
        )
    assert "Added to life.csv, which now has 8 runs." in printed.out
    found = shell.json("trend life.csv --limit K=-20% R=0.1 --plot life.png")
    assert [trend["changed"] for trend in found["trends"].values()] == [False, True, False]
    assert found["limits"]["K"]["time"] == pytest.approx(2000, rel=0.1)
    assert found["limits"]["R"]["time"] is None and Path("life.png").stat().st_size
    assert "'K' reaches -20 % at about" in shell.run("trend life.csv --limit K=-20%").out


def test_runs_that_are_added_at_once_are_all_kept():
    line = f"{JUDGE} weak.csv --history life.csv".split()
    estimate = life.warm_motor().estimate(life.motor_record(np.random.default_rng(1), 50))
    options = argparse.Namespace(history="life.csv", at=None)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda _: add_to_history(estimate, options), range(24)))
    assert main(line) == 0 and aemf.History.load("life.csv").times.tolist() == list(range(25))


@pytest.mark.parametrize(
    "line, message",
    [
        (f"{JUDGE} weak.csv --history weak.csv", "not an aemf history"),
        (f"{JUDGE} weak.csv --history old.csv", "changes from the baseline"),
        (f"{JUDGE} weak.csv --history no/life.csv", "folder does not exist"),
        (f"{JUDGE} weak.csv --at 3", "Give --history too"),
        (f"{JUDGE} weak.csv --history life.csv --at 3/4/25", "such as 2025-03-31"),
        ("trend old.csv --limit J=-20%", "'R', 'K', 'b'"),
        ("trend old.csv --limit K=-20", "-0.2 for a fall of 20 %"),
        ("trend nowhere.csv", "Cannot open"),
    ],
)
def test_a_mistake_changes_no_file(shell, line, message):
    shutil.copy(VERSION_1, "old.csv")
    before = {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}
    assert message in shell.refusal(line)
    assert {path: path.read_bytes() for path in Path().iterdir() if path.is_file()} == before


def test_runs_that_differ_by_a_condition_still_show_their_operating_point(lab, shell):
    line = "calibrate heater.py:model fan*.csv --conditions Fan -o fan.json"
    learnt = shell.json(line)
    assert learnt["operating_point"] == "first-outputs" and abs(learnt["faults"]["lag"]) < 0.1
    assert not shell.json("estimate heater.py:model breezy.csv --baseline fan.json")["detected"]
    assert shell.json("estimate heater.py:model breezy.csv --baseline rig.json")["detected"]
