"""The covariance of a whole-record estimate.

It is the sandwich ``(EᵀE)⁻¹ Cov(Eᵀr) (EᵀE)⁻¹``, which is ``variance (EᵀE)⁻¹`` for a white residual.
The work is done in coordinates where ``EᵀE = RᵀR`` is the identity.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy import fft

from aemf.base.types import Array
from aemf.estimation.batch.fitting.trust_region import Coordinates
from aemf.estimation.batch.solvers.objective import Objective
from aemf.estimation.batch.solvers.regression import Regression
from aemf.likelihood.thresholds import MOST_NOISE_RATIO, RESOLUTION
from aemf.numerics.lti import triangle
from aemf.numerics.residuals import SIGNIFICANCE, by_channel, evenness
from aemf.numerics.spectra import burg

#: The highest order of the model of a coloured residual.
_MOST_COLOUR_ORDER = 60
#: What is supposed of a fault that the data leaves open, as a relative standard deviation. The
#: errors of the others then allow for it.
_OPEN_SPREAD = 3.0
#: The correction for noise in the regressors grows as 1 / (1 − share), and is followed this far.
_MOST_NOISE_SHARE = 0.7


class Uncertainty(NamedTuple):
    """The errors of all unknowns, and what they had to allow for."""

    covariance: Array
    white_covariance: Array  # if the residual were white, and the regressors free of noise
    regressor_noise_bias: Array  # its square is part of the covariance
    coloured: bool
    uneven: bool  # whether the residuals are not equally noisy

    @property
    def stderr(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def widening(self) -> Array:
        """Each variance over that for white noise."""
        return self.covariance.diagonal() / self.white_covariance.diagonal()


def uncertainty(
    objective: Objective, regression: Regression, undetermined: Collection[int] = ()
) -> Uncertainty:
    """Test the residual, and size the errors to suit it."""
    coloured = regression.whiteness < SIGNIFICANCE or not regression.white
    uneven = regression.parts[0].unit_variance and evenness(regression.residuals) < SIGNIFICANCE
    is_open = np.isin(np.arange(len(objective)), list(undetermined))
    metric = np.maximum(Coordinates(objective, regression.values).metric, RESOLUTION)
    prior = np.diag(metric * np.sqrt(regression.variance) / _OPEN_SPREAD)[is_open]
    inverse_root = np.linalg.inv(triangle(np.vstack([regression.information_root, prior])))
    scores = _score_covariance(regression, inverse_root, coloured=coloured, uneven=uneven)
    gain, bias = _without_regressor_noise(regression, inverse_root)
    return Uncertainty(
        covariance=gain @ scores @ gain.T + np.outer(bias, bias),
        white_covariance=regression.variance * inverse_root @ inverse_root.T,
        regressor_noise_bias=bias,
        coloured=coloured,
        uneven=uneven,
    )


def regressor_noise_ratio(regression: Regression) -> float:
    """The sensors' noise variance over the stated. A wrong model's error is no part of it."""
    if regression.white and regression.whiteness >= SIGNIFICANCE:
        return regression.noise_ratio
    return min(regression.noise_ratio, MOST_NOISE_RATIO)


def _score_covariance(
    regression: Regression, inverse_root: Array, *, coloured: bool, uneven: bool
) -> Array:
    """``Cov(R⁻ᵀ Eᵀ r)``."""
    identity, dof = np.eye(len(inverse_root)), max(regression.dof, 1)
    scores = regression.variance * identity
    if coloured or uneven:
        columns = [piece.columns for piece in regression.pieces]
        order = _MOST_COLOUR_ORDER if coloured else 0
        modelled = _under_fitted_spectrum(columns, inverse_root, order)
        modelled *= 1 + len(identity) / dof
        # The rest of the information comes from the residual's covariance, and keeps its variance.
        from_regressors = regression.factor[:-1, :-1] @ inverse_root
        shares, directions = np.linalg.eigh(identity - from_regressors.T @ from_regressors)
        rest = (directions * np.maximum(shares, 0)) @ directions.T
        rounding = regression.error_energy / dof * identity
        scores = modelled + regression.variance * rest + rounding
    if regression.noiseless and coloured and regression.white:
        # What is left is an error of method, which never averages out.
        scores = scores + regression.variance * regression.dof * identity
    return scores


def _under_fitted_spectrum(columns: list[Array], inverse_root: Array, most_order: int) -> Array:
    """``Cov(R⁻ᵀ Eᵀ r)`` if each channel of r is autoregressive: ``r = e / a(q)``."""
    unknowns = len(columns[0]) - 1
    covariance = np.zeros((unknowns, unknowns))
    for pieces in by_channel(columns):
        colour = burg([piece[-1] for piece in pieces], most_order)
        for piece in pieces:
            size = fft.next_fast_len(2 * piece.shape[1] + len(colour.polynomial), real=True)
            spectra = fft.rfft(inverse_root.T @ piece[:-1], size) / fft.rfft(
                colour.polynomial, size
            )
            filtered = fft.irfft(spectra, size)
            covariance += colour.variance * filtered @ filtered.T
    return covariance


def _without_regressor_noise(regression: Regression, inverse_root: Array) -> tuple[Array, Array]:
    """The gain from the scores to the unknowns, and the bias that noise in the regressors causes.

    That noise adds to ``EᵀE`` but tells nothing, so it is taken out again, as in bias-compensated
    least squares.
    """
    no_bias = np.zeros(len(inverse_root))
    if regression.noise_gramian is None:
        return inverse_root, no_bias
    noise_gramian = regression.noise_gramian * regressor_noise_ratio(regression)
    shares, directions = np.linalg.eigh(inverse_root.T @ noise_gramian[:, :-1] @ inverse_root)
    gain = inverse_root @ (directions / (1 - np.minimum(shares, _MOST_NOISE_SHARE))) @ directions.T
    if regression.white:  # the regressors' noise is then uncorrelated with the residual
        return gain, no_bias
    # The offsets were taken from the signals, so the columns count them from their estimates.
    faults = np.where(noise_gramian.any(1), regression.values, 0)
    return gain, gain @ inverse_root.T @ noise_gramian @ np.r_[-faults, 1]
