"""Learn every candidate's healthy value from healthy runs, and how it varies between them.

A real unit is off its drawing in all its parameters, and no data tells them all apart. So this is a
mixed model. Run i has the mean ``μ[i] = Mᵀ x[i]``, where x is 1 and the terms of its conditions::

    r[i](μ[i]) = E[i] diag(w) z[i] + noise,    M ~ N(0, diag(s²)),    z[i] ~ N(0, I)

The prior s says how far a unit may be off its drawing. The wander w is that of the largest
restricted likelihood, by MacKay's rule: ``w² ← w² Σ ẑ² / Σ (1 − var z)``.

All runs are linearised at their mean. At their own values each would hide other directions, and
their differences would seem to tell what no data can.

H. D. Patterson and R. Thompson, *Recovery of inter-block information when block sizes are unequal*,
1971.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from aemf.base.types import TINY, Array
from aemf.baseline.contents import Healthy, HealthyCandidates, NoiseLevels
from aemf.baseline.spread import squared_quantile
from aemf.calibration.runs import for_the_noise
from aemf.calibration.sisters import Sisters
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
_DESCENT = Options(
    tolerance=30.0, acceptable=100.0, most_trials=4, most_failures=3, straight_first=False
)
#: Nor does a step of this relative size.
_SHORT_STEP = 0.03
#: The noise is fitted on so many runs at most.
_FEW_RUNS = 3
#: Where sisters show no slope, this share of the prior is left for one.
_LEAST_SLOPE = 1e-3
#: The wander is widened so that a normal variable has the quantile of Student's t at this rate.
_RATE = 0.01
#: The variances that the best of all times and candidates removes from white noise, as a rule.
_BY_CHANCE = 14.0


def learn_candidates(
    problem: Problem, healthy: Healthy, runs: Sequence[Run], sisters: Sisters
) -> HealthyCandidates:
    """For a problem about the healthy rig. Some runs give the noise, and lead the way for all."""
    assert healthy.table is not None
    values, conditions = healthy.table.conditions, healthy.conditions
    terms, shifts = conditions.terms(values), conditions.shifts(values).tolist()
    runs = [replace(run, healthy=tuple(shift)) for run, shift in zip(runs, shifts)]

    def chosen(places: Sequence[int]) -> tuple[list[Run], Array]:
        return [runs[i] for i in places], terms[list(places)]

    candidates = CandidateTable(replace(problem, noise=_first_noise(problem.noise)))
    prior, start = _prior_and_start(candidates, healthy, runs, sisters)
    some = for_the_noise(runs, problem)
    first = chosen(some[:: -(-len(some) // _FEW_RUNS)])
    model = _MixedModel.of(candidates, *first, start, prior).fitted()
    noise = _noise_of(_as_new_runs(problem, *first, model.healthy()))

    candidates = CandidateTable(replace(problem, noise=noise))
    model = _MixedModel.of(candidates, *chosen(some), model.values, prior).fitted()
    if len(some) < len(runs):  # the others move it by little, so one step will do
        model = _MixedModel.of(candidates, runs, terms, model.values, prior).with_likeliest_wander()
    found = model.healthy()
    trials = _as_new_runs(problem, *chosen(for_the_noise(runs, problem, least=2)), found)
    return sisters.candidates_with(
        found._replace(
            noise_ratios=np.array([misfit.noise_ratio(trial) for trial in trials]),
            patterns=np.maximum([misfit.patterns(trial) for trial in trials], 0),
            inflation=max(*(_most_gain(x) / _BY_CHANCE for x in trials[: len(some)]), 1.0),
        )
    )


def _first_noise(listed: NoiseModel) -> NoiseModel:
    """The listed faults' noise took in the error of all other parameters, so begin without it.

    Only a drift's rate stays, since the stated one is a mere guess. The gains would else move to
    make up for it.
    """
    factors = np.ones(len(listed.sources))
    factors[listed.drifts] = listed.factors[listed.drifts]
    return replace(listed, factors=factors, on_states=np.zeros(0), colours=())


class _HealthyPrior(NamedTuple):
    #: s, in the shape of M.
    stds: Array
    most_wander: Array
    #: What the listed faults and any sisters have shown of the wander, with so many runs less one.
    least_wander: Array
    dof: int


def _prior_and_start(
    candidates: CandidateTable, healthy: Healthy, runs: Sequence[Run], sisters: Sisters
) -> tuple[_HealthyPrior, Array]:
    """The start is the listed faults' healthy rig, with the mean of the listed offsets."""
    assert healthy.offset_values is not None
    natural_sizes, offsets = candidates.natural_sizes(runs), healthy.offset_values
    places = [candidates.scheme.problem.offsets.index(label) for label in healthy.offsets]
    sizes = _OFF_THE_DRAWING * np.array([natural_sizes[x] for x in candidates.constants])
    sizes[places] = ANY_OFFSET * (sizes[places] + np.abs(offsets).max(0))
    stds = np.tile(sizes, (1 + len(healthy.conditions.powers), 1))
    # A listed fault may have made up for the other parameters, and must be able to go back.
    listed = candidates.in_model.start + np.arange(len(healthy.faults))
    stds[0, listed] = np.hypot(sizes[listed], healthy.faults / healthy.conditions.units)
    start, least = np.zeros(stds.shape), np.zeros(len(sizes))
    start[0, places] = candidates.signs[places] * offsets.mean(0)

    least[listed] = np.sqrt(healthy.spread.wander.diagonal())
    if theirs := sisters.candidates([candidate.name for candidate in candidates.constants]):
        least = np.maximum(least, np.sqrt(np.mean([x.wander**2 for x in theirs], axis=0)))
        slopes = np.sqrt(np.mean([np.sum(x.coefficients[1:] ** 2, 0) for x in theirs], axis=0))
        stds[1:] = np.maximum(np.hypot(slopes, least), _LEAST_SLOPE * sizes)
    return _HealthyPrior(stds, sizes, least, healthy.spread.dof), start.ravel()


