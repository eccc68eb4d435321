"""Look beyond the nearest minimum: with slack in the plant's equations, and across zero."""

from dataclasses import replace

import numpy as np

from aemf.base.types import TINY, Array
from aemf.diagnosis.residuals import SIGNIFICANCE
from aemf.estimation.batch.fitting.gauss_newton import Descent, descend
from aemf.estimation.batch.fitting.trust_region import Coordinates, best_step, least_cost
from aemf.estimation.batch.solvers.objective import Objective
from aemf.estimation.batch.solvers.regression import Regression
from aemf.generators.noise import NoiseModel
from aemf.numerics.lti import LTI, visibility

#: A fit may be in a local minimum if its smooth error is this many times its noise in variance, or
#: this share of the outputs; but not if it is under the last share.
_SMOOTH_ERROR, _LARGE_SHARE, _TINY_SHARE = 10.0, 0.2, 1e-3
#: So may one that leaves this many times the stated variance. With a baseline, less is as usual.
_AS_USUAL = 4.0
#: A parameter is far off at this many times its healthy value, or this share of it.
_FAR_OFF = 5.0
#: A restart wins if it leaves this share of the cost, or this share and alone converged.
_CLEARLY_BETTER, _NO_WORSE = 0.98, 1.01
#: A change of sign must gain this many noise variances: four standard errors.
_DECISIVE = 16.0
#: The samples over which the loosened model is held to its equations, stage by stage.
_MEMORIES = (4, 32, 256)
#: Steps in a stage, and the gain that ends them, as a share of the cost.
_STEPS_IN_A_STAGE, _ROUGH_SHARE = 8, 0.02
#: Steps in a descent that is only tried.
_TRIAL_STEPS = 12
#: It takes so many first, and goes on only if it then promises this share of the best cost.
_FIRST_STEPS, _PROMISING = 3, 0.7
#: Values within this relative change of one another lead to the same minimum.
_SAME_MINIMUM = 0.03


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
    regression, share = descent.regression, descent.objective.unexplained(descent.regression)
    beyond_noise = regression.noise_ratio > _AS_USUAL or regression.slowness > _SMOOTH_ERROR
    return share > _LARGE_SHARE or (share > _TINY_SHARE and beyond_noise)


def has_run_off(descent: Descent) -> bool:
    """Whether a fit has gone far from the healthy model, as it does to make up for a mistake."""
    objective, values = descent.objective, descent.regression.values
    shares = np.where(
        np.isnan(objective.ranges.zero),
        1 + np.abs(values) * objective.scales,
        1 - values / objective.ranges.zero,
    )
    return bool(((shares > _FAR_OFF) | (shares < 1 / _FAR_OFF)).any())


def refitted(descent: Descent, objective: Objective) -> Descent:
    """After a change in the readings that count. A poor fit is worth only a few steps."""
    if not is_poor(descent):
        return descent.continued(objective)
    first = descent.continued(objective, steps=_FIRST_STEPS - 1)
    if first.regression.noise_ratio < _PROMISING * descent.regression.noise_ratio:
        return first.continued()
    return first._replace(converged=descent.converged)


def escaped(descent: Descent, start: Regression, *, steps: int = _TRIAL_STEPS) -> Descent:
    """The best of a fit and of the other ways from `start`, which are tried only if it is poor."""
    objective, best = descent.objective, descent
    if is_poor(best) and has_run_off(best) and _leads_across_zero(objective, start):
        best = _preferred(best, _followed_up(best, start.values, steps, keep_signs=False))
    if is_poor(best) and objective.scheme.optimal:
        values = slack_start(objective, start.values, steps=steps, known=best.regression.values)
        best = _preferred(best, _followed_up(best, values, steps))
    if _leads_across_zero(objective, best.regression) and (
        not is_poor(best) or _promises_much(objective, best.regression)
    ):
        across = descend(objective, best.regression, keep_signs=False, steps=steps)
        best = _preferred(best, across.after(best.path[:-1]))
    flipped = _through_infinity(objective, best.regression)
    if flipped is not None and is_unusual(best):
        best = _preferred(best, _followed_up(best, flipped, steps))
    much_better = (
        best.regression.cost_beside(descent.regression) < _PROMISING * descent.regression.cost
    )
    return best.continued(steps=steps) if much_better and not best.converged else best


def _followed_up(best: Descent, values: Array, steps: int, *, keep_signs: bool = True) -> Descent:
    """A descent from other values. It ends unless its first steps promise to beat `best`."""
    objective = best.objective
    start = (
        None
        if _is_near(objective, values, best.regression.values)
        else objective.try_regress(values)
    )
    if start is None:
        return best
    first = descend(objective, start, steps=_FIRST_STEPS, keep_signs=keep_signs)
    if first.converged or first.promised_cost() > _PROMISING * best.regression.cost:
        return first
    return descend(objective, first.regression, steps=steps, keep_signs=keep_signs).after(
        first.path[:-1]
    )


