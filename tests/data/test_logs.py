import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from aemf import AemfError, AemfWarning, read_log
from tests.support.forms import FORMS, frame, saved

RNG = np.random.default_rng(0)
TIMES = np.arange(400) + np.r_[0, RNG.integers(-2, 3, 399)] / 100
ROWS = np.column_stack([TIMES, 20 + 0.5 * TIMES, RNG.integers(0, 100, 400)]).round(3)
NAMES = {"outputs": "T1", "inputs": "Q1", "time": "Time"}


def is_the_log(record):
    assert record.dt == 1 and record.missing is None
    assert_allclose(record.outputs[0], 20 + 0.5 * np.arange(400), atol=1e-6)
    assert_array_equal(record.inputs[0], ROWS[:, 2])
    return True


@pytest.fixture
def read(tmp_path):
    def call(content, **given):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, **{"outputs": "y", "inputs": "u", "time": "t", **given})

    return call


@pytest.mark.parametrize("name", FORMS)
def test_every_form_reads_alike(name, tmp_path):
    path, (time, output, heat) = saved(name, ROWS, tmp_path)
    assert is_the_log(read_log(path, outputs=[output], inputs=[heat], time=time))


def test_data_frames():
    for table in (frame(ROWS), frame(ROWS, dates=True).set_index("Time"), frame(ROWS).astype(str)):
        assert is_the_log(read_log(table, **NAMES))
    zoned = frame(ROWS, dates=True).set_index("Time").tz_localize("UTC")
    assert is_the_log(read_log(zoned, **NAMES))


def test_switches_thousands_and_renaming(read):
    record = read('t,y,u\n0,"1,234.5",on\n1,2,False\n2,−3e2,TRUE', outputs={"level": "y"})
    assert_array_equal([*record.outputs, *record.inputs], [[1234.5, 2, -300], [1, 0, 1]])
    assert record.output_labels == ("level",)
    assert read("t;y;u\n0;1.234;1\n1;2.345;1", decimal=",").outputs[0, 0] == 1234


def test_a_unit_is_left_out_of_a_name_however_it_is_typed(read):
    assert read("t (ms) ,y （m）,u [V] \n0,1,2\n1,1,2\n").dt == 0.001


def test_what_is_skipped_is_noted(read):
    notes = " ".join(read("A rig\nt,y,u\ns,m,V\n0,1,2\n# pause\n\n1,1,2\nThe end").notes)
    for words in (
        "title: row 1",
        "units or title: row 3",
        "comment: row 5",
        "empty: row 6",
        "footer: row 8",
    ):
        assert words in notes


def table(times):
    return "t,y,u\n" + "".join(f"{t},{k},{k % 2}\n" for k, t in enumerate(times))


@pytest.mark.parametrize("dt, digits", [(1 / 3, 2), (1 / 60, 3), (0.0125, 3)])
def test_rounded_times_leave_the_rows_alone(read, dt, digits):
    record = read(table((np.arange(600) * dt).round(digits)))
    assert record.dt == pytest.approx(dt, rel=1e-9) and (record.outputs[0] == np.arange(600)).all()


def test_coarse_times_are_reported(read):
    with pytest.warns(AemfWarning, match="coarse"):
        assert read(table(np.arange(500) // 10)).dt == 0.1


def test_gaps_are_bridged_marked_and_reported(read):
    times = np.delete(np.arange(100), [10, *range(50, 60)])
    with pytest.warns(AemfWarning, match="largest gap is 11 s, from t = 49 s"):
        record = read(table(times))
    assert_array_equal(np.flatnonzero(record.missing.all(0)), [10, *range(50, 60)])
    assert record.outputs[0, 10] == 9.5 and record.inputs[0, 10] == 1 and record.dt == 1


def test_blank_cells_on_request_and_units_from_dt(read):
    assert read("t,y,u\n0,1,1\n1,,1\n2,3,1", missing="bridge").missing.sum() == 1
    assert (
        read(table(range(0, 500, 50)), dt=0.05).dt
        == read(table(range(0, 500, 50)), time_unit="ms").dt
    )


@pytest.mark.parametrize(
    "content, message",
    [
        ("t,y,u\n0,1,1\n1,,1\n2,1,1", "row 3, column 'y'.*empty"),
        ("t,y,u\n0,NaN,NaN\n1,1,1\n2,1,1", "row 2, column 'y'"),
        ("t,y,u\n0,1,1\n1,inf,1\n2,1,1", "row 3, column 'y'.*not a (finite )?number"),
        ("t,y,u\n0,1,1\n1,=1+1,1\n2,1,1", "row 3, column 'y'.*not a number"),
        ("t,y,u\n0,1,1\n1,1_0,1\n2,1,1", "row 3, column 'y'.*not a number"),
        ("t,y,u\n0,1,1\nrig restarted\n2,1,1\n3,1,1", "row 3 has 1 cells"),
        ("t,y,u\n0,1,1\n1,1,1\n2,1,1\n3,1\n", "row 5 has 2 cells"),
        ("t,y,u\n0,1,5,1\n1,1,5,1\n2,1,5,1", "header has 3 names"),
        ("t;y;u\n0;1,234;1\n1;2,345;1", "row 2, column 'y'.*decimal"),
        ("t;y;u\n0;1,5;1\n1;2.5;1", "row 3, column 'y'.*another decimal mark"),
        ("t,Y,y ,u,y\n0,1,1,1,1\n1,1,1,1,1", "all match 'y'"),
        ("t,z,u\n0,1,1\n1,1,1", "no column 'y'. It has 't', 'z', 'u'"),
        ("0,1,1\n1,1,1", "no header.*by position"),
        (table([0, 1, 2, 1.5, 4]), "row 5, column 't'.*earlier"),
        (table([0, 1, 2, 2, 3, 4]), "row 5, column 't'.*repeats"),
        (table([5]), "two or more different times"),
        (table([0, 1000, 2000]), "seconds or milliseconds"),
        (table([0, 1, 2, 3, 4, 10**7]), "row 7.*dwarfs"),
        (table(["01/02/2024", "01/03/2024", "01/04/2024"]), "day or the month"),
        (table(["10:00", "10:01"]), "hours:minutes"),
        ("t = [0 1]\ny = [1 2]", "row 2 starts a second matrix"),
        ("t,y,u\n", "no rows of numbers"),
        (b"PK\x03\x04 broken", "damaged"),
        (b"\x00\x01\x02abcdefghijklmnop", "not text"),
    ],
)
def test_what_is_unclear_is_refused(read, content, message):
    with pytest.raises(AemfError, match=message):
        read(content)


def test_nothing_in_a_file_is_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    np.savez(tmp_path / "log.npz", T1=np.array([Trap()]), Q1=[1.0], Time=[0.0])
    with pytest.raises(AemfError, match="never unpickled"):
        read_log(tmp_path / "log.npz", **NAMES)
    assert not (tmp_path / "sprung").exists()


def test_size_limit_and_missing_file(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(2**30)
    for name, message in (("huge.csv", "limit of 512 MiB"), ("none.csv", "cannot open")):
        with pytest.raises(AemfError, match=message):
            read_log(tmp_path / name, **NAMES)
