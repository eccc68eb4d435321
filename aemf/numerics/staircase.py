"""Remove unknown inputs from a discrete system by orthogonal staircase steps.

A system here is ``[[A, Bd, B], [C, Dd, D]]`` for the equations ``x⁺ = A x + Bd d + B v`` and
``0 = C x + Dd d + D v``. It comes as a complex stack: one real part, and in each imaginary part
a derivative times `STEP`. Ranks and rotations come from the real part alone. Each step is then an
elimination in those fixed bases, which is smooth, so the derivatives come out exact.
"""

import numpy as np
from scipy.linalg import schur

from aemf.base.types import Array
from aemf.numerics.lti import STEP

#: Steps of the Hessenberg form; an input that takes longer to arrive is lost in rounding anyway.
_GRADED = 16
#: The first steps, whose axes move with the faults, as long as their pivots are this strong.
_FOLLOWED, _STRONG_PIVOT = 6, 1e-3
#: Entries this small beside the matrix's largest are rounding, whatever the tolerance.
_ROUNDING = 1e-13
#: A smaller imaginary part is that of a repeated real pole, split by rounding.
_COMPLEX_POLE = 1e-4


def remove_unknown_inputs(
    matrix: Array, n: int, unknown: int, tolerance: float
) -> tuple[Array, int]:
    """The equations that hold whatever the unknown inputs do, and their number of states."""
    matrix = _graded(matrix, n, unknown)
    while unknown and matrix.shape[1] > n:
        small = max(tolerance, _ROUNDING * np.abs(matrix[0, :, : n + unknown].real).max())
        # Spend one equation on each unknown input that reaches the equations directly.
        _, solved = _compress(matrix, slice(n, None), slice(n, n + unknown), small)
        pivot = slice(n, n + solved)
        if solved:
            solution = np.linalg.solve(matrix[:, pivot, pivot], matrix[:, pivot])
            matrix = matrix - matrix[:, :, pivot] @ solution
            matrix = np.delete(np.delete(matrix, pivot, 1), pivot, 2)
            unknown -= solved
        # The states that the other unknown inputs drive are themselves unknown inputs.
        rotation, driven = _compress(matrix, slice(0, n), slice(n, n + unknown), small)
        matrix[:, :, :n] = matrix[:, :, :n] @ rotation
        if driven:
            reach = matrix[:, :n, n : n + driven]
            _shear(matrix, reach[:, driven:] @ np.linalg.inv(reach[:, :driven]), n)
        columns = np.r_[driven:n, :driven, n + unknown : matrix.shape[2]]
        matrix, n, unknown = matrix[:, driven:, columns], n - driven, driven
    return np.delete(matrix, slice(n, n + unknown), 2), n


def remove_hidden_modes(matrix: Array, n: int, slow: float, tolerance: float) -> tuple[Array, int]:
    """Drop the modes of modulus `slow` or more that no equation sees: no gain can move them."""
    while n:
        A, C = matrix[0, :n, :n].real, matrix[0, n:, :n].real
        hidden = _hidden_subspace(A, C, slow, tolerance)
        k = hidden.shape[1]
        if not k:
            break
        rotation = np.linalg.qr(hidden, mode="complete")[0]
        matrix = matrix.copy()
        matrix[:, :n] = rotation.T @ matrix[:, :n]
        matrix[:, :, :n] = matrix[:, :, :n] @ rotation
        _shear(matrix, 1j * STEP * _subspace_derivatives(matrix, n, k), n)
        matrix, n = matrix[:, k:, k:], n - k
    return matrix, n


