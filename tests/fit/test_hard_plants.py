from dataclasses import replace

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat

import aemf
from tests.support import reference
from tests.support.marks import slow
from tests.support.plants import SHARED, Case, chain_case, shared_case


def small(A, B, C, **more):
    """A gain fault, and one in A's last row."""
    A, B, C = (np.array(matrix, float) for matrix in (A, B, C))
    more = {key: np.array(v, float) if isinstance(v, list) else v for key, v in more.items()}
    change = np.zeros(A.shape)
    change[more.pop("entry", (0, 0))] = -0.5
    return lambda: Case(A, B, C, 0.1, 400, (0,), dA=(change,), **more)


def zeros_at(*coefficients):
    """Two lags, both reached by the disturbance through z² + c₁ z + c₂."""
    A = np.diag([0.5, 0.7, 0, 0])
    A[3, 2], A[:2, 2:] = 1, np.outer([1, 2], coefficients)
    return small(A, [[1], [-1], [0], [0]], np.eye(2, 4), Bd=[[1], [2], [1], [0]], discrete=True)


CASES = {name: lambda name=name: shared_case(name) for name in SHARED} | {
    "unstable": small([[0, 1], [4, -0.5]], [[0], [1]], np.eye(2), K=[[-10, -4]], entry=(1, 0)),
    "integrators": small(
        np.eye(3, k=1), np.eye(3, 1, -2), np.eye(3), K=[[-1, -3, -3]], entry=(2, 2)
    ),
    "stiff": small([[-1, 1], [0, -1e6]], [[0], [1e6]], [[1, 0]]),
    "not minimal": small(
        np.diag([-1, -2, 0, 0.01, -5]), [[1], [1], [1], [0], [0]], [[1, 1, 0, 0, 1]]
    ),
    "zeros on the circle": zeros_at(0, -1),
    "a double zero at one": zeros_at(-2, 1),
    "an unstable zero": zeros_at(-2.5, 1),
    "twin disturbances": small(
        [[-1, 1], [-1, -2]], [[0], [1]], np.eye(2), Bd=[[1, 2], [0, 0]], entry=(1, 1)
    ),
    "chain": lambda: chain_case(10, 8, [0, 3, 6, 9], 4, 600),
    "chain, far sensors": lambda: chain_case(10, 8, [0, 9], 4, 800, dt=0.1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("runs, values", [(5, 40), slow(12, 80)])
def test_exact_calibrated_and_free_of_units(name, rng, runs, values):
    case = CASES[name]()
    estimator = aemf.FaultEstimator(case.system(), dt=case.dt, window=case.samples // 2)
    assert_allclose(estimator.estimate(case.record()).faults, case.truth, rtol=1e-3)

    records = [case.record(rng) for _ in range(max(runs, values // len(case.truth)))]
    found = [estimator.estimate(record) for record in records]
    scores = np.array([(x.faults - case.truth) / x.stderr for x in found])
    assert 0.7 < np.sqrt(np.mean(scores**2)) < 1.3
    assert estimator.track(records[0]).valid[case.samples // 2 :].all()

    x, u, y = (1e6 ** rng.integers(-1, 2, k) for k in (len(case.A), case.B.shape[1], len(case.C)))
    rescaled = aemf.Record(records[0].outputs * y[:, None], records[0].inputs * u[:, None], case.dt)
    again = aemf.FaultEstimator(case.system(x, u, y), dt=case.dt).estimate(rescaled)
    assert np.abs((again.faults - found[0].faults) / again.stderr).max() < 0.02
    assert_allclose(again.stderr, found[0].stderr, rtol=0.01)


@pytest.mark.slow
def test_a_chain_of_120_states_and_20_faults(rng):
    case = chain_case(60, 20, range(0, 60, 6), 31, 1500)
    estimator = aemf.FaultEstimator(case.system(), dt=case.dt)
    noisy = estimator.estimate(case.record(rng))
    error = noisy.faults - case.truth
    assert 6 < error @ np.linalg.solve(noisy.covariance, error) < 45  # χ² with 20 degrees


@pytest.mark.slow
def test_a_chain_of_120_states_is_exact_without_noise():
    case = chain_case(60, 20, range(0, 60, 6), 31, 1500)
    estimate = aemf.FaultEstimator(case.system(), dt=case.dt).estimate(case.record())
    assert_allclose(estimate.faults, case.truth, rtol=1e-3)


def test_an_undamped_plant_escapes_local_minima():
    case = replace(
        small([[0, 1], [-1, 0]], [[0], [1]], [[1, 0]], entry=(1, 0))(), samples=3000, dt=0.5
    )
    estimate = aemf.FaultEstimator(case.system(), dt=case.dt).estimate(case.record())
    assert_allclose(estimate.faults, case.truth, rtol=1e-6)


@pytest.mark.parametrize(
    "sensors, disturbed",
    [([0.05, 0.05, 0.05], False), ([0.05, 0, 0.05], False), ([0.02] * 3, True)],
)
@pytest.mark.parametrize("runs, most_bias", [(30, 3 / np.sqrt(30)), slow(50, 0.45)])
def test_process_noise_and_exact_outputs(rng, sensors, disturbed, runs, most_bias):
    A, B = (
        np.array([[-1, 1, 0], [0, -2, 1], [1, 0, -3.0]]),
        np.array([[0, 1, 0], [1, 0.5, 0], [0, 0, 1.0]]),
    )
    plant = control.ss(A, B, np.eye(3), 0, inputs=["u", "w", "d"])
    faults = {"a": aemf.matrix_entry(plant, "A", 0, 0), "gain": aemf.actuator_gain(plant, "u")}
    noises = {"w": 1.0} if disturbed else {"w": 1.0, "d": 0.5}
    system = aemf.DAESystem.from_state_space(
        plant, faults, noise_std=sensors, process_noise=noises, disturbances=["d"] * disturbed
    )
    estimator, u, scores = (
        aemf.FaultEstimator(system, dt=0.1),
        np.repeat(rng.standard_normal(100), 4),
        [],
    )
    for _ in range(runs):
        drive = np.vstack([u, rng.standard_normal((2, 400)) * [[1], [0.5 * (not disturbed)]]])
        given = {"Bd": B[:, 2:], "amplitude": 3.0 * disturbed, "omega": 0.3}
        y = reference.run(
            A - np.diag([0.1, 0, 0]), B * [0.9, 1, 1], np.eye(3), drive, 0.1, **given
        )[0]
        y += np.array(sensors)[:, None] * rng.standard_normal(y.shape)
        estimate = estimator.estimate(aemf.Record(y, u, 0.1))
        scores.append((estimate.faults - [0.1, -0.1]) / estimate.stderr)
    assert np.abs(np.mean(scores, 0)).max() < most_bias and 0.75 < np.std(scores) < 1.25


@pytest.mark.parametrize("off", [0.8, 1.2])
def test_the_measured_drive(off):
    data = loadmat(reference.shared("logs", "emps", "DATA_EMPS.mat"))
    position, force = data["qm"].ravel(), data["gtau"].item() * data["vir"].ravel()

    def drive(M, Fv, Fc, offset):
        B = np.array([[0, 0, 0, 0], [1, -Fc, -offset, 1]]) / M
        return control.ss([[0, 1], [0, -Fv / M]], B, [[1, 0]], 0, inputs=["F", "sign", "one", "w"])

    values = {"M": 95.1089, "Fv": 203.5034, "Fc": 20.3935, "offset": -3.1648}
    start = {name: off * value for name, value in values.items()}
    system = aemf.DAESystem.from_parameters(drive, start, noise_std=1.5e-8, process_noise={"w": 2})
    record = aemf.Record(position, [force, np.sign(np.gradient(position)), 1 + 0 * force], 1e-3)
    found = aemf.FaultEstimator(system, dt=1e-3).estimate(record).parameters
    for name, tolerance in (("M", 0.02), ("Fv", 0.05), ("Fc", 0.05)):
        assert found[name][0] == pytest.approx(values[name], rel=tolerance)
