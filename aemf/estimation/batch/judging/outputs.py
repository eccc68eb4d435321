"""The outputs that a fitted model gives, and the healthy one, to draw beside the measured."""

from dataclasses import replace

import numpy as np

from aemf.base.types import Array
from aemf.estimation.batch.fitting.offsets import with_offsets_fitted
from aemf.estimation.batch.solvers.nonlinear.part import NonlinearPart
from aemf.estimation.batch.solvers.objective import Objective
from aemf.estimation.batch.solvers.regression import Regression
from aemf.generators.filter_scheme import FilterScheme
from aemf.generators.methods import optimal_scheme
from aemf.numerics.lti import radius
from aemf.plots.signals import Fit

#: A plant whose slowest pole is below this forgets its state, and can be simulated on its own.
_FORGETS = 1 - 1e-6


def modelled_outputs(objective: Objective, values: Array) -> list[Fit]:
    """For each run. A linear model gets the first state, offsets and disturbances that suit it."""
    objective = _as_a_simulation(objective)
    fitted, found = objective.regress(values), []
    for run, part, healthy in zip(objective.runs, fitted.parts, _healthy(objective, fitted)):
        measured = np.where(run.lost[: len(run.outputs)], np.nan, run.outputs)
        left_out = np.zeros(measured.shape, bool) if run.left_out is None else run.left_out
        found.append(Fit(run.seconds, measured, left_out, healthy, part.predictions().from_all))
    return found


def _healthy(objective: Objective, fitted: Regression) -> list[Array]:
    """A nonlinear one may have no course near the record, so it starts where the fitted does."""
    if objective.nonlinear:
        return [part.healthy_outputs() for part in fitted.parts if isinstance(part, NonlinearPart)]
    is_offset = np.arange(len(objective)) < objective.offset_count
    healthy = objective.regress(np.where(is_offset, fitted.values, 0.0))
    return [part.predictions().from_all for part in with_offsets_fitted(objective, healthy).parts]


def _as_a_simulation(objective: Objective) -> Objective:
    """With white process noise, any model would follow the readings. So try without it."""
    scheme = objective.scheme
    noise = replace(scheme.noise, colours=())
    if isinstance(scheme, FilterScheme) and radius(scheme.undelayed_plant().A) < _FORGETS:
        is_process = [source.kind == "process" for source in noise.sources]
        noise = replace(
            noise, factors=np.where(is_process, 0, noise.factors), on_states=np.zeros(0)
        )
    optimal = optimal_scheme(replace(scheme.problem, noise=noise))
    runs = [run.with_plain_signals(optimal) for run in objective.runs]
    return replace(objective, scheme=optimal, runs=tuple(runs), fixed=frozenset())
