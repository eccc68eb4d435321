"""Gauss–Newton steps within a trust region: the method of Levenberg and Marquardt.

At each point θ the caller gives ``[R b]``, so that ``‖R δ − b‖²`` models the cost at ``θ + δ``. The
step minimises that model within the bounds, and subject to ``‖D δ‖ ≤ radius``. D turns a step into
relative changes.

A value that keeps its sign can move on a logarithmic scale, where it never reaches zero. The
valleys of a cost are straight on that scale if values act as a product, and on the plain one if
they act as a sum. So whenever a step fails, the next one takes the other scale.

J. J. Moré, *The Levenberg–Marquardt algorithm: implementation and theory*, 1978.
J. Nocedal and S. J. Wright, *Numerical Optimization*, 2006, Algorithm 4.1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from aemf.base.types import TINY, Array

#: A logarithmic value ends this near to its zero, as a share of the distance from 0 to there.
NEAREST_TO_ZERO = 1e-6
#: Columns of R that are dependent to this share give no step.
_DEPENDENT = 1e-14


@dataclass(frozen=True)
class Options:
    """When to stop, and how the trust region changes. Sizes are relative changes of the values."""

    #: A step whose predicted fall of the cost is under this many `cost_unit`s is the last.
    tolerance: float = 1e-5
    #: So is one that `is_negligible` at this tolerance, once a step has failed, or has left more
    #: than the inverse of `fast` of the last fall.
    acceptable: float = 1e-2
    fast: float = 30.0
    #: So is one whose fall is this share of the cost that it leaves.
    least_share: float = 0.0
    #: So is a step of this size, which is all that ends a fit to data without noise.
    least_step: float = 1e-9
    #: A rise of the cost that is negligible at this one does not by itself fail a step.
    allowed_rise: float = 3.0
    #: A descent has stalled if its radius allows a fall of under so many `cost_unit`s.
    stall: float = 1e-4
    most_trials: int = 30
    most_failures: int = 7  # in a row
    #: A factor of 4.5 in a logarithmic value, and one of 20.
    first_radius: float = 1.5
    longest_radius: float = 3.0
    #: The shares of its predicted fall under which a step halves the radius, and over which it
    #: doubles it; and the share of its own size that a step which fails leaves.
    poor: float = 0.25
    good: float = 0.7
    after_failure: float = 0.3
    #: Steps go straight, or straight in the logarithms. One that fails changes between the two.
    straight_first: bool = True


@dataclass(frozen=True, eq=False)
class Domain:
    """Where the values may go. Each array has an entry for each value."""

    #: The relative change that a unit of it makes. 0 if the cost is quadratic in it.
    scales: Array
    lower: Array
    upper: Array
    #: The point that it must not cross, where its physical parameter is zero; or NaN.
    zeros: Array
    free: Array
    #: Times the squared distance from 0, in relative changes, this is added to the cost.
    prior_weight: float = 0.0

    def with_signs_free(self) -> "Domain":
        """But for those that a bound keeps."""
        is_bounded = (self.lower >= self.zeros) | (self.upper <= self.zeros)
        return replace(self, zeros=np.where(is_bounded, self.zeros, np.nan))

    def prior_equations(self, values: Array) -> Array:
        """The prior's rows of ``[R b]``."""
        if not self.prior_weight:
            return np.zeros((0, len(values) + 1))
        factors = 1 - values / self.zeros
        distances = np.where(factors > 0, np.log(np.abs(factors) + TINY), values * self.scales)
        derivatives = np.where(factors > 0, 1 / (values - self.zeros + TINY), self.scales)
        return np.sqrt(self.prior_weight) * np.c_[np.diag(derivatives), -distances]

    def prior_cost(self, values: Array) -> float:
        return float(np.sum(self.prior_equations(values)[:, -1] ** 2))


