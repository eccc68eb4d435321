"""Gaps, slow sensors, uneven rows and several records."""

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import aemf
from aemf import FaultEstimator, Record
from aemf.estimator import scheme_of
from aemf.fit.descent import PRECISE
from aemf.fit.records import start_of
from aemf.fit.uncertainty import uncertainty
from aemf.likelihood.choice import matched
from aemf.likelihood.smoother import SmootherLikelihood
from aemf.likelihood.steady_state import SteadyStateLikelihood
from tests.support import reference, rigs
from tests.support.bounds import assert_at_the_bound, output_error_bound
from tests.support.reference import DT, SMALL
from tests.support.rigs import LAG_DT, TRUE_LAG, lag_from


def test_a_first_sample_carries_its_noise_into_the_errors(rng):
    estimator = FaultEstimator(rigs.lag_model(noise_std=0.05), dt=LAG_DT)
    u = 1.0 * (np.arange(500) >= 100)
    noisy = 21 + rigs.lag_outputs(u) + 0.05 * rng.standard_normal((60, 500))
    found = [estimator.estimate(Record(y, u, LAG_DT).relative_to(outputs="first")) for y in noisy]
    assert sum(estimate.diagnose(0.05).detected for estimate in found) <= 7
    assert 0.75 < np.std([estimate["K"] / estimate.stderr[0] for estimate in found]) < 1.25
    assert sum(estimate.coloured for estimate in found) <= 2
    assert "first sample" in str(found[0])


@pytest.mark.slow
@pytest.mark.parametrize("every", [10, 50])
def test_a_slow_sensor(every, rng):
    u, read = rigs.binary(rng, 3000, 20, 30), np.arange(3000) % every == 3
    clean = np.where(read, lag_from(TRUE_LAG, u), np.nan)
    estimator = FaultEstimator(rigs.lag_model(), dt=LAG_DT)
    found = [
        estimator.estimate(Record(clean + noise, u, LAG_DT, missing="bridge"))
        for noise in 0.02 * rng.standard_normal((12, 3000))
    ]
    bound = output_error_bound(lambda p: lag_from(p, u)[read], TRUE_LAG, 0.02)
    assert_at_the_bound(found, TRUE_LAG, bound)
    assert all(x.diagnose(1e-4).explained and not x.coloured for x in found)


def battery(R0, R1, tau):
    return control.ss(-1 / tau, R1 / tau, 1, R0, inputs="current", outputs="voltage")


def battery_voltage(parameters, times, current):
    R0, R1, tau, state = parameters
    states = [state]
    for step, held in zip(np.diff(times), current):
        states.append(R1 * held + (states[-1] - R1 * held) * np.exp(-step / tau))
    return R0 * current + np.array(states)


