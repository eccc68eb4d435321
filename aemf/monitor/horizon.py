"""Moving-horizon estimation: fit each window from where the last one's fit ended.

A window shares all but a hop of its samples with the last, so one Gauss–Newton step usually does.
That step is then judged as a linear plant's window is.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError, warn
from aemf.base.types import Array
from aemf.fit.descent import CLOSE, MISFIT, Fit
from aemf.fit.disturbances import follows_the_inputs, slowed, with_likeliest_rates
from aemf.fit.homotopy import approached
from aemf.likelihood.choice import likelihood_of
from aemf.likelihood.interface import Likelihood
from aemf.likelihood.linearization import Linearization
from aemf.likelihood.run import Run, Samples
from aemf.monitor.regression import Solutions
from aemf.monitor.setup import Setup
from aemf.monitor.window import ErrorModel, Residuals, WindowTotals, salvage
from aemf.numerics.least_squares import Options

#: A step is taken on trust if it gains up to this many noise variances for each unknown.
_TRUSTED_GAIN = 2.0
#: Trials in one window at most, which bounds the time of an update; and after a fresh start.
_TRIALS, _FIRST_TRIALS = 3, 12
#: The disturbances' rates are fitted anew if a window leaves this many times what they last did.
_OTHER_RATES = 1.5


class WindowFit(NamedTuple):
    """Of one window."""

    solutions: Solutions
    gramian: Array  # of the regressors


class Horizon:
    """Windows must come in order."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._scheme, self._window = setup, setup.scheme, setup.memory.length
        self._states = setup.scheme.model.order + len(setup.scheme.noise.drifts)
        self._last: Fit | None = None
        self._unknowns = len(setup.scheme.parameters)
        self._inflation = 1.0
        #: The residual's variance over the stated: the least since a start, and at the last rates.
        self._usual_ratio = self._ratio_at_rates = 1.0
        #: The first samples of the windows from which a fresh start and new rates are due again.
        self._next_start = self._next_rates = 0
        self._warned = False

    def fit(self, first: int, samples: Samples) -> WindowFit:
        """The window that begins with sample `first`."""
        run = Run.of_samples(self._scheme, samples, first)
        with np.errstate(all="ignore"):  # what is not determined is NaN
            fit = self._from_the_last(run)
            just_lost = fit is None and self._last is not None
            if just_lost or (first >= self._next_start and self._is_lost(fit)):
                fit, self._usual_ratio = self._restarted(run, fit), np.inf
            if fit is not None:
                self._usual_ratio = min(self._usual_ratio, max(fit.linearization.noise_ratio, 1))
            if fit is not None and self._needs_rates(fit):
                fit = self._with_new_rates(fit)
            self._last = fit
            return self._nothing() if fit is None else self._judged(fit.linearization)

    def _from_the_last(self, run: Run) -> Fit | None:
        if self._last is None:
            return None
        (before,) = self._last.likelihood.runs
        likelihood = self._last.likelihood.with_runs([run.with_bursts_of(before)])
        return self._descended(self._last, likelihood, _TRIALS)

    def _descended(self, near: Fit, likelihood: Likelihood, trials: int) -> Fit | None:
        """None where no trajectory of the model stays near the readings."""
        start = near.moved(near.values.copy(), likelihood, at_rest=True)
        if start is None or start.linearization.dof < 1:
            return None
        # Moving a parameter by a factor of e costs one variance. That keeps the point of
        # linearisation sound while the plant rests, and takes no part in the estimate.
        parameters = likelihood.parameters.with_prior(
            self._inflation * start.linearization.variance
        )
        options = Options(
            tolerance=_TRUSTED_GAIN * len(parameters) * self._inflation, most_trials=trials
        )
        return replace(start, parameters=parameters).descended(options)

    def _is_lost(self, fit: Fit | None) -> bool:
        if fit is None:
            return True
        misfit = fit.linearization.noise_ratio > MISFIT * self._usual_ratio
        return misfit and fit.linearization.unexplained > CLOSE

    def _restarted(self, run: Run, fit: Fit | None) -> Fit | None:
        """The better of a fit and one from the healthy model."""
        readings = len(run) * len(run.outputs) - run.lost_outputs.sum()
        if readings < self._least_readings:
            return fit
        self._next_start = run.first + self._window // 2
        try:
            start = approached(
                likelihood_of(self._scheme, [run]), near_healthy=True, may_be_pushed=False
            )
        except ValueError as error:
            if isinstance(error, AemfError) and not self._warned:
                self._warned = True
                warn(f"The window from t = {run.first * run.dt:g} cannot be fitted. {error}")
            return fit
        fresh = self._descended(start, start.likelihood, _FIRST_TRIALS)
        if fresh is None or (fit and fit.linearization.least_cost <= fresh.linearization.cost):
            return fit
        self._next_rates = run.first
        return fresh

    def _needs_rates(self, fit: Fit) -> bool:
        if not self._scheme.fitted_drifts or fit.linearization.noiseless:
            return False
        misfit = fit.linearization.noise_ratio > _OTHER_RATES * self._ratio_at_rates
        return misfit or fit.likelihood.runs[0].first >= self._next_rates

    def _with_new_rates(self, fit: Fit) -> Fit:
        fit = self._descended(fit, with_likeliest_rates(fit), _TRIALS) or fit
        if follows_the_inputs(fit.linearization):
            slow = slowed(fit)
            fit = self._descended(slow, slow.likelihood, _TRIALS) or fit
        self._next_rates = fit.likelihood.runs[0].first + self._window
        self._ratio_at_rates = fit.linearization.noise_ratio
        return fit

    @property
    def _least_readings(self) -> int:
        return 2 * (self._states + self._unknowns)

    def _judged(self, linearization: Linearization) -> WindowFit:
        (solved,), values = linearization.runs, linearization.values
        residuals = Residuals(self._setup.channels, self._states, self._setup.channels)
        errors = ErrorModel(self._setup, residuals, values)
        from_zero = np.eye(len(values) + 1)  # the target is r + E values, as a linear plant's is
        from_zero[:-1, -1] = values
        factor = solved.factor @ from_zero
        gramian = factor.T @ factor
        if linearization.noiseless:  # the steps' error never averages out
            gramian[-1, -1] += linearization.error_energy * linearization.dof
        columns = np.nan_to_num(innovation_columns(linearization))
        step = np.linalg.lstsq(solved.factor[:-1, :-1], solved.factor[:-1, -1], rcond=None)[0]
        inflation = errors.inflation((columns @ np.r_[-step, 1]).T[None])
        sums = WindowTotals(*np.array([[solved.signal_energy], [solved.dof], [self._window]]))
        found = salvage(errors, gramian[None], sums, inflation, values)
        self._inflation = inflation.item()
        return WindowFit(Solutions.of(found, inflation), gramian[:-1, :-1])

    def _nothing(self) -> WindowFit:
        count = self._unknowns
        return WindowFit(Solutions.none(count), np.zeros((count, count)))


def innovation_columns(linearization: Linearization) -> Array:
    """The regressors and the residual of one run, ``(samples, outputs, columns)``; or NaN."""
    (solved,) = linearization.runs
    shape = len(solved.run), solved.run.output_count, len(linearization.values) + 1
    columns = np.full(shape, np.nan)
    for segment, found in zip(solved.segments, solved.innovations):
        columns[segment.rows, : found.columns.shape[1]] = found.columns.T
    return columns
