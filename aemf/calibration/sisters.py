"""What a rig takes from its sisters: their spread, their noise's ways, and their conditions.

Each keeps its own healthy values and its own level of noise. Only a sister's own runs count, and
not those that it took from others.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.types import TINY, Array
from aemf.baseline.baseline import Baseline, contents_of
from aemf.baseline.conditions import ConditionRange, Given
from aemf.baseline.contents import Healthy, HealthyCandidates, Peaks
from aemf.baseline.regression import RigRuns
from aemf.baseline.spread import Spread, WindowSpread
from aemf.generators.scheme import Problem
from aemf.models.boundary import same_time


class Sisters(NamedTuple):
    """There may be none."""

    rigs: tuple[Healthy, ...]
    #: Those with the rig's own sample time.
    in_step: tuple[Healthy, ...]

    @classmethod
    def of(cls, like: Baseline | Sequence[Baseline], stated: Problem, own: Given) -> "Sisters":
        """`own` are the conditions of one of the rig's runs. A sister given twice counts once."""
        rigs = {}
        for index, baseline in enumerate(
            like if isinstance(like, Sequence) and not isinstance(like, str) else [like]
        ):
            remedy = "Give estimator.baseline, or Baseline.load(path)."
            checks.instance(baseline, f"like[{index}]", Baseline, remedy)
            rig = contents_of(baseline)
            try:
                rig.model.require_same(stated, noisy_states=bool(rig.noise.of_states))
                rig.conditions.require_needed(own, "Each healthy record")
                if rig.table is None:
                    raise AemfError("It does not hold its runs' estimates. Calibrate it again.")
            except AemfError as error:
                raise AemfError(f"like[{index}] cannot be a sister. {error}") from None
            rigs[rig.identity] = rig
        in_step = (rig for rig in rigs.values() if same_time(rig.model.dt, stated.dt))
        return cls(tuple(rigs.values()), tuple(in_step))

    def have(self, names: Sequence[str]) -> Array:
        """Which of these conditions they all have."""
        return np.array([all(x in rig.conditions.names for rig in self.rigs) for x in names], bool)

    def widened(self, covered: ConditionRange) -> ConditionRange:
        shared = [name for name, is_so in zip(covered.names, self.have(covered.names)) if is_so]
        for rig in self.rigs:
            covered = covered.joined(rig.conditions.covered, shared)
        return covered

    def tables(self, covered: ConditionRange) -> list[RigRuns]:
        """With the rig's own conditions as their columns."""
        tables = []
        for rig in self.rigs:
            assert rig.table is not None
            given = dict(zip(rig.conditions.names, rig.table.conditions.T))
            values = np.tile(covered.centre, (rig.runs, 1))
            for column, name in zip(values.T, covered.names):
                column[:] = given.get(name, column)
            tables.append(RigRuns(rig.table.faults, values))
        return tables

    def spread_with(self, own: Spread, runs: int) -> Spread:
        """`own` has the S of all runs, but the rest is only of so many of the rig's own."""
        if not self.rigs:
            return own
        withins = [own.within_runs, *(rig.spread.within_runs for rig in self.rigs)]
        within = np.average(withins, axis=0, weights=[runs, *(rig.runs for rig in self.rigs)])
        # If its own runs are weaker than theirs, its healthy values are known less well.
        weaker = np.diag(np.maximum(own.within_runs - within, 0).diagonal()) / runs
        windows = [*own.windows, *(x for rig in self.in_step for x in rig.spread.windows)]
        return replace(
            own,
            between_runs=own.between_runs + weaker / (1 + own.leverage),
            within_runs=within,
            windows=_pooled(windows),
        )

    def noise_ratios_with(self, own: Array) -> Array:
        return _with_ratios(own, [np.array(rig.noise_ratios[: rig.runs]) for rig in self.rigs])

    def peaks_with(self, own: Peaks) -> Peaks:
        for peaks in (rig.peaks for rig in self.in_step if rig.peaks is not None):
            own = own._replace(
                means=np.maximum(own.means, peaks.means),
                faults=np.maximum(own.faults, peaks.faults),
                variances=np.maximum(own.variances, peaks.variances),
                samples=own.samples + peaks.samples,
            )
        return own

    def candidates(self, names: Sequence[str]) -> list[HealthyCandidates]:
        """Of those that have the same ones, and runs enough of their own to have learnt them."""
        known = (rig.candidates for rig in self.in_step if rig.runs > 1)
        return [each for each in known if each is not None and each.names == tuple(names)]

    def candidates_with(self, own: HealthyCandidates) -> HealthyCandidates:
        theirs = self.candidates(own.names)
        return own._replace(
            noise_ratios=_with_ratios(own.noise_ratios, [each.noise_ratios for each in theirs]),
            patterns=np.vstack([each.patterns for each in (own, *theirs)]),
            inflation=max(each.inflation for each in (own, *theirs)),
        )


def _with_ratios(own: Array, theirs: Sequence[Array]) -> Array:
    """Each sister's are brought to the level of the rig's own. A lone one shows no scatter."""

    def level(ratios: Array) -> float:
        return float(np.exp(np.log(ratios + TINY).mean()))

    return np.concatenate([own, *(x / level(x) * level(own) for x in theirs if len(x) > 1)])


def _pooled(windows: Sequence[WindowSpread]) -> tuple[WindowSpread, ...]:
    pooled = []
    for length in sorted({window.length for window in windows}):
        _, inflations, variances, dofs = zip(*(x for x in windows if x.length == length))
        inflation = max(float(np.average(inflations, weights=dofs)), 1.0)
        variances_mean = np.average(variances, axis=0, weights=dofs)
        pooled.append(WindowSpread(length, inflation, variances_mean, sum(dofs)))
    return tuple(pooled)
