"""Match records to the model, and to what the healthy rig is like under their conditions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY
from aemf.baseline.conditions import Conditions
from aemf.baseline.contents import Healthy
from aemf.baseline.coverage import Logged
from aemf.baseline.reference import Reference, unfamiliar_in_words
from aemf.baseline.spread import Spread
from aemf.data.record import RecordLike
from aemf.fit.descent import Fit
from aemf.generators.scheme import Scheme
from aemf.likelihood.choice import matched
from aemf.likelihood.run import Run, records_of
from aemf.numerics.residuals import Evidence, whiteness

#: The chance that any of some healthy runs is taken to differ from the others.
_BEYOND_THE_SPREAD = 0.001


class MatchedRuns(NamedTuple):
    """Some runs, and a scheme whose faults are their changes from the model or the healthy rig."""

    scheme: Scheme
    runs: list[Run]
    #: That rig, at their sample time and under their conditions.
    reference: Reference | None = None

    @classmethod
    def of(
        cls,
        scheme: Scheme,
        given: RecordLike | Sequence[RecordLike],
        reference: Reference | None = None,
    ) -> "MatchedRuns":
        """`reference` is a baseline's, as it was learnt."""
        if reference is None:
            return cls(*matched(scheme, given))
        adapted, healthy_faults = reference.for_records(records_of(given))
        if adapted.problem is not scheme.problem:
            scheme = scheme.with_problem(adapted.problem)
        scheme, runs = matched(scheme, given)
        runs = [replace(run, healthy=faults) for run, faults in zip(runs, healthy_faults)]
        return cls(scheme, [_with_moves(x, reference.healthy.conditions) for x in runs], adapted)

    @property
    def healthy(self) -> Healthy | None:
        return None if self.reference is None else self.reference.healthy


def unfamiliar(reference: Reference | None, runs: Sequence[Run]) -> str:
    """What must be said before any blame, if any run is unlike those of a baseline as learnt."""
    if reference is None:
        return ""
    for index, run in enumerate(runs):
        clauses = reference.unfamiliar(run.record.conditions, Logged(run.signals, run.dt))
        if clauses:
            return unfamiliar_in_words(clauses, "This run" if len(runs) == 1 else f"Record {index}")
    return ""


def apart_from_wander(evidence: Evidence, fit: Fit, spread: Spread) -> Evidence:
    """A fit gives several runs the same faults, but a healthy rig's differ from run to run.

    So each run's own step is taken out of its residual, unless that is beyond the healthy spread.
    """
    last, residuals, gain = fit.linearization, [], 0.0
    faults = fit.likelihood.scheme.parameters.faults
    rate = _BEYOND_THE_SPREAD / (len(last.runs) * len(spread.within_runs))
    for solved in last.runs:
        root = solved.factor[:-1, :-1][:, faults]
        inverse = np.linalg.pinv(root)
        step, window = inverse @ solved.factor[:-1, -1], spread.of_record(len(solved.run))
        variances = spread.along_faults(last.variance * np.sum(inverse**2, axis=1), window)
        margins = variances.margin(spread.quantiles(rate, max(solved.dof, 1), window.dof))
        step = step if (np.abs(step) <= margins).all() else 0 * step
        gain += float(np.sum((root @ step) ** 2))
        for columns, _ in solved.innovations:
            residuals.append(columns[-1] - np.tensordot(step, columns[:-1][faults], 1))
    share = max(1 - gain / (last.cost + TINY), 0)
    return evidence._replace(
        residuals=residuals,
        whiteness=whiteness(residuals),
        noise_ratio=share * evidence.noise_ratio,
        unexplained=np.sqrt(share) * evidence.unexplained,
    )


def _with_moves(run: Run, conditions: Conditions) -> Run:
    """How its healthy faults move about their mean, if its conditions do."""
    values = conditions.values_over_time(run.record.conditions)
    if not conditions.needed or len(values) == 1:
        return run
    rows = np.minimum(np.round(run.seconds / run.dt).astype(int), len(values) - 1)
    return replace(run, healthy_moves=conditions.moves(values[rows]))
