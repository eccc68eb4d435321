"""Signals on their own clocks: merged rows, long tables, series, and the files of loggers."""

import sys
from unittest import mock

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import aemf
from aemf import AemfError, AemfWarning, read_log
from aemf.cli import main
from aemf.data import table
from aemf.data.record import rows_of
from aemf.data.text import blocks, reading
from tests.support import loggers

YU = {"outputs": "y", "inputs": "u"}
LONG = {"time": "time", "names": "entity", "values": "state"}
LAG = aemf.DAESystem.from_parameters(
    lambda K, tau: control.tf(K, [tau, 1], inputs="u", outputs="y"),
    {"K": 2, "tau": 0.5},
    noise_std=0.02,
)


def experiment(late=0, y_every=10, u_every=20, length=10_000):
    """The lag with 10 % less gain, exactly sampled each millisecond."""
    random, a = np.random.default_rng(0), np.exp(-0.002)
    steps = -(-length // u_every)
    levels = np.repeat(random.choice([-1.0, 1], steps), 300 // u_every)[:steps]
    t, u = np.arange(length) / 1000, np.repeat(levels * random.uniform(0.5, 1, steps), u_every)
    y = lfilter([0, 1.8 * (1 - a)], [1, -a], u[:length]) + 0.02 * random.standard_normal(length)
    return {"u": (t[::u_every], u[:length:u_every]), "y": (t[late::y_every], y[late::y_every])}


def estimate_of(record):
    return aemf.FaultEstimator(LAG, dt=record.dt).estimate(record)


def saved(frame, path):
    frame.to_csv(path, index=False)
    return path


FORMS = {
    "merged rows": lambda x, at: (saved(loggers.merged_rows(x), at / "a.csv"), {"time": "time"}),
    "long table": lambda x, at: (saved(loggers.long_table(x), at / "a.csv"), LONG),
    "long frame": lambda x, at: (loggers.long_table(x).sort_values("time"), LONG),
    "newest first": lambda x, at: (loggers.long_table(x)[::-1], LONG),
    "series": lambda x, at: (loggers.series(x), {}),
    "TDMS": lambda x, at: (loggers.tdms(at / "a.tdms", x), {}),
    "MDF 4": lambda x, at: (loggers.mdf(at / "a.mf4", x, compression=2), {}),
    "MDF 3": lambda x, at: (loggers.mdf(at / "a.mdf", x, "3.30"), {}),
    "ULog": lambda x, at: (loggers.ulog(at / "a.ulg", x), {}),
    "ROS 1": lambda x, at: (loggers.bag(at / "a.bag", x), {}),
    "ROS 2": lambda x, at: (loggers.bag(at / "a", x), {}),
    "MCAP": lambda x, at: (next(loggers.bag(at / "a", x, mcap=True).glob("*.mcap")), {}),
}
BINARY = ["TDMS", "MDF 4", "ULog", "ROS 1", "MCAP"]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_wide_tables_estimate(form, tmp_path):
    signals = experiment()
    wide = pd.DataFrame({"time": signals["y"][0], "y": signals["y"][1]})
    wide["u"] = np.repeat(signals["u"][1], 2)
    expected = estimate_of(read_log(saved(wide, tmp_path / "wide.csv"), **YU, time="time"))
    log, options = FORMS[form](signals, tmp_path)
    record = read_log(log, **YU, **options)
    assert (record.dt, len(record), record.missing) == (0.01, 1000, None)
    assert_allclose(estimate_of(record).faults, expected.faults, atol=1e-9)
    assert_allclose(estimate_of(record).stderr, expected.stderr, rtol=1e-6)


@pytest.mark.parametrize("late", [0, 3])
@pytest.mark.parametrize("fills_forward", [False, True])
def test_L1_an_input_holds_until_its_next_row(late, fills_forward):
    log = loggers.merged_rows(experiment(late, length=30_000))
    log = log.assign(u=log.u.ffill()) if fills_forward else log
    estimate = estimate_of(read_log(log, **YU, time="time", missing="bridge"))
    assert_allclose(estimate.faults, [-0.1, 0], atol=0.002)
    assert_allclose(estimate.stderr, [0.0005, 0.001], rtol=0.2)
    assert estimate.diagnose().changed == ("K",)


@pytest.mark.parametrize(
    ("late", "y_every", "u_every"), [(3, 10, 20), (7, 50, 4), (0, 30, 20), (5, 17, 100)]
)
def test_any_rates_give_the_truth(late, y_every, u_every):
    signals = experiment(late, y_every, u_every)
    joined = pd.concat(loggers.series(signals), axis=1, sort=True).rename_axis("time")
    for log in (loggers.series(signals), joined):
        record = read_log(log, **YU)
        estimate = estimate_of(record)
        assert record.dt == pytest.approx(y_every / 1000)
        assert (np.abs(estimate.faults - [-0.1, 0]) < 3.5 * estimate.stderr).all()
        assert estimate.diagnose().explained


def test_outputs_at_random_times_count_there_and_the_input_is_known_in_their_gaps():
    signals, random = experiment(y_every=1), np.random.default_rng(1)
    kept = np.sort(random.choice(np.r_[:4000, 5000:10_000], 600, replace=False))
    signals["y"] = tuple(x[kept] for x in signals["y"])
    record = read_log(loggers.series(signals), **YU)
    assert not record.missing[1].any() and not np.isnan(rows_of(record).inputs).any()
    estimate = estimate_of(record)
    assert (np.abs(estimate.faults - [-0.1, 0]) < 3.5 * estimate.stderr).all()
    assert (estimate.stderr < 0.003).all()


def test_a_slow_output_is_missing_between_its_readings_and_a_condition_holds():
    log = {
        "fast": pd.Series(np.arange(10.0), index=np.arange(10) / 10),
        "slow": pd.Series([5.0, 6.0], index=[0.2, 0.7]),
        "u": pd.Series([1.0, 2.0], index=[-3, 0.45]),
        "oil": pd.Series([40.0, 41.0], index=[0.3, 0.8]),
    }
    record = read_log(log, outputs=["fast", "slow"], inputs="u", conditions="oil")
    assert_array_equal(np.flatnonzero(~record.missing[1]), [2, 7])
    assert_allclose(record.inputs[0], [1, 1, 1, 1, 1.5, 2, 2, 2, 2, 2])
    assert_allclose(record.conditions["oil"], [40] * 8 + [41] * 2)


def test_readings_from_before_the_input_is_known_are_skipped_with_a_note():
    signals = experiment()
    signals["u"] = tuple(x[5:] for x in signals["u"])
    record = read_log(loggers.series(signals), **YU)
    assert len(record) == 990 and "Skipped 10 reading(s)" in record.notes[0]


def test_a_steady_input_that_pauses_is_held_with_a_warning():
    signals = experiment()
    signals["u"] = tuple(np.delete(x, np.s_[100:200]) for x in signals["u"])
    with pytest.warns(AemfWarning, match="no row for 2.02 s from t = 1.98 s"):
        assert np.ptp(read_log(loggers.series(signals), **YU).inputs[0, 198:400]) == 0


def test_a_few_lost_inputs_in_a_wide_table_stay_lost():
    wide = pd.DataFrame({"t": np.arange(500.0), "y": 1.0, "u": 2.0})
    wide.loc[::7, "u"] = wide.loc[200:450, "u"] = np.nan
    record = read_log(wide, **YU, time="t", missing="bridge")
    assert_array_equal(record.missing[1], wide.u.isna())


def test_groups_with_dates_in_any_zone_and_their_channels_labels():
    signals, start = experiment(3), pd.Timestamp("2025-03-01", tz="UTC")
    log = {
        group: pd.DataFrame({name: x}, (start + pd.to_timedelta(t, "s")).tz_convert(zone))
        for (name, (t, x)), group, zone in zip(signals.items(), "ab", ["UTC", "Asia/Tokyo"])
    }
    found = estimate_of(read_log(log, outputs="b/y", inputs="a/u"))
    assert_allclose(found.faults, estimate_of(read_log(loggers.series(signals), **YU)).faults, 1e-5)


@pytest.mark.parametrize(
    ("u", "message"),
    [
        (pd.Series([1.0, 2, 3], index=[100, 101, 102.0]), "'y' ends 96 s before 'u' begins"),
        (pd.Series([1.0, 2, 3], index=[0, 2, 1.0]), "row 3.*time must increase"),
        (pd.Series([1.0, 2], index=pd.to_datetime(["2025", "2026"])), "'y' numbers, 'u' dates"),
        (pd.Series([1.0, 2, 3]), "'u' has no times"),
        (pd.Series([1.0, np.nan], index=[0, 1.5]), "row 2, column 'u'.*bridge"),
        (pd.Series([], index=np.zeros(0), dtype=float), "'u' has no readings"),
        (3.0, "'u' is a float"),
    ],
)
def test_series_that_cannot_be_joined_are_refused(u, message):
    with pytest.raises(AemfError, match=message):
        read_log({"y": pd.Series(np.ones(5), index=np.arange(5.0)), "u": u}, **YU)


def home_export(rows):
    """Sorted by entity, with words as some entities' values."""
    stamps = pd.date_range("2025-01-01", periods=rows, freq="s").strftime("%FT%T.000Z")
    states = {
        "climate.mode": ["heat", "off"] * (rows // 2),
        "sensor.küche": [f"{20 + k / 8:.3f}" if k != 50 else "unavailable" for k in range(rows)],
        "switch/heat #1": ["on", "off"] * (rows // 10),
    }
    lines = [f"{x},{value},{t}\n" for x, own in states.items() for value, t in zip(own, stamps)]
    return "entity_id,state,last_changed\n" + "".join(lines)


@pytest.mark.filterwarnings("ignore:'switch/heat #1' comes every")
@pytest.mark.parametrize("small", [2**20, 0])
def test_L2_a_home_automations_export(small, tmp_path):
    (path := tmp_path / "history.csv").write_text(home_export(1000), encoding="utf-8")
    given = {"outputs": "küche", "inputs": "heat #1", "time": "last_changed"}
    long = {"names": "entity_id", "values": "state"}
    with mock.patch.object(reading, "_SMALL", small), mock.patch.object(blocks, "_BLOCK", 20_000):
        record = read_log(path, **given, **long, missing="bridge")
        with pytest.raises(AemfError, match="row 1052, column 'state': 'unavailable' is empty"):
            read_log(path, **given, **long)
        with pytest.raises(AemfError, match="row 2, column 'state': 'heat' is not"):
            read_log(path, **given | {"inputs": "mode"}, **long)
        with pytest.raises(AemfError, match="no row has 'hall'.*'sensor.küche'"):
            read_log(path, **given | {"outputs": "hall"}, **long)
    assert_allclose(record.outputs[0], 20 + np.arange(1000) / 8)
    assert_array_equal(record.inputs[0], [1, 0] * 100 + [0] * 800)
    assert_array_equal(np.argwhere(record.missing), [[0, 50]])


@pytest.mark.parametrize("prefix", ["", "sensor."])
def test_L2_a_long_table_without_its_options_says_which(prefix, tmp_path):
    log = loggers.long_table(experiment(length=200))
    log["entity"] = prefix + log["entity"]
    for given in (log, saved(log, tmp_path / "a.csv")):
        with pytest.raises(AemfError, match="Give 'entity' as names"):
            read_log(given, **YU, time="time")


def test_show_without_its_options_points_to_them(tmp_path, capsys):
    assert main(["show", str(saved(loggers.long_table(experiment(3)), tmp_path / "a.csv"))]) == 0
    assert "give --names and --values" in capsys.readouterr().out


def test_show_lists_a_long_tables_signals(tmp_path, capsys):
    path = str(saved(loggers.long_table(experiment(3)), tmp_path / "a.csv"))
    assert main(["show", path, "--names", "entity", "--values", "state"]) == 0
    title, _, u, y, *_ = capsys.readouterr().out.splitlines()
    assert "sample time of 0.01 s" in title
    assert (u.split()[:3], y.split()[:3]) == (["u", "-", "500"], ["y", "-", "1000"])


@pytest.mark.parametrize("form", ["merged rows", *BINARY, "ROS 2"])
def test_show_lists_the_channels(form, tmp_path, capsys):
    log, _ = FORMS[form](experiment(length=1000), tmp_path)
    assert main(["show", str(log)]) == 0
    printed = capsys.readouterr()
    names = [line.split()[0].removesuffix("/data")[-1] for line in printed.out.splitlines()[2:]]
    assert {"y", "u"} <= set(names) and not printed.err
    assert "sample time of 0.01 s" in printed.out


def test_a_bag_goes_by_its_headers_only_if_all_have_them(tmp_path):
    signals, given = experiment(length=1000), {"outputs": "y/temperature"}
    both = loggers.bag(tmp_path / "both", signals, stamped=["y", "u"])
    record = read_log(both, **given, inputs="/u/temperature")
    assert "headers" in record.notes[0] and rows_of(record) is None
    record = read_log(loggers.bag(tmp_path / "one", signals, stamped=["y"]), **given, inputs="/u")
    assert "recording" in record.notes[0] and rows_of(record) is not None


def test_tdms_channels_with_a_time_beside_them_or_none(tmp_path):
    nptdms, path = pytest.importorskip("nptdms"), tmp_path / "a.tdms"
    channels = [("a", "Time (ms)", [0.0, 5, 10]), ("a", "y", [1.0, 2, 3]), ("b", "y", [4.0, 5])]
    with nptdms.TdmsWriter(path) as writer:
        writer.write_segment([nptdms.ChannelObject(*x[:2], np.array(x[2])) for x in channels])
    assert read_log(path, outputs="a/y", inputs=None).dt == 0.005
    assert_array_equal(read_log(path, outputs="b/y", inputs=None, dt=2).outputs, [[4, 5]])
    with pytest.raises(AemfError, match="'a/y', 'b/y' all match 'y'"):
        read_log(path, outputs="y", inputs=None)


@pytest.mark.parametrize("form", BINARY)
def test_a_damaged_file_a_large_one_and_a_missing_library_are_refused(form, tmp_path, capfd):
    path, _ = FORMS[form](experiment(length=1000), tmp_path)
    absent = dict.fromkeys(["nptdms", "asammdf", "pyulog", "rosbags"])
    with mock.patch.dict(sys.modules, absent), pytest.raises(AemfError, match=r"aemf\[loggers\]"):
        read_log(path, **YU)
    with mock.patch.object(table, "MAX_BYTES", 100), pytest.raises(AemfError, match="the limit"):
        read_log(path, **YU)
    data = path.read_bytes()
    half = data[: len(data) // 2]
    path.write_bytes(half + bytes(200) + data[len(half) :] if form == "ULog" else half)
    with pytest.raises(AemfError, match="it is damaged"):
        read_log(path, **YU)
    assert capfd.readouterr() == ("", "")


def test_the_last_merged_row_needs_no_line_end(tmp_path):
    path = saved(loggers.merged_rows(experiment(3, length=600)), tmp_path / "a.csv")
    path.write_text(path.read_text().rstrip())
    assert len(read_log(path, **YU, time="time")) == 60
