import numpy as np
import pytest
from numpy.testing import assert_allclose

import aemf
from tests.support.marks import slow
from tests.support.reference import DT, SMALL, slope


@pytest.mark.parametrize(
    "method, level", [("polynomial", 0.1), ("polynomial", 1), slow("optimal", 0.1), ("optimal", 1)]
)
def test_predictions_and_bounds_against_monte_carlo(pipeline, method, level):
    poles = [-10, -20, -30] if method == "polynomial" else None
    system = aemf.examples.pendulum_cart(noise_std=level)
    estimator = aemf.FaultEstimator(system, dt=DT, window=400, method=method, poles=poles)
    given = {"inputs": pipeline.design.signal(4000), "faults": SMALL, "disturbances": slope}
    bounds = estimator.bounds(**given)
    track = estimator.track(estimator.simulate(**given, noise=False))
    assert_allclose(bounds.nonlinear_bias, track.faults[:, -1] - SMALL, atol=2e-5)
    assert bounds.singular_values[-1] == pytest.approx(track.richness[-1], rel=1e-2)

    long = estimator.simulate(**{**given, "inputs": pipeline.design.signal(400 * 800)}, rng=0)
    errors = estimator.track(long).faults[:, 3999::400].T - SMALL
    assert_allclose(errors.var(0), bounds.stderr**2, rtol=0.2)
    assert (np.abs(errors.mean(0) - bounds.bias) < 0.2 * bounds.stderr).all()
    if method == "polynomial":
        assert np.linalg.norm(errors.mean(0)) < bounds.bias_bound < np.inf
        assert errors.var(0).sum() < bounds.variance_bound < np.inf
    else:
        assert bounds.bias_bound is None


def test_corollary_3_1(cart, pipeline):
    labels = {"outputs": cart.outputs, "inputs": cart.inputs, "disturbances": cart.disturbances}
    system = aemf.DAESystem(cart.H, cart.L, cart.W, {"motor": cart.faults["motor"]}, **labels)
    estimator = aemf.FaultEstimator(system, dt=DT, window=400, method="polynomial")
    bounds = estimator.bounds(pipeline.design.signal(800), faults=[0.3])
    residual = estimator.residual_generator.sys
    gain = control_peak(residual[:, :2].sample(DT))
    assert bounds.bias_bound == 0 == bounds.inverse_snr and abs(bounds.bias[0]) < 1e-10
    assert bounds.variance_bound == pytest.approx(
        1.09 * gain**2 / bounds.singular_values[0] ** 2, rel=1e-3
    )
    assert bounds.effective_singular_values == pytest.approx(bounds.singular_values / 20)


def control_peak(system):
    return np.linalg.norm(system(np.exp(1j * np.linspace(0, np.pi, 3000))), axis=(0, 1)).max()
