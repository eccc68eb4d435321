"""What a first fit tells about its records: how noisy each is, and what lost inputs did."""

from dataclasses import replace

import numpy as np
from scipy import special

from aemf.estimation.batch.fitting.gauss_newton import Descent
from aemf.estimation.batch.fitting.quality import is_hopeless, refitted
from aemf.estimation.batch.solvers.objective import Objective
from aemf.estimation.batch.solvers.regression import Regression
from aemf.estimation.batch.solvers.runs import Run
from aemf.numerics.residuals import SIGNIFICANCE, equal_variances, slowness

#: Noise levels within this ratio count as equal: weighing them would gain under 2 %.
_ALIKE = 1.2
#: Weights within this share of the last ones are settled.
_SETTLED = 0.05
#: A run with fewer degrees of freedom does not show its own noise.
_ENOUGH_DOF = 20
#: No run counts as more than this many times as noisy as another.
_MOST_NOISE_RATIO = 1e4
#: Lost inputs are given up as unknown only if that leaves this share of the degrees of freedom.
_LEAST_DOF_SHARE = 0.5


def holding_lost_inputs(objective: Objective) -> Objective:
    """With as many lost inputs held as could be, to begin with."""
    return objective.with_runs(_ways_to_hold(run)[0] for run in objective.runs)


def with_inputs_settled(descent: Descent) -> Descent:
    """Give up held inputs as unknown where the data contradicts them, by likelihood ratio tests."""
    objective, present = descent.objective, descent.regression
    if all(run.held is None for run in objective.runs):
        return descent
    chosen, strictest_left = objective, present
    for runs in list(zip(*map(_ways_to_hold, objective.runs)))[1:]:
        looser = objective.with_runs(runs)
        if _unknown_values(looser) <= _unknown_values(chosen):
            continue
        regression = looser.try_regress(present.values)
        if regression is None or regression.dof < _LEAST_DOF_SHARE * present.dof:
            break
        if _contradicts(regression, strictest_left):
            chosen, strictest_left = looser, regression
    return descent if chosen is objective else refitted(descent, chosen)


def _ways_to_hold(run: Run) -> tuple[Run, Run, Run]:
    """From the strictest to the loosest.

    Where whole rows are absent, a log that is written on each change has lost nothing. Or only the
    inputs that are the same after their gap were held. Or any may have moved.
    """
    if run.signals.missing is None:
        return run, run, run
    unchanged = run.unchanged_across_gaps()
    in_absent_rows = run.lost[len(run.outputs) :] & run.lost.all(0)
    return run.holding(unchanged | in_absent_rows), run.holding(unchanged), replace(run, held=None)


def _unknown_values(objective: Objective) -> int:
    return sum(run.unknown_values for run in objective.runs)


def with_runs_weighted(descent: Descent) -> Descent:
    """Weigh each run by its own noise, if Bartlett's test finds that they differ."""
    objective, regression = descent.objective, descent.regression
    if len(objective.runs) == 1 or regression.noiseless or is_hopeless(descent):
        return descent
    costs = np.array([np.sum(part.factor[:, -1] ** 2) for part in regression.parts])
    # A model's error is no noise, and must not decide which run counts.
    costs /= [slowness([piece.columns[-1] for piece in part.pieces]) for part in regression.parts]
    dof = np.array([max(part.dof, 1) for part in regression.parts])
    variances, weights = costs / dof, np.ones(len(dof))
    variances[dof < _ENOUGH_DOF] = costs.sum() / dof.sum()
    variances = np.maximum(variances, variances.max() / _MOST_NOISE_RATIO**2)
    if equal_variances(costs, dof) < SIGNIFICANCE and variances.max() > _ALIKE**2 * variances.min():
        weights = np.sqrt(costs.sum() / dof.sum() / variances)
    if np.allclose(weights, regression.weights, rtol=_SETTLED):
        return descent
    runs = (replace(run, weight=float(w)) for run, w in zip(objective.runs, weights))
    return refitted(descent, objective.with_runs(runs))


def _contradicts(looser: Regression, stricter: Regression) -> bool:
    by_chance = special.chdtri(max(stricter.dof - looser.dof, 1), SIGNIFICANCE) * looser.variance
    rise = stricter.least_cost - looser.least_cost
    # A model's error is no proof. The first test spares working out the slowness.
    return bool(rise > by_chance and rise > by_chance * looser.slowness)
