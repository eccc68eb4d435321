"""When each change in a record happened, and what changed: binary segmentation."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from aemf.base.errors import warn
from aemf.base.types import Array
from aemf.baseline.baseline import Baseline, contents_of
from aemf.fit.causes.explain import Blame, Explainer
from aemf.fit.change import Change
from aemf.fit.change_times import Dating, best_split, date_by_bisection, date_change
from aemf.fit.descent import BRIEF, PRECISE, Fit
from aemf.fit.disturbances import with_rates_settled
from aemf.fit.estimate import (
    Estimate,
    against_baseline,
    estimate_of,
    evidence_of,
    minimum_behind,
    values_of,
)
from aemf.fit.homotopy import stages
from aemf.fit.records import start_of
from aemf.fit.restarts import restarted
from aemf.fit.verdict import FaultTests, student_tests
from aemf.fit.wear import wear_instead_of
from aemf.generators.scheme import FilterScheme, Scheme
from aemf.likelihood.choice import likelihood_of
from aemf.likelihood.interface import HORIZONS, Likelihood
from aemf.likelihood.linearization import Linearization
from aemf.likelihood.run import Run
from aemf.likelihood.warm_start import joined
from aemf.numerics.residuals import burg

#: The scan tries many times and parts. They count as about this many independent tests.
_TESTS_IN_A_SCAN = 300
#: A split that gains this many noise variances is worth a warning if it cannot be confirmed.
_BEYOND_DOUBT = 50
#: A segment needs this many values for each parameter and state, and this many samples at least.
_VALUES_PER_PARAMETER, _LEAST_SAMPLES = 5, 20
#: Rounds of fitting the segments and dating the change between them; it settles in two or three.
_DATING_ROUNDS = 4
#: A segment that has not converged in so many trials does not show some parameter.
_FIT = replace(PRECISE, most_trials=15)
#: The highest order of the model of a coloured residual.
_MOST_COLOUR_ORDER = 20
#: A plant's memory blurs a step. In place of a single one, a ramp must last this share of its rows.
_LEAST_RAMP = 0.25
#: A fault is a suspect from so many standard errors on.
_STANDS_OUT = 3.0
#: In fewer values of a residual, a wrong explanation's misfit would not show.
_LEAST_TO_EXPLAIN = 100
#: A ranking dates a sensor's jump to this share of the record; and what the plant blurs, to this.
_SHARP_DATE, _ROUGH_DATE = 1 / 64, 1 / 8


class _Scan(NamedTuple):
    guess: int
    part: range  # the samples that were compared
    gain: float  # in noise variances


class _Break(NamedTuple):
    dating: Dating
    before: Estimate
    after: Estimate
    tests: FaultTests
    one_model_fits: bool


class Locator:
    """Splits a record where that explains it significantly better, and then each part again."""

    def __init__(
        self,
        scheme: Scheme,
        run: Run,
        *,
        rate: float,
        tolerance: Array,
        baseline: Baseline | None,
        explainer: Explainer,
    ) -> None:
        self._scheme, self._run, self._baseline = scheme, run, baseline
        self._rate, self._tolerance, self._explainer = rate, tolerance, explainer
        order, channels = scheme.model.order + len(scheme.noise.drifts), scheme.sizes.y
        if isinstance(scheme, FilterScheme):
            filters = scheme.nominal(run.analog)
            order, channels = filters.base.order, filters.channels
        values = _VALUES_PER_PARAMETER * (len(scheme.parameters) + order)
        self._margin = max(_LEAST_SAMPLES, values // channels)
        #: The times of changes that seem beyond doubt, but could not be fitted.
        self._doubtful: list[float] = []
        self._estimates: dict[range, Estimate | None] = {}

    def changes(self) -> list[Change]:
        """In the order of time."""
        self._scheme.require_identifiable()
        whole = range(len(self._run))
        start_of(self._likelihood(whole))  # or refuse
        breaks = self._confirmed(self._proposals(whole))
        if not breaks and not self._doubtful:
            return []
        changes = self._as_changes(breaks, whole)
        suspects = {name: 0.0 for change in changes for name in change.changed}
        blame = self._explainer.blame([self._run], suspects, self._tolerance)
        if blame.overrules and blame.explained:
            return self._of_another_cause(blame, changes)
        for time in self._doubtful:
            warn(
                f"The faults seem to change near t = {time:g}, but that is not listed: the record "
                "before or after it is too short or too quiet to fit. List fewer faults, or see "
                "Track.alarms."
            )
        if blame.explained:
            return [replace(change, _notes=blame.notes) for change in changes]
        # No one explanation serves all of a record with several changes.
        return [self._after_asking_rivals(change) for change in changes]

    def _as_changes(self, breaks: list[_Break], segment: range) -> list[Change]:
        """They may be one gradual change. If not, the surest is a step, and so on to each side."""
        if not breaks:
            return []
        if gradual := self._gradual(breaks, segment):
            return [gradual]
        moves = [
            (x.after.faults - x.before.faults) / np.hypot(x.after.stderr, x.before.stderr)
            for x in breaks
        ]
        surest = int(np.nansum(np.square(moves), axis=1).argmax())
        sample = breaks[surest].dating.sample
        earlier = self._as_changes(breaks[:surest], range(segment.start, sample))
        later = self._as_changes(breaks[surest + 1 :], range(sample, segment.stop))
        return [*earlier, self._step(breaks[surest]), *later]

    def _step(self, found: _Break) -> Change:
        changed, dt = found.tests.changed(found.after.names, self._rate), self._scheme.dt
        interval = found.dating.earliest * dt, found.dating.latest * dt
        return Change(
            found.dating.sample * dt, interval, changed, found.after, found.before, causes=changed
        )

    def _gradual(self, breaks: list[_Break], segment: range) -> Change | None:
        """None if the steps are likelier."""
        likelihood, dt = self._likelihood(segment), self._scheme.dt
        scanned, inflation = self._scanned(likelihood), self._window_inflation(len(segment))
        steps = [found.dating.sample - segment.start for found in breaks]
        wear = wear_instead_of(likelihood, scanned[0], steps, inflation) if scanned else None
        if wear is None:
            return None
        ramp, moves, covariance = wear
        is_brief = len(breaks) == 1 and ramp.stop - ramp.start < _LEAST_RAMP * len(segment)
        if is_brief or not any(ramp.start < step < ramp.stop for step in steps):
            return None
        start, stop, earliest, latest = ((segment.start + sample) * dt for sample in ramp)
        before, after = breaks[0].before, breaks[-1].after
        tests = student_tests(moves, covariance, scanned[0].dof, self._tolerance)
        # First order blurs a large change, so a fault must also differ between the two ends.
        differ = self._tests(before, after).changed(after.names, self._rate)
        changed = tuple(name for name in tests.changed(after.names, self._rate) if name in differ)
        change = Change(start, (earliest, latest), changed, after, before, causes=changed)
        return replace(change, gradual=True, _end=stop, _rates=moves / (stop - start))

    def _of_another_cause(self, blame: Blame, found: list[Change]) -> list[Change]:
        """Where its causes begin and end. Other changes that were `found` only made up for them."""
        assert blame.ranking is not None
        best, verdict = blame.ranking[0], blame.ranking.verdict
        times, duration = np.array([best.since, best.until]), len(self._run) * self._scheme.dt
        edges = [0.0, *np.unique(times[(times > 0) & (times < np.inf)]).tolist(), duration]
        sharp = {f"{y}.{x}" for y in self._scheme.ports.outputs for x in ("bias", "stuck", "noise")}
        changes = []
        for start, time, stop in zip(edges, edges[1:], edges[2:]):
            causes = tuple(x for x, is_then in zip(best.causes, (times == time).any(0)) if is_then)
            reach = duration * (_SHARP_DATE if sharp & set(causes) else _ROUGH_DATE)
            near = [change for change in found if abs(change.time - time) <= reach]
            if sharp & set(causes):
                near = [x for x in near if x.interval[0] <= time <= x.interval[1]]
            change = min(near, key=lambda x: abs(x.time - time), default=None)
            if change := change or self._change_at(time, reach, start, stop):
                changed = tuple(name for name in blame.faults if name in causes)
                changes.append(replace(change, changed=changed, causes=causes, _notes=(verdict,)))
        if not changes:
            warn(f"The listed faults seem to change, but only make up for another cause. {verdict}")
        return changes

    def _change_at(self, time: float, reach: float, start: float, stop: float) -> Change | None:
        """All in seconds. None unless both sides can be fitted."""
        first, sample, last = (round(x / self._scheme.dt) for x in (start, time, stop))
        before, after = self._estimate(range(first, sample)), self._estimate(range(sample, last))
        if before is None or after is None:
            return None
        return Change(time, (max(time - reach, start), min(time + reach, stop)), (), after, before)

    def _after_asking_rivals(self, change: Change) -> Change:
        """About each side on its own. A gradual change's later side is its last stretch."""
        for estimate in (change.estimate, change.before):
            if evidence_of(estimate).dof < _LEAST_TO_EXPLAIN:
                continue
            each = zip(estimate.names, estimate.faults.tolist(), estimate.stderr)
            suspects = {name: x for name, x, error in each if abs(x) > _STANDS_OUT * error}
            runs = minimum_behind(estimate).likelihood.runs
            blame = self._explainer.blame(runs, suspects, self._tolerance)
            if blame.overrules and blame.ranking is not None:
                changed = tuple(name for name in change.changed if name in blame.faults)
                return replace(
                    change, changed=changed, causes=blame.causes, _notes=(blame.ranking.verdict,)
                )
        return change

    def _window_inflation(self, samples: int) -> float:
        """By how much the model's error made the healthy runs' windows of that length scatter."""
        if self._baseline is None:
            return 1.0
        return contents_of(self._baseline).spread.of_window(samples).inflation

    def _proposals(self, segment: range, *, look_deeper: bool = True) -> list[int]:
        """Samples in the segment at which the faults may have changed.

        A fault that comes and goes can hide from one split: a side that still holds a change has
        wide errors. So if the sides differ but not significantly, each is searched once more.
        """
        doubtful = None
        for scan in self._scans(segment):
            found = self._break(scan.part, scan.guess) or self._break(segment, scan.guess)
            significant = found is not None and self._is_significant(found)
            if found is not None and not found.one_model_fits and (significant or look_deeper):
                sample = found.dating.sample
                earlier = self._proposals(range(segment.start, sample), look_deeper=significant)
                later = self._proposals(range(sample, segment.stop), look_deeper=significant)
                if significant or earlier or later:
                    return [*earlier, sample, *later]
            if not self._tolerance.any() and self._is_beyond_doubt(scan, tested=found is not None):
                doubtful = scan.guess * self._scheme.dt
        if doubtful is not None:
            self._doubtful.append(doubtful)
        return []

    def _scans(self, segment: range) -> Iterator[_Scan]:
        """The best split about the faults that fit the whole segment.

        A large change can drive those far from both of its sides. So with a baseline, which is
        near one of them, the best split about the healthy rig follows.
        """
        if len(segment) < 2 * self._margin:
            return
        scanned = self._scanned(self._likelihood(segment))
        for linearization in scanned:
            fitted, rows = scanned[0], [np.arange(*x) for x in linearization.runs[0].segments]
            samples = segment.start + np.concatenate(rows)
            columns = np.concatenate([x.columns for x in linearization.innovations], axis=2)
            split = best_split(np.nan_to_num(columns), self._margin)
            gain = 0.0 if split is None or fitted.noiseless else split.gain / fitted.variance
            # Noise alone gains about one variance for each parameter; most segments end here.
            if split is not None and gain > 2 * np.log(_TESTS_IN_A_SCAN):
                part = range(samples[split.part.start], samples[split.part.stop - 1] + 1)
                yield _Scan(int(samples[split.sample]), part, gain)

    def _scanned(self, likelihood: Likelihood) -> list[Linearization]:
        """The best fit first. No one trajectory of a nonlinear plant leads across a change."""
        try:
            if self._scheme.nonlinear:
                return [stages(likelihood, HORIZONS[:-1], near_healthy=True)[-1].linearization]
            healthy = likelihood.linearize(np.zeros(len(likelihood.parameters)))
        except ValueError:
            return []
        fitted = Fit.starting_at(likelihood, healthy).descended(BRIEF).linearization
        return [fitted] if self._baseline is None else [fitted, healthy]

    def _is_beyond_doubt(self, scan: _Scan, *, tested: bool) -> bool:
        if self._baseline is not None:
            return scan.gain > _BEYOND_DOUBT * self._window_inflation(len(scan.part))
        # A test allows for the residual's colour, and the gain does not.
        return not tested and scan.gain > _BEYOND_DOUBT

    def _confirmed(self, samples: list[int]) -> list[_Break]:
        """Date and test each between its neighbours. Drop the weakest until all hold."""
        while True:
            edges, breaks = [0, *samples, len(self._run)], []
            for i in range(1, len(edges) - 1):
                breaks.append(self._break(range(edges[i - 1], edges[i + 1]), edges[i]))
                if breaks[-1] is not None:
                    edges[i] = breaks[-1].dating.sample
            samples = edges[1:-1]
            if all(found is not None and self._is_significant(found) for found in breaks):
                return [found for found in breaks if found is not None]
            del samples[int(np.argmax([b.tests.together if b else np.inf for b in breaks]))]

    def _break(self, segment: range, guess: int) -> _Break | None:
        """The one change in a segment; None unless both sides can be fitted."""
        found = None
        for _ in range(_DATING_ROUNDS):
            if min(guess - segment.start, segment.stop - guess) < self._margin:
                break
            before = self._estimate(range(segment.start, guess))
            after = self._estimate(range(guess, segment.stop))
            if before is None or after is None:
                break
            dating = self._dating(segment, guess, before, after)
            found = _Break(
                dating,
                before,
                after,
                self._tests(before, after),
                self._one_model_fits(segment, before, after),
            )
            if dating.sample == guess:
                break
            guess = dating.sample
        return found

    def _is_significant(self, found: _Break) -> bool:
        return found.tests.together < self._rate / _TESTS_IN_A_SCAN and not found.one_model_fits

    def _one_model_fits(self, segment: range, before: Estimate, after: Estimate) -> bool:
        """Whether one set of faults serves the whole segment.

        A short side's errors can be far too small, since they are of first order. The likelihood
        ratio has no such weakness.
        """
        longer = max(before, after, key=lambda estimate: evidence_of(estimate).samples)
        likelihood = minimum_behind(longer).likelihood.with_runs([self._run.during(segment)])
        warm = joined(minimum_behind(before).warm[0], minimum_behind(after).warm[0])
        start = likelihood.try_linearize(values_of(longer), [warm])
        if start is None:
            return False
        of_one_side = Fit.starting_at(likelihood, start)
        of_both = of_one_side.descended(replace(BRIEF, most_trials=4))
        if of_both.has_run_off and not of_one_side.has_run_off:
            return False  # absurd values can mimic a change
        whole = of_both.linearization
        sides = evidence_of(before), evidence_of(after)
        apart = sum(float(np.nansum(residual**2)) for side in sides for residual in side.residuals)
        freed = whole.dof - sides[0].dof - sides[1].dof
        by_chance = special.chdtri(max(freed, 1), self._rate / _TESTS_IN_A_SCAN)
        by_chance *= self._window_inflation(len(segment))
        return whole.cost - apart < by_chance * apart / (sides[0].dof + sides[1].dof)

    def _tests(self, before: Estimate, after: Estimate) -> FaultTests:
        """Of the difference. Both sides are of one run, so the spread between runs cancels."""
        sides = evidence_of(before), evidence_of(after)
        covariance, dof = sides[0].covariance + sides[1].covariance, sides[0].dof + sides[1].dof
        if self._baseline is not None:
            for side in sides:
                window = contents_of(self._baseline).spread.of_window(side.samples)
                covariance += (window.inflation - 1) * side.covariance + np.diag(window.variances)
        return student_tests(
            np.nan_to_num(after.faults - before.faults), covariance, dof, self._tolerance
        )

    def _estimate(self, segment: range) -> Estimate | None:
        if segment not in self._estimates:
            try:
                with np.errstate(all="ignore"):
                    self._estimates[segment] = self._fit(segment)
            except ValueError:  # a refusal, or a fit that ended on singular regressors
                self._estimates[segment] = None
        return self._estimates[segment]

    def _fit(self, segment: range) -> Estimate | None:
        start = start_of(self._likelihood(segment))
        estimate = estimate_of(
            restarted(with_rates_settled(start, _FIT), start), start, on_its_own=False
        )
        if not estimate.converged:
            return None
        return estimate if self._baseline is None else against_baseline(estimate, self._baseline)

    def _dating(self, segment: range, guess: int, before: Estimate, after: Estimate) -> Dating:
        scheme, run, inflation = self._scheme, self._run, _inflation(before, after)
        if self._baseline is not None and (known := contents_of(self._baseline).candidates):
            inflation = max(inflation, known.inflation)
        if not isinstance(scheme, FilterScheme):
            earlier, later = (
                minimum_behind(x)._replace(values=values_of(x)) for x in (before, after)
            )
            return date_by_bisection(
                run,
                segment,
                guess,
                before=earlier,
                after=later,
                margin=self._margin,
                inflation=inflation,
            )
        first, second = (
            scheme.for_whole_records(values_of(x), run.analog) for x in (before, after)
        )
        return date_change(
            run,
            segment,
            guess,
            before=first,
            after=second,
            margin=self._margin,
            inflation=inflation,
        )

    def _likelihood(self, segment: range) -> Likelihood:
        return likelihood_of(self._scheme, [self._run.during(segment)])


def _inflation(before: Estimate, after: Estimate) -> float:
    """The residuals' power at low frequencies over their variance, if they are coloured."""
    if not (before.coloured or after.coloured):
        return 1.0
    rows = [
        row for e in (before, after) for residual in evidence_of(e).residuals for row in residual
    ]
    known = [row[~np.isnan(row)] for row in rows if not np.isnan(row).all()]
    polynomial, innovation_variance = burg(known, _MOST_COLOUR_ORDER)
    variance = np.mean(np.concatenate(known) ** 2)
    return max(1.0, float(innovation_variance / polynomial.sum() ** 2 / variance))
