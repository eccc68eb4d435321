"""The course with the least noise that obeys a plant's equations, by Gauss–Newton steps.

Each step solves the chain of the equations' tangent. It is checked by a second solution with the
same factors, which costs little: Deuflhard's test of natural monotonicity asks that the step which
would follow be the shorter one. Once that one changes nothing, the course has settled.

At a kink, the tangent may hold for no step at all. The whole step is then taken, to get off it.
"""

from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.estimation.batch.solvers.nonlinear.course import Along
from aemf.estimation.batch.solvers.nonlinear.tangent import Tangent, Units
from aemf.numerics.banded import Chain, Smoother

#: Times that a step is halved at most: as a whole, and at nodes where the plant's function fails.
_MOST_HALVINGS, _MOST_RETREATS = 5, 12
#: Whole steps at most that are taken in spite of the test.
_MOST_LEAPS = 2
#: A step of this share of the states' size is rounding.
_NEGLIGIBLE = 1e-8


class Effort(NamedTuple):
    """When a course counts as settled, and how long to try."""

    #: The step that would follow changes the noise by this share of it...
    noise: float
    #: ...and the last moved the states by this share of their size, so its tangent still holds.
    states: float
    steps: int


FULL, ROUGH = Effort(noise=1e-3, states=0.02, steps=10), Effort(noise=0.05, states=0.3, steps=8)
#: At kinks, steps may go round in small circles for ever. That is near enough.
_NEAR_ENOUGH = Effort(noise=0.1, states=0.05, steps=0)


class Settled(NamedTuple):
    """The last tangent, and the solution."""

    tangent: Tangent
    chain: Chain
    smoother: Smoother
    known: Array
    course: Array
    noise: Array  # (1, nodes, sources)
    converged: bool


def settle(
    along: Along, course: Array, fallback: Array, effort: Effort, units: Units | None = None
) -> Settled:
    """From a guess of the course. Where the plant's function fails on it, go towards `fallback`."""
    leaps_left = _MOST_LEAPS
    for _ in range(effort.steps):
        tangent = tangent_at(along, course, fallback, units, checked=effort is FULL)
        course, units, chain = tangent.course, tangent.units, tangent.chain()
        smoother, known = Smoother(chain), tangent.known(course, tangent.misses)
        first = smoother.solve(known)
        step, share = tangent.step(course, first), 1.0
        found = Settled(tangent, chain, smoother, known, course, first.noise, converged=False)
        sizes = along.sizes(along.columns(np.abs(course) + np.abs(step)))[: along.slots.order, None]
        length = _length(step, sizes)
        for _ in range(_MOST_HALVINGS + 1):
            trial, misses = _feasible(tangent, course, course + share * step)
            known = tangent.known(trial, misses)
            second = smoother.solve(known)
            next_step = tangent.step(trial, second)
            if _length(next_step, sizes) <= (1 - share / 4) * length + _NEGLIGIBLE:
                break
            share /= 2
        change = _change(second.noise, first.noise, tangent)
        found = found._replace(converged=_is_within(_NEAR_ENOUGH, change, length))
        if share == 1:
            found = found._replace(known=known, course=trial + next_step, noise=second.noise)
            if _is_within(effort, change, length):
                return found._replace(converged=True)
        elif share < 2.0**-_MOST_HALVINGS:
            if found.converged or not leaps_left:
                break
            (trial, _), leaps_left = _feasible(tangent, course, course + step), leaps_left - 1
        course, fallback = (found.course if share == 1 else trial), trial
    return found


def tangent_at(
    along: Along,
    course: Array,
    fallback: Array,
    units: Units | None = None,
    *,
    checked: bool = False,
) -> Tangent:
    """Raises an `AemfError` if the plant's function fails even at `fallback`."""
    for retreat in range(_MOST_RETREATS + 1):
        tangent = Tangent(along, course, along.plan(course, checked=checked), units)
        failed = _failed(tangent.misses)
        if not failed.any():
            return tangent
        if np.array_equal(course[:, failed], fallback[:, failed]):
            break
        course = _retreated(course, fallback, failed, retreat)
    raise along.failure(course, int(failed.argmax()))


def _feasible(tangent: Tangent, course: Array, trial: Array) -> tuple[Array, Array]:
    """The trial, nearer to `course` wherever the plant's function fails; and its misses."""
    for retreat in range(_MOST_RETREATS + 1):
        misses = tangent.along.misses(trial, tangent.plan)
        failed = _failed(misses)
        if not failed.any():
            return trial, misses
        trial = _retreated(trial, course, failed, retreat)
    return course, tangent.misses


def _failed(misses: Array) -> Array:
    return np.asarray(~np.isfinite(misses).all(0))


def _retreated(course: Array, fallback: Array, failed: Array, retreat: int) -> Array:
    share = 0.5 if retreat < _MOST_RETREATS - 1 else 0.0
    return np.where(failed, fallback + share * (course - fallback), course)


def _length(step: Array, sizes: Array) -> float:
    """How far it moves the states, as a share of their size."""
    return float(np.sqrt(np.sum((step[: len(sizes)] / sizes) ** 2) / step.shape[1]))


def _change(noise: Array, before: Array, tangent: Tangent) -> float:
    variation = tangent.along.readings.var(1) @ tangent.units.outputs**2 * noise.shape[1]
    energy = np.sum(noise**2) + tangent.plan.resolution**2 * variation + TINY
    return float(np.sqrt(np.sum((noise - before) ** 2) / energy))


def _is_within(effort: Effort, change: float, length: float) -> bool:
    return change <= effort.noise and length <= effort.states
