"""How far the windows of healthy runs scatter, for windows of doubling length.

A window with the Gramian G has the scores ``b = Eᵀr``, once its own run's faults are taken out of
r. Noise gives them the covariance κ G, and faults that wander with the covariance W give G W G. So
κ and W's diagonal are variance components. No G is inverted, so windows count even where they do
not determine every fault.
"""

import numpy as np
from scipy import special

from aemf.base.types import TINY, Array
from aemf.baseline.spread import WindowSpread
from aemf.calibration.runs import FittedRun
from aemf.fit.estimate import Estimate, minimum_behind, values_of
from aemf.generators.scheme import FilterScheme, Scheme
from aemf.likelihood.run import Run
from aemf.likelihood.variances import LogNormalPrior, Scatter, fit_variances
from aemf.monitor.filtering import RunningFilters
from aemf.monitor.window import without_offsets

#: The shortest length; each next one is twice as long.
_SHORTEST_WINDOW = 16
#: A length needs this many windows beyond one for each run, and is served by this many.
_LEAST_DOF, _ENOUGH_WINDOWS = 4, 400
#: Windows overlap by all but this part when the largest score is looked for.
_PARTS = 4
#: The chance of taking the largest score of mere noise for a model's error.
_SURPRISE = 0.01
#: The fall of −2 log L below which windows scatter as their noise explains: a test at about 2 %.
_WORTH_LEARNING = 7
#: Each component starts at this share of the noise.
_START = 0.3
#: Added to G, relative to its mean, for directions that a window does not excite at all.
_GRAMIAN_RIDGE = 1e-9


def rows_of_windows(
    scheme: Scheme, fitted: FittedRun, shift: Array, changes: Array, units: Array
) -> Array:
    """A run's columns as a track sees them, with the run's own values taken out of the last.

    Its faults are `changes` from the rig that is healthy at `shift`, and have these `units`.
    """
    if not isinstance(scheme, FilterScheme):
        return _rows_along_the_fit(fitted.estimate, units)
    run = fitted.run if fitted.run.times is None else Run.matched(fitted.run.record, scheme)
    horizon = min(len(run), round(scheme.problem.memory))
    filtering = RunningFilters(scheme.about(tuple(shift.tolist())).nominal(), horizon)
    filtering.fit_initial_state(*run.samples(0, horizon))
    columns = filtering.advance(*run.samples(0, len(run))).columns
    columns[-1] -= np.tensordot(np.r_[fitted.offsets, changes], columns[:-1], 1)
    return columns.T


def learn_window_spreads(runs: list[Array], offsets: int) -> tuple[WindowSpread, ...]:
    """Each run is ``(samples, channels, columns)``: regressors, then a residual of variance 1."""
    step = _SHORTEST_WINDOW // _PARTS
    parts = [_block_gramians(rows, step) for rows in runs]
    spreads: list[WindowSpread] = []
    while True:
        usable = [blocks for blocks in parts if len(blocks) >= 2 * _PARTS]
        overlapping = [without_offsets(_window_sums(blocks), offsets) for blocks in usable]
        apart = [windows[::_PARTS] for windows in overlapping]
        dof = sum(map(len, apart)) - len(apart)
        if dof < _LEAST_DOF:
            return tuple(spreads)
        spreads.append(_fit(step * _PARTS, np.concatenate(apart), np.concatenate(overlapping), dof))
        parts = [blocks[: len(blocks) - 1 : 2] + blocks[1::2] for blocks in usable]
        step *= 2


def _rows_along_the_fit(estimate: Estimate, per_fault: Array) -> Array:
    """Each window of a nonlinear plant has an initial state of its own."""
    (likelihood, _, _, warm), values = minimum_behind(estimate), values_of(estimate)
    (run,), rows = likelihood.runs, []
    count = max(1, len(run) // round(likelihood.scheme.problem.memory))
    for window in np.array_split(np.arange(len(run)), count):
        alone = likelihood.with_runs([run.during(range(window[0], window[-1] + 1))])
        rows += [segment.columns.T for segment in alone.linearize(values, warm).innovations]
    channels = max(segment.shape[1] for segment in rows)
    padded = [
        np.pad(segment, ((0, 0), (0, channels - segment.shape[1]), (0, 0))) for segment in rows
    ]
    units = np.r_[np.ones(len(estimate.offsets)), per_fault, 1]
    return np.nan_to_num(np.concatenate(padded)) * units


def _block_gramians(rows: Array, length: int) -> Array:
    count, width = len(rows) // length, rows.shape[2]
    blocks = rows[: count * length].reshape(count, length * rows.shape[1], width)
    return blocks.swapaxes(1, 2) @ blocks


def _window_sums(blocks: Array) -> Array:
    count = len(blocks) - _PARTS + 1
    return np.sum([blocks[first : first + count] for first in range(_PARTS)], axis=0)


def _fit(length: int, apart: Array, overlapping: Array, dof: int) -> WindowSpread:
    # Each run's own estimate has taken a window's worth of its scatter.
    correction, apart = len(apart) / dof, apart[:: max(1, len(apart) // _ENOUGH_WINDOWS)]
    units = np.sqrt(apart[:, :-1, :-1].mean(0).diagonal()) + TINY
    G, b = apart[:, :-1, :-1] / units / units[:, None], apart[:, :-1, -1] / units
    wander = np.einsum("kai,kbi->ikab", G, G)
    scatter = Scatter(
        observed=correction * b[:, :, None] * b[:, None, :],
        counts=np.ones(len(G)),
        components=np.concatenate([G[None], wander]),
        known=G + _GRAMIAN_RIDGE * np.eye(len(units)),
    )
    none = np.zeros(len(units) + 1)
    fit = fit_variances(scatter, none + _START, LogNormalPrior(none, np.diag(none)))
    by_chance = scatter.deviance(none) - fit.deviance < _WORTH_LEARNING
    weights = none if by_chance else fit.weights
    inflation, variances = 1 + weights[0], weights[1:] / units**2
    excess = _excess_of_largest(overlapping, inflation, variances)
    return WindowSpread(length, float(excess * inflation), excess * variances, float(dof))


def _excess_of_largest(gramians: Array, inflation: float, variances: Array) -> float:
    """A model's errors come in bursts, with heavier tails than the normal distribution's.

    Unless noise alone accounts for the largest healthy score, this is the factor on the variances
    that makes it no more than an ordinary largest score.
    """
    G, b = gramians[:, :-1, :-1], gramians[:, :-1, -1]
    energies = G.diagonal(axis1=1, axis2=2) + TINY
    if (b**2 / energies).max() < special.chdtri(1, _SURPRISE / b.size):
        return 1.0
    largest = (b**2 / (inflation * energies + G**2 @ variances)).max()
    return max(1.0, float(largest / special.chdtri(1, 1 / b.size)))
