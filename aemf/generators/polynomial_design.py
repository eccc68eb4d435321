"""The paper's design: N(q), M(q) and d(q), by Lemma 3.1 and Theorem 3.1."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from aemf.base.errors import AemfError, IdentifiabilityError, quoted
from aemf.base.types import TINY, Array
from aemf.models.equations import Equations, unpacked
from aemf.models.identifiability import DEADBEAT, dependent, explanation
from aemf.models.interface import LinearModel
from aemf.numerics import polynomial
from aemf.numerics.lti import response, with_inputs_shown
from aemf.numerics.polynomial import PolynomialMatrix, from_block_row, joined, padded, product

MAX_ROWS = 40
MAX_DEGREE = 20
#: Random mixes of null vectors that Section 3.1's search tries.
_SEARCHES = 200
#: Rows of M(q) that are dependent to this share fail the rank test.
_RANK = 1e-9
#: The paper's choice of Kᵢ is given up for one that is this many times smaller.
_LEAN_GAIN = 4
#: The first default pole over the plant's fastest, as in the paper's example.
_POLE_RATIO = 1.8
#: Its range on samples, in radians per sample: neither sluggish nor near the Nyquist frequency.
_SAMPLED_POLE_RANGE = (0.05, 0.7)
#: Two values of q that no plant singles out, one small and one large.
_GENERIC_POINTS = (0.31 + 0.77j, 7.3 + 19j)
#: A left inverse of higher degree may be a long series that mimics the inverse of a far zero.
_SUSPECT_DEGREE = 3
#: Terms that cancel to this share of their size leave only rounding.
_CANCELLED, _SINGULAR = 1e-11, 1e-12
USE_OPTIMAL = 'Use method="optimal", which needs no polynomial arithmetic.'


@dataclass(frozen=True)
class Polynomials:
    """The matrices of identity (5)::

    N L z = Σ fᵢ Mᵢ z + Σ fᵢ fⱼ Jᵢⱼ [ξ; z] + Σ fᵢ Fᵢ w − N W w

    It holds with any rows Kᵢ such that ``Kᵢ H = N H′ᵢ``. The paper takes ``N H′ᵢ H†``, so that
    ``Mᵢ = N Gᵢ``. Sampling leaves H(q) close to losing rank and makes that choice huge; `lean`
    takes the smallest instead, which changes Mᵢ only by a multiple of the residual's own N L.
    """

    N: PolynomialMatrix
    H: PolynomialMatrix
    H_inverse: PolynomialMatrix
    L: PolynomialMatrix
    W: PolynomialMatrix
    G: tuple[PolynomialMatrix, ...]
    derivatives: tuple[Equations, ...]  # H′, L′ and W′ of each fault
    lean: bool = False

    @cached_property
    def NL(self) -> PolynomialMatrix:
        return product(self.N, self.L)

    @cached_property
    def M(self) -> PolynomialMatrix:
        """``Mᵢ = Kᵢ L − N L′ᵢ``, as one product so that what cancels is exactly zero."""
        rows = [
            product(joined([K, -self.N], axis=1), joined([self.L, derivative.L], axis=0))
            for K, derivative in zip(self._K, self.derivatives)
        ]
        return joined(rows, axis=0)

    @cached_property
    def J(self) -> tuple[tuple[PolynomialMatrix, ...], ...]:
        changes = [joined([derivative.H, derivative.L], axis=1) for derivative in self.derivatives]
        return tuple(tuple(product(row, change) for change in changes) for row in self._K)

    @cached_property
    def F(self) -> tuple[PolynomialMatrix, ...]:
        pairs = zip(self._K, self.derivatives)
        return tuple(
            product(row, self.W) - product(self.N, derivative.W) for row, derivative in pairs
        )

    @cached_property
    def _K(self) -> list[PolynomialMatrix]:
        targets = [product(self.N, derivative.H) for derivative in self.derivatives]
        leads = [product(target, self.H_inverse) for target in targets]
        if not self.lean:
            return leads
        return [polynomial.solve_left(self.H, t, K.degree) or K for t, K in zip(targets, leads)]

    def conditioned(self) -> "Polynomials":
        """The paper's choice, or the lean one where that is several times smaller."""
        lean = replace(self, lean=True)
        scale = polynomial.equilibration(np.abs(self.H.coefficients).max(0))[0]
        own, small = (
            np.array([np.linalg.norm(K.coefficients / scale) for K in design._K])
            for design in (self, lean)
        )
        return lean if (own > _LEAN_GAIN * small).any() else self