@dataclass(frozen=True, eq=False)
class _MixedModel:
    """At one M, whose rows are its `values`. It is the optimiser's `LocalModel`."""

    values: Array
    #: x, a row for each run.
    design: Array
    likelihoods: Sequence[Likelihood]
    regressions: Sequence[RecordRegression]
    #: Each run's R factor of ``[E r]``.
    factors: Array
    prior: _HealthyPrior
    wander: Array
    #: Of the residual.
    variance: float = 1.0

    cost_unit = 1.0

    @classmethod
    def of(
        cls,
        candidates: CandidateTable,
        runs: Sequence[Run],
        terms: Array,
        values: Array,
        prior: _HealthyPrior,
    ) -> "_MixedModel":
        design = np.c_[np.ones(len(runs)), terms]
        means = design @ values.reshape(prior.stds.shape)
        likelihoods, regressions = zip(*map(partial(first_regression, candidates), runs, means))
        factors = _factors(regressions)
        return cls(values, design, likelihoods, regressions, factors, prior, prior.least_wander)

    def fitted(self) -> "_MixedModel":
        """The wander and M by turns."""
        model = self.with_likeliest_wander()
        for _ in range(_MOST_DESCENTS):
            moved = least_squares(lambda x, near: near._at(x), model, self._domain, _DESCENT).last
            if moved is model:
                break
            model = moved.with_likeliest_wander()
        return model

    def healthy(self) -> HealthyCandidates:
        """Without what the runs leave, which is yet to be seen."""
        candidates, count = self.regressions[0].candidates, len(self.regressions)
        widening = squared_quantile(max(self.prior.dof, 1), _RATE) / special.chdtri(1, _RATE)
        step = whole = best_step(self, self._domain, Options.first_radius)
        if whole.fall > _DESCENT.acceptable:
            step = best_step(self, self._domain, _SHORT_STEP)
        # What is not taken of the last step counts as uncertainty.
        root = np.c_[np.linalg.inv(self.step_equations[:, :-1]), whole.values - step.values]
        return HealthyCandidates(
            names=tuple(candidate.name for candidate in candidates.constants),
            coefficients=step.values.reshape(self.prior.stds.shape),
            uncertainty=root @ root.T,
            wander=self.wander,
            widening=float(widening),
            noise=NoiseLevels.of(replace(candidates.problem, noise=candidates.scheme.noise)),
            noise_ratios=np.full(count, self.variance),
            patterns=np.zeros((count, 0)),
            inflation=1.0,
        )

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
    def _r_factors(self) -> Array:
        """Each run's R factor, for the unknowns z and the step of M."""
        count, size = len(self.factors), len(self.wander)
        rows = np.concatenate([self.factors[..., :-1] * self.wander, self.factors], axis=2)
        of_prior = np.tile(np.eye(size, 2 * size + 1), (count, 1, 1))
        whitened = np.concatenate([rows / np.sqrt(self.variance), of_prior], axis=1)
        on_z, on_mean, rest = np.split(np.linalg.qr(whitened, "r"), [size, 2 * size], axis=2)
        on_rows_of_M = (on_mean * x[:, None, None] for x in self.design.T)
        return np.concatenate([on_z, *on_rows_of_M, rest], axis=2)

    @cached_property
    def _of_mean(self) -> Array:
        """With z eliminated, the rows that are left speak of M alone."""
        size, count = len(self.wander), len(self.values)
        of_runs = self._r_factors[:, size:, size:].reshape(-1, count + 1)
        of_prior = np.c_[np.eye(count), -self.values] / self.prior.stds.reshape(-1, 1)
        return r_factor(np.vstack([of_runs, of_prior]))

    def _z(self) -> tuple[Array, Array]:
        """Each run's after the next step, and its variance."""
        size, root = len(self.wander), np.linalg.inv(self.step_equations[:, :-1])
        inverses = np.linalg.inv(self._r_factors[:, :size, :size])
        by_mean, unmoved = np.split(inverses @ self._r_factors[:, :size, size:], [-1], axis=2)
        z = unmoved[..., 0] - by_mean @ (root @ self.step_equations[:, -1])
        return z, (inverses**2).sum(2) + ((by_mean @ root) ** 2).sum(2)

    def with_likeliest_wander(self) -> "_MixedModel":
        """A single run shows none of its own."""
        solved = [regression.linearization for regression in self.regressions]
        dof, most = max(sum(each.dof for each in solved), 1), self.prior.most_wander
        # The noise is what is left if each run may be anywhere within the prior.
        loose = replace(self, wander=most, variance=sum(x.cost for x in solved) / dof + TINY)
        for _ in range(2):
            left = loose.variance * np.sum(loose._r_factors[:, len(most) :, -1] ** 2)
            loose = replace(
                loose, variance=(left + sum(x.error_energy for x in solved)) / dof + TINY
            )
        if len(solved) == 1:
            return replace(loose, wander=self.prior.least_wander)
        model = replace(loose, wander=_FIRST_WANDER * most)
        for _ in range(_TURNS):
            z, variances = model._z()
            growth = np.sqrt((z**2).sum(0) / np.maximum((1 - variances).sum(0), 1e-9))
            wander = np.maximum(np.minimum(growth * model.wander, most), self.prior.least_wander)
            model = replace(model, wander=wander)
        return model

    def _at(self, values: Array) -> "_MixedModel | None":
        means = self.design @ values.reshape(self.prior.stds.shape)
        try:
            moved = [
                RecordRegression(x.candidates, likelihood, mean, {}, x.linearization.warm_start)
                for x, likelihood, mean in zip(self.regressions, self.likelihoods, means)
            ]
        except ValueError:  # the model has no sound filter there
            return None
        if not all(regression.linearization.feasible for regression in moved):
            return None
        return replace(self, values=values, regressions=moved, factors=_factors(moved))

    @property
    def _domain(self) -> Domain:
        """Gains move in their logarithms too, which keeps valleys straight. Slopes are free."""
        candidates = self.regressions[0].candidates
        own = candidates.scheme.parameters.domain
        own = replace(
            own, zeros=np.where(candidates.relative[candidates.in_likelihood], -1, own.zeros)
        )
        rows, size = self.prior.stds.shape

        def padded(values: Array, rest: float, length: int = rows * size) -> Array:
            return np.r_[values, np.full(length - len(values), rest)]

        lower, upper = padded(own.lower, -np.inf), padded(own.upper, np.inf)
        scales, zeros = np.tile(padded(own.scales, 0, size), rows), padded(own.zeros, np.nan)
        return Domain(scales, lower, upper, zeros, free=np.ones(rows * size, bool))


