"""Match records to the model, and to what the healthy rig is like under their conditions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from aemf.baseline.contents import Healthy
from aemf.baseline.coverage import Logged
from aemf.baseline.reference import Reference, unfamiliar_in_words
from aemf.data.record import RecordLike
from aemf.generators.scheme import Scheme
from aemf.likelihood.choice import matched
from aemf.likelihood.run import Run, records_of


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
        return cls(scheme, [replace(x, healthy=f) for x, f in zip(runs, healthy_faults)], adapted)

    @property
    def healthy(self) -> Healthy | None:
        return None if self.reference is None else self.reference.healthy


def unfamiliar(reference: Reference | None, runs: Sequence[Run]) -> str:
    """What must be said before any blame, if any run is unlike the healthy ones; or nothing."""
    if reference is None:
        return ""
    for index, run in enumerate(runs):
        clauses = reference.unfamiliar(run.record.conditions, Logged(run.signals, run.dt))
        if clauses:
            return unfamiliar_in_words(clauses, "This run" if len(runs) == 1 else f"Record {index}")
    return ""