def design_polynomials(
    model: LinearModel, degree: int | None = None, near: Polynomials | None = None
) -> Polynomials:
    """N(q) of least or given degree. With `near`, the N(q) closest to that design's."""
    equations, changes = model.equations_and_derivatives()
    H, L, W = unpacked(equations, model.ports.sizes)
    if H.shape[0] > MAX_ROWS:
        raise AemfError(
            f"The model has {H.shape[0]} equations, and polynomial arithmetic loses accuracy well "
            f"before the limit of {MAX_ROWS}. {USE_OPTIMAL}"
        )
    inverse = _left_inverse(H)
    derivatives = tuple(unpacked(change, model.ports.sizes) for change in changes)
    latent = product(inverse, L)
    G = tuple(product(derivative.H, latent) - derivative.L for derivative in derivatives)
    lowest = near.N.degree if near is not None else degree or 0
    highest = degree if degree is not None else min(MAX_DEGREE, 2 * H.shape[1] * H.degree + 1)
    found: Polynomials | None = None
    for k in range(lowest, max(lowest, highest) + 1):
        basis = polynomial.left_null_space(H, k)
        if not len(basis):
            continue
        if near is not None:
            before = near.N.block_row()[0]
            weights = basis[:, : len(before)] @ before + _SINGULAR  # never all zero
        else:
            weights = _search(basis, G, k)
        row = weights @ basis / np.linalg.norm(weights)
        row = row if near is not None else row * np.sign(row[np.flatnonzero(row)[-1]])
        candidate = Polynomials(
            from_block_row(row[None], H.shape[0]), H, inverse, L, W, G, derivatives
        )
        if near is not None:
            return replace(candidate, lean=near.lean)
        candidate = candidate.conditioned()
        if not dependent(_on_plant(candidate.M, model), model.ports.faults, _RANK):
            return candidate
        if found is None or dependent(found.M.block_row(), model.ports.faults, _RANK):
            found = candidate
    if found is None:
        remedy = "Measure more outputs than there are disturbances."
        if degree is not None:
            remedy = "Raise degree, or leave it out to get the least."
        raise AemfError(f"No N(q) of degree {highest} or less has N H = 0. {remedy}")
    report = model.identifiability(range(len(model.ports.faults)))
    if not report and not dependent(found.M.block_row(), model.ports.faults, _RANK):
        return found  # the model is at fault, not N: the estimator says so
    lost = dependent(_on_plant(found.M, model), model.ports.faults, _RANK)
    remedy = " ".join(explanation(report)) or f"Raise degree if you gave one. {USE_OPTIMAL}"
    raise IdentifiabilityError(
        f"M(q) fails the rank test (7b) up to degree {highest}: its one residual cannot show or "
        f"tell apart {quoted(lost)}. {remedy}",
        lost,
    )


def choose_poles(poles: ArrayLike | None, model: LinearModel, *, needed: int, wanted: int) -> Array:
    """The roots of d(q): checked if given, else `wanted` of them above the plant's bandwidth."""
    if poles is None:
        own = np.linalg.eigvals(model.plant().A).astype(complex)
        rates = np.abs(np.log(own[np.abs(own) > DEADBEAT]) if model.ports.dt else own)
        first = _POLE_RATIO * rates.max(initial=0) or 1.0
        roots = -(np.clip(first, *_SAMPLED_POLE_RANGE) if model.ports.dt else first) * np.arange(
            1, wanted + 1
        )
        return np.exp(roots) if model.ports.dt else roots
    try:
        roots = np.array(poles, complex).ravel()
    except (TypeError, ValueError):
        raise AemfError(f"poles must be numbers; got {poles!r}.") from None
    if not (np.abs(roots) < 1 if model.ports.dt else np.isfinite(roots) & (roots.real < 0)).all():
        region = "inside the unit circle" if model.ports.dt else "in the left half plane"
        raise AemfError(f"poles must be stable, {region} for this system; got {poles!r}.")
    if not np.allclose(np.sort_complex(roots), np.sort_complex(roots.conj())):
        raise AemfError(f"Complex poles must come in conjugate pairs; got {poles!r}.")
    if len(roots) < needed:
        raise AemfError(
            f"poles has {len(roots)} entries, but the generators have degree {needed} and would "
            f"be improper. Give at least {needed} poles, or leave poles out."
        )
    return roots


