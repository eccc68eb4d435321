"""Spikes, markers and stuck sensors."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import aemf
from aemf import FaultEstimator, Record
from aemf.data.outliers import bursts
from tests.support import rigs
from tests.support.bounds import assert_at_the_bound, output_error_bound
from tests.support.reference import DT, SMALL
from tests.support.rigs import LAG_DT, TRUE_LAG, lag_from

SAMPLES = np.arange(3000)


@pytest.fixture(scope="module")
def lag():
    return FaultEstimator(rigs.lag_model(), dt=LAG_DT)


def replaced(where, value):
    return lambda y: (np.where(where, value, y), where)


def repeated(source):
    return lambda y: (y[source], source != SAMPLES)


SOME = np.random.default_rng(1).random(3000) < 0.05
DEFECTS = {
    "zeros": replaced(SOME, 0.0),
    "a marker": replaced(SAMPLES == 1700, -9999.0),
    "a spike": replaced(SAMPLES == 1700, 85.0),
    "the first reading": replaced(SAMPLES == 0, 85.0),
    "the last reading": replaced(SAMPLES == 2999, 1e38),
    "a burst of markers": replaced((SAMPLES > 500) & (SAMPLES < 560), -9999.0),
    "a third are markers": replaced(np.random.default_rng(2).random(3000) < 0.35, -127.0),
    "a burst of nonsense": replaced(abs(SAMPLES - 900) < 8, 60 + 30 * np.cos(SAMPLES**2)),
    "small spikes": lambda y: (y + 0.25 * SOME * np.cos(np.pi * SAMPLES), SOME),
    "stuck": repeated(np.where((SAMPLES > 1000) & (SAMPLES <= 1300), 1000, SAMPLES)),
    "stuck for good": repeated(np.minimum(SAMPLES, 1000)),
    "stuck for five at a time": repeated(SAMPLES // 5 * 5),
    "stuck at random": repeated(np.maximum.accumulate(SAMPLES * (np.cos(SAMPLES**2) > 0.5))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DEFECTS)
def test_defects_are_left_out_and_listed(name, lag, rng):
    u, found = rigs.binary(rng, 3000, 20, 30), []
    for noise in 0.02 * rng.standard_normal((6, 3000)):
        y, bad = DEFECTS[name](lag_from(TRUE_LAG, u) + noise)
        found.append(lag.estimate(Record(y, u, LAG_DT)))
        listed = [outlier.sample for outlier in found[-1].outliers]
        assert bad[listed].all() and len(listed) >= 0.95 * bad.sum()
        assert [outlier.value for outlier in found[-1].outliers] == list(y[listed])
        assert ("as stuck" if "stuck" in name else "as outliers") in str(found[-1])
    bound = output_error_bound(lambda p: lag_from(p, u)[~bad], TRUE_LAG, 0.02)
    assert_at_the_bound(found, TRUE_LAG, bound)


@pytest.mark.parametrize("sensor", ["fine", "quantised", "coarse", "zero at rest", "exact"])
def test_clean_data_is_left_alone(sensor, lag, rng):
    keeping = FaultEstimator(rigs.lag_model(), dt=LAG_DT, outliers="keep")
    for _ in range(4):
        u = rigs.binary(rng, 3000, 20, 30) * ((SAMPLES >= 1000) & (SAMPLES < 2200))
        clean = lag_from(TRUE_LAG, u)
        y = clean + 0.02 * rng.standard_normal(3000)
        y = {
            "fine": y,
            "quantised": np.round(y / 0.05) * 0.05,
            "coarse": np.round(y / 0.2) * 0.2,
            "zero at rest": y * (SAMPLES >= 1000),
            "exact": clean,
        }[sensor]
        estimate, kept = (e.estimate(Record(y, u, LAG_DT)) for e in (lag, keeping))
        assert not estimate.outliers
        assert_allclose(estimate.faults, kept.faults, atol=0.02 * kept.stderr.min() + 1e-7)


def test_the_start_of_a_long_steady_record_is_no_burst(log, rng):
    assert not bursts(log(20_000, rng=rng, start=np.zeros(3), slope=0).outputs[0]).any()


def test_keep_keeps(rng):
    record = rigs.exact_lag_record(rng)
    y = record.outputs + 5 * (np.arange(1000) == 77)
    estimator = FaultEstimator(rigs.lag_model(), dt=LAG_DT, outliers="keep")
    estimate = estimator.estimate(Record(y, record.inputs, LAG_DT))
    assert not estimate.outliers and estimate.noise_level > 5


@pytest.mark.parametrize("fault", ["sensor gain", "offset", "dead actuator", "brief loss"])
def test_an_abrupt_fault_is_no_outlier(fault, lag, rng):
    u, late = rigs.binary(rng, 3000, 20, 30), SAMPLES >= 2700
    felt = u * {"dead actuator": SAMPLES < 2000, "brief loss": ~late | (SAMPLES > 2720)}.get(
        fault, 1
    )
    y = lag_from(TRUE_LAG, felt) * (1 + 2 * late * (fault == "sensor gain"))
    y += 1.5 * late * (fault == "offset") + 0.02 * rng.standard_normal(3000)
    if fault == "dead actuator":
        y = np.round(y / 0.2) * 0.2
    estimate = lag.estimate(Record(y, u, LAG_DT))
    assert not estimate.outliers and not estimate.diagnose().explained


def test_a_step_behind_process_noise_is_no_outlier(rng):
    record = rigs.house_record(rng)
    estimator = FaultEstimator(rigs.house_model(draught=0.02, weather=0.05), dt=1)
    stepped = Record(record.outputs + 2 * (SAMPLES > 1500), record.inputs, 1)
    assert not estimator.estimate(stepped).outliers


def test_short_pulses_that_the_model_explains_stay(rng):
    system = aemf.DAESystem.from_parameters(
        lambda R0, K: control.ss(-0.2, [[0, K]], 1, [[R0, 0]]), {"R0": 1, "K": 1}, noise_std=0.02
    )
    u = np.array([SAMPLES % 500 == 250, rigs.binary(rng, 3000, 20, 30)], float)
    y = 3 * u[0] + lag_from([5, 5, 0], u[1]) + 0.02 * rng.standard_normal(3000)
    estimate = FaultEstimator(system, dt=LAG_DT).estimate(Record(y, u, LAG_DT))
    assert not estimate.outliers and estimate["R0"] == pytest.approx(2, abs=0.03)


def test_outliers_behind_a_disturbance(estimator, log, rng):
    record = log(1500, rng=rng)
    y, where = record.outputs.copy(), [(1, 100), (0, 333), (1, 700), (1, 701), (1, 1200)]
    y[tuple(np.transpose(where))] += [25, 500, -40, -40, 1e6]
    estimate = estimator.estimate(Record(y, record.inputs, DT))
    assert [(x.signal, x.sample) for x in estimate.outliers] == [
        (("velocity", "angle")[j], k) for j, k in where
    ]
    assert (np.abs(estimate.faults - SMALL) < 3.5 * estimate.stderr).all()
    assert_allclose(estimate.stderr, estimator.estimate(record).stderr, rtol=0.05)


def test_the_measured_logs_lose_nothing():
    heater = FaultEstimator(aemf.examples.tclab(), dt=1)
    drive = FaultEstimator(rigs.drive_model(process_noise={"w": 2}), dt=1e-3)
    counts = [len(heater.estimate(record).outliers) for record in rigs.heater_runs()]
    assert_array_equal(counts, 0)
    assert len(drive.estimate(rigs.drive_record()).outliers) == 0


def test_a_fast_start_is_no_spike(rng):
    """The model is a little wrong, since the input acts half a sample late."""
    times, pole = 30 * np.arange(7200), np.exp(-30 / 140)
    u = 5 * np.sin(times // 60 * 60 / 4000)
    y = signal.lfilter([0, 0, 1 - pole], [1, -pole], u) + 27 * np.exp(-times / 140)
    system = aemf.DAESystem.from_parameters(
        lambda K, tau: control.tf(K, [tau, 1]), {"K": 1, "tau": 140}, noise_std=0.01
    )
    record = aemf.Record((y + rng.normal(0, 0.001, 7200))[::2], u[::2], 60)
    assert not aemf.FaultEstimator(system, dt=60).estimate(record).outliers
