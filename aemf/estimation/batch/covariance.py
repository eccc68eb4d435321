"""The covariance of a whole-record estimate.

It is the sandwich ``(EᵀE)⁻¹ Cov(Eᵀr) (EᵀE)⁻¹``, which is ``variance (EᵀE)⁻¹`` for a white residual.
The work is done in coordinates where ``EᵀE = RᵀR`` is the identity.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from aemf.base.types import Array
from aemf.diagnosis.residuals import SIGNIFICANCE, evenness, principal_axes
from aemf.estimation.batch.excitation import excited_by_noise_alone
from aemf.estimation.batch.regression import Regression
from aemf.estimation.thresholds import MOST_NOISE_RATIO, RESOLUTION
from aemf.generators.scheme import Scheme
from aemf.numerics.autoregression import burg

#: The highest order of the model of a coloured residual.
_MOST_COLOUR_ORDER = 60
#: Samples over which the regressors' response to noise is summed, at most.
_NOISE_HORIZON = 2048
#: If noise makes up more than this share of a regressor's energy, the data has not excited it.
_MOST_NOISE_SHARE = 0.7


class Uncertainty(NamedTuple):
    """The errors of all unknowns, and what they had to allow for."""

    covariance: Array
    regressor_noise_bias: Array  # its square is part of the covariance
    coloured: bool
    uneven: bool  # whether the residuals are not equally noisy

    @property
    def stderr(self) -> Array:
        return np.sqrt(np.diag(self.covariance))


def uncertainty(scheme: Scheme, regression: Regression) -> Uncertainty:
    """Test the residual, and size the errors to suit it."""
    filters = regression.filters
    coloured = regression.whiteness < SIGNIFICANCE or not filters.white
    uneven = filters.unit_variance and evenness(regression.residuals) < SIGNIFICANCE
    inverse_root = np.linalg.inv(regression.information_root)
    scores = _score_covariance(regression, inverse_root, coloured=coloured, uneven=uneven)
    gain, bias = _without_regressor_noise(scheme, regression, inverse_root, coloured=coloured)
    return Uncertainty(gain @ scores @ gain.T + np.outer(bias, bias), bias, coloured, uneven)


def _score_covariance(
    regression: Regression, inverse_root: Array, *, coloured: bool, uneven: bool
) -> Array:
    """``Cov(R⁻ᵀ Eᵀ r)``."""
    identity, dof = np.eye(len(inverse_root)), max(regression.dof, 1)
    scores = regression.variance * identity
    if coloured or uneven:
        count = sum(residual.size for residual in regression.residuals)
        order = _MOST_COLOUR_ORDER if coloured else 0
        modelled = _under_fitted_spectrum(regression.columns, order) * count / dof
        # The rest of the information comes from the residual's covariance, and keeps its variance.
        from_regressors = regression.factor[:-1, :-1] @ inverse_root
        rest = identity - from_regressors.T @ from_regressors
        rounding = RESOLUTION**2 * regression.signal_energy / dof * identity
        scores = inverse_root.T @ modelled @ inverse_root + regression.variance * rest + rounding
    if regression.noiseless and coloured and regression.filters.white:
        # What is left is an error of method, which never averages out.
        scores = scores + regression.variance * regression.dof * identity
    return scores


def _under_fitted_spectrum(columns: list[Array], most_order: int) -> Array:
    """``Cov(Eᵀ r)`` if each principal axis of r is autoregressive: ``r = e / a(q)``."""
    unknowns = len(columns[0]) - 1
    covariance = np.zeros((unknowns, unknowns))
    for axis in principal_axes([piece[-1] for piece in columns]):
        colour = burg([axis @ piece[-1] for piece in columns], most_order)
        for piece in columns:
            size = fft.next_fast_len(2 * piece.shape[2] + len(colour.polynomial), real=True)
            spectra = fft.rfft(axis @ piece[:-1], size) / fft.rfft(colour.polynomial, size)
            filtered = fft.irfft(spectra, size)
            covariance += colour.variance * filtered @ filtered.T
    return covariance


def _without_regressor_noise(
    scheme: Scheme, regression: Regression, inverse_root: Array, *, coloured: bool
) -> tuple[Array, Array]:
    """The gain from the scores to the unknowns, and the bias that noise in the regressors causes.

    That noise adds to ``EᵀE`` but tells nothing, so it is taken out again, as in bias-compensated
    least squares.
    """
    filters, no_bias = regression.filters, np.zeros(len(inverse_root))
    longest = max(residual.shape[1] for residual in regression.residuals)
    per_sample = filters.noise_gramian(
        min(_NOISE_HORIZON, longest), denoised=not filters.modulations
    )
    if per_sample is None:
        return inverse_root, no_bias
    noise_ratio = regression.noise_ratio
    if coloured:
        noise_ratio = min(noise_ratio, MOST_NOISE_RATIO)
    noise_gramian = per_sample * regression.samples * noise_ratio
    shares, directions = np.linalg.eigh(inverse_root.T @ noise_gramian[:, :-1] @ inverse_root)
    if shares[-1] > _MOST_NOISE_SHARE:
        raise excited_by_noise_alone(scheme, regression, inverse_root @ directions[:, -1])
    gain = inverse_root @ (directions / (1 - shares)) @ directions.T
    if filters.white:  # the regressors' noise is then uncorrelated with the residual
        return gain, no_bias
    mean_score = noise_gramian @ np.r_[-regression.values, 1]
    return gain, gain @ inverse_root.T @ mean_score
