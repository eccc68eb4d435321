"""Minimise the prediction error by Gauss–Newton steps within a trust region."""

from typing import NamedTuple

import numpy as np

from aemf.base.types import Array
from aemf.estimation.batch.fitting.trust_region import Step, best_step
from aemf.estimation.batch.solvers.objective import Objective
from aemf.estimation.batch.solvers.regression import Regression
from aemf.numerics.residuals import SIGNIFICANCE

#: Regressions in one descent, those of steps that failed included.
_MAX_ITERATIONS = 30
#: The radius of the first step and of the longest: a factor of 4.5 in a parameter, and one of 20.
_FIRST_RADIUS, _LONGEST_RADIUS = 1.5, 3.0
#: A step that gains less than the first share of its promise halves the radius, and one that gains
#: the second doubles it. One that fails leaves the third share of its size.
_POOR_SHARE, _GOOD_SHARE, _AFTER_FAILURE = 0.25, 0.7, 0.3
#: Failures in a row after which a descent is stuck.
_MOST_FAILURES = 7
#: So is one whose steps each gain under this share of the cost, so many times in a row, while this
#: share of the outputs is unexplained and its residual is coloured.
_CRAWL, _MOST_CRAWLING, _MOSTLY_UNEXPLAINED = 0.01, 4, 0.5

#: Converged: the next step would gain this many noise variances, so it is 0.003 standard errors.
_CONVERGED_GAIN = 1e-5
#: It is 0.1 standard errors where steps fail, or are cut short, or shrink less than so many times.
_ROUGH_GAIN, _FAST_CONVERGENCE = 0.01, 30
#: So it is where the residual's `slowness` is above this, since steps will then shrink slowly.
_MODEL_ERROR = 1.5
#: A descent that is stuck at a kink, as a delay has at each whole sample, has come this near.
_GAIN_AT_A_KINK = 2.0
#: A gain of this share of the signals' energy is beyond double precision.
_UNRESOLVED_GAIN = 1e-26
#: Without noise, the first two limits as shares of the faults, and one for faults that are zero.
_CONVERGED_STEP, _ROUNDING_STEP, _NEGLIGIBLE_STEP = 1e-6, 1e-4, 1e-9


class Descent(NamedTuple):
    """Where the iteration ended, and the values that it passed through."""

    objective: Objective
    regression: Regression
    path: list[Array]
    converged: bool

    @property
    def values(self) -> Array:
        """After a last step, which is too small to need checking."""
        step = best_step(self.objective, self.regression, _FIRST_RADIUS)
        return step.values if self.converged and not step.limited else self.regression.values

    def promised_cost(self) -> float:
        """What one more step would leave, if the regression were exact."""
        return self.regression.cost - best_step(self.objective, self.regression, _FIRST_RADIUS).gain

    def continued(
        self, objective: Objective | None = None, *, steps: int | None = None
    ) -> "Descent":
        """Go on from here, with another objective if one is given. `values` adds the last step."""
        objective = objective or self.objective
        same = objective is self.objective
        start = self.regression if same else objective.regress(self.regression.values)
        return descend(objective, start, tolerance=_ROUGH_GAIN, steps=steps).after(self.path[:-1])

    def after(self, earlier_path: list[Array]) -> "Descent":
        return self._replace(path=[*earlier_path, *self.path])


def descend(
    objective: Objective,
    start: Regression,
    *,
    tolerance: float = _CONVERGED_GAIN,
    steps: int | None = None,
    keep_signs: bool = True,
) -> Descent:
    """Iterate until a step is worth under `tolerance` noise variances, or for `steps` at most.

    Without `keep_signs`, a parameter may pass through zero.
    """
    current, path = start, [start.values]
    radius, failures, last_gain = _FIRST_RADIUS, 0, np.inf
    crawling = 0  # steps in a row that hardly changed a fit which explains little
    # The valleys of a sum of terms are straight, and those of a product are so in the logarithms.
    # A nonlinear plant's are narrow, so it tries the other kind whenever a step fails.
    straight = objective.nonlinear
    steps_left = _MAX_ITERATIONS if steps is None else min(steps, _MAX_ITERATIONS)
    while True:
        objective = objective.near(current)
        full = best_step(objective, current, max(radius, _FIRST_RADIUS), keep_signs=keep_signs)
        slow = failures > 0 or full.limited or full.gain * _FAST_CONVERGENCE > last_gain
        if _has_converged(objective, current, full, tolerance, slow=slow):
            return Descent(objective, current, path, converged=current.settled)
        if failures == _MOST_FAILURES or crawling == _MOST_CRAWLING or not steps_left:
            stuck_near = failures > 0 and _is_worth_less(current, full, _GAIN_AT_A_KINK)
            return Descent(objective, current, path, converged=stuck_near and current.settled)
        step, steps_left = full, steps_left - 1
        if full.size > radius:
            step = best_step(objective, current, radius, keep_signs=keep_signs)
        trial = objective.try_regress(step.straight if straight else step.values)
        if trial is None or not _improves(objective, trial, current, full):
            straight = objective.nonlinear and not straight
            radius, failures = _AFTER_FAILURE * step.size, failures + 1
            continue
        gained = current.cost - trial.cost_beside(current)
        if gained > _GOOD_SHARE * step.gain or not current.white:
            radius = min(max(radius, 2 * step.size), _LONGEST_RADIUS)
        elif gained < _POOR_SHARE * step.gain:
            radius = step.size / 2
        crawling = crawling + 1 if _crawls(objective, trial, gained) else 0
        current, failures, last_gain = trial, 0, full.gain
        path.append(current.values)


def _crawls(objective: Objective, trial: Regression, gained: float) -> bool:
    if gained > _CRAWL * trial.cost or objective.unexplained(trial) < _MOSTLY_UNEXPLAINED:
        return False
    return trial.whiteness < SIGNIFICANCE


def _has_converged(
    objective: Objective, current: Regression, step: Step, tolerance: float, *, slow: bool
) -> bool:
    if step.gain <= max(tolerance * current.variance, _UNRESOLVED_GAIN * current.signal_energy):
        return True
    if not current.noiseless:
        if not slow and step.gain < current.variance and not objective.banded:
            slow = current.slowness > _MODEL_ERROR  # for a band, asking costs as much as a step
        return slow and _is_worth_less(current, step, _ROUGH_GAIN)
    # Without noise the step never gets small beside the residual, only beside the faults.
    largest, change = (
        np.abs(unknowns * objective.scales).max()
        for unknowns in (current.values, step.values - current.values)
    )
    return bool(change < _NEGLIGIBLE_STEP + (_ROUNDING_STEP if slow else _CONVERGED_STEP) * largest)


def _is_worth_less(current: Regression, step: Step, variances: float) -> bool:
    """A slow residual is a model's error, which widens the standard errors about as much."""
    limit = variances * current.variance
    if step.gain <= limit:
        return True
    return step.gain <= limit * current.dof and step.gain <= limit * current.slowness


def _improves(objective: Objective, trial: Regression, current: Regression, full: Step) -> bool:
    cost = trial.cost_beside(current)
    if cost < current.cost or not current.settled:
        return True
    # Near the end, changes of cost drown in its rounding, and a shrinking step tells more. Allow a
    # rise of three noise variances; or a doubling for the polynomial method, whose cost changes
    # scale from point to point.
    allowed_rise = 1 + 3 / max(current.dof, 3) if current.white else 2.0
    if cost >= allowed_rise * current.cost:
        return False
    return best_step(objective, trial, _FIRST_RADIUS).gain < 0.9 * full.gain
