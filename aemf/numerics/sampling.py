"""Exact sampling of continuous systems, with derivatives, by Van Loan's block exponential."""

from math import factorial

import numpy as np
from scipy.linalg import expm, expm_frechet

from aemf.base.types import Array
from aemf.numerics.lti import LTI, STEP, balancing, unpack


def _generator(A: Array, B: Array, dt: float, terms: int, chain: float = 1.0) -> Array:
    """The plant behind a chain of integrators whose states are its input's Taylor terms."""
    n, k = B.shape[-2:]
    size = n + terms * k
    matrix = np.zeros((*A.shape[:-2], size, size))
    matrix[..., :n, :n], matrix[..., :n, n : n + k] = A * dt, B * dt
    matrix[..., n:, n:] = chain * np.eye(terms * k, k=k)
    return matrix


def _scales(A: Array, B: Array, dt: float, terms: int) -> Array:
    """Factors for the generator's states that keep units from costing digits."""
    lead = tuple(range(A.ndim - 2))
    states = balancing(np.abs(A).max(lead))
    inputs = np.abs(states[:, None] * B * dt).max((*lead, -2), initial=0)
    return np.concatenate([states, np.tile(np.where(inputs > 0, inputs, 1), terms)])


def polynomial_hold(A: Array, B: Array, dt: float, terms: int) -> tuple[Array, Array]:
    """``Φ`` and ``Γ``, with ``Γ[..., j, :]`` the state reached under the input ``(t / dt)**j``."""
    n, k = B.shape[-2:]
    scale = _scales(A, B, dt, terms)
    ratio = scale[:, None] / scale
    top = (expm(_generator(A, B, dt, terms) * ratio) / ratio)[..., :n, :]
    weights = np.array([[factorial(j)] for j in range(terms)])
    return top[..., :n], top[..., n:].reshape(*top.shape[:-1], terms, k) * weights


def _standard_form(Phi: Array, held: Array, ramp: Array, C: Array, D: Array) -> LTI:
    """Shift the state by ``ramp @ input``, so that the next input drops out."""
    return LTI(Phi, held - ramp + Phi @ ramp, C, D + C @ ramp)


def sample(system: LTI, dt: float, joined: Array | None = None) -> LTI:
    """The system at its samples. Inputs are held, but those that `joined` marks are not."""
    Phi, Gamma = polynomial_hold(system.A, system.B, dt, 2)
    ramp = Gamma[..., 1, :] * (0 if joined is None else joined)
    return _standard_form(Phi, Gamma[..., 0, :], ramp, system.C, system.D)


def sample_slopes(system: LTI, slopes: LTI, dt: float, joined: Array) -> LTI:
    """The derivatives of `sample` along a stack of derivatives of the continuous system."""
    n, k = system.B.shape
    scale = _scales(system.A, system.B, dt, 2)
    ratio = scale[:, None] / scale
    matrix = _generator(system.A, system.B, dt, 2) * ratio
    changes = _generator(slopes.A, slopes.B, dt, 2, chain=0) * ratio
    for change in changes:
        if change.any():
            change[:] = expm_frechet(matrix, change, compute_expm=False)
    top = ((expm(matrix) + 1j * STEP * changes) / ratio)[:, :n]
    C, D = system.C + 1j * STEP * slopes.C, system.D + 1j * STEP * slopes.D
    moved = _standard_form(top[..., :n], top[..., n : n + k], top[..., n + k :] * joined, C, D)
    return unpack(moved.packed().imag / STEP, n)
