"""A poor fit names what would mend it."""

import re
import sys
import time

import control
import numpy as np
import pytest

import aemf
from aemf import DAESystem, FaultEstimator, Record
from aemf.base.progress import StepCounter
from aemf.estimator import estimate_quietly
from tests.support import rigs
from tests.support.bounds import assert_at_the_bound, output_error_bound
from tests.support.rigs import LAG_DT, TRUE_LAG, lag_from


def number_in(estimate, pattern):
    return float(re.search(pattern.replace("#", r"([-+\d.e]+)"), str(estimate))[1].rstrip("."))


@pytest.mark.slow
@pytest.mark.parametrize("delay, guess", [(0.03, 0.1), (1.3, 0.5), (4.35, 3)])
def test_a_delay_is_suggested_and_then_estimated(delay, guess, rng):
    u, truth = rigs.binary(rng, 3000, 20, 30), np.array([2.2, 4, delay + 1e-5, 0])

    def outputs(p):
        return rigs.late_lag_outputs(u, *p[:3]) + lag_from([0, p[1], p[3]], u)

    records = [Record(outputs(truth) + rng.normal(0, 0.02, 3000), u, LAG_DT) for _ in range(6)]
    unaware = FaultEstimator(rigs.lag_model(), dt=LAG_DT).estimate(records[0])
    assert number_in(unaware, "A delay of # s") == pytest.approx(delay, rel=0.2)
    bound = output_error_bound(outputs, truth, 0.02)
    estimator = FaultEstimator(rigs.lag_model(delay=guess), dt=LAG_DT)
    assert_at_the_bound([estimator.estimate(record) for record in records], truth, bound)
    known = FaultEstimator(rigs.lag_model(delays={"u": delay}), dt=LAG_DT)
    bound = output_error_bound(lambda p: outputs([*p[:2], delay, p[2]]), TRUE_LAG, 0.02)
    assert_at_the_bound([known.estimate(record) for record in records], truth, bound)


def test_a_smooth_input(rng):
    system, times = rigs.spring_model(), np.arange(2000) * 0.02
    u = 3 * np.sin(3 * times) + 3 * np.sin(6.5 * times)
    response = control.forced_response(system.sys, times, u)
    estimator = FaultEstimator(system, dt=0.02, window=1000)
    assert np.abs(estimator.estimate(response).faults).max() < 1e-8
    assert np.abs(estimator.track(response).faults[:, -1]).max() < 1e-8
    simulated = system.simulate(u, dt=0.02, input_hold="foh", rng=rng)
    assert not estimator.estimate(simulated).diagnose().detected
    for inputs in (u, 5 * np.sin(4 * times)):
        y = control.forced_response(system.sys, times, inputs).outputs + rng.normal(0, 0.002, 2000)
        from_a_file = estimator.estimate(Record(y, inputs, 0.02))
        assert 'input_hold="foh"' in str(from_a_file)
        assert abs(number_in(from_a_file, "c # %")) < 1 < abs(100 * from_a_file["c"])


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize("level", [300, 0.1])
def test_a_forgotten_offset(level, rng):
    u = rigs.binary(rng, 3000, 20, 30)
    y = level + lag_from(TRUE_LAG, u) + rng.normal(0, 0.02, 3000)
    estimate = FaultEstimator(rigs.lag_model(), dt=LAG_DT).estimate(Record(y, u, LAG_DT))
    assert number_in(estimate, r"An offset would mend the fit \(y #") == pytest.approx(level, 0.02)
    assert "offsets=['y']" in str(estimate)
    for name, fault in zip(estimate.names, estimate.faults):
        assert name in estimate.undetermined or abs(fault) < 1e7


def test_a_wrong_sample_time(rng):
    system = DAESystem.from_parameters(
        lambda K: control.ss(-1 / 4, K / 4, 1, 0), {"K": 2.0}, noise_std=0.02
    )
    u = rigs.binary(rng, 2000, 20, 30)
    y = lag_from(TRUE_LAG, u) + rng.normal(0, 0.02, 2000)
    estimate = FaultEstimator(system, dt=0.05).estimate(Record(y, u, 0.05))
    assert number_in(estimate, "A sample time of #,") == pytest.approx(0.1, rel=0.02)


@pytest.mark.slow
def test_coloured_noise_gets_no_explanation(rng):
    estimator = FaultEstimator(rigs.lag_model(), dt=LAG_DT)
    for _ in range(5):
        estimate = estimator.estimate(rigs.rough_lag_record(rng, 3000, extra_lag=0))
        assert estimate.coloured and "mend" not in str(estimate)


def test_hard_measured_logs_take_few_trials():
    heater, runs = aemf.examples.tclab(), rigs.heater_runs()
    for record in runs:
        with StepCounter("", "") as trials:
            estimate_quietly(FaultEstimator(heater, dt=1), record)
        assert 0 < trials.steps <= 20
    fast = Record(runs[0].outputs, runs[0].inputs, 0.01)
    with StepCounter("", "") as trials:
        estimate = estimate_quietly(FaultEstimator(heater, dt=0.01), fast)
    assert trials.steps <= 70
    assert number_in(estimate, "sample time (?:of|were) #,") == pytest.approx(1, rel=0.1)


def test_a_long_fit_shows_progress(rng, capsys, monkeypatch):
    estimator, record = FaultEstimator(rigs.lag_model(), dt=LAG_DT), rigs.exact_lag_record(rng)
    estimator.estimate(record)
    assert not capsys.readouterr().err
    clock = iter(range(0, 10**6, 3))
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    estimator.estimate(record)
    assert not capsys.readouterr().err  # nobody is watching
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    estimator.estimate(record)
    assert "Fitting" in capsys.readouterr().err


def test_only_more_levels_show_clipping(rng):
    estimator = FaultEstimator(rigs.lag_model(), dt=LAG_DT)
    two_levels = rigs.binary(rng, 3000, 20, 30)
    for u, explained in ((two_levels, True), (two_levels * rng.random(60).repeat(50), False)):
        y = rigs.lag_outputs(np.clip(u, -0.7, 0.7)) + rng.normal(0, 0.02, 3000)
        assert estimator.estimate(Record(y, u, LAG_DT)).diagnose().explained == explained


def first_order(K, tau=1):
    return control.tf(K, [tau, 1])


@pytest.mark.parametrize("nominal", [{"K": 2}, {"K": 2, "tau": 1}])
@pytest.mark.parametrize("rig", [lambda u: 2 * u, lambda u: np.cumsum(np.r_[0, u[:-1]]) / 50])
def test_L12_a_model_of_the_wrong_form_is_told_no_sample_time(nominal, rig, rng):
    u = rigs.binary(rng, 900, 10, 20)
    system = DAESystem.from_parameters(first_order, nominal, noise_std=0.02)
    record = Record(rig(u) + rng.normal(0, 0.02, 900), u, 0.1)
    assert "sample time" not in str(FaultEstimator(system, dt=0.1).estimate(record))


def test_L12_what_a_static_model_leaves_is_said_once(rng):
    system = DAESystem.from_parameters(
        lambda K: control.ss([], [], [], [[K]], 0), {"K": 2}, noise_std=0.02
    )
    u = rigs.binary(rng, 900, 10, 20)
    text = str(FaultEstimator(system, dt=0.1).estimate(Record(lag_from(TRUE_LAG, u), u, 0.1)))
    assert "The fit is poor" in text and text.count("% of the outputs' variation") == 1
