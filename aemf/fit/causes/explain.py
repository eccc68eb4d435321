"""From runs to a `Ranking`; and what becomes of the listed faults that a plainer test has named."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.types import TINY, Array
from aemf.baseline.baseline import LACKS_CANDIDATES
from aemf.baseline.contents import Healthy
from aemf.baseline.reference import Reference
from aemf.fit.causes.candidates import Candidate, CandidateTable, Cause
from aemf.fit.causes.misfit import misfit
from aemf.fit.causes.onsets import BLOCKS
from aemf.fit.causes.ranking import Ranking, Times, ranking_of
from aemf.fit.causes.screen import Names, names_of
from aemf.fit.causes.search import MARGIN, SearchResult, Suspects, searched
from aemf.fit.causes.start import (
    Expectations,
    candidates_of,
    healthy_trial,
    without_more_outliers,
    without_outliers,
)
from aemf.fit.causes.trial import Trial
from aemf.fit.matching import unfamiliar
from aemf.generators.scheme import Problem
from aemf.likelihood.run import Run

#: A rival is clearly better if its score is this much higher: 20 to 1.
_CLEARLY = 3.0
#: The cosine between the regressors of two causes that no data separates.
_PARALLEL = 0.9999
#: A change's time is rough. This share of the rows before and after it is surely free of it.
_AWAY = 0.75
#: Those are tested if they are this share of the record, and so many rows.
_LEAST_SHARE, _LEAST_ROWS = 0.125, 64
#: So often a part is cut from the last, and it has so many of `BLOCKS` at least.
_MOST_PARTS, _LEAST_BLOCKS = 3, 2


class Blame(NamedTuple):
    """What may be said of a change, once the rivals of the listed faults have been asked."""

    #: Those of the suspects that may still be named.
    faults: tuple[str, ...]
    causes: tuple[str, ...]
    explained: bool
    #: None if the rivals could not be asked.
    ranking: Ranking | None = None
    #: Whether the ranking says otherwise than the suspects did.
    overrules: bool = False
    notes: tuple[str, ...] = ()


class _Result(NamedTuple):
    standings: SearchResult
    misfit: str | None
    times: Times


class Explainer:
    """For one problem, which is about the `healthy` rig if there is one."""

    def __init__(self, problem: Problem, healthy: Healthy | None, *, skip_outliers: bool) -> None:
        self._problem, self._healthy, self._skip_outliers = problem, healthy, skip_outliers
        self._known = None if healthy is None else healthy.candidates
        self._candidates: CandidateTable | None = None
        learnt = () if healthy is None or healthy.runs == 1 else healthy.offsets
        self._free_offsets = [label for label in problem.offsets if label not in learnt]

    @property
    def candidates(self) -> CandidateTable:
        """Built on first use: a healthy rig never needs them."""
        if self._healthy is not None and self._known is None:
            raise AemfError(LACKS_CANDIDATES)
        if self._candidates is None:
            self._candidates = candidates_of(self._problem, self._known)
        return self._candidates

    @property
    def expectations(self) -> Expectations:
        return Expectations.of(self.candidates, self._known, self._free_offsets)

    def expectations_of(self, names: Collection[str]) -> Expectations:
        """For these candidates at least. Without a baseline, others would only cost time."""
        if self._healthy is None:
            unlisted = [name for name in self._problem.model.constants if name in names]
            table = CandidateTable(self._problem, unlisted=unlisted)
            if set(names) <= {candidate.name for candidate in table.all}:
                return Expectations.of(table, None, self._free_offsets)
        return self.expectations

    def allowed(self, names: Sequence[str] | None) -> tuple[Candidate, ...]:
        """The candidates of these names; by default, all."""
        candidates = self.candidates.all
        if names is None:
            return candidates
        places = checks.positions(names, [x.name for x in candidates], "candidates")
        return tuple(candidates[i] for i in places)

    def start(self, runs: Sequence[Run], allowed: Collection[Candidate]) -> Trial:
        """The healthy rig, as an explanation of the runs."""
        return healthy_trial(self.candidates, runs, self._known, allowed, self._free_offsets)

    def ranking(
        self,
        runs: Sequence[Run],
        names: Sequence[str] | None,
        most: int,
        reference: Reference | None,
    ) -> Ranking:
        """See `FaultEstimator.explain`."""
        ranking = self._as_ranking(self._result(runs, self.allowed(names), most, {}))
        doubt = unfamiliar(reference, [self._screened(run) for run in runs])
        return replace(ranking, verdict=f"{doubt} {ranking.verdict}".lstrip())

    def blame(self, runs: Sequence[Run], suspects: Mapping[str, float], tolerance: Array) -> Blame:
        """The suspects stand, unless another cause is clearly likelier, or none explains the runs.

        Each comes with a guess of its size. Without a baseline, any error of the model is
        unexplained, and that alone clears nobody.
        """
        as_they_are = Blame(tuple(suspects), tuple(suspects), explained=True)
        if self._problem.signatures:  # the user has said how these faults vary, and rivals do not
            return as_they_are
        try:
            listed = (x for x in self.candidates.all if x.is_listed and x.name in suspects)
            named = {candidate: suspects[candidate.name] for candidate in listed}
            result = self._result(runs, self.candidates.all, 2, named)
        except Exception as error:  # a user's model may fail in any way at values that it never had
            return as_they_are._replace(notes=(f"No other cause could be weighed. {error}",))
        ranking, standings = self._as_ranking(result), result.standings
        if not ranking.explained and self._healthy is None:
            return as_they_are._replace(explained=False, ranking=ranking)
        if not ranking.explained:
            return Blame((), (), False, ranking, overrules=True)

        faults, best = self._problem.model.ports.faults, ranking[0]
        allowed = dict(zip(faults, tolerance))
        causes = tuple(x for x in best.causes if x in suspects or abs(best[x]) > allowed.get(x, -1))
        survivors = tuple(name for name in suspects if name in causes)
        # The suspects were picked from among the listed faults, by a test of their own.
        is_among_the_listed = bool(survivors) and set(causes) <= set(faults)
        if not causes or is_among_the_listed or not _is_clearly_better(standings, frozenset(named)):
            return as_they_are._replace(ranking=ranking)
        is_settled = len(ranking.plausible) <= max(map(len, ranking.inseparable), default=1)
        others = tuple(name for name in faults if name in causes and is_settled)
        return Blame(survivors or others, causes, True, ranking, overrules=True)

    def _screened(self, run: Run) -> Run:
        return without_outliers(self.candidates, run, skip_outliers=self._skip_outliers)

    def _result(
        self, runs: Sequence[Run], allowed: Collection[Candidate], most: int, suspects: Suspects
    ) -> _Result:
        """A spike that is left in passes for a noisy sensor, so that is looked at again."""
        runs = [self._screened(run) for run in runs]
        whole = self._searched(runs, allowed, most, suspects)
        is_noisy = any(cause.candidate.kind == "noise" for cause in whole.standings.best.sizes)
        if (
            self._skip_outliers
            and is_noisy
            and (again := without_more_outliers(whole.standings.leader))
        ):
            runs, whole = again, self._searched(again, allowed, most, suspects)
        if not whole.misfit:  # it has already weighed all that it takes exactly
            in_the_running = (
                x for x in whole.standings.ranked() if x.score > whole.standings.best.score - MARGIN
            )
            kept = names_of(cause for rival in in_the_running for cause in rival.sizes)
            allowed = [x for x in allowed if x.is_in_the_model or x in kept]
        return self._of_the_changed_part(runs[0], whole, allowed, most, suspects) or whole

    def _of_the_changed_part(
        self,
        run: Run,
        whole: _Result,
        allowed: Collection[Candidate],
        most: int,
        suspects: Suspects,
    ) -> _Result | None:
        """A change of the plant within a record is exact only in the later rows on their own."""
        rows, part, changes = range(len(run)), whole, list[Cause]()
        block = -(-len(run) // BLOCKS)
        while len(changes) < _MOST_PARTS and (change := _abrupt_change(part)):
            stop = rows.stop if change.stop is None else rows.start + change.stop
            changes.append(change._replace(start=rows.start + change.start, stop=stop))
            rows = range(changes[-1].start + block, stop if change.stop is None else stop - block)
            if len(rows) < _LEAST_BLOCKS * block:
                return None
            try:
                part = self._searched([run.during(rows)], allowed, most, suspects)
            except AemfError:  # it is too short
                return None
        best = part.standings.best
        if not changes or part.misfit or best.score < part.standings.healthy.score + MARGIN:
            return None
        if whole.misfit and not self._fits_elsewhere(run, changes[0], names_of(best.sizes)):
            return None
        return part._replace(times=Times(run, changes[-1], rows.start))

    def _fits_elsewhere(self, run: Run, change: Cause, names: Names) -> bool:
        """A short part may fit by chance. The rest must then need no other causes than it does."""
        before, after = range(change.start), range(change.stop or len(run), len(run))
        for rows in before[: int(_AWAY * len(before))], after[-int(_AWAY * len(after)) :]:
            is_long = len(rows) > max(_LEAST_SHARE * len(run), _LEAST_ROWS)
            if is_long and self._searched([run.during(rows)], names, len(names), {}).misfit:
                return False
        return True

    def _searched(
        self, runs: Sequence[Run], allowed: Collection[Candidate], most: int, suspects: Suspects
    ) -> _Result:
        standings = searched(self.start(runs, allowed), most, suspects)
        length = 1 if self._healthy is None else self._healthy.spread.run_length
        found = misfit(standings.leader, self._known, length)
        if found is None and standings.needs_more:
            found = "asks for one more cause"
        return _Result(standings, found, Times(runs[0]))

    def _as_ranking(self, result: _Result) -> Ranking:
        return ranking_of(
            result.standings, result.misfit, result.times, has_baseline=self._healthy is not None
        )


def _is_clearly_better(standings: SearchResult, suspects: Names) -> bool:
    """The leader must be far likelier than any of them; and must fit better, or be simpler."""
    if _are_the_same(standings.leader, suspects):
        return False
    best, own = standings.best, [x for names, x in standings.rivals.items() if names <= suspects]
    if best.score < max(rival.score for rival in own) + _CLEARLY:
        return False
    return all(
        x.deviance > best.deviance + 2 * _CLEARLY for x in own if len(x.sizes) <= len(best.sizes)
    )


def _are_the_same(leader: Trial, suspects: Names) -> bool:
    """Whether each cause, were it constant, would be a suspect under another name.

    How they differ while they change depends on the model's choice of states, and is no evidence.
    """
    others = names_of(leader.sizes) - suspects
    if not suspects or any(candidate.place is None for candidate in others):
        return False
    columns = leader.regressions[0].columns([Cause(x) for x in (*others, *suspects)])
    columns = columns.reshape(len(columns), -1)
    columns = columns / (np.linalg.norm(columns, axis=1, keepdims=True) + TINY)
    cosines = np.abs(columns[: len(others)] @ columns[len(others) :].T)
    return len(leader.sizes) == len(suspects) and bool((cosines.max(1) > _PARALLEL).all())


def _abrupt_change(result: _Result) -> Cause | None:
    """The leader's strongest, if the rows after it may be explained better on their own.

    Of a leader that fits, that is so only if all changes at once. A sensor's change is exact.
    An actuator's is exact too, but may stand in for a parameter's, which is not.
    """
    best = result.standings.best
    strengths = {x: abs(best.sizes[x]) / error for x, error in best.stderr.items()}
    abrupt = [cause for cause in strengths if cause.start and not cause.gradual]
    cause = max(abrupt, key=strengths.__getitem__, default=None)
    if cause is None or result.misfit:
        return None if result.standings.is_hopeless else cause
    timed, block = (
        [x for x in best.sizes if not x.is_constant],
        len(result.standings.leader.regressions[0].run) / BLOCKS,
    )
    if any(x.gradual or abs(x.start - cause.start) > _LEAST_BLOCKS * block for x in timed):
        return None
    may_stand_in = len(timed) == len(best.sizes) and not cause.candidate.is_sensor
    return cause if may_stand_in or any(x.is_of_first_order for x in timed) else None
