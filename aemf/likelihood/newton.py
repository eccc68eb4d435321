"""Find the trajectory with the least noise that obeys a nonlinear plant's equations.

Each Gauss–Newton step solves the band of the tangent-linear model. It is checked by a second
solution with the same factors, which costs little: the test of natural monotonicity asks that the
step which would follow be the shorter one.

P. Deuflhard, *Newton Methods for Nonlinear Problems*, 2004.
"""

from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.likelihood.equations import (
    ShootingEquations,
    Slots,
)
from aemf.likelihood.interface import HORIZONS, relaxed_noise
from aemf.likelihood.tangent import Tangent, Units
from aemf.likelihood.warm_start import WidePrior
from aemf.numerics.banded import Smoothed, Smoother
from aemf.numerics.integration import TOLERANCE

#: Times that a step is halved at most: as a whole, and at nodes where the plant's function fails.
_MOST_HALVINGS, _MOST_RETREATS = 5, 12
#: A step of this share of the states' size is rounding.
_NEGLIGIBLE = 1e-8
#: The integrator's error may add this many noise variances to the cost. It then moves no estimate
#: by more than the root of that in standard errors.
_ALLOWED_ERROR = 0.01
#: For that, noise counts as this share of the stated variance at least; and this is the limit.
_LEAST_VARIANCE, _LEAST_TOLERANCE = 1e-4, 1e-10
#: That of the steps of a coarse trajectory.
_COARSE_TOLERANCE = 1e-2
#: The prior is weighed anew if the noise's variance proves to be off by this factor.
_OTHER_VARIANCE = 16.0


class Accuracy(NamedTuple):
    """When a trajectory counts as found, and how long to try."""

    #: The step that would follow changes the noise by this share of it...
    noise: float
    #: ...and the last moved the states by this share of their size, so its tangent still holds.
    states: float
    steps: int
    #: What is put on the steps once one has proved too long; see `WidePrior`.
    restraint: float = 0.0

    def holds(self, change: float, length: float) -> bool:
        return change <= self.noise and length <= self.states


FINE = Accuracy(noise=3e-3, states=0.1, steps=10)
COARSE = Accuracy(noise=0.05, states=0.3, steps=8, restraint=1.0)
#: At kinks, steps may go round in small circles for ever. That is near enough.
_NEAR_ENOUGH = Accuracy(noise=0.1, states=0.1, steps=0)


class Shot(NamedTuple):
    """The last tangent, and the trajectory that its step led to."""

    tangent: Tangent
    smoother: Smoother
    trajectory: Array
    solution: Smoothed
    feasible: bool
    #: What the integrator's error adds to the cost, and the tolerance that would keep it small.
    error_energy: float
    tolerance: float


class Guess(NamedTuple):
    trajectory: Array
    #: A safer one, for the nodes at which the plant's function fails on it.
    fallback: Array
    prior: WidePrior
    tolerance: float = TOLERANCE

    @classmethod
    def afresh(cls, trajectory: Array, fallback: Array, order: int) -> "Guess":
        return cls(trajectory, fallback, WidePrior(trajectory[:order, 0]))


def by_homotopy(equations: ShootingEquations, guess: Guess) -> Guess:
    """From the readings alone, to a trajectory that all but obeys the equations."""
    tangent, scheme = tangent_at(equations, guess), equations.slots.scheme
    for horizon in HORIZONS[:-1] if scheme.model.order else ():
        slots = Slots(scheme.with_noise(relaxed_noise(scheme, tangent.never_hidden, horizon)))
        relaxed = ShootingEquations(
            slots, equations.timeline, equations.faults, equations.offsets, equations.bursts
        )
        guess = guess._replace(trajectory=tangent.trajectory, fallback=tangent.trajectory)
        tangent = solve(relaxed, guess, COARSE).tangent
    return guess._replace(trajectory=tangent.trajectory, fallback=tangent.trajectory)


