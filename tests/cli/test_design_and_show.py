import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import aemf
from tests.support import rigs
from tests.support.forms import FORMS, saved
from tests.support.reference import shared
from tests.support.separating import SHAFT


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_written_input_meets_its_limits_and_gives_the_precision(shell, rng):
    Path("rig.py").write_text("from tests.support.rigs import lag_model as model")
    limits = "--amplitude -1e-1 0.3 --slew 2 --precision 1% tau=0.2% --period 100"
    plan = shell.json(f"design rig.py:model --dt {rigs.LAG_DT} {limits} -o in.csv --plot in.png")
    time, u = pd.read_csv("in.csv").to_numpy().T
    assert time[-1] + rigs.LAG_DT == pytest.approx(plan["duration"]) and len(u) == plan["rows"]
    assert -0.1 <= u.min() < u.max() <= 0.3 and np.abs(np.diff(u)).max() <= 2 * rigs.LAG_DT + 1e-12
    model = rigs.lag_model()
    log = model.simulate(u, dt=rigs.LAG_DT, rng=rng)
    stderr = aemf.FaultEstimator(model, dt=rigs.LAG_DT).estimate(log).stderr
    assert stderr[1] == pytest.approx(0.002, rel=0.1) and stderr[0] < 0.01


def test_an_unstable_plant_is_designed_under_its_controller(shell):
    Path("rig.py").write_text(
        "import aemf, control\n"
        "model = aemf.DAESystem.from_parameters(lambda k, a: control.tf(k, [1, a, 0]),"
        " {'k': 2, 'a': 1})\n"
        "gain = control.tf(1, 1)"
    )
    line = "design rig.py:model --dt 0.1 --energy 60 -o in.csv --samples 7"
    assert "controller" in shell.refusal(line)
    for _ in range(2):  # it replaces its own file
        assert shell.json(f"{line} --controller rig.py:gain")["period"] == 63
    assert len(pd.read_csv("in.csv")) == 7


@pytest.mark.parametrize(
    "flags, message",
    [
        ("tclab --dt 1", "--amplitude"),
        ("tclab --amplitude 50", "--dt"),
        ("tclab --dt 1 --amplitude 9:1", "lower first"),
        ("tclab --dt 1 --amplitude Q2=1", "'Q1'"),
        ("tclab --dt 1 --amplitude 1 --precision 0", "more than 0"),
        ("pendulum --dt 0.01 --amplitude 1", "--period"),
        ("pendulum_cart --dt 0.05 --amplitude force=1", "torque"),
        ("tclab --dt 1 --amplitude 1 -o log.csv", "left alone"),
    ],
)
def test_a_design_is_refused(shell, flags, message):
    Path("log.csv").write_text("time,Q1,T1\n0,1,2\n")
    assert message in shell.refusal(f"design -o in.csv {flags}")
    assert [path.name for path in Path().iterdir()] == ["log.csv"]


@pytest.mark.parametrize("form", FORMS)
def test_show_lists_every_form(shell, form, tmp_path, rng):
    rows = np.c_[np.arange(40) * 0.5, rng.uniform(20, 30, 40).round(2), np.arange(40) % 7]
    path, (time, *_) = saved(form, rows, tmp_path)
    flags = {"xlsx": "--sheet log", "cp1251": "--time 0"}.get(form, "")
    found = shell.json(f"show {path.name} {flags if isinstance(time, str) else f'--time {time}'}")
    ranges = [(column["least"], column["most"]) for column in found["columns"]]
    assert pytest.approx((rows[:, 1].min(), rows[:, 1].max())) in ranges and (0, 6) in ranges
    assert (found["dt"], found["samples"]) == (0.5, 40)


def test_show_says_what_is_wrong_with_a_column_and_lists_the_others(shell):
    Path("log.csv").write_text("mode,y,z\nidle,1,\nrun,2,5\nrun,4,6\n")
    found = shell.json("show log.csv")
    mode, y, z = found["columns"]
    assert mode["remark"] == "text" and y["most"] == 4 and "1 empty" in z["remark"]
    assert found["dt"] is None and "--time" in found["notes"][0]
    assert "cannot open" in shell.refusal("show none.csv")


