"""The optimiser by itself, on textbook problems, beside SciPy's."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from aemf.numerics.least_squares import (
    Domain,
    Options,
    Stop,
    best_step,
    least_squares,
)
from aemf.numerics.roots import solve_equations

THOROUGH = Options(tolerance=1e-14, acceptable=0, allowed_rise=0, stall=0, most_trials=200)
TIME = np.linspace(0, 5, 40)


@dataclass(frozen=True)
class Local:
    values: np.ndarray
    step_equations: np.ndarray
    cost: float
    cost_unit = 1.0

    def fall_from(self, other):
        return other.cost - self.cost

    def is_negligible(self, fall, tolerance):
        return fall <= tolerance


def local(residual, values):
    jacobian = np.transpose([residual(values + 1e-30j * e).imag for e in np.eye(len(values))])
    left = residual(values)
    return Local(values, np.c_[jacobian / 1e-30, -left], left @ left)


def anywhere(count, **changes):
    ones = np.ones(count)
    return replace(Domain(ones, -np.inf * ones, np.inf * ones, np.nan * ones, ones > 0), **changes)


def solve(residual, start, domain, options=THOROUGH):
    first = local(residual, np.array(start, float))
    return least_squares(lambda values, _: local(residual, values), first, domain, options)


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def decay(rng):
    """Of a gain and a rate that are both 1 + f."""
    readings = 8 * np.exp(-0.1 * TIME) + rng.normal(0, 0.05, len(TIME))
    return lambda f: (1 + f[0]) * np.exp(-(1 + f[1]) * TIME) - readings


def test_rosenbrocks_valley():
    found = solve(rosenbrock, [-1.2, 1], anywhere(2))
    assert found.stop is Stop.CONVERGED
    assert_allclose(found.last.values, [1, 1], atol=1e-6)
    assert (np.diff([local(rosenbrock, x).cost for x in found.path]) < 0).all()


@pytest.mark.parametrize("upper", [(np.inf, np.inf), (5, np.inf), (np.inf, -0.95)])
def test_it_ends_where_scipy_does_and_crosses_neither_a_bound_nor_a_zero(upper, rng):
    residual, start = decay(rng), np.minimum(0, upper)
    found = solve(residual, start, anywhere(2, upper=np.array(upper), zeros=-np.ones(2)))
    reference = optimize.least_squares(residual, start - 0.01, bounds=(-1, upper), xtol=1e-14)
    assert_allclose(found.last.values, reference.x, atol=1e-5)
    assert (np.array(found.path) > -1).all() and (np.array(found.path) <= upper).all()


def test_a_held_value_stays(rng):
    residual = decay(rng)
    found = solve(residual, [0, -0.5], anywhere(2, free=np.array([True, False])))
    reference = optimize.least_squares(lambda gain: residual([gain[0], -0.5]), [0])
    assert_allclose(found.last.values, [reference.x[0], -0.5], atol=1e-6)


def test_a_prior_makes_it_ridge_regression(rng):
    A, b = rng.standard_normal((8, 3)), rng.standard_normal(8)
    found = solve(lambda x: A @ x - b, np.zeros(3), anywhere(3, prior_weight=5.0))
    assert_allclose(found.last.values, np.linalg.solve(A.T @ A + 5 * np.eye(3), A.T @ b))


@pytest.mark.parametrize("radius", [0.01, 0.3])
def test_no_step_of_the_same_size_does_better(radius, rng):
    A, b = rng.standard_normal((8, 3)) * [1, 30, 0.1], 10 * rng.standard_normal(8)
    here = local(lambda x: A @ x - b, np.zeros(3))
    step = best_step(here, anywhere(3), radius)
    assert step.limited and radius <= step.size <= 1.05 * radius
    assert step.fall == pytest.approx(here.cost - np.sum((A @ step.values - b) ** 2))
    others = step.values + 0.1 * radius * rng.standard_normal((500, 3))
    others *= step.size / np.linalg.norm(others, axis=1, keepdims=True)
    assert (here.cost - np.sum((others @ A.T - b) ** 2, 1)).max() <= step.fall


def test_it_says_why_it_stopped():
    few = solve(rosenbrock, [-1.2, 1], anywhere(2), replace(THOROUGH, most_trials=1))
    assert few.stop is not Stop.CONVERGED and few.trials == 1
    first = local(rosenbrock, np.array([-1.2, 1]))
    nowhere = least_squares(lambda values, _: None, first, anywhere(2), THOROUGH)
    assert nowhere.stop is Stop.STALLED and nowhere.last is first


def test_equations_are_solved_past_a_function_that_refuses():
    def function(x):
        if x[0] <= 0:
            raise ValueError("out of range")
        return np.log(x / 0.2)

    assert_allclose(solve_equations(function, np.array([1.0])), 0.2, rtol=0.01)


def test_equations_are_solved_whatever_their_units(rng):
    """A radiating rod's cells, from a start at which all but the first are at zero."""
    laplacian, units = np.diff(np.eye(17), axis=0), 10 ** rng.uniform(-5, 5, (2, 17))
    conduction, rest = -laplacian.T @ laplacian, np.linspace(5, 4, 17)

    def flows(values):
        return conduction @ values - 1e-4 * values**4

    start = 5 * np.eye(17)[0] * units[0]
    found = solve_equations(lambda x: units[1] * (flows(x / units[0]) - flows(rest)), start)
    assert_allclose(found / units[0], rest, rtol=1e-4)
