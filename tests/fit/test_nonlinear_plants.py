"""Plants of many fields and sizes, and functions that are hard to step or to batch."""

import math
from collections import Counter

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import least_squares

import aemf
from aemf import FaultEstimator, NonlinearSystem, Record
from tests.support import fields, gantry
from tests.support.marks import slow


def values_of(estimate):
    return np.transpose(list(estimate.parameters.values()))


def assert_right(estimate, truth):
    values, stderr = values_of(estimate)
    assert estimate.converged and (np.abs(values - truth) < 4 * stderr).all()


@pytest.mark.parametrize("seed", [*range(13, 26), 35])
def test_a_slice_of_the_study(seed):
    assert fields.Experiment(seed).outcome()[0] == "right"


@pytest.mark.slow
def test_more_of_the_study():
    outcomes = Counter(fields.Experiment(seed).outcome()[0] for seed in range(26, 78))
    assert outcomes["right"] >= 50 and not outcomes["wrong"]


@pytest.mark.parametrize(
    ("build", "size"),
    [(fields.chain, 6), (fields.rod, 8), slow(fields.chain, 20), slow(fields.rod, 40)],
)
def test_many_states_of_which_two_are_read(build, size, rng):
    plant = build(rng, size)
    inputs = fields.held_inputs(plant, rng)
    outputs = fields.respond(plant, plant.truth, plant.start, inputs)
    guess = {name: 1.1 * value for name, value in plant.truth.items()}
    sizes = {"states": len(plant.start), "inputs": 1, "outputs": 2}
    system = NonlinearSystem(
        control.nlsys(plant.rates, plant.outputs, params=guess, **sizes), noise_std=0.01
    )
    record = Record(outputs + rng.normal(0, 0.01, outputs.shape), inputs, plant.dt)
    assert_right(FaultEstimator(system, dt=plant.dt).estimate(record), list(plant.truth.values()))
    assert aemf.models.interface.model_of(system).functions.update.is_fast


@pytest.mark.slow
@pytest.mark.parametrize("samples", [600, slow(2500)])
def test_the_gantry_in_a_long_stroke(samples, rng):
    faults = {"Kf1": -0.03, "k_px": -0.05, "m_pay": 0.03}
    system = aemf.examples.nonlinear_gantry()
    estimate = FaultEstimator(system, dt=gantry.DT).estimate(gantry.scan(faults, samples, rng))
    errors = estimate.faults - [faults.get(name, 0) for name in system.names]
    assert (np.abs(errors) < 4 * estimate.stderr).all() and (estimate.stderr < 0.02).all()
    assert estimate.converged and abs(estimate.noise_level - 1) < 0.1


def test_the_linear_gantry_is_the_same_machine():
    A, B, C = gantry.matrices({})
    plant, s = aemf.examples.gantry().sys, 2j * np.pi * 300
    assert_allclose(plant(s), C @ np.linalg.solve(s * np.eye(19) - A, B), rtol=1e-6, atol=1e-18)


def test_a_substrate_that_runs_out_gives_what_scipy_does(rng):
    plant, std = fields.culture(rng), np.array([0.003, 0.01])
    times = 0.5 * np.arange(25)

    def run(q):
        parameters = (0, dict(zip(("mu", "Ks", "Y"), q)))
        return odeint(plant.rates, q[3:], times, parameters, tfirst=True, rtol=1e-11, atol=1e-12)

    y = run([0.5, 0.5, 0.5, 0.1, 10]) + std * rng.standard_normal((25, 2))
    start = [0.4, 0.3, 0.6, 0.1, 10]
    best = least_squares(
        lambda q: ((run(q) - y) / std).ravel(), start, bounds=(0, 99), diff_step=1e-5
    )
    guess = dict(zip(plant.truth, start))
    system = NonlinearSystem(
        control.nlsys(plant.rates, inputs=0, states=2, params=guess), noise_std=std
    )
    values, stderr = values_of(FaultEstimator(system, dt=0.5).estimate(Record(y.T, None, 0.5)))
    assert (np.abs(values - best.x[:3]) < 0.1 * stderr).all()


@pytest.mark.slow
def test_predators_from_guesses_five_times_off(rng):
    plant = fields.predators(rng)
    outputs = fields.respond(plant, plant.truth, plant.start, fields.held_inputs(plant, rng))
    model = control.nlsys(plant.rates, inputs=0, states=2, params=dict.fromkeys(plant.truth, 5.0))
    estimator = FaultEstimator(NonlinearSystem(model, noise_std=0.05), dt=plant.dt)
    for noise in rng.normal(0, 0.05, (3, *outputs.shape)):
        estimate = estimator.estimate(Record(outputs + noise, None, plant.dt))
        assert_right(estimate, list(plant.truth.values()))


