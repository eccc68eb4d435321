"""Windows that cannot determine every fault: say which they can, and estimate those.

A fault is undetermined if its regressor is rounding, a mix of the others, mostly noise, or so weak
that its interval is as wide as its natural size. Least squares would let it take absurd values,
and the others would follow. So it is held near the point of linearisation by a wide prior, whose
width reaches the others' standard errors.
"""

from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.diagnosis.spans import without_offsets
from aemf.estimation.online.window import COLLINEAR, ErrorModel, WindowSums, tested_variance_of
from aemf.estimation.thresholds import RESOLUTION

#: The standard deviation of that prior, as a relative change.
_PRIOR_WIDTH = 2.0
#: A regressor is a mix of the others once its variance inflation is within this share of the most
#: that `ridge_inverse` lets it reach.
_NEARLY_COLLINEAR = 1e-2


class Salvaged(NamedTuple):
    """Least squares for each window. Time is the first axis."""

    values: Array
    inverse: Array  # of the regressors' Gramian, with the prior
    bias: Array
    variance: Array
    tested_variance: Array
    dof: Array
    statistic: Array  # as in `Solutions`
    determined: Array  # (time, unknowns)


def salvage(
    errors: ErrorModel, gramians: Array, sums: WindowSums, widening: Array, centre: Array
) -> Salvaged:
    """`gramians` is ``(time, columns, columns)``, and `centre` the unknowns at the point."""
    G, b, squared_scales = gramians[:, :-1, :-1], gramians[:, :-1, -1], errors.local_scales**2
    rounding = (RESOLUTION**2 * sums.signal_energy + TINY)[:, None] * squared_scales
    inverse = ridge_inverse(G, rounding)
    noise = errors.noise(sums, gramians[:, -1, -1], (_times(inverse, b) * b).sum(1), widening)

    unit_variances = inverse.diagonal(axis1=1, axis2=2)
    regressor_noise = ((inverse @ errors.noise_gramian[:, :-1]) * inverse).sum(2)
    noise_share = noise.regressor_weight[:, None] * regressor_noise / unit_variances
    determined = (
        (unit_variances * rounding < 1 / 2)  # it reaches 1 where the ridge is all there is
        & (unit_variances * G.diagonal(axis1=1, axis2=2) < _NEARLY_COLLINEAR * COLLINEAR)
        & (unit_variances * squared_scales * noise.judged_variance[:, None] < errors.most_variance)
        & (noise_share < errors.most_noise_share)
        & (noise.dof >= errors.least_dof)[:, None]
        & errors.identifiable
    )

    prior = np.where(determined, 0, noise.variance[:, None] * squared_scales / _PRIOR_WIDTH**2)
    inverse = ridge_inverse(G, rounding + prior)
    values = centre + _times(inverse, b - G @ centre)
    mean_score = values @ errors.noise_gramian[:, :-1].T - errors.noise_gramian[:, -1]
    bias_factor = errors.bias_factor(noise.regressor_weight[:, None], noise_share)
    tested_variance = tested_variance_of(noise)
    of_faults = without_offsets(gramians, errors.offset_count)
    fault_energy = (fitted_values(of_faults) * of_faults[:, :-1, -1]).sum(1)
    statistic = fault_energy / (tested_variance * (len(centre) - errors.offset_count))
    return Salvaged(
        values=values,
        inverse=inverse,
        bias=_times(inverse, mean_score) * bias_factor,
        variance=noise.variance,
        tested_variance=tested_variance,
        dof=noise.dof,
        statistic=np.where(determined.all(1), statistic, np.nan),
        determined=determined,
    )


def ridge_inverse(G: Array, ridge: Array | float = 0.0) -> Array:
    """``(G + diag(ridge))⁻¹`` for a stack of Gramians, finite even where they are singular."""
    identity = np.eye(G.shape[-1])
    diagonal = G.diagonal(axis1=1, axis2=2) * (1 + 1 / COLLINEAR) + ridge + TINY
    norms = np.sqrt(diagonal)
    units = norms[:, :, None] * norms[:, None, :]
    correlation = G / units
    correlation = np.where(np.isfinite(correlation) & (identity == 0), correlation, identity)
    return np.linalg.inv(correlation) / units


def fitted_values(gramians: Array) -> Array:
    """A least-squares solution for each of ``(time, columns, columns)``, unique or not."""
    return _times(ridge_inverse(gramians[:, :-1, :-1]), gramians[:, :-1, -1])


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
