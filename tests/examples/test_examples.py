import control
import numpy as np
from numpy.testing import assert_allclose

import aemf
from tests.support import reference


def test_the_motor_under_an_unknown_load(rng):
    truth = np.array([0.15, -0.1, -0.05])
    R, L, K = np.array([2, 0.01, 0.05]) * (1 + truth)
    A, B = np.array([[-R / L, -K / L], [K / 5e-5, -0.2]]), np.array([[1 / L], [0]])
    u = np.repeat(rng.uniform(0, 12, (1, 60)), 10, 1)
    y = reference.run(
        A, B, np.eye(2), u, 1e-3, Bd=np.array([[0], [-2e4]]), amplitude=0.02, omega=30
    )[0]
    estimate = aemf.FaultEstimator(aemf.examples.dc_motor(), dt=1e-3).estimate(
        aemf.Record(y, u, 1e-3)
    )
    assert_allclose(estimate.faults, truth, rtol=1e-4)


def test_the_tanks_match_the_textbook_linearisation():
    _, levels, _ = aemf.examples.quadruple_tank_nonlinear()
    assert_allclose(levels, [12.3, 12.8, 1.6, 1.4], atol=0.1)
    rates = np.array([0.071 / 28, 0.057 / 32] * 2) * np.sqrt(981 / (2 * levels))
    assert_allclose(np.diag(aemf.examples.quadruple_tank().sys.A), -rates, rtol=1e-6)


def test_the_tanks_on_nonlinear_data(rng):
    truth = {"a1": 0.1, "a2": 0, "k1": 0, "k2": -0.08}
    model, levels, voltages = aemf.examples.quadruple_tank_nonlinear(truth)
    time = np.arange(900) * 2.0
    u = 0.1 * np.array(
        [np.sin(time / 15) + np.sin(time / 70), np.cos(time / 11) + np.sin(time / 50)]
    )
    accurate = {"rtol": 1e-8, "atol": 1e-10}
    y = control.input_output_response(
        model, time, u + voltages[:, None], levels, solve_ivp_kwargs=accurate
    ).outputs
    healthy, system = (
        aemf.examples.quadruple_tank_nonlinear()[1],
        aemf.examples.quadruple_tank(noise_std=0.002),
    )
    record = aemf.Record(y + 0.002 * rng.standard_normal(y.shape), u, 2).relative_to(
        outputs=healthy
    )
    estimate = aemf.FaultEstimator(system, dt=2, input_hold="foh", offsets=system.outputs).estimate(
        record
    )
    assert_allclose(estimate.faults, list(truth.values()), atol=0.005)
    assert_allclose([value for value, _ in estimate.offsets.values()], levels - healthy, atol=0.02)
