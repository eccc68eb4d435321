import numpy as np
import pytest

import aemf
from tests.support import rigs


@pytest.fixture(scope="module")
def spring():
    return aemf.FaultEstimator(rigs.spring_model(), dt=rigs.SPRING_DT)


@pytest.mark.slow
@pytest.mark.parametrize("runs", [8, 12])
def test_intervals_hold_the_change(spring, rng, runs):
    held = []
    for run in range(runs):
        faults, sample = np.eye(3)[run % 3] * (-0.5, -0.2, 0.3, 1)[run % 4], rng.integers(600, 1400)
        (change,) = spring.locate(rigs.spring_record(rng, 2000, {sample: faults}))
        held.append(change.interval[0] <= sample * rigs.SPRING_DT <= change.interval[1])
        assert change.interval[0] <= change.time <= change.interval[1] < change.interval[0] + 4
        assert spring.names[run % 3] in change.changed
        assert (np.abs(change.estimate.faults - faults) < 4.5 * change.estimate.stderr).all()
    assert sum(held) >= runs - 1


@pytest.mark.slow
def test_a_short_fault_and_a_later_one(spring, rng):
    changes = {1000: [0, -0.2, 0], 1400: [0, 0, 0], 3000: [0, 0, 0.5]}
    record = rigs.spring_record(rng, 4000, changes)
    found = spring.locate(record)
    assert [change.changed for change in found] == [("k",), ("k",), ("c",)]
    assert [change.time for change in found] == pytest.approx([20, 28, 60], abs=1)
    assert found[1].before["k"] == pytest.approx(-0.2, abs=0.03)
    assert [change.changed for change in spring.locate(record, tolerance={"k": 0.3})] == [("c",)]


@pytest.mark.slow
def test_records_without_a_change(spring, rng):
    assert not any(spring.locate(rigs.spring_record(rng, 1000, {})) for _ in range(8))
    assert not spring.locate(rigs.spring_record(rng, 1000, {0: [0, -0.3, 0]}))
    lag = aemf.FaultEstimator(rigs.lag_model(), dt=rigs.LAG_DT)
    assert not any(lag.locate(rigs.rough_lag_record(rng)) for _ in range(3))


@pytest.mark.slow
def test_gaps_do_not_move_the_change(spring, rng):
    record = rigs.spring_record(rng, 2000, {1200: [0, -0.3, 0]})
    y = record.outputs.copy()
    y[:, 300:340] = y[:, 900] = y[:, 1500:1503] = np.nan
    (change,) = spring.locate(aemf.Record(y, record.inputs, record.dt, missing="bridge"))
    assert change.interval[0] <= 24 <= change.interval[1] and change.changed == ("k",)


@pytest.mark.slow
def test_the_measured_heater():
    runs = rigs.heater_runs()
    estimator = aemf.FaultEstimator(aemf.examples.tclab(), dt=1).calibrate(runs[1:])
    assert not estimator.locate(runs[0])
    (change,) = estimator.locate(rigs.with_input_scaled(runs[0], 0.5, start=450))
    assert change.interval[0] <= 450 <= change.interval[1]
    assert change.causes == ("Q1.gain",) and not change.changed
    (change,) = estimator.locate(rigs.with_input_scaled(runs[4], 0.5, start=450))
    assert change.interval[0] <= 450 <= change.interval[1] and change.causes == ("Q1.gain",)
