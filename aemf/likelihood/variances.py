"""Variance components: the weights λ for which ``Φ = Σ λⱼ Cⱼ`` best explains Gaussian data.

With the faults held fixed, the outputs' covariance is linear in the variances of the noises.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np

from aemf.base.types import TINY_ROOT, Array
from aemf.numerics.least_squares import Domain, Options, least_squares

#: The tolerance is a fall of −2 log L. Far from the optimum, scoring takes many short steps.
_OPTIONS = Options(tolerance=1e-3, most_trials=200, first_radius=3.0)
#: The standard deviation of the prior on each log λ: a factor of 50 in the level of a noise.
_PRIOR_WIDTH = 8.0
#: Curvature that is always there, so that a component that explains nothing has a finite step.
_LEAST_CURVATURE = 1e-9


class VarianceComponents(Protocol):
    """A likelihood in which the covariance is linear in some weights."""

    def deviance(self, weights: Array) -> float:
        """−2 log L."""

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        """The gradient of −2 log L by log λ, and its expected Hessian."""

    def best_common_factor(self, weights: Array) -> float:
        """For all the weights together."""

    def shares(self, weights: Array) -> Array:
        """The largest share of the covariance that a unit weight of each component would be."""

    def only(self, used: Array) -> Self:
        """With some of the components."""


class Scatter(NamedTuple):
    """Group k holds nₖ independent observations, whose mean outer product is Sₖ::

        −2 log L = Σ nₖ (log det Φₖ + tr(Φₖ⁻¹ Sₖ)) + constant

    A complex observation counts as two. With periodograms for Sₖ, this is Whittle's likelihood.
    """

    observed: Array  # S, (groups, p, p)
    counts: Array  # n, (groups,)
    components: Array  # C, (components, groups, p, p)
    known: Array  # a part of Φ that is not fitted, (groups, p, p) or (p, p)

    def deviance(self, weights: Array) -> float:
        """−2 log L."""
        covariance = self.known + np.tensordot(weights, self.components, 1)
        misfit = np.einsum("kii->k", np.linalg.solve(covariance, self.observed)).real
        return float(self.counts @ (np.linalg.slogdet(covariance)[1] + misfit))

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        parts = weights[:, None, None, None] * self.components
        inverse = np.linalg.inv(self.known + parts.sum(0))
        shares = inverse @ parts  # Φ⁻¹ λⱼ Cⱼ
        unexplained = np.eye(inverse.shape[-1]) - inverse @ self.observed
        gradient = np.einsum("k,jkab,kba->j", self.counts, shares, unexplained).real
        weighted = (shares * self.counts[:, None, None]).reshape(len(shares), -1)
        hessian = (weighted @ shares.swapaxes(2, 3).reshape(len(shares), -1).T).real
        return gradient, hessian

    def best_common_factor(self, weights: Array) -> float:
        spectrum = np.tensordot(weights, self.components, 1)
        ratios = np.einsum("kij,kji->k", np.linalg.pinv(spectrum), self.observed).real
        return float(np.average(ratios, weights=self.counts) / spectrum.shape[1])

    def shares(self, weights: Array) -> Array:
        spectrum = self.known + np.tensordot(weights, self.components, 1)
        return np.einsum("kab,jkba->jk", np.linalg.inv(spectrum), self.components).real.max(1)

    def only(self, used: Array) -> "Scatter":
        return self._replace(components=self.components[used])


class VarianceFit(NamedTuple):
    weights: Array
    log_covariance: Array  # of log λ
    deviance: float  # −2 log L, without the prior


class LogNormalPrior(NamedTuple):
    """On λ. It holds what the data leaves open."""

    mean: Array
    precision: Array

    @classmethod
    def on_proportions(cls, mean: Array, together: Array) -> "LogNormalPrior":
        """A weak one, under which the weights that move `together` have a free common factor."""
        common = together / np.sqrt(max(together.sum(), 1))
        return cls(mean, (np.eye(len(mean)) - np.outer(common, common)) / _PRIOR_WIDTH**2)


@dataclass(frozen=True)
class _FisherScoring:
    """The quadratic model of Fisher's scoring, as the optimiser takes it."""

    components: VarianceComponents
    prior: LogNormalPrior
    values: Array
    cost_unit: float = 1.0

    @cached_property
    def deviance(self) -> float:
        return self.components.deviance(self.values)

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """By log λ, with the prior's."""
        gradient, hessian = self.components.derivatives(self.values)
        gradient = gradient + 2 * self.prior.precision @ (np.log(self.values) - self.prior.mean)
        return gradient, hessian + 2 * self.prior.precision + _LEAST_CURVATURE * np.eye(
            len(hessian)
        )

    @property
    def step_equations(self) -> Array:
        """``‖R δ − b‖² = ½ δᵀ H δ + gᵀ δ + constant``, where δ is relative to λ."""
        gradient, hessian = self.derivatives
        curvatures, axes = np.linalg.eigh(hessian / 2)
        roots = np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE / 2))
        return np.c_[roots[:, None] * axes.T / self.values, -(gradient @ axes) / (2 * roots)]

    @property
    def cost(self) -> float:
        distance = np.log(self.values) - self.prior.mean
        return self.deviance + float(distance @ self.prior.precision @ distance)

    def fall_from(self, other: "_FisherScoring") -> float:
        return other.cost - self.cost

    def is_negligible(self, fall: float, tolerance: float) -> bool:
        return fall < tolerance


def fit_variances(
    components: VarianceComponents, start: Array, prior: LogNormalPrior
) -> VarianceFit:
    """The most probable weights, by Fisher's scoring on their logarithms."""
    ones = np.ones(len(start))
    positive = Domain(ones, TINY_ROOT * ones, np.inf * ones, zeros=0 * ones, free=ones > 0)
    found = least_squares(
        lambda weights, _: _FisherScoring(components, prior, weights),
        _FisherScoring(components, prior, start),
        positive,
        _OPTIONS,
    ).last
    return VarianceFit(found.values, 2 * np.linalg.inv(found.derivatives[1]), found.deviance)
