"""Whole tests, on rigs that share no code with aemf."""

import random
from concurrent.futures import Future, ThreadPoolExecutor

import control
import numpy as np
import pytest
import tclab

import aemf
from aemf.active import interim
from tests.support import rigs
from tests.support.active import Rig, board_model, lag_rig, plants, run, spring

PERIOD, FAULTS = 60, np.array([0.4, -0.3])
UNIT = aemf.AmplitudeLimit(-1, 1)


@pytest.fixture(scope="module")
def lag():
    return aemf.FaultEstimator(rigs.lag_model(), dt=rigs.LAG_DT)


def lag_test(lag, limits=UNIT, precision=0.005, **options):
    return aemf.ActiveTest(lag, limits, period=PERIOD, precision=precision, **options)


def assert_found(test, faults):
    assert test.done and test.reached
    assert (np.abs(test.estimate.faults - faults) < 3.5 * test.estimate.stderr).all()


class Later:
    """An executor whose work is done only when the test says so."""

    def __init__(self):
        self.jobs = []

    def submit(self, function, *arguments):
        self.jobs.append((Future(), function, arguments))
        return self.jobs[-1][0]

    def work(self):
        while self.jobs:
            future, function, arguments = self.jobs.pop()
            future.set_result(function(*arguments))


def test_it_keeps_up_with_an_oracle_where_the_healthy_design_fails():
    plant, faults = spring(0.6), [0.0, -0.4, 0.0]
    designer = aemf.InputDesigner(plant.estimator, period=plant.period, faults=faults)
    limit = aemf.EnergyLimit(plant.period)
    precision = designer.design(limit, criterion="A").stderr(60).max()
    healthy = aemf.InputDesigner(plant.estimator, period=plant.period).design(limit)
    test = aemf.ActiveTest(plant.estimator, limit, period=plant.period, precision=precision)
    assert_found(run(test, plant.rig(faults, 0)), faults)
    assert 0.9 * precision < test.estimate.stderr.max() <= precision
    assert test.record.time[-1] < 1.3 * 60 < designer.assess(healthy).duration(precision) / 5
    assert not test.record.inputs[:, -1].any()


def test_a_disturbed_plant_with_a_precision_for_one_fault():
    plant, faults = plants()["motor"], [0.3, -0.4, 0.2]
    test = aemf.ActiveTest(plant.estimator, UNIT, period=plant.period, precision={"K": 0.002})
    assert_found(run(test, plant.rig(faults, 0)), faults)
    assert test.estimate.stderr[2] <= 0.002 < test.estimate.stderr[1]


def test_a_seed_gives_the_same_run(lag):
    first, again = (run(lag_test(lag, rng=3), lag_rig(FAULTS, 0)) for _ in range(2))
    assert_found(first, FAULTS)
    np.testing.assert_array_equal(first.record.inputs, again.record.inputs)
    top, middle, bottom = first.plot(truth=FAULTS)
    assert (top.lines[0].get_ydata() == first.record.inputs[0]).all()
    assert middle.lines[0].get_ydata()[-1] == first.estimate.faults[0]
    assert bottom.lines[0].get_ydata()[-1] <= 0.005 < bottom.lines[0].get_ydata()[0]


def test_the_simulated_board_has_lost_a_fifth_of_its_power():
    random.seed(0)
    estimator = aemf.FaultEstimator(board_model(), dt=5, offsets=["T1"])
    limits = [aemf.AmplitudeLimit(0, 100), aemf.OutputLimit(amplitude=50)]
    test = aemf.ActiveTest(estimator, limits, period=100, precision={"P1": 0.005})
    with tclab.TCLabModel(synced=False) as lab:
        lab.P1, time = 160, 0
        while not test.done:
            lab.update(time := time + 5)
            lab.Q1(test.step({"T1": lab.T1, "T2": lab.T2})[0])
    low, high = test.estimate.interval()[:, 0]
    assert test.reached and -0.22 < low < -0.2 < high < -0.18
    assert 40 < test.record.outputs.max() < 50


