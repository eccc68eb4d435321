import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import aemf
from aemf import AemfError, DAESystem, Fault
from tests.support import reference
from tests.support.reference import (
    DT,
    LARGE,
    START,
    cart_outputs,
    random_matrices,
    rich_input,
    slope,
)

PLANT = control.ss([[-1, 1], [0, -2]], [[0, 1], [1, 0]], np.eye(2), 0, inputs=["u", "d"])
GAIN = {"gain": aemf.actuator_gain(PLANT, "u")}


@pytest.mark.parametrize("coupled", [False, True])
def test_cart_matches_its_equations_of_motion(coupled):
    u, system = rich_input(200), aemf.examples.pendulum_cart(coupled_slope=coupled)
    given = {"faults": LARGE, "disturbances": slope, "noise": False, "initial_state": START}
    expected = cart_outputs(LARGE, u, coupled=coupled)
    assert_allclose(system.simulate(u, dt=DT, **given).outputs, expected, atol=1e-9)
    assert_allclose(system.at(LARGE).sys.A, reference.cart(LARGE, coupled)[0], atol=1e-12)


def test_sampling_is_exact_at_every_fault(cart):
    given = {"faults": LARGE, "disturbances": slope(np.arange(100) * DT), "noise": False}
    sampled, whole = (s.simulate(rich_input(100), dt=DT, **given) for s in (cart.sample(DT), cart))
    assert_allclose(sampled.outputs, whole.outputs, atol=1e-10)


@pytest.mark.parametrize(
    "faults, truth",
    [
        ({"mass": lambda t: 0.3 * np.sin(2 * t)}, lambda t: [0, 0.3 * np.sin(2 * t), 0]),
        (lambda t: {"motor": -0.5 if t >= 1 else 0}, lambda t: [0, 0, -0.5 * (t >= 1)]),
        (np.outer(LARGE, np.arange(40) >= 20), lambda t: LARGE * (t >= 1)),
    ],
)
def test_changing_faults_match_an_ode_solver(cart, faults, truth):
    def rates(t, x):
        A, B, _, _ = reference.cart(truth(t))
        return A @ x + B @ [1, -1]

    record = cart.simulate(np.outer([1, -1], np.ones(40)), dt=DT, faults=faults, noise=False)
    solved = solve_ivp(rates, (0, 2), np.zeros(3), t_eval=record.time, rtol=1e-10, atol=1e-12)
    assert_allclose(record.outputs, reference.cart([0, 0, 0])[3] @ solved.y, atol=2e-3)


def test_noise_is_seeded_and_at_its_level():
    system = DAESystem.from_state_space(PLANT, GAIN, disturbances="d", noise_std=[0.5, 0])
    first, second = (system.simulate(np.zeros(5000), dt=1, rng=3).outputs for _ in range(2))
    assert (first == second).all()
    assert_allclose(first.std(1), [0.5, 0], rtol=0.05)


def test_feedback_matches_a_hand_closed_loop(rng):
    u, K = rng.standard_normal((1, 50)), np.array([[3.0, 1.0]])
    system = DAESystem.from_state_space(PLANT, GAIN, disturbances="d")
    record = system.simulate(u, dt=0.1, noise=False, controller=K)
    expected = reference.run(PLANT.A, PLANT.B[:, :1], PLANT.C, u, 0.1, K=-K)
    assert_allclose(np.vstack([record.outputs, record.inputs]), np.vstack(expected), atol=1e-12)


@pytest.mark.parametrize("rank", [4, 3, 2])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_descriptor_plants(rng, rank, dt):
    A, B, C, D = random_matrices(rng, 4, 2, 2)
    E, dA = (
        rng.standard_normal((4, rank)) @ rng.standard_normal((rank, 4)),
        rng.standard_normal((4, 4)),
    )
    system = DAESystem.from_state_space(control.ss(A, B, C, D, dt), {"f": {"A": dA, "E": E}}, E=E)
    assert system.sys.nstates == rank
    assert_allclose(
        system.at([0.2]).sys(0.7j), C @ np.linalg.solve(0.84j * E - A - 0.2 * dA, B) + D
    )


def test_constraints_of_high_index():
    """Two masses joined by a rod, whose force is the last variable."""
    E, A = np.diag([1, 1, 2, 3, 0]), np.zeros((5, 5))
    A[0, 2] = A[1, 3] = A[3, 4] = A[4, 0] = 1
    A[2, 0] = A[2, 4] = A[4, 1] = -1
    plant = control.ss(A, np.eye(5, 1, k=-2), np.eye(5)[[1, 4]], 0)
    system = DAESystem.from_state_space(plant, {"m": {"E": np.diag([0, 0, 0, 3, 0])}}, E=E)
    s = 0.3 + 1j
    assert_allclose(system.at([1]).sys(s).ravel(), np.array([1, 6 * s * s]) / (8 * s * s + 1))
    record = system.simulate(np.sin(0.1 * np.arange(200)), dt=0.2, faults=[0.4], noise=False)
    assert aemf.FaultEstimator(system, dt=0.2).estimate(record)["m"] == pytest.approx(0.4)


