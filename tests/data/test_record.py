import control
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from aemf import AemfError, Record
from aemf.data.record import as_record


def test_operating_points_and_slices():
    record = Record([[5, 6, 7], [1, 1, 4]], [2, 3, 4], 0.5, output_labels=["a", "b"])
    moved = record.relative_to(outputs="first", inputs="mean")
    assert_array_equal(np.vstack([moved.outputs, moved.inputs]), [[0, 1, 2], [0, 0, 3], [-1, 0, 1]])
    assert_array_equal(record.relative_to(outputs={"b": 1})[1:].outputs, [[6, 7], [0, 3]])
    assert record[1:].to_pandas().loc[0.5].to_dict() == {"a": 7, "b": 4, "u[0]": 4}


def test_a_sinusoid_is_persistently_exciting_of_order_two(rng):
    record = Record(rng.standard_normal(200), 1e-9 * np.sin(0.3 * np.arange(200)), 1)
    assert [record.persistently_exciting(k) for k in (1, 2, 3)] == [True, True, False]
    lagged = Record(record.outputs[:, :-1], record.outputs[:, 1:], 1)
    assert not lagged.persistently_exciting(2) and lagged.persistently_exciting(9, inputs_only=True)


def test_lost_samples_are_bridged_on_request():
    masked = np.ma.array([1, 9, 3], mask=[0, 1, 0])
    record = Record(masked, [5, np.nan, 7], 1, missing="bridge")
    assert_array_equal([*record.outputs, *record.inputs], [[1, 2, 3], [5, 5, 7]])
    assert_array_equal(record.missing, [[0, 1, 0]] * 2)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Record([1, np.nan], [1, 2], 1), "non-finite.*sample 1.*bridge"),
        (lambda: Record([1, 2], [np.inf, 2], 1, missing="bridge"), "non-finite"),
        (lambda: Record([np.nan], [1], 1, missing="bridge"), "Every sample"),
        (lambda: Record([1, 2], [1, 2, 3], 1), "same length"),
        (lambda: Record(np.ones((900, 2)), np.ones((900, 2)), 1), "transpose"),
        (lambda: Record(np.ones((9, 2)), np.ones(9), 1, output_labels="ab"), "shape"),
        (lambda: Record([1], [1], 0), "dt must be a positive"),
        (lambda: Record([[1], [2]], [1], 1, output_labels=["a", "a"]), "more than once"),
        (lambda: as_record(control.step_response(control.rss(2, 2, 2), 1)), "traces"),
    ],
)
def test_bad_records(make, message):
    with pytest.raises(AemfError, match=message):
        make()


def test_between_takes_times():
    record = Record(np.arange(100), np.zeros(100), 0.1)
    assert list(record.between(0.3, 0.7).outputs[0]) == [3, 4, 5, 6]
    assert list(record.between(0.25, 0.41).outputs[0]) == [3, 4]
    assert (
        len(record.between(None, 5)) == len(record.between(5)) == len(record.between(5, 99)) == 50
    )
    for start, stop in ((5, 4), (10, 12), (-1, 3), (np.nan, 3)):
        with pytest.raises(AemfError, match="runs from 0 to 10"):
            record.between(start, stop)
