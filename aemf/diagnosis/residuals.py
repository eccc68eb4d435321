"""Tests of whether a residual is mere noise.

Residuals come as a list of pieces ``(channels, time)``. Each channel is treated on its own, after
a rotation to principal axes.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.signal import lfilter

from aemf.base.types import TINY, Array

#: A residual counts as white, and its channels as equally noisy, down to this p-value.
SIGNIFICANCE = 1e-3

#: Lags of the autocorrelation that are tested.
_LAGS = 20
#: Each lag or regressor of a test needs this many samples, for its distribution to hold.
_SAMPLES_PER_TERM = 5
#: A channel with this share of the largest energy holds no noise, and such a regressor nothing new.
_NEGLIGIBLE = 1e-8
#: The test for following the inputs looks at this many pieces and samples, with so many regressors.
_MOST_PIECES, _MOST_SAMPLES, _MOST_REGRESSORS = 64, 2**16, 200
#: It tries each input at these delays, and smoothed by lags with these poles.
_DELAYS, _SMOOTHING_POLES = range(4), (0.8, 0.95, 0.99, 0.998)


class Evidence(NamedTuple):
    """What a fit leaves for a later diagnosis."""

    residuals: list[Array]
    inputs: list[Array]  # in the same pieces
    feedthrough: bool  # whether inputs reach the outputs within the same sample
    spectral_peak: float  # of the residual where the model is right: 1 if that is white
    whiteness: float  # a p-value
    dof: float
    noiseless: bool
    noise_ratio: float  # the residual's variance over that for which the filters were designed
    unexplained: float  # see `Diagnosis`
    covariance: Array  # of the faults, from this data alone

    @property
    def samples(self) -> int:
        return sum(piece.shape[1] for piece in self.residuals)


def principal_axes(residuals: list[Array]) -> Array:
    """Rows that rotate the channels to be uncorrelated, leaving out those without noise."""
    energy, axes = np.linalg.eigh(sum(piece @ piece.T for piece in residuals))
    return axes.T[energy > _NEGLIGIBLE * energy[-1]]


def autocorrelation(residuals: list[Array], lags: int) -> Array:
    """``(channels, lags)`` from lag 1 on."""
    sums = np.zeros((len(residuals[0]), lags + 1))
    for piece in residuals:
        for lag in range(min(lags + 1, piece.shape[1])):
            sums[:, lag] += np.einsum("pt,pt->p", piece[:, lag:], piece[:, : piece.shape[1] - lag])
    return sums[:, 1:] / np.maximum(sums[:, :1], TINY)


def whiteness(residuals: list[Array]) -> float:
    """The p-value of the Ljung–Box test over all channels."""
    axes, samples = principal_axes(residuals), sum(piece.shape[1] for piece in residuals)
    lags = min(_LAGS, samples // (_SAMPLES_PER_TERM * len(residuals)))
    if not len(axes) or not lags:
        return 1.0
    squares = autocorrelation([axes @ piece for piece in residuals], lags) ** 2
    pairs = samples - len(residuals) * np.arange(1, lags + 1)
    return float(special.chdtrc(squares.size, samples * (samples + 2) * (squares / pairs).sum()))


def evenness(residuals: list[Array]) -> float:
    """The p-value for the channels being uncorrelated and equally noisy (Mauchly's test)."""
    energy = np.linalg.eigvalsh(sum(piece @ piece.T for piece in residuals))
    channels, samples = len(energy), sum(piece.shape[1] for piece in residuals)
    if channels == 1 or not energy[-1] > 0:
        return 1.0
    statistic = -samples * np.log(np.maximum(energy / energy.mean(), TINY)).sum()
    return float(special.chdtrc(channels * (channels + 1) / 2 - 1, max(statistic, 0)))


class InputDependence(NamedTuple):
    """How far a residual follows the recent and the smoothed inputs."""

    p_value: float  # of an F-test that it does not
    share: float  # of its energy, beyond what chance would explain


def input_dependence(
    residuals: list[Array], inputs: list[Array], *, feedthrough: bool, spectral_peak: float = 1.0
) -> InputDependence:
    """Regress the residual on filtered inputs. The arguments are as in `Evidence`."""
    residual, none = np.hstack(residuals[:_MOST_PIECES])[:, :_MOST_SAMPLES], InputDependence(1, 0)
    length, count = residual.shape[1], len(inputs[0])
    if not count or length < _SAMPLES_PER_TERM * len(_DELAYS) * count:
        return none
    basis = _input_basis(inputs, length, feedthrough)
    energy = (residual**2).sum(1)
    explained, energy = ((residual @ basis) ** 2).sum(1)[energy > 0], energy[energy > 0]
    if not basis.size or not len(explained):
        return none
    left = np.maximum(energy - explained, TINY)
    rank, channels = basis.shape[1], len(left)
    statistic = np.mean(explained / left) * (length - rank) / rank / spectral_peak
    p_value = special.fdtrc(rank * channels, (length - rank) * channels, statistic)
    return InputDependence(float(p_value), float((explained / energy).max() - rank / length))


def _input_basis(pieces: list[Array], length: int, feedthrough: bool) -> Array:
    """Orthonormal columns that span the delayed and the smoothed inputs."""
    # In closed loop the present input holds the present noise, so it is left out if it can be.
    least_delay = 0 if feedthrough else 1
    filters = [([0.0] * (least_delay + delay) + [1.0], [1.0]) for delay in _DELAYS]
    filters += [([0.0] * least_delay + [1 - pole], [1.0, -pole]) for pole in _SMOOTHING_POLES]
    inputs = len(pieces[0])
    affordable = min(length // (_SAMPLES_PER_TERM * inputs), max(2, _MOST_REGRESSORS // inputs))
    filtered = [
        np.vstack([lfilter(b, a, piece[:, :_MOST_SAMPLES]) for b, a in filters[:affordable]])
        for piece in pieces[:_MOST_PIECES]
    ]
    columns = np.hstack(filtered)[:, :length].T
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), TINY)
    U, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
    return U[:, singular_values > _NEGLIGIBLE]
