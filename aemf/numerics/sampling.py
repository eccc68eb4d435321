"""Exact sampling of continuous systems, with derivatives, by Van Loan's block exponential."""

from math import factorial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm, expm_frechet

from aemf.base.types import TINY, Array
from aemf.numerics.lti import LTI, STEP, balancing, unpack

#: Up to this size, derivatives come faster from exponentials of twice the size, all in one call.
_SMALL = 24

#: With no more different durations than this, each gets its own exponential.
_FEW = 12
#: Chebyshev nodes in each octave of durations. Any decay, however fast, is smooth over an octave,
#: and so is a swing below the Nyquist frequency: the error is about 1e-10.
_NODES = 12


class Advance(NamedTuple):
    """The state that is reached after some time."""

    free: Array  # from each state
    step: Array  # under each input held at 1
    ramp: Array  # under each input rising by 1 a sample


def generator(A: Array, B: Array, dt: float, terms: int, chain: float = 1.0) -> Array:
    """The plant behind a chain of integrators whose states are its input's Taylor terms."""
    n, k = B.shape[-2:]
    size = n + terms * k
    matrix = np.zeros((*A.shape[:-2], size, size), np.result_type(A, B))
    matrix[..., :n, :n], matrix[..., :n, n : n + k] = A * dt, B * dt
    matrix[..., n:, n:] = chain * np.eye(terms * k, k=k)
    return matrix


def even_out(A: Array, B: Array, dt: float, terms: int) -> Array:
    """Factors for the entries of the `generator` that keep units from costing digits."""
    lead = tuple(range(A.ndim - 2))
    states = balancing(np.abs(A).max(lead))
    inputs = np.abs(states[:, None] * B * dt).max((*lead, -2), initial=0)
    scale = np.concatenate([states, np.tile(np.where(inputs > 0, inputs, 1), terms)])
    return scale[:, None] / scale


def exponential_slopes(matrix: Array, changes: Array) -> Array:
    """The derivatives of ``exp(matrix)`` along a stack of changes.

    Each is the upper right block of ``exp([[matrix, change], [0, matrix]])``.
    """
    size, result = len(matrix), np.zeros(changes.shape)
    norms = np.abs(changes).max((1, 2), initial=0)
    moving = np.flatnonzero(norms)
    if size > _SMALL:
        for i in moving:
            result[i] = expm_frechet(matrix, changes[i], compute_expm=False)
    elif len(moving):
        norms = np.maximum(norms[moving, None, None], TINY)
        doubled = np.zeros((len(moving), 2 * size, 2 * size))
        doubled[:, :size, :size] = doubled[:, size:, size:] = matrix
        doubled[:, :size, size:] = changes[moving] / norms
        result[moving] = expm(doubled)[:, :size, size:] * norms
    return result


def polynomial_hold(A: Array, B: Array, dt: float, terms: int) -> tuple[Array, Array]:
    """``Φ`` and ``Γ``, with ``Γ[..., j, :]`` the state reached under the input ``(t / dt)**j``."""
    n, k = B.shape[-2:]
    ratio = even_out(A, B, dt, terms)
    top = (expm(generator(A, B, dt, terms) * ratio) / ratio)[..., :n, :]
    weights = np.array([[factorial(j)] for j in range(terms)])
    return top[..., :n], top[..., n:].reshape(*top.shape[:-1], terms, k) * weights


def advance(A: Array, B: Array, dt: float, samples: complex) -> Advance:
    """Over so many samples, whole or not. Imaginary parts are derivatives times `STEP`."""
    n, k = B.shape
    ratio = even_out(A.real, B.real, dt, 2)
    matrix = generator(A, B, dt, 2) * ratio * samples
    result = expm(matrix.real)
    if np.iscomplexobj(matrix):
        result = result + 1j * STEP * exponential_slopes(matrix.real, matrix.imag[None] / STEP)[0]
    return Advance(*np.split((result / ratio)[:n], [n, n + k], axis=1))


def _standard_form(Phi: Array, held: Array, ramp: Array, C: Array, D: Array) -> LTI:
    """Shift the state by ``ramp @ input``, so that the next input drops out."""
    return LTI(Phi, held - ramp + Phi @ ramp, C, D + C @ ramp)


def sample(system: LTI, dt: float, joined: Array | None = None) -> LTI:
    """The system at its samples. Inputs are held, but those that `joined` marks are not."""
    Phi, Gamma = polynomial_hold(system.A, system.B, dt, 2)
    ramp = Gamma[..., 1, :] * (0 if joined is None else joined)
    return _standard_form(Phi, Gamma[..., 0, :], ramp, system.C, system.D)


def sample_with_slopes(system: LTI, slopes: LTI, dt: float, joined: Array) -> tuple[LTI, LTI]:
    """`sample`, and its derivatives along a stack of derivatives of the continuous system."""
    n, k = system.B.shape
    ratio = even_out(system.A, system.B, dt, 2)
    matrix = generator(system.A, system.B, dt, 2) * ratio
    changes = exponential_slopes(matrix, generator(slopes.A, slopes.B, dt, 2, chain=0) * ratio)
    changes = np.concatenate([np.zeros((1, *matrix.shape)), changes])  # first, the system itself
    top = ((expm(matrix) + 1j * STEP * changes) / ratio)[:, :n]
    C, D = (
        value + 1j * STEP * np.concatenate([np.zeros((1, *value.shape)), slope])
        for value, slope in ((system.C, slopes.C), (system.D, slopes.D))
    )
    moved = _standard_form(top[..., :n], top[..., n : n + k], top[..., n + k :] * joined, C, D)
    packed = moved.packed()
    return unpack(packed[0].real, n), unpack(packed[1:].imag / STEP, n)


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
