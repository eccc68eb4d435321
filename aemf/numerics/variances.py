"""Variance components: the weights λ for which ``Φₖ = Σ λⱼ Cⱼₖ`` best explains Gaussian scatter.

Group k holds nₖ independent observations, whose mean outer product is Sₖ. Up to a constant::

    −2 log L = Σ nₖ (log det Φₖ + tr(Φₖ⁻¹ Sₖ))

A complex observation counts as two. With periodograms for Sₖ, this is Whittle's likelihood.
"""

from typing import NamedTuple, Protocol, Self

import numpy as np

from aemf.base.types import Array

_MAX_STEPS, _MAX_HALVINGS = 200, 20
#: The largest change of a log λ in one step. Far from the optimum, scoring overshoots.
_LONGEST_STEP = 3.0
#: A fall of −2 log L that is not worth another step.
_CONVERGED = 1e-3
#: Curvature that is always there, so that a component that explains nothing has a finite step.
_LEAST_CURVATURE = 1e-9


class Components(Protocol):
    """A likelihood in which the covariance is linear in some weights."""

    def deviance(self, weights: Array) -> float:
        """−2 log L."""

    def slopes(self, weights: Array) -> tuple[Array, Array]:
        """The gradient of −2 log L by log λ, and its expected Hessian."""

    def best_common_factor(self, weights: Array) -> float:
        """For all the weights together."""

    def shares(self, weights: Array) -> Array:
        """The largest share of the covariance that a unit weight of each component would be."""

    def only(self, used: Array) -> Self:
        """With some of the components."""


class Scatter(NamedTuple):
    """The data, and the shapes that its covariance is made of."""

    observed: Array  # S, (groups, p, p)
    counts: Array  # n, (groups,)
    components: Array  # C, (components, groups, p, p)
    known: Array  # a part of Φ that is not fitted, (groups, p, p) or (p, p)

    def deviance(self, weights: Array) -> float:
        """−2 log L."""
        covariance = self.known + np.tensordot(weights, self.components, 1)
        misfit = np.einsum("kii->k", np.linalg.solve(covariance, self.observed)).real
        return float(self.counts @ (np.linalg.slogdet(covariance)[1] + misfit))

    def slopes(self, weights: Array) -> tuple[Array, Array]:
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


def fit_variances(
    scatter: Components, start: Array, *, prior_mean: Array, prior_precision: Array
) -> VarianceFit:
    """Fisher's scoring on log λ. A weak normal prior holds what the data leaves open."""

    def objective(logs: Array) -> float:
        distance = logs - prior_mean
        return scatter.deviance(np.exp(logs)) + float(distance @ prior_precision @ distance)

    logs = np.log(start)
    value = objective(logs)
    for _ in range(_MAX_STEPS):
        gradient, curvature = scatter.slopes(np.exp(logs))
        gradient = gradient + 2 * prior_precision @ (logs - prior_mean)
        curvature = curvature + 2 * prior_precision + _LEAST_CURVATURE * np.eye(len(logs))
        step = -np.linalg.solve(curvature, gradient)
        step *= _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
        for _ in range(_MAX_HALVINGS):
            trial = objective(logs + step)
            if trial <= value:
                break
            step /= 2
        else:
            break
        logs, fall, value = logs + step, value - trial, trial
        if fall < _CONVERGED:
            break
    weights = np.exp(logs)
    return VarianceFit(weights, 2 * np.linalg.inv(curvature), scatter.deviance(weights))
