"""Least squares over a moving window, for all samples at once. Time is the last axis.

At each sample k, ``δ[k] = (Σ EᵀE)⁻¹ Σ Eᵀr``, with the sums over the window that ends at k.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from aemf.base.types import Array


class WindowSums:
    """Sums over the last `window` samples.

    Each is the tail of one block of `window` samples plus the head of the next. Nothing is ever
    subtracted, so there is no drift, and a huge sample leaves no trace once it is out.

    Attributes
    ----------
    filled : the samples of the present block so far
    head : their sum
    slots : their values; and from `filled` on, the tails of the last block
    """

    def __init__(self, rows: int, window: int) -> None:
        self.filled, self.head, self.slots = 0, np.zeros(rows), np.zeros((window, rows))

    def __call__(self, values: Array) -> Array:
        """The sums, written over `values`. These must begin a block, or end within the present."""
        window = len(self.slots)
        whole = 0 if self.filled else values.shape[1] // window * window
        if whole:
            sums = values[:, :whole].reshape(len(values), -1, window)
            # Each addition waits for the last. As a complex number's parts, two take no longer.
            both = np.empty(sums.shape, complex)
            both.real, both.imag = sums, sums[:, :, ::-1]
            np.cumsum(both, 2, out=both)
            heads, tails = both.real, both.imag[:, :, -2::-1]
            np.add(heads[:, 0], self.slots.T, out=sums[:, 0])
            np.add(heads[:, 1:, :-1], tails[:, :-1], out=sums[:, 1:, :-1])
            sums[:, 1:, -1], self.slots[:-1] = heads[:, 1:, -1], tails[:, -1].T
        rest = values[:, whole:].T
        if len(rest):
            slots = self.slots[self.filled : self.filled + len(rest)]
            heads = self.head + np.cumsum(rest, 0)
            rest[:], slots[:], self.head = heads + slots, rest.copy(), heads[-1]
            self._count(len(rest))
        return values

    def add(self, value: Array) -> Array:
        """The sums after one more sample."""
        slot = self.slots[self.filled]
        self.head += value
        sums, slot[:] = self.head + slot, value
        self._count(1)
        return sums

    def _count(self, samples: int) -> None:
        self.filled += samples
        if self.filled == len(self.slots):
            self.slots[:-1] = np.cumsum(self.slots[:0:-1], 0)[::-1]
            self.slots[-1], self.head, self.filled = 0, np.zeros(len(self.head)), 0


class FadingSums:
    """``s[k] = factor s[k − 1] + x[k]``. It is used as `WindowSums` is, and `head` is s."""

    def __init__(self, rows: int, factor: float) -> None:
        self.factor = factor
        self.filled, self.head, self.slots = 0, np.zeros(rows), np.zeros((0, rows))

    def __call__(self, values: Array) -> Array:
        sums = lfilter([1], [1, -self.factor], values, zi=self.factor * self.head[:, None])[0]
        self.head = sums[:, -1].copy()
        return sums

    def add(self, value: Array) -> Array:
        self.head = self.factor * self.head + value
        return self.head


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


class MovingSolution(NamedTuple):
    """Least squares at each sample. Nothing is finite where the regressors are dependent."""

    values: Array  # (n, time)
    inverse: Array  # of the regressors' Gramian, (n, n, time)
    scores: Array  # the root of the energy that each regressor explains beyond those before it


def solve(gramians: Array) -> MovingSolution:
    """Least squares for the last column of Gramians ``(n + 1, n + 1, time)``, by Cholesky."""
    n = len(gramians) - 1
    root = np.zeros(gramians[:n, :n].shape)  # the inverse of the lower factor
    for i in range(n):
        known = root[:i, :i]
        row = times(known, gramians[i, :i])
        root[i, i] = 1 / np.sqrt(gramians[i, i] - inner(row, row))
        np.multiply(np.einsum("jt,jkt->kt", row, known), -root[i, i], out=root[i, :i])
    inverse = np.empty(root.shape)
    for i in range(n):
        inverse[i, : i + 1] = np.einsum("kt,kjt->jt", root[i:, i], root[i:, : i + 1])
        inverse[:i, i] = inverse[i, :i]
    scores = times(root, gramians[n, :n])
    return MovingSolution(times(root.swapaxes(0, 1), scores), inverse, scores)


def times(matrices: Array, vectors: Array) -> Array:
    """Each sample's matrix times its vector."""
    return np.einsum("ijt,jt->it", matrices, vectors)


def inner(left: Array, right: Array) -> Array:
    """Each sample's inner product."""
    return np.einsum("it,it->t", left, right)