def solve(
    equations: ShootingEquations, guess: Guess, accuracy: Accuracy, units: Units | None = None
) -> Shot:
    """Steps from the guess until the trajectory is as accurate as asked, or no step helps."""
    restraint = min(guess.prior.restraint, accuracy.restraint)
    guess = guess._replace(prior=guess.prior._replace(restraint=restraint))
    for _ in range(accuracy.steps):
        tangent = tangent_at(equations, guess, units, checked=accuracy is FINE)
        smoother, first = _smoothed(tangent)
        if accuracy.restraint > restraint and _is_too_long(tangent, first):
            restraint = accuracy.restraint
            tangent.prior = WidePrior(guess.prior.mean, _variance(first, tangent), restraint)
            smoother, first = _smoothed(tangent)
        step = _damped_step(tangent, smoother, first, accuracy)
        found = _shot(tangent, smoother, first, step, guess.tolerance)
        if step.share == 1:
            if accuracy is FINE:
                found = found._replace(tolerance=_tolerance_needed(found))
            if accuracy.holds(step.change, step.length) and found.tolerance == guess.tolerance:
                return found._replace(feasible=True)
        elif not step.is_nearer:
            break
        prior = WidePrior(guess.prior.mean, _variance(first, tangent), restraint)
        there = found.trajectory if step.share == 1 else step.trial
        guess, units = Guess(there, step.trial, prior, found.tolerance), tangent.units
    return found


class _NewtonStep(NamedTuple):
    """A share of the Gauss–Newton step, and what the same factors give from where it ends."""

    share: float
    trial: Array
    right_side: Array
    solution: Smoothed
    following: Array
    #: Whether the step that would follow is the shorter one.
    is_nearer: bool
    #: As `Accuracy` has them.
    change: float
    length: float


def _damped_step(
    tangent: Tangent, smoother: Smoother, first: Smoothed, accuracy: Accuracy
) -> _NewtonStep:
    """Halved until it passes the test of monotonicity, or is too small to need it."""
    equations, trajectory = tangent.equations, tangent.trajectory
    whole, order = tangent.step(trajectory, first), equations.slots.order
    sizes = equations.sizes(equations.columns(np.abs(trajectory) + np.abs(whole)))[:order]
    length = _length(whole, sizes)
    # A restrained step goes only part of the way, so the next need be no shorter.
    is_restrained = bool(tangent.prior and tangent.prior.restraint)
    for share in 0.5 ** np.arange(_MOST_HALVINGS + 1):
        trial, defects = _where_defined(tangent, trajectory + share * whole)
        right_side = tangent.right_side_at(trial, defects)
        second = smoother.solve(right_side)
        following, change = tangent.step(trial, second), _change(second.noise, first.noise, tangent)
        is_nearer = _length(following, sizes) <= (1 - share / 4) * length + _NEGLIGIBLE
        if is_nearer or (share == 1 and accuracy.holds(change, 0 if is_restrained else length)):
            break
    return _NewtonStep(share, trial, right_side, second, following, is_nearer, change, length)


def _shot(
    tangent: Tangent, smoother: Smoother, first: Smoothed, step: _NewtonStep, tolerance: float
) -> Shot:
    """After a whole step, the one that would follow is taken too: it has been paid for."""
    trajectory, solution = tangent.trajectory, first
    if step.share == 1:
        trajectory, solution = step.trial + step.following, step.solution
        tangent.right_side = step.right_side
    feasible = _NEAR_ENOUGH.holds(step.change, step.length)
    error_energy = _error_energy(tangent, smoother)
    return Shot(tangent, smoother, trajectory, solution, feasible, error_energy, tolerance)


def _smoothed(tangent: Tangent) -> tuple[Smoother, Smoothed]:
    """A second time, if the noise proves to be far from that which the prior was weighed with."""
    assert tangent.prior is not None
    for is_last in (False, True):
        smoother = Smoother(tangent.chain())
        solution = smoother.solve(tangent.right_side)
        variance = _variance(solution, tangent)
        if is_last or abs(np.log(variance / tangent.prior.variance)) < np.log(_OTHER_VARIANCE):
            break
        tangent.prior = tangent.prior._replace(variance=variance)
    return smoother, solution


