"""Left null spaces, left inverses and zeros of polynomial matrices."""

import numpy as np
from scipy.linalg import eigvals

from aemf.base.types import Array
from aemf.numerics.lti import triangle
from aemf.numerics.polynomial import PolynomialMatrix, from_block_row, padded

_RANK = 1e-12


def equilibration(matrix: Array) -> tuple[Array, Array]:
    """Factors for rows and columns that bring the largest entry of each near 1."""
    size = np.abs(matrix)
    rows, columns = np.ones(len(size)), np.ones(size.shape[1])
    for _ in range(20):
        scaled = rows[:, None] * size * columns
        for factors, peaks in ((rows, scaled.max(1, initial=0)), (columns, scaled.max(0))):
            factors /= np.sqrt(np.where(peaks > 0, peaks, 1))
    return rows, columns


def left_null_space(H: PolynomialMatrix, degree: int) -> Array:
    """Orthonormal block rows of every N(q) up to this degree with ``N H = 0``: equation (7a)."""
    toeplitz = H.block_toeplitz(degree + 1)
    rows, columns = equilibration(toeplitz)
    U, values, _ = np.linalg.svd(rows[:, None] * toeplitz * columns)
    basis = U[:, (values > _RANK * values[0]).sum() :].T
    basis = np.where(np.abs(basis) > 1e-14, basis, 0) * rows
    if not len(basis):
        return basis
    return np.linalg.solve(triangle(basis.T).T, basis)  # keeps exact zeros


def solve_left(H: PolynomialMatrix, target: PolynomialMatrix, most: int) -> PolynomialMatrix | None:
    """The X(q) of least degree, up to `most`, with ``X H = target``; None if there is none.

    With the identity as target, X is the left inverse of Remark 3.1.
    """
    for degree in range(max(0, target.degree - H.degree), most + 1):
        toeplitz = H.block_toeplitz(degree + 1)
        rows, columns = equilibration(toeplitz)
        scaled = rows[:, None] * toeplitz * columns
        wanted = np.hstack(list(padded(target, degree + H.degree + 1))) * columns
        solution = np.linalg.lstsq(scaled.T, wanted.T, rcond=_RANK)[0].T
        if (np.abs(solution @ scaled - wanted).max(1) <= 1e-8 * np.abs(wanted).max(1)).all():
            solution[np.abs(solution) < 1e-13 * np.abs(solution).max(1, keepdims=True)] = 0
            return from_block_row(solution * rows, H.shape[0])
    return None


def column_rank_loss(H: PolynomialMatrix, q: complex) -> float:
    """The relative distance of ``H(q)`` from losing column rank."""
    if H.shape[0] < H.shape[1]:
        return 0.0
    rows, columns = equilibration(PolynomialMatrix(np.abs(H.coefficients))(max(abs(q), 1e-3)))
    values = np.linalg.svd(rows[:, None] * H(q) * columns, compute_uv=False)
    return float(values[-1] / max(values[0], 1.0))


def zeros(H: PolynomialMatrix) -> Array:
    """The finite q at which H, of full column rank elsewhere, loses it."""
    rows, columns = equilibration(np.abs(H.coefficients).max(0))
    n, degree = H.shape[1], H.degree
    if not degree:
        return np.zeros(0)
    rng = np.random.default_rng(0)
    found = []
    for _ in range(2):  # true zeros survive any mixing of the rows; those of the mixing do not
        square = rng.standard_normal(H.shape[::-1]) @ (rows[:, None] * H.coefficients * columns)
        A, E = np.eye(n * degree, k=n), np.eye(n * degree)
        A[-n:], E[-n:, -n:] = -np.hstack(list(square[:-1])), square[-1]
        top, bottom = eigvals(A, E, homogeneous_eigvals=True)
        finite = np.abs(bottom) > 1e-9 * np.abs(top)
        found.append(top[finite] / bottom[finite])
    shared = [
        q
        for q in found[0]
        if np.abs(found[1] - q).min(initial=np.inf) < 1e-5 * (1 + abs(q))
        and column_rank_loss(H, q) < 1e-8
    ]
    return np.array(shared)


def observer_form(numerator: PolynomialMatrix, poles: Array, gain: float) -> tuple[Array, ...]:
    """``(A, B, C, D)`` of ``numerator / (gain Π(q − pole))`` for a row; A and C need only poles."""
    n = len(poles)
    monic = np.atleast_1d(np.poly(poles).real)[::-1]
    top = np.zeros((n + 1, numerator.shape[1]))
    top[: numerator.degree + 1] = numerator.coefficients[:, 0] / gain
    A = np.eye(n, k=-1)
    A[:, n - 1 :] = -monic[:n, None]
    return A, top[:n] - monic[:n, None] * top[n], np.eye(1, n, n - 1), top[n:]
