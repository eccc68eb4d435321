"""Tracks and streams with outliers and failing sensors."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import aemf
from aemf import FaultEstimator, Record
from tests.support import rigs
from tests.support.marks import slow
from tests.support.reference import DT
from tests.support.rigs import LAG_DT, lag_from

SAMPLES, HEALTHY = np.arange(1500), [2, 5, 0]
SOME = np.random.default_rng(1).random(1500) < 0.05


@pytest.fixture(scope="module")
def lag():
    return FaultEstimator(rigs.lag_model(), dt=LAG_DT, window=400)


def streamed(estimator, y, u, **alarms):
    stream = estimator.stream(**alarms)
    updates = [stream.update(*sample) for sample in zip(np.atleast_2d(y).T, np.atleast_2d(u).T)]
    return stream, np.transpose([update.faults for update in updates])


def assert_alike(track, stream, faults):
    assert stream.outliers == track.outliers
    assert_allclose(faults, track.faults, atol=1e-7)


DEFECTS = {
    "zeros": lambda y: np.where(SOME, 0, y),
    "a marker": lambda y: np.where(SAMPLES == 700, -9999, y),
    "the first": lambda y: np.where(SAMPLES == 0, 85, y),
    "a burst": lambda y: np.where((SAMPLES > 600) & (SAMPLES < 660), -9999, y),
    "stuck": lambda y: y[np.where((SAMPLES > 600) & (SAMPLES <= 800), 600, SAMPLES)],
    "five times": lambda y: y[SAMPLES // 5 * 5],
}


@pytest.mark.parametrize("name", DEFECTS)
def test_defects_raise_no_alarm_and_are_listed(name, lag, rng):
    u = rigs.binary(rng, 1500, 20, 30)
    clean = lag_from(HEALTHY, u) + 0.02 * rng.standard_normal(1500)
    y = DEFECTS[name](clean)
    track = lag.track(Record(y, u, LAG_DT))
    listed = [outlier.sample for outlier in track.outliers]
    assert (y != clean)[listed].all() and len(listed) >= 0.7 * (y != clean).sum()
    assert not track.alarms(1e-4) and track.valid[399:].all() and "left out" in str(track)
    assert (np.abs(track.faults / track.stderr)[:, 399:] < 4.5).all()
    known = lag.track(Record(np.where(y == clean, y, np.nan), u, LAG_DT, missing="bridge"))
    assert np.nanmedian(track.stderr / known.stderr) < 1.25
    stream, faults = streamed(lag, y, u, false_alarm_rate=1e-4)
    assert_alike(track, stream, faults)
    assert not stream.alarms


def test_outliers_behind_a_disturbance(estimator, log, rng):
    record = log(900, np.zeros(3), rng)
    y = record.outputs.copy()
    y[0, 450], y[1, 600:602] = 500, -9999
    track = estimator.track(Record(y, record.inputs, DT))
    assert [outlier.sample for outlier in track.outliers] == [450, 600, 601]
    assert not track.alarms(1e-4) and track.valid[399:].all()
    assert_alike(track, *streamed(estimator, y, record.inputs))


@pytest.mark.parametrize("sensor", ["fine", "coarse", "zero at rest", "exact"])
def test_clean_data_is_left_alone(sensor, lag, rng):
    u = rigs.binary(rng, 1500, 20, 30) * ((SAMPLES >= 500) & (SAMPLES < 1100))
    clean = lag_from(HEALTHY, u)
    y = clean + 0.02 * rng.standard_normal(1500)
    y = {
        "coarse": np.round(y / 0.1) * 0.1,
        "zero at rest": y * (SAMPLES >= 500),
        "exact": clean,
    }.get(sensor, y)
    track = lag.track(Record(y, u, LAG_DT))
    keeping = FaultEstimator(rigs.lag_model(), dt=LAG_DT, window=400, outliers="keep")
    assert not track.outliers
    assert_array_equal(track.faults, keeping.track(Record(y, u, LAG_DT)).faults)


def test_an_abrupt_fault_is_late_by_a_few_samples_and_never_lost(lag, rng):
    u = rigs.binary(rng, 1500, 20, 30)
    y = lag_from([2, 5, 1], u + 1) * (1 + (SAMPLES >= 800)) + 0.02 * rng.standard_normal(1500)
    track = lag.track(Record(y, u + 1, LAG_DT))
    stream, faults = streamed(lag, y, u + 1, false_alarm_rate=1e-6)
    assert not track.outliers and 80 <= stream.alarms[0].onset < 82.5
    assert stream.alarms[0].onset == track.alarms(1e-6)[0].onset
    assert_alike(track, stream, faults)


def test_pulses_through_a_feedthrough_stay(rng):
    system = aemf.DAESystem.from_parameters(
        lambda R0: control.ss(-0.2, 0.1, 1, R0), {"R0": 1}, noise_std=0.02
    )
    u = 1.0 * (SAMPLES % 200 == 150)
    y = 2 * u + lag_from([0.5, 5, 0], u) + 0.02 * rng.standard_normal(1500)
    track = FaultEstimator(system, dt=LAG_DT, window=400).track(Record(y, u, LAG_DT))
    assert not track.outliers and track["R0"][-1] == pytest.approx(1, abs=0.06)


@pytest.mark.slow
def test_the_measured_logs_lose_nothing():
    heater = FaultEstimator(aemf.examples.tclab(), dt=1, window=300)
    assert not any(heater.track(record).outliers for record in rigs.heater_runs())
    drive = FaultEstimator(rigs.drive_model(process_noise={"w": 2}), dt=1e-3, window=2000)
    assert not drive.track(rigs.drive_record()).outliers


@pytest.mark.slow
@pytest.mark.parametrize(
    "trouble, process_noise", [("slow", 0), ("slow", 0.3), slow("dies", 0), ("dies", 0.3)]
)
def test_the_sensors_that_remain(trouble, process_noise, rng):
    def tanks(**values):
        plant = rigs.two_tanks(**values)
        labels = {"inputs": ["u", "w"], "outputs": plant.output_labels}
        return control.ss(plant.A, np.hstack([plant.B, [[2], [0]]]), plant.C, 0, **labels)

    nominal = {"K": 2.0, "upper": 1.0, "lower": 5.0}
    system = aemf.DAESystem.from_parameters(
        tanks, nominal, noise_std=0.02, process_noise={"w": process_noise}
    )
    truth, u = np.array([2.2, 1.0, 4.5, 0, 0]), rigs.binary(rng, 1500, 10, 30)
    y = rigs.two_tanks_from(truth, u + process_noise / 1.1 * rng.standard_normal(1500))
    y += 0.02 * rng.standard_normal(y.shape)
    y[1, SAMPLES % 10 > 0 if trouble == "slow" else SAMPLES > 300] = np.nan
    estimator, record = (
        FaultEstimator(system, dt=LAG_DT, window=600),
        Record(y, u, LAG_DT, missing="bridge"),
    )
    track, last_window = estimator.track(record), estimator.estimate(record[-600:])
    assert track.valid[599:].all()
    assert (np.abs(track.faults.T - [0.1, 0, -0.1]) < 4 * track.stderr.T)[599:].all()
    assert_allclose(track.stderr[:, -1], last_window.stderr, rtol=0.3)
    assert_allclose(streamed(estimator, y, u)[1][:, -1], track.faults[:, -1], atol=1e-4)


def test_a_mapping_may_leave_a_slow_sensor_out(lag, rng):
    u = rigs.binary(rng, 600, 20, 30)
    y, stream = lag_from(rigs.TRUE_LAG, u) + 0.02 * rng.standard_normal(600), lag.stream()
    updates = [stream.update({} if k % 10 else {"y": y[k]}, u[k]) for k in range(600)]
    assert (
        updates[-1].valid
        and (np.abs(updates[-1].faults - [0.1, -0.2]) < 4 * updates[-1].stderr).all()
    )


def test_a_gap_that_cannot_be_bridged_empties_the_window(estimator, log):
    record = log(950)
    y = record.outputs.copy()
    y[:, 500:520] = np.nan
    valid = ~np.isnan(streamed(estimator, y, record.inputs)[1][0])
    assert valid[399:500].all() and not valid[504:919].any() and valid[919:].all()
