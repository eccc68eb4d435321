"""The ready nonlinear plants on measured logs, against the fits published with them."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import aemf
from tests.support.nonlinear import measured_pendulum, measured_tanks

LIGHT, HEAVY = "data_measured.csv", "data_measured_1kg.csv"


def parameters(record, **options):
    estimator = aemf.FaultEstimator(aemf.examples.pendulum(**options), dt=record.dt)
    return {name: value for name, (value, _) in estimator.estimate(record).parameters.items()}


@pytest.mark.parametrize(
    ("name", "seconds", "published"), [(LIGHT, 3.7, (0.203, 3.94)), (HEAVY, 7.5, (0.386, 7.51))]
)
def test_the_pendulums_swing_ups(name, seconds, published):
    found = parameters(measured_pendulum(name, seconds))
    assert (found["J"], found["G"]) == pytest.approx(published, rel=0.05)


@pytest.mark.slow
def test_the_heavier_bob_is_found_in_spite_of_pushes():
    light, heavy = (parameters(measured_pendulum(name), pushes=True) for name in (LIGHT, HEAVY))
    assert heavy["G"] / light["G"] - 1 == pytest.approx(0.91, abs=0.15)


@pytest.mark.slow
def test_the_tanks_fit_predicts_the_validation_log():
    to_fit, to_validate = measured_tanks()
    system = aemf.examples.cascaded_tanks()
    fitted = system.at(aemf.FaultEstimator(system, dt=4).estimate(to_fit))

    def errors(state, samples=None):
        inputs, outputs = to_validate.inputs[:, :samples], to_validate.outputs[0, :samples]
        return fitted.simulate(inputs, dt=4, noise=False, initial_state=state).outputs[0] - outputs

    state = least_squares(errors, [5, 5], args=(200,), diff_step=1e-4, ftol=1e-3).x
    assert np.sqrt(np.mean(errors(state) ** 2)) <= 0.35
