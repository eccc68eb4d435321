"""Which faults a fit leaves undetermined, and whose usual interval misleads.

A standard error is the likelihood's curvature at its peak. Where it is large, the likelihood is
looked at further out too. It may level off there, as it does for the lag behind a dead actuator, or
for a pole that is far faster than the sampling.
"""

from typing import Literal, NamedTuple

import numpy as np

from aemf.base.errors import IdentifiabilityError
from aemf.base.types import TINY, Array
from aemf.estimation.batch.fitting.covariance import Uncertainty, regressor_noise_ratio, uncertainty
from aemf.estimation.batch.fitting.excitation import require_excitation, require_more_than_noise
from aemf.estimation.batch.fitting.gauss_newton import Descent, descend
from aemf.estimation.batch.fitting.quality import is_close, is_poor
from aemf.estimation.batch.fitting.starting import Start, is_weak, shown_elsewhere
from aemf.estimation.batch.fitting.trust_region import Coordinates, best_step
from aemf.estimation.batch.solvers.regression import Regression

#: The relative standard error from which the likelihood is looked at: of a physical parameter, and
#: of a fault that the matrices are affine in.
_WORTH_A_LOOK, _WORTH_A_LOOK_IF_AFFINE = 0.08, 0.3
#: With this one, a 95 % interval does not even give a parameter's sign.
_VAGUE = 0.5
#: With this one, beside its healthy value too, there is no need to look.
_BOUNDLESS = 10.0
#: The first look is so many standard errors out. If −2 log L has risen there by under this share
#: of what the curvature says, the true interval is about a third wider.
_NEAR, _LEVELS_OFF = 3.0, 0.5
#: The second look is at this many times the value, or this share of it.
_FAR = 100.0
#: The rise of −2 log L at the edge of a 95 % interval, and a rise that chance does not explain.
_RISE_95, _DECISIVE_RISE = 3.84, 12.0
#: However coloured the residual, a rise of this share of the cost is too much.
_MOST_RISE = 0.1
#: Keeps a parameter that is exactly zero from being divided by.
_LEAST_SHARE = 1e-12
#: Steps in the other unknowns, when one is moved far.
_STEPS = 6


class Reliability(NamedTuple):
    """A fit with its errors. Faults are given by their positions among the unknowns."""

    descent: Descent
    errors: Uncertainty
    undetermined: tuple[int, ...]
    misleading: tuple[int, ...]


def judged(descent: Descent, start: Start) -> Reliability:
    """Give up one undetermined fault after another, the vaguest first, and fit the rest again.

    Raises `IdentifiabilityError` if the data is to blame, and not the values that were found.
    """
    undetermined: list[int] = []
    while True:
        lacking = _lacking(descent, start, undetermined)
        if not lacking:
            errors = uncertainty(descent.objective, descent.regression, undetermined)
            lacking, misleading = _looked_at(descent, errors, undetermined)
            if not lacking:
                return Reliability(descent, errors, tuple(sorted(undetermined)), tuple(misleading))
        descent = _giving_up(descent, lacking[0], first=not undetermined)
        undetermined.append(lacking[0])


def rise_at(
    descent: Descent, position: int, values: Array, steps: int
) -> tuple[float, Descent | None]:
    """The rise in cost with one unknown fixed at its place in `values`, and the rest fitted.

    It is infinite where the model has no sound filter.
    """
    objective = descent.objective.fixing([position])
    start = objective.try_regress(values)
    if start is None:
        return np.inf, None
    there = descend(objective, start, tolerance=0.01, steps=steps)
    cost = there.regression.cost_beside(descent.regression)
    cost -= best_step(objective, there.regression, 1.0).gain
    return cost - descent.regression.cost, there


