"""Move the point of linearisation when first order no longer suffices.

A window's estimate is one Gauss–Newton step from the point. The only sure way to know its error
is to take the next step: design the filters at the estimate, and solve the same window again. That
is a *probe*. It costs as much as thousands of samples, so it is made only when the estimate has
gone where none has checked.

Each probe also measures the curvature, since the error of first order grows with the square of
the distance from the point. Between probes, that error is added to the standard errors.
"""

from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.estimation.online.setup import Setup
from aemf.estimation.online.solver import Linearisation, OneWindow, Solutions, Source

#: An error of this many standard errors lowers a 95 % interval's coverage by one point.
NEGLIGIBLE_ERROR = 0.3
#: Data with this share of the stated noise variance, or less, was simulated without noise. There an
#: error may stay if it is within so many stated standard errors, and this share of the distance
#: from the point. The bands then show it.
_WITHOUT_NOISE, _STATED_ERRORS, _SMALL_SHARE = 1e-2, 2, 0.02
#: A predicted error may reach this many times what a probe accepts, before it calls for one.
_PREDICTION_SLACK = 2
#: An estimate this many standard errors from all checked places calls for a probe. Noise alone
#: gets there in one window of some ten thousand.
_FAR = 5
#: So does one this far while the point is in doubt, or if it is also a large relative change.
_NOTABLE, _LARGE_CHANGE = 2, 0.5
#: The healthy filters are given up only for an estimate this many standard errors from zero.
_CLEAR = 4
#: Windows for which a new point is in doubt: it may have come from one that held the change itself.
_WINDOWS_IN_DOUBT = 2
#: Probes in a window, at most; Gauss–Newton steps in each, and in one with no earlier window.
_PROBES_IN_A_WINDOW, _STEPS, _FIRST_STEPS = 4, 2, 10
#: A model that fits nowhere would be probed for ever. After this many probes in a row the wait
#: doubles, up to this many times.
_PATIENCE, _MOST_DOUBLINGS = 8, 4
#: The shares of a step that are tried, and the rise in cost that one may bring: filters that are
#: designed at different points scale the residual a little differently.
_STEP_SHARES, _ALLOWED_RISE = (1.0, 0.5, 0.25), 1.1
#: The healthy filters are preferred unless others leave this many noise variances less.
_WORTH_STAYING = 6


class Trust(NamedTuple):
    """What the last probe found. All of it is numbers, so that a block can keep it in its state."""

    checked: Array  # the unknowns at which first order was found to suffice
    curvature: Array  # each unknown's error of first order, over the squared distance
    widening: float  # the allowance for colour there
    settled: bool  # whether first order did suffice in the end
    in_doubt_until: int  # a sample
    next_probe: int  # the earliest sample for another
    streak: int  # probes in a row, each soon after the last

    @classmethod
    def initial(cls, unknowns: int) -> "Trust":
        zero = np.zeros(unknowns)
        return cls(zero, zero, widening=1.0, settled=True, in_doubt_until=0, next_probe=0, streak=0)


class Supervision(NamedTuple):
    """For the window at each check."""

    error: Array | None  # of first order, beyond what is negligible; (unknowns, checks)
    probe_due: Array


def supervise(
    linearisation: Linearisation, trust: Trust, samples: Array, solutions: Solutions
) -> Supervision:
    """Predict the error at these samples, and say which call for a probe."""
    values, determined = solutions.values, solutions.determined
    variances = _with_spread(linearisation.setup, solutions.variances)
    offset = np.where(determined, values - linearisation.centre[:, None], 0.0)
    # A fault that first order cannot follow colours the residual, and so widens the errors. That
    # widening must not hide it: only the colour that a probe has seen counts here.
    unit = variances * np.minimum(trust.widening / solutions.widening, 1)
    scales = linearisation.errors.scales[:, None]
    is_fault, in_doubt = (scales > 0) & determined, samples < trust.in_doubt_until

    def is_far(offset: Array) -> Array:
        wary = in_doubt | (np.abs(offset) * scales > _LARGE_CHANGE)
        return (is_fault & (offset**2 > np.where(wary, _NOTABLE**2, _FAR**2) * unit)).any(0)

    due = is_far(offset)
    if not trust.next_probe:  # there has been none yet
        return Supervision(None, due)
    if due.any():
        due &= is_far(values - trust.checked[:, None])
    distance = _distance(linearisation, offset)
    error = np.where(determined, trust.curvature[:, None] * distance**2, 0.0)
    due |= ~_suffices(linearisation, error / _PREDICTION_SLACK, distance, solutions, variances)
    if not trust.settled:
        due |= is_fault.any(0)
    excess = np.sqrt(np.fmax(error**2 - NEGLIGIBLE_ERROR**2 * variances, 0))
    return Supervision(excess if excess.any() else None, due & (samples >= trust.next_probe))


