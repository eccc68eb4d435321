"""``exp(M h)`` and its derivatives for very many durations h, from a table of a few."""

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from aemf.base.types import TINY, Array
from aemf.numerics.sampling import exponential_slopes

#: With no more different durations than this, each gets its own exponential.
_FEW = 12
#: Chebyshev nodes in each octave of durations. Any decay, however fast, is smooth over an octave,
#: and so is a swing below the Nyquist frequency: the error is about 1e-10.
_NODES = 12


class Exponentials:
    """Some `rows` of ``exp(matrix h)``, and their derivatives along a stack of `changes`.

    Results are ``(durations, rows, columns)``; with 1 for durations if all are the same.
    """

    def __init__(self, matrix: Array, changes: Array, durations: Array, rows: Array) -> None:
        tabulated, self._positions = np.unique(durations, return_inverse=True)
        self._weights: sparse.csr_matrix | None = None
        if len(tabulated) > _FEW:
            tabulated, self._weights = _interpolation(durations, float(np.linalg.norm(matrix, 1)))
        self._values = expm(matrix * tabulated[:, None, None])[:, rows]
        self._slopes = np.array(
            [exponential_slopes(matrix * h, changes * h)[:, rows] for h in tabulated]
        )

    def values(self) -> Array:
        return self._looked_up(self._values)

    def slopes(self, change: int) -> Array:
        return self._looked_up(self._slopes[:, change])

    def _looked_up(self, table: Array) -> Array:
        if self._weights is not None:
            flat = self._weights @ table.reshape(len(table), -1)
            return flat.reshape(len(flat), *table.shape[1:])
        return table if len(table) == 1 else table[self._positions]


def _interpolation(durations: Array, rate: float) -> tuple[Array, sparse.csr_matrix]:
    """The durations to tabulate, and Lagrange's weights from those to each of `durations`.

    The last interval reaches down to zero, as soon as that is short beside the fastest `rate`.
    """
    longest = durations.max()
    last = max(0, int(np.ceil(np.log2(longest * rate + TINY))))
    octave = np.minimum(np.floor(np.log2(longest / (durations + TINY * longest))), last)
    octaves, interval = np.unique(octave, return_inverse=True)
    high = longest / 2**octaves
    low = np.where(octaves == last, 0.0, high / 2)
    nodes = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)
    middle, half = (high + low) / 2, (high - low) / 2
    polynomials = np.polynomial.chebyshev.chebvander
    weights = polynomials((durations - middle[interval]) / half[interval], _NODES - 1)
    weights = weights @ np.linalg.inv(polynomials(nodes, _NODES - 1))
    columns = interval[:, None] * _NODES + np.arange(_NODES)
    starts = np.arange(len(durations) + 1) * _NODES
    shape = len(durations), len(octaves) * _NODES
    tabulated = (middle[:, None] + half[:, None] * nodes).ravel()
    return tabulated, sparse.csr_matrix((weights.ravel(), columns.ravel(), starts), shape)
