"""Polynomial matrices, their null spaces, inverses and zeros: the paper's Section 2.2."""

from math import comb
from typing import TypeAlias, Union

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigvals

from aemf.base.checks import count, frozen, real_array
from aemf.base.errors import AemfError
from aemf.base.tables import Table
from aemf.base.types import Array
from aemf.numerics.lti import r_factor

PolynomialLike: TypeAlias = Union["PolynomialMatrix", ArrayLike]
_Index: TypeAlias = int | slice | list[int] | Array

#: A coefficient this small beside the terms that sum to it is their rounding.
_CANCELLED = 1e-11

_RANK = 1e-12


class PolynomialMatrix:
    """A matrix of polynomials in q, the time derivative or the forward shift.

    It supports ``+``, ``-``, ``@``, products with a number, slices, and evaluation as ``P(q)``.

    Parameters
    ----------
    coefficients : array_like, shape (degree + 1, rows, columns)
        In ascending powers of q. A 2-D array is a constant matrix.

    Attributes
    ----------
    coefficients : ndarray, shape (degree + 1, rows, columns)

    Examples
    --------
    >>> P = aemf.PolynomialMatrix([[[1, 0]], [[2, 1]]])  # [1 + 2q, q]
    >>> P(3)
    array([[7., 3.]])
    """

    __array_ufunc__ = None  # so that `array @ P` reaches __rmatmul__

    def __init__(self, coefficients: PolynomialLike) -> None:
        array = real_array(getattr(coefficients, "coefficients", coefficients), "coefficients")
        if array.ndim == 2:
            array = array[None]
        if array.ndim != 3 or not len(array):
            raise AemfError(
                "coefficients must have shape (degree + 1, rows, columns), in ascending powers, "
                f"but have shape {array.shape}."
            )
        self.coefficients: Array = frozen(
            array[: np.flatnonzero(array.any((1, 2))).max(initial=0) + 1]
        )

    @property
    def degree(self) -> int:
        """The highest power of q with a non-zero coefficient."""
        return len(self.coefficients) - 1

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.coefficients.shape[1], self.coefficients.shape[2]

    def block_row(self) -> Array:
        """The block-row form ``[P₀ P₁ ... P_d]``."""
        return np.hstack(list(self.coefficients))

    def block_toeplitz(self, block_rows: int) -> Array:
        """The block-Toeplitz form: ``(X @ P).block_row()`` is ``X.block_row()`` times it."""
        block_rows = count(block_rows, "block_rows")
        (rows, columns), row = self.shape, self.block_row()
        result = np.zeros((block_rows * rows, (block_rows + self.degree) * columns))
        for i in range(block_rows):
            result[i * rows : (i + 1) * rows, i * columns : i * columns + row.shape[1]] = row
        return result

    def commute(self, *, discrete: bool = False) -> list["PolynomialMatrix"]:
        """Move a signature φ from the left of this matrix to its right, by rule (15) or (16).

        Returns ``P_k`` such that ``φ P(q) = Σ P_k(q) φ_k``, where ``φ_k`` is the k-th derivative
        of φ or, in discrete time, φ delayed by k samples.
        """
        P, powers = self.coefficients, np.arange(self.degree + 1)
        if discrete:
            return [PolynomialMatrix(P * (powers == k)[:, None, None]) for k in powers]
        return [
            PolynomialMatrix([(-1) ** k * comb(j, k) * P[j] for j in powers[k:]]) for k in powers
        ]

    def __call__(self, q: complex) -> Array:
        return np.tensordot(q ** np.arange(self.degree + 1.0), self.coefficients, 1)

    def __getitem__(self, index: _Index | tuple[_Index, _Index]) -> "PolynomialMatrix":
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        rows, columns = (
            np.atleast_1d(np.arange(n)[i]) for n, i in zip(self.shape, (rows, columns))
        )
        return PolynomialMatrix(self.coefficients[:, rows][:, :, columns])

    def __add__(self, other: PolynomialLike) -> "PolynomialMatrix":
        other = PolynomialMatrix(other)
        if other.shape != self.shape:
            raise AemfError(f"Cannot add matrices of shapes {self.shape} and {other.shape}.")
        terms = max(self.degree, other.degree) + 1
        return PolynomialMatrix(padded(self, terms) + padded(other, terms))

    def __sub__(self, other: PolynomialLike) -> "PolynomialMatrix":
        return self + -PolynomialMatrix(other)

    def __neg__(self) -> "PolynomialMatrix":
        return self * -1.0

    def __mul__(self, factor: float) -> "PolynomialMatrix":
        return PolynomialMatrix(self.coefficients * float(factor))

    __rmul__ = __mul__

    def __matmul__(self, other: PolynomialLike) -> "PolynomialMatrix":
        other = PolynomialMatrix(other)
        if self.shape[1] != other.shape[0]:
            raise AemfError(f"Cannot multiply matrices of shapes {self.shape} and {other.shape}.")
        result = np.zeros((self.degree + other.degree + 1, self.shape[0], other.shape[1]))
        for k, coefficient in enumerate(self.coefficients):
            result[k : k + other.degree + 1] += coefficient @ other.coefficients
        return PolynomialMatrix(result)

    def __rmatmul__(self, other: PolynomialLike) -> "PolynomialMatrix":
        return PolynomialMatrix(other) @ self

    def _table(self) -> Table:
        rows, columns = self.shape
        cells = {
            str(j + 1): [_entry(self.coefficients[:, i, j]) for i in range(rows)]
            for j in range(columns)
        }
        title = f"PolynomialMatrix, {rows} × {columns}, degree {self.degree}"
        return Table(title, {"": range(1, rows + 1), **cells})

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def padded(matrix: PolynomialMatrix, terms: int) -> Array:
    """The coefficients, with zeros up to `terms` powers."""
    return np.pad(matrix.coefficients, ((0, terms - matrix.degree - 1), (0, 0), (0, 0)))


def joined(matrices: list[PolynomialMatrix], axis: int) -> PolynomialMatrix:
    """Matrices one below the other (axis 0) or side by side (axis 1)."""
    terms = max(matrix.degree for matrix in matrices) + 1
    return PolynomialMatrix(np.concatenate([padded(m, terms) for m in matrices], axis + 1))


def from_block_row(row: Array, columns: int) -> PolynomialMatrix:
    """The inverse of `PolynomialMatrix.block_row`."""
    return PolynomialMatrix(row.reshape(len(row), -1, columns).swapaxes(0, 1))


def product(left: PolynomialMatrix, right: PolynomialMatrix) -> PolynomialMatrix:
    """``left @ right``, with the coefficients that cancel to rounding made exactly zero."""
    size = PolynomialMatrix(np.abs(left.coefficients)) @ np.abs(right.coefficients)
    result = padded(left @ right, size.degree + 1)
    return PolynomialMatrix(np.where(np.abs(result) > _CANCELLED * size.coefficients, result, 0))


def _entry(coefficients: Array) -> str:
    powers = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
    terms = [
        f"{value:.6g}" + ("" if k == 0 else " q" if k == 1 else " q" + str(k).translate(powers))
        for k, value in enumerate(coefficients)
        if value
    ]
    return " + ".join(terms).replace("+ -", "- ") or "0"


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
    return np.linalg.solve(r_factor(basis.T).T, basis)  # keeps exact zeros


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