@pytest.mark.parametrize("length", [0.01, 0.5])
def test_a_timed_dose_between_two_samples(length, rng):
    def rates(t, x, u, p):
        dose = 10 / length if 2.37 <= t % 12 < 2.37 + length else 0
        return [dose - p["ka"] * x[0], p["ka"] * x[0] / p["V"] - x[1] / (2 + x[1])]

    truth, times = {"ka": 0.8, "V": 3.0}, np.arange(30)
    options = {"t_eval": times, "max_step": 0.004, "rtol": 1e-8, "atol": 1e-10}
    level = solve_ivp(rates, (0, 29), [0, 0], args=(0, truth), **options).y[1]
    plant = control.nlsys(rates, fields.states(1), inputs=0, outputs=1, states=2, params=truth)
    system = NonlinearSystem(plant, noise_std=0.02)
    simulated = system.simulate(np.zeros((0, 30)), dt=1, noise=False)
    assert_allclose(simulated.outputs[0], level, atol=1e-3)
    record = Record(level + rng.normal(0, 0.02, 30), None, 1)
    estimate = FaultEstimator(system.at([0.2, -0.1]), dt=1).estimate(record)
    assert_right(estimate, [0.8, 3])


def root_by_try(level):
    try:
        return math.sqrt(level)
    except ValueError:
        return 0.0


@pytest.mark.parametrize("root", [root_by_try, lambda level: np.nan_to_num(np.sqrt(level))])
def test_a_guard_that_a_batch_would_pass_by(root, rng):
    def rates(t, x, u, p):
        return [p["pump"] * u[0] - p["outlet"] * root(x[0])]

    plant = control.nlsys(rates, inputs=1, states=1, params={"pump": 0.2, "outlet": 0.2})
    system, pump = NonlinearSystem(plant, noise_std=0.01), np.repeat(rng.uniform(0.3, 1, 15), 20)
    pump[150:159] = 0
    with np.errstate(invalid="ignore"):
        record = system.simulate(pump, dt=1, faults=[0, 0.1], rng=rng, initial_state=[0.5])
        assert_right(FaultEstimator(system, dt=1).estimate(record), [0.2, 0.22])


def only_on_floats(switches):
    """Wrong on a batch when both fans run, which no sampling of its points is likely to meet."""
    return switches[0] * 1 + switches[1] * isinstance(switches[1], np.bool_)


@pytest.mark.slow
@pytest.mark.parametrize("count", [np.sum, only_on_floats])
def test_a_rare_branch_gives_what_plain_calls_do(count, rng):
    def rates(t, x, u, p):
        fans = count(u[1] > np.array([0.5, 0.9]))
        return [p["gain"] * u[0] - p["loss"] * (1 + 2 * fans) * x[0]]

    plant = control.nlsys(rates, inputs=2, states=1, params={"gain": 1.0, "loss": 0.1})
    system, fan = NonlinearSystem(plant, noise_std=0.02), np.repeat(rng.choice([0, 0.7], 20), 30)
    fan[200:202] = 1
    record = system.simulate([np.repeat(rng.uniform(1, 2, 40), 15), fan], dt=0.5, rng=rng)
    estimate = FaultEstimator(system, dt=0.5).estimate(record)
    assert abs(estimate.noise_level - 1) < 0.1 and not estimate.outliers


def test_a_part_does_not_see_another_parts_parameter():
    def lag(params, source, target):
        def rates(t, x, u, p):
            return (p.get("gain", 1) * u - x) / p.get("tau", 1.0)

        return control.nlsys(rates, inputs=source, outputs=target, states=1, params=params)

    parts = [lag({}, "u", "v"), lag({"tau": 0.3}, "v", "y")]
    plant = control.interconnect(parts, inputs="u", outputs="y", params={"gain": 2.0})
    times = 0.1 * np.arange(50)
    expected = 4 * (1 - (np.exp(-times) - 0.3 * np.exp(-times / 0.3)) / 0.7)
    record = NonlinearSystem(plant, faults=["gain"]).simulate(np.ones(50), dt=0.1, noise=False)
    assert_allclose(record.outputs[0], expected, atol=1e-6)