class LocalModel(Protocol):
    """The cost near one point."""

    @property
    def values(self) -> Array: ...

    @property
    def step_equations(self) -> Array:
        """``[R b]``."""

    @property
    def cost(self) -> float: ...

    @property
    def cost_unit(self) -> float: ...

    def fall_from(self, other: Self) -> float:
        """The cost there, less the cost here."""

    def is_negligible(self, fall: float, tolerance: float) -> bool:
        """Whether it is under so many units; or more, where the local model is in doubt."""


Local = TypeVar("Local", bound=LocalModel)


class Stop(Enum):
    CONVERGED = "the next step is negligible"
    STALLED = "steps fail, however short"
    EXHAUSTED = "the trials are used up"


@dataclass(frozen=True)
class Solution(Generic[Local]):
    last: Local
    #: The values that were accepted, from the start to those of `last`.
    path: list[Array]
    stop: Stop
    trials: int


class Step(NamedTuple):
    values: Array  # where it leads
    fall: float  # of the cost, as the local model predicts it
    size: float  # as a relative change
    limited: bool  # by the radius
    straight: Array  # where it leads along a straight line


def least_squares(
    linearize: Callable[[Array, Local], Local | None],
    start: Local,
    domain: Domain,
    options: Options,
) -> Solution[Local]:
    """Descend from `start`. `linearize` takes new values and the present model, which is near them.

    It gives None where the cost has no value, and the step is then shortened.
    """
    current, path, radius = start, [start.values], options.first_radius
    trials, failures, last_fall = 0, 0, np.inf
    straight = options.straight_first
    while True:
        full = best_step(current, domain, max(radius, options.first_radius))
        is_slow = failures > 0 or full.limited or full.fall * options.fast > last_fall
        if _is_small(full, current, domain, options) or (
            is_slow and current.is_negligible(full.fall, options.acceptable)
        ):
            return Solution(current, path, Stop.CONVERGED, trials)
        if failures == options.most_failures or trials == options.most_trials:
            return Solution(current, path, Stop.STALLED if failures else Stop.EXHAUSTED, trials)

        step = full if full.size <= radius else best_step(current, domain, radius)
        if step is not full and step.fall < options.stall * current.cost_unit:
            return Solution(current, path, Stop.STALLED, trials)
        values = step.straight if straight else step.values
        trial, trials = linearize(values, current), trials + 1
        fall = -np.inf if trial is None else trial.fall_from(current)
        fall += domain.prior_cost(current.values) - domain.prior_cost(values)
        if trial is None or not (fall > 0 or _is_nearer(trial, fall, full, domain, options)):
            radius, failures = options.after_failure * step.size, failures + 1
            straight = not straight
            continue
        if fall > options.good * step.fall:
            radius = min(max(radius, 2 * step.size), options.longest_radius)
        elif fall < options.poor * step.fall:
            radius = step.size / 2
        current, failures, last_fall = trial, 0, full.fall
        path.append(current.values)


def _is_small(step: Step, current: LocalModel, domain: Domain, options: Options) -> bool:
    left = current.cost + domain.prior_cost(current.values) - step.fall
    least_fall = max(options.tolerance * current.cost_unit, options.least_share * abs(left))
    return step.fall <= least_fall or 0 < step.size < options.least_step


def _is_nearer(
    trial: LocalModel, fall: float, last: Step, domain: Domain, options: Options
) -> bool:
    """Whether the next step is shorter, although the cost has risen a little.

    Near the end, a cost that is only approximate says less than the steps do.
    """
    if not trial.is_negligible(-fall, options.allowed_rise):
        return False
    return best_step(trial, domain, options.first_radius).fall < last.fall