def test_show_finds_the_header_beside_an_unnamed_index(shell):
    pd.DataFrame({"t": [0, 0.5, 1], "y": [1, 2, 4]}).to_csv("log.csv")
    found = shell.json("show log.csv")
    assert [column["name"] for column in found["columns"]] == ["", "t", "y"] and found["dt"] == 0.5


@pytest.mark.parametrize(
    "name, dt",
    [
        ("logs/pendulum/data_measured.csv", 0.005),
        ("files/made/structure_with_time.mat", 0.5),
        ("files/made/serial_boot_noise.txt", 0.01),
        ("files/made/unit_first.csv", 60),
        ("files/labview/multi_time_column.lvm", 1.953e-5),
    ],
)
def test_show_finds_the_step_of_public_files(shell, name, dt):
    assert shell.json(f"show {shared(name)}")["dt"] == pytest.approx(dt, rel=1e-3)


def test_a_number_with_an_exponent_is_no_date(shell):
    Path("log.csv").write_text("t,y\n0,7.45e-06\n1.25e-06,2\n2.50e-06,3\n")
    found = shell.json("show log.csv")
    assert found["dt"] == pytest.approx(1.25e-6) and found["columns"][1]["least"] == 7.45e-6


def test_show_takes_a_large_piped_log_with_dates_words_and_one_bad_cell(shell):
    count = 30_000
    stamps = pd.date_range("2026-03-01", periods=count, freq="2s")
    log = pd.DataFrame({"timestamp": stamps, "y": np.arange(count), "mode": "run", "z": "1"})
    log.loc[count - 9, "z"] = "oops"
    found = json.loads(shell.run("show - --json", log.to_csv(index=False)).out)
    time, y, mode, z = found["columns"]
    assert (time["remark"], mode["remark"]) == ("dates or times", "text") and "oops" in z["remark"]
    assert (y["most"], found["dt"], found["samples"]) == (count - 1, 2, count)


def test_show_lists_a_measured_mat_file(shell):
    text = shell.run(f"show {shared('logs', 'emps', 'DATA_EMPS.mat')}").out
    assert "24841 samples" in text and "sample time of 0.001 s" in text and "vir" in text


def test_an_ambiguous_log_leads_to_the_input_that_settles_it(shell, rng):
    Path("rig.py").write_text(
        "from tests.support.separating import SHAFT\nmodel = SHAFT.estimator().system"
    )

    def log(name, inputs):
        SHAFT.record({"k": -0.04}, inputs, rng).to_pandas().set_axis(["y", "u"], axis=1).to_csv(
            name
        )

    log("first.csv", 0.35 * np.sin(0.42 * np.arange(300)))
    line = "design rig.py:model --separate first.csv --amplitude 1 --period 100 -o in.csv"
    plan = shell.json(f"{line} --confidence 99.9%")
    assert plan["criterion"] == "separation" and "leaves it open" in plan["ranking"]["verdict"]
    log("second.csv", pd.read_csv("in.csv")["u"].to_numpy())
    ranking = shell.json("estimate rig.py:model first.csv second.csv --operating-point zero")[
        "ranking"
    ]
    assert [x["causes"] for x in ranking["explanations"] if x["plausible"]] == [["k"]]


@pytest.mark.slow
def test_causes_that_no_input_separates_are_refused_with_a_sensor(shell):
    shell.run("demo --logs .")
    line = "design heater.py:model --separate weak.csv --amplitude 0:100 -o in.csv"
    shell.run(
        "calibrate heater.py:model healthy1.csv healthy2.csv healthy3.csv healthy4.csv -o rig.json"
    )
    refusal = shell.refusal(f"{line} --baseline rig.json")
    assert "check 'Q1' with a second instrument" in refusal and "healthy runs" not in refusal


@pytest.mark.parametrize("flags", ["", "--plot in.png"])
def test_a_full_disk_leaves_the_old_files(shell, tmp_path, monkeypatch, flags):
    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.chdir(tmp_path)
    line = f"design tclab --dt 5 --period 40 --energy 1e5 -o in.csv {flags}"
    shell.run(line)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(os, "fsync", fail)
    assert "No space" in shell.refusal(line.replace("1e5", "4e5"))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert "too many for a file" in shell.refusal(
        f"{line.split(' --plot')[0]} --samples 10000000000"
    )
