"""The method and the substeps for each lane, so that the step's error is small.

A `Plan` holds the choice, so that nearby starts can be stepped in just the same way: only then do
differences between them give derivatives.
"""

from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.numerics.steps.jumps import across_jumps, has_jumps
from aemf.numerics.steps.smooth import explicit, implicit, rates_and_slopes
from aemf.numerics.steps.starts import Rates, Starts

#: A step's error may be this share of the mean change of that state in a step...
_TOLERANCE = 1e-5
#: ...or this share of the state's size, for a plant at rest.
_ROUNDING = 1e-12
#: Jumps are located less exactly.
_RESOLUTION_ACROSS_JUMPS = 3e-4
#: An error that a fast mode forgets at once counts this much.
_PASSING = 0.01
#: Twice the substeps leave a 16th of the error if the plant is smooth. This is counted on.
_GAIN = 8
#: A lane that is left with this many times the tolerance is rough.
_ROUGH = 10
#: The most substeps: explicit, implicit and across jumps. A step that needs more has a kink in it.
_MOST_EXPLICIT, _MOST_IMPLICIT, _MOST_ACROSS_JUMPS = 32, 64, 4
#: A lane is stiff if its fastest time constant goes into a step more than so many times.
_STIFF = 8.0
#: A difference so many times as narrow tells a jump from a steep slope.
_NARROWER = 100.0


class Plan(NamedTuple):
    """How each lane is stepped."""

    substeps: Array
    stiff: Array
    #: What is left of the step's error, as a share of the states' mean change in a step.
    errors: Array
    #: Whether the rates jump anywhere. Then every lane that is not stiff looks out for that.
    jumps: bool = False

    @classmethod
    def exact(cls, lanes: int) -> "Plan":
        return cls(np.ones(lanes, int), np.zeros(lanes, bool), np.zeros(lanes))

    @property
    def rough(self) -> Array:
        """The lanes that may have a jump or a kink in their step."""
        return np.asarray((self.errors > _ROUGH * _TOLERANCE) | self.jumps)

    @property
    def resolution(self) -> float:
        """Of a run of steps and of its derivatives, as a share of the signals' variation."""
        return _RESOLUTION_ACROSS_JUMPS if self.jumps else _TOLERANCE

    def pick(self, lanes: Array | slice) -> "Plan":
        return Plan(self.substeps[lanes], self.stiff[lanes], self.errors[lanes], self.jumps)


def planned(function: Rates, starts: Starts, sizes: Array, *, checked: bool = True) -> Plan:
    """Enough substeps for each lane's fastest mode. `sizes` are those of the states.

    If it is to be `checked`, they are then doubled until that no longer changes the step.
    """
    rates, slopes = rates_and_slopes(function, starts, sizes)
    speeds = _speeds(slopes, starts, sizes)
    if (speeds > _STIFF).any():  # a jump looks steep too, but not equally so over each difference
        _, narrower = rates_and_slopes(function, starts, sizes / _NARROWER)
        least, most = np.sort(np.abs([narrower, slopes]), axis=0)
        is_jump = most > _NARROWER / 2 * least
        slopes = np.where(is_jump, 0, slopes)
        speeds = _speeds(slopes, starts, sizes)
    stiff = speeds > _STIFF
    substeps = np.where(stiff, 1, 2 ** np.ceil(np.log2(np.maximum(speeds, 1)))).astype(int)
    jumps = has_jumps(function, starts.pick(~stiff), rates[:, ~stiff], sizes)
    plan, open_lanes = Plan(substeps, stiff, np.zeros(len(stiff)), jumps), np.arange(len(stiff))
    if not checked:
        return plan
    most = np.where(stiff, _MOST_IMPLICIT, _MOST_ACROSS_JUMPS if jumps else _MOST_EXPLICIT)
    changes = stepped(function, starts, plan, sizes)
    units = _typical(changes) + _ROUNDING / _TOLERANCE * sizes[:, None]
    scaled = slopes * starts.durations[:, None, None]
    while len(open_lanes):
        finer = plan.pick(open_lanes)._replace(substeps=2 * substeps[open_lanes])
        better = stepped(function, starts.pick(open_lanes), finer, sizes)
        lasting = _lasting(better - changes[:, open_lanes], scaled[open_lanes], finer.stiff)
        errors = (np.abs(lasting) / units).max(0, initial=0)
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
    """The change of the states."""
    changes = np.zeros(starts.states.shape)
    substeps = starts._replace(durations=starts.durations / plan.substeps)
    for stiff, method in ((False, across_jumps if plan.jumps else explicit), (True, implicit)):
        counts = np.where(plan.stiff == stiff, plan.substeps, 0)
        lanes: Array | slice = slice(None)
        going = substeps
        for done in range(counts.max(initial=0)):
            if done & (done - 1) == 0 and (counts <= done).any():  # counts are powers of two
                lanes = np.flatnonzero(counts > done)
                going = substeps.pick(lanes)
            here = going.moved(done * going.durations, changes[:, lanes]) if done else going
            changes[:, lanes] += method(function, here, sizes)
    return changes


def _speeds(slopes: Array, starts: Starts, sizes: Array) -> Array:
    """The largest eigenvalue in size, times the step; or a bound on that, where it is below 1."""
    scaled = slopes * (sizes / sizes[:, None]) * starts.durations[:, None, None]
    speeds = np.abs(scaled).sum(2).max(1, initial=0)
    unsure = speeds > 1
    if unsure.any():
        speeds[unsure] = np.abs(np.linalg.eigvals(scaled[unsure])).max(1)
    return np.asarray(speeds)


def _lasting(errors: Array, slopes: Array, stiff: Array) -> Array:
    """Less most of what fast modes forget at once: Shampine's ``(I − h J)⁻¹ e``, from h J."""
    if stiff.any():
        matrices, own = np.eye(len(errors)) - slopes[stiff], errors[:, stiff]
        lasting = np.linalg.solve(matrices, own.T[..., None])[..., 0].T
        errors[:, stiff] = np.maximum(np.abs(lasting), _PASSING * np.abs(own))
    return errors


def _typical(changes: Array) -> Array:
    finite = np.isfinite(changes)
    total = np.abs(changes).sum(1, where=finite, keepdims=True)
    return np.asarray(total / np.maximum(finite.sum(1, keepdims=True), 1) + TINY)
