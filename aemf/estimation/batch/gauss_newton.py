"""Minimise the prediction error by damped Gauss–Newton steps."""

from typing import NamedTuple

import numpy as np

from aemf.base.types import Array
from aemf.estimation.batch.regression import Regression, regress
from aemf.estimation.batch.segments import Segment, split
from aemf.estimation.signals import Signals
from aemf.generators.filters import Filters
from aemf.generators.scheme import Scheme

_MAX_ITERATIONS = 60
#: Tries at one step: two halvings of its length, and then ten times the damping each.
_MAX_TRIES, _SHORTEST_STEP = 14, 0.3
_FIRST_DAMPING, _DAMPING_GROWTH, _DAMPING_DECAY = 1e-6, 10, 30

#: The share of its value that a parameter may lose in one step, if it is to keep its sign.
_MOST_LOSS = 0.5

#: Converged: the next step would gain this many noise variances, so it is 0.003 standard errors.
_CONVERGED_DECREMENT = 1e-5
#: A step that fails, but promised no more than this, is lost in the filters' rounding.
_ROUNDING_DECREMENT = 0.01
#: A decrement of this share of the signals' energy is beyond double precision.
_UNRESOLVED_DECREMENT = 1e-26
#: Without noise, the same two limits as shares of the faults, and one for faults that are zero.
_CONVERGED_STEP, _ROUNDING_STEP, _NEGLIGIBLE_STEP = 1e-6, 1e-4, 1e-9

#: A restart wins if it leaves this share of the noise variance, or this share and alone converged.
_CLEARLY_BETTER, _NO_WORSE = 0.98, 1.01

#: Multiple shooting: the first and last length of its segments, their growth, and how many to use.
_FIRST_SHOT, _LONGEST_SHOT, _SHOT_GROWTH, _MOST_SHOTS = 16, 2**14, 4, 200


class Descent(NamedTuple):
    """Where the iteration ended, and the values that it passed through."""

    regression: Regression
    path: list[Array]
    converged: bool

    def fits_better_than(self, other: "Descent") -> bool:
        mine, theirs = self.regression.noise_ratio, other.regression.noise_ratio
        alone_converged = self.converged and not other.converged
        return mine < (_NO_WORSE if alone_converged else _CLEARLY_BETTER) * theirs


def descend(
    scheme: Scheme,
    segments: list[Segment],
    start: Regression,
    *,
    tolerance: float = _CONVERGED_DECREMENT,
    steps: int | None = None,
    keep_signs: bool = False,
) -> Descent:
    """Iterate until a step is worth under `tolerance` noise variances, or for `steps` at most.

    With `keep_signs`, steps are cut short so that no physical parameter comes near zero in one.
    """
    current, path = start, [start.values]
    step_length, damping = 1.0, 0.0
    for _ in range(_MAX_ITERATIONS if steps is None else steps):
        if _has_converged(scheme, current, tolerance):
            return Descent(current, path, converged=True)
        for _ in range(_MAX_TRIES):
            step = step_length * current.step(damping)
            if keep_signs:
                step *= _share_that_keeps_signs(scheme, current.values, step)
            trial = try_regress(scheme, segments, current.values + step)
            if trial is not None and _improves(trial, current):
                break
            if _is_lost_in_rounding(scheme, current):
                return Descent(current, path, converged=True)
            if step_length > _SHORTEST_STEP:
                step_length /= 2
            else:
                damping = max(_DAMPING_GROWTH * damping, _FIRST_DAMPING)
        else:
            return Descent(current, path, converged=False)
        assert trial is not None
        current = trial
        path.append(current.values)
        step_length = min(1.0, 2 * step_length)
        damping = damping / _DAMPING_DECAY if damping > _FIRST_DAMPING / _DAMPING_GROWTH else 0.0
    return Descent(current, path, converged=False)


def shoot(
    scheme: Scheme,
    records: list[Signals],
    filters: Filters,
    values: Array,
    *,
    steps: int | None = None,
) -> Array:
    """A start nearer the global minimum, by multiple shooting over segments that grow.

    Over a long record a lightly damped model drifts out of phase, which makes local minima.
    Short segments, each with its own initial state, leave it no time to.
    """
    # The initial state may use up a third of a segment.
    length = max(_FIRST_SHOT, 3 * filters.base.order // filters.channels)
    while length < max(map(len, records)) / 2 and length < _LONGEST_SHOT:
        segments = [
            segment
            for signals in records
            for segment in split(signals, filters, outputs=scheme.sizes.y, longest=length)
        ]
        segments = segments[:: max(1, len(segments) // _MOST_SHOTS)]
        start = try_regress(scheme, segments, values)
        if start is not None and start.dof > 0:
            values = descend(scheme, segments, start, tolerance=1.0, steps=steps).regression.values
        length *= _SHOT_GROWTH
    return values


def try_regress(scheme: Scheme, segments: list[Segment], values: Array) -> Regression | None:
    """The regression, or None where the model has no sound filter, as at a negative mass."""
    try:
        with np.errstate(all="ignore"):
            return regress(scheme, segments, values)
    except ValueError:
        return None


def _share_that_keeps_signs(scheme: Scheme, values: Array, step: Array) -> float:
    physical, faults = scheme.model.physical_values(), slice(scheme.unknowns.offset_count, None)
    if physical is None or scheme.unknowns.varying:
        return 1.0
    parameters = physical.healthy + physical.per_fault * values[faults]
    loss = (-physical.per_fault * step[faults] / parameters).max()
    return _MOST_LOSS / max(float(loss), _MOST_LOSS)


def _has_converged(scheme: Scheme, current: Regression, tolerance: float) -> bool:
    unresolved = _UNRESOLVED_DECREMENT * current.signal_energy
    if current.decrement <= max(tolerance * current.variance, unresolved):
        return True
    # Without noise the step never gets small beside the residual, only beside the faults.
    limit = _NEGLIGIBLE_STEP + _CONVERGED_STEP * _largest(scheme, current.values)
    return current.noiseless and _largest(scheme, current.step()) < limit


def _is_lost_in_rounding(scheme: Scheme, current: Regression) -> bool:
    if current.decrement <= _ROUNDING_DECREMENT * current.variance:
        return True
    limit = _ROUNDING_STEP * _largest(scheme, current.values)
    return current.noiseless and _largest(scheme, current.step()) < limit


def _largest(scheme: Scheme, unknowns: Array) -> float:
    """The largest relative change that these values make in the model."""
    return float(np.abs(unknowns * scheme.scales).max())


def _improves(trial: Regression, current: Regression) -> bool:
    if trial.filters.channels != current.filters.channels:
        return trial.noise_ratio < current.noise_ratio
    cost = trial.cost_beside(current)
    if cost < current.cost:
        return True
    # Near the end, changes of cost drown in its rounding, and a shrinking step tells more. Allow a
    # rise of three noise variances; or a doubling for the polynomial method, whose cost changes
    # scale from point to point.
    allowed_rise = 1 + 3 / max(current.dof, 3) if current.filters.white else 2.0
    step_shrinks = trial.decrement < 0.9 * current.decrement
    return cost < allowed_rise * current.cost and step_shrinks