def probe(
    linearisation: Linearisation, trust: Trust, source: Source, sample: int, *, first: bool
) -> tuple[Linearisation, Trust]:
    """Check the window that ends at `sample`. Gives the same filters if first order suffices."""
    setup = linearisation.setup
    with np.errstate(all="ignore"):
        window = start = _better_start(linearisation, source, sample)
        for _ in range(_FIRST_STEPS if first else _STEPS):
            window, curvature, settled, can_go_on = _step(window, source, sample)
            if _is_healthy(start):
                window, settled, can_go_on = start, True, False
            if settled or not can_go_on:
                break
    wait = max(setup.memory.length // _PROBES_IN_A_WINDOW, 1)
    streak = trust.streak + 1 if sample < trust.next_probe + setup.memory.length else 1
    wait *= 2 ** min(streak // _PATIENCE, _MOST_DOUBLINGS)
    in_doubt_until = trust.in_doubt_until
    if window.linearisation is not linearisation:
        in_doubt_until = sample + _WINDOWS_IN_DOUBT * setup.memory.length
    return window.linearisation, Trust(
        checked=window.values,
        curvature=curvature,
        widening=float(window.solutions.widening[0]) if settled else 1.0,
        settled=settled,
        in_doubt_until=in_doubt_until,
        next_probe=sample + wait,
        streak=streak,
    )


def linearised_at(
    setup: Setup, values: Array, sample: int, *, analog: bool = False
) -> Linearisation:
    """The filters at the unknowns of the window that ends at `sample`."""
    scheme = setup.scheme
    window = range(sample + 1 - setup.memory.length, sample + 1)
    point = scheme.unknowns.point(values, window, scheme.dt)
    return Linearisation(setup, scheme.filters(point, analog=analog), centre=values)


def first_order_suffices(
    error: Array, distance: Array | float, *, variances: Array, stated_variances: Array
) -> Array:
    """For each unknown. `distance` is that of the estimate from the point."""
    without_noise = variances < _WITHOUT_NOISE * stated_variances
    small = (error**2 < _STATED_ERRORS**2 * stated_variances) & (error < _SMALL_SHARE * distance)
    return ~(error**2 > NEGLIGIBLE_ERROR**2 * variances) | (without_noise & small)


class _Step(NamedTuple):
    window: OneWindow
    curvature: Array
    settled: bool
    can_go_on: bool


def _step(window: OneWindow, source: Source, sample: int) -> _Step:
    """One Gauss–Newton step. It is taken only if it shows that first order did not suffice."""
    linearisation = window.linearisation
    offset = window.values - linearisation.centre
    distance = _distance(linearisation, offset[:, None])
    for share in _STEP_SHARES:
        trial = _trial(linearisation.setup, linearisation.centre + share * offset, source, sample)
        if trial is None:
            continue
        cost = trial.cost(trial.linearisation.centre)
        if not cost <= _ALLOWED_RISE * window.cost(linearisation.centre):
            continue
        error = np.abs(trial.values - window.values)
        curvature = error / (distance**2 + TINY)
        if share == 1 and _window_suffices(window, error, distance):
            return _Step(window, curvature, settled=True, can_go_on=False)
        left = _distance(linearisation, (trial.values - trial.linearisation.centre)[:, None])
        settled = share == 1 and _window_suffices(trial, curvature * left**2, left)
        return _Step(trial, curvature, settled, can_go_on=True)
    # The model has no better filter toward the estimate, so all of its move is in doubt.
    curvature = np.abs(offset) / (distance**2 + TINY)
    return _Step(window, curvature, settled=False, can_go_on=False)


def _better_start(linearisation: Linearisation, source: Source, sample: int) -> OneWindow:
    """The present filters, or the healthy ones if they do as well: a fault may have gone."""
    present = OneWindow.ending_at(sample, linearisation, source)
    if not linearisation.centre.any():
        return present
    healthy = OneWindow.ending_at(sample, Linearisation.healthy(linearisation.setup), source)
    allowance = _WORTH_STAYING * present.solutions.variance[0] / present.solutions.widening[0]
    stay = present.cost(present.values) + allowance < healthy.cost(healthy.values)
    return present if stay else healthy


def _is_healthy(window: OneWindow) -> bool:
    """Whether the healthy filters find no clear fault. They stay then.

    A weak window can wander far along a valley of the cost. Its error is measured all the same.
    """
    linearisation, solutions = window.linearisation, window.solutions
    variances = _with_spread(linearisation.setup, solutions.variances / solutions.widening)
    clear = (linearisation.errors.scales > 0) & (window.values**2 > _CLEAR**2 * variances[:, 0])
    return not linearisation.centre.any() and not clear.any()


def _trial(setup: Setup, values: Array, source: Source, sample: int) -> OneWindow | None:
    """None where the model has no sound filter, as at a negative mass."""
    try:
        linearisation = linearised_at(setup, values, sample)
        if linearisation.filters.channels != setup.scheme.nominal().channels:
            return None
        return OneWindow.ending_at(sample, linearisation, source)
    except ValueError:
        return None


def _window_suffices(window: OneWindow, error: Array, distance: Array) -> bool:
    linearisation, solutions = window.linearisation, window.solutions
    variances = _with_spread(linearisation.setup, solutions.variances)
    return bool(_suffices(linearisation, error[:, None], distance, solutions, variances)[0])


def _suffices(
    linearisation: Linearisation,
    error: Array,
    distance: Array,
    solutions: Solutions,
    variances: Array,
) -> Array:
    """For each window, whether the error is small in every unknown that it determines."""
    stated = linearisation.errors.stated_variance * solutions.inverse.diagonal().T
    small = first_order_suffices(error, distance, variances=variances, stated_variances=stated)
    return (small | ~solutions.determined).all(0)


def _distance(linearisation: Linearisation, offset: Array) -> Array:
    """The size of each column of unknowns, as a relative change of the model."""
    return np.sqrt(linearisation.errors.scales**2 @ offset**2)


def _with_spread(setup: Setup, variances: Array) -> Array:
    if setup.spread is None:
        return variances
    offsets, faults = np.split(variances, [setup.scheme.unknowns.offset_count])
    return np.vstack([offsets, setup.with_spread(faults.T).T])
