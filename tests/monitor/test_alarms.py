import numpy as np
import pytest

import aemf
from aemf import FaultEstimator, Record
from tests.support import rigs
from tests.support.reference import DT


@pytest.fixture(scope="module")
def spring():
    return FaultEstimator(rigs.spring_model(), dt=rigs.SPRING_DT, window=1000)


def quantised(y):
    return np.round(y / 0.05) * 0.05


AFTER_A_REST = {
    "exactly zero": lambda y, noise, driven: y + 0.02 * noise * driven,
    "nearly silent": lambda y, noise, driven: y + np.where(driven, 0.02, 1e-4) * noise,
    "quantised": lambda y, noise, driven: quantised(y),
    "quantised, with noise": lambda y, noise, driven: quantised(y + 0.005 * noise),
}


@pytest.mark.parametrize("sensor", AFTER_A_REST)
def test_a_healthy_plant_is_quiet_after_a_rest(rng, sensor):
    estimator = FaultEstimator(rigs.lag_model(), dt=rigs.LAG_DT, window=500)
    driven = np.arange(2000) >= 1000
    for _ in range(10):
        u = rigs.binary(rng, 2000, 20, 30) * driven
        y = AFTER_A_REST[sensor](rigs.lag_outputs(u), rng.standard_normal(2000), driven)
        track = estimator.track(Record(y, u, rigs.LAG_DT))
        assert track.valid[1200:].all() and not track.alarms(1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("windows", [300, 500])
def test_all_tests_together_keep_the_rate(estimator, pipeline, windows):
    """The rate is the chance of an alarm within one window's time, in a run that goes on."""
    record = estimator.simulate(pipeline.design.signal(4000 * windows), rng=0)
    assert 0.008 < len(estimator.track(record).alarms(0.02)) / (10 * windows) < 0.02
    first_windows = (estimator.track(record[k : k + 400]) for k in range(0, 400 * windows, 400))
    assert np.mean([bool(track.alarms(0.2)) for track in first_windows]) < 0.2


def test_a_larger_fault_alarms_sooner(spring):
    def delay(size, seed):
        record = rigs.spring_record(np.random.default_rng(seed), 2200, {1500: [0, size, 0]})
        return spring.track(record).alarms(1e-6)[0].onset - 30

    medians = [np.median([delay(size, seed) for seed in range(3)]) for size in (-0.03, -0.1, -0.6)]
    assert medians[0] > medians[1] > medians[2] > 0 and medians[2] < 0.05 * 20


def test_the_carts_motor_fault_alarms_within_four_seconds(pipeline, rng):
    u, delays = pipeline.design.signal(800), []
    for change in range(600, 640, 3):
        track = pipeline.estimator.track(rigs.cart_record(rng, u, {change: [0, 0, -0.1]}))
        delays.append(track.alarms(1e-6)[0].onset - change * DT)
    assert min(delays) > 0 and np.mean(delays) < 3.5


@pytest.mark.parametrize(
    "tolerance, named",
    [(0.15, []), ({"k": 0.2}, []), (0.05, [("k",)]), ({"m": 0.2, "c": 0.2}, [("k",)])],
)
def test_tolerance(spring, rng, tolerance, named):
    for _ in range(3):
        record = rigs.spring_record(rng, 4000, {1500: [0, -0.1, 0]})
        assert [alarm.faults for alarm in spring.track(record).alarms(1e-6, tolerance)] == named
        changed = spring.estimate(record.between(31)).diagnose(1e-4, tolerance).changed
        assert changed == (named[0] if named else ())
    stream = spring.stream(false_alarm_rate=1e-6, tolerance=tolerance)
    for y, u in zip(record.outputs.T, record.inputs.T):
        stream.update(y, u)
    assert stream.alarms == spring.track(record).alarms(1e-6, tolerance)


def test_a_fault_on_the_edge_of_its_tolerance_is_named_at_the_rate(rng):
    estimator = FaultEstimator(rigs.lag_model(), dt=rigs.LAG_DT)
    found = [estimator.estimate(rigs.exact_lag_record(rng, 300, K=2.2)) for _ in range(80)]
    p_values = [estimate.diagnose(tolerance=0.1).p_values[0] for estimate in found]
    assert np.mean(p_values) == pytest.approx(0.5, abs=0.1)


def test_a_second_fault_joins_a_long_alarm(spring, rng):
    record = rigs.spring_record(rng, 11_000, {1500: [0, -0.1, 0], 8000: [0, -0.1, 0.3]})
    assert [alarm.faults for alarm in spring.track(record).alarms(1e-6)] == [("k", "c")]


def test_an_alarm_outlasts_a_rest(spring, rng):
    u = (rigs.binary(rng, 7000, 10) * (np.abs(np.arange(7000) - 4000) > 1500))[None]
    y = rigs.switched(rigs.spring_matrices, {0: [0, -0.1, 0]}, u, rigs.SPRING_DT)
    record = Record(y + 0.002 * rng.standard_normal(7000), u, rigs.SPRING_DT)
    (alarm,) = spring.track(record).alarms(1e-6)
    assert alarm.end is None


def test_mistakes(spring):
    with pytest.raises(aemf.AemfError, match="Give false_alarm_rate too"):
        spring.stream(tolerance=0.1)
    with pytest.raises(aemf.AemfError, match="0 or more"):
        spring.stream(false_alarm_rate=0.01, tolerance=-0.1)
    with pytest.raises(aemf.AemfError, match="unknown name 'stiffness'"):
        spring.stream(false_alarm_rate=0.01, tolerance={"stiffness": 0.1})