def along_the_valley(descent: Descent, errors: Uncertainty, position: int, value: float) -> Array:
    """The unknowns with one moved to `value`, and the others as they are correlated with it."""
    values = descent.regression.values
    coordinates, target = Coordinates(descent.objective, values), values.copy()
    target[position] = value
    step = coordinates.step_to(np.clip(target, *coordinates.limits))[position]
    direction = errors.white_covariance[position] / errors.white_covariance[position, position]
    direction = np.where(descent.objective.free, direction, 0)
    direction[position] = 1
    most = np.log(_FAR) / np.maximum(coordinates.metric, TINY)
    others = np.clip(step * direction, -most, most)
    return coordinates.moved(np.where(np.arange(len(values)) == position, step, others))


def _lacking(descent: Descent, start: Start, given_up: list[int]) -> list[int]:
    """The faults whose regressors are nothing, or noise, at the values that were found."""
    objective, regression = descent.objective, descent.regression
    noise_ratio = regressor_noise_ratio(regression)

    def refusal_at(there: Regression) -> IdentifiabilityError | None:
        try:
            require_excitation(objective, there, given_up)
            require_more_than_noise(objective, there, noise_ratio, given_up)
            if not given_up and is_weak(objective, there):
                require_excitation(
                    objective, objective.regress(there.values, doubt_states=True), given_up
                )
        except IdentifiabilityError as error:
            return error
        return None

    refusal = refusal_at(regression)
    if refusal is None:
        return []
    lacking = tuple(objective.names.index(name) for name in refusal.names)
    if not set(lacking) <= set(start.hidden):
        healthy = objective.regress(start.regression.values)
        also = refusal_at(healthy)
        blames_data = also is not None and set(also.names) & set(refusal.names)
        if blames_data and shown_elsewhere(objective, healthy, lacking) is None:
            raise refusal
    # Of several that cannot be told apart, the one that has gone furthest is to blame.
    coordinates = Coordinates(objective, regression.values)
    with np.errstate(all="ignore"):
        gone = np.abs(coordinates.step_to(0 * regression.values) * coordinates.metric)
    return sorted(lacking, key=lambda i: -np.nan_to_num(gone[i], nan=np.inf))


class _RelativeErrors(NamedTuple):
    """The standard errors, relative to three sizes."""

    of_value: Array  # in the coordinates of a step
    of_healthy: Array
    of_what_is_left: Array  # of its part of the model, which an affine fault takes to zero at −1
    worth_a_look: Array

    @classmethod
    def of(cls, descent: Descent, errors: Uncertainty) -> "_RelativeErrors":
        objective, values = descent.objective, descent.regression.values
        coordinates = Coordinates(objective, values)
        physical = coordinates.logarithmic
        of_value, of_healthy = errors.stderr * coordinates.metric, errors.stderr * objective.scales
        share_left = np.abs(1 + values * objective.scales) + _LEAST_SHARE
        return cls(
            of_value=of_value,
            of_healthy=of_healthy,
            of_what_is_left=np.where(physical, of_value, of_healthy / share_left),
            worth_a_look=of_value > np.where(physical, _WORTH_A_LOOK, _WORTH_A_LOOK_IF_AFFINE),
        )

    @property
    def may_be_zero(self) -> Array:
        return np.asarray(self.of_what_is_left > _DECISIVE_RISE**-0.5)

    def may_be_hidden(self, position: int, given_up: list[int]) -> bool:
        """By another fault, whose parameter may be zero."""
        others = np.delete(self.may_be_zero, [position, *given_up])
        return bool(others.any() and self.of_what_is_left[position] > _WORTH_A_LOOK)


def _looked_at(
    descent: Descent, errors: Uncertainty, given_up: list[int]
) -> tuple[list[int], list[int]]:
    """The vaguest fault whose likelihood levels off for good, if any; and those that only bend."""
    poor = is_poor(descent)
    if poor and is_close(descent):  # the model's error widens the intervals, but hides nothing
        errors = errors._replace(covariance=errors.white_covariance)
    relative = _RelativeErrors.of(descent, errors)
    misleading: list[int] = []
    if not descent.objective.scheme.optimal:  # the paper's cost is no likelihood
        return [], misleading
    for i in np.argsort(-relative.of_healthy).tolist():
        may_be_hidden = relative.may_be_hidden(i, given_up)
        if i in given_up or not (relative.worth_a_look[i] or may_be_hidden):
            continue
        # A look would tell nothing of a poor fit, or of a fault that hangs on one given up.
        limit = _VAGUE if poor or given_up else _BOUNDLESS
        if min(relative.of_value[i], relative.of_healthy[i]) > limit:
            return [i], misleading
        if poor:
            if may_be_hidden and relative.may_be_zero[i]:
                return [i], misleading
            continue
        shape = _shape(descent, errors, i, vague=relative.of_value[i] > _VAGUE or may_be_hidden)
        if shape == "open":
            return [i], misleading
        if shape == "bent":
            misleading.append(i)
    return [], sorted(misleading)


