"""How far a healthy rig's estimates scatter, and the margins that a test must leave for it.

An estimate's own variance C says how well its data fixes the faults. A healthy rig's estimates
scatter by more: between runs, and between the windows of one run. Along any fixed direction in the
faults, a new estimate lies from the healthy value with the variance::

    S (1 + h)  +  (C − C̄)₊  +  (κ − 1) C + W

S is the sample variance of the runs' estimates, and C̄ the mean of their own variances, which S
already holds. The leverage h is the healthy value's variance over S: 1/n for a mean of n runs, and
more where it follows conditions. κ and W are what windows of that length showed beyond their own
variance.

S and the windows' part are learnt from few samples. So each part is multiplied by the square of its
own quantile of Student's t before they are added. By Banerjee's inequality for the Behrens–Fisher
problem, the sum is exceeded no more often than each part. Where S dominates, it is Student's
prediction interval: Hotelling's prediction region, taken along one direction at a time.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from aemf.base import checks
from aemf.base.types import TINY, Array

#: Normal scores at which margins are computed, to interpolate p-values between: down to 1e-33.
_SCORES = np.linspace(0.0, 12.0, 97)[1:]
#: Hotelling's region is used if, at this rate, it is no more than so many times as wide as the
#: interval of one fault.
_USUAL_RATE, _MOST_INFLATION = 0.01, 1.35
#: With fewer runs, Student's t is so wide that only a gross change is detected...
FEW_RUNS = 5
#: ...and it already allows for runs that agree by chance. S may then count for this little of C̄;
#: a floor at C̄ itself would put the false-alarm rate well below the stated one.
_FEW_RUNS_FLOOR = 0.1
#: The share of C̄ that keeps a covariance invertible.
_LEAST_SHARE = 1e-9


class WindowSpread(NamedTuple):
    """What windows of one length showed, about the estimate of their own run."""

    length: int
    inflation: float  # κ, 1 or more
    variances: Array  # W, of each fault
    dof: float


class Quantiles(NamedTuple):
    """The squared two-sided quantiles that go with each part of `Variances`."""

    own: float | Array
    runs: float | Array
    windows: float | Array


class Variances(NamedTuple):
    """The parts of the variance, along some directions."""

    own: Array  # (C − C̄)₊
    runs: Array  # S (1 + h)
    least_runs: Array  # C̄ (1 + h): by chance, a few runs can agree better than their noise
    windows: Array

    def margin(self, quantiles: Quantiles) -> Array:
        """The distance from the healthy value that has the quantiles' probability."""
        runs = np.maximum(quantiles.runs * self.runs, quantiles.own * self.least_runs)
        return np.sqrt(quantiles.own * self.own + runs + quantiles.windows * self.windows)


