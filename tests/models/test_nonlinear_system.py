"""Nonlinear plants as users write them: building, simulating and linearising."""

import math

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aemf
from tests.support import nonlinear
from tests.support.marks import slow
from tests.support.nonlinear import SWING, SWING_DT, steps, swing_angles, swing_model

U = steps(0, 1, 100, 10)


def simulated(system, u=U, **options):
    return system.simulate(u, dt=SWING_DT, noise=False, **options).outputs[0]


def test_simulation_matches_a_separate_integrator():
    faults = [0.3, -0.5, 0.1]
    found = simulated(swing_model(initial_state=[0.5, 0]), faults=faults)
    assert_allclose(found, swing_angles(U, faults), atol=1e-6)
    assert_allclose(simulated(swing_model().at(faults), initial_state=[0.5, 0]), found)


def test_faults_and_disturbances_may_be_functions_of_time():
    system = swing_model(("u", "d"), disturbances=["d"])
    found = simulated(system, faults={"G": lambda t: 0.1 * t}, disturbances=np.sin)

    def rates(t, x, u):
        return nonlinear.swing_rates(t, x, u + np.sin(t), SWING | {"G": 9 * (1 + 0.1 * t)})

    assert_allclose(found, nonlinear.integrated(rates, [0, 0], U, SWING_DT)[0], atol=1e-6)


def test_a_stiff_plant_is_simulated_correctly():
    truth = nonlinear.reactor()
    record = truth.system.simulate(
        truth.inputs, dt=truth.dt, faults=truth.faults, noise=False, initial_state=[0.45, 0.45, 315]
    )
    assert_allclose(record.outputs, truth.outputs, rtol=1e-6)


def test_delays_are_exact_for_fractions_of_a_sample():
    system = swing_model(delays={"u": 1.25 * SWING_DT, "q": 0.5 * SWING_DT})
    fine = swing_angles(np.r_[np.zeros(7), np.repeat(U, 4)], start=(0, 0), dt=SWING_DT / 4)
    assert_allclose(simulated(system), fine[:400:4], atol=1e-6)


def lag(dt=0):
    def rates(t, x, u, p):
        change = (p["K"] * u - x) / p["tau"]
        return x + dt * change if dt else change

    labels = {"inputs": "v", "outputs": "y", "states": 1, "name": "lag"}
    return control.nlsys(rates, params={"K": 2.0, "tau": 0.5}, dt=dt, **labels)


def loop(dt=0):
    """The lag, under a saturating controller."""
    valve = control.nlsys(
        None,
        lambda t, x, u, p: max(-0.4, min(0.4, p["gain"] * u[0])),
        inputs="e",
        outputs="v",
        params={"gain": 3.0},
        dt=dt,
    )
    error = control.summing_junction(["r", "-y"], "e", dt=dt)
    return control.interconnect([lag(dt), valve, error], inputs="r", outputs="y")


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, SWING_DT])
@pytest.mark.parametrize("samples", [160, slow(300)])
def test_an_interconnection_runs_as_in_python_control_and_is_fitted(dt, samples):
    plant, time = loop(dt), np.arange(samples) * SWING_DT
    u, changed = np.sin(time**2 / 5), {"K": 2.4, "tau": 0.4, "gain": 2.1}
    nominal = {"K": 2.0, "tau": 0.5, "gain": 3.0}
    exact = {"solve_ivp_kwargs": {"rtol": 1e-10, "atol": 1e-12}} if not dt else {}
    y = control.input_output_response(plant, time, u, params=changed, **exact).outputs
    system, hold = aemf.NonlinearSystem(plant, noise_std=0.01), "zoh" if dt else "foh"
    faults = {name: changed[name] / nominal[name] - 1 for name in system.names}
    assert set(system.names) == set(changed)
    assert_allclose(simulated(system, u, faults=faults, input_hold=hold), y, atol=1e-5)
    estimator = aemf.FaultEstimator(system, dt=SWING_DT, input_hold=hold)
    estimate = estimator.estimate(aemf.Record(y, u, SWING_DT))
    assert_allclose(estimate.faults, list(faults.values()), atol=1e-3)


