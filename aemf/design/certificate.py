"""A proven upper bound on the criterion, from the dual of the relaxation.

Every limit implies a quadratic one on the mean square. A box on each sample loses nothing by that
in (20), because shifting a solution in time gives another, and their mean spreads evenly.

For Λ ≻ 0 and multipliers μ ≥ 0 with ``Tₖ* Λ Tₖ ⪯ Σ μⱼ Rₖⱼ* Rₖⱼ`` in every block, no input beats
``(Σ μ + ν + tr Λ P) / φ°(Λ)``; ν accounts for limits that are not centred, and P is the information
of a prior. There are only m(m + 1)/2 unknowns for each plant, plus one per limit, so a barrier
method on the few blocks that matter finds the best in milliseconds. The bound is then evaluated on
all blocks, with Λ shrunk until each holds: it does not rest on the method having converged.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg import block_diag

from aemf.base.types import Array
from aemf.design import criteria
from aemf.design.constraints import Constraints
from aemf.design.steady_state import Information, Pooling, Spectral, bin_weights

#: The relative gap between the bound and the relaxation's value at which the method stops. A
#: separation is itself known no better than its rivals' linearisation.
_ACCURACY, _ACCURACY_OF_A_SEPARATION = 1e-7, 1e-3
#: Blocks to begin with, spread over the frequencies; and the most peaks added in one round.
_FIRST_BLOCKS, _PEAKS_ADDED = 40, 12
#: The barrier method: the objective's first weight, its growth, and where rounding takes over.
_FIRST_WEIGHT, _WEIGHT_GROWTH, _ROUNDING_WEIGHT = 10.0, 12, 1e6
_MAX_ROUNDS, _MAX_NEWTON_STEPS = 200, 60
#: Newton's decrement at a point that counts as centred.
_CENTRED = 0.05
#: Armijo's line search: the share of the predicted fall that it wants, and its shortest step.
_SUFFICIENT_FALL, _SHORTEST_STEP = 0.05, 1e-9
#: The relative rounding of the barrier function, and of a Hessian with a unit diagonal.
_BARRIER_ROUNDING, _HESSIAN_ROUNDING = 1e-13, 1e-15
#: Relative room for rounding in the final evaluation.
_SAFETY = 1e-9


@dataclass(frozen=True)
class Blocks:
    """With coefficients cₖ, ``Qᵢⱼ = Σ Re (Tₖᵢ cₖ)* (Tₖⱼ cₖ)``, and for each group of rows
    ``Σ |Rₖ cₖ − middle|² ≤ 1``, where only the block that holds the mean has a middle.
    """

    T: Array  # (blocks, faults, rows, coefficients)
    R: Array  # (blocks, rows, coefficients)
    middle: Array  # (rows,)
    groups: Array  # (limits, rows), of 0 and 1
    has_mean: bool  # in block 0
    basis: Array | None  # the signal of each coefficient, if there is one dense block
    constraints: Constraints
    #: ``(faults, rows)``: what is added to the mean's ``T c``, if anything is.
    constant: Array | None = None

    def features(self) -> Array:
        """A real row for each fault: those of an input that is flat over all blocks."""
        by_fault = np.ascontiguousarray(self.T.swapaxes(0, 1))
        rows = by_fault.reshape(len(by_fault), -1).view(float)
        return rows if self.constant is None else np.hstack([rows, self.constant])

    def signal(self, coefficients: Array) -> Array:
        """The input ``(inputs, period)`` with the coefficients ``(blocks, coefficients)``."""
        if self.basis is not None:
            return np.tensordot(coefficients[0].real, self.basis, 1)
        limits = self.constraints
        spectra = np.zeros((len(limits.allowed), len(limits.scale)), complex)
        spectra[limits.allowed] = coefficients * limits.scale * np.sqrt(limits.period)
        return fft.irfft(spectra.T / bin_weights(limits.period), limits.period)

    def real(self) -> Array:
        """Which blocks have real coefficients."""
        if self.basis is not None:
            return np.ones(1, bool)
        return 2 * np.flatnonzero(self.constraints.allowed) % self.constraints.period == 0


def by_frequency(information: Information, constraints: Constraints) -> Blocks:
    """The smallest blocks that the problem allows."""
    if not isinstance(information, Spectral):
        return in_one(information, constraints, each_sample=False)
    allowed, bounds, constant = constraints.allowed, constraints.bounds, information.constant
    gains = [np.broadcast_to(b.gain, (len(allowed), *b.gain.shape[-2:]))[allowed] for b in bounds]
    return Blocks(
        T=information.gain[allowed] * (constraints.scale * np.sqrt(constraints.period)),
        R=np.concatenate(gains, 1) * constraints.scale,
        middle=np.concatenate([bound.middle for bound in bounds]),
        groups=_groups(constraints, 1, each_sample=False),
        has_mean=bool(allowed[0]),
        basis=None,
        constraints=constraints,
        constant=None if constant is None else constant * np.sqrt(constraints.period),
    )


def in_one(information: Information, constraints: Constraints, *, each_sample: bool) -> Blocks:
    """One real block. With `each_sample`, a box limits every sample, as (20) has it."""
    period, bounds = constraints.period, constraints.bounds
    bins = np.flatnonzero(constraints.allowed)
    angles = 2 * np.pi * np.outer(bins, np.arange(period)) / period
    waves = np.vstack([np.cos(angles), np.sin(angles)[2 * bins % period > 0]])
    waves /= np.sqrt((waves**2).mean(1, keepdims=True))
    basis = np.einsum("wt,uv->wuvt", waves, np.diag(constraints.scale))
    basis = basis.reshape(-1, len(constraints.scale), period)
    regressors = information.regressors(basis)
    shrink = [1 if each_sample and bound.box else period**-0.5 for bound in bounds]
    rows = [bound.linear(basis).reshape(len(basis), -1) * k for bound, k in zip(bounds, shrink)]
    return Blocks(
        T=regressors.reshape(len(basis), regressors.shape[1], -1).transpose(1, 2, 0)[None],
        R=np.hstack(rows).T[None],
        middle=np.concatenate(
            [np.repeat(bound.middle, period) * k for bound, k in zip(bounds, shrink)]
        ),
        groups=_groups(constraints, period, each_sample=each_sample),
        has_mean=True,
        basis=basis,
        constraints=constraints,
    )


def _groups(constraints: Constraints, repeats: int, *, each_sample: bool) -> Array:
    labels: list[int] = []
    for bound in constraints.bounds:
        rows = np.arange(len(bound.middle) * repeats)
        own = rows if each_sample else rows // repeats
        if not bound.box:  # one limit on all its rows together
            own = np.zeros_like(rows)
        labels += list(own + (labels[-1] + 1 if labels else 0))
    return (np.arange(labels[-1] + 1)[:, None] == labels).astype(float)


class Certificate(NamedTuple):
    """The bound, and the relaxed solution: second moments of the blocks in `active`."""

    bound: float
    active: Array
    moments: Array  # with a last row and column for the constant 1


def _adjoint(matrix: Array) -> Array:
    return matrix.conj().swapaxes(-1, -2)


class _Dual:
    """The unknowns are Λ, in coordinates where a flat input has Q = I, then μ and ν."""

    def __init__(self, blocks: Blocks, criterion: str, whitening: Array, pooling: Pooling) -> None:
        self.blocks, self.criterion = blocks, criterion
        self.T = np.einsum("ia,kirn->karn", whitening, blocks.T)
        m, faults = len(whitening), pooling.known.shape[-1]
        #: From a root of Λ to the one that the criterion's polar takes.
        self.to_judged = whitening[::faults] if criterion == criteria.SEPARATION else whitening
        entries = np.argwhere(np.tril(block_diag(*np.ones(pooling.known.shape))))
        pairs = [np.outer(np.eye(m)[a], np.eye(m)[b]) for a, b in entries]
        self.directions = np.array([(pair + pair.T) / (1 + pair.trace()) for pair in pairs])
        self.split = len(pairs)  # where Λ ends among the unknowns, and μ begins
        known = whitening.T @ block_diag(*pooling.known) @ whitening
        #: tr Λ P is these times Λ's unknowns.
        self.prior_terms = np.tensordot(self.directions, known, 2)
        # Each limit is |R c|² − 2 (linear term) c + (constant term) ≤ 1.
        self.linear_terms = np.einsum("jr,r,rn->jn", blocks.groups, blocks.middle, blocks.R[0].real)
        if not blocks.has_mean:
            self.linear_terms[:] = 0
        self.constant_terms = blocks.groups @ blocks.middle**2
        # A constant t among the regressors adds 2 (T c)ᵀ Λ t + tᵀ Λ t to the mean's block.
        constant = np.zeros(self.T.shape[1:3]) if blocks.constant is None else blocks.constant
        constant, of_mean = whitening.T @ constant, self.T[0].real * blocks.has_mean
        self.cross_terms = np.einsum("iar,arn->in", self.directions @ constant, of_mean)
        self.square_terms = np.tensordot(self.directions, constant @ constant.T, 2)

    def select(self, active: Array) -> None:
        """Keep these blocks, block 0 first, as linear functions of the unknowns."""
        T, R, n = self.T[active], self.blocks.R[active], self.T.shape[3]
        unknowns = self.split + len(self.constant_terms) + 1
        self.active, self.terms = active, np.zeros((unknowns, len(T), n + 1, n + 1), T.dtype)
        for term, direction in zip(self.terms, self.directions):
            for a, b in np.argwhere(direction):
                term[:, :n, :n] -= _adjoint(T[:, a]) @ T[:, b]
        of_mean = self.terms[: self.split, 0]
        of_mean[:, :n, n] = of_mean[:, n, :n] = -self.cross_terms
        of_mean[:, n, n] = -self.square_terms
        limits = self.terms[self.split : -1]
        for term, rows in zip(limits, self.blocks.groups > 0):
            term[:, :n, :n] = _adjoint(R[:, rows]) @ R[:, rows]
        limits[:, 0, :n, n] = limits[:, 0, n, :n] = -self.linear_terms
        limits[:, 0, n, n], self.terms[-1, 0, n, n] = self.constant_terms, 1
        self.fixed = np.zeros(self.terms.shape[1:])
        self.fixed[1:, n, n] = 1

    def root(self, point: Array) -> Array:
        """The Cholesky factor of Λ."""
        return np.linalg.cholesky(np.tensordot(point[: self.split], self.directions, 1))

    def slack(self, point: Array) -> Array:
        """For each active block, the matrix that must stay positive definite."""
        return self.fixed + (point @ self.terms.reshape(len(point), -1)).reshape(self.fixed.shape)

    def ratios(self, point: Array) -> Array:
        """For every block, the factor by which Λ is too large."""
        T, R = self.T, self.blocks.R
        weights = point[self.split : -1] @ self.blocks.groups
        lower = np.linalg.cholesky(_adjoint(R) @ (weights[:, None] * R))
        weighted = (self.root(point).T @ T.reshape(*T.shape[:2], -1)).reshape(
            len(T), -1, T.shape[3]
        )
        scaled = np.linalg.solve(lower, _adjoint(weighted))
        return np.linalg.eigvalsh(scaled @ _adjoint(scaled))[:, -1]

    def bound(self, point: Array, ratio: float) -> float:
        """The bound that `point` proves, given its largest ratio."""
        point = point.copy()
        point[: self.split] /= max(ratio, 1) * (1 + _SAFETY)
        slack = self.slack(point)[0].real
        cross = slack[:-1, -1]
        least_nu = point[-1] - slack[-1, -1] + cross @ np.linalg.solve(slack[:-1, :-1], cross)
        polar = criteria.log_polar(self.criterion, self.to_judged @ self.root(point))
        most = point[self.split : -1].sum() + least_nu + self.of_prior(point)
        return float(most * np.exp(-polar) * (1 + _SAFETY))

    def of_prior(self, point: Array) -> float:
        """tr Λ P."""
        return float(self.prior_terms @ point[: self.split])

    def barrier(self, point: Array, weight: float) -> float:
        multipliers = point[self.split : -1]
        try:
            root, lower = self.root(point), np.linalg.cholesky(self.slack(point))
        except np.linalg.LinAlgError:
            return np.inf
        if (multipliers <= 0).any():
            return np.inf
        logs = np.log(np.einsum("kaa->ka", lower).real).sum() + np.log(root.diagonal()).sum()
        polar = criteria.log_polar(self.criterion, self.to_judged @ root)
        goal = point[self.split :].sum() + self.of_prior(point) - polar
        return float(weight * goal - 2 * logs - np.log(multipliers).sum())

    def centre(self, point: Array, weight: float) -> tuple[Array, bool]:
        """Newton's method on the barrier function, and whether it reached the minimum."""
        k, now = self.split, self.barrier(point, weight)
        for _ in range(_MAX_NEWTON_STEPS):
            inverse = np.linalg.inv(np.linalg.cholesky(self.slack(point)))
            scaled = inverse @ self.terms @ _adjoint(inverse)
            flat = scaled.reshape(len(point), -1).view(float)
            gradient, hessian = -np.einsum("ikaa->i", scaled).real, flat @ flat.T
            root = self.root(point)
            undo = np.linalg.inv(root)
            own = undo @ self.directions @ undo.T
            slope, curvature = criteria.polar_derivatives(
                self.criterion, self.to_judged @ root, own
            )
            gradient[:k] -= weight * (slope - self.prior_terms) + np.einsum("iaa->i", own)
            hessian[:k, :k] += np.tensordot(own, own, ((1, 2), (1, 2))) - weight * curvature
            gradient[k:] += weight - np.r_[1 / point[k:-1], 0]
            hessian[k:-1, k:-1] += np.diag(point[k:-1] ** -2.0)
            unit = 1 / np.sqrt(hessian.diagonal())
            step = -unit * np.linalg.solve(
                hessian * np.outer(unit, unit) + _HESSIAN_ROUNDING * np.eye(len(unit)),
                gradient * unit,
            )
            decrement, length = -gradient @ step, 1.0
            while True:
                trial = self.barrier(point + length * step, weight)
                wanted = now - _SUFFICIENT_FALL * length * decrement + _BARRIER_ROUNDING * abs(now)
                if not trial > wanted:
                    break
                length /= 2
                if length < _SHORTEST_STEP:
                    return point, False
            point, now = point + length * step, trial
            if decrement < _CENTRED:
                return point, True
        return point, False


