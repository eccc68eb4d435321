"""What a run has shown of itself while no alarm was up: its own parameters, and its noise.

Healthy runs differ a little, so the tests of `kernel.py` compare a run with its own past. Its
parameters are estimated under a prior, and kept within the limits of a healthy rig: a fault that
is there from the start, or comes slowly, stays in the residual.
"""

from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.monitor.window import fitted_values

#: A variance from n values is raised by this over n. Student's t asks as much, far in its tail.
_FOR_FEW_VALUES = 64.0
#: A baseline's variance counts as so many of a run's own values.
_PRIOR_VALUES = 32.0
#: Noise may count as less than the stated if it is so where the faults' regressors are this many
#: times as strong. A plant at rest is often quieter than in motion.
_EXCITED = 10.0
#: The share of the regressors' energy that is rounding.
_ROUNDING = 1e-12
#: Slow noise shows in sums of so many residuals, if by this many standard errors.
_BATCH, _COLOUR_ERRORS = 16, 2.5
#: Of `Usual.moments`.
_MOMENTS = 8
#: The highest correlation of neighbouring residuals.
_MOST_CORRELATION = 0.998


class RunPrior(NamedTuple):
    """On the unknowns of a healthy run: a constant in each channel, the offsets, and the faults."""

    stds: Array  # 0 for one that is known
    limits: Array
    #: Times a fault's regressor, the effect of a change by its natural size; 0 for the others.
    natural_sizes: Array
    #: By how much the sums of the healthy runs scattered beyond their noise.
    inflation: float = 1.0
    #: The samples for which the unknowns count as constant.
    memory: float = 4096.0
    #: The noise variance that a run may show of itself, at least and at most.
    variances: tuple[float, float] = (0.0, np.inf)
    #: Whether healthy runs have shown that the residual is white, with a variance of about 1.
    is_calibrated: bool = False


class Usual(NamedTuple):
    """The sums so far, in which the past fades; and what follows from them."""

    gramian: Array  # of the columns
    #: For each channel: ``Σ 1, Σ r², Σ r r₋₁``; the same first two of batches' sums; and with w
    #: the faults' energy, ``Σ w, Σ w², Σ w r²``.
    moments: Array
    #: Times the columns, the residual less what the run's own unknowns explain.
    combination: Array
    #: Times the columns, the errors of that: the root of the unknowns' covariance.
    error_root: Array
    #: Of each channel: one over the noise's root at low frequencies, and that over its plain root.
    weights: Array
    colours: Array
    #: ``Σ w``, and then ``Σ w p`` of the positions p among the conditions; if there are any.
    positions: Array | None = None

    @classmethod
    def at_first(cls, prior: RunPrior, channels: int) -> "Usual":
        columns = len(prior.stds) + 1
        ones, none = np.ones(channels), np.zeros((columns, columns))
        return cls(none, np.zeros((_MOMENTS, channels)), *_unknowns(prior, none), ones, ones)

    def after(self, prior: RunPrior, rows: Array, positions: Array | None) -> "Usual":
        """With more rows of the regression, ``(samples, channels, columns)``."""
        fading, flat = np.exp(-len(rows) / prior.memory), rows.reshape(-1, rows.shape[2])
        gramian = fading * self.gramian + flat.T @ flat
        moments = fading * self.moments + _moments(prior, rows, gramian)
        weights, colours = _noise(prior, moments)
        unknowns = _unknowns(prior, gramian * (weights**2).min() / prior.inflation)
        if positions is not None:
            energies = (rows[..., :-1] ** 2 @ prior.natural_sizes**2).sum(1) + TINY
            positions = energies @ np.c_[np.ones(len(rows)), positions]
            positions += 0 if self.positions is None else fading * self.positions
        return Usual(gramian, moments, *unknowns, weights, colours, positions)

    def distances(self, positions: Array) -> Array:
        """From the mean of those at which the run's own unknowns were learnt."""
        if self.positions is None:
            return np.zeros(len(positions))
        return np.asarray(
            np.linalg.norm(positions - self.positions[1:] / self.positions[0], axis=1)
        )


