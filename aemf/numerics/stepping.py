"""One step of ``x′ = f(t, x, v, p)`` from each of many starts at once, with its error checked.

Each start, or *lane*, gets its own number of substeps. They are those of the classical Runge–Kutta
method; or, where the plant is stiff, of the linearly implicit Euler method, extrapolated to the
same order. A `Plan` holds the choice, so that nearby starts can be stepped in just the same way:
only then do differences between them give derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array

#: From times, states, inputs and parameters to the states' rates. Lanes are the last axis.
Rates = Callable[[Array, Array, Array, Array], Array]

#: A step's error may be this share of the mean change of that state in a step...
_TOLERANCE = 1e-5
#: ...or this share of the state's size, for a plant at rest.
_ROUNDING = 1e-12
#: Twice the substeps leave a 16th of the error if the plant is smooth. This is counted on.
_GAIN = 8
#: A lane that is left with this many times the tolerance is rough.
_ROUGH = 10
#: The most substeps, explicit and implicit. A step that needs more has a kink or a jump in it.
_MOST_EXPLICIT, _MOST_IMPLICIT = 32, 64
#: A lane is stiff if its fastest time constant goes into a step more than so many times.
_STIFF = 8.0
#: The relative change by which the rates are differentiated.
_DIFFERENCE = 1e-7
#: Euler's method with 1, 2, 3 and 4 steps, mixed in these weights, is of fourth order.
_EXTRAPOLATION = (-1 / 6, 4, -27 / 2, 32 / 3)


class Starts(NamedTuple):
    """The last axis of each array is that of the lanes."""

    times: Array
    durations: Array
    states: Array
    inputs: Array
    slopes: Array  # of the inputs, over time
    parameters: Array

    def pick(self, lanes: Array | slice) -> "Starts":
        return Starts(*(array[..., lanes] for array in self))

    def rates(self, function: Rates, after: Array | float, change: Array | float) -> Array:
        """At a time `after` the start, when the states have moved by `change`."""
        inputs = self.inputs + after * self.slopes
        return function(self.times + after, self.states + change, inputs, self.parameters)


class Plan(NamedTuple):
    """How each lane is stepped."""

    substeps: Array
    stiff: Array
    #: What is left of the step's error, as a share of the states' mean change in a step.
    errors: Array

    @classmethod
    def exact(cls, lanes: int) -> "Plan":
        return cls(np.ones(lanes, int), np.zeros(lanes, bool), np.zeros(lanes))

    @property
    def rough(self) -> Array:
        """The lanes with a jump or a kink in their step."""
        return np.asarray(self.errors > _ROUGH * _TOLERANCE)

    def pick(self, lanes: Array | slice) -> "Plan":
        return Plan(*(array[lanes] for array in self))


def planned(function: Rates, starts: Starts, sizes: Array, *, checked: bool = True) -> Plan:
    """Enough substeps for each lane's fastest mode. `sizes` are those of the states.

    If it is to be `checked`, they are then doubled until that no longer changes the step.
    """
    speeds = _fastest_rates(function, starts, sizes) * starts.durations
    stiff = speeds > _STIFF
    substeps = np.where(stiff, 1, 2 ** np.ceil(np.log2(np.maximum(speeds, 1)))).astype(int)
    plan, open_lanes = Plan(substeps, stiff, np.zeros(len(stiff))), np.arange(len(stiff))
    if not checked:
        return plan
    most = np.where(stiff, _MOST_IMPLICIT, _MOST_EXPLICIT)
    changes = stepped(function, starts, plan, sizes)
    units = _typical(changes) + _ROUNDING / _TOLERANCE * sizes[:, None]
    while len(open_lanes):
        finer = plan.pick(open_lanes)._replace(substeps=2 * substeps[open_lanes])
        better = stepped(function, starts.pick(open_lanes), finer, sizes)
        errors = (np.abs(better - changes[:, open_lanes]) / units).max(0, initial=0)
        changes[:, open_lanes] = better
        doubled = ~(errors <= _TOLERANCE)
        substeps[open_lanes[doubled]] *= 2
        plan.errors[open_lanes] = errors = np.where(doubled, errors / _GAIN, errors)
        # Substeps cannot help where the function fails, but one that overshot may have led there.
        hopeless = np.isnan(errors) & (finer.substeps > _STIFF)
        going_on = ~(errors <= _TOLERANCE) & ~hopeless & (finer.substeps < most[open_lanes])
        open_lanes = open_lanes[going_on]
        if errors[going_on].sum() <= _TOLERANCE * len(stiff):  # a few kinks do not add up to much
            break
    return plan


def stepped(function: Rates, starts: Starts, plan: Plan, sizes: Array) -> Array:
    """The change of the states. It keeps more digits than their new values would."""
    changes = np.zeros(starts.states.shape)
    lengths = starts.durations / plan.substeps
    for stiff in (False, True):
        counts = np.where(plan.stiff == stiff, plan.substeps, 0)
        lanes: Array | slice = slice(None)
        going = starts
        for done in range(counts.max(initial=0)):
            if done & (done - 1) == 0 and (counts <= done).any():  # counts are powers of two
                lanes = np.flatnonzero(counts > done)
                going = starts.pick(lanes)
            so_far, length = changes[:, lanes], lengths[lanes]
            if stiff:
                more = _implicit(function, going, done * length, so_far, length, sizes)
            else:
                more = _explicit(function, going, done * length, so_far, length)
            changes[:, lanes] = so_far + more
    return changes


def _explicit(function: Rates, starts: Starts, after: Array, so_far: Array, h: Array) -> Array:
    first = starts.rates(function, after, so_far)
    second = starts.rates(function, after + h / 2, so_far + h / 2 * first)
    third = starts.rates(function, after + h / 2, so_far + h / 2 * second)
    fourth = starts.rates(function, after + h, so_far + h * third)
    return h / 6 * (first + 2 * (second + third) + fourth)


def _implicit(
    function: Rates, starts: Starts, after: Array, so_far: Array, h: Array, sizes: Array
) -> Array:
    """Each Euler step of length τ solves ``(I − τ J) Δx = τ f``, with the inputs at its end."""
    jacobians = _jacobians(function, starts, after, so_far, sizes)
    identity, total = np.eye(len(sizes)), np.zeros(so_far.shape)
    for steps, weight in enumerate(_EXTRAPOLATION, start=1):
        tau, change = h / steps, np.zeros(so_far.shape)
        inverses = np.linalg.inv(identity - tau[:, None, None] * jacobians)
        for step in range(1, steps + 1):
            rates = starts.rates(function, after + step * tau, so_far + change)
            change = change + np.einsum("kij,jk->ik", inverses, tau * rates)
        total += weight * change
    return total


def _jacobians(
    function: Rates, starts: Starts, after: Array | float, so_far: Array | float, sizes: Array
) -> Array:
    """``∂f/∂x`` as ``(lanes, states, states)``; zero where the function fails."""
    here, steps = starts.rates(function, after, so_far), np.diag(_DIFFERENCE * sizes)
    columns = [
        (starts.rates(function, after, so_far + step[:, None]) - here) / step.sum()
        for step in steps
    ]
    jacobians = np.reshape(columns, (len(sizes), *here.shape)).T
    return np.where(np.isfinite(jacobians), jacobians, 0)


def _fastest_rates(function: Rates, starts: Starts, sizes: Array) -> Array:
    """The largest eigenvalue of ``∂f/∂x`` in size; or a bound on it, where that is small enough."""
    jacobians = _jacobians(function, starts, 0.0, 0.0, sizes) * (sizes / sizes[:, None])
    rates = np.abs(jacobians).sum(2).max(1, initial=0)
    unsure = rates * starts.durations > 1
    if unsure.any():
        rates[unsure] = np.abs(np.linalg.eigvals(jacobians[unsure])).max(1)
    return np.asarray(rates)


def _typical(changes: Array) -> Array:
    finite = np.isfinite(changes)
    total = np.abs(changes).sum(1, where=finite, keepdims=True)
    return np.asarray(total / np.maximum(finite.sum(1, keepdims=True), 1) + TINY)
