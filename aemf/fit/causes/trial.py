"""Fit one explanation exactly: the sizes of its causes, and each record's healthy values.

A healthy rig's values in one record are ``θ = mean + L z``, where z is standard normal. So the cost
is ``‖r‖² + σ² ‖z‖²``, and whatever the rig's usual spread can explain is no evidence for a cause.
For a relative value, θ is a logarithm: the valleys along which products stay the same are straight.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from aemf.base.types import Array
from aemf.fit.causes.candidates import CandidateTable, Cause
from aemf.fit.causes.evidence import WIDEST, Scoring, SizeFits
from aemf.fit.causes.regression import RecordRegression
from aemf.likelihood.interface import Likelihood
from aemf.numerics.least_squares import Domain, Options, best_step, least_squares
from aemf.numerics.lti import r_factor

#: Every explanation gets the first; one that is still in the running then gets the second.
ROUGHLY = Options(tolerance=1.0, least_share=0.2, most_trials=6, most_failures=3)
PRECISELY = Options(tolerance=1.0, acceptable=2.0, most_trials=12, most_failures=4)
#: For the trust region, a standard deviation of the healthy values is this relative change.
_HEALTHY_SCALE = 0.03
#: A stuck sensor's readings cost as much as usual ones, and so many standard deviations more.
_MARGIN = 4.0
#: Fewer values of the residual do not show its level.
_LEAST_DOF = 20
#: A descent that stalls, as at a whole sample of delay, is near enough within so many variances.
_NEAR_ENOUGH = 9.0


@dataclass(frozen=True, eq=False)
class Setting:
    """Some records, and what is known of the rig before they are explained."""

    candidates: CandidateTable
    likelihoods: Sequence[Likelihood]  # one for each record
    spread_root: Array  # L
    #: σ²: the variance of the residual that the priors are weighed against.
    noise_variance: float
    scoring: Scoring

    def regression(
        self, record: int, sizes: dict[Cause, float], z: Array, near: RecordRegression
    ) -> RecordRegression:
        values = self.candidates.healthy + self.spread_root @ z
        values[self.candidates.relative] = np.expm1(values[self.candidates.relative])
        warm = near.linearization.warm_start
        return RecordRegression(self.candidates, self.likelihoods[record], values, sizes, warm)


class Rival(NamedTuple):
    """What is kept of an explanation."""

    sizes: dict[Cause, float]
    stderr: dict[Cause, float]
    #: The logarithm of its probability, up to a constant.
    score: float
    #: −2 log L, up to a constant, if it was fitted exactly.
    deviance: float = np.inf
    #: What it leaves of each record's residual, if it was fitted exactly.
    leftovers: list[Array] | None = None


@dataclass(frozen=True, eq=False)
class Trial:
    """An explanation at one point. It is the optimiser's `LocalModel`."""

    setting: Setting
    #: The size of each cause; 0 for one that has none.
    sizes: dict[Cause, float]
    z: Array  # (records, directions)
    regressions: Sequence[RecordRegression]
    #: Of the residual's covariance, from that of the healthy rig; without any noisy sensor's part.
    log_det: float = 0.0

    def with_causes(self, more: dict[Cause, float]) -> "Trial | None":
        """At these first sizes. None if the model fails there."""
        sizes = self.sizes | more
        if not any(size or cause.changes_the_likelihood for cause, size in more.items()):
            return replace(self, sizes=sizes)
        return self._at(sizes, self.z)

    def descended(self, options: Options) -> "Trial":
        def linearize(values: Array, near: Trial) -> Trial | None:
            sizes, z = np.split(values, [len(self.sized)])
            return near._at(self.sizes | dict(zip(self.sized, sizes)), z.reshape(self.z.shape))

        return least_squares(linearize, self, self._domain, options).last

    def rival(self) -> Rival:
        """After a last step, if that is too small to need checking.

        It gets no credit for what lies beyond a bound, or beyond a descent that did not end.
        """
        values, cost = self.values, self.cost + self._cost_of_stuck_readings
        step = best_step(self, self._domain, Options.first_radius)
        if self.is_negligible(step.fall, _NEAR_ENOUGH):
            values, cost = step.values, cost - step.fall
        deviance = self.setting.scoring.deviance
        unearned = max(float(deviance(cost) - deviance(self.fit.costs[0])), 0)
        stderr = np.sqrt(self.fit.covariances[0].diagonal())
        return Rival(
            sizes=self.sizes | dict(zip(self.sized, values.tolist())),
            stderr=dict(zip(self.sized, stderr.tolist())),
            score=self.promised_score - unearned / 2,
            deviance=float(self._deviances(max(cost, self.fit.costs[0]))),
            leftovers=self.over_the_rows(self.leftover),
        )

    @property
    def sized(self) -> list[Cause]:
        return [cause for cause in self.sizes if cause.has_size]

    @property
    def dof(self) -> float:
        return sum(regression.linearization.runs[0].dof for regression in self.regressions)

    # What it shows.

    def apart_from_healthy(self, columns: Sequence[Array]) -> Array:
        """Each record's ``(count, channels, rows)``, less all that its healthy values explain.

        They are joined to ``(count, values)``, with the prior's values after each record's own.
        """
        flat = [
            x.reshape(len(x), regression.residual.size)
            for x, regression in zip(columns, self.regressions)
        ]
        return np.hstack([self._projected(i, x, 0 * self.z[i]) for i, x in enumerate(flat)])

    def columns(self, causes: Sequence[Cause]) -> Array:
        return self.apart_from_healthy([each.columns(causes) for each in self.regressions])

    def over_the_rows(self, values: Array) -> list[Array]:
        """The reverse of the joining: each record's ``(channels, rows)``."""
        shapes = [regression.residual.shape for regression in self.regressions]
        ends = np.cumsum([np.prod(shape) + self.z.shape[1] for shape in shapes])
        parts = zip(np.split(values, ends[:-1]), shapes)
        return [part[: np.prod(shape)].reshape(shape) for part, shape in parts]

    @cached_property
    def own_columns(self) -> Array:
        return self.columns(self.sized)

    @cached_property
    def target(self) -> Array:
        """What the causes have to explain: the residual, if their sizes were 0."""
        return self._residual + self.values[: len(self.sized)] @ self.own_columns

    @cached_property
    def leftover(self) -> Array:
        """The residual at the best sizes."""
        return self.target - self.fit.sizes[0] @ self.own_columns

    @cached_property
    def fit(self) -> SizeFits:
        everything = np.arange(len(self.sized))[None]
        return self.size_fits(self.sized, self.own_columns, everything)

    def size_fits(self, causes: Sequence[Cause], columns: Array, sets: Array) -> SizeFits:
        """Of the `target` by sets of any causes, to first order."""
        rows = np.vstack([columns, self.target])
        gramian = rows @ rows.T
        gramian[-1, -1] += self._cost_of_stuck_readings
        variance = self.setting.noise_variance
        return SizeFits.of(self.setting.scoring, causes, gramian, sets, noise_variance=variance)

    def log_likelihoods(self, fits: SizeFits) -> Array:
        """The marginal ones, of explanations that keep any stuck or noisy sensor of this one."""
        deviances = self._deviances(fits.costs)
        of_healthy = sum(np.log(np.abs(R.diagonal())).sum() for _, R in self._healthy_bases)
        return np.asarray(fits.log_factors - deviances / 2 - of_healthy)

    @cached_property
    def promised_score(self) -> float:
        """The logarithm of its probability, up to a constant, if the regression were exact."""
        scoring = self.setting.scoring
        prior = scoring.log_prior_of_count(len(self.sizes)) + sum(
            map(scoring.log_prior, self.sizes)
        )
        return float(self.log_likelihoods(self.fit)[0] + prior)

    def admits(self, cause: Cause, size: float) -> bool:
        """Whether that size is within the bounds, and keeps a parameter's sign."""
        _, lower, upper, zero = self._range(cause)
        return lower <= size <= upper and not size / zero > 1

    # For the optimiser.

    @cached_property
    def values(self) -> Array:
        return np.r_[[self.sizes[cause] for cause in self.sized], self.z.ravel()]

    @cached_property
    def step_equations(self) -> Array:
        count, width, rows = len(self.sized), self.z.shape[1], []
        for i, regression in enumerate(self.regressions):
            own = [regression.columns(self.sized), self._on_z[i], regression.residual[None]]
            factor = r_factor(
                np.vstack([x.reshape(len(x), regression.residual.size) for x in own]).T
            )
            rows.append(np.zeros((len(factor), len(self.values) + 1)))
            rows[-1][:, np.r_[:count, count + i * width + np.arange(width), -1]] = factor
        prior = self._prior_weights[:, None] * np.c_[np.eye(len(self.values)), -self.values]
        return r_factor(np.vstack([*rows, prior]))[:-1]

    @cached_property
    def cost(self) -> float:
        of_priors = np.sum((self._prior_weights * self.values) ** 2)
        return float(sum(np.sum(x.residual**2) for x in self.regressions) + of_priors)

    @property
    def cost_unit(self) -> float:
        return float(self.setting.scoring.variance(self.cost))

    def fall_from(self, other: "Trial") -> float:
        growth = np.exp(min((self.log_det - other.log_det) / self.setting.scoring.dof, 100))
        return float(other.cost - self.cost * growth)

    def is_negligible(self, fall: float, tolerance: float) -> bool:
        return fall <= tolerance * self.cost_unit

    def _deviances(self, costs: Array | float) -> Array:
        noisy = sum(regression.noise_log_det for regression in self.regressions)
        of_all = self.setting.scoring.dof / max(self.dof, 1)  # stuck readings count as usual ones
        return self.setting.scoring.deviance(costs, of_all * (self.log_det + noisy))

    def _at(self, sizes: dict[Cause, float], z: Array) -> "Trial | None":
        try:
            moved = [
                self.setting.regression(i, sizes, z[i], x) for i, x in enumerate(self.regressions)
            ]
        except ValueError:  # the model has no sound filter there
            return None
        if not all(regression.linearization.feasible for regression in moved):
            return None
        log_det = self.log_det
        for new, old in zip(moved, self.regressions):
            (run,), (before,) = new.linearization.runs, old.linearization.runs
            if run.run.missing_count == before.run.missing_count:  # else the two do not compare
                log_det += run.dof * new.linearization.log_det_beside(old.linearization)
        return Trial(self.setting, sizes, z, moved, log_det)

    def _range(self, cause: Cause) -> tuple[float, float, float, float]:
        """As in `Domain`: its scale, its bounds and its zero."""
        candidate = cause.candidate
        if candidate.is_in_the_model:
            assert candidate.place is not None
            row = self.setting.candidates.scheme.parameters.rows[candidate.place]
            return row.scale, row.lower, row.upper, row.zero
        scale = (
            1 / self.setting.scoring.natural_sizes[candidate] if candidate.kind == "delay" else 0.0
        )
        return scale, -np.inf, np.inf, np.nan

    @cached_property
    def _domain(self) -> Domain:
        healthy = [(_HEALTHY_SCALE, -np.inf, np.inf, np.nan)] * self.z.size
        ranges = np.reshape([*map(self._range, self.sized), *healthy], (-1, 4))
        scales, lower, upper, zeros = ranges.T
        return Domain(scales, lower, upper, zeros, free=np.ones(len(ranges), bool))

    @cached_property
    def _prior_weights(self) -> Array:
        widths = [WIDEST * self.setting.scoring.natural_sizes[x.candidate] for x in self.sized]
        return np.sqrt(self.setting.noise_variance) / np.r_[widths, np.ones(self.z.size)]

    @cached_property
    def _on_z(self) -> list[Array]:
        root, relative, found = self.setting.spread_root, self.setting.candidates.relative, []
        for regression, z in zip(self.regressions, self.z):
            derivatives = np.exp(np.where(relative, root @ z, 0))
            found.append(np.tensordot(root.T * derivatives, regression.healthy_columns, 1))
        return found

    @cached_property
    def _healthy_bases(self) -> list[tuple[Array, Array]]:
        """Q and R of each record's regressors of z, with the prior's rows below them."""
        prior = np.sqrt(self.setting.noise_variance) * np.eye(self.z.shape[1])
        flat = [
            x.reshape(len(x), each.residual.size) for x, each in zip(self._on_z, self.regressions)
        ]
        return [np.linalg.qr(np.vstack([columns.T, prior])) for columns in flat]

    def _projected(self, record: int, rows: Array, z: Array) -> Array:
        prior, (Q, _) = -np.sqrt(self.setting.noise_variance) * z, self._healthy_bases[record]
        rows = np.hstack([rows, np.tile(prior, (len(rows), 1))])
        return rows - rows @ Q @ Q.T

    @cached_property
    def _residual(self) -> Array:
        flat = [regression.residual.reshape(1, -1) for regression in self.regressions]
        return np.hstack([self._projected(i, x, self.z[i]) for i, x in enumerate(flat)])[0]

    @cached_property
    def _cost_of_stuck_readings(self) -> float:
        """They are a constant and noise. Leaving them out must gain nothing where they did fit."""
        scoring, scatters = self.setting.scoring, []
        for cause, regression in product(self.sizes, self.regressions):
            if cause.candidate.kind == "stuck" and cause.candidate.is_sensor:
                sensor, solved = cause.candidate.signal, regression.linearization.runs[0]
                readings = regression.run.signals[sensor][cause.start : cause.stop]
                scatters.append(readings.var() * len(readings) * solved.output_gains[sensor] ** 2)
        if not scatters:
            return 0.0
        lost, usual = (
            max(scoring.dof - self.dof, 0),
            self.setting.noise_variance / scoring.inflation,
        )
        if self.dof >= _LEAST_DOF:
            usual = float(self._residual @ self._residual) / self.dof
        return float(max(lost * usual, sum(scatters)) + _MARGIN * np.sqrt(2 * lost) * usual)
