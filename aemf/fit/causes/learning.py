"""Learn every candidate's healthy value from healthy runs, and how it varies between them.

A real unit is off its drawing in all its parameters, and no data tells them all apart. So this is a
mixed model. In run i, about the mean μ::

    r[i](μ) = E[i] diag(w) z[i] + noise,    μ ~ N(0, diag(s²)),    z[i] ~ N(0, I)

The prior s says how far a unit may be off its drawing. The wander w is that of the largest
restricted likelihood, by MacKay's rule: ``w² ← w² Σ ẑ² / Σ (1 − var z)``.

All runs are linearised at μ. At their own values each would hide other directions, and their
differences would seem to tell what no data can.

H. D. Patterson and R. Thompson, *Recovery of inter-block information when block sizes are unequal*,
1971.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from aemf.base.types import TINY, Array
from aemf.baseline.contents import HealthyCandidates, NoiseLevels
from aemf.baseline.spread import squared_quantile
from aemf.fit.causes import misfit, onsets
from aemf.fit.causes.candidates import CandidateTable
from aemf.fit.causes.regression import RecordRegression
from aemf.fit.causes.start import ANY_OFFSET, candidates_of, first_regression, healthy_trial
from aemf.fit.causes.trial import PRECISELY, Trial
from aemf.fit.descent import Fit
from aemf.fit.noise import fit_colour, fit_noise
from aemf.generators.scheme import Problem
from aemf.likelihood.choice import likelihood_of
from aemf.likelihood.interface import Likelihood
from aemf.likelihood.run import Run
from aemf.models.noise import NoiseModel
from aemf.numerics.least_squares import Domain, Options, best_step, least_squares
from aemf.numerics.lti import r_factor

#: How far a unit is off its drawing, in natural sizes; and a first guess of the wander, in those.
_OFF_THE_DRAWING, _FIRST_WANDER = 0.1, 0.1
#: The descents at most, and the turns of MacKay's rule before each. More turns would give the
#: wander of a few runs to a few candidates, and leave others that fit them as well with none.
_MOST_DESCENTS, _TURNS = 3, 6
#: A step of a few standard errors is exact to first order, and needs no checking.
_DESCENT = Options(tolerance=30.0, acceptable=100.0, most_trials=4, most_failures=3)
#: The noise is fitted on so many runs.
_RUNS_FOR_NOISE = 3
#: The wander is widened so that a normal variable has the quantile of Student's t at this rate.
_RATE = 0.01
#: The variances that the best of all times and candidates removes from white noise, as a rule.
_BY_CHANCE = 14.0


def learn_candidates(
    problem: Problem, runs: Sequence[Run], offsets: Array, wander: Array
) -> HealthyCandidates:
    """From each run's listed offsets, and the wander that the listed faults have shown."""
    # The listed faults' noise took in the error of all other parameters, so begin without it.
    candidates = CandidateTable(replace(problem, noise=NoiseModel.stated(problem.noise.sources)))
    natural_sizes = candidates.natural_sizes(runs)
    places = [candidates.scheme.problem.offsets.index(label) for label in problem.offsets]
    prior = _OFF_THE_DRAWING * np.array([natural_sizes[x] for x in candidates.constants])
    start, prior[places] = (
        np.zeros(len(prior)),
        ANY_OFFSET * (prior[places] + np.abs(offsets).max(0)),
    )
    start[places] = candidates.signs[places] * offsets.mean(0)

    least = np.zeros(len(prior))
    least[candidates.in_model][: len(wander)] = wander

    model = _MixedModel.of(candidates, runs[:_RUNS_FOR_NOISE], start, prior, least).fitted()
    trials = _as_new_runs(problem, runs[:_RUNS_FOR_NOISE], model.healthy())
    candidates = CandidateTable(replace(problem, noise=_noise_of(trials)))
    healthy = _MixedModel.of(candidates, runs, model.values, prior, least).fitted().healthy()
    trials = _as_new_runs(problem, runs, healthy)
    return healthy._replace(
        noise_ratios=np.array([misfit.noise_ratio(trial) for trial in trials]),
        patterns=np.maximum([misfit.patterns(trial) for trial in trials], 0),
        inflation=max(*(_most_gain(trial) / _BY_CHANCE for trial in trials), 1.0),
    )