@pytest.mark.slow
def test_limits_hold_throughout_on_a_plant_with_more_gain_than_its_model():
    plant, faults = spring(0.6), [-0.3, -0.45, -0.4]
    limits = [UNIT, aemf.SlewLimit(5), aemf.OutputLimit(amplitude=0.08)]
    test = aemf.ActiveTest(plant.estimator, limits, period=plant.period, precision=0.004)
    assert_found(run(test, plant.rig(faults, 0)), faults)
    u = test.record.inputs[0]
    assert np.abs(u).max() <= 1 and np.abs(np.diff(u, prepend=0, append=0)).max() <= 0.1 + 1e-12
    assert 0.05 < np.abs(test.record.outputs).max() < 0.08 and len(test.notes) == 1


@pytest.mark.slow
def test_a_breach_winds_the_input_down_and_the_third_ends_the_test(lag):
    limits = [UNIT, aemf.SlewLimit(2), aemf.OutputLimit(amplitude=9)]
    test, rig = lag_test(lag, limits, 0.0005), lag_rig(FAULTS, 0)
    for _ in range(2):
        run(test, rig, 30)
        rig.hold(before := test.step(9.5))
        u = run(test, rig, PERIOD).record.inputs[0, -PERIOD:]
        assert np.abs(np.diff(u, prepend=before)).max() <= 0.2 + 1e-12 and not u[5:].any()
        assert run(test, rig, 12 * PERIOD).record.inputs[0, -PERIOD:].any() and not test.done
    with pytest.warns(aemf.AemfWarning, match="broke their limits 3 times"):
        rig.hold(test.step(9.5))
        run(test, rig, 6)
    assert test.done and not test.reached and "'y' went beyond its limit" in test.notes[1]


def test_it_says_early_that_a_precision_is_out_of_reach(lag):
    with pytest.warns(aemf.AemfWarning, match="cannot be reached.*needs about"):
        test = run(lag_test(lag, precision=1e-6), lag_rig(FAULTS, 0))
    assert not test.reached and len(test.record) <= 2 * PERIOD + 1
    assert np.abs(test.estimate.faults - FAULTS).max() < 0.1


def test_it_says_that_a_disturbance_fills_the_output_limits(lag):
    test = lag_test(lag, [UNIT, aemf.OutputLimit(amplitude=1)], precision=0.002)
    with pytest.warns(aemf.AemfWarning, match="cannot be reached.*iden the limits"):
        run(test, lag_rig(FAULTS, 0, Bd=[1], size=2.2, omega=3.0))
    assert not test.reached and len(test.record) < 30 * PERIOD


def test_it_says_that_an_actuator_is_dead(lag):
    with pytest.warns(aemf.AemfWarning, match="does not determine.*'tau'"):
        assert len(run(lag_test(lag), lag_rig([-1, 0], 0)).record) <= 16 * PERIOD + 1


