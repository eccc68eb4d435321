"""Lead a nonlinear fit from the healthy model to near its minimum.

Nothing is known of the states at first, and the healthy model may go nowhere near the record. So
the equations get slack, which lets the readings lead, and it is tightened stage by stage.
"""

from dataclasses import replace

import numpy as np

from aemf.base.types import TINY, Array
from aemf.estimation.batch.fitting.excitation import require_length
from aemf.estimation.batch.fitting.gauss_newton import Descent, descend
from aemf.estimation.batch.fitting.rates import slowed, with_likeliest_rates
from aemf.estimation.batch.solvers.nonlinear.part import NonlinearPart, guessed_tangent
from aemf.estimation.batch.solvers.nonlinear.slack import drift_gains, slack
from aemf.estimation.batch.solvers.nonlinear.tangent import Tangent
from aemf.estimation.batch.solvers.objective import Objective
from aemf.estimation.batch.solvers.regression import Regression

#: The samples over which the loosened model is held to its equations, stage by stage.
_MEMORIES = (4, 32, 256)
#: Steps in a stage at most, and the gain that ends them, as a share of the cost. Slack biases a
#: fit, and most where its memory is short, so the inverse of that is added.
_STEPS, _ROUGH_SHARE = 8, 0.02
#: So does a gain of this share of the outputs' variation: it cannot lead the next stage astray.
_HARMLESS = 1e-5
#: Moving a parameter by a factor of e costs this share of what a stage's fit would leave.
_TETHER = 1.0


def approached(objective: Objective, *, may_be_pushed: bool = True) -> tuple[Objective, Regression]:
    """The objective with a course and its disturbances' rates, and its regression.

    If no course of the model stays near the record, something unmeasured has pushed the plant. The
    slack then stays, as little as will do, and with bursts.
    """
    stages = loose_fits(objective)
    last, noise = stages[-1], objective.scheme.noise
    noise = replace(noise, factors=last.objective.scheme.noise.factors)
    strict = replace(last.objective, rough=False).with_noise(noise)
    regression = strict.regress(last.values)
    if may_be_pushed and not regression.settled:
        pushed = stages[0]._replace(objective=replace(stages[0].objective, pushed=True))
        strict, regression, _, _ = slowed(pushed)
    return strict.near(regression), regression


def loose_fits(objective: Objective, stages: int = len(_MEMORIES)) -> list[Descent]:
    """With less and less slack, as far as the record is long enough."""
    values, longest = np.zeros(len(objective)), max(objective.runs, key=len)
    with np.errstate(all="ignore"):
        tangent = guessed_tangent(objective.scheme_of(longest), longest)
    noise, drifts = objective.scheme.noise, objective.scheme.fitted_drifts
    factors = np.r_[drift_gains(tangent)[drifts], noise.factors[len(drifts) :]]
    loose, fits = replace(objective, rough=True), list[Descent]()
    for memory in _MEMORIES[:stages]:
        if 2 * memory > len(longest) and fits:
            break
        levels = slack(tangent, memory, noise.on_states)
        loose = loose.with_noise(replace(noise, factors=factors, on_states=levels))
        fit = _stage(loose, values, memory)
        loose, values = fit.objective, fit.values
        if memory > _MEMORIES[0]:  # before, the slack would pass for any disturbance
            loose = with_likeliest_rates(loose, fit.regression)
        fits.append(fit._replace(objective=loose))
        factors, tangent = loose.scheme.noise.factors, _tangent(fit.regression, tangent)
    return fits


def _stage(loose: Objective, values: Array, memory: int) -> Descent:
    start = loose.regress(values)
    require_length(start)
    variation = start.cost / (loose.unexplained(start) ** 2 + TINY)
    tolerance = max((_ROUGH_SHARE + 1 / memory) * start.dof, _HARMLESS * variation / start.variance)
    # A hidden state makes its slack cheaper by growing louder, and would lead the fit far astray.
    tethered = replace(loose, tether=_TETHER * start.least_cost)
    stage = descend(tethered, tethered.with_prior(start), tolerance=tolerance, steps=_STEPS)
    return stage._replace(
        objective=replace(stage.objective, tether=0),
        regression=replace(stage.regression, prior=None),
    )


def _tangent(regression: Regression, default: Tangent) -> Tangent:
    part = max(regression.parts, key=lambda part: part.dof)
    assert isinstance(part, NonlinearPart)
    return part.tangent(part.segments[0]) if part.segments else default