@pytest.mark.filterwarnings("ignore:.*fall in gaps")
@pytest.mark.parametrize("rows", ["dense after each switch", "random"])
def test_uneven_rows(rows, rng):
    times = np.concatenate([60 * k + np.r_[0:10, 10:60:5] for k in range(20)]).astype(float)
    if rows == "random":
        times = np.cumsum(rng.uniform(0.2, 3, 400) * rng.choice([1, 1, 1, 4], 400))
    current, truth = 1.0 * (times // 60 % 2), np.array([0.06, 0.025, 12.0, 0.0])
    nominal = {"R0": 0.05, "R1": 0.03, "tau": 15.0}
    system, found = aemf.DAESystem.from_parameters(battery, nominal, noise_std=5e-4), []
    clean = battery_voltage(truth, times, current)
    for noise in 5e-4 * rng.standard_normal((12, len(times))):
        frame = pd.DataFrame({"t": times, "voltage": clean + noise, "current": current})
        record = aemf.read_log(frame, outputs="voltage", inputs="current", time="t")
        found.append(FaultEstimator(system, dt=record.dt).estimate(record))
    bound = output_error_bound(lambda p: battery_voltage(p, times, current), truth, 5e-4)
    assert_at_the_bound(found, truth, bound)


def test_inputs_that_moved_in_a_gap_are_not_held(rng):
    u = rng.choice([-1.0, 1.0], 3000)
    lost = np.where(rng.random(3000) < 0.05, np.nan, 0)
    y = lag_from(TRUE_LAG, u) + 0.002 * rng.standard_normal(3000)
    record = Record(y + lost, u + lost, LAG_DT, missing="bridge")
    estimate = FaultEstimator(rigs.lag_model(0.002), dt=LAG_DT).estimate(record)
    assert (np.abs(estimate.faults - [0.1, -0.2]) < 4 * estimate.stderr).all()
    assert estimate.noise_level == pytest.approx(1, abs=0.06) and "held" not in str(estimate)


@pytest.mark.parametrize(
    "steps, levels, noises",
    [
        ((0.1, 0.2), (0, 0), (0.02, 0.02)),
        ((0.1, 0.1, 0.1), (20, 21, 19.5), (0.02, 0.02, 0.02)),
        ((0.1, 0.1, 0.1), (0, 0, 0), (0.02, 0.5, 0.02)),
    ],
    ids=["sample times", "offsets", "noise"],
)
def test_each_record_has_its_own(steps, levels, noises, rng):
    count, offsets = len(steps), ["y"] * any(levels)
    inputs = [rigs.binary(rng, 1000, 20, 30) for _ in steps]

    def outputs(p):
        own = zip(inputs, steps, p[2 : 2 + count], [*p[2 + count :], *np.zeros(count)])
        return np.array([lag_from([*p[:2], x], u, dt) + level for u, dt, x, level in own])

    truth = np.r_[TRUE_LAG[:2], np.zeros(count), levels if offsets else []]
    estimator, found = FaultEstimator(rigs.lag_model(), dt=0.1, offsets=offsets), []
    for noise in rng.standard_normal((10, count, 1000)) * np.array(noises)[:, None]:
        records = [Record(*run) for run in zip(outputs(truth) + noise, inputs, steps)]
        found.append(estimator.estimate(records, share_offsets=not offsets))
    bound = output_error_bound(lambda p: outputs(p).ravel(), truth, np.repeat(noises, 1000))
    assert_at_the_bound(found, truth, bound)
    assert ("times as noisy" in str(found[0])) == (len(set(noises)) > 1)
    if offsets:
        assert found[0].offsets["y[2]"][0] == pytest.approx(19.5, abs=0.01)
        assert "share_offsets=False" in str(estimator.estimate(records))


@pytest.mark.parametrize("trouble", ["slow", "dies"])
def test_one_of_two_sensors_fails(trouble, rng):
    u, samples = rigs.binary(rng, 2000, 10, 30), np.arange(2000)
    good = np.array([samples >= 0, samples % 20 == 0 if trouble == "slow" else samples < 300])
    truth, estimator = rigs.TRUE_TANKS, FaultEstimator(rigs.two_tanks_model(), dt=LAG_DT)
    clean = np.where(good, rigs.two_tanks_from(truth, u), np.nan)
    found = [
        estimator.estimate(Record(clean + noise, u, LAG_DT, missing="bridge"))
        for noise in 0.02 * rng.standard_normal((10, 2, 2000))
    ]
    bound = output_error_bound(lambda p: rigs.two_tanks_from(p, u)[good], truth, 0.02)
    assert_at_the_bound(found, truth, bound)
    assert not any("noise" in note for estimate in found for note in estimate.notes)


def test_a_record_of_a_few_samples_does_no_harm(rng):
    estimator, record = FaultEstimator(rigs.lag_model(), dt=LAG_DT), rigs.exact_lag_record(rng, K=3)
    both = estimator.estimate([record, record[:1], record[5:8]])
    assert_allclose(both.stderr, estimator.estimate(record).stderr, rtol=0.01)
    assert not both.notes


def both_solvers(estimator, record):
    scheme, runs = matched(scheme_of(estimator), record)
    for kind in (SteadyStateLikelihood, SmootherLikelihood):
        fit = start_of(kind(scheme, tuple(runs))).descended(PRECISE)
        assert fit.converged
        yield fit, uncertainty(fit)


@pytest.mark.parametrize("kind", ["disturbance", "drift", "process noise", "discrete", "offsets"])
def test_the_band_agrees_with_the_filters(kind, cart, log, rng):
    record = log(600, rng=rng)
    estimator = {
        "disturbance": lambda: FaultEstimator(cart, dt=DT),
        "drift": lambda: FaultEstimator(rigs.drifting_cart(0.1), dt=DT),
        "process noise": lambda: FaultEstimator(rigs.house_model(draught=0.02, weather=0.05), dt=1),
        "discrete": lambda: FaultEstimator(cart.sample(DT)),
        "offsets": lambda: FaultEstimator(
            rigs.two_tanks_model(), dt=LAG_DT, offsets=["u", "upper"]
        ),
    }[kind]()
    if kind == "process noise":
        record = rigs.house_record(rng)
        record = Record(record.outputs + 0.095 * rng.standard_normal(3000), record.inputs, 1)
    if kind == "offsets":
        u = rigs.binary(rng, 1000, 10, 30)
        y = rigs.two_tanks_from(rigs.TRUE_TANKS, u) + 0.02 * rng.standard_normal((2, 1000))
        record = Record(y + [[3], [0]], u - 1, LAG_DT)
    (filtered, errors), (banded, band_errors) = both_solvers(estimator, record)
    assert np.abs((banded.values - filtered.values) / errors.stderr).max() < 0.2
    assert_allclose(band_errors.stderr, errors.stderr, rtol=0.1)
    assert banded.linearization.dof == pytest.approx(filtered.linearization.dof, abs=2)
    assert banded.linearization.noise_ratio == pytest.approx(
        filtered.linearization.noise_ratio, rel=0.01
    )
    assert banded.linearization.whiteness > 0.01 and not band_errors.uneven


@pytest.mark.slow
def test_a_disturbed_plant_with_lost_values_is_exact_and_calibrated(estimator, log, rng):
    clean, scores = log(800), []
    lost = np.where(rng.random((2, 800)) < 0.1, np.nan, 0)
    exact = estimator.estimate(Record(clean.outputs + lost, clean.inputs, DT, missing="bridge"))
    assert_allclose(exact.faults, SMALL, rtol=1e-3)
    for noise in rng.standard_normal((20, 2, 800)):
        record = Record(clean.outputs + lost + noise, clean.inputs, DT, missing="bridge")
        estimate = estimator.estimate(record)
        scores.append((estimate.faults - SMALL) / estimate.stderr)
        assert not estimate.outliers
    assert np.abs(np.mean(scores, 0)).max() < 0.7 and 0.75 < np.std(scores) < 1.25


def test_noise_is_fitted_to_a_slow_sensor(rng):
    record = rigs.house_record(rng, 3000)
    y = np.where(np.arange(3000) % 3, np.nan, record.outputs)
    estimator = FaultEstimator(rigs.house_model(draught=0.2, weather=0.01), dt=1, fit_noise=True)
    estimate = estimator.estimate(Record(y, record.inputs, 1, missing="bridge"))
    assert (np.abs(estimate.faults) < 3.5 * estimate.stderr).all() and not estimate.coloured
    for name, truth in {"draught": 0.02, "weather": 0.05, "T": 0.03}.items():
        level, stderr = estimate.noise[name]
        assert abs(level - truth) < 3.5 * stderr < truth


def test_an_unstable_plant_in_closed_loop_with_lost_values(rng):
    A, B, K = np.array([[0, 1], [4, -0.5]]), np.array([[0], [1.0]]), np.array([[-10, -4.0]])
    system = aemf.DAESystem.from_parameters(
        lambda a, b: control.ss([[0, 1], [a, -0.5]], b * B, np.eye(2), 0),
        {"a": 3.0, "b": 1.25},
        noise_std=0.02,
    )
    given, scores = rigs.binary(rng, 600, 5)[None], []
    for _ in range(30):
        y, u = reference.run(A, B, np.eye(2), given, 0.1, K=K, noise=rng.normal(0, 0.02, (2, 600)))
        y[rng.random(y.shape) < 0.2] = np.nan
        estimate = FaultEstimator(system, dt=0.1).estimate(Record(y, u, 0.1, missing="bridge"))
        scores.append((estimate.faults - [1 / 3, -0.2]) / estimate.stderr)
    assert np.abs(np.mean(scores, 0)).max() < 0.8 and 0.6 < np.std(scores) < 1.4
