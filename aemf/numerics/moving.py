"""Least squares over a moving window, for all samples at once. Time is the last axis."""

import numpy as np
from scipy.signal import lfilter

from aemf.base.checks import Array


class WindowSums:
    """Sums over the last `window` samples.

    Each is the tail of one block of `window` samples plus the head of the next. Nothing is ever
    subtracted, so there is no drift, and a huge sample leaves no trace once it is out.
    """

    def __init__(self, window: int) -> None:
        self.window = window
        self._tails: Array | float = 0.0

    def __call__(self, values: Array) -> Array:
        """The sums at the next samples. Every call but the last must hold whole windows."""
        rows, length = values.shape
        if length % self.window:
            values = np.pad(values, ((0, 0), (0, -length % self.window)))
        grouped = values.reshape(rows, -1, self.window)
        tails = np.cumsum(grouped[:, :, :0:-1], 2)[:, :, ::-1]
        sums = np.cumsum(grouped, 2)
        sums[:, 0, :-1] += self._tails
        sums[:, 1:, :-1] += tails[:, :-1]
        self._tails = tails[:, -1].copy()
        return sums.reshape(rows, -1)[:, :length]


class Decay:
    """``s[k] = factor s[k − 1] + gain x[k]``, carried over from call to call."""

    def __init__(self, factor: float, gain: float = 1.0) -> None:
        self.factor, self.gain = factor, gain
        self.last: Array | None = None

    def __call__(self, values: Array) -> Array:
        start = np.zeros(values.shape[:-1]) if self.last is None else self.factor * self.last
        result = lfilter([self.gain], [1, -self.factor], values, zi=start[..., None])[0]
        self.last = result[..., -1].copy()
        return result


def products(columns: Array, out: Array) -> None:
    """Fill `out` with the lower triangle of each sample's Gramian of ``(columns, rows, time)``."""
    for i in range(len(columns)):
        part = out[i * (i + 1) // 2 : (i + 1) * (i + 2) // 2]
        if columns.shape[1] == 1:
            np.multiply(columns[i, 0], columns[: i + 1, 0], out=part)
        else:
            np.einsum("pt,jpt->jt", columns[i], columns[: i + 1], out=part)


def symmetric(triangle: Array, size: int) -> Array:
    """Whole matrices ``(size, size, time)`` from what `products` gives."""
    i, j = np.indices((size, size))
    high = np.maximum(i, j)
    return triangle[high * (high + 1) // 2 + np.minimum(i, j)]


def inverse_cholesky(gramians: Array) -> Array:
    """L⁻¹, where ``L Lᵀ`` is each of ``(n, n, time)``. Not finite where that is not definite."""
    inverse = np.zeros(gramians.shape)
    for i in range(len(gramians)):
        known = inverse[:i, :i]
        row = np.einsum("jkt,kt->jt", known, gramians[i, :i])
        inverse[i, i] = 1 / np.sqrt(gramians[i, i] - np.einsum("jt,jt->t", row, row))
        np.multiply(np.einsum("jt,jkt->kt", row, known), -inverse[i, i], out=inverse[i, :i])
    return inverse