class Coordinates:
    """Those in which steps are taken from some values: relative changes, or their logarithms."""

    def __init__(self, domain: Domain, values: Array) -> None:
        self._values, gaps = values, NEAREST_TO_ZERO * np.abs(domain.zeros)
        self.logarithmic = np.abs(values - domain.zeros) > gaps / 2
        self._from_zero = np.where(self.logarithmic, values - domain.zeros, 1.0)
        above, below = (self.logarithmic & (side * self._from_zero > 0) for side in (1, -1))
        self.lower = np.where(above, np.fmax(domain.lower, domain.zeros + gaps), domain.lower)
        self.upper = np.where(below, np.fmin(domain.upper, domain.zeros - gaps), domain.upper)
        #: The diagonal of D.
        self.metric = np.where(
            self.logarithmic,
            1 / np.maximum(np.abs(self._from_zero), TINY),
            domain.scales / (1 + np.abs(values) * domain.scales),
        )

    def moved(self, step: Array) -> Array:
        """The values after a step. To first order they are the values plus the step."""
        exponents = np.where(self.logarithmic, step / self._from_zero, 0)
        with np.errstate(over="ignore"):
            changes = np.where(self.logarithmic, self._from_zero * np.expm1(exponents), step)
        return np.clip(self._values + changes, self.lower, self.upper)

    def moved_straight(self, step: Array) -> Array:
        """`moved`, along a straight line, unless that takes a value most of the way to its zero."""
        if (self.logarithmic & (step / self._from_zero < -0.9)).any():
            return self.moved(step)
        return np.clip(self._values + step, self.lower, self.upper)

    def step_to(self, values: Array) -> Array:
        """The inverse of `moved`."""
        changes = values - self._values
        ratios = np.where(self.logarithmic, changes / self._from_zero, 0)
        with np.errstate(divide="ignore"):  # a bound at the zero itself is infinitely far
            return np.where(self.logarithmic, self._from_zero * np.log1p(ratios), changes)


def best_step(local: LocalModel, domain: Domain, radius: float) -> Step:
    """A value that would pass its bound is put on it, and the others are solved for again."""
    coordinates = Coordinates(domain, local.values)
    lowest, highest = coordinates.step_to(coordinates.lower), coordinates.step_to(coordinates.upper)
    equations = np.vstack([local.step_equations, domain.prior_equations(local.values)])
    R, b = equations[:, :-1], equations[:, -1]
    step, free, limited = np.zeros(len(local.values)), domain.free, False
    while free.any():
        target = b - R[:, ~free] @ step[~free]
        step[free], limited = _within(R[:, free], target, coordinates.metric[free], radius)
        beyond = free & ((step < lowest) | (step > highest))
        if not beyond.any():
            break
        step, free, limited = np.clip(step, lowest, highest), free & ~beyond, False
    fall = float((R @ step) @ (2 * b - R @ step))
    size = float(np.linalg.norm(step * coordinates.metric))
    return Step(coordinates.moved(step), fall, size, limited, coordinates.moved_straight(step))


def _within(R: Array, b: Array, metric: Array, radius: float) -> tuple[Array, bool]:
    """Minimise ``‖R δ − b‖`` with ``‖D δ‖ ≤ radius``; and say whether the radius was in the way.

    Values that D leaves out are projected out first. In the singular vectors of what remains, the
    damping λ shrinks each component by ``s² / (s² + λ)``. Hebden's iteration finds λ.
    """
    linear = metric == 0
    norms = np.maximum(np.linalg.norm(R[:, linear], axis=0), TINY)
    to_linear = np.linalg.pinv(R[:, linear] / norms, rcond=_DEPENDENT) / norms[:, None]
    projection = np.eye(len(b)) - R[:, linear] @ to_linear
    step, damping = np.zeros(len(metric)), 0.0
    if not linear.all():
        U, s, Vt = np.linalg.svd(projection @ R[:, ~linear] / metric[~linear], full_matrices=False)
        kept = s > _DEPENDENT * s[0]
        squares = (s[kept] / (s[0] + TINY)) ** 2
        damped = undamped = (U.T @ projection @ b)[kept] / s[kept]
        # Each round comes nearer from outside, and the radius need not be met exactly.
        while (size := np.linalg.norm(damped)) > 1.05 * radius:
            damping += (size / radius - 1) / np.sum((damped / size) ** 2 / (squares + damping))
            damped = undamped * squares / (squares + damping)
        step[~linear] = Vt[kept].T @ damped / metric[~linear]
    step[linear] = to_linear @ (b - R @ step)
    return step, damping > 0