def _is_near(objective: Objective, values: Array, other: Array) -> bool:
    return bool(
        np.abs((values - other) * Coordinates(objective, other).metric).max() < _SAME_MINIMUM
    )


def slack_start(
    objective: Objective,
    values: Array,
    *,
    steps: int = _STEPS_IN_A_STAGE,
    known: Array | None = None,
) -> Array:
    """A start nearer the global minimum, from fits with slack in the equations that is tightened.

    Over a long record a lightly damped model drifts out of phase, which makes local minima. The
    slack is noise on every state. It lets the readings pull the model back before it can drift.
    The stages end early for a model that does not swing, or at a minimum that is `known`.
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
            loose, start, tolerance=_ROUGH_SHARE * start.dof, steps=min(steps, _STEPS_IN_A_STAGE)
        )
        values = stage.regression.values
        if not _swings(objective, values, memory) or (
            known is not None and _is_near(objective, values, known)
        ):
            break
    return values


def changed_signs(objective: Objective, values: Array) -> Array:
    """Which parameters have another sign than in the healthy model."""
    zero = objective.ranges.zero
    return np.asarray((values - zero) * zero > 0)


def _sampled_plant(objective: Objective, values: Array) -> LTI:
    scheme = objective.scheme
    own = values[-len(scheme.unknowns) :]
    faults = scheme.unknowns.point(own, range(len(objective.runs[0])), scheme.dt)[
        scheme.unknowns.offset_count :
    ]
    plant = scheme.noise.with_state_inputs(scheme.model.at(faults).plant())
    return scheme.sampler.plant(plant, np.zeros(scheme.sizes.y + scheme.sizes.u))


def _swings(objective: Objective, values: Array, memory: int) -> bool:
    """Whether any mode outlasts both `memory` and half a period, and so can drift out of phase."""
    rates = np.log(np.linalg.eigvals(_sampled_plant(objective, values).A).astype(complex) + TINY)
    return bool((-rates.real < np.minimum(np.abs(rates.imag), 1 / memory)).any())


def _with_slack(objective: Objective, values: Array, memory: int) -> NoiseModel:
    """Noise on each state that, over `memory` samples, shows as much as the sensors' does."""
    scheme, sizes = objective.scheme, objective.scheme.sizes
    plant = _sampled_plant(objective, values)
    noise_std = np.linalg.norm(plant.D[:, sizes.noise_columns] * scheme.noise.gains, axis=1)
    spread = np.sqrt(sum(run.variation for run in objective.runs) / sum(map(len, objective.runs)))
    noise_std = np.where(noise_std > 0, noise_std, _TINY_SHARE * spread + TINY)
    shown = visibility(plant.A, plant.C / noise_std[:, None], memory)
    each_sample = np.where(shown > 0, 1 / (np.sqrt(memory) * shown + TINY), 0)
    slack = each_sample if scheme.ports.dt else each_sample / scheme.dt
    if len(scheme.noise.on_states):
        slack = np.hypot(slack, scheme.noise.on_states)
    return replace(scheme.noise, on_states=slack, colours=())


def _through_infinity(objective: Objective, regression: Regression) -> Array | None:
    """A step in the reciprocals of parameters that have grown far, if it changes their signs.

    That is how a time constant makes its pole cross into instability.
    """
    (lower, upper, zero), values = objective.ranges, regression.values
    grown = objective.free & (1 - values / zero > _FAR_OFF)
    if not grown.any():
        return None
    norms = np.linalg.norm(regression.information_root, axis=0) + TINY
    step = np.linalg.lstsq(
        regression.information_root / norms, regression.step_equations[:, -1], rcond=None
    )[0]
    growth = step / norms / (values - zero)
    beyond = zero + (values - zero) / (1 - growth)
    crosses = grown & (growth > 1) & (lower <= beyond) & (beyond <= upper)
    return np.where(crosses, beyond, values) if crosses.any() else None


def _promises_much(objective: Objective, regression: Regression) -> bool:
    return least_cost(objective, regression) < _PROMISING * regression.cost


def _leads_across_zero(objective: Objective, regression: Regression) -> bool:
    step = best_step(objective, regression, np.inf, keep_signs=False)
    crossed = changed_signs(objective, step.values) != changed_signs(objective, regression.values)
    return bool(crossed.any()) and step.gain > _DECISIVE * regression.variance


def _preferred(best: Descent, other: Descent) -> Descent:
    cost, other_cost = best.regression.cost, other.regression.cost_beside(best.regression)
    if other is best:
        return best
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
