import pickle

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import aemf
from aemf import AemfError, FaultEstimator, Record
from tests.support.reference import DT, LARGE, SMALL

SETTINGS = [
    {"window": 200},
    {"forgetting": 0.98},
    {"window": 130, "method": "polynomial"},
    {"window": 170, "offsets": ["velocity"], "signatures": {"motor": [1, np.sin]}},
]


@pytest.mark.parametrize("settings", SETTINGS)
def test_stream_block_and_track_agree(cart, log, rng, settings):
    estimator, record = FaultEstimator(cart.sample(DT), **settings), log(700, rng=rng)
    drift = 3 * np.sin(record.time) * (record.time > 15)  # so that some windows are coloured
    record = Record(record.outputs + [[0], [1]] * drift, record.inputs, DT)
    track, stream = estimator.track(record), estimator.stream()
    expected = np.vstack([track.faults, track.stderr, track.valid])
    assert track.valid.mean() > 0.5
    for _ in range(2):
        updates = [stream.update(y, u) for y, u in zip(record.outputs.T, record.inputs.T)]
        assert_allclose(
            np.transpose([[*x.faults, *x.stderr, x.valid] for x in updates]), expected, atol=1e-8
        )
        stream.reset()
    signals = np.vstack([record.outputs, record.inputs])
    response = control.input_output_response(estimator.to_iosystem(), record.time, signals)
    assert_allclose(response.outputs, np.nan_to_num(expected), atol=1e-8)


def test_the_block_runs_in_an_interconnection(cart, pipeline):
    estimator = FaultEstimator(cart, dt=DT, window=60)
    plant = cart.at(SMALL / 10).sample(DT).sys
    loop = control.interconnect(
        [plant, estimator.to_iosystem()],
        inputs=plant.input_labels,
        outputs=[*cart.names, "valid"],
        check_unused=False,
    )
    u = np.vstack([pipeline.design.signal(100), np.zeros(100)])
    outputs = control.input_output_response(loop, np.arange(100) * DT, u).outputs
    assert_allclose(outputs[:, -1], [*SMALL / 10, 1], rtol=0.02)


@pytest.mark.parametrize("settings", SETTINGS[:2])
def test_track_is_least_squares_on_the_generators(cart, pipeline, settings):
    """Also long after a spike, and whatever the chunks."""
    estimator = FaultEstimator(cart, dt=DT, outliers="keep", **settings)
    record = estimator.simulate(pipeline.design.signal(60_000), faults=SMALL, rng=1)
    z = np.vstack([record.outputs, record.inputs])
    z[1, 1000] = 1e12
    track, last = estimator.track(Record(z[:2], z[2:], DT)), z[:, -6000:]
    generators = estimator.regressor_generator, estimator.residual_generator
    E, r = (control.forced_response(g.sys, U=last).outputs.T for g in generators)
    age = np.arange(6000)[::-1, None]
    weights = 0.98 ** (age / 2) if "forgetting" in settings else age < 200
    expected = np.linalg.lstsq(E * weights, r * weights, rcond=None)[0].ravel()
    assert_allclose(track.faults[:, -1], expected, atol=1e-9)
    assert track.richness[-1] == pytest.approx(np.linalg.svd(E * weights)[1][-1])


def test_forgetting_has_calibrated_errors(cart, pipeline):
    estimator = FaultEstimator(cart, dt=DT, forgetting=0.99)
    track = estimator.track(estimator.simulate(pipeline.design.signal(200_000), rng=0))
    assert_allclose(np.nanstd(track.faults / track.stderr, 1), 1, atol=0.06)


def test_a_large_initial_state_leaves_the_first_window_right(estimator, log):
    track = estimator.track(log(400, SMALL / 50, start=[50, 3, -20]))
    assert_allclose(track.faults[:, -1], SMALL / 50, rtol=0.02)
    assert np.isnan(track.faults[:, :-1]).all() and not track.richness[:-1].any()


def test_a_printed_track_says_when_first_order_is_not_enough(estimator, log, rng):
    small, large = log(2400, rng=rng), log(2400, LARGE, rng)
    assert "too large" in str(estimator.track(large, relinearize_every=2400))
    assert "too large" not in str(estimator.track(large))
    assert "too large" not in str(estimator.track(large, relinearize_every=400))
    assert "too large" not in str(estimator.track(small))


def test_validity_ends_with_the_excitation(estimator, pipeline):
    u = pipeline.design.signal(4000) * (np.arange(4000) < 600)
    track = estimator.track(estimator.simulate(u, rng=0))
    assert track.valid[399:600].all() and not track.valid[2000:].any()


def test_a_stream_survives_bad_samples_pickling_and_gaps(estimator, log):
    record, stream = log(1100), estimator.stream()
    for k, (y, u) in enumerate(zip(record.outputs.T, record.inputs.T)):
        if k == 500:
            for bad in ([np.inf, 0], [1, 2, 3], "ab", None):
                with pytest.raises(AemfError, match="^y "):
                    stream.update(bad, u)
            stream = pickle.loads(pickle.dumps(stream))
        update = (
            stream.skip() if k == 600 else stream.update(y, pd.Series(u[::-1], ["torque", "force"]))
        )
        if k == 599:
            assert_allclose(update.faults, estimator.track(record).faults[:, k], atol=1e-9)
        assert k == 600 or update.valid == (399 <= k < 600 or k >= 1000)
    assert update.time == pytest.approx(record.time[-1])
    assert_allclose(update.faults, SMALL, atol=2e-3)


def test_a_window_is_needed_and_must_fit(cart, estimator, log):
    with pytest.raises(AemfError, match="needs a window"):
        FaultEstimator(cart, dt=DT).track(log(100))
    with pytest.raises(AemfError, match="fewer than the window"):
        estimator.track(log(100))
    with pytest.raises(aemf.AemfError, match="in samples"):
        estimator.track(log(400), relinearize_every=40.0)
