"""The paper's design: N(q), M(q) and d(q), by Lemma 3.1 and Theorem 3.1."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import minimize

from aemf.base.checks import Array
from aemf.base.errors import AemfError, IdentifiabilityError, quoted
from aemf.model.equations import parts
from aemf.model.identifiability import dependent
from aemf.model.system import DAESystem
from aemf.numerics import nullspace
from aemf.numerics.lti import response, with_inputs_shown
from aemf.numerics.polynomial import PolynomialMatrix, from_block_row, joined, padded, product

MAX_ROWS = 40
MAX_DEGREE = 20
_SEARCHES = 200
_RANK = 1e-9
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
    slopes: tuple[list[PolynomialMatrix], ...]  # H′, L′ and W′ of each fault
    lean: bool = False

    @cached_property
    def NL(self) -> PolynomialMatrix:
        return product(self.N, self.L)

    @cached_property
    def M(self) -> PolynomialMatrix:
        rows = [joined([row, -self.N], 1) for row in self._leads]
        return joined([product(r, joined([self.L, s[1]], 0)) for r, s in zip(rows, self.slopes)], 0)

    @cached_property
    def J(self) -> tuple[tuple[PolynomialMatrix, ...], ...]:
        changes = [joined(slope[:2], 1) for slope in self.slopes]
        return tuple(tuple(product(row, change) for change in changes) for row in self._leads)

    @cached_property
    def F(self) -> tuple[PolynomialMatrix, ...]:
        pairs = zip(self._leads, self.slopes)
        return tuple(product(row, self.W) - product(self.N, slope[2]) for row, slope in pairs)

    @cached_property
    def _leads(self) -> list[PolynomialMatrix]:
        targets = [product(self.N, slope[0]) for slope in self.slopes]
        leads = [product(target, self.H_inverse) for target in targets]
        if not self.lean:
            return leads
        return [nullspace.solve_left(self.H, t, K.degree) or K for t, K in zip(targets, leads)]

    def conditioned(self) -> "Polynomials":
        """The paper's choice, or the lean one where that is several times smaller."""
        lean = replace(self, lean=True)
        scale = nullspace.equilibration(np.abs(self.H.coefficients).max(0))[0]
        own, small = (
            np.array([np.linalg.norm(K.coefficients / scale) for K in design._leads])
            for design in (self, lean)
        )
        return lean if (own > 4 * small).any() else self


def design_polynomials(
    system: DAESystem, degree: int | None = None, near: Polynomials | None = None
) -> Polynomials:
    """N(q) of least or given degree. With `near`, the N(q) closest to that design's."""
    equations, changes = system._equations()
    H, L, W = parts(equations, system._sizes)
    if H.shape[0] > MAX_ROWS:
        raise AemfError(
            f"The model has {H.shape[0]} equations, and polynomial arithmetic loses accuracy well "
            f"before the limit of {MAX_ROWS}. {USE_OPTIMAL}"
        )
    inverse = _left_inverse(H)
    slopes = tuple(parts(change, system._sizes) for change in changes)
    latent = product(inverse, L)
    G = tuple(product(slope[0], latent) - slope[1] for slope in slopes)
    lowest = near.N.degree if near is not None else degree or 0
    highest = degree if degree is not None else min(MAX_DEGREE, 2 * H.shape[1] * H.degree + 1)
    found: Polynomials | None = None
    for k in range(lowest, max(lowest, highest) + 1):
        basis = nullspace.left_null_space(H, k)
        if not len(basis):
            continue
        if near is not None:
            before = near.N.block_row()[0]
            weights = basis[:, : len(before)] @ before + 1e-12
        else:
            weights = _search(basis, G, k)
        row = weights @ basis / np.linalg.norm(weights)
        row = row if near is not None else row * np.sign(row[np.flatnonzero(row)[-1]])
        candidate = Polynomials(from_block_row(row[None], H.shape[0]), H, inverse, L, W, G, slopes)
        if near is not None:
            return replace(candidate, lean=near.lean)
        candidate = candidate.conditioned()
        if not dependent(_on_plant(candidate.M, system), system.names, _RANK):
            return candidate
        if found is None or dependent(found.M.block_row(), system.names, _RANK):
            found = candidate
    if found is None:
        remedy = "Measure more outputs than there are disturbances."
        if degree is not None:
            remedy = "Raise degree, or leave it out to get the least."
        raise AemfError(f"No N(q) of degree {highest} or less has N H = 0. {remedy}")
    report = system.identifiability()
    if not report and not dependent(found.M.block_row(), system.names, _RANK):
        return found  # the model is at fault, not N: the estimator says so
    lost = dependent(_on_plant(found.M, system), system.names, _RANK)
    remedy = " ".join(report._sentences()) or f"Raise degree if you gave one. {USE_OPTIMAL}"
    raise IdentifiabilityError(
        f"M(q) fails the rank test (7b) up to degree {highest}: its one residual cannot show or "
        f"tell apart {quoted(lost)}. {remedy}",
        lost,
    )


