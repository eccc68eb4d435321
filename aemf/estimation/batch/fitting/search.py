"""Look beyond the nearest minimum: with slack in the plant's equations, and at the other signs."""

import numpy as np

from aemf.base.types import TINY, Array
from aemf.estimation.batch.fitting.gauss_newton import Descent, descend
from aemf.estimation.batch.fitting.quality import (
    FAR_OFF,
    MUCH_BETTER,
    has_run_off,
    is_close,
    is_near,
    is_poor,
    is_unusual,
)
from aemf.estimation.batch.fitting.slack import may_need_slack, slack_start
from aemf.estimation.batch.fitting.trust_region import best_step, least_cost
from aemf.estimation.batch.solvers.objective import Objective
from aemf.estimation.batch.solvers.regression import Regression

#: A restart wins if it leaves this share of the cost, or this share and alone converged.
_CLEARLY_BETTER, _NO_WORSE = 0.98, 1.01
#: A change of sign must gain this many noise variances: four standard errors.
_DECISIVE = 16.0
#: Steps in a descent that is only tried; and those after which it must promise to be much better.
_TRIAL_STEPS, _FIRST_STEPS = 12, 3


def escaped(descent: Descent, start: Regression, *, steps: int = _TRIAL_STEPS) -> Descent:
    """The best of a fit and of the other ways from `start`, which are tried only if it is poor."""
    objective, best = descent.objective, descent
    if is_poor(best) and has_run_off(best) and _leads_across_zero(objective, start):
        best = _better_from(best, start.values, steps, keep_signs=False)
    if objective.nonlinear:  # it came by way of slack, which can mislead too
        if is_poor(best) and not is_close(best):
            best = _better_from(best, 0 * start.values, steps)
    elif is_poor(best) and objective.scheme.optimal and may_need_slack(best, start.values):
        loosely = slack_start(objective, start.values, steps=steps, known=best.regression.values)
        best = _better_from(best, loosely, steps)
    if _presses_against_zero(best):
        across = descend(objective, best.regression, keep_signs=False, steps=steps)
        best = _preferred(best, across.after(best.path[:-1]))
    beyond_infinity = _through_infinity(objective, best.regression)
    if beyond_infinity is not None and is_unusual(best):
        best = _better_from(best, beyond_infinity, steps)
    first, found = descent.regression, best.regression
    if not best.converged and found.cost_beside(first) < MUCH_BETTER * first.cost:
        return best.continued(steps=steps)
    return best


def changed_signs(objective: Objective, values: Array) -> Array:
    """Which parameters have another sign than in the healthy model."""
    zero = objective.ranges.zero
    return np.asarray((values - zero) * zero > 0)


def _better_from(best: Descent, values: Array, steps: int, *, keep_signs: bool = True) -> Descent:
    """`best`, or a descent from other values if that beats it."""
    objective = best.objective
    if is_near(objective, values, best.regression.values):
        return best
    start = objective.try_regress(values)
    if start is None:
        return best
    other = descend(objective, start, steps=_FIRST_STEPS, keep_signs=keep_signs)
    if not other.converged and other.promised_cost() < MUCH_BETTER * best.regression.cost:
        further = descend(objective, other.regression, steps=steps, keep_signs=keep_signs)
        other = further.after(other.path[:-1])
    return _preferred(best, other)


def _presses_against_zero(descent: Descent) -> bool:
    """A poor fit may do so for any reason, so there the other sign must promise much."""
    objective, regression = descent.objective, descent.regression
    if not _leads_across_zero(objective, regression):
        return False
    promises_much = least_cost(objective, regression) < MUCH_BETTER * regression.cost
    return promises_much or not is_poor(descent)


def _leads_across_zero(objective: Objective, regression: Regression) -> bool:
    step = best_step(objective, regression, np.inf, keep_signs=False)
    crossed = changed_signs(objective, step.values) != changed_signs(objective, regression.values)
    return bool(crossed.any()) and step.gain > _DECISIVE * regression.variance


def _through_infinity(objective: Objective, regression: Regression) -> Array | None:
    """A step in the reciprocals of parameters that have grown far, if it changes their signs.

    That is how a time constant makes its pole cross into instability.
    """
    (lower, upper, zero), values = objective.ranges, regression.values
    grown = objective.free & (1 - values / zero > FAR_OFF)
    if not grown.any():
        return None
    root, target = regression.information_root, regression.step_equations[:, -1]
    norms = np.linalg.norm(root, axis=0) + TINY
    step = np.linalg.lstsq(root / norms, target, rcond=None)[0] / norms
    with np.errstate(divide="ignore", invalid="ignore"):  # only those that have grown count
        growth = step / (values - zero)
        beyond = zero + (values - zero) / (1 - growth)
    crosses = grown & (growth > 1) & (lower <= beyond) & (beyond <= upper)
    return np.where(crosses, beyond, values) if crosses.any() else None


def _preferred(best: Descent, other: Descent) -> Descent:
    """Of two fits whose signs differ, the one with more changes must be decisively better."""
    cost, other_cost = best.regression.cost, other.regression.cost_beside(best.regression)
    changes, other_changes = (
        changed_signs(fit.objective, fit.regression.values).sum() for fit in (best, other)
    )
    if changes != other_changes:
        better = other.regression if other_cost < cost else best.regression
        margin = _DECISIVE * better.variance * better.slowness
        limit = cost - margin if other_changes > changes else cost + margin
    elif other.converged and not best.converged:
        limit = _NO_WORSE * cost
    else:
        limit = _CLEARLY_BETTER * cost
    return other if other_cost < limit else best
