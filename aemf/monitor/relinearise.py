"""Whether first order suffices in a window; and if not, a new point of linearisation.

A window's estimate is one Gauss–Newton step from the point. The only sure way to know its error
is to take the next step: design the filters at the estimate, and solve the same window again. That
is a *probe*, and it costs as much as thousands of samples. So it is made only when the estimate has
gone where none has checked.

Each probe also measures the curvature, since the error of first order grows with the square of
the distance from the point. Between probes, that error is added to the standard errors.
"""

from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import TINY, Array
from aemf.fit.homotopy import stages
from aemf.likelihood.choice import likelihood_of
from aemf.likelihood.run import Run
from aemf.monitor.regression import Linearisation, OneWindow, Solutions, Window
from aemf.monitor.setup import Setup

#: An error of this many standard errors lowers a 95 % interval's coverage by one point.
NEGLIGIBLE_ERROR = 0.3
#: Without noise no error is negligible. There one may stay if it is within so many standard errors
#: at the stated noise, and this share of the distance from the point. The bands then show it.
_STATED_ERRORS, _SMALL_SHARE = 3, 0.02
#: A predicted error may reach this many times what a probe accepts, before it calls for one.
_PREDICTION_MARGIN = 2
#: An estimate this many standard errors from all checked places calls for a probe. Noise alone
#: gets there in one window of some ten thousand.
_FAR = 5
#: So does one this far while the point is in doubt, or if it is also a large relative change.
_NOTABLE, _LARGE_CHANGE = 2, 0.5
#: A window that leaves this many times the usual variance does not fit.
_MISFIT = 9
#: In place of a sample, for something that is not to happen.
NEVER = -1

#: The healthy filters are given up only for an estimate this many standard errors from zero.
_CLEAR = 4
#: They are taken up again unless the present ones leave this many noise variances less.
_WORTH_STAYING = 6
#: Windows for which a new point is in doubt: it may have come from one that held the change itself.
_WINDOWS_IN_DOUBT = 2
#: Probes in a window, at most; Gauss–Newton steps in each, and in one that starts afresh.
_PROBES_IN_A_WINDOW, _STEPS, _FRESH_STEPS = 4, 2, 10
#: A model that fits nowhere would be probed for ever. After this many probes in a row the wait
#: doubles, up to this many times.
_PATIENCE, _MOST_DOUBLINGS = 8, 4
#: The shares of a step that are tried, and the rise in cost that one may bring: filters that are
#: designed at different points scale the residual a little differently.
_STEP_SHARES, _ALLOWED_RISE = (1.0, 0.5, 0.25), 1.1
#: Data that leaves this share of the stated noise variance was simulated without any.
_NOISE_FREE = 1e-4
#: A restart must leave less than this share of the cost.
_CLEARLY_BETTER = 0.5


