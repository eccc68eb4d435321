"""Theorem 3.2: the paper's bounds on the error of its method, for noise of unit variance."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base.types import Array
from aemf.generators.polynomial.digital import PolynomialScheme
from aemf.model.experiment import Experiment
from aemf.model.families import solved_for
from aemf.model.simulation import simulate
from aemf.numerics.lti import LTI, blocks
from aemf.numerics.norms import h2_norm, hinf_frobenius_norm, peak_to_peak_norm
from aemf.numerics.polynomial import PolynomialMatrix, joined, product


class TheoremBounds(NamedTuple):
    """Equations (13a), (13b) and (14)."""

    bias_bound: float
    variance_bound: float
    inverse_snr: float


def theorem_bounds(
    scheme: PolynomialScheme, experiment: Experiment, singular_values: Array, window: int
) -> TheoremBounds:
    """For an experiment in open loop, whose last window's regressors have `singular_values`."""
    design, faults = scheme.polynomials, experiment.constant_faults

    def filter_norm(row: PolynomialMatrix, norm: Callable[[LTI], float]) -> float:
        return np.inf if row.degree > len(scheme.poles) else norm(scheme.held(scheme.over_d(row)))

    F = joined(list(design.F), axis=1)  # side by side, the rows have the same Frobenius norms
    eta_F, gamma_F = filter_norm(F, hinf_frobenius_norm), filter_norm(F, h2_norm)
    eta_W = filter_norm(product(design.N, design.W), hinf_frobenius_norm)
    peak_J = max(filter_norm(J, peak_to_peak_norm) for row in design.J for J in row)
    squared_faults, least = faults @ faults, singular_values[-1]
    inverse_squares = np.sum(singular_values**-2.0)
    # Corollary 3.1, which is all there is if no fault touches H.
    bias, variance = 0.0, (squared_faults + 1) * (eta_F**2 + eta_W**2) * inverse_squares
    if any(slope.H.coefficients.any() for slope in design.slopes):
        if squared_faults:
            amplitude = _largest_signal(scheme, experiment)
            bias = peak_J * np.sqrt(window) * len(faults) * squared_faults * amplitude / least
        variance = 2 * variance + bias**2 * eta_F**2 * (2 * inverse_squares + least**-2)
    return TheoremBounds(float(bias), float(variance), float(np.sqrt(2 * window) * gamma_F / least))


def _largest_signal(scheme: PolynomialScheme, experiment: Experiment) -> float:
    """``‖[ξ; z]‖∞`` over the samples of the experiment."""
    sizes = scheme.sizes
    equations, _ = scheme.model.at(experiment.constant_faults).equations_and_slopes()
    A, B, C, D = (matrix.real for matrix in solved_for(equations[None], sizes, latent=True))
    disturbances = np.eye(sizes.d, B.shape[-1], k=sizes.u)
    plant = LTI(
        A, B, blocks([[C], [np.zeros((sizes.d, A.shape[-1]))]]), blocks([[D], [disturbances]])
    )
    from_rest = replace(experiment, initial_state=np.zeros(plant.order))
    return float(np.abs(simulate(lambda _: plant, from_rest)).max())
