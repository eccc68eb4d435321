"""When each change in a record happened, and what changed: binary segmentation."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from aemf.base import digits
from aemf.base.errors import warn
from aemf.base.tables import Table, Tabular
from aemf.base.types import Array
from aemf.baseline.baseline import Baseline, contents_of
from aemf.estimation.batch.change_courses import Side, date_along_courses
from aemf.estimation.batch.change_points import Dating, best_split, date_change
from aemf.estimation.batch.fitting.approach import loose_fits
from aemf.estimation.batch.fitting.best import Fit
from aemf.estimation.batch.fitting.gauss_newton import descend
from aemf.estimation.batch.fitting.rates import with_rates_settled
from aemf.estimation.batch.fitting.search import escaped
from aemf.estimation.batch.fitting.starting import start_of
from aemf.estimation.batch.records import estimate_of
from aemf.estimation.batch.result import (
    Estimate,
    against_baseline,
    evidence_of,
    objective_behind,
    unknowns_of,
)
from aemf.estimation.batch.solvers.objective import Objective
from aemf.estimation.batch.solvers.path import joined
from aemf.estimation.batch.solvers.regression import Regression
from aemf.estimation.batch.solvers.runs import Run
from aemf.fit.verdict import FaultTests, student_tests
from aemf.generators.filter_scheme import FilterScheme
from aemf.generators.scheme import Scheme
from aemf.numerics.spectra import burg

#: The scan tries many times and parts. They count as about this many independent tests.
_TESTS_IN_A_SCAN = 300
#: A split that gains this many noise variances is worth a warning if it cannot be confirmed.
_BEYOND_DOUBT = 50
#: A stretch needs this many values for each unknown and state, and this many samples at least.
_VALUES_PER_UNKNOWN, _LEAST_SAMPLES = 5, 20
#: Rounds of fitting the stretches and dating the change between them; it settles in two or three.
_DATING_ROUNDS = 4
#: Gauss–Newton steps for a stretch that is only scanned, and the decrement that ends them.
_SCAN_STEPS, _SCAN_TOLERANCE = 8, 1.0
#: Stages of slack for a nonlinear plant's scan. After more, a change would lead the course astray.
_SCAN_STAGES = 2
#: A stretch that has not converged in this many steps does not show some parameter.
_FIT_STEPS = 15
#: The highest order of the model of a coloured residual.
_MOST_COLOUR_ORDER = 20


@dataclass(frozen=True, repr=False, eq=False)
class Change(Tabular):
    """One change that `FaultEstimator.locate` found.

    Attributes
    ----------
    time : float
        The likeliest time of the change, from the record's start.
    interval : (float, float)
        The earliest and latest time, with 95 % confidence.
    changed : tuple of str
        The faults that differ from before; empty if the data cannot say which.
    estimate : Estimate
        From the change to the next one, or to the record's end.
    before : Estimate
        From the last change, or from the record's start.
    """

    time: float
    interval: tuple[float, float]
    changed: tuple[str, ...]
    estimate: Estimate
    before: Estimate

    def _table(self) -> Table:
        names, (earliest, latest) = self.estimate.names, self.interval
        before, after = self.before, self.estimate
        data = {
            "fault": names,
            "changed": [name in self.changed for name in names],
            "before": before.faults,
            "after": after.faults,
            "stderr after": after.stderr,
        }
        columns = data | {
            "before": digits.percents(before.faults, before.stderr),
            "after": digits.percents(after.faults, after.stderr),
            "stderr after": digits.percent_sizes(after.stderr),
        }
        title = f"A change at t = {self.time:g} (from {earliest:g} to {latest:g}, at 95 %)"
        return Table(title, columns, data=data)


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
    ) -> None:
        self._scheme, self._run, self._baseline = scheme, run, baseline
        self._signals = signals = run.usable
        self._rate, self._tolerance = rate, tolerance
        order, channels = scheme.model.order + len(scheme.noise.drifts), scheme.sizes.y
        if isinstance(scheme, FilterScheme):
            filters = scheme.nominal(signals.analog)
            order, channels = filters.base.order, filters.channels
        values = _VALUES_PER_UNKNOWN * (len(scheme.unknowns) + order)
        self._margin = max(_LEAST_SAMPLES, values // channels)
        self._estimates: dict[range, Estimate | None] = {}

    def changes(self) -> list[Change]:
        """In the order of time."""
        self._scheme.require_identifiable()
        whole = range(len(self._signals))
        start_of(self._objective(whole))  # or refuse
        breaks, dt = self._confirmed(self._proposals(whole)), self._scheme.dt
        return [
            Change(
                time=found.dating.sample * dt,
                interval=(found.dating.earliest * dt, found.dating.latest * dt),
                changed=found.tests.changed(found.after.names, self._rate),
                estimate=found.after,
                before=found.before,
            )
            for found in breaks
        ]

    def _proposals(self, stretch: range, *, look_deeper: bool = True) -> list[int]:
        """Samples in the stretch at which the faults may have changed.

        A fault that comes and goes can hide from one split: a side that still holds a change has
        wide errors. So if the sides differ but not significantly, each is searched once more.
        """
        doubtful = None
        for scan in self._scans(stretch):
            found = self._break(scan.part, scan.guess) or self._break(stretch, scan.guess)
            significant = found is not None and self._is_significant(found)
            if found is not None and not found.one_model_fits and (significant or look_deeper):
                sample = found.dating.sample
                earlier = self._proposals(range(stretch.start, sample), look_deeper=significant)
                later = self._proposals(range(sample, stretch.stop), look_deeper=significant)
                if significant or earlier or later:
                    return [*earlier, sample, *later]
            if not self._tolerance.any() and self._is_beyond_doubt(scan, tested=found is not None):
                doubtful = scan.guess * self._scheme.dt
        if doubtful is not None:
            warn(
                f"The faults seem to change near t = {doubtful:g}, but that is not listed: the "
                "record before or after it is too short or too quiet to fit. List fewer faults, or "
                "see Track.alarms."
            )
        return []

    def _scans(self, stretch: range) -> Iterator[_Scan]:
        """The best split about the faults that fit the whole stretch.

        A large change can drive those far from both of its sides. So with a baseline, which is
        near one of them, the best split about the healthy rig follows.
        """
        if len(stretch) < 2 * self._margin:
            return
        regressions = self._scanned(self._objective(stretch))
        for regression in regressions:
            fitted, segments = regressions[0], regression.parts[0].segments
            samples = stretch.start + np.concatenate([np.arange(*segment) for segment in segments])
            columns = np.concatenate([piece.columns for piece in regression.pieces], axis=2)
            split = best_split(np.nan_to_num(columns), self._margin)
            gain = 0.0 if split is None or fitted.noiseless else split.gain / fitted.variance
            # Noise alone gains about one variance for each unknown; most stretches end here.
            if split is not None and gain > 2 * np.log(_TESTS_IN_A_SCAN):
                part = range(samples[split.part.start], samples[split.part.stop - 1] + 1)
                yield _Scan(int(samples[split.sample]), part, gain)

    def _scanned(self, objective: Objective) -> list[Regression]:
        """The best fit first. No one course of a nonlinear plant leads across a change."""
        if objective.nonlinear:
            try:
                return [loose_fits(objective, _SCAN_STAGES)[-1].regression]
            except ValueError:
                return []
        healthy = objective.try_regress(np.zeros(len(objective)))
        if healthy is None:
            return []
        fit = descend(objective, healthy, tolerance=_SCAN_TOLERANCE, steps=_SCAN_STEPS)
        return [fit.regression] if self._baseline is None else [fit.regression, healthy]

    def _is_beyond_doubt(self, scan: _Scan, *, tested: bool) -> bool:
        if self._baseline is not None:
            spread = contents_of(self._baseline).spread
            return scan.gain > _BEYOND_DOUBT * spread.of_window(len(scan.part)).inflation
        # A test allows for the residual's colour, and the gain does not.
        return not tested and scan.gain > _BEYOND_DOUBT

    def _confirmed(self, samples: list[int]) -> list[_Break]:
        """Date and test each between its neighbours. Drop the weakest until all hold."""
        while True:
            edges, breaks = [0, *samples, len(self._signals)], []
            for i in range(1, len(edges) - 1):
                breaks.append(self._break(range(edges[i - 1], edges[i + 1]), edges[i]))
                if breaks[-1] is not None:
                    edges[i] = breaks[-1].dating.sample
            samples = edges[1:-1]
            if all(found is not None and self._is_significant(found) for found in breaks):
                return [found for found in breaks if found is not None]
            del samples[int(np.argmax([b.tests.together if b else np.inf for b in breaks]))]

    def _break(self, stretch: range, guess: int) -> _Break | None:
        """The one change in a stretch; None unless both sides can be fitted."""
        found = None
        for _ in range(_DATING_ROUNDS):
            if min(guess - stretch.start, stretch.stop - guess) < self._margin:
                break
            before = self._estimate(range(stretch.start, guess))
            after = self._estimate(range(guess, stretch.stop))
            if before is None or after is None:
                break
            dating = self._dating(stretch, guess, before, after)
            found = _Break(
                dating,
                before,
                after,
                self._tests(before, after),
                self._one_model_fits(stretch, before, after),
            )
            if dating.sample == guess:
                break
            guess = dating.sample
        return found

    def _is_significant(self, found: _Break) -> bool:
        return found.tests.together < self._rate / _TESTS_IN_A_SCAN and not found.one_model_fits

    def _one_model_fits(self, stretch: range, before: Estimate, after: Estimate) -> bool:
        """Whether one set of faults serves the whole stretch.

        A short side's errors can be far too small, since they are of first order. The likelihood
        ratio has no such weakness.
        """
        longer = max(before, after, key=lambda estimate: evidence_of(estimate).samples)
        objective = self._objective(stretch)
        if objective.nonlinear:
            paths = joined(*(objective_behind(side).runs[0].paths for side in (before, after)))
            objective = objective_behind(longer).with_runs(
                [replace(objective.runs[0], paths=paths)]
            )
        start = objective.try_regress(unknowns_of(longer))
        if start is None:
            return False
        whole = descend(
            objective, start, tolerance=_SCAN_TOLERANCE, steps=_SCAN_STEPS // 2
        ).regression
        sides = evidence_of(before), evidence_of(after)
        apart = sum(float(np.nansum(piece**2)) for side in sides for piece in side.residuals)
        freed = whole.dof - sides[0].dof - sides[1].dof
        by_chance = special.chdtri(max(freed, 1), self._rate / _TESTS_IN_A_SCAN)
        if self._baseline is not None:
            by_chance *= contents_of(self._baseline).spread.of_window(len(stretch)).inflation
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

    def _estimate(self, stretch: range) -> Estimate | None:
        if stretch not in self._estimates:
            try:
                with np.errstate(all="ignore"):
                    self._estimates[stretch] = self._fit(stretch)
            except ValueError:  # a refusal, or a fit that ended on singular regressors
                self._estimates[stretch] = None
        return self._estimates[stretch]

    def _fit(self, stretch: range) -> Estimate | None:
        objective = self._objective(stretch)
        start = start_of(objective)
        descent = with_rates_settled(descend(start.objective, start.regression, steps=_FIT_STEPS))
        descent = escaped(descent, start.regression, steps=_SCAN_STEPS)
        estimate = estimate_of(Fit(descent, start), on_its_own=False)
        if not estimate.converged:
            return None
        return estimate if self._baseline is None else against_baseline(estimate, self._baseline)

    def _dating(self, stretch: range, guess: int, before: Estimate, after: Estimate) -> Dating:
        scheme, signals, widening = self._scheme, self._signals, _widening(before, after)
        if isinstance(scheme, FilterScheme):
            return date_change(
                signals,
                stretch,
                guess,
                before=scheme.for_whole_records(unknowns_of(before), signals.analog),
                after=scheme.for_whole_records(unknowns_of(after), signals.analog),
                margin=self._margin,
                widening=widening,
            )
        return date_along_courses(
            self._run,
            stretch,
            guess,
            before=Side(objective_behind(before), unknowns_of(before)),
            after=Side(objective_behind(after), unknowns_of(after)),
            margin=self._margin,
            widening=widening,
        )

    def _objective(self, stretch: range) -> Objective:
        return Objective(self._scheme, (self._run.during(stretch),))


def _widening(before: Estimate, after: Estimate) -> float:
    """The residuals' power at low frequencies over their variance, if they are coloured."""
    if not (before.coloured or after.coloured):
        return 1.0
    rows = [row for e in (before, after) for piece in evidence_of(e).residuals for row in piece]
    pieces = [row[~np.isnan(row)] for row in rows if not np.isnan(row).all()]
    polynomial, innovation_variance = burg(pieces, _MOST_COLOUR_ORDER)
    variance = np.mean(np.concatenate(pieces) ** 2)
    return max(1.0, float(innovation_variance / polynomial.sum() ** 2 / variance))
