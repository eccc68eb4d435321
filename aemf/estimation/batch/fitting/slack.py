"""A start nearer the global minimum, from fits with slack in the equations that is tightened.

Over a long record a lightly damped model drifts out of phase, which makes local minima. The slack
is noise on every state. It lets the readings pull the model back before it can drift.
"""

from dataclasses import replace

import numpy as np

from aemf.base.types import TINY, Array
from aemf.estimation.batch.fitting.gauss_newton import Descent, descend
from aemf.estimation.batch.fitting.quality import has_run_off, is_near
from aemf.estimation.batch.solvers.objective import Objective
from aemf.generators.filter_scheme import with_filters
from aemf.models.noise import NoiseModel
from aemf.numerics.lti import LTI, visibility

#: The samples over which the loosened model is held to its equations, stage by stage.
_MEMORIES = (4, 32, 256)
#: Steps in a stage at most, and the gain that ends them, as a share of the cost.
_STEPS, _ROUGH_SHARE = 8, 0.02
#: Steps in all stages together.
_STEPS_IN_ALL = 13
#: The noise supposed of an exact output, as a share of its standard deviation.
_NOISE_IF_EXACT = 1e-3


def slack_start(
    objective: Objective, values: Array, *, steps: int, known: Array | None = None
) -> Array:
    """The stages end early for a model that does not swing, or at a minimum that is `known`."""
    longest, steps_left = max(map(len, objective.runs)), _STEPS_IN_ALL
    for memory in _MEMORIES:
        if 2 * memory > longest or not objective.scheme.model.order:
            break
        try:
            with np.errstate(all="ignore"):
                loose = objective.with_noise(_with_slack(objective, values, memory))
                start = loose.regress(values)
        except ValueError:  # the model has no sound filter here
            continue
        allowed = min(steps, _STEPS, steps_left)
        stage = descend(loose, start, tolerance=_ROUGH_SHARE * start.dof, steps=allowed)
        values, steps_left = stage.regression.values, steps_left - len(stage.path)
        if known is not None and is_near(objective, values, known):
            break
        if steps_left <= 0 or not _swings(objective, values, memory):
            break
    return values


def may_need_slack(descent: Descent, start: Array) -> bool:
    """A fit that converged nearby, of a plant that does not swing, has no other minimum to find."""
    objective, memory = descent.objective, _MEMORIES[0]
    if not descent.converged or has_run_off(descent):
        return True
    return any(_swings(objective, values, memory) for values in (start, descent.regression.values))


def _with_slack(objective: Objective, values: Array, memory: int) -> NoiseModel:
    """Noise on each state that, over `memory` samples, shows as much as the sensors' does."""
    scheme, runs, plant = objective.scheme, objective.runs, _sampled_plant(objective, values)
    noise_std = with_filters(scheme).reading_noise_std(plant)
    output_std = np.sqrt(sum(run.variation for run in runs) / sum(map(len, runs)))
    noise_std = np.where(noise_std > 0, noise_std, _NOISE_IF_EXACT * output_std + TINY)
    shown = visibility(plant.A, plant.C / noise_std[:, None], memory)
    each_sample = np.where(shown > 0, 1 / (np.sqrt(memory) * shown + TINY), 0)
    slack = each_sample if scheme.ports.dt else each_sample / scheme.dt
    if len(scheme.noise.on_states):
        slack = np.hypot(slack, scheme.noise.on_states)
    return replace(scheme.noise, on_states=slack, colours=())


def _swings(objective: Objective, values: Array, memory: int) -> bool:
    """Whether any mode outlasts both `memory` and a radian of its swing, and so can drift."""
    rates = np.log(np.linalg.eigvals(_sampled_plant(objective, values).A).astype(complex) + TINY)
    return bool((-rates.real < np.minimum(np.abs(rates.imag), 1 / memory)).any())


def _sampled_plant(objective: Objective, values: Array) -> LTI:
    """Without its delays."""
    scheme, unknowns = objective.scheme, objective.scheme.unknowns
    point = unknowns.point(values[-len(unknowns) :], range(len(objective.runs[0])), scheme.dt)
    return with_filters(scheme).undelayed_plant(point[unknowns.offset_count :])