@dataclass(frozen=True, eq=False)
class _MixedModel:
    """At one μ, which is its `values`. It is the optimiser's `LocalModel`."""

    likelihoods: Sequence[Likelihood]
    regressions: Sequence[RecordRegression]
    #: Each run's R factor of ``[E r]``.
    factors: Array
    prior: Array
    least_wander: Array
    wander: Array
    #: Of the residual.
    variance: float = 1.0

    cost_unit = 1.0

    @classmethod
    def of(
        cls,
        candidates: CandidateTable,
        runs: Sequence[Run],
        values: Array,
        prior: Array,
        least_wander: Array,
    ) -> "_MixedModel":
        likelihoods, regressions = zip(*(first_regression(candidates, x, values) for x in runs))
        return cls(
            likelihoods, regressions, _factors(regressions), prior, least_wander, least_wander
        )

    def fitted(self) -> "_MixedModel":
        """The wander and μ by turns."""
        model = self._with_likeliest_wander()
        for _ in range(_MOST_DESCENTS):
            moved = least_squares(lambda x, near: near._at(x), model, self._domain, _DESCENT).last
            if moved is model:
                break
            model = moved._with_likeliest_wander()
        return model

    def healthy(self) -> HealthyCandidates:
        """Without what the runs leave, which is yet to be seen."""
        candidates, count = self.regressions[0].candidates, len(self.regressions)
        step = best_step(self, self._domain, Options.first_radius)
        mean = step.values if step.fall < _DESCENT.acceptable else self.values
        widening = squared_quantile(max(count - 1, 1), _RATE) / special.chdtri(1, _RATE)
        root = np.linalg.inv(self.step_equations[:, :-1])
        return HealthyCandidates(
            names=tuple(candidate.name for candidate in candidates.constants),
            values=mean,
            of_runs=mean + self.wander * self._z()[0],
            covariance=np.diag(widening * self.wander**2) + root @ root.T,
            noise=NoiseLevels.of(candidates.scheme.noise, candidates.problem.model),
            noise_ratios=np.full(count, self.variance),
            patterns=np.zeros((count, 0)),
            inflation=1.0,
        )

    @property
    def values(self) -> Array:
        return self.regressions[0].values

    @cached_property
    def step_equations(self) -> Array:
        return self._of_mean[:-1]

    @property
    def cost(self) -> float:
        return float(np.sum(self._of_mean[:, -1] ** 2))

    def fall_from(self, other: "_MixedModel") -> float:
        pairs = zip(self.regressions, other.regressions)
        change = np.mean(
            [new.linearization.log_det_beside(old.linearization) for new, old in pairs]
        )
        return float(other.cost - self.cost * np.exp(min(float(change), 100)))

    def is_negligible(self, fall: float, tolerance: float) -> bool:
        return fall <= tolerance

    @cached_property
    def _triangles(self) -> Array:
        """Each run's R factor, for the unknowns z and the step of μ."""
        count, size = len(self.factors), len(self.prior)
        rows = np.concatenate([self.factors[..., :-1] * self.wander, self.factors], axis=2)
        of_prior = np.tile(np.eye(size, 2 * size + 1), (count, 1, 1))
        whitened = np.concatenate([rows / np.sqrt(self.variance), of_prior], axis=1)
        return np.asarray(np.linalg.qr(whitened, "r"))

    @cached_property
    def _of_mean(self) -> Array:
        """With z eliminated, the rows that are left speak of μ alone."""
        size = len(self.prior)
        of_runs = self._triangles[:, size:, size:].reshape(-1, size + 1)
        return r_factor(
            np.vstack([of_runs, np.c_[np.eye(size), -self.values] / self.prior[:, None]])
        )

    def _z(self) -> tuple[Array, Array]:
        """Each run's after the next step, and its variance."""
        size, root = len(self.prior), np.linalg.inv(self.step_equations[:, :-1])
        inverses = np.linalg.inv(self._triangles[:, :size, :size])
        by_mean, unmoved = np.split(inverses @ self._triangles[:, :size, size:], [size], axis=2)
        z = unmoved[..., 0] - by_mean @ (root @ self.step_equations[:, -1])
        return z, (inverses**2).sum(2) + ((by_mean @ root) ** 2).sum(2)

    def _with_likeliest_wander(self) -> "_MixedModel":
        """A single run shows none."""
        solved = [regression.linearization for regression in self.regressions]
        dof = max(sum(each.dof for each in solved), 1)
        # The noise is what is left if each run may be anywhere within the prior.
        loose = replace(self, wander=self.prior, variance=sum(x.cost for x in solved) / dof + TINY)
        for _ in range(2):
            left = loose.variance * np.sum(loose._triangles[:, len(self.prior) :, -1] ** 2)
            loose = replace(
                loose, variance=(left + sum(x.error_energy for x in solved)) / dof + TINY
            )
        model = replace(loose, wander=0 * self.prior)
        if len(solved) == 1:
            return model
        model = replace(model, wander=_FIRST_WANDER * self.prior)
        for _ in range(_TURNS):
            z, variances = model._z()
            growth = np.sqrt((z**2).sum(0) / np.maximum((1 - variances).sum(0), 1e-9))
            model = replace(
                model,
                wander=np.maximum(np.minimum(growth * model.wander, self.prior), self.least_wander),
            )
        return model

    def _at(self, values: Array) -> "_MixedModel | None":
        try:
            moved = [
                RecordRegression(x.candidates, likelihood, values, {}, x.linearization.warm_start)
                for x, likelihood in zip(self.regressions, self.likelihoods)
            ]
        except ValueError:  # the model has no sound filter there
            return None
        if not all(regression.linearization.feasible for regression in moved):
            return None
        return replace(self, regressions=moved, factors=_factors(moved))

    @property
    def _domain(self) -> Domain:
        own, size = self.regressions[0].candidates.scheme.parameters.domain, len(self.prior)

        def padded(values: Array, rest: float) -> Array:
            return np.r_[values, np.full(size - len(values), rest)]

        lower, upper = padded(own.lower, -np.inf), padded(own.upper, np.inf)
        scales, zeros = padded(own.scales, 0), padded(own.zeros, np.nan)
        return Domain(scales, lower, upper, zeros, free=np.ones(size, bool))


