"""Other ways to a minimum, for a descent that has failed.

To see which are tried and why, set the logger ``aemf`` to the level DEBUG.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.fit.descent import BRIEF, DECISIVE, FAR_OFF, PRECISE, Fit
from aemf.fit.homotopy import approached, starts_plainly
from aemf.fit.remedies import lacks_an_offset
from aemf.likelihood.interface import HORIZONS
from aemf.numerics.least_squares import best_step

_log = logging.getLogger(__name__)

#: A restart wins if, after a brief descent, it leaves this share of the cost.
_CLEARLY_BETTER = 0.98
_BRIEFLY = replace(BRIEF, least_share=1 - _CLEARLY_BETTER)
#: How far off a guess may be, as a factor.
_OTHER_SIDE = 20.0


class Restart(NamedTuple):
    """Both functions take the best fit so far, and the start of the plain descent."""

    name: str
    applies: Callable[[Fit, Fit], bool]
    #: Where to descend from; None if the model fails there.
    begin: Callable[[Fit, Fit], Fit | None]
    keep_signs: bool = True


def restarted(best: Fit, start: Fit) -> Fit:
    """The best of a plain descent and of the `RESTARTS`, which are tried only while it is poor."""
    if not best.is_poor or lacks_an_offset(best):
        return best
    for restart in RESTARTS:
        if best.is_poor and restart.applies(best, start):
            better = _tried(restart, best, start)
            _log.debug(
                "The fit is poor. A restart %s %s.", restart.name, "wins" if better else "fails"
            )
            best = better or best
    return best


def _tried(restart: Restart, best: Fit, start: Fit) -> Fit | None:
    """None unless it is better."""
    fit = restart.begin(best, start)
    if fit is None:
        return None
    fit = fit.descended(_BRIEFLY, keep_signs=restart.keep_signs)
    if not _is_better(fit, best):
        return None
    return fit.descended(PRECISE, keep_signs=restart.keep_signs)


def _is_better(other: Fit, best: Fit) -> bool:
    """Of two fits whose signs differ, the one with more changes must be decisively better."""
    cost, other_cost = best.linearization.cost, other.linearization.cost_beside(best.linearization)
    more_changes = other.changed_signs.sum() - best.changed_signs.sum()
    if not more_changes:
        return other_cost < _CLEARLY_BETTER * cost
    better = other.linearization if other_cost < cost else best.linearization
    return bool(
        cost - other_cost > np.sign(more_changes) * DECISIVE * better.variance * better.slowness
    )


def _may_change_a_sign(best: Fit, start: Fit) -> bool:
    """Whether the first step would have crossed a parameter's zero, had it been free to."""
    step = best_step(start.linearization, start.parameters.domain.with_signs_free(), np.inf)
    crosses = (start.parameters.factors(step.values) < 0).any()
    return (
        best.has_run_off and bool(crosses) and step.fall > DECISIVE * start.linearization.variance
    )


def _at_the_start(best: Fit, start: Fit) -> Fit | None:
    return best.moved(start.linearization.values)


def _may_have_drifted(best: Fit, start: Fit) -> bool:
    """A fit that converged nearby, of a plant that does not swing, has no other minimum to find."""
    scheme = best.likelihood.scheme
    if scheme.nonlinear:
        return starts_plainly(scheme) and not scheme.noise.pushed
    if not scheme.optimal or not scheme.model.order:
        return False
    return not best.converged or best.has_run_off or _swings(start) or _swings(best)


def _swings(fit: Fit) -> bool:
    """Whether any mode outlasts both the first horizon and a radian of its swing."""
    poles = np.linalg.eigvals(fit.likelihood.typical_plant(fit.linearization.values).A)
    rates = np.log(poles.astype(complex) + TINY)
    return bool((-rates.real < np.minimum(np.abs(rates.imag), 1 / HORIZONS[0])).any())


def _by_homotopy(best: Fit, start: Fit) -> Fit | None:
    nonlinear = best.likelihood.scheme.nonlinear
    try:
        return approached(best.likelihood, near_healthy=nonlinear, may_be_pushed=False)
    except ValueError:  # the model has no sound filter on the way
        return None


def _from_the_other_side(best: Fit, start: Fit) -> Fit | None:
    """A parameter that has run off was too small to show, or too large: try it the other way."""
    values, factors = (
        best.linearization.values.copy(),
        best.parameters.factors(best.linearization.values),
    )
    logs = np.log(np.where(factors > 0, factors, 1))
    furthest = np.abs(logs).argmax()
    if abs(logs[furthest]) < np.log(FAR_OFF):
        return None
    factor = _OTHER_SIDE if logs[furthest] < 0 else 1 / _OTHER_SIDE
    values[furthest] = (1 - factor) * best.parameters.rows[furthest].zero
    return best.moved(values)


def _through_infinity(fit: Fit) -> Array | None:
    """A step in the reciprocals of parameters that have grown far, if it changes their signs.

    That is how a time constant makes its pole cross into instability.
    """
    domain, values = fit.parameters.domain, fit.linearization.values
    root, target = fit.linearization.information_root, fit.linearization.step_equations[:, -1]
    norms = np.linalg.norm(root, axis=0) + TINY
    step = np.linalg.lstsq(root / norms, target, rcond=None)[0] / norms
    with np.errstate(divide="ignore", invalid="ignore"):  # only those that have grown count
        growth = step / (values - domain.zeros)
        beyond = domain.zeros + (values - domain.zeros) / (1 - growth)
    has_grown = fit.parameters.factors(values) > FAR_OFF
    crosses = has_grown & (growth > 1) & (domain.lower <= beyond) & (beyond <= domain.upper)
    return np.where(crosses, beyond, values) if crosses.any() else None


RESTARTS = (
    Restart("with the signs free", _may_change_a_sign, _at_the_start, keep_signs=False),
    Restart("by homotopy", _may_have_drifted, _by_homotopy),
    Restart(
        "through infinity",
        lambda best, _: _through_infinity(best) is not None,
        lambda best, _: best.moved(_through_infinity(best)),
    ),
    Restart("from the other side", lambda best, _: best.has_run_off, _from_the_other_side),
)
