"""What a first fit tells about its records: how noisy each is, and what lost inputs did."""

from dataclasses import replace

import numpy as np
from scipy import special

from aemf.base.types import TINY, Array
from aemf.fit.descent import Fit
from aemf.likelihood.linearization import Linearization
from aemf.likelihood.run import Run, intervals
from aemf.numerics.residuals import SIGNIFICANCE, equal_variances, slowness

#: Weights within this share of the last ones are settled.
_SETTLED = 0.05
#: A poor fit that leaves this share of every run's outputs says nothing of their noise.
_MOST_UNEXPLAINED = 0.5
#: A run with fewer degrees of freedom does not show its own noise.
_ENOUGH_DOF = 20
#: Lost inputs are given up as unknown only if that leaves this share of the degrees of freedom.
_LEAST_DOF_SHARE = 0.5


def holding_lost_inputs(run: Run) -> Run:
    """With as many lost inputs held as could be, to begin with."""
    return _ways_to_hold(run)[0]


def with_lost_inputs_tested(fit: Fit) -> Fit:
    """Give up held inputs as unknown where the data contradicts them, by likelihood ratio tests."""
    if all(run.held is None for run in fit.likelihood.runs):
        return fit
    chosen = fit
    for runs in list(zip(*map(_ways_to_hold, fit.likelihood.runs)))[1:]:
        if _missing_count(runs) <= _missing_count(chosen.likelihood.runs):
            continue
        looser = fit.moved(likelihood=fit.likelihood.with_runs(runs))
        if looser is None or looser.linearization.dof < _LEAST_DOF_SHARE * fit.linearization.dof:
            break
        if _contradicts(looser.linearization, chosen.linearization):
            chosen = looser
    return fit if chosen is fit else chosen.descended()


def with_runs_weighted(fit: Fit) -> Fit:
    """Weigh each run by its own noise, if Bartlett's test finds that they differ."""
    last, runs = fit.linearization, fit.likelihood.runs
    if len(runs) == 1 or last.noiseless:
        return fit
    if all(run.cost > _MOST_UNEXPLAINED**2 * run.variation for run in last.runs) and fit.is_poor:
        return fit
    costs = np.array([run.cost for run in last.runs])
    # A model's error is no noise, and must not decide which run counts.
    costs /= [slowness([segment.columns[-1] for segment in run.innovations]) for run in last.runs]
    dof = np.array([max(run.dof, 1) for run in last.runs])
    variances = np.where(dof < _ENOUGH_DOF, costs.sum() / dof.sum(), costs / dof)
    variances, weights = variances + last.error_energy / dof.sum() + TINY, np.ones(len(dof))
    if equal_variances(costs, dof) < SIGNIFICANCE:
        weights = np.sqrt(costs.sum() / dof.sum() / variances)
    if np.allclose(weights, last.weights, rtol=_SETTLED):
        return fit
    weighted = (replace(run, weight=float(weight)) for run, weight in zip(runs, weights))
    return fit.under(fit.likelihood.with_runs(weighted)).descended()


def _ways_to_hold(run: Run) -> tuple[Run, Run, Run]:
    """From the strictest to the loosest.

    Where whole rows are absent, a log that is written on each change has lost nothing. Or only the
    inputs that are the same after their gap were held. Or any may have moved.
    """
    if not run.lost_inputs.any():
        return run, run, run
    unchanged, in_absent_rows = _unchanged_across_gaps(run), run.lost_inputs & run.lost.all(0)
    return run.holding(unchanged | in_absent_rows), run.holding(unchanged), replace(run, held=None)


def _unchanged_across_gaps(run: Run) -> Array:
    """The lost inputs that have the same value before and after their gap."""
    unchanged = run.lost_inputs.copy()
    for row, values in zip(unchanged, run.inputs):
        starts, stops = intervals(row).T
        before, after = values[np.maximum(starts - 1, 0)], values[np.minimum(stops, len(row) - 1)]
        row[row] = np.repeat((before == after) & (starts > 0), stops - starts)
    return unchanged


def _missing_count(runs: tuple[Run, ...]) -> int:
    return sum(run.missing_count for run in runs)


def _contradicts(looser: Linearization, stricter: Linearization) -> bool:
    by_chance = special.chdtri(max(stricter.dof - looser.dof, 1), SIGNIFICANCE)
    return not looser.is_negligible(stricter.least_cost - looser.least_cost, by_chance)
