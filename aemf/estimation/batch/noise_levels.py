"""The levels of the noise that best explain a residual, by Whittle's likelihood.

With the filters held fixed, the residual's spectrum is linear in the sources' variances λ::

    Φ(ω) = Σ λⱼ Tⱼ(ω) Tⱼ(ω)*

where Tⱼ is the response from source j to the residual. So the levels are variance components.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.estimation.batch.regression import Regression
from aemf.generators.noise import NoiseModel
from aemf.generators.scheme import Scheme
from aemf.numerics.lti import response, transposed
from aemf.numerics.spectra import periodogram
from aemf.numerics.variances import Scatter, VarianceFit, fit_variances

#: The prior's standard deviation on the logarithm of each variance, about the stated proportions:
#: a factor of 50 in level. It only settles what the data leaves open.
_PRIOR_WIDTH = 8.0
#: The fall of −2 log L for which a drift or a state's noise is kept: a test at 1 %, one-sided.
_WORTH_KEEPING = 5.4
#: A source that is off or faint is tried from where it makes up this share of the spectrum.
_TRIAL_SHARE = 0.1
#: Power added to every residual, as a share of the mean, so that an exact one has a likelihood.
_FLOOR = 1e-9


class NoiseLevels(NamedTuple):
    """A noise model that was fitted."""

    noise: NoiseModel
    relative_stderr: Array  # of each of its gains
    #: The fall of −2 log L from the last levels, at their best common factor.
    improvement: float


def best_levels(scheme: Scheme, regressions: list[Regression]) -> NoiseLevels:
    """For regressions that were made with this scheme, each at its own values."""
    noise, scatter = scheme.noise, _scatter(scheme, regressions)
    present = _at_best_common_factor(scatter, noise.gains**2)
    reaches = np.abs(scatter.components).max((1, 2, 3)) > 0
    # A source that is far too weak has no slope on a logarithmic scale, and would stay so.
    start = np.maximum(present, _trial_variances(scatter, present))
    is_stated = np.arange(len(start)) < len(noise.sources)
    prior_mean = np.where(is_stated, 0.0, np.log(start))

    def fit(used: Array) -> VarianceFit:
        stated = is_stated[used] / np.sqrt(max(is_stated[used].sum(), 1))
        common_factor_is_free = np.eye(used.sum()) - np.outer(stated, stated)
        return fit_variances(
            scatter._replace(components=scatter.components[used]),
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
    factors, on_states = np.split(gains, [len(noise.sources)])
    fitted = replace(noise, factors=factors, on_states=on_states)
    return NoiseLevels(fitted, relative_stderr, scatter.deviance(present) - best.deviance)


def _scatter(scheme: Scheme, regressions: list[Regression]) -> Scatter:
    """The periodograms of all residuals, and each source's spectrum at unit gain."""
    observed, counts, components = [], [], []
    for regression in regressions:
        angles, power, count = periodogram(regression.residuals)
        points = np.exp(1j * angles)
        faults = regression.filters.point[scheme.unknowns.offset_count :]
        noise_to_y = scheme.loop(faults, controller=None).inputs(scheme.sizes.noise_columns)
        y_to_residual = response(regression.filters.base.inputs(slice(scheme.sizes.y)), points)
        paths = y_to_residual @ response(noise_to_y, points)[:, : scheme.sizes.y]
        paths = paths * scheme.noise.shaping(points, scheme.dt)[:, None]
        columns = np.moveaxis(paths, 2, 0)[..., None]  # (sources, bands, channels, 1)
        components.append(columns @ transposed(columns).conj())
        # The unknowns took their degrees of freedom from the residual.
        observed.append(power * count.sum() * regression.filters.channels / max(regression.dof, 1))
        counts.append(count)
    power = np.concatenate(observed)
    floor = _FLOOR * np.median(np.einsum("kii->k", power).real) * np.eye(power.shape[1])
    return Scatter(power, np.concatenate(counts), np.concatenate(components, axis=1), known=floor)


def _at_best_common_factor(scatter: Scatter, variances: Array) -> Array:
    spectrum = np.tensordot(variances, scatter.components, 1)
    ratios = np.einsum("kij,kji->k", np.linalg.pinv(spectrum), scatter.observed).real
    return variances * np.average(ratios, weights=scatter.counts) / spectrum.shape[1]


def _trial_variances(scatter: Scatter, variances: Array) -> Array:
    spectrum = scatter.known + np.tensordot(variances, scatter.components, 1)
    shares = np.einsum("kab,jkba->jk", np.linalg.inv(spectrum), scatter.components).real
    return _TRIAL_SHARE / np.maximum(shares.max(1), TINY)