def certify(blocks: Blocks, criterion: str, pooling: Pooling) -> Certificate:
    """The best bound."""
    flat = block_diag(*pooling.total(blocks.features()))
    norms = np.sqrt(flat.diagonal())
    whitening = np.linalg.inv(np.linalg.cholesky(flat / np.outer(norms, norms))).T / norms[:, None]
    accuracy = _ACCURACY_OF_A_SEPARATION if criterion == criteria.SEPARATION else _ACCURACY
    dual = _Dual(blocks, criterion, whitening, pooling)
    count, limits = len(blocks.T), len(blocks.groups)
    point = np.r_[np.einsum("iaa->i", dual.directions), np.full(limits, 1 / limits), 0]
    ratios = dual.ratios(point)
    of_constant = dual.square_terms @ point[: dual.split]
    point[: dual.split] /= max(2 * ratios.max(), dual.of_prior(point), 4 * of_constant)
    point[-1] = 1 + (4 if of_constant else 2) * dual.constant_terms.max()  # strictly feasible
    spread = np.geomspace(1, count, _FIRST_BLOCKS).round().astype(int) - 1
    dual.select(
        np.arange(count) if count <= _FIRST_BLOCKS else np.union1d(spread, _peaks(ratios, 0))
    )
    weight, best = _FIRST_WEIGHT, Certificate(np.inf, dual.active, dual.fixed)
    for _ in range(_MAX_ROUNDS):
        try:
            point, centred = dual.centre(point, weight)
            ratios = dual.ratios(point)
            bound = dual.bound(point, ratios.max())
        except np.linalg.LinAlgError:
            break  # at the limit of rounding; what is proven so far stands
        if bound < best.bound * (1 + accuracy):
            # Any point proves its bound, but only a centred one tells the relaxed solution.
            moments = np.linalg.inv(dual.slack(point)) / weight
            keep = not centred and np.isfinite(best.bound)
            best = best._replace(bound=bound) if keep else Certificate(bound, dual.active, moments)
        missed = np.setdiff1d(_peaks(ratios, 1 + accuracy), dual.active)
        if len(missed):
            dual.select(np.union1d(dual.active, missed))
            point[: dual.split] /= ratios.max() * (1 + 1 / weight)
        elif weight * accuracy > len(whitening) + limits or (
            not centred and weight > _ROUNDING_WEIGHT
        ):
            break
        else:
            weight *= _WEIGHT_GROWTH
    return best


def _peaks(ratios: Array, least: float) -> Array:
    """The highest local maxima above `least`, and blocks at growing distances beside them."""
    edged = np.r_[0, ratios, 0]
    peaks = np.flatnonzero((ratios >= edged[:-2]) & (ratios >= edged[2:]) & (ratios > least))
    peaks = peaks[np.argsort(-ratios[peaks])[:_PEAKS_ADDED]]
    return np.unique(np.clip(peaks[:, None] + [0, -1, 1, -4, 4, -16, 16], 0, len(ratios) - 1))