@dataclass(frozen=True, eq=False)
class Spread:
    """What healthy records taught about the scatter of estimates."""

    #: Of S: one less than the runs, unless they follow conditions or have sisters.
    dof: int
    leverage: float  # h
    between_runs: Array  # S, (faults, faults); zero for one run
    within_runs: Array  # C̄
    windows: tuple[WindowSpread, ...]  # by rising length
    run_length: int  # the median, in samples

    @property
    def is_rough(self) -> bool:
        """Whether S is known, but no better than from fewer than `FEW_RUNS` runs."""
        return 0 < self.dof < FEW_RUNS - 1

    def for_samples(self, samples: float) -> "Spread":
        """For a sample time so many times as long. A model's error does not average out."""
        windows = (
            window._replace(
                length=max(round(window.length / samples), 1),
                inflation=1 + (window.inflation - 1) / min(samples, 1),
            )
            for window in self.windows
        )
        length = max(round(self.run_length / samples), 1)
        return replace(self, windows=tuple(windows), run_length=length)

    def of_window(self, length: int) -> WindowSpread:
        """That of the nearest length."""
        if not self.windows:
            return self._no_window_spread
        return min(self.windows, key=lambda window: abs(np.log(window.length / length)))

    def of_record(self, length: int) -> WindowSpread:
        """A record like the healthy runs scatters as they do. A short one scatters like a window.

        After one run alone, its longest windows are all there is to go by.
        """
        like_the_runs = self.dof > 0 and length > self.run_length / 2
        return self._no_window_spread if like_the_runs else self.of_window(length)

    def along_faults(self, own: Array, window: WindowSpread) -> Variances:
        """For each fault. `own` holds their own variances, with the faults on its last axis."""
        within, prediction = self.within_runs.diagonal(), 1 + self.leverage
        return Variances(
            own=np.maximum(own - within, 0),
            runs=prediction * self.between_runs.diagonal(),
            least_runs=prediction * within * (_FEW_RUNS_FLOOR if self.is_rough else 1),
            windows=(window.inflation - 1) * own + window.variances,
        )

    def covariance(self, own: Array, window: WindowSpread) -> Array:
        """Of a new estimate less the healthy values, from its own covariance."""
        return window.inflation * own + self.added_covariance(window)

    def added_covariance(self, window: WindowSpread) -> Array:
        """The part of `covariance` that does not depend on the estimate's own."""
        of_the_mean = self.leverage * (self.wander + self.within_runs)
        return self.wander + of_the_mean + np.diag(window.variances)

    @cached_property
    def wander(self) -> Array:
        """The covariance of the true parameters between runs: S less what noise alone gives.

        Noise is allowed one standard error more than its mean, so that a rig without wander is
        seldom reported to have some. Tests do not rest on this: they use S itself.
        """
        if not self.dof:
            return np.zeros_like(self.within_runs)
        by_chance = self.within_runs.diagonal() * (1 + np.sqrt(2 / self.dof))
        total = np.maximum(self.between_runs.diagonal(), TINY)
        share = np.sqrt(np.maximum(1 - by_chance / total, 0))
        return self.between_runs * np.outer(share, share)

    def quantiles(
        self, rate: float | Array, own_dof: float, window_dof: float | Array
    ) -> Quantiles:
        """For margins that a healthy rig exceeds, on either side, at `rate`."""
        return Quantiles(
            own=squared_quantile(own_dof, rate),
            runs=squared_quantile(max(self.dof, 1), rate),
            windows=squared_quantile(window_dof, rate),
        )

    def p_values(
        self, distances: Array, variances: Variances, own_dof: float, window_dof: float
    ) -> Array:
        """The rate at which each margin equals its distance from the healthy value."""
        scores = np.full(distances.shape, np.nan)
        last_score, last_margin = 0.0, np.zeros(distances.shape)
        for score in _SCORES:
            quantiles = self.quantiles(2 * special.ndtr(-score), own_dof, window_dof)
            margin = variances.margin(quantiles)
            reached = (last_margin <= distances) & (distances < margin)
            share = (distances - last_margin)[reached] / (margin - last_margin)[reached]
            scores[reached] = last_score + share * (score - last_score)
            last_score, last_margin = score, margin
        scores[distances >= last_margin] = last_score
        return 2 * special.ndtr(-scores)

    @property
    def suits_hotelling(self) -> bool:
        """Whether there are runs enough to test all directions at once, at little cost to each.

        Hotelling's region needs more runs than faults, and is vast with only a few more.
        """
        faults, runs = len(self.within_runs), self.dof + 1
        if runs <= faults:
            return False
        squared_radius = self._hotelling_factor * special.fdtri(
            faults, runs - faults, 1 - _USUAL_RATE
        )
        of_one_fault = squared_quantile(runs - 1, rate_for_each(_USUAL_RATE, faults))
        return bool(squared_radius <= _MOST_INFLATION**2 * of_one_fault)

    def hotelling_p_value(self, faults: Array, own: Array, window: WindowSpread) -> float:
        """Of Hotelling's prediction region, for an estimate with the covariance `own`."""
        # (C − C̄)₊, in the coordinates where C̄ is the identity.
        root = np.linalg.cholesky(self.within_runs)
        ratios, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, own).T))
        weaker = (root @ axes * np.maximum(ratios - 1, 0)) @ (root @ axes).T
        covariance = (1 + self.leverage) * self.between_runs + weaker
        covariance += (window.inflation - 1) * own + np.diag(window.variances)
        covariance += _LEAST_SHARE * self.within_runs  # identical runs have no spread at all
        squared_distance = faults @ np.linalg.solve(covariance, faults)
        dof = len(faults), self.dof + 1 - len(faults)
        learnt = special.fdtrc(*dof, squared_distance / self._hotelling_factor)
        # As in `Variances`: a change must stand out from the noise as well.
        by_noise = special.chdtrc(len(faults), faults @ np.linalg.solve(own, faults))
        return float(max(learnt, by_noise))

    @property
    def _hotelling_factor(self) -> float:
        """T² over F."""
        faults = len(self.within_runs)
        return faults * self.dof / (self.dof + 1 - faults)

    @property
    def _no_window_spread(self) -> WindowSpread:
        return WindowSpread(self.run_length, 1.0, np.zeros(len(self.within_runs)), dof=1.0)


def squared_quantile(dof: float | Array, rate: float | Array) -> Array:
    """t² such that Student's t exceeds it, on either side, at `rate`."""
    return special.stdtrit(dof, rate / 2) ** 2


def normal_half_width(confidence: float) -> float:
    """Of a two-sided interval, in standard deviations: 1.96 at 95 %."""
    return float(special.ndtri((1 + checks.probability(confidence, "confidence")) / 2))


def rate_for_each(rate: float, tests: int) -> float:
    """Šidák's rate for each of several two-sided tests, so that any fires at `rate` at most."""
    return float(-np.expm1(np.log1p(-rate) / tests))


def p_value_of_any(p_values: Array) -> Array:
    """The inverse of `rate_for_each`, for the least along the first axis. NaN is no test."""
    tests = np.maximum((~np.isnan(p_values)).sum(0), 1)
    with np.errstate(divide="ignore"):
        return -np.expm1(tests * np.log1p(-np.fmin.reduce(p_values, axis=0)))