def _shape(
    descent: Descent, errors: Uncertainty, position: int, *, vague: bool
) -> Literal["parabola", "bent", "open"]:
    """A peak of the noise can be sharp, so more is asked of a `vague` fault. So it is toward zero,
    where a likelihood that levels off is that of a pole beyond the sampling."""
    for outward in (True, False):
        look = _Look(descent, errors, position, outward=outward)
        bends = look.levels_off()
        needed = _DECISIVE_RISE if vague or not outward else _RISE_95
        if (bends or (vague and outward)) and look.stays_below(needed):
            return "open"
        if bends:
            return "bent"
    return "parabola"


class _Look:
    """At the likelihood on one side of an estimate: `outward` is away from its parameter's zero."""

    def __init__(
        self, descent: Descent, errors: Uncertainty, position: int, *, outward: bool
    ) -> None:
        self._descent, self._errors, self._position = descent, errors, position
        values, self._stderr = descent.regression.values, errors.stderr[position]
        coordinates = Coordinates(descent.objective, values)
        self._value, size = values[position], 1 / coordinates.metric[position]
        self._side, self._reach = (1 if outward else -1), _FAR * max(size, self._stderr)
        if coordinates.logarithmic[position]:
            self._side *= np.sign(self._value - descent.objective.ranges.zero[position])
            self._reach = self._reach if outward else size * (1 - 1 / _FAR)

    def levels_off(self) -> bool:
        """Whether it has risen much less nearby than the standard error says."""
        near = self._moved(min(_NEAR * self._stderr, self._reach))
        expected = ((near[self._position] - self._value) / self._stderr) ** 2
        return expected >= 1 and self._rise(near, steps=0) < _LEVELS_OFF * expected

    def stays_below(self, rise: float) -> bool:
        """However far out. Not if a bound is in the way: the user has then said what is known."""
        far = self._moved(self._reach)
        if abs(far[self._position] - self._value) < min(self._stderr, self._reach / 2):
            return False
        on_the_way = self._rise(self._moved(min(_NEAR**2 * self._stderr, self._reach)), steps=0)
        return not rise < on_the_way < np.inf and self._rise(far, _STEPS) < rise

    def _moved(self, distance: float) -> Array:
        target = self._value + self._side * distance
        return along_the_valley(self._descent, self._errors, self._position, target)

    def _rise(self, values: Array, steps: int) -> float:
        unit = self._descent.regression.variance * self._errors.widening[self._position]
        return rise_at(self._descent, self._position, values, steps)[0] / unit


def _giving_up(descent: Descent, position: int, *, first: bool) -> Descent:
    """Fix it at its healthy value if the data allows, and else where it is.

    A poor fit is worth one short try at that, and no more steps.
    """
    regression, poor = descent.regression, is_poor(descent)
    as_it_is = descent._replace(objective=descent.objective.fixing([position]))
    if poor and not first:
        return as_it_is
    healthy = np.where(np.arange(len(regression.values)) == position, 0, regression.values)
    rise, there = rise_at(descent, position, healthy, _STEPS // 3 if poor else 2 * _STEPS)
    allowed = min(
        _DECISIVE_RISE * regression.slowness, _MOST_RISE * regression.dof + _DECISIVE_RISE
    )
    if there is not None and rise < allowed * regression.variance:
        return there.after(descent.path) if poor else there.after(descent.path).continued()
    return as_it_is if poor else as_it_is.continued()