def _left_inverse(H: PolynomialMatrix) -> PolynomialMatrix:
    """H†, after checking Assumption 2.1."""
    broken = 'Assumption 2.1 does not hold: H(q) loses column rank at {}. Use method="optimal", '
    broken += "which does not need it, or measure another output."
    if max(polynomial.column_rank_loss(H, q) for q in _GENERIC_POINTS) < _SINGULAR:
        raise AemfError(broken.format("every q, so the outputs do not determine the disturbances"))
    identity = PolynomialMatrix(np.eye(H.shape[1]))
    inverse = polynomial.solve_left(H, identity, min(MAX_DEGREE, H.shape[1] * H.degree))
    if inverse is None or inverse.degree > _SUSPECT_DEGREE:
        zeros = polynomial.zeros(H)
        if len(zeros):
            shown = [
                f"{q.real + 0:.6g}" if abs(q.imag) < 1e-9 else f"{q:.6g}" for q in zeros.round(10)
            ]
            raise AemfError(broken.format("the zero q = " + ", ".join(dict.fromkeys(shown))))
    if inverse is None:
        raise AemfError(f"The left inverse of H(q) lost accuracy on this plant. {USE_OPTIMAL}")
    return inverse


def _search(basis: Array, G: tuple[PolynomialMatrix, ...], degree: int) -> Array:
    """The mix of null vectors with the largest s_min(blkrow M): Section 3.1, then refined."""
    if len(basis) == 1:
        return np.ones(1)
    terms = max(matrix.degree for matrix in G) + 1
    rows = np.zeros((len(basis), len(G), (degree + terms) * G[0].shape[1]))
    for i, matrix in enumerate(G):
        row = basis @ matrix.block_toeplitz(degree + 1)
        rows[:, i, : row.shape[1]] = row
    trials = np.random.default_rng(0).standard_normal((_SEARCHES, len(basis)))
    trials /= np.linalg.norm(trials, axis=1, keepdims=True)
    values = np.linalg.svd(np.tensordot(trials, rows, 1), compute_uv=False)[:, -1]

    def loss(weights: Array) -> tuple[float, Array]:
        U, s, Vt = np.linalg.svd(np.tensordot(weights, rows, 1), full_matrices=False)
        size, least = weights @ weights, max(s[-1], TINY)
        return np.log(size) / 2 - np.log(least), weights / size - U[:, -1] @ rows @ Vt[-1] / least

    start = trials[values.argmax()]
    if values.max() <= _SINGULAR * np.abs(rows).max():
        return start
    refined = minimize(loss, start, jac=True, method="BFGS", options={"maxiter": 100})
    return refined.x if refined.fun < loss(start)[0] else start


def _on_plant(M: PolynomialMatrix, model: LinearModel) -> Array:
    """M(q) on the healthy plant's signals, a row for each fault.

    Rank (7b) is necessary, but z obeys the plant, so different rows can give one signal.
    """
    sizes, plant = model.ports.sizes, model.plant()
    radius = np.abs(np.linalg.eigvals(plant.A)).max(initial=0) or 1.0
    s = np.geomspace(0.02, 2, M.shape[0] + 8) * (0.1 + 1j)
    points = np.exp(s) if model.ports.dt else s * radius
    z = response(with_inputs_shown(plant, sizes.u).inputs(sizes.signal_columns), points)
    powers = points[:, None] ** np.arange(M.degree + 1)
    values = np.tensordot(powers, padded(M, M.degree + 1), 1) @ z
    size = np.tensordot(np.abs(powers), np.abs(M.coefficients), 1) @ np.abs(z)
    values = np.where(np.abs(values) > _CANCELLED * size, values, 0)
    values = values / np.maximum(size.max(1, keepdims=True), TINY)
    flat = values.swapaxes(0, 1).reshape(M.shape[0], -1)
    return np.hstack([flat.real, flat.imag]) if flat.size else M.block_row()