def _factors(regressions: Sequence[RecordRegression]) -> Array:
    factors = []
    for regression in regressions:
        columns = np.concatenate([regression.healthy_columns, regression.residual[None]])
        rows = columns.reshape(len(columns), -1).T
        factors.append(r_factor(np.vstack([rows, np.zeros((len(columns), len(columns)))])))
    return np.array(factors)


def _as_new_runs(problem: Problem, runs: Sequence[Run], healthy: HealthyCandidates) -> list[Trial]:
    """Each with its own values fitted exactly."""
    candidates = candidates_of(problem, healthy)
    return [
        healthy_trial(candidates, [x], healthy, candidates.all).descended(PRECISELY) for x in runs
    ]


def _most_gain(trial: Trial) -> float:
    """The variances that any cause with a time removes: in a healthy run, by the model's error."""
    candidates, target = trial.setting.candidates, trial.leftover
    proposals = onsets.with_times(trial, candidates.all, target)
    proposals += [onsets.noisy_sensor(trial, x, target) for x in candidates.of_kind("noise")]
    return float(max(x.gain for x in proposals) / trial.setting.judge.variance(target @ target))


def _noise_of(trials: Sequence[Trial]) -> NoiseModel:
    """While their values stay as they are."""
    scheme, fits = trials[0].setting.candidates.scheme, []
    solved = [trial.regressions[0].linearization for trial in trials]
    together = likelihood_of(scheme, [each.runs[0].run for each in solved], for_colour=True)
    for run, there in zip(together.runs, solved):
        likelihood = together.with_runs([run])
        fit = Fit.starting_at(likelihood, likelihood.linearize(there.values, there.warm_start))
        fits.append(fit.holding(*range(len(there.values))))
    return fit_colour(fit_noise(fits)).scheme.noise