def test_lost_readings_failed_fits_and_mistakes_lose_nothing(lag, monkeypatch):
    test, rig = lag_test(lag), lag_rig(FAULTS, 0)
    assert test.record is None and test.estimate is None
    rig.hold(test.step(np.nan))
    assert test.record.missing[0].all()
    with pytest.raises(aemf.AemfError, match="one reading for each of 'y'"):
        test.step([1, 2])

    def fail(error):
        def estimate(*_):
            raise error

        monkeypatch.setattr(interim, "estimate_quietly", estimate)

    fail(RuntimeError("no licence"))
    u = run(test, rig, 2 * PERIOD - 1).record.inputs
    assert (u[:, :PERIOD] == u[:, PERIOD:]).all() and "no licence" in test.notes[-1]
    fail(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        test.step(rig.read())
    rig.hold(u[:, -1])
    assert len(test.record) == 2 * PERIOD + 1
    monkeypatch.undo()
    rig.hold(test.step(np.inf))
    assert_found(run(test, rig), FAULTS)


def test_step_goes_on_while_an_executor_is_busy(lag):
    executor, rig = Later(), lag_rig(FAULTS, 0)
    test = lag_test(lag, [aemf.EnergyLimit(PERIOD), aemf.SlewLimit(3)], executor=executor)
    run(test, rig, 200)
    assert test.estimate is None and len(executor.jobs) == 1
    while not test.done:
        executor.work()
        run(test, rig, 37)
    assert_found(test, FAULTS)
    u = test.record.inputs[0]
    assert np.abs(np.diff(u)).max() <= 0.3 + 1e-12
    assert np.convolve(u**2, np.ones(PERIOD)).max() <= PERIOD + 1e-8
    assert not np.allclose(np.sort(u[PERIOD : 2 * PERIOD]), np.sort(u[-2 * PERIOD : -PERIOD]))


def test_an_executor_that_never_answers_does_not_keep_the_rig_running(lag):
    test = lag_test(lag, executor=Later(), max_duration=5 * PERIOD * lag.dt)
    with pytest.warns(aemf.AemfWarning, match="executor is still busy"):
        run(test, lag_rig(FAULTS, 0), 7 * PERIOD)
    assert test.done and not test.reached and test.record.inputs[0, -1] == 0


def test_an_executor_that_is_shut_down_leaves_the_input_running(lag):
    with ThreadPoolExecutor(1) as executor:
        test = lag_test(lag, executor=executor)
    assert run(test, lag_rig(FAULTS, 0), 200).record.inputs[0, -1] and "shutdown" in test.notes[-1]


def test_an_unstable_plant_runs_under_its_controller():
    def plant(k, a):
        return control.ss(a, k, 1, 0)

    model = aemf.DAESystem.from_parameters(plant, {"k": 2.0, "a": 0.5}, noise_std=0.01)
    estimator = aemf.FaultEstimator(model, dt=0.1)
    with pytest.raises(aemf.AemfError, match="stabilising feedback"):
        lag_test(estimator)
    test = lag_test(estimator, controller=control.tf([1, 0.2], [1, 0]))
    rig = Rig([[0.65]], [[1.6]], [[1]], dt=0.1, noise_std=0.01, rng=0)
    assert_found(run(test, rig), [-0.2, 0.3])
    assert 0.8 < np.abs(test.record.inputs).max() <= 1
    for _ in range(300):  # the controller stays on
        rig.hold(test.step(rig.read()))
    assert abs(rig.read()[0]) < 0.05


def test_a_baseline_sets_the_zero_and_a_floor(lag, rng):
    healthy = [rigs.exact_lag_record(rng, 300, K=2.5 + 0.05 * k) for k in (-2, -1, 0, 1, 2)]
    monitor = lag.calibrate(healthy)
    with pytest.raises(aemf.AemfError, match="cannot be reached for 'K'.*spread"):
        lag_test(monitor, precision=0.01)
    test = lag_test(monitor, precision={"K": 0.05, "tau": 0.015})
    assert_found(run(test, lag_rig([0, 0], 0)), [-0.2, 0])
    assert test.estimate.stderr[0] > 0.025


@pytest.mark.slow
def test_a_nonlinear_plant(rng):
    def level(t, x, u, p):
        return p["keep"] * x + p["gain"] * np.tanh(u - x)

    plant = control.nlsys(level, inputs=1, states=1, dt=1, params={"keep": 0.6, "gain": 0.5})
    estimator = aemf.FaultEstimator(aemf.NonlinearSystem(plant, noise_std=0.02))
    limits = [aemf.AmplitudeLimit(-2, 2), aemf.OutputLimit(amplitude=0.8)]
    test, x = aemf.ActiveTest(estimator, limits, period=20, precision=0.005), 0.0
    while not test.done:
        (u,) = test.step(x + 0.02 * rng.standard_normal())
        x = 0.72 * x + 0.35 * np.tanh(u - x)
    assert_found(test, [0.2, -0.3])
    assert len(test.record) > 40 and np.abs(test.record.outputs).max() < 0.8


@pytest.mark.parametrize(
    "options, message",
    [
        ({"precision": 0}, "standard error wanted"),
        ({"precision": {"mass": 0.1}}, "unknown name 'mass'"),
        ({"limits": aemf.OutputLimit(amplitude=1)}, "Add an AmplitudeLimit"),
        ({"limits": [UNIT, aemf.OutputLimit(amplitude=0.05)]}, "no room"),
        ({"max_duration": 1}, "less than one period"),
        ({"executor": "threads"}, "must have submit"),
    ],
)
def test_mistakes_are_refused_before_the_rig_is_touched(lag, options, message):
    with pytest.raises(aemf.AemfError, match=message):
        lag_test(lag, **options)


def test_a_plant_that_answers_within_the_sample_is_refused():
    model = aemf.DAESystem.from_parameters(lambda k: control.ss(-1, k, 1, 1), {"k": 1.0})
    with pytest.raises(aemf.AemfError, match="within the same sample"):
        lag_test(aemf.FaultEstimator(model, dt=0.1))
