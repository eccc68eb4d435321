import json

import numpy as np
import pytest

import aemf
from aemf.cli import main
from tests.support.forms import FORMS, saved
from tests.support.marks import slow
from tests.support.nonlinear import swing_record
from tests.support.reference import DT, SMALL, shared

FITS = {"tclab_sine_test_5min_period.csv": (0.0417, 6.146), "tclab_step_test.csv": (0.0410, 5.972)}
COLUMNS = ["--outputs", "T1", "--inputs", "Q1", "--time", "Time"]


@pytest.fixture
def estimate(capsys):
    def call(*words):
        assert main(["estimate", *map(str, words), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return call


def test_demo(capsys, tmp_path):
    assert main(["demo", "--plot", str(tmp_path / "demo.png")]) == 0
    rows = [line.replace("%", "").split() for line in capsys.readouterr().out.splitlines()[3:6]]
    true, found, stderr = np.array([row[1:4] for row in rows], float).T / 100
    assert (true == SMALL).all() and (np.abs(found - true) < 3 * stderr).all()
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


SINE, STEP = FITS
HIGH, LOW = (1.2, 0.8, 1.2), (0.8, 1.2, 0.8)


@pytest.mark.parametrize(
    "name, off", [(SINE, HIGH), (STEP, LOW), slow(SINE, LOW), slow(STEP, HIGH)]
)
def test_the_measured_heater(name, off, estimate, tmp_path):
    Ua, CpH, CpS = np.multiply(off, [0.041705, 6.0274, 0.17136])
    (tmp_path / "rig.py").write_text(
        f"import aemf\nmodel = aemf.examples.tclab(Ua={Ua}, CpH={CpH}, CpS={CpS})"
    )
    result = estimate(
        f"{tmp_path}/rig.py:model",
        shared("logs", "tclab", name),
        *COLUMNS,
        "--plot",
        tmp_path / "a.svg",
    )
    assert result["parameters"]["Ua"]["value"] == pytest.approx(FITS[name][0], rel=0.03)
    assert result["parameters"]["CpH"]["value"] == pytest.approx(FITS[name][1], rel=0.1)
    assert result["coloured"] and "coloured" in result["notes"][0]
    assert "relative to their first sample" in " ".join(result["notes"])


@pytest.mark.slow
@pytest.mark.parametrize("name", [SINE, STEP])
def test_a_heater_log_in_every_form(name, estimate, tmp_path):
    path = shared("logs", "tclab", name)
    point = ["--operating-point", "first-outputs"]
    rows = np.genfromtxt(path, delimiter=",", skip_header=1)[:, [0, 1, 3]]
    expected = estimate("tclab", path, *COLUMNS, *point)["faults"]
    for form in FORMS:
        path, (time, y, u) = saved(form, rows, tmp_path)
        found = estimate("tclab", path, "--outputs", y, "--inputs", u, "--time", time, *point)
        assert found["faults"] == pytest.approx(expected, abs=1e-5), form


def test_a_log_about_zero_is_left_alone_and_matched_by_name(estimate, log, rng, tmp_path):
    record = log(400, rng=rng)
    np.savez(
        tmp_path / "log.npz",
        angle=record.outputs[1],
        v=record.outputs[0],
        a=record.inputs[0],
        b=record.inputs[1],
    )
    result = estimate(
        "pendulum_cart",
        tmp_path / "log.npz",
        "--outputs",
        "angle",
        "v",
        "--inputs",
        "torque=b",
        "a",
        "--dt",
        DT,
    )
    errors = np.array(list(result["faults"].values())) - SMALL
    assert (np.abs(errors) < 3 * np.array(list(result["stderr"].values()))).all()
    assert "first sample" not in " ".join(result["notes"])


@pytest.mark.parametrize(
    "words, message",
    [
        ([], "required"),
        (["estimate", "boiler", "log.csv", *COLUMNS], "MODEL must be one of"),
        (["estimate", "none.py:x", "log.csv", *COLUMNS], "no model file"),
        (["estimate", "rig.py:other", "log.csv", *COLUMNS], "does not define 'other'"),
        (["estimate", "rig.py:number", "log.csv", *COLUMNS], "not a DAESystem"),
        (["estimate", "rig.py:broken", "log.csv", *COLUMNS], "ZeroDivisionError"),
        (["estimate", "tclab", "none.csv", *COLUMNS], "cannot open"),
        (["estimate", "tclab", "timeless.csv"], "--time"),
        (["estimate", "pendulum_cart", "log.csv", *COLUMNS], "'velocity', 'angle'"),
        (["estimate", "tclab", "log.csv", *COLUMNS], "too short"),
        (["demo", "--plot", "nowhere/a.png"], "Cannot write"),
    ],
)
def test_a_mistake_gives_one_line(words, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rig.py").write_text("number = 1\nbroken = lambda: 1 / 0")
    (tmp_path / "log.csv").write_text("Time,T1,Q1\n0,1,1\n1,2,1")
    (tmp_path / "timeless.csv").write_text("n,T1,Q1\n0,1,1\n1,2,1")
    assert main(words) == 2
    printed = capsys.readouterr()
    assert message in printed.err and printed.err.count("\n") == 1 and not printed.out


def test_a_nonlinear_model_from_a_file(estimate, tmp_path):
    (tmp_path / "rig.py").write_text("from tests.support.nonlinear import swing_model as model")
    swing_record(0, 300, (0.2, 0, 0)).to_pandas().to_csv(tmp_path / "log.csv")
    columns = ["--outputs", "1", "--inputs", "2", "--time", "time"]
    result = estimate(f"{tmp_path}/rig.py:model", tmp_path / "log.csv", *columns)
    assert result["faults"]["G"] == pytest.approx(0.2, abs=0.005)
    assert not any("relative" in note for note in result["notes"])


def test_json_stays_valid_when_the_model_prints_and_shows_the_files_own_step(estimate, tmp_path):
    (tmp_path / "rig.py").write_text("import aemf\nprint('hello')\nmodel = aemf.examples.tclab()")
    log = aemf.examples.tclab().simulate([0] * 9 + [80] * 200, dt=2, rng=0).to_pandas()
    (tmp_path / "log.csv").write_text("Sample time: 2 s\n" + log.to_csv(index=False))
    result = estimate(f"{tmp_path}/rig.py:model", tmp_path / "log.csv", *COLUMNS[:4])
    assert result["dt"] == 2 and any("sample time of 2 s" in note for note in result["notes"])


def test_a_plot_format_that_lacks_its_program_is_one_line(capsys, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert main(["demo", "--plot", str(tmp_path / "a.pgf")]) == 2
    assert capsys.readouterr().err.count("\n") == 1 and not (tmp_path / "a.pgf").exists()


@pytest.mark.slow
def test_a_known_start_is_held_to(lab, shell):
    line = "estimate heater.py:model weak.csv --operating-point first-outputs"
    right, wrong = (shell.json(f"{line} --start {state}") for state in ("0,nan", "9,9"))
    assert wrong["noise_level"] > 3 * right["noise_level"]
    assert "has 2 states" in shell.refusal(line + " --start 0,0,0")
