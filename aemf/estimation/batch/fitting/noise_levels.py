"""The levels of the noise that best explain a residual.

With the faults held fixed, the outputs' covariance is linear in the sources' variances, so the
levels are variance components. Each solver gives their likelihood in its own way.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.estimation.batch.fitting.gauss_newton import Descent
from aemf.estimation.batch.solvers.band_part import BandPart
from aemf.estimation.batch.solvers.filtered import FilteredPart
from aemf.estimation.batch.solvers.noise_likelihoods import BandLikelihood, whittle_likelihood
from aemf.models.noise import NoiseModel
from aemf.numerics.variances import Components, VarianceFit, fit_variances

#: The prior's standard deviation on the logarithm of each variance, about the stated proportions:
#: a factor of 50 in level. It only settles what the data leaves open.
_PRIOR_WIDTH = 8.0
#: The fall of −2 log L for which a drift or a state's noise is kept: a test at 1 %, one-sided.
_WORTH_KEEPING = 5.4
#: A source that is off or faint is tried from where it makes up this share of the spectrum.
_TRIAL_SHARE = 0.1


class NoiseLevels(NamedTuple):
    """A noise model that was fitted."""

    noise: NoiseModel
    relative_stderr: Array  # of each of its gains
    #: The fall of −2 log L from the last levels, at their best common factor.
    improvement: float


def best_levels(descents: list[Descent]) -> NoiseLevels:
    """For fits under one noise model, each at its own values."""
    noise, scatter = descents[0].objective.scheme.noise, _likelihood(descents)
    present = noise.gains**2 * scatter.best_common_factor(noise.gains**2)
    shares = scatter.shares(present)
    reaches = shares > 0
    # A source that is far too weak has no slope on a logarithmic scale, and would stay so.
    start = np.maximum(present, _TRIAL_SHARE / np.maximum(shares, TINY))
    is_stated = np.arange(len(start)) < len(noise.sources)
    prior_mean = np.where(is_stated, 0.0, np.log(start))

    def fit(used: Array) -> VarianceFit:
        stated = is_stated[used] / np.sqrt(max(is_stated[used].sum(), 1))
        common_factor_is_free = np.eye(used.sum()) - np.outer(stated, stated)
        return fit_variances(
            scatter.only(used),
            start[used],
            prior_mean=prior_mean[used],
            prior_precision=common_factor_is_free / _PRIOR_WIDTH**2,
        )

    # Backward elimination: drop the optional source that is missed least, until each is needed.
    optional = ~is_stated
    optional[noise.drifts] = True
    used, best = reaches, fit(reaches)
    while (optional & used).any() and used.sum() > 1:
        start[used] = best.weights
        subsets = [used & (np.arange(len(used)) != j) for j in np.flatnonzero(optional & used)]
        without, subset = min(((fit(s), s) for s in subsets), key=lambda pair: pair[0].deviance)
        if without.deviance - best.deviance > _WORTH_KEEPING:
            break
        used, best = subset, without

    gains, relative_stderr = np.where(optional, 0.0, noise.gains), np.zeros(len(used))
    gains[used] = np.sqrt(best.weights)
    relative_stderr[used] = np.sqrt(best.log_covariance.diagonal()) / 2
    relative_stderr[~reaches] = np.inf
    improvement = scatter.deviance(present) - best.deviance
    return NoiseLevels(noise.with_gains(gains), relative_stderr, improvement)


def _likelihood(descents: list[Descent]) -> Components:
    """The variances are those at the estimator's own sample time, whatever a run's is."""
    filtered, smoothed = [], []
    for descent in descents:
        objective, regression = descent.objective, descent.regression
        sources = objective.scheme.noise
        ones = replace(
            sources,
            factors=np.ones(len(sources.factors)),
            on_states=np.ones(len(sources.on_states)),
        )
        # The unknowns took their degrees of freedom from the residual.
        inflation = 1 + len(objective) / max(regression.dof, 1)
        for run, part in zip(objective.runs, regression.parts):
            gains = ones.held_for(run.dt / objective.scheme.dt).gains / run.weight
            if isinstance(part, BandPart):
                smoothed.append((part, gains / inflation**0.5))
            else:
                assert isinstance(part, FilteredPart)
                filtered.append((part, gains / inflation**0.5))
    assert not (filtered and smoothed)
    return BandLikelihood.of(smoothed) if smoothed else whittle_likelihood(filtered)