def _graded(matrix: Array, n: int, unknown: int) -> Array:
    """Order the states by how soon the unknown inputs reach them: block Hessenberg form.

    An input that takes long to reach the equations is solved for with a tiny pivot, which makes
    the first of these states very uncertain and later ones less so. With those sizes along the
    axes, floating point keeps the small ones; mixed, it would lose them.
    """
    matrix, value, basis = matrix.copy(), matrix[0, :n].real.copy(), np.eye(n)
    if not unknown:
        return matrix
    rows = range(0, min(n - unknown, _GRADED * unknown), unknown)
    pivots = [slice(n, n + unknown), *(slice(row, row + unknown) for row in rows)]
    for row, columns in zip(rows, pivots):
        rotation = np.linalg.qr(value[row:, columns], mode="complete")[0]
        value[row:] = rotation.T @ value[row:]
        value[:, row:n], basis[:, row:] = value[:, row:n] @ rotation, basis[:, row:] @ rotation
    matrix[:, :n] = basis.T @ matrix[:, :n]
    matrix[:, :, :n] = matrix[:, :, :n] @ basis
    for step, (columns, pivot) in enumerate(zip(pivots, pivots[1:])):
        below = slice(pivot.stop, n)
        matrix[:, below, columns].real[...] = 0
        strength = np.linalg.svd(matrix[0, pivot, columns].real, compute_uv=False)[-1]
        if step < _FOLLOWED and strength > _STRONG_PIVOT:  # let the first axes move with the faults
            X = matrix[:, below, columns] @ np.linalg.inv(matrix[:, pivot, columns])
            _shear(matrix, X, n, pivot.start)
    return matrix


def _compress(matrix: Array, rows: slice, columns: slice, small: float) -> tuple[Array, int]:
    """Rotate rows and columns in place to make their block diagonal; give rotation and rank."""
    block = matrix[0, rows, columns].real
    if not block.size or np.abs(block).max() <= small:
        return np.eye(len(block)), 0
    U, values, Vt = np.linalg.svd(block)
    matrix[:, rows] = U.T @ matrix[:, rows]
    matrix[:, :, columns] = matrix[:, :, columns] @ Vt.T
    return U, int((values > small).sum())


def _shear(matrix: Array, X: Array, n: int, first: int = 0) -> None:
    """Change the states from `first` on, in place, from ``(x₁, x₂)`` to ``(x₁, x₂ − X x₁)``."""
    k = first + X.shape[-1]
    matrix[:, k:n] -= X @ matrix[:, first:k]
    matrix[:, :, first:k] += matrix[:, :, k:n] @ X


def _hidden_subspace(A: Array, C: Array, slow: float, tolerance: float) -> Array:
    """A basis of some unobservable invariant subspace among the slow modes; empty if none."""
    poles, vectors = np.linalg.eig(A)
    if np.abs(poles).max() < slow:
        return vectors[:, :0].real
    seen = np.linalg.norm(C @ vectors, axis=0)
    for index in np.flatnonzero((np.abs(poles) >= slow) & (seen <= tolerance)):
        vector = vectors[:, index]
        dimension = 2 if abs(poles[index].imag) > _COMPLEX_POLE else 1
        basis = np.linalg.svd(np.column_stack([vector.real, vector.imag]))[0][:, :dimension]
        leaves = A @ basis - basis @ (basis.T @ A @ basis)
        if max(np.abs(C @ basis).max(), np.abs(leaves).max()) <= tolerance:
            return basis
    # Repeated poles mix seen and hidden directions: shrink the slow subspace until it is hidden.
    _, Z, k = schur(A, sort=lambda re, im: np.hypot(re, im) >= slow)
    basis = Z[:, :k]
    while basis.shape[1]:
        leaves = A @ basis - basis @ (basis.T @ A @ basis)
        _, values, Vt = np.linalg.svd(np.vstack([C @ basis, leaves]), full_matrices=False)
        if values[0] <= tolerance:
            break
        basis = basis @ Vt[values <= tolerance].T
    return basis


def _subspace_derivatives(matrix: Array, n: int, k: int) -> Array:
    """Derivatives of X, where ``[I; X]`` spans the hidden subspace and X is zero now."""
    value, derivatives = matrix[0].real, matrix.imag / STEP
    T, U = schur(value[:k, :k], output="complex")
    shift = np.eye(len(value) - k, n - k)
    targets = -derivatives[:, k:, :k] @ U
    X = np.zeros((len(matrix), n - k, k), complex)
    if n == k:
        return X.real
    for j in range(k):  # a Sylvester equation, column by column as Bartels and Stewart do
        target = targets[:, :, j] + (X[:, :, :j] @ T[:j, j]) @ shift.T
        X[:, :, j] = np.linalg.lstsq(value[k:, k:n] - T[j, j] * shift, target.T, rcond=1e-10)[0].T
    return (X @ U.conj().T).real
