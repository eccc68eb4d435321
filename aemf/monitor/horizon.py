"""Moving-horizon estimation: fit each window from where the last one's fit ended.

A window shares all but a hop of its samples with the last, so one Gauss–Newton step usually does.
That step is then judged as a linear plant's window is.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError, warn
from aemf.base.types import Array
from aemf.data.record import Record
from aemf.estimation.batch.fitting.approach import approached
from aemf.estimation.batch.fitting.gauss_newton import Descent, descend
from aemf.estimation.batch.fitting.quality import CLOSE
from aemf.estimation.batch.fitting.rates import follows_the_inputs, slowed, with_likeliest_rates
from aemf.estimation.batch.solvers.objective import Objective
from aemf.estimation.batch.solvers.regression import Regression
from aemf.estimation.batch.solvers.runs import Run
from aemf.generators.scheme import Scheme
from aemf.likelihood.signals import Signals, Stretch
from aemf.monitor.setup import Setup
from aemf.monitor.solver import Solutions
from aemf.monitor.window import ErrorModel, Residuals, WindowSums, salvage

#: A step is taken on trust if it gains up to this many noise variances for each unknown.
_TRUSTED_GAIN = 2.0
#: Steps in one window at most, which bounds the time of an update; and after a fresh start.
_STEPS, _FIRST_STEPS = 3, 12
#: Moving a parameter by a factor of e costs this many noise variances. That keeps the point of
#: linearisation sound while the plant rests, and takes no part in the estimate.
_TETHER = 1.0
#: A window that leaves this many times the usual variance may be in a local minimum.
_MISFIT = 4.0
#: One that leaves this many times what the last rates of the disturbances did calls for new ones.
_OTHER_RATES = 1.5


class WindowFit(NamedTuple):
    """Of one window."""

    solutions: Solutions
    gramian: Array  # of the regressors
    #: The regressors and the healthy plant's residual, ``(samples, channels, columns)``.
    healthy_columns: Array


class Horizon:
    """Windows must come in order."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._scheme, self._window = setup, setup.scheme, setup.memory.length
        self._states = setup.scheme.model.order + len(setup.scheme.noise.drifts)
        self._last: Descent | None = None
        self._unknowns = len(setup.scheme.unknowns)
        self._widening = 1.0
        #: The residual's variance over the stated: the least since a start, and at the last rates.
        self._usual_ratio = self._ratio_at_rates = 1.0
        #: The first samples of the windows from which a fresh start and new rates are due again.
        self._next_start = self._next_rates = 0
        self._warned = False

    def fit(self, first: int, samples: Stretch) -> WindowFit:
        """The window that begins with sample `first`."""
        run = run_of(self._scheme, samples, first)
        with np.errstate(all="ignore"):  # what is not determined is NaN
            descent = self._from_the_last(run)
            just_lost = descent is None and self._last is not None
            if just_lost or (first >= self._next_start and self._is_lost(descent)):
                descent, self._usual_ratio = self._restarted(run, descent), np.inf
            if descent is not None:
                self._usual_ratio = min(self._usual_ratio, max(descent.regression.noise_ratio, 1))
            if descent is not None and self._needs_rates(descent):
                descent = self._with_new_rates(descent)
            self._last = descent
            return self._nothing() if descent is None else self._judged(descent.regression)

    def _from_the_last(self, run: Run) -> Descent | None:
        if self._last is None:
            return None
        objective = self._last.objective
        (before,) = objective.runs
        bursts = before.bursts
        if bursts is not None:
            bursts = np.r_[bursts[run.first - before.first :], np.ones(len(run))][: len(run)]
        run = replace(run, paths=before.paths, bursts=bursts)
        return self._descended(objective.with_runs([run]), self._last.values, _STEPS)

    def _descended(self, objective: Objective, values: Array, steps: int) -> Descent | None:
        """None where no course of the model stays near the readings."""
        start = replace(objective, tether=0).try_regress(values, doubt_states=True)
        if start is None or start.dof < 1:
            return None
        objective = replace(objective, tether=_TETHER * self._widening * start.variance)
        tolerance = _TRUSTED_GAIN * len(values) * self._widening
        return descend(objective, objective.with_prior(start), tolerance=tolerance, steps=steps)

    def _is_lost(self, descent: Descent | None) -> bool:
        if descent is None:
            return True
        misfit = descent.regression.noise_ratio > _MISFIT * self._usual_ratio
        return misfit and descent.objective.unexplained(descent.regression) > CLOSE

    def _restarted(self, run: Run, descent: Descent | None) -> Descent | None:
        """The better of a fit and one from the healthy model."""
        readings = len(run) * len(run.outputs) - run.lost[: len(run.outputs)].sum()
        if readings < self._least_readings:
            return descent
        self._next_start = run.first + self._window // 2
        try:
            objective, start = approached(Objective(self._scheme, (run,)), may_be_pushed=False)
        except ValueError as error:
            if isinstance(error, AemfError) and not self._warned:
                self._warned = True
                warn(f"The window from t = {run.first * run.dt:g} cannot be fitted. {error}")
            return descent
        fresh = self._descended(objective, start.values, _FIRST_STEPS)
        if fresh is None or (descent and descent.regression.least_cost <= fresh.regression.cost):
            return descent
        self._next_rates = run.first
        return fresh

    def _needs_rates(self, descent: Descent) -> bool:
        if not self._scheme.fitted_drifts or descent.regression.noiseless:
            return False
        misfit = descent.regression.noise_ratio > _OTHER_RATES * self._ratio_at_rates
        return misfit or descent.objective.runs[0].first >= self._next_rates

    def _with_new_rates(self, descent: Descent) -> Descent:
        objective = with_likeliest_rates(descent.objective, descent.regression)
        descent = self._descended(objective, descent.regression.values, _STEPS) or descent
        if follows_the_inputs(descent.regression):
            objective = (slow := slowed(descent)).objective
            descent = self._descended(objective, slow.regression.values, _STEPS) or descent
        self._next_rates = objective.runs[0].first + self._window
        self._ratio_at_rates = descent.regression.noise_ratio
        return descent

    @property
    def _least_readings(self) -> int:
        return 2 * (self._states + self._unknowns)

    def _judged(self, regression: Regression) -> WindowFit:
        (part,), values = regression.parts, regression.values
        residuals = Residuals(self._setup.channels, self._states, self._setup.channels)
        errors = ErrorModel(self._setup, residuals, values)
        from_zero = np.eye(len(values) + 1)  # the target is r + E values, as a linear plant's is
        from_zero[:-1, -1] = values
        factor = part.factor @ from_zero
        gramian = factor.T @ factor
        if regression.noiseless:  # the steps' error never averages out
            gramian[-1, -1] += regression.error_energy * regression.dof
        columns = self._columns(regression)
        step = np.linalg.lstsq(part.factor[:-1, :-1], part.factor[:-1, -1], rcond=None)[0]
        widening = errors.widening((columns @ np.r_[-step, 1]).T[None])
        sums = WindowSums(*np.array([[part.signal_energy], [part.dof], [self._window]]))
        found = salvage(errors, gramian[None], sums, widening, values)
        self._widening = widening.item()
        return WindowFit(Solutions.of(found, widening), gramian[:-1, :-1], columns @ from_zero)

    def _columns(self, regression: Regression) -> Array:
        """Zero where there is no reading."""
        (part,) = regression.parts
        columns = np.zeros((self._window, self._setup.channels, self._unknowns + 1))
        for segment, piece in zip(part.segments, part.pieces):
            columns[segment.rows, : piece.columns.shape[1]] = np.nan_to_num(piece.columns.T)
        return columns

    def _nothing(self) -> WindowFit:
        count = self._unknowns
        columns = np.zeros((self._window, self._setup.channels, count + 1))
        return WindowFit(Solutions.none(count), np.zeros((count, count)), columns)


def run_of(scheme: Scheme, samples: Stretch, first: int = 0) -> Run:
    """Some samples as a record to fit."""
    y, u = np.split(samples.z[:-1], [scheme.sizes.y])
    record = Record(y, u, scheme.dt)
    signals = Signals(record, [*y, *u], list(u), samples.missing, False, len(y))
    return Run(scheme.dt, scheme.problem.input_hold, record, signals, first=first)
