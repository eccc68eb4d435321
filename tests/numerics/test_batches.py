"""A function of one point gives the same on a batch, however it is written."""

import math
from math import tanh

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate

from aemf.numerics.batches.checked import CheckedFunction, Points
from tests.support import nonlinear

KNOTS, MATRIX = np.linspace(-9, 9, 13), np.array([[2.0, 1.0], [-1.0, 3.0]])
TABLE = interpolate.interp1d(KNOTS, np.sin(KNOTS))


def filled_in(t, x, u, p):
    rates = np.zeros(2)
    rates[0] = x[1]
    rates[1] -= p["k"] * x[0]
    return rates


def with_branches(t, x, u, p):
    if x[0] > 0 and u[0] < 0.5:
        return [p["k"], t]
    return [-x[1] if x[1] < 0 else 0, 1]


def changes_its_arguments(t, x, u, p):
    x[x < 0] = 0
    x *= p["k"]
    return x


def saturated(value):
    return max(-0.5, min(0.5, value))


class Rig:
    def rates(self, t, x, u, p):
        return [self.friction(x[0]), nonlinear.swing_rates(t, x, u, nonlinear.SWING)[1]]

    def friction(self, speed):
        return math.tanh(speed)


FAST = {
    "methods and modules": Rig().rates,
    "sums": lambda t, x, u, p: [np.sum(x), np.linalg.norm(x) * p["k"]],
    "vectors": lambda t, x, u, p: x * np.array([1, 2]) + MATRIX @ x + u,
    "math": lambda t, x, u, p: [math.sin(x[0]) * p.get("k", 1), tanh(float(u[0]))],
    "helpers": lambda t, x, u, p: [saturated(x[0]), np.clip(u, -1, p["k"])[0]],
    "signs": lambda t, x, u, p: np.sign(x) * np.sqrt(abs(x)) + np.where(x > 0, x, t),
    "tables": lambda t, x, u, p: [np.interp(x[0], KNOTS, KNOTS**2), TABLE(x[1])],
    "masses": lambda t, x, u, p: np.linalg.solve([[3, np.cos(x[0])], [1, p["k"] + 9]], x),
    "filled in": filled_in,
    "branches": with_branches,
}
SLOW = {
    "changes": changes_its_arguments,
    "eigenvalues": lambda t, x, u, p: np.linalg.eigvalsh(np.diag(x) + p["k"]),
    "by type": lambda t, x, u, p: x * (2 if isinstance(x[0], float) else 3),
    "formatted": lambda t, x, u, p: [float(f"{x[0]:.3f}"), 0],
}


def points(rng, lanes=50):
    t, *x, u, k = rng.standard_normal((5, lanes))
    return Points(t, np.array(x), u[None], {"k": k})


@pytest.mark.parametrize("name", FAST | SLOW)
def test_a_batch_equals_plain_calls(name, rng):
    function, given = (FAST | SLOW)[name], points(rng)
    checked = CheckedFunction(function, {"k": 1.0}, 2)
    lanes = zip(given.times, given.states.T.copy(), given.inputs.T, given.parameters["k"])
    plain = np.array([function(t, x, u, {"k": k}) for t, x, u, k in lanes], float)
    assert_allclose(checked(given).T, plain, rtol=1e-12, atol=1e-14)
    assert checked.is_fast == (name in FAST)


def test_a_function_that_refuses_some_points_loses_only_those(rng):
    def function(t, x, u, p):
        if x[0] > 1:
            raise ValueError("out of range")
        return x

    given = points(rng)
    expected = np.where(given.states[0] > 1, np.nan, given.states)
    assert_allclose(CheckedFunction(function, {}, 2)(given), expected)
