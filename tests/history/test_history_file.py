"""The CSV file of a history, also after a spreadsheet has had it."""

import os
import re
from pathlib import Path

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import aemf
from aemf import AemfError, History
from tests.support import life

#: Written by the first release of the format. It must load for good: never write it again.
VERSION_1 = Path(__file__).with_name("history_version_1.csv")


def test_a_version_1_file_gives_what_it_gave(tmp_path):
    history = History.load(VERSION_1)
    frame = history.to_pandas()
    assert history.names == ("R", "K", "b") and len(history) == 20
    assert str(frame.index[1]) == "2025-01-13 08:30:00" and frame.familiar.sum() == 19
    assert_allclose(
        frame.iloc[1][["K", "K stderr", "temperature"]].astype(float),
        [-0.0022023, 0.0019143, 27.8],
        rtol=1e-4,
    )
    history.save(tmp_path / "again.csv")
    assert (tmp_path / "again.csv").read_text("utf-8") == VERSION_1.read_text("utf-8")


def german(text):
    return re.sub(r"(\d)\.(\d)", r"\1,\2", text.replace(",", ";"))


def in_per_cent(text):
    return re.sub(r",(-?0\.\d+)", lambda found: f",{100 * float(found[1]):.6f}%", text)


def resorted(text):
    frame = pd.read_csv(VERSION_1, dtype=str)
    return frame[frame.columns[::-1]][::-1].to_csv(index=False, quoting=1)


@pytest.mark.parametrize(
    "change, encoding",
    [
        (german, "cp1252"),
        (lambda text: "sep=;\n" + german(text), "utf-8-sig"),
        (lambda text: text.replace(",", "\t"), "utf-16"),
        (
            lambda text: re.sub(r"(?<=,)-?\d\.\d+(e-\d+)?", lambda x: f"{float(x[0]):.6E}", text),
            "ascii",
        ),
        (lambda text: re.sub(r"2025-(\d\d)-(\d\d)", r"\1/\2/25", text), "ascii"),
        (lambda text: text.replace("yes", "TRUE").replace(",no,", ",FALSE,"), "ascii"),
        (lambda text: text.replace("\n", ",,\n") + ",,,,\n\n", "ascii"),
        (lambda text: text.replace("stderr", "STDERR").replace("(", "（"), "utf-8"),
        (in_per_cent, "ascii"),
        (resorted, "ascii"),
    ],
)
def test_a_spreadsheet_may_save_it_another_way(tmp_path, change, encoding):
    (tmp_path / "rig.csv").write_text(change(VERSION_1.read_text()), encoding, newline="\r\n")
    loaded, original = (History.load(x).to_pandas() for x in (tmp_path / "rig.csv", VERSION_1))
    pd.testing.assert_frame_equal(loaded, original, check_like=True, atol=1e-8, rtol=1e-5)


def test_a_workbook_gives_it_back(tmp_path):
    pytest.importorskip("openpyxl")
    pd.read_csv(VERSION_1).to_excel(tmp_path / "rig.xlsx", index=False)
    pd.read_excel(tmp_path / "rig.xlsx").to_csv(tmp_path / "rig.csv", index=False)
    assert_allclose(History.load(tmp_path / "rig.csv").faults, History.load(VERSION_1).faults)


def test_what_the_user_has_added_is_kept(tmp_path):
    header, first, *rest = VERSION_1.read_text().splitlines()
    lines = [
        "Prüfstand 3",
        f"{header},remark",
        f'{first},"new brushes, ""hard"""',
        *rest,
        "mean,,1",
    ]
    (tmp_path / "rig.csv").write_text("\n".join(lines), "cp1252")
    History.load(tmp_path / "rig.csv").save(tmp_path / "rig.csv")
    text = (tmp_path / "rig.csv").read_text("utf-8-sig")
    assert text.startswith("Prüfstand 3\n") and text.endswith("mean,,1\n")
    assert History.load(tmp_path / "rig.csv").to_pandas().remark.iloc[0] == 'new brushes, "hard"'


def test_any_name_comes_back_and_is_no_formula(rng, tmp_path):
    names = ["=SUM(A1)", "time", "µ, stderr", "-leak"]

    def plant(**p):
        return control.ss([], [], [], [[p[name] for name in names]])

    model = aemf.DAESystem.from_parameters(plant, dict.fromkeys(names, 1.0), absolute={"-leak": 1})
    estimator, history = aemf.FaultEstimator(model, dt=1), History()
    estimate = estimator.estimate(estimator.simulate(rng.normal(size=(4, 200))).under(**{"@T": 3}))
    history.add(estimate)
    history.save(tmp_path / "rig.csv")
    assert not any(name[0] in "=+-@" for name in pd.read_csv(tmp_path / "rig.csv").columns)
    loaded = History.load(tmp_path / "rig.csv")
    assert loaded.to_pandas().equals(history.to_pandas()) and str(loaded) == str(history)
    loaded.add(estimate)
    assert len(loaded) == 2


def test_a_loaded_history_knows_its_baseline(rng, tmp_path):
    record = life.motor_record(rng, 30)
    life.warm_motor().history([record]).save(tmp_path / "rig.csv")
    life.warm_motor().baseline.save(tmp_path / "rig.json")
    baseline, history = (
        aemf.Baseline.load(tmp_path / "rig.json"),
        History.load(tmp_path / "rig.csv"),
    )
    history.add(
        aemf.FaultEstimator(life.motor_model(), dt=0.002, baseline=baseline).estimate(record)
    )
    with pytest.raises(AemfError, match="begin a new history"):
        history.add(life.cold_motor().estimate(record))
    assert len(history) == 2


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    (tmp_path / "rig.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(AemfError, match="No space"):
        History.load(VERSION_1).save(tmp_path / "rig.csv")
    assert (tmp_path / "rig.csv").read_text() == "old" and os.listdir(tmp_path) == ["rig.csv"]


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda text: text.replace("history 1", "history 2"), "version 2, which is newer"),
        (lambda text: text[:-120], "row 21 is cut short"),
        (lambda text: text.replace(",K,", ",k,"), "has the column 'K stderr', but not 'K'"),
        (lambda text: text.replace(",K,", ",R,"), "two columns called 'R'"),
        (lambda text: text.replace(",yes,", ",maybe,", 1), "row 2, column 'familiar': 'maybe'"),
        (lambda text: re.sub(r"\n[\d.]+,", "\n,", text, count=1), "row 2, column 'time'"),
        (lambda text: text.replace(",yes,b", ",yes,c", 1), "different baselines"),
        (lambda text: "time,y,u\n0,1,2\n", "not an aemf history"),
        (lambda text: "", "not an aemf history"),
    ],
)
def test_damage_is_named(tmp_path, change, message):
    (tmp_path / "rig.csv").write_text(change(VERSION_1.read_text()))
    with pytest.raises(AemfError, match=message):
        History.load(tmp_path / "rig.csv")


def test_no_changed_byte_gives_another_kind_of_error(rng, tmp_path):
    data, refused = VERSION_1.read_bytes(), 0
    for position in rng.integers(len(data), size=200):
        changed = bytearray(data)
        changed[position] = rng.choice(list(b'-e";,\n\0 \xff'))
        (tmp_path / "rig.csv").write_bytes(changed)
        try:
            assert np.isfinite(History.load(tmp_path / "rig.csv").times).all()
        except AemfError:
            refused += 1
    assert refused > 50