def choose_poles(poles: Any, system: DAESystem, needed: int, wanted: int) -> Array:
    """The roots of d(q): checked if given, else `wanted` of them above the plant's bandwidth."""
    if poles is None:
        own = np.linalg.eigvals(system._plant().A).astype(complex)
        rates = np.abs(np.log(own[np.abs(own) > 1e-3]) if system.dt else own)
        first = 1.8 * rates.max(initial=0) or 1.0
        roots = -(np.clip(first, 0.05, 0.7) if system.dt else first) * np.arange(1, wanted + 1)
        return np.exp(roots) if system.dt else roots
    try:
        roots = np.array(poles, complex).ravel()
    except (TypeError, ValueError):
        raise AemfError(f"poles must be numbers; got {poles!r}.") from None
    if not (np.abs(roots) < 1 if system.dt else np.isfinite(roots) & (roots.real < 0)).all():
        region = "inside the unit circle" if system.dt else "in the left half plane"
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
    if max(nullspace.column_rank_loss(H, q) for q in (0.31 + 0.77j, 7.3 + 19j)) < 1e-12:
        raise AemfError(broken.format("every q, so the outputs do not determine the disturbances"))
    identity = PolynomialMatrix(np.eye(H.shape[1]))
    inverse = nullspace.solve_left(H, identity, min(MAX_DEGREE, H.shape[1] * H.degree))
    if inverse is None or inverse.degree > 3:  # a long series can mimic the inverse of a far zero
        zeros = nullspace.zeros(H)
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
        size, least = weights @ weights, max(s[-1], 1e-300)
        return np.log(size) / 2 - np.log(least), weights / size - U[:, -1] @ rows @ Vt[-1] / least

    start = trials[values.argmax()]
    if values.max() <= 1e-12 * np.abs(rows).max():
        return start
    refined = minimize(loss, start, jac=True, method="BFGS", options={"maxiter": 100})
    return refined.x if refined.fun < loss(start)[0] else start


def _on_plant(M: PolynomialMatrix, system: DAESystem) -> Array:
    """M(q) on the healthy plant's signals, a row for each fault.

    Rank (7b) is necessary, but z obeys the plant, so different rows can give one signal.
    """
    sizes, plant = system._sizes, system._plant()
    radius = np.abs(np.linalg.eigvals(plant.A)).max(initial=0) or 1.0
    s = np.geomspace(0.02, 2, M.shape[0] + 8) * (0.1 + 1j)
    points = np.exp(s) if system.dt else s * radius
    z = response(with_inputs_shown(plant, sizes.u).inputs(slice(sizes.u + sizes.d)), points)
    powers = points[:, None] ** np.arange(M.degree + 1)
    values = np.tensordot(powers, padded(M, M.degree + 1), 1) @ z
    size = np.tensordot(np.abs(powers), np.abs(M.coefficients), 1) @ np.abs(z)
    values = np.where(np.abs(values) > 1e-11 * size, values, 0)
    values = values / np.maximum(size.max(1, keepdims=True), 1e-300)
    flat = values.swapaxes(0, 1).reshape(M.shape[0], -1)
    return np.hstack([flat.real, flat.imag]) if flat.size else M.block_row()
