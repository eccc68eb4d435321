"""Tracks and streams of nonlinear plants, from separate integrators."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import aemf
from tests.support import nonlinear
from tests.support.nonlinear import SWING_DT, swing_model, swing_record

WINDOW, ONSET = 150, 30.0


@pytest.fixture(scope="module")
def estimator():
    return aemf.FaultEstimator(swing_model(), dt=SWING_DT, window=WINDOW)


@pytest.fixture(scope="module")
def record():
    return swing_record(0, 1000, lambda t: (0, 0, -0.3 * (t >= ONSET)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cart", "quadruple_tank", "reactor"])
def test_no_bias_without_noise(name):
    truth = getattr(nonlinear, name)()
    track = aemf.FaultEstimator(truth.system, dt=truth.dt, window=200).track(truth.record())
    assert track.valid[199:].all()
    assert_allclose(track.faults[:, -1], truth.faults, atol=1e-3)


def test_a_window_is_the_estimate_from_its_samples(estimator, record):
    track, (y, u) = estimator.track(record), (record.outputs, record.inputs)
    last = np.flatnonzero(np.diff(track.faults[0]))[-1] + 2
    rows = slice(last - WINDOW, last)
    alone = estimator.estimate(aemf.Record(y[:, rows], u[:, rows], SWING_DT))
    assert (np.abs(track.faults[:, -1] - alone.faults) < 0.1 * alone.stderr).all()
    assert_allclose(track.stderr[:, -1], alone.stderr, rtol=0.1)


def test_a_fault_raises_an_alarm_that_names_it(estimator, record):
    (alarm,) = estimator.track(record).alarms()
    assert ONSET < alarm.onset < ONSET + 3 and alarm.faults == ("gain",)


@pytest.mark.slow
def test_a_stream_gives_what_a_track_does_and_can_be_stored(estimator, record):
    y, u = record.outputs[:, 400:].copy(), record.inputs[:, 400:]
    y[0, 170:175], y[0, 90] = np.nan, 85
    track = estimator.track(aemf.Record(y, u, SWING_DT, missing="bridge"))
    stream, found = estimator.stream(false_alarm_rate=0.01), []
    for k in range(600):
        stream = pickle.loads(pickle.dumps(stream)) if k == 180 else stream
        found.append(stream.update(y[:, k], u[:, k]).faults)
    assert_allclose(np.transpose(found), track.faults, atol=1e-6)
    assert list(stream.alarms) == track.alarms()
    assert (np.abs(track.faults[:, 180]) < 4 * track.stderr[:, 180]).all()


@pytest.mark.slow
def test_a_plant_at_rest_is_undetermined_until_it_moves(estimator, rng):
    u = nonlinear.steps(0, 1, 700, 12)[0] * (np.arange(700) > 350)
    y = nonlinear.swing_angles(u, start=(0, 0)) + 0.01 * rng.standard_normal(700)
    track = estimator.track(aemf.Record(y, u, SWING_DT))
    assert not track.valid[:350].any() and track.valid[450:].all()
    assert (np.abs(track.faults[:, 450:]) < 4 * track.stderr[:, 450:]).all()
    assert not track.alarms()
