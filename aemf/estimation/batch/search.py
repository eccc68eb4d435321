"""Look beyond the nearest minimum: with slack in the plant's equations, and across zero."""

from dataclasses import replace

import numpy as np

from aemf.base.types import TINY, Array
from aemf.diagnosis.residuals import SIGNIFICANCE
from aemf.estimation.batch.gauss_newton import Descent, descend
from aemf.estimation.batch.objective import Objective
from aemf.estimation.batch.regression import Regression
from aemf.estimation.batch.trust_region import best_step
from aemf.generators.noise import NoiseModel
from aemf.numerics.lti import visibility

#: A fit may be in a local minimum if its smooth error is this many times its noise in variance, or
#: this share of the outputs; but not if it is under the last share.
_SMOOTH_ERROR, _LARGE_SHARE, _TINY_SHARE = 10.0, 0.2, 1e-3
#: With a baseline, a fit that leaves less than this many times the healthy variance is as usual.
_AS_USUAL = 4.0
#: A restart wins if it leaves this share of the cost, or this share and alone converged.
_CLEARLY_BETTER, _NO_WORSE = 0.98, 1.01
#: A change of sign must gain this many noise variances: four standard errors.
_DECISIVE = 16.0
#: The samples over which the loosened model is held to its equations, stage by stage.
_MEMORIES = (4, 32, 256)
#: Steps in a stage, and the gain that ends them, in noise variances.
_STEPS_IN_A_STAGE, _ROUGH_TOLERANCE = 8, 4.0
#: Steps in a descent that is only tried.
_TRIAL_STEPS = 12


def is_coloured(regression: Regression) -> bool:
    """Whether a residual that should be white is not."""
    return regression.white and not regression.noiseless and regression.whiteness < SIGNIFICANCE


def is_unusual(descent: Descent) -> bool:
    """Whether the residual is more than noise, and more than a baseline's runs left."""
    calibrated = descent.objective.scheme.problem.calibrated
    as_usual = calibrated and descent.regression.noise_ratio < _AS_USUAL
    return not as_usual and is_coloured(descent.regression)


def is_poor(descent: Descent) -> bool:
    """Whether a fit failed, or leaves so much that a better one may lie elsewhere."""
    if not descent.converged:
        return True
    if not is_unusual(descent):
        return False
    share = descent.objective.unexplained(descent.regression)
    return share > _LARGE_SHARE or (
        share > _TINY_SHARE and descent.regression.slowness > _SMOOTH_ERROR
    )


def escaped(descent: Descent, start: Regression, *, steps: int = _TRIAL_STEPS) -> Descent:
    """The best of a fit and of the other ways from `start`, which are tried only if it is poor."""
    objective, best = descent.objective, descent
    if is_poor(best) and _leads_across_zero(objective, start):
        again = objective.regress(start.values)  # `start` may be of other readings or other noise
        best = _preferred(best, descend(objective, again, keep_signs=False, steps=steps))
    if is_poor(best) and objective.scheme.optimal:
        loosely = objective.try_regress(slack_start(objective, start.values, steps=steps))
        if loosely is not None:
            best = _preferred(best, descend(objective, loosely, steps=steps))
    if _leads_across_zero(objective, best.regression):
        across = descend(objective, best.regression, keep_signs=False, steps=steps)
        best = _preferred(best, across.after(best.path[:-1]))
    return best if best.converged or best is descent else best.continued(steps=steps)


def slack_start(objective: Objective, values: Array, *, steps: int = _STEPS_IN_A_STAGE) -> Array:
    """A start nearer the global minimum, from fits with slack in the equations that is tightened.

    Over a long record a lightly damped model drifts out of phase, which makes local minima. The
    slack is noise on every state. It lets the readings pull the model back before it can drift.
    """
    longest = max(map(len, objective.runs))
    for memory in _MEMORIES:
        if 2 * memory > longest or not objective.scheme.model.order:
            break
        try:
            with np.errstate(all="ignore"):
                loose = objective.with_noise(_with_slack(objective, values, memory))
                start = loose.regress(values)
        except ValueError:  # the model has no sound filter here
            continue
        stage = descend(
            loose, start, tolerance=_ROUGH_TOLERANCE, steps=min(steps, _STEPS_IN_A_STAGE)
        )
        values = stage.regression.values
    return values


def changed_signs(objective: Objective, values: Array) -> Array:
    """Which parameters have another sign than in the healthy model."""
    zero = objective.ranges.zero
    return np.asarray((values - zero) * zero > 0)


def _with_slack(objective: Objective, values: Array, memory: int) -> NoiseModel:
    """Noise on each state that, over `memory` samples, shows as much as the sensors' does."""
    scheme, sizes = objective.scheme, objective.scheme.sizes
    faults = scheme.unknowns.point(values[-len(scheme.unknowns) :], range(memory), scheme.dt)
    plant = scheme.noise.with_state_inputs(
        scheme.model.at(faults[-len(scheme.ports.faults) :]).plant()
    )
    plant = scheme.sampler.plant(plant, np.zeros(sizes.y + sizes.u))
    noise_std = np.linalg.norm(plant.D[:, sizes.noise_columns] * scheme.noise.gains, axis=1)
    spread = np.sqrt(sum(run.variation for run in objective.runs) / sum(map(len, objective.runs)))
    noise_std = np.where(noise_std > 0, noise_std, _TINY_SHARE * spread + TINY)
    shown = visibility(plant.A, plant.C / noise_std[:, None], memory)
    each_sample = np.where(shown > 0, 1 / (np.sqrt(memory) * shown + TINY), 0)
    slack = each_sample if scheme.ports.dt else each_sample / scheme.dt
    if len(scheme.noise.on_states):
        slack = np.hypot(slack, scheme.noise.on_states)
    return replace(scheme.noise, on_states=slack, colours=())


def _leads_across_zero(objective: Objective, regression: Regression) -> bool:
    step = best_step(objective, regression, np.inf, keep_signs=False)
    crossed = changed_signs(objective, step.values) != changed_signs(objective, regression.values)
    return bool(crossed.any()) and step.gain > _DECISIVE * regression.variance


def _preferred(best: Descent, other: Descent) -> Descent:
    cost, other_cost = best.regression.cost, other.regression.cost_beside(best.regression)
    changes, other_changes = (
        changed_signs(fit.objective, fit.regression.values).sum() for fit in (best, other)
    )
    if changes != other_changes:
        better = other.regression if other_cost < cost else best.regression
        margin = _DECISIVE * better.variance * better.slowness
        return other if other_cost < cost - margin * np.sign(other_changes - changes) else best
    alone_converged = other.converged and not best.converged
    return (
        other if other_cost < (_NO_WORSE if alone_converged else _CLEARLY_BETTER) * cost else best
    )
