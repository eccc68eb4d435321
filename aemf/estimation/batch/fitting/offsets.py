"""Fit the offsets alone, and try more of them than the user asked for."""

from dataclasses import replace

import numpy as np

from aemf.base.types import Array
from aemf.estimation.batch.fitting.gauss_newton import Descent
from aemf.estimation.batch.fitting.trust_region import best_step, least_cost
from aemf.estimation.batch.solvers.objective import Objective
from aemf.estimation.batch.solvers.regression import Regression

#: Offsets all but mend a fit if they promise to leave this share of its cost.
_ALL_BUT_MENDED = 0.04


def with_offsets_fitted(objective: Objective, regression: Regression) -> Regression:
    """Until they are, a level passes for a huge initial state, and spoils the other regressors."""
    if not objective.offset_count:
        return regression
    only_offsets = objective.fixing(range(objective.offset_count, len(objective)))
    return objective.regress(best_step(only_offsets, regression, np.inf).values)


def with_offsets_on(
    objective: Objective, labels: list[str], values: Array
) -> tuple[Objective, Array]:
    """With more offsets, each run's own, and the same unknowns with 0 for the new ones."""
    scheme, runs = objective.scheme, len(objective.runs)
    unknowns = scheme.unknowns.with_offsets([*scheme.unknowns.offsets, *labels], scheme.ports)
    wider = replace(
        objective,
        scheme=scheme.with_problem(replace(scheme.problem, unknowns=unknowns)),
        share_offsets=False,
        fixed=frozenset(),
    )
    offsets = values[: objective.offset_count].reshape(1 if objective.share_offsets else runs, -1)
    offsets = np.pad(np.broadcast_to(offsets, (runs, offsets.shape[1])), ((0, 0), (0, len(labels))))
    return wider, np.r_[offsets.ravel(), values[objective.offset_count :]]


def outputs_without_offsets(objective: Objective) -> list[str]:
    scheme = objective.scheme
    return [label for label in scheme.ports.outputs if label not in scheme.unknowns.offsets]


def lacks_an_offset(descent: Descent) -> bool:
    """Whether offsets would all but mend a fit, so that no other minimum is worth a search."""
    objective, lacking = descent.objective, outputs_without_offsets(descent.objective)
    off_centre = (abs(y.mean()) > y.std() for run in objective.runs for y in run.usable.outputs)
    if not objective.scheme.optimal or not lacking or not any(off_centre):
        return False
    wider, healthy = with_offsets_on(objective, lacking, np.zeros(len(objective)))
    start = wider.try_regress(healthy)
    if start is None:
        return False
    promised = least_cost(wider, with_offsets_fitted(wider, start))
    return promised < _ALL_BUT_MENDED * descent.regression.cost
