"""Tracks and streams move their point of linearisation, and keep what a window can determine."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aemf
from aemf import FaultEstimator, Record
from tests.support import rigs
from tests.support.reference import DT, LARGE


@pytest.fixture(scope="module")
def spring():
    return FaultEstimator(rigs.spring_model(), dt=rigs.SPRING_DT, window=1000)


def streamed(stream, record):
    updates = [stream.update(y, u) for y, u in zip(record.outputs.T, record.inputs.T)]
    return np.transpose([[*x.faults, *x.stderr, x.valid] for x in updates])


def test_a_stream_blames_the_spring_alone_and_at_the_bound(spring, rng):
    record = rigs.spring_record(rng, 2500, {0: [0, -0.1, 0]})
    stream = spring.stream(false_alarm_rate=1e-6)
    faults, stderr = streamed(stream, record)[:6].reshape(2, 3, -1)
    assert np.nanmax(np.abs(faults.T - [0, -0.1, 0]) / stderr.T) < 4
    assert_allclose(stderr[:, -1], spring.estimate(record[-1000:]).stderr, rtol=0.15)
    assert [alarm.faults for alarm in stream.alarms] == [("k",)]


@pytest.mark.slow
@pytest.mark.parametrize("plant", ["spring", "cart"])
def test_intervals_cover_and_alarms_name(spring, pipeline, rng, plant):
    estimator, covered = spring if plant == "spring" else pipeline.estimator, []
    window = estimator.window
    for size in (-0.5, -0.2, 0.3, 1.0):
        for name, truth in zip(estimator.names, size * np.eye(3)):
            change = window + rng.integers(window)
            if plant == "spring":
                record = rigs.spring_record(rng, change + 7 * window, {change: truth})
            else:
                u = pipeline.design.signal(change + 7 * window)
                record = rigs.cart_record(rng, u, {change: truth})
            track, later = estimator.track(record), slice(change + 2 * window, None)
            errors = np.abs(track.faults[:, later].T - truth)
            covered.append(np.mean(errors < 1.96 * track.stderr[:, later].T))
            assert [alarm.faults for alarm in track.alarms(1e-6)] == [(name,)]
    assert 0.92 < np.mean(covered) < 0.98


@pytest.mark.parametrize("k, change", [(-0.5, 0), (1.0, 1500)])
def test_a_lightly_damped_plant_escapes_its_local_minima(rng, k, change):
    values = {**rigs.SPRING, "c": 0.6}
    estimator = FaultEstimator(rigs.spring_model(values), dt=rigs.SPRING_DT, window=1000)
    track = estimator.track(rigs.spring_record(rng, 4500, {change: [0, k, 0]}, values))
    later = slice(change + 2000, None)
    assert (np.abs(track.faults[:, later].T - [0, k, 0]) < 4.5 * track.stderr[:, later].T).all()
    assert track.stderr[:, later].max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"window": 120}, {"forgetting": 0.98, "offsets": "angle"}])
def test_stream_block_and_track_move_together(cart, pipeline, rng, settings):
    changes = {200: LARGE, 600: np.zeros(3)}
    record = rigs.cart_record(rng, pipeline.design.signal(1100), changes)
    estimator = FaultEstimator(cart, dt=DT, **settings)
    track, stream = estimator.track(record), estimator.stream(false_alarm_rate=1e-4)
    expected = np.vstack([track.faults, track.stderr, track.valid])
    assert len(track.iterate_times) > 2
    assert_allclose(streamed(stream, record), expected, rtol=1e-5, atol=1e-7)
    assert stream.alarms == track.alarms(1e-4) != []
    signals = np.vstack([record.outputs, record.inputs])
    response = control.input_output_response(estimator.to_iosystem(), record.time, signals)
    assert_allclose(response.outputs, np.nan_to_num(expected), rtol=1e-5, atol=1e-7)


def test_the_paper_s_method_and_a_schedule_do_not_move_by_themselves(cart, estimator, log, rng):
    record = log(1000, LARGE, rng)
    paper = FaultEstimator(cart.sample(DT), window=400, method="polynomial")
    assert list(paper.track(record).iterate_times) == [0]
    assert_allclose(estimator.track(record, relinearize_every=450).iterate_times, [0, 22.5, 45])


def test_an_idle_actuator_is_undetermined_and_the_other_stays(rng):
    plant = control.ss(np.diag([0.5, 0.7]), np.eye(2), np.eye(2), 0, 1)
    faults = {name: aemf.actuator_gain(plant, i) for i, name in enumerate(["busy", "idle"])}
    estimator = FaultEstimator(aemf.DAESystem.from_state_space(plant, faults), window=200)
    u = rng.standard_normal((2, 900))
    u[1, 300:] = 0
    y = control.forced_response(plant, U=u * [[0.5], [1]]).outputs + rng.standard_normal(u.shape)
    record, stream = Record(y, u, 1), estimator.stream(false_alarm_rate=1e-4)
    track = estimator.track(record)
    assert track.valid[199:400].all() and not track.valid[520:].any()
    assert track.determined[0, 199:].all() and np.isnan(track["idle"][520:]).all()
    assert np.abs((track["busy"] + 0.5) / track.stderr[0])[199:].max() < 4
    assert "does not determine 'idle'" in str(track)
    assert_allclose(
        streamed(stream, record)[:4], np.vstack([track.faults, track.stderr]), atol=1e-8
    )
    assert [alarm.faults for alarm in track.alarms()] == [("busy",)]
    assert stream.alarms == track.alarms()


def test_the_measured_step_test_does_not_determine_the_sensors_lag():
    for run in rigs.heater_runs()[1::6]:
        for window in (100, 300):
            track = FaultEstimator(aemf.examples.tclab(), dt=1, window=window).track(run)
            busy, _, lag = track.determined[:, window:].mean(1)
            assert busy > 0.9 and lag < 0.7
            assert np.nanmax(np.abs(track.faults)) < 3 and np.nanmax(np.abs(track["Ua"])) < 0.2


@pytest.mark.slow
def test_a_track_returns_from_where_two_lags_have_swapped():
    """While the window holds this change, the fit wanders to the plant's mirror image."""
    runs = rigs.heater_runs()
    estimator = FaultEstimator(rigs.heater_model(), dt=1, window=300).calibrate(runs)
    track = estimator.track(rigs.with_input_scaled(runs[2], 0.5, start=330))
    assert track.iterates.max() > 5
    assert_allclose(track.faults[:, -1], [-0.5, 0, 0], atol=0.15)


@pytest.mark.parametrize("faults", [[-2, -0.5], [-1.5, 0.5]])
def test_a_track_follows_a_gain_that_reverses(faults, rng):
    model, u = rigs.lag_model(), rigs.binary(rng, 2000, 20, 30)
    record = model.simulate(u, dt=0.1, faults=np.outer(faults, np.arange(2000) >= 560), rng=rng)
    track = FaultEstimator(model, dt=0.1, window=400).track(record)
    assert_allclose(track.faults[:, -1], faults, atol=0.03)