def _factors(regressions: Sequence[RecordRegression]) -> Array:
    factors = []
    for regression in regressions:
        columns = np.concatenate([regression.healthy_columns, regression.residual[None]])
        rows = columns.reshape(len(columns), -1).T
        factors.append(r_factor(np.vstack([rows, np.zeros((len(columns), len(columns)))])))
    return np.array(factors)


def _as_new_runs(
    problem: Problem, runs: Sequence[Run], terms: Array, healthy: HealthyCandidates
) -> list[Trial]:
    """Each with its own values fitted exactly."""
    trials, tables = [], dict[bytes, CandidateTable]()
    for run, own_terms in zip(runs, terms):
        there, key = healthy.under(own_terms[None]), own_terms.tobytes()
        table = tables[key] = tables.get(key) or candidates_of(problem, there)
        trials.append(healthy_trial(table, [run], there, table.all).descended(PRECISELY))
    return trials


def _most_gain(trial: Trial) -> float:
    """The variances that any cause with a time removes: in a healthy run, by the model's error."""
    candidates, target = trial.setting.candidates, trial.leftover
    proposals = onsets.with_times(trial, candidates.all, target)
    proposals += [onsets.noisy_sensor(trial, x, target) for x in candidates.of_kind("noise")]
    return float(max(x.gain for x in proposals) / trial.setting.scoring.variance(target @ target))


def _noise_of(trials: Sequence[Trial]) -> NoiseModel:
    """While their values stay as they are."""
    schemes, fits = [trial.setting.candidates.scheme for trial in trials], []
    solved = [trial.regressions[0].linearization for trial in trials]
    together = likelihood_of(schemes[0], [each.runs[0].run for each in solved], for_colour=True)
    for scheme, run, there in zip(schemes, together.runs, solved):
        likelihood = replace(together, scheme=scheme, runs=(run,))
        fit = Fit.starting_at(likelihood, likelihood.linearize(there.values, there.warm_start))
        fits.append(fit.holding(*range(len(there.values))))
    return fit_colour(fit_noise(fits)).scheme.noise
