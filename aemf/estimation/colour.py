"""Whether a residual is white, and the errors that go with one that is not.

Residuals come as a list of pieces ``(channels, time)``. Each channel is treated on its own, after
a rotation to principal axes.
"""

import numpy as np
from scipy import fft, special

from aemf.base.checks import Array

_LAGS = 20
_MOST_SAMPLES = 2**17  # enough to fit any colour


def principal_axes(residuals: list[Array]) -> Array:
    """Rows that rotate the channels to be uncorrelated, leaving out those without noise."""
    energy, axes = np.linalg.eigh(sum(piece @ piece.T for piece in residuals))
    return axes.T[energy > 1e-8 * energy[-1]]


def autocorrelation(residuals: list[Array], lags: int) -> Array:
    """``(channels, lags)`` from lag 1 on."""
    sums = np.zeros((len(residuals[0]), lags + 1))
    for piece in residuals:
        for lag in range(min(lags + 1, piece.shape[1])):
            sums[:, lag] += np.einsum("pt,pt->p", piece[:, lag:], piece[:, : piece.shape[1] - lag])
    return sums[:, 1:] / np.maximum(sums[:, :1], 1e-300)


def whiteness(residuals: list[Array]) -> float:
    """The p-value of the Ljung–Box test over all channels."""
    axes, samples = principal_axes(residuals), sum(piece.shape[1] for piece in residuals)
    lags = min(_LAGS, samples // (5 * len(residuals)))
    if not len(axes) or not lags:
        return 1.0
    squares = autocorrelation([axes @ piece for piece in residuals], lags) ** 2
    pairs = samples - len(residuals) * np.arange(1, lags + 1)
    return float(special.chdtrc(squares.size, samples * (samples + 2) * (squares / pairs).sum()))


def evenness(residuals: list[Array]) -> float:
    """The p-value for the channels being uncorrelated and equally noisy (Mauchly's test)."""
    energy = np.linalg.eigvalsh(sum(piece @ piece.T for piece in residuals))
    p, samples = len(energy), sum(piece.shape[1] for piece in residuals)
    if p == 1 or not energy[-1] > 0:
        return 1.0
    statistic = -samples * np.log(np.maximum(energy / energy.mean(), 1e-300)).sum()
    return float(special.chdtrc(p * (p + 1) / 2 - 1, max(statistic, 0)))


def score_covariance(pieces: list[Array], *, coloured: bool) -> Array:
    """The covariance of ``Eᵀ r`` under a model of r's spectrum; pieces hold E, then r."""
    axes = principal_axes([piece[-1] for piece in pieces])
    result = np.zeros((len(pieces[0]) - 1,) * 2)
    for axis in axes:
        polynomial, variance = _burg([axis @ piece[-1] for piece in pieces], coloured)
        for piece in pieces:
            size = fft.next_fast_len(2 * piece.shape[2] + len(polynomial), real=True)
            spectra = fft.rfft(axis @ piece[:-1], size) / fft.rfft(polynomial, size)
            shaped = fft.irfft(spectra, size)
            result += variance * shaped @ shaped.T
    return result


def _burg(pieces: list[Array], coloured: bool) -> tuple[Array, float]:
    """An autoregressive model by Burg's method, its order by Akaike's criterion."""
    variance = float(sum(piece @ piece for piece in pieces) / sum(map(len, pieces)))
    kept = pieces[: np.searchsorted(np.cumsum([*map(len, pieces)]), _MOST_SAMPLES) + 1]
    samples, forward, backward = sum(map(len, kept)), kept, kept
    polynomial = np.ones(1)
    best = (np.log(variance), polynomial, variance)
    for order in range(1, min(60, samples // (10 * len(kept))) * coloured + 1):
        forward, backward = [f[1:] for f in forward], [b[:-1] for b in backward]
        energy = sum(f @ f + b @ b for f, b in zip(forward, backward))
        reflection = -2 * sum(f @ b for f, b in zip(forward, backward)) / max(energy, 1e-300)
        if 1 - reflection**2 < 1e-10:
            break
        forward, backward = (
            [f + reflection * b for f, b in zip(forward, backward)],
            [b + reflection * f for f, b in zip(forward, backward)],
        )
        polynomial = np.r_[polynomial, 0] + reflection * np.r_[0, polynomial[::-1]]
        variance *= 1 - reflection**2
        if (score := np.log(variance) + 2 * order / samples) < best[0]:
            best = (score, polynomial, variance)
    return best[1], best[2]