def test_noise_and_feedback_act_as_on_a_linear_plant():
    def build(K):
        return control.ss(-1, [[K, 1]], 1, 0, inputs=["u", "w"], outputs="y")

    plant = control.nlsys(
        lambda t, x, u, p: p["K"] * u[0] + u[1] - x,
        inputs=["u", "w"],
        outputs="y",
        states=1,
        params={"K": 2.0},
    )
    for noise in ({"w": 0.3}, {"w": aemf.Drift(0.3)}):
        options = {"noise_std": 0.1, "process_noise": noise}
        records = [
            system.simulate(U, dt=0.1, rng=1, controller=[[0.5]])
            for system in (
                aemf.NonlinearSystem(plant, **options),
                aemf.DAESystem.from_parameters(build, {"K": 2.0}, **options),
            )
        ]
        assert_allclose(records[0].outputs, records[1].outputs, atol=1e-6)
        assert_allclose(records[0].inputs, records[1].inputs, atol=1e-6)


def test_linearize_gives_the_textbook_plant_with_the_same_faults():
    angle = 0.6
    rest = {"x0": [angle, 0], "u0": SWING["G"] * math.sin(angle) / SWING["gain"]}
    linear = swing_model().linearize(**rest)
    assert linear.names == tuple(SWING) and linear.identifiability()
    assert_allclose(linear.sys.A, [[0, 1], [-9 * math.cos(angle), -0.5]], atol=1e-8)
    lower = math.asin(math.sin(angle) / 1.5)  # where a heavier one rests
    assert_allclose(linear.at({"G": 0.5}).sys.A[1, 0], -13.5 * math.cos(lower), rtol=1e-6)


def test_the_ready_cart_linearises_to_the_papers():
    ours, papers = aemf.examples.nonlinear_cart().linearize(), aemf.examples.pendulum_cart()
    faults = [0.2, -0.3, 0.1]
    assert_allclose(ours.at(faults).sys(1j), papers.at(faults).sys(1j), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("rates", "what"),
    [
        (lambda t, x, u, p: p["a"] * math.log(u[0]) - x, "raised ValueError"),
        (lambda t, x, u, p: p["a"] * np.log(u) - x, r"gave \[nan\]"),
    ],
)
def test_a_failure_in_the_users_function_names_the_state_and_the_input(rates, what):
    plant = control.nlsys(rates, inputs="flow", outputs="y", states="level", params={"a": 1.0})
    system, u = aemf.NonlinearSystem(plant), np.r_[2 + U[0], -3, 1, 1]
    message = f"{what}.* at t = 10, with the state level = .*, the input flow = -3 "
    with pytest.raises(aemf.AemfError, match=message):
        system.simulate(u, dt=0.1)
    with pytest.raises(aemf.AemfError, match=message):
        aemf.FaultEstimator(system, dt=0.1).estimate(aemf.Record(np.sin(np.arange(103)), u, 0.1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: aemf.NonlinearSystem(lambda t, x, u, p: x), "control.nlsys"),
        (lambda: aemf.NonlinearSystem(control.nlsys(lambda t, x, u, p: x)), "inputs="),
        (lambda: swing_model(faults=["mass"]), "mass"),
        (lambda: aemf.FaultEstimator(swing_model(params={}), dt=1), "fault"),
        (lambda: swing_model(disturbances=["wind"]), "wind"),
        (lambda: swing_model(initial_state=[1]), "initial_state"),
        (lambda: swing_model(bounds={"G": (10, 20)}), "G"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(aemf.AemfError, match=message):
        call()


def estimator(**options):
    return aemf.FaultEstimator(swing_model(), dt=SWING_DT, **{"window": 50} | options)


def designer(**options):
    return aemf.InputDesigner(estimator(), period=20, **options)


LIMIT = aemf.AmplitudeLimit(-1, 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda: swing_model().identifiability(),
        lambda: swing_model().sample(0.1),
        lambda: estimator(method="polynomial"),
        lambda: estimator(signatures={"G": [np.sin]}),
        lambda: estimator(window=None, forgetting=0.99).stream(),
        lambda: estimator().residual_generator,
        lambda: estimator().to_iosystem(),
        lambda: estimator().bounds(U),
        lambda: estimator().track(aemf.Record(U, U, SWING_DT), relinearize_every=10),
        lambda: designer(controller=[[1.0]]),
        lambda: designer().design(LIMIT, method="subgradient"),
        lambda: designer().relaxation_bound(LIMIT),
        lambda: designer().lifted(),
        lambda: designer().subgradient(U[:, :20]),
    ],
)
def test_what_is_for_linear_plants_points_to_linearize(call):
    with pytest.raises(aemf.AemfError, match=r"system\.linearize\(x0, u0\)"):
        call()
