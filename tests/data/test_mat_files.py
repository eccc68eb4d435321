"""MAT files: nested, from Simulink, with objects, and of -v7.3."""

import struct
import sys
import zlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from aemf import AemfError, read_log
from tests.support.reference import shared

T, Y, U = np.arange(12) * 50.0, 20 + np.arange(12) / 4, np.repeat([50.0, 0, 50], 4)


def cell(*entries):
    cells = np.empty(len(entries), object)
    cells[:] = list(entries)
    return cells


def structs(**fields):
    return np.array(list(zip(*fields.values())), [(name, object) for name in fields])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.mat"


@pytest.mark.parametrize(
    ("contents", "given"),
    [
        ({"a": cell("note", {"b": cell({"t_s": T, "y": Y}, {"u": U})})}, {"time": "t_s"}),
        ({"a": cell({"y": -Y}, {"y": Y}), "u": U}, {"outputs": "a{2}.y", "dt": 50}),
        ({"run": structs(y=[-Y, Y]), "u": U}, {"outputs": "run(2).y", "dt": 50}),
        ({"rows": structs(sec=T, y=Y, u=U)}, {"time": "sec"}),
        ({"tout": T, "yout": np.c_[U, Y]}, {"outputs": [1], "inputs": [0]}),
        (
            {"out": {"tout": T, "yout": np.c_[U, Y], "xout": np.c_[T, T]}},
            {"outputs": "yout(:,2)", "inputs": "out.yout(:,1)", "time": "tout"},
        ),
        ({"scope": {"time": T, "signals": structs(values=[U, Y], label=["u", "y"])}}, {}),
        (
            {"yout": {"time": T, "signals": {"values": np.array([[U], [Y]])}}},
            {"outputs": "yout(:,2)", "inputs": "yout(:,1)"},
        ),
    ],
)
def test_columns_at_any_depth(path, contents, given):
    savemat(path, contents, do_compression=True)
    record = read_log(path, **{"outputs": "y", "inputs": "u", **given})
    assert record.dt == 50
    assert_array_equal([*record.outputs, *record.inputs], [Y, U])


def test_errors_list_the_paths_that_exist(path):
    savemat(path, {"a": cell({"y": Y}, {"y": U}), "m": np.c_[Y, U]})
    with pytest.raises(AemfError, match=r"no column 'z'. It has 'a\{1\}.y', 'a\{2\}.y', 'm\(:,1\)"):
        read_log(path, outputs="z", inputs=None, dt=1)
    with pytest.raises(AemfError, match=r"'a\{1\}.y', 'a\{2\}.y' all match"):
        read_log(path, outputs="y", inputs=None, dt=1)


def test_signals_with_different_times_keep_them(path):
    y, u = ({"time": t, "signals": {"values": Y}} for t in (T, 2 * T))
    savemat(path, {"y": y, "u": u})
    record = read_log(path, outputs="y", inputs="u")
    np.testing.assert_allclose(record.inputs[0], np.repeat(Y, 2)[: len(Y)])
    np.testing.assert_allclose(record.outputs[0], Y)


def test_a_huge_variable_is_not_unpacked_and_blocks_only_itself(path):
    savemat(path, {"big": {"z": np.zeros(300)}})
    element = bytearray(path.read_bytes()[128:])
    element[4:8] = struct.pack("<I", 3 * 2**29)
    savemat(path, {"log": {"y": Y}})
    packed = zlib.compress(element)
    path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(packed)) + packed)
    assert_array_equal(read_log(path, outputs="y", inputs=None, dt=1).outputs[0], Y)
    with pytest.raises(AemfError, match="1,536 MiB, is past the limit"):
        read_log(path, outputs="big.z", inputs=None, dt=1)


def test_a_timetable_that_matlab_wrote():
    pytest.importorskip("matio")
    path = shared("files", "matlab", "test_tables_v7.mat")
    record = read_log(path, outputs="timetable_from_sample_rate.data1", inputs=None)
    assert (record.dt, len(record)) == (1e-4, 3)


def test_a_table_and_a_struct_of_version_7_3(path):
    matio = pytest.importorskip("matio")
    table = pd.DataFrame({"Time": pd.to_timedelta(T / 100, "s"), "y": Y})
    matio.save_to_mat(path, {"log": table, "rig": {"u": U[:, None]}}, version="v7.3")
    record = read_log(path, outputs="y", inputs="rig.u", time="Time")
    assert record.dt == 0.5
    assert_array_equal([*record.outputs, *record.inputs], [Y, U])


def test_dates_in_a_file_of_version_7_3_that_matlab_wrote():
    pytest.importorskip("matio")
    with pytest.raises(AemfError, match="no column 'y'. It has .*'dt_vector'"):
        read_log(shared("files", "matlab", "test_time_v73.mat"), outputs="y", inputs=None, dt=1)


@pytest.mark.parametrize(
    ("name", "column"), [("test_tables_v7.mat", "table_numeric.Var1"), ("test_time_v73.mat", "y")]
)
def test_without_its_library_the_error_names_the_extra(name, column, monkeypatch):
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(AemfError, match=r"pip install 'aemf\[files\]'"):
        read_log(shared("files", "matlab", name), outputs=column, inputs=None, dt=1)