class Trust(NamedTuple):
    """What the last probe found. All of it is numbers, so that a block can keep it in its state."""

    checked: Array  # the unknowns at which it measured the error, or else the centre
    curvature: Array  # each unknown's error of first order, over the squared distance
    inflation: float  # the allowance for colour there
    usual_noise_ratio: float  # the residual's variance where the model fits, over the stated
    noise_free: bool  # whether the data had next to none of the stated noise
    settled: bool  # whether first order did suffice in the end
    waits: bool  # whether no probe is made until a misfit has passed, or `rescue_at` has come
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
            waits=False,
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
        inflation, usual, noise_free, settled, waits, *samples = numbers.tolist()
        return Trust(
            checked,
            curvature,
            inflation,
            usual,
            bool(noise_free),
            bool(settled),
            bool(waits),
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
    is_misfit = misfits(linearisation, trust, solutions)
    due |= is_misfit if trust.rescue_at == NEVER else samples >= trust.rescue_at
    after_waiting = ~is_misfit | (samples >= trust.rescue_at) if trust.waits else None
    if not trust.next_probe:
        return Supervision(None, due if after_waiting is None else after_waiting)

    distance = relative_distance(linearisation, offset)
    error = np.where(determined, trust.curvature[:, None] * distance**2, 0.0)
    due |= ~first_order_suffices(
        linearisation, solutions, error / _PREDICTION_MARGIN, distance, noise_free=trust.noise_free
    )
    if trust.recheck_at != NEVER:
        due |= samples >= trust.recheck_at
    if not trust.settled:
        due |= is_fault.any(0)
    excess = np.sqrt(np.fmax(error**2 - NEGLIGIBLE_ERROR**2 * variances, 0))
    due = due & (samples >= trust.next_probe) if after_waiting is None else after_waiting
    return Supervision(excess if excess.any() else None, due)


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
    """Whether each window leaves far more than usual."""
    return noise_ratio(linearisation, solutions) > _MISFIT * trust.usual_noise_ratio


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


def fresh_start(setup: Setup, recent: Window) -> Array | None:
    """The values to which the homotopy leads in a window."""
    run = Run.of_samples(setup.scheme, recent.samples)
    try:
        return stages(likelihood_of(setup.scheme, [run]), near_healthy=False)[
            -1
        ].linearization.values
    except ValueError:
        return None


class _Outcome(NamedTuple):
    """Where some Gauss–Newton steps on one window ended."""

    window: OneWindow
    curvature: Array
    settled: bool
    noise_free: bool = False
    measured: bool = False  # whether the error at the window's estimate was, or only predicted
    stuck: bool = False


def probe(
    linearisation: Linearisation, trust: Trust, recent: Window, solutions: Solutions, *, first: bool
) -> tuple[Linearisation, Trust]:
    """Check the `recent` window, with these `solutions`. If first order suffices, the filters stay.

    A window that holds a change fits badly, and need not be mended. If that comes out of the blue,
    as where two logs meet, the probe waits for it to pass. If a misfit outlasts a window, or is
    there in the `first`, the fit starts afresh, by the homotopy.
    """
    length, sample = recent.samples.length, recent.last
    is_misfit = misfits(linearisation, trust, solutions)[0]
    is_sudden = trust.rescue_at == NEVER and sample >= trust.next_probe + length
    if is_misfit and is_sudden and not first:
        return linearisation, trust._replace(rescue_at=sample + length, waits=True)
    if not is_misfit and trust.waits:
        # Its last trace may be in the window still.
        next_probe = sample + linearisation.setup.check_every
        return linearisation, trust._replace(rescue_at=NEVER, next_probe=next_probe, waits=False)
    start = _better_start(linearisation, recent)
    outcome = _descend(start, recent, _FRESH_STEPS if first or trust.waits else _STEPS)
    usual, rescue_at = trust.usual_noise_ratio, trust.rescue_at
    if not misfits(outcome.window.linearisation, trust, outcome.window.solutions)[0]:
        usual, rescue_at = min(usual, max(1.0, _noise_ratio(outcome.window))), NEVER
    elif first or sample >= rescue_at != NEVER:
        outcome, rescue_at = _rescued(outcome, recent), NEVER
        usual = max(1.0, _noise_ratio(outcome.window))
    elif rescue_at == NEVER:
        rescue_at = sample + length

    window, moved = outcome.window, outcome.window.linearisation is not linearisation
    recheck_at = NEVER if sample >= trust.recheck_at else trust.recheck_at
    if moved and recheck_at == NEVER:
        # The window may have held the change, and led to a far place that fits as well as the near
        # one: two lags that have swapped, say. No later estimate would move from there by itself.
        recheck_at = sample + length
    streak = trust.streak + 1 if sample < trust.next_probe + length else 1
    doublings = min(streak // _PATIENCE, _MOST_DOUBLINGS)
    return window.linearisation, Trust(
        checked=window.values if outcome.measured else window.linearisation.centre,
        curvature=outcome.curvature,
        inflation=float(window.solutions.inflation[0]) if outcome.settled else 1.0,
        usual_noise_ratio=usual,
        noise_free=outcome.noise_free,
        settled=outcome.settled,
        waits=False,
        in_doubt_until=sample + _WINDOWS_IN_DOUBT * length if moved else trust.in_doubt_until,
        recheck_at=recheck_at,
        rescue_at=rescue_at,
        next_probe=sample + max(length // _PROBES_IN_A_WINDOW, 1) * 2**doublings,
        streak=streak,
    )


def linearised_at(
    setup: Setup, values: Array, sample: int, *, analog: bool = False
) -> Linearisation:
    """The filters at the unknowns of the window that ends at `sample`."""
    scheme = setup.linear
    window = range(sample + 1 - setup.memory.length, sample + 1)
    lower, upper, _ = scheme.model.ranges
    faults = scheme.parameters.mean_faults(values, window, scheme.dt)
    point = np.r_[values[scheme.parameters.offsets], faults]
    if ((faults < lower) | (faults > upper)).any():
        raise AemfError("The estimate is beyond the parameters' bounds.")
    return Linearisation(setup, scheme.filters(point, analog=analog), centre=values)


def _better_start(linearisation: Linearisation, recent: Window) -> OneWindow:
    """The present filters, or the healthy ones if they do as well: a fault may have gone."""
    present = OneWindow.of(linearisation, recent)
    if not linearisation.centre.any():
        return present
    healthy = OneWindow.of(Linearisation.healthy(linearisation.setup), recent)
    allowance = _WORTH_STAYING * present.solutions.variance[0] / present.solutions.inflation[0]
    stay = present.cost(present.values) + allowance < healthy.cost(healthy.values)
    return present if stay else healthy


def _descend(start: OneWindow, recent: Window, steps: int) -> _Outcome:
    outcome = _step(start, recent)
    if _is_healthy(start):
        # A weak window can wander far along a valley of the cost. Its error has been measured.
        return outcome._replace(window=start, settled=True, measured=True)
    for _ in range(steps - 1):
        if outcome.settled or outcome.stuck:
            break
        outcome = _step(outcome.window, recent)
    return outcome


def _step(window: OneWindow, recent: Window) -> _Outcome:
    """One Gauss–Newton step. It is taken only if it shows that first order did not suffice."""
    linearisation, offset = window.linearisation, window.offset
    distance = relative_distance(linearisation, offset[:, None])
    for share in _STEP_SHARES:
        values = linearisation.centre + share * offset
        if _passes_a_singularity(linearisation, values, recent.last):
            continue
        trial = _trial(linearisation.setup, values, recent)
        if trial is None or not trial.exact_cost <= _ALLOWED_RISE * window.exact_cost:
            continue
        error = np.abs(trial.values - window.values)
        curvature = error / (distance**2 + TINY)
        if share < 1:
            return _Outcome(trial, curvature, settled=False)
        noise_free = _noise_ratio(trial) < _NOISE_FREE
        if _suffices(window, error, distance, noise_free):
            return _Outcome(window, curvature, settled=True, noise_free=noise_free, measured=True)
        left = relative_distance(linearisation, trial.offset[:, None])
        settled = _suffices(trial, curvature * left**2, left, noise_free)
        return _Outcome(trial, curvature, settled, noise_free)
    # The model has no better filter toward the estimate, so all of its move is in doubt.
    return _Outcome(window, np.abs(offset) / (distance**2 + TINY), settled=False, stuck=True)


def _passes_a_singularity(linearisation: Linearisation, values: Array, sample: int) -> bool:
    """Whether a parameter would change its sign, although the model fails where it is zero.

    A gain may reverse. But a lag or a mass that has jumped over zero finds no way back by steps.
    """
    setup, centre = linearisation.setup, linearisation.centre
    if setup.scheme.parameters.varying:
        return False
    zeros = setup.scheme.parameters.domain.zeros
    for position in np.flatnonzero((centre - zeros) * (values - zeros) < 0):
        at_zero = np.where(np.arange(len(centre)) == position, zeros, centre)
        try:
            linearised_at(setup, at_zero, sample)
        except ValueError:
            return True
    return False


def _rescued(outcome: _Outcome, recent: Window) -> _Outcome:
    setup = outcome.window.linearisation.setup
    if setup.scheme.parameters.varying:
        return outcome
    values = fresh_start(setup, recent)
    start = None if values is None else _trial(setup, values, recent)
    if start is None:
        return outcome
    restart = _descend(start, recent, _FRESH_STEPS)
    better = _noise_ratio(restart.window) < _CLEARLY_BETTER * _noise_ratio(outcome.window)
    return restart if better else outcome


def _trial(setup: Setup, values: Array, recent: Window) -> OneWindow | None:
    """None where the model has no sound filter, as at a negative mass."""
    try:
        linearisation = linearised_at(setup, values, recent.last)
        if linearisation.filters.channels != setup.linear.nominal().channels:
            return None
        return OneWindow.of(linearisation, recent)
    except ValueError:
        return None


def _is_healthy(window: OneWindow) -> bool:
    """Whether these are the healthy filters, and they find no clear fault."""
    linearisation, solutions = window.linearisation, window.solutions
    variances = reported_variances(linearisation, solutions)[:, 0] / solutions.inflation[0]
    clear = (linearisation.errors.scales > 0) & (window.values**2 > _CLEAR**2 * variances)
    return not linearisation.centre.any() and not clear.any()


def _suffices(window: OneWindow, error: Array, distance: Array, noise_free: bool) -> bool:
    linearisation, solutions = window.linearisation, window.solutions
    return bool(
        first_order_suffices(
            linearisation, solutions, error[:, None], distance, noise_free=noise_free
        )[0]
    )


def _noise_ratio(window: OneWindow) -> float:
    return float(noise_ratio(window.linearisation, window.solutions)[0])
