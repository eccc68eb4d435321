import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aemf
from aemf.generators import optimal_design as optimal
from tests.support.reference import DT, random_matrices


@pytest.mark.parametrize("seed", range(12))
def test_decoupled_white_and_sensitive_on_random_plants(seed):
    rng, disturbances = np.random.default_rng(seed), seed % 3
    A, B, C, D = random_matrices(rng, 5, 5, 3, (0.9, 1.2)[seed % 2])
    plant, change = control.ss(A, B, C, D * (seed % 4 == 0), 1), rng.standard_normal((5, 5))
    labels, level = plant.input_labels, np.array([0.1, 1, 5])
    system = aemf.DAESystem.from_state_space(
        plant,
        {"f": {"A": change}},
        disturbances=labels[4 - disturbances : 4],
        noise_std=level,
        process_noise={labels[4]: 2},
    )
    estimator, z = aemf.FaultEstimator(system), np.exp(0.9j)
    Q, M = (
        g.sys(z, squeeze=False)
        for g in (estimator.residual_generator, estimator.regressor_generator)
    )
    signals = np.vstack([plant(z)[:, :4], np.eye(4 - disturbances, 4)])
    noise = Q[:, :3] @ np.column_stack([np.diag(level), 2 * plant(z)[:, 4]])
    assert_allclose(Q @ signals, 0, atol=1e-9)
    assert_allclose(noise @ noise.conj().T, np.eye(3 - disturbances), atol=1e-8)
    moved = (system.at([1e-6]).sys(z) - system.at([-1e-6]).sys(z)) / 2e-6
    assert_allclose(M @ signals, Q[:, :3] @ moved, rtol=1e-5, atol=1e-6)


def test_generators_are_labelled(estimator):
    residual, regressor = estimator.residual_generator.sys, estimator.regressor_generator.sys
    assert (
        residual.input_labels == regressor.input_labels == ["velocity", "angle", "force", "torque"]
    )
    assert regressor.output_labels == ["friction", "mass", "motor"] and residual.dt == DT
    assert not hasattr(estimator.residual_generator, "N")


def test_an_integrators_filter_forgets():
    plant = control.ss(0, 1, 1, 0)
    system = aemf.DAESystem.from_state_space(plant, {"gain": aemf.actuator_gain(plant, 0)})
    poles = aemf.FaultEstimator(system, dt=1, window=200).residual_generator.sys.poles()
    assert np.abs(poles).max() <= np.exp(-1 / 200)


def test_a_fault_that_opens_a_path_for_the_disturbance(rng):
    plant = control.ss(np.diag([0.5, 0.8]), [[1, 1], [1, 0]], np.eye(2), 0, 1, inputs=["u", "d"])
    faults = {"leak": {"D": [[0, 0], [0, 1]]}, "gain": aemf.actuator_gain(plant, "u")}
    system = aemf.DAESystem.from_state_space(plant, faults, disturbances="d")
    u, d = rng.standard_normal((2, 200))
    record = system.simulate(u, disturbances=d, faults=[0.05, 0.1], noise=False)
    assert_allclose(aemf.FaultEstimator(system).estimate(record).faults, [0.05, 0.1], rtol=1e-6)


def test_a_filter_that_fails_its_check_is_refused(cart, monkeypatch):
    remove = optimal.remove_unknown_inputs
    monkeypatch.setattr(optimal, "remove_unknown_inputs", lambda M, *rest: remove(M * 1.001, *rest))
    with pytest.raises(aemf.AemfError, match="failed its check"):
        aemf.FaultEstimator(cart, dt=DT)


def test_too_many_disturbances():
    plant = control.ss(-1, [[1, 1]], 1, 0, inputs=["u", "d"])
    system = aemf.DAESystem.from_state_space(plant, {"f": {"A": 1}}, disturbances="d")
    with pytest.raises(aemf.AemfError, match="no residual is left"):
        aemf.FaultEstimator(system, dt=0.1)
