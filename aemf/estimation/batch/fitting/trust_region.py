"""The best step of a linear regression that stays within the bounds and within a radius.

A parameter that keeps its sign moves on a logarithmic scale. So it never reaches zero, and a guess
20 times too large is as near as one 20 times too small.
"""

from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.estimation.batch.solvers.objective import Objective
from aemf.estimation.batch.solvers.regression import Regression

#: The least share of its healthy value that a parameter which keeps its sign comes to.
_LEAST_SHARE = 1e-6
#: Newton's steps on Levenberg and Marquardt's damping, and the excess of the radius that ends them.
_DAMPING_STEPS, _NEAR_THE_RADIUS = 30, 1.05
#: Regressors that are dependent to this share give no step.
_DEPENDENT = 1e-14
#: The share of a parameter that a straight step may take away.
_MOST_FALL = 0.9


class Step(NamedTuple):
    values: Array  # where it leads
    gain: float  # the fall in cost that the regression predicts
    size: float  # as a relative change of the model
    limited: bool  # by the radius
    straight: Array  # where it leads along a straight line


class Coordinates:
    """Those in which steps are taken from some values: relative changes, or their logarithms.

    Without `keep_signs`, only a parameter that is bounded at zero is logarithmic; with None, none.
    """

    def __init__(
        self, objective: Objective, values: Array, *, keep_signs: bool | None = True
    ) -> None:
        lower, upper, zero = objective.ranges
        kept = keep_signs is not None and keep_signs | (lower >= zero) | (upper <= zero)
        self._values = values
        self.logarithmic = kept & (np.abs(values - zero) > _LEAST_SHARE * np.abs(zero) / 2)
        self._distance = np.where(self.logarithmic, values - zero, 1.0)  # from zero
        least = zero + _LEAST_SHARE * np.abs(zero) * np.sign(self._distance)
        self._lower = np.where(
            self.logarithmic & (self._distance > 0), np.fmax(lower, least), lower
        )
        self._upper = np.where(
            self.logarithmic & (self._distance < 0), np.fmin(upper, least), upper
        )
        linear = objective.scales / (1 + np.abs(values) * objective.scales)
        #: Times a step in an unknown, the relative change that it makes; 0 for offsets.
        self.metric = np.where(
            self.logarithmic, 1 / np.maximum(np.abs(self._distance), TINY), linear
        )

    def moved(self, step: Array) -> Array:
        """The values after a step. To first order they are the values plus the step."""
        with np.errstate(over="ignore"):
            curved = self._distance * np.expm1(np.where(self.logarithmic, step / self._distance, 0))
        return np.clip(self._values + np.where(self.logarithmic, curved, step), *self.limits)

    def moved_straight(self, step: Array) -> Array:
        """`moved`, along a straight line, unless that takes a parameter most of the way to zero."""
        if (self.logarithmic & (step / self._distance < -_MOST_FALL)).any():
            return self.moved(step)
        return np.clip(self._values + step, *self.limits)

    def step_to(self, values: Array) -> Array:
        """The inverse of `moved`."""
        change = values - self._values
        ratio = np.where(self.logarithmic, change / self._distance, 0)
        return np.where(self.logarithmic, self._distance * np.log1p(ratio), change)

    @property
    def limits(self) -> tuple[Array, Array]:
        return self._lower, self._upper


def best_step(
    objective: Objective, regression: Regression, radius: float, *, keep_signs: bool | None = True
) -> Step:
    """An unknown that would pass its bound is put on it, and the others are solved for again."""
    coordinates = Coordinates(objective, regression.values, keep_signs=keep_signs)
    lowest, highest = map(coordinates.step_to, coordinates.limits)
    R, b = regression.information_root, regression.step_equations[:, -1]
    step, free, limited = np.zeros(len(b)), objective.free.copy(), False
    while free.any():
        target = b - R[:, ~free] @ step[~free]
        step[free], limited = _within(R[:, free], target, coordinates.metric[free], radius)
        beyond = free & ((step < lowest) | (step > highest))
        if not beyond.any():
            break
        step, free, limited = np.clip(step, lowest, highest), free & ~beyond, False
    fitted = R @ step
    size = float(np.linalg.norm(step * coordinates.metric))
    return Step(
        coordinates.moved(step),
        float(fitted @ (2 * b - fitted)),
        size,
        limited,
        coordinates.moved_straight(step),
    )


def least_cost(objective: Objective, regression: Regression) -> float:
    """What a step of any length within the bounds would leave, if the regression were exact."""
    return regression.cost - best_step(objective, regression, np.inf, keep_signs=None).gain


def _within(R: Array, b: Array, metric: Array, radius: float) -> tuple[Array, bool]:
    """Minimise ``‖R δ − b‖`` with ``‖metric δ‖ ≤ radius``, by the method of Moré and Hebden."""
    linear = metric == 0
    norms = np.maximum(np.linalg.norm(R[:, linear], axis=0), TINY)
    to_linear = np.linalg.pinv(R[:, linear] / norms, rcond=_DEPENDENT) / norms[:, None]
    left = np.eye(len(b)) - R[:, linear] @ to_linear
    step, damping = np.zeros(len(metric)), 0.0
    if not linear.all():
        U, singular_values, Vt = np.linalg.svd(left @ R[:, ~linear] / metric[~linear], False)
        kept = singular_values > _DEPENDENT * singular_values[0]
        squares = (singular_values[kept] / (singular_values[0] + TINY)) ** 2
        undamped = (U.T @ left @ b)[kept] / singular_values[kept]
        shares = undamped
        for _ in range(_DAMPING_STEPS):
            size = np.linalg.norm(shares)
            if size <= _NEAR_THE_RADIUS * radius:
                break
            damping += (size / radius - 1) / np.sum((shares / size) ** 2 / (squares + damping))
            shares = undamped * squares / (squares + damping)
        step[~linear] = Vt[kept].T @ shares / metric[~linear]
    step[linear] = to_linear @ (b - R @ step)
    return step, damping > 0
