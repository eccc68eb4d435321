"""What printers, pandas and oscilloscopes write."""

import json
from decimal import Decimal
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from aemf import AemfError, read_log
from aemf.cli import main
from aemf.data.files import matlab
from tests.support.reference import shared

K = np.arange(100)
TEMPERATURES = 20 + K / 2
YU = {"outputs": "y", "inputs": "u"}


def written(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


def shown(path, capsys):
    assert main(["show", str(path), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("start", ["Recv:  ", "Recv: ok ", "ok ", ""])
def test_L2_a_printers_console(start, tmp_path):
    lines = (f"{start}T:{20 + k / 2:.2f} /200.00 B:21.04 /0.00 @:{127 - k} B@:0" for k in K)
    path = written(tmp_path / "log", lines)
    record = read_log(path, outputs=["T", "B"], inputs=["@", "T target"], dt=1)
    assert_allclose(record.outputs, [TEMPERATURES, 0 * K + 21.04])
    assert_allclose(record.inputs, [127 - K, 0 * K + 200])


def test_L2_a_console_with_dates_and_other_traffic(tmp_path):
    stamps = (pd.Timestamp("2025-01-01 23:59") + pd.to_timedelta(2 * K, "s")).strftime("%F %T,120")
    traffic = ["Send: M105", "Recv: T:{:.2f} /200.00 @:64", "Send: N12 G1 X10.2*33", "Recv: ok"]
    lines = (f"{t} - {x.format(y)}" for t, y in zip(stamps, TEMPERATURES) for x in traffic)
    record = read_log(written(tmp_path / "log", lines), outputs="T", inputs="@", time="time")
    assert record.dt == 2
    assert_allclose(record.outputs[0], TEMPERATURES)


def test_L2_a_label_that_is_there_twice_is_asked_about(tmp_path):
    line = "Stats {:.1f}: heater_bed: target=60 temp={} pwm=1.000 extruder: target=0 temp=22 pwm=0"
    path = written(tmp_path / "log", map(line.format, 1000 + K, TEMPERATURES))
    with pytest.raises(AemfError, match="'heater_bed/temp', 'extruder/temp' all match 'temp'"):
        read_log(path, outputs="temp", inputs="pwm", dt=1)
    record = read_log(path, outputs="heater_bed/temp", inputs="heater_bed/pwm", time="time")
    assert_allclose(record.outputs[0], TEMPERATURES)
    written(path, (f"temp={y} pwm=1 temp=22" for y in TEMPERATURES))
    with pytest.raises(AemfError, match=r"columns \[0, 2\].*all match 'temp'"):
        read_log(path, outputs="temp", inputs="pwm", dt=1)
    assert_allclose(read_log(path, outputs=0, inputs=1, dt=1).outputs[0], TEMPERATURES)


@pytest.mark.parametrize("index", [pd.RangeIndex(0, 200, 2), pd.Index(2.0 * K)])
def test_L3_a_parquet_files_index_is_its_time(index, tmp_path, capsys):
    pytest.importorskip("pyarrow")
    path = tmp_path / "log.parquet"
    pd.DataFrame({"y": TEMPERATURES, "u": K}, index.rename("Time")).to_parquet(path)
    assert read_log(path, **YU, time="Time").dt == read_log(path, **YU).dt == 2
    assert shown(path, capsys)["dt"] == 2


def test_L4_parquet_decimals(tmp_path):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"t": K / 10, "y": TEMPERATURES, "u": K}).map("{:.1f}".format).map(Decimal)
    frame.to_parquet(tmp_path / "log.parquet")
    for log in (frame, tmp_path / "log.parquet"):
        record = read_log(log, **YU, time="t")
        assert record.dt == 0.1
        assert_allclose(record.outputs[0], TEMPERATURES)


@pytest.mark.parametrize("step", [0.1, 1, 60, 3600])
def test_L4_durations_in_a_workbook(step, tmp_path):
    times = {"duration": pd.to_timedelta(step * K, "s"), "seconds": K / 1440}
    pd.DataFrame(times | {"y": TEMPERATURES, "u": K}).to_excel(tmp_path / "log.xlsx", index=False)
    assert read_log(tmp_path / "log.xlsx", **YU, time="duration").dt == step
    assert read_log(tmp_path / "log.xlsx", **YU, time="seconds").dt == pytest.approx(1 / 1440)


def test_L4_durations_that_may_be_seconds_are_questioned(tmp_path):
    frame = pd.DataFrame({"t": pd.to_timedelta(6 * K, "h"), "y": TEMPERATURES, "u": K})
    frame.to_excel(tmp_path / "log.xlsx", index=False)
    with pytest.raises(AemfError, match="s or days.*time_unit"):
        read_log(tmp_path / "log.xlsx", **YU, time="t")
    assert read_log(tmp_path / "log.xlsx", **YU, time="t", time_unit="d").dt == 6 * 3600


@pytest.mark.parametrize(
    ("file", "columns"),
    [
        ("tektronix_one_channel.csv", ["TIME", "CH2"]),
        ("tektronix_two_channels.csv", ["TIME", "CH1", "CH2"]),
        ("lecroy.csv", ["Time", "Ampl"]),
    ],
)
def test_L5_show_finds_an_oscilloscopes_columns(file, columns, capsys):
    found = shown(shared(f"files/made/{file}"), capsys)
    assert [column["name"] for column in found["columns"]] == columns
    assert (found["dt"], found["samples"]) == (4e-4, 300)


@pytest.mark.parametrize("options", [{}, {"orient": "records", "indent": 2}])
def test_L5_json_is_refused(options, tmp_path, capsys):
    pd.DataFrame({"y": TEMPERATURES, "u": K}).to_json(tmp_path / "log", **options)
    assert main(["show", str(tmp_path / "log")]) == 2
    assert "pandas.read_json" in capsys.readouterr().err


def test_L5_show_reads_a_mat_table_once(capsys):
    pytest.importorskip("matio")
    with mock.patch.object(matlab, "in_own_process", wraps=matlab.in_own_process) as reader:
        found = shown(shared("files/matlab/test_tables_v7.mat"), capsys)
    assert reader.call_count == 1 and sum(x["least"] is not None for x in found["columns"]) > 10
