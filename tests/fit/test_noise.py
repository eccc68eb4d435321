import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aemf
from aemf import FaultEstimator, Record
from tests.support import rigs
from tests.support.marks import slow
from tests.support.reference import DT, SMALL, cart_outputs

TRUE_LEVELS = [0.02, 0.05, 0.03]


@pytest.mark.parametrize(
    "stated, names",
    [
        ({}, ["state room", "state walls", "T"]),
        ({"draught": 1.0, "weather": 1e-3}, ["draught", "weather", "T"]),
    ],
    ids=["left out", "misjudged"],
)
@pytest.mark.parametrize("runs", [8, slow(12)])
def test_levels_are_found_with_calibrated_errors(rng, stated, names, runs):
    estimator = FaultEstimator(rigs.house_model(**stated), dt=1, fit_noise=True)
    found = [estimator.estimate(rigs.house_record(rng, 2000)) for _ in range(runs)]
    levels = np.array([[estimate.noise[name] for name in names] for estimate in found])
    assert_allclose(levels[..., 0].mean(0), TRUE_LEVELS, rtol=0.1)
    assert 0.6 < np.std((levels[..., 0] - TRUE_LEVELS) / levels[..., 1]) < 1.5
    assert 0.6 < np.sqrt(np.mean([(x.faults / x.stderr) ** 2 for x in found])) < 1.4
    assert f"Noise of {names[0]}" in str(found[0]) and not any(x.coloured for x in found)


def test_each_sensors_level_is_its_residuals_deviation(rng):
    plant = control.ss(np.diag([0.5, 0.7]), np.eye(2), np.eye(2), 0, 1, outputs=["a", "b"])
    system = aemf.DAESystem.from_state_space(plant, {"gain": aemf.actuator_gain(plant, 0)})
    u, noise = rng.standard_normal((2, 2, 2000))
    noise *= [[0.01], [3.0]]
    y = control.forced_response(plant, U=u).outputs + noise
    found = FaultEstimator(system, fit_noise=True).estimate(Record(y, u, 1)).noise
    assert_allclose([found["a"][0], found["b"][0]], noise.std(1), rtol=5e-3)
    assert found["b"][1] == pytest.approx(3 / np.sqrt(2 * 2000), rel=0.1)


def test_dynamics_that_the_model_lacks_are_not_taken_for_noise(rng):
    record = rigs.rough_lag_record(rng, 3000, wander=0)
    estimate = FaultEstimator(rigs.lag_model(), dt=0.1, fit_noise=True).estimate(record)
    assert list(estimate.noise) == ["y"] and estimate.coloured
    assert estimate.parameters["K"][0] == pytest.approx(2.2, rel=0.05)


@pytest.mark.parametrize(
    "degrees, omega, best_rival", [(0, 1, 6.13e-5), slow(5, np.pi, 6.49e-5), (5, 0.1, 1.14e-4)]
)
def test_a_drift_is_as_sharp_as_a_tuned_rival(pipeline, rng, degrees, omega, best_rival):
    """The rivals' errors are those in docs/benchmarks.md."""
    estimator = FaultEstimator(rigs.drifting_cart(), dt=DT, fit_noise=True)
    u = pipeline.design.signal(400)
    clean = cart_outputs(SMALL, u, slope=np.radians(degrees), omega=omega)
    found = [
        estimator.estimate(Record(clean + n, u, DT)) for n in rng.standard_normal((10, 2, 400))
    ]
    assert np.mean([np.sum(x.stderr**2) for x in found]) < 1.3 * best_rival
    assert 0.6 < np.sqrt(np.mean([((x.faults - SMALL) / x.stderr) ** 2 for x in found])) < 1.4


def drifting_lag(rate, discrete=False):
    plant = control.ss(-1, [[1, 1]], 1, 0, inputs=["u", "d"], outputs="y")
    faults, noise = {"gain": aemf.actuator_gain(plant, "u")}, {"d": aemf.Drift(rate)}
    system = aemf.DAESystem.from_state_space(plant, faults, noise_std=0.01, process_noise=noise)
    return system.sample(0.25) if discrete else system


@pytest.mark.parametrize("discrete", [False, True])
def test_a_drifts_rate_is_per_root_second(rng, discrete):
    system, u = drifting_lag(0.05, discrete), rigs.binary(rng, 8000, 8)
    wander = system.simulate(0 * u, dt=0.25, rng=0).outputs[0, ::80]
    assert np.diff(wander).std() == pytest.approx(0.05 * np.sqrt(20 - 1), rel=0.2)

    walk = 3 + np.cumsum(0.05 * np.sqrt(0.25) * rng.standard_normal(8000))
    lag, time = control.ss(-1, 1, 1, 0), np.arange(8000) * 0.25
    y = control.forced_response(lag.sample(0.25), U=0.9 * u).outputs
    y = y + control.forced_response(lag, time, walk).outputs + 0.01 * rng.standard_normal(8000)
    record = Record(y, u, 0.25)
    estimate = FaultEstimator(drifting_lag(5, discrete), dt=0.25, fit_noise=True).estimate(record)
    assert estimate.noise["d"][0] == pytest.approx(0.05, rel=0.05)
    assert abs(estimate["gain"] + 0.1) < 3 * estimate.stderr[0]

    told = FaultEstimator(system, dt=0.25, window=200)
    track = told.track(record)
    assert 0.7 < np.nanstd((track.faults + 0.1) / track.stderr) < 1.3
    plan = aemf.InputDesigner(told, period=8000).assess(u)
    assert plan.stderr(2000)[0] == pytest.approx(estimate.stderr[0], rel=0.1)
    assert told.bounds(u).stderr[0] == pytest.approx(track.stderr[0, -1], rel=0.2)


def test_noise_free_data_has_nothing_to_fit(rng):
    u = rigs.binary(rng, 500, 20)
    estimator = FaultEstimator(rigs.lag_model(), dt=0.1, fit_noise=True)
    estimate = estimator.estimate(Record(rigs.lag_outputs(u, 2.2, 4.0), u, 0.1))
    assert_allclose(estimate.faults, [0.1, -0.2], rtol=1e-6)
    assert estimate.noise["y"][0] < 1e-6


def test_mistakes(cart):
    with pytest.raises(aemf.AemfError, match="rate must be a positive"):
        aemf.Drift(0)
    with pytest.raises(aemf.AemfError, match='A Drift needs method="optimal"'):
        FaultEstimator(drifting_lag(1), dt=1, method="polynomial")
    with pytest.raises(aemf.AemfError, match='fit_noise needs method="optimal"'):
        FaultEstimator(cart, dt=DT, method="polynomial", fit_noise=True)
    with pytest.raises(aemf.AemfError, match="True or False"):
        FaultEstimator(cart, dt=DT, fit_noise="yes")
