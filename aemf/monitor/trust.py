"""Whether the present point of linearisation can be trusted, or calls for a probe.

A window's estimate is one Gauss–Newton step from the point. The only sure way to know its error
is to take the next step: design the filters at the estimate, and solve the same window again. That
is a *probe*, which `relinearise` makes. It costs as much as thousands of samples, so it is made
only when the estimate has gone where none has checked.

Each probe also measures the curvature, since the error of first order grows with the square of
the distance from the point. Between probes, that error is added to the standard errors.
"""

from typing import NamedTuple

import numpy as np

from aemf.base.types import Array
from aemf.monitor.solver import Linearisation, Solutions

#: An error of this many standard errors lowers a 95 % interval's coverage by one point.
NEGLIGIBLE_ERROR = 0.3
#: Without noise no error is negligible. There one may stay if it is within so many standard errors
#: at the stated noise, and this share of the distance from the point. The bands then show it.
_STATED_ERRORS, _SMALL_SHARE = 3, 0.02
#: A predicted error may reach this many times what a probe accepts, before it calls for one.
_PREDICTION_SLACK = 2
#: An estimate this many standard errors from all checked places calls for a probe. Noise alone
#: gets there in one window of some ten thousand.
_FAR = 5
#: So does one this far while the point is in doubt, or if it is also a large relative change.
_NOTABLE, _LARGE_CHANGE = 2, 0.5
#: A window that leaves this many times the usual variance does not fit.
_MISFIT = 9
#: In place of a sample, for something that is not to happen.
NEVER = -1


class Trust(NamedTuple):
    """What the last probe found. All of it is numbers, so that a block can keep it in its state."""

    checked: Array  # the unknowns at which it measured the error, or else the centre
    curvature: Array  # each unknown's error of first order, over the squared distance
    inflation: float  # the allowance for colour there
    usual_noise_ratio: float  # the residual's variance where the model fits, over the stated
    noise_free: bool  # whether the data had next to none of the stated noise
    settled: bool  # whether first order did suffice in the end
    in_doubt_until: int  # the sample until which a new point is watched closely
    recheck_at: int  # the first sample whose window shares nothing with the one that gave the point
    rescue_at: int  # the sample by which a misfit, if it lasts, is taken for a local minimum
    next_probe: int  # the earliest sample for another; 0 if there has been none
    streak: int  # probes in a row, each soon after the last

    @classmethod
    def initial(cls, unknowns: int) -> "Trust":
        return cls(
            checked=np.zeros(unknowns),
            curvature=np.zeros(unknowns),
            inflation=1.0,
            usual_noise_ratio=1.0,
            noise_free=False,
            settled=True,
            in_doubt_until=NEVER,
            recheck_at=NEVER,
            rescue_at=NEVER,
            next_probe=0,
            streak=0,
        )

    def packed(self) -> Array:
        return np.hstack(self)

    def unpacked(self, vector: Array) -> "Trust":
        """The trust that `packed` gave, for as many unknowns as this one has."""
        checked, curvature, numbers = np.split(vector, len(self.checked) * np.array([1, 2]))
        inflation, usual, noise_free, settled, *samples = numbers.tolist()
        return Trust(
            checked,
            curvature,
            inflation,
            usual,
            bool(noise_free),
            bool(settled),
            *map(round, samples),
        )


class Supervision(NamedTuple):
    """For the window at each check."""

    error: Array | None  # of first order, beyond what is negligible; (unknowns, checks)
    probe_due: Array


def supervise(
    linearisation: Linearisation, trust: Trust, samples: Array, solutions: Solutions
) -> Supervision:
    """Predict the error at these samples, and say which call for a probe."""
    values, determined = solutions.values, solutions.determined
    variances = reported_variances(linearisation, solutions)
    offset = np.where(determined, values - linearisation.centre[:, None], 0.0)
    # A fault that first order cannot follow colours the residual, and so widens the errors. That
    # inflation must not hide it: only the colour that a probe has seen counts here.
    unit = variances * np.minimum(trust.inflation / solutions.inflation, 1)
    scales = linearisation.errors.scales[:, None]
    is_fault, in_doubt = (scales > 0) & determined, samples < trust.in_doubt_until

    def is_far(offset: Array) -> Array:
        wary = in_doubt | (np.abs(offset) * scales > _LARGE_CHANGE)
        return (is_fault & (offset**2 > np.where(wary, _NOTABLE**2, _FAR**2) * unit)).any(0)

    due = is_far(offset)
    if due.any():
        due &= is_far(values - trust.checked[:, None])
    if trust.rescue_at == NEVER:
        due |= misfits(linearisation, trust, solutions)
    else:
        due |= (samples >= trust.rescue_at) & ~np.isnan(solutions.tested_variance)
    if not trust.next_probe:
        return Supervision(None, due)

    distance = relative_distance(linearisation, offset)
    error = np.where(determined, trust.curvature[:, None] * distance**2, 0.0)
    due |= ~first_order_suffices(
        linearisation, solutions, error / _PREDICTION_SLACK, distance, noise_free=trust.noise_free
    )
    if trust.recheck_at != NEVER:
        due |= (samples >= trust.recheck_at) & ~np.isnan(solutions.tested_variance)
    if not trust.settled:
        due |= is_fault.any(0)
    excess = np.sqrt(np.fmax(error**2 - NEGLIGIBLE_ERROR**2 * variances, 0))
    return Supervision(excess if excess.any() else None, due & (samples >= trust.next_probe))


def first_order_suffices(
    linearisation: Linearisation,
    solutions: Solutions,
    error: Array,
    distance: Array,
    *,
    noise_free: bool,
) -> Array:
    """For each window, whether `error` is small in every unknown that it determines."""
    variances = reported_variances(linearisation, solutions)
    small = (error**2 <= NEGLIGIBLE_ERROR**2 * variances) | ~solutions.determined
    if noise_free:
        stated = linearisation.errors.stated_variance * solutions.inverse.diagonal().T
        small |= (error**2 < _STATED_ERRORS**2 * stated) & (error < _SMALL_SHARE * distance)
    return np.asarray(small.all(0))


def noise_ratio(linearisation: Linearisation, solutions: Solutions) -> Array:
    """Each window's residual variance, over the stated one."""
    return solutions.variance / (solutions.inflation * linearisation.errors.stated_variance)


def misfits(linearisation: Linearisation, trust: Trust, solutions: Solutions) -> Array:
    """Whether each window leaves far more than usual. One that holds a gap does not count."""
    large = noise_ratio(linearisation, solutions) > _MISFIT * trust.usual_noise_ratio
    return large & ~np.isnan(solutions.tested_variance)


def relative_distance(linearisation: Linearisation, offset: Array) -> Array:
    """The size of each column of unknowns, as a relative change of the model."""
    return np.sqrt(linearisation.errors.scales**2 @ offset**2)


def reported_variances(linearisation: Linearisation, solutions: Solutions) -> Array:
    """Of the unknowns, with a baseline's spread."""
    setup = linearisation.setup
    if setup.spread is None:
        return solutions.variances
    offsets, faults = np.split(solutions.variances, [len(setup.scheme.problem.offsets)])
    return np.vstack([offsets, setup.with_spread(faults.T).T])
