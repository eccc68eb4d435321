"""``aemf calibrate``, and ``aemf estimate`` with its baseline."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import aemf
from tests.support import rigs
from tests.support.reference import shared

pytestmark = pytest.mark.usefixtures("lab")
JUDGE = "estimate heater.py:model --baseline rig.json"


@pytest.mark.slow
def test_measured_heater_runs_need_no_flags(shell):
    for number, path in enumerate(sorted(shared("logs").glob("tclab*/*.csv"))):
        shutil.copy(path, f"run{number}.csv")
    learnt = shell.json("calibrate heater.py:model run[1-7].csv -o rig.json")
    assert learnt["runs"] == 7 and learnt["operating_point"] == "first-outputs"
    assert shell.run(f"{JUDGE} run0.csv").out.startswith("No change is detected (p = 0.")
    log = pd.read_csv("run0.csv")
    log.assign(Q1=log.Q1 / 0.7).to_csv("weak.csv", index=False)
    weak = shell.json(f"{JUDGE} weak.csv")
    low, high = weak["interval"]["power"]
    assert weak["changed"] == ["power"] and low < -0.3 < high < 0


def test_the_command_gives_the_numbers_of_python(shell):
    log = aemf.read_log("weak.csv", outputs="T1", inputs="Q1", time="Time")
    estimator = aemf.FaultEstimator(
        rigs.heater_model(), dt=1, baseline=aemf.Baseline.load("rig.json")
    )
    estimate, found = (
        estimator.estimate(log.relative_to(outputs="first")),
        shell.json(f"{JUDGE} weak.csv"),
    )
    assert list(found["faults"].values()) == pytest.approx(estimate.faults, rel=1e-9)
    assert found["verdict"] == estimate.diagnose().verdict


@pytest.mark.parametrize(
    "flags, detected",
    [
        ("--tolerance 5%", True),
        ("--tolerance 0.25", False),
        ("--tolerance power=25%", False),
        ("--tolerance 25% power=1%", True),
        ("--false-alarm-rate 1e-30", False),
    ],
)
def test_tolerances_and_rates(shell, flags, detected):
    assert shell.json(f"{JUDGE} weak.csv {flags}")["detected"] is detected


def test_a_log_may_be_piped(shell):
    log = Path("weak.csv").read_text()
    assert shell.run(f"{JUDGE} -", log).out == shell.run(f"{JUDGE} weak.csv").out
    assert "Standard input: row 2" in shell.refusal(f"{JUDGE} -", log.replace("\n0,", "\n0,x"))


def test_several_logs_each_have_their_own_room(shell):
    several = shell.json("estimate heater.py:model healthy1.csv healthy2.csv today.csv")
    assert several["operating_point"] == "first-outputs"
    assert abs(several["faults"]["power"]) < 0.03 and several["unexplained"] < 0.05


def test_a_baseline_remembers_offsets_and_hold(shell):
    for name in ("healthy1", "healthy2", "healthy3", "weak"):
        pd.read_csv(f"{name}.csv")[200:].to_csv(f"warm_{name}.csv", index=False)
    shell.run("calibrate heater.py:model warm_healthy*.csv -o rig.json --offsets T1 --hold foh")
    found = shell.json(f"{JUDGE} warm_weak.csv")
    assert found["offsets"]["T1"]["value"] == pytest.approx(20.8, abs=3)
    assert found["faults"]["power"] == pytest.approx(-0.2, abs=0.03)


@pytest.mark.parametrize("how", ["no time", "a slow clock"])
def test_a_log_takes_the_baselines_step(shell, how):
    log = pd.read_csv("today.csv")
    log = log.drop(columns="Time") if how == "no time" else log.assign(Time=log.Time * 1.001)
    log.to_csv("log.csv", index=False)
    found = shell.json(f"{JUDGE} log.csv")
    assert found["dt"] == 1 and not found["detected"]


def test_a_discrete_model_keeps_its_step_and_sees_gaps(shell):
    Path("rig.py").write_text("from heater import model\nsampled = model.sample(1)")
    log = pd.read_csv("weak.csv")
    log.drop(range(400, 460)).to_csv("gap.csv", index=False)
    log.assign(Time=log.Time * 3).to_csv("ticks.csv", index=False)
    for name, note in (("gap", "fall in gaps"), ("ticks", "was not used")):
        found = shell.json(f"estimate rig.py:sampled {name}.csv")
        assert note in " ".join(found["notes"])
        assert found["faults"]["power"] == pytest.approx(-0.2, abs=0.03)


def test_a_baseline_from_other_levels_asks_for_the_operating_point(shell):
    log = aemf.read_log("healthy1.csv", outputs="T1", inputs="Q1", time="Time")
    plain = aemf.FaultEstimator(rigs.heater_model(), dt=1)
    plain.calibrate(log.relative_to(outputs=22)).baseline.save("rig.json")
    assert "--operating-point" in shell.refusal(f"{JUDGE} weak.csv")
    assert np.isfinite(shell.json(f"{JUDGE} weak.csv --operating-point first-outputs")["p_value"])


@pytest.mark.parametrize(
    "line, message",
    [
        (f"{JUDGE} weak.csv --tolerance 5", "500 %"),
        (f"{JUDGE} weak.csv --tolerance five", "takes a number"),
        (f"{JUDGE} weak.csv --tolerance heat=5%", "'power', 'loss', 'lag'"),
        (f"{JUDGE} weak.csv ./weak.csv", "given twice"),
        (f"{JUDGE} weak.csv --report today.csv", "ends in .html"),
        (f"{JUDGE} weak.csv --report no/page.html", "folder does not exist"),
        ("estimate tclab weak.csv --baseline rig.json", "another model"),
        ("estimate tclab weak.csv --baseline today.csv", "baseline"),
        ("estimate dc_motor weak.csv", "--outputs for 'current', 'speed'"),
        ("calibrate heater.py:model -o healthy1.csv healthy2.csv", "left alone"),
        ("calibrate heater.py:model healthy1.csv none.csv -o rig.json", "none.csv"),
    ],
)
def test_a_mistake_changes_no_file(shell, lab, line, message):
    before = {path: path.read_bytes() for path in lab.glob("*.*")}
    assert message in shell.refusal(line)
    assert before == {path: path.read_bytes() for path in lab.glob("*.*")}


def test_all_logs_of_the_demo_include_its_plain_logs(shell):
    plain = shell.json("demo --logs plain")["files"]
    assert set(shell.json("demo --all-logs all")["files"]) > {*plain, "biased.csv", "month8.csv"}
    assert "biased.csv" not in plain
    for name in plain:
        assert Path("all", name).read_text() == Path("plain", name).read_text()


def test_the_demo_keeps_a_model_that_was_edited(shell):
    Path("heater.py").write_text("mine = 1")
    assert "left alone" in shell.refusal("demo --logs .")
    assert Path("heater.py").read_text() == "mine = 1"
