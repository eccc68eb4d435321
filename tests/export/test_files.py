"""The files that an export writes, and those that it must leave alone."""

import os
import subprocess

import control
import numpy as np
import pytest

import aemf
from aemf import AemfError, export_c
from tests.support import gantry
from tests.support.compiled import STRICT, call, require

HEATER = aemf.FaultEstimator(aemf.examples.tclab(), dt=1, window=300)
HOSTILE = ['*/ "\\\n#error ??/', "a-b", "a b", "温度", "<b>|%s%n", "monitor_step", "x" * 5000]


def test_hostile_names_come_out_as_they_went_in_also_from_c_plus_plus(tmp_path):
    require("g++")
    plant = control.ss(-1, 1, 1, 0, inputs="in/*", outputs='=y"')
    faults = {name: {"A": 1.0 + place} for place, name in enumerate(HOSTILE)}
    estimator = aemf.FaultEstimator(aemf.DAESystem.from_state_space(plant, faults), dt=1, window=50)
    *_, page = export_c(estimator, tmp_path, name="Rig2")
    export_c(HEATER, tmp_path, precision="single")  # two monitors in one program
    (tmp_path / "main.cpp").write_text(
        '#include <cstdio>\n#include "Rig2.h"\n#include "monitor.h"\n'
        'int main() { for (int i = 0; i < RIG2_FAULTS; i++) printf("%s\\1", Rig2_cause_name(i));\n'
        "return monitor_cause_name(-1)[0] + (RIG2_CAUSE_A_B == RIG2_CAUSE_A_B_2); }"
    )
    call(
        "g++", *STRICT, "-trigraphs", "Rig2.c", "monitor.c", "main.cpp", "-o", "main", cwd=tmp_path
    )
    assert call("./main", cwd=tmp_path).split("\1")[:-1] == [name[:400] for name in HOSTILE]
    assert "<b>" not in page.read_text("utf-8") and "温度" in page.read_text("utf-8")


@pytest.mark.parametrize("precision", ["double", "single"])
def test_it_has_no_global_state_and_needs_only_libm(tmp_path, precision):
    require("gcc", "nm")
    export_c(HEATER, tmp_path, precision=precision)
    call("gcc", "-std=c99", *STRICT, "-fno-stack-protector", "-c", "monitor.c", cwd=tmp_path)
    symbols = [line.split()[-2:] for line in call("nm", "monitor.o", cwd=tmp_path).splitlines()]
    of_libm = {
        name + "f" * (precision == "single") for name in ("ceil", "exp", "floor", "log1p", "sqrt")
    }
    assert {kind.upper() for kind, _ in symbols} == {"T", "R", "U"}
    assert {name for kind, name in symbols if kind == "U"} <= of_libm
    assert all(name.startswith("monitor_") for kind, name in symbols if kind == "T")
    fast = subprocess.run(
        ["gcc", "-ffast-math", "-c", "monitor.c"], cwd=tmp_path, capture_output=True
    )
    assert b"must see NaN" in fast.stderr


def test_it_needs_no_compiler_and_replaces_only_its_own_files(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    header, source, *_ = export_c(HEATER, tmp_path / "new" / "folder")
    header.write_bytes(header.read_bytes().replace(b"\n", b"\r\n"))
    export_c(HEATER, header.parent, precision="single")
    assert "IS_SINGLE 1" in header.read_text()
    for text in (source.read_text() + "/* mine */", "int main;", ""):
        source.write_text(text)
        with pytest.raises(AemfError, match="monitor.c exists.*Nothing was written"):
            export_c(HEATER, header.parent)
        assert source.read_text() == text and "IS_SINGLE 1" in header.read_text()
    source.unlink()
    os.symlink(tmp_path / "elsewhere", source)
    with pytest.raises(AemfError, match="monitor.c exists"):
        export_c(HEATER, header.parent)
    with pytest.raises(AemfError, match="Cannot write into"):
        export_c(HEATER, header)


@pytest.mark.parametrize(
    "options, message",
    [
        *(({"name": name}, "C identifier") for name in ("../x", "9a", "a b", "math", "", "a_", 3)),
        ({"name": "start"}, "start_monitor"),
        ({"precision": "half"}, "precision"),
        ({"false_alarm_every": 0.1}, "less than a sample"),
        ({"tolerance": {"Uz": 0.1}}, "'Uz'"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(tmp_path, options, message):
    with pytest.raises(AemfError, match=message):
        export_c(HEATER, tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


def test_plants_that_it_cannot_serve_are_refused(tmp_path):
    lab, cart = aemf.examples.tclab(), aemf.examples.nonlinear_cart()
    cases = {
        "linearize": aemf.FaultEstimator(cart, dt=0.05, window=100),
        "needs a window": aemf.FaultEstimator(lab, dt=1),
        'method="optimal"': aemf.FaultEstimator(lab, dt=1, window=99, method="polynomial"),
        "too coarse.*'x' reaches": aemf.FaultEstimator(
            aemf.examples.gantry(), dt=gantry.DT, window=2500
        ),
    }
    for message, estimator in cases.items():
        with pytest.raises(AemfError, match=message):
            export_c(estimator, tmp_path, precision="single")
    assert np.size(export_c(estimator, tmp_path)) == 4
