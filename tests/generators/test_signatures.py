import math

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aemf
from tests.support.reference import DT, slope

METHODS = pytest.mark.parametrize("method", ["optimal", "polynomial"])
PLANT = control.ss([[0.8, 0.2], [-0.1, 0.6]], [[0], [1]], [[1, 0]], 0, 0.1)
TIME = np.arange(400) * 0.1


def discrete_run(gain, entry):
    u, x, y = np.random.default_rng(0).standard_normal(400), np.array([1.0, 2.0]), []
    for k in range(400):
        y.append(x[0])
        x = PLANT.A * [[1 + entry[k], 1], [1, 1]] @ x + PLANT.B[:, 0] * (1 + gain[k]) * u[k]
    faults = {"gain": aemf.actuator_gain(PLANT, 0), "entry": aemf.matrix_entry(PLANT, "A", 0, 0)}
    return aemf.DAESystem.from_state_space(PLANT, faults), aemf.Record(y, u, 0.1)


@METHODS
def test_a_sinusoidal_actuator_fault_is_followed(method):
    truth = 0.05 + 0.1 * np.sin(TIME)
    system, record = discrete_run(truth, 0 * TIME)
    signatures = {"gain": [lambda t: 1.0, math.sin, np.cos]}
    estimator = aemf.FaultEstimator(system, window=100, method=method, signatures=signatures)
    track, estimate = estimator.track(record), estimator.estimate(record)
    assert_allclose(track["gain"][99:], truth[99:], atol=1e-7)
    assert estimate.names == ("gain[0]", "gain[1]", "gain[2]", "entry")
    assert_allclose(estimate.trajectory(TIME), [truth, 0 * TIME], atol=1e-9)


@METHODS
def test_a_varying_entry_is_right_to_second_order(method):
    system, record = discrete_run(0 * TIME, 1e-4 * np.sin(3 * TIME))
    estimator = aemf.FaultEstimator(
        system, method=method, signatures={"entry": [lambda t: np.sin(3 * t)]}
    )
    assert estimator.estimate(record)["entry"] == pytest.approx(1e-4, rel=1e-3)


@METHODS
def test_continuous_signatures_and_their_derivatives(method, cart, pipeline):
    """The mass multiplies second derivatives, so rule (15) is needed."""
    faults = {"friction": -0.05, "mass": lambda t: 0.002 * np.sin(2 * t)}
    estimator = aemf.FaultEstimator(
        cart, dt=DT, method=method, signatures={"mass": [lambda t: np.sin(2 * t)]}
    )
    record = estimator.simulate(
        pipeline.design.signal(160), faults=faults, disturbances=slope, noise=False
    )
    assert_allclose(estimator.estimate(record).faults, [-0.05, 0.002, 0], atol=4e-5)