def _is_too_long(tangent: Tangent, solution: Smoothed) -> bool:
    """For the tangent to hold. Where there is a reading for each state, those restrain it."""
    step, scheme = tangent.step(tangent.trajectory, solution), tangent.scheme
    return scheme.model.order > scheme.sizes.y and _length(step, tangent.motion) > 1


def _variance(solution: Smoothed, tangent: Tangent) -> float:
    return float(np.sum(solution.noise**2) / max(tangent.timeline.measured.sum(), 1) + TINY)


def _error_energy(tangent: Tangent, smoother: Smoother) -> float:
    """The steps' errors are a right side like any other, so the smoother gives their effect."""
    plan, errors = tangent.plan, np.zeros(tangent.defects.shape)
    if plan.jumps or plan.leftover is None:
        return _share_of_readings(tangent)
    errors[: len(plan.leftover)] = plan.leftover
    return smoother.solve(tangent.scaled(errors.T)[None]).cost


def _tolerance_needed(found: Shot) -> float:
    """More substeps do not help across jumps, or where the most have already been taken."""
    plan, variance = found.tangent.plan, _variance(found.solution, found.tangent)
    excess = found.error_energy / (_ALLOWED_ERROR * max(variance, _LEAST_VARIANCE))
    if excess <= 1 or plan.leftover is None or plan.jumps or plan.rough.any():
        return found.tolerance
    reached = min(found.tolerance, plan.errors.max())
    return max(float(reached / np.sqrt(excess) / 2), _LEAST_TOLERANCE)


def tangent_at(
    equations: ShootingEquations,
    guess: Guess,
    units: Units | None = None,
    *,
    checked: bool = False,
    by_inputs: bool = False,
) -> Tangent:
    """Raises an `AemfError` if the plant's function fails even at the guess's fallback."""
    trajectory, fallback = guess.trajectory, guess.fallback
    for retreat in range(_MOST_RETREATS + 1):
        plan = equations.plan(trajectory, guess.tolerance if checked else _COARSE_TOLERANCE)
        tangent = Tangent(equations, trajectory, plan, units, guess.prior, by_inputs=by_inputs)
        failed = _failed(tangent.defects)
        if not failed.any():
            return tangent
        if np.array_equal(trajectory[:, failed], fallback[:, failed]):
            break
        trajectory = _retreated(trajectory, fallback, failed, retreat)
    raise equations.failure(trajectory, int(failed.argmax()))


def _where_defined(tangent: Tangent, trial: Array) -> tuple[Array, Array]:
    """The trial, nearer to the tangent's wherever the plant's function fails; and its defects."""
    for retreat in range(_MOST_RETREATS + 1):
        defects = tangent.equations.defects(trial, tangent.plan)
        failed = _failed(defects)
        if not failed.any():
            return trial, defects
        trial = _retreated(trial, tangent.trajectory, failed, retreat)
    return tangent.trajectory, tangent.defects


def _failed(defects: Array) -> Array:
    return np.asarray(~np.isfinite(defects).all(0))


def _retreated(trajectory: Array, fallback: Array, failed: Array, retreat: int) -> Array:
    share = 0.5 if retreat < _MOST_RETREATS - 1 else 0.0
    return np.where(failed, fallback + share * (trajectory - fallback), trajectory)


def _length(step: Array, sizes: Array) -> float:
    """The most that it moves a state in the mean, as a share of its size."""
    return float(np.sqrt(((step[: len(sizes)] / sizes[:, None]) ** 2).mean(1).max(initial=0)))


def _change(noise: Array, before: Array, tangent: Tangent) -> float:
    """As a share of the noise; or, in data that has none, of the integrator's error."""
    energy = np.sum(noise**2) + _share_of_readings(tangent) + TINY
    return float(np.sqrt(np.sum((noise - before) ** 2) / energy))


def _share_of_readings(tangent: Tangent) -> float:
    """The energy of an error of the steps' resolution. Smooth ones keep far below the noise."""
    counts, plan = tangent.timeline.measured.sum(0), tangent.plan
    variation = tangent.equations.readings.var(1) * counts @ tangent.output_scales**2
    most = np.inf if plan.jumps else _ALLOWED_ERROR * counts.sum()
    return float(min(plan.resolution**2 * variation, most))
