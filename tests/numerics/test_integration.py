"""Steps against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aemf.numerics.integration import Starts, StepPlan, planned, stepped


def starts(states, duration, inputs=0.0):
    ones = np.ones((1, len(states)))
    return Starts(0 * ones[0], duration * ones[0], states * ones, inputs * ones, 0 * ones, ones)


@pytest.mark.parametrize("stiff", [False, True])
def test_both_methods_are_of_fourth_order(stiff):
    def error(substeps):
        plan = StepPlan(np.array([substeps]), np.array([stiff]), np.zeros(1))
        change = stepped(lambda t, x, v, p: -(x**2), starts(np.ones(1), 1.0), plan, np.ones(1))
        return abs(change.item() + 0.5)

    assert 3.6 < np.log2(error(16) / error(32)) < 4.4


@pytest.mark.parametrize("rate", [0.1, 5.0, 1e6])
def test_a_planned_step_meets_its_tolerance_however_stiff(rate):
    def logistic(t, x, v, p):
        return rate * x * (1 - x)

    x = np.linspace(0.7, 1.5, 9)
    given = starts(x, 1.0)
    plan = planned(logistic, given, np.ones(1))
    exact = 1 / (1 + (1 / x - 1) * np.exp(-rate)) - x
    assert_allclose(
        stepped(logistic, given, plan, np.ones(1))[0], exact, atol=1e-3 if rate > 100 else 3e-5
    )
    assert plan.stiff.all() == (rate > 100) and not plan.jumps


def test_rounding_at_rest_is_no_jump():
    def rates(t, x, v, p):
        return (0.1 * x + 0.2) - 0.1 * x - 0.1999999

    assert not planned(rates, starts(np.linspace(1, 2, 500), 1.0), np.ones(1)).jumps


@pytest.mark.parametrize("force", [0, 0.4, -1.5])
def test_dry_friction_stops_and_holds_a_body_unless_the_force_is_greater(force):
    def rates(t, x, v, p):
        return force - np.sign(x)

    speeds = np.linspace(0, 3, 31)
    given, left = starts(speeds, 1.0), np.maximum(1 - speeds / (1 - force), 0)
    exact = (1 - left) * (force - 1) + left * min(force + 1, 0)
    plan = planned(rates, given, np.ones(1))
    assert_allclose(stepped(rates, given, plan, np.ones(1))[0], exact, atol=1e-5)
    assert plan.jumps and not plan.stiff.any()