def _unknowns(prior: RunPrior, gramian: Array) -> tuple[Array, Array]:
    """One that would pass its limit is put on it, and the others are solved for again."""
    combination, free = np.r_[0 * prior.stds, 1.0], np.flatnonzero(prior.stds)
    error_root = np.zeros((len(gramian), len(free)))
    if not len(free):
        return combination, error_root
    stds, limits = prior.stds[free], (prior.limits[free] / prior.stds[free])
    information = gramian[np.ix_(free, free)] * stds * stds[:, None]
    information[np.diag_indices(len(free))] += 1 + _ROUNDING * information.diagonal()
    scores, root = gramian[free, -1] * stds, np.linalg.inv(np.linalg.cholesky(information)).T
    values, held = root @ (scores @ root), np.zeros(len(free), bool)
    while (np.abs(values) > limits).any():
        held |= np.abs(values) > limits
        values = np.clip(values, -limits, limits)
        rest = scores[~held] - information[np.ix_(~held, held)] @ values[held]
        values[~held] = np.linalg.solve(information[np.ix_(~held, ~held)], rest)
    combination[free], error_root[free] = -values * stds, root * stds[:, None]
    return combination, error_root


def _moments(prior: RunPrior, rows: Array, gramian: Array) -> Array:
    """Of what plain least squares leaves, so that no listed fault passes for noise."""
    channels = rows.shape[1]
    values = fitted_values(gramian[None, channels:, channels:])[0]
    residuals = rows[..., channels:] @ np.r_[-values, 1]
    energies, moments = rows[..., :-1] ** 2 @ prior.natural_sizes**2, np.empty((_MOMENTS, channels))
    for j in range(channels):
        is_read = rows[:, j, j] > 0
        r, w = residuals[is_read, j], energies[is_read, j]
        batches = r[: len(r) // _BATCH * _BATCH].reshape(-1, _BATCH).sum(1)
        moments[:5, j] = len(r), r @ r, r[1:] @ r[:-1], len(batches), batches @ batches
        moments[5:, j] = w.sum(), w @ w, w @ (r * r)
    return moments


def _noise(prior: RunPrior, moments: Array) -> tuple[Array, Array]:
    """A channel counts as quieter than stated only where it has been so in motion."""
    count, squares, products, batches, batch_squares = moments[:5] + TINY
    energy, squared_energy, weighted_squares = moments[5:] + TINY
    variances = squares / np.maximum(count, 1)
    if prior.is_calibrated:  # the healthy runs count as some values of variance 1
        variances = (squares + _PRIOR_VALUES) / (count + _PRIOR_VALUES)
        variances = np.where(energy > count, variances, np.maximum(variances, 1))
        return np.clip(variances, *prior.variances) ** -0.5, np.ones(len(count))
    count_in_motion = np.maximum(energy * (energy / squared_energy), 1)
    in_motion = weighted_squares / energy * (1 + _FOR_FEW_VALUES / count_in_motion)
    in_motion += _ROUNDING * energy / count
    floor = np.where(energy > _EXCITED * squares, np.minimum(in_motion, 1), 1)
    variances = np.where(count > 1, variances, np.maximum(variances, 1))
    variances *= 1 + _FOR_FEW_VALUES / np.maximum(count, 1)
    # The colour is that of a first-order autoregression; or the batch means', if clearly more.
    correlation = np.clip(products / squares * (squares > 2 * TINY), 0, _MOST_CORRELATION)
    inflation = (1 + correlation) / (1 - correlation)
    of_batches = batch_squares / np.maximum(batches, 1) / (_BATCH * squares / count)
    by_chance = 1 + _COLOUR_ERRORS * np.sqrt(2 / np.maximum(batches, 1))
    colours = np.sqrt(np.where(of_batches > by_chance * inflation, of_batches, inflation))
    return np.clip(np.maximum(variances, floor), *prior.variances) ** -0.5 / colours, colours
