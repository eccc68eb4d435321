"""Noise whose variance changes with the signals, or in time.

The squared residual is regressed, with no negative weight, on what may tell its size: the outputs'
squares, and its own mean nearby. Neither holds the sample itself, so for even noise they tell
nothing. That gives the test::

    n R² ~ χ²

R. Koenker, *A note on studentizing a test for heteroscedasticity*, 1981.
"""

import numpy as np
from scipy import ndimage, optimize, special

from aemf.base.types import TINY, Array

#: Squares have long tails, so this gives about ten times as many false findings.
_SIGNIFICANCE = 1e-4
#: The samples in each of the means nearby.
_WIDTHS = (7, 31, 255)
#: Samples that the regression needs for each of its terms; and that are enough for it.
_SAMPLES_PER_TERM, _ENOUGH = 8, 2**14
#: Rounds of weighing each square by its own variance.
_ROUNDS = 6
#: No variance is under this share of the mean one.
_LEAST = 1e-4


def noise_profile(residuals: list[Array], outputs: list[Array]) -> list[Array] | None:
    """Each sample's standard deviation. None if there is no sign of a change.

    `residuals` are the segments of one channel, with NaN where it has no value.
    """
    pairs = zip(residuals, outputs)
    terms = np.hstack([_terms(residual, own) for residual, own in pairs])
    squares = np.concatenate(residuals) ** 2
    (known,) = np.nonzero(~np.isnan(squares))
    some = known[:: 1 + len(known) // _ENOUGH]
    if len(some) < _SAMPLES_PER_TERM * len(terms) or not squares[some].std() > 0:
        return None
    terms /= terms[:, some].mean(1, keepdims=True) + TINY
    X, y = terms[:, some].T, squares[some] / squares[some].mean()
    explained = np.var(X @ optimize.nnls(X, y)[0]) / y.var()
    if special.chdtrc(len(terms) - 1, len(y) * explained) > _SIGNIFICANCE:
        return None
    # Where a few readings decide the fit, their residuals hide their noise. The outputs still tell.
    variances = [
        _fitted(X[:, kept], y) @ terms[kept] for kept in (slice(None), slice(-len(_WIDTHS)))
    ]
    spreads = np.sqrt(np.maximum(np.max(variances, axis=0), _LEAST) * squares[some].mean())
    return np.split(spreads, np.cumsum([len(residual) for residual in residuals])[:-1])


def _fitted(X: Array, squares: Array) -> Array:
    """The terms' weights, none negative. A square's own error is in proportion to its variance."""
    variances = np.ones(len(squares))
    for _ in range(_ROUNDS):
        weights = optimize.nnls(X / variances[:, None], squares / variances)[0]
        variances = np.sqrt(variances * np.maximum(X @ weights, _LEAST))
    return np.asarray(weights)


def _terms(residual: Array, outputs: Array) -> Array:
    """``(terms, time)``. An output's square is taken as the product of its two neighbours."""
    of_outputs = outputs**2
    of_outputs[:, 1:-1] = np.abs(outputs[:, :-2] * outputs[:, 2:])
    known = ~np.isnan(residual)
    own, nearby = np.array([residual**2, known])[:, known], np.zeros((len(_WIDTHS), len(residual)))
    for row, width in zip(nearby, _WIDTHS if known.sum() > 1 else ()):
        total, count = width * ndimage.uniform_filter1d(own, width, mode="constant") - own
        row[known] = np.maximum(total, 0) / count
    return np.vstack([np.ones(len(residual)), of_outputs, nearby])