def test_equations_round_trip(cart):
    labels = {key: getattr(cart, key) for key in ("outputs", "inputs", "disturbances")}
    for system in (cart, cart.sample(DT)):
        again = DAESystem(system.H, system.L, system.W, system.faults, dt=system.dt, **labels)
        assert_allclose(again.sys(2j), system.sys(2j))
        assert_allclose(again.at([0, 1e-4, 0]).sys(2j), system.at([0, 1e-4, 0]).sys(2j), rtol=1e-6)


def test_parameters_need_not_be_affine():
    system = DAESystem.from_parameters(lambda k, tau: control.tf(k, [tau, 1]), {"k": 2, "tau": 4})
    assert_allclose(system.at({"tau": 0.5}).at({"tau": 0.25}).sys(1j), 2 / (7j + 1))


def test_one_line_faults():
    faults = {**GAIN, "y": aemf.sensor_gain(PLANT, 1), "a": aemf.matrix_entry(PLANT, "A", 1, 1)}
    plant = DAESystem.from_state_space(PLANT, faults).at([0.1, 0.2, 0.5]).sys
    assert [plant.B[1, 0], plant.C[1, 1], plant.A[1, 1]] == pytest.approx([1.1, 1.2, -3])


LABELS = {"outputs": ["y"], "inputs": ["u"]}


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: DAESystem.from_state_space(PLANT, {"f": {"A": np.eye(3)}}), r"shape \(2, 2\)"),
        (lambda: DAESystem.from_state_space(PLANT, {"f": {"Z": 1}}), "unknown name 'Z'"),
        (
            lambda: DAESystem.from_state_space(PLANT, GAIN, disturbances=["x"]),
            "Choose from 'u', 'd'",
        ),
        (lambda: DAESystem.from_state_space(PLANT, GAIN, noise_std=[1, 2, 3]), "noise_std"),
        (lambda: DAESystem.from_state_space(PLANT, GAIN, noise_std=-1), "0 or more"),
        (lambda: DAESystem.from_state_space(control.tf(1, [1, 1]), {}), "control.ss"),
        (lambda: DAESystem.from_state_space(control.ss(1, 1, 1, 0, True), {}), "time base"),
        (lambda: DAESystem.from_state_space(control.ss(0, 1, 1, 0), {}, E=[[0]]), "singular"),
        (lambda: DAESystem.from_state_space(control.ss(1, 1, 1, 0), {"f": {"E": 1}}, E=0), "order"),
        (
            lambda: DAESystem.from_state_space(
                control.ss(np.eye(1001), np.eye(1001, 1), np.eye(1, 1001), 0), {}
            ),
            "limit",
        ),
        (lambda: DAESystem.from_parameters(lambda a: PLANT, {"a": 0}), "no relative change"),
        (lambda: DAESystem.from_parameters(lambda a: PLANT, {"b": 1}), "by keyword"),
        (lambda: DAESystem(np.zeros((1, 0)), [[[1, 0]], [[0, 1]]], **LABELS), "improper"),
        (lambda: DAESystem(np.ones((2, 2)), np.ones((2, 2)), **LABELS), "disturbances"),
        (lambda: DAESystem(np.ones((2, 1)), np.ones((2, 3)), **LABELS), "L must have shape"),
        (
            lambda: DAESystem(np.ones((2, 1)), np.eye(2), faults={"f": Fault(H=[[1]])}, **LABELS),
            "shape of H",
        ),
        (lambda: aemf.matrix_entry(PLANT, "A", 1, 0), "scale"),
    ],
)
def test_bad_models(make, message):
    with pytest.raises(AemfError, match=message):
        make()


@pytest.mark.parametrize(
    "given, message",
    [
        ({"inputs": np.ones((50, 2))}, "Transpose"),
        ({"dt": None}, "dt is needed"),
        ({"faults": {"spring": 1}}, "unknown name 'spring'"),
        ({"faults": [1, 2]}, "one number for each"),
        ({"disturbances": np.ones((1, 7))}, "as long as the inputs"),
        ({"disturbances": lambda t: np.nan}, "non-finite"),
        ({"noise": 0.1}, "noise_std"),
        ({"faults": [-1e4, 0, 0]}, "unstable"),
    ],
)
def test_bad_experiments(cart, given, message):
    with pytest.raises(AemfError, match=message):
        cart.simulate(**{"inputs": np.ones((2, 50)), "dt": DT, **given})
