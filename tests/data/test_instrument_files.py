"""Files as instruments and programs save them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from aemf import AemfError, AemfWarning, read_log
from tests.support.reference import shared

Y, U = 20 + np.arange(12) / 4, np.repeat([50, 0, 50], 4)


def made(name, **given):
    return read_log(shared("files", "made", name), **{"outputs": ["y"], "inputs": ["u"], **given})


@pytest.fixture
def read(tmp_path):
    def call(content, **given):
        path = tmp_path / "log.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, **{"outputs": "y", "inputs": "u", **given})

    return call


@pytest.mark.parametrize(
    ("name", "given", "dt"),
    [
        ("unit_first.csv", {"time": 0}, 60),
        ("unit_scaled.csv", {"time": "Time"}, 0.1),
        ("unit_of_day.csv", {"time": "Seconds of day"}, 1),
        ("oscilloscope.csv", {"outputs": "CH1", "inputs": "CH2"}, 2e-5),
        ("oscilloscope.csv", {"outputs": "CH1", "inputs": "CH2", "time": "X"}, 2e-5),
        ("oscilloscope.csv", {"outputs": [1], "inputs": [2]}, 2e-5),
        ("serial_labels.txt", {"dt": 0.1}, 0.1),
        ("serial_boot_noise.txt", {"time": "millis"}, 0.01),
        ("r_table.txt", {"time": "t"}, 0.5),
        ("nested.mat", {"time": "t"}, 0.5),
        ("nested.mat", {"time": "run.data.t", "outputs": "data.y"}, 0.5),
        ("beside_objects.mat", {"time": "t"}, 0.5),
        ("structure_with_time.mat", {"time": "y.time"}, 0.5),
        ("structure_with_time.mat", {}, 0.5),
        ("repeated_stamp.csv", {"time": "t"}, 0.5),
        ("past_midnight.xlsx", {"time": "t"}, 3600),
    ],
)
def test_each_made_file_holds_the_same_samples(name, given, dt):
    record = made(name, **given)
    assert record.dt == pytest.approx(dt, rel=1e-12)
    assert_array_equal([*record.outputs, *record.inputs], [Y, U])


def test_what_is_left_out_of_a_file_is_noted():
    cut = made("serial_cut.txt", time="millis")
    assert_array_equal(cut.inputs[0], U[:11])
    assert any("unfinished: the last row, 13" in note for note in cut.notes)
    assert any("row 14, which repeats" in x for x in made("repeated_stamp.csv", time="t").notes)


@pytest.mark.parametrize(
    ("end", "samples"),
    [("9", 9), ("9,1.25,", 9), ("9,1.25,-", 9), ("9,1.25,2.5", 9), ("9,1,3.50", 10)],
)
def test_a_last_row_without_a_line_end_counts_unless_it_looks_cut(read, end, samples):
    record = read("t,y,u\n" + "".join(f"{k},1.25,{k / 2:.2f}\n" for k in range(9)) + end, time="t")
    assert len(record) == samples and "unfinished" in record.notes[0]


def test_formulas_that_were_never_computed_are_refused_only_if_wanted(tmp_path):
    with pytest.raises(AemfError, match="row 2, column 'y'.*never computed"):
        made("uncomputed_formulas.xlsx", time="t")
    assert made("uncomputed_formulas.xlsx", time="t", outputs="raw").outputs[0, 0] == 80
    pd.DataFrame({"t": range(12), "y": "=A2", "u": U}).to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.raises(AemfError, match="never computed"):
        read_log(tmp_path / "a.xlsx", outputs="y", inputs="u", time="t", missing="bridge")


def test_labview_files_state_their_own_time():
    def lvm(name, output, input, **given):
        return read_log(shared("files", "labview", name), outputs=output, inputs=input, **given)

    short = lvm("short.lvm", "Response", "Excitation")
    assert (short.dt, len(short), short.outputs[0, 0]) == (3.90625e-5, 10, 1.204792)
    assert_array_equal(lvm("short.lvm", [2], [1], time="X_Value").outputs, short.outputs)
    multi = lvm("multi_time_column.lvm", "Acceleration", "Voltage")
    assert (multi.dt, len(multi), multi.inputs[0, 2]) == (1.953125e-5, 3, -0.034191)
    comments = lvm("with_comments.lvm", "Pressão ABS.", "Volume")
    assert "largest gap is 4.127" in comments.notes[-1]  # its X values are not Delta_X's
    assert comments.dt == 1 and comments.outputs[0, 0] == 1.833787


def test_labview_segments_are_joined_with_a_warning_if_their_steps_agree(read):
    def segment(step):
        head = (
            f"Samples\t6\t6\nDelta_X\t{step}\t{step}\n***End_of_Header***\nX_Value\ty\tu\tComment\n"
        )
        return head + "\t1.5\t2\n" * 6

    start = "LabVIEW Measurement\t\nDecimal_Separator\t.\n***End_of_Header***\n\n"
    with pytest.warns(AemfWarning, match="segments"):
        assert len(read(start + segment(0.1) + segment(0.1))) == 12
    with pytest.raises(AemfError, match="differ in Delta_X"):
        read(start + segment(0.1) + segment(0.2))


@pytest.mark.parametrize(
    ("top", "line", "given"),
    [
        ("", "y = {1} u = {2}", {"dt": 0.25}),
        ("0.5, u: 50\nready\n", "t: {0} s, y: {1} C, u: {2}", {"time": "t"}),
        ("", "12:00:{0:06.3f} -> y:{1}\tu:{2}", {"time": "time"}),
        ("11:59:59.000 -> y,u\n", "12:00:{0:06.3f} -> {1},{2}", {"time": "time"}),
        ("\0\0\x8crst:0x1 (POWERON),boot:0x13\n\0\x02t,y,u\n", "{},{},{}", {"time": "t"}),
        ("Sample Interval,2.5e-01\nTIME,y,u\n", "{},{},{}", {}),
        ("# Sampling rate: 4 Hz\ny,u\n", "{1},{2}", {}),
        ("Sample time (ms);250\ny;u\n", "{1};{2}", {}),
        ("Time(s),y,u,t0 = -0.006s, tInc = 0.25,\n", ",{1},{2},,", {}),
        ('"t","y","u"\n', '"row",{},{},{}', {"time": "t"}),
    ],
)
def test_other_captures_and_exports(read, top, line, given):
    record = read(top + "".join(line.format(k / 4, Y[k], U[k]) + "\n" for k in range(12)), **given)
    assert record.dt == 0.25
    assert_array_equal([*record.outputs, *record.inputs], [Y, U])


def test_a_stated_step_is_needed_or_checked(read):
    with pytest.raises(AemfError, match="states no sample time"):
        read("Sample time,10\ny,u\n1,2\n2,3\n3,4\n")  # in what unit?
    gapped = read("Sample time: 10 ms\nTime,y,u\n0,1,2\n10,1,2\n20,1,2\n40,1,2\n")
    assert gapped.dt == 0.01 and gapped.missing[0].tolist() == [0, 0, 0, 1, 0]
    with pytest.warns(AemfWarning, match="states a sample time of 0.01"):
        assert read("Sample time: 10 ms\ny,u\n1,2\n2,3\n", dt=1).dt == 1


SECONDS = {
    "Time (10 ms)": 0.01,
    "timeMS": 1e-3,
    "timems": 1e-3,
    "ms since start": 1e-3,
    "Hours elapsed": 3600,
    "time_100ms": 0.1,
    "t [1/100 s]": 0.01,
    "t [10^-3 s]": 1e-3,
    "t (x10 µs)": 1e-5,
    "Time / min": 60,
    "t1_ms": 1e-3,
    "Sensor 2 time (msec)": 1e-3,
    "days since 1900-01-01": 86400,
    "Zeit [Sekunden]": 1,
    "Time of day": 1,
    "Sample time": 1,
    "times": 1,
    "Time (UTC)": 1,
}
DOUBTFUL = ["Time (m)", "ticks", "Time [a.u.]", "t (ms x10)", "Time x10 (ms)", "Time 2 ms"]
DOUBTFUL += ["minutes (s)", "time [s/100]", "tenths of a second", "Sample", "t10ms"]


@pytest.mark.parametrize("header", SECONDS)
def test_a_unit_is_read_from_the_whole_header(read, header):
    assert read(f"{header},y,u\n0,1,1\n1,1,1\n2,1,1\n", time=0).dt == pytest.approx(SECONDS[header])


@pytest.mark.parametrize("header", DOUBTFUL)
def test_an_uncertain_unit_is_refused_until_it_is_given(read, header):
    content = f"{header},y,u\n0,1,1\n1,1,1\n2,1,1\n"
    with pytest.raises(AemfError, match="not certain. Give time_unit"):
        read(content, time=0)
    assert read(content, time=0, time_unit="ms").dt == 1e-3
    assert read(content, time=0, dt=0.02).dt == 0.02


def test_dt_is_never_advised_in_place_of_times_with_gaps(read):
    for times, advised in (([0, 1, 2, 2, 4, 5], True), ([0, 1, 2, 2, 4, 50, 51], False)):
        with pytest.raises(AemfError, match="repeats") as error:
            read("t,y,u\n" + "".join(f"{t},1,1\n" for t in times), time="t")
        assert ("dt" in str(error.value).split("repeats")[1]) == advised


def test_a_jump_that_would_make_a_huge_grid_is_refused_at_once():
    times = np.r_[:600_000, 54_000_000]
    with pytest.raises(AemfError, match="row 600001.*dwarfs"):
        read_log(pd.DataFrame({"t": times, "y": 1, "u": 1}), outputs="y", inputs="u", time="t")


def test_frames_with_clashing_and_nested_labels():
    frame = pd.DataFrame({"T": Y, "u": U}, pd.Index(np.arange(12) / 2, name="t"))
    assert read_log(frame, outputs="T", inputs="u", time="t").dt == 0.5
    numbered = pd.DataFrame({1: Y, 2: U, 3: 0})
    with pytest.raises(AemfError, match="label of one column, and the position"):
        read_log(numbered, outputs=[1], inputs=None, dt=1)
    assert_array_equal(read_log(numbered, outputs=["1"], inputs=[3], dt=1).outputs[0], Y)
    nested = pd.DataFrame({("a", "y"): Y, ("b", "y"): -Y, ("a", "u"): U, ("t", "ms"): range(12)})
    record = read_log(nested, outputs=["a.y", ("b", "y")], inputs="u", time="t")
    assert record.dt == 1e-3 and record.output_labels == ("a.y", "b.y")
    with pytest.raises(AemfError, match="'a.y', 'b.y' all match 'y'"):
        read_log(nested, outputs="y", inputs="u", time="t")
    stacked = pd.concat({"first": frame}, names=["run"])
    assert read_log(stacked, outputs="T", inputs="u", time="t").dt == 0.5


def test_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    times = pd.date_range("2024-03-31", periods=12, freq="30min", tz="Europe/Berlin")
    frame = pd.DataFrame({"y": Y, "u": U > 0, "t_ms": range(12), "lists": [[1]] * 12}, times)
    frame.to_parquet(tmp_path / "log")
    record = read_log(tmp_path / "log", outputs="y", inputs=[1])
    assert record.dt == 1800
    assert_allclose([*record.outputs, *record.inputs], [Y, U / 50])
    assert read_log(tmp_path / "log", outputs="y", inputs="u", time="t_ms").dt == 1e-3
