"""Is a series of steps one gradual change? Compare both, to first order about one fit.

A ramp lets every parameter move evenly from one time to another. Schwarz's criterion decides.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.likelihood.interface import Likelihood
from aemf.likelihood.linearization import Linearization

#: A ramp's ends are sought among so many times.
_BLOCKS = 128
#: Turns of seeking each end while the other stays.
_TURNS = 3
#: The 95 % point of χ² for one time, and the ridge that keeps a unit Gramian invertible.
_PLAUSIBLE, _RIDGE = 3.84, 1e-10


class Ramp(NamedTuple):
    """In the samples of the regression."""

    start: int
    stop: int
    #: The 95 % interval of the start.
    earliest: int
    latest: int


class Wear(NamedTuple):
    ramp: Ramp
    #: How far each fault moves in all, and the covariance of that.
    moves: Array
    covariance: Array


def wear_instead_of(
    likelihood: Likelihood, fit: Linearization, steps: Sequence[int], inflation: float
) -> Wear | None:
    """Of one run. None if `steps` at those rows are likelier.

    A constant `fit` to a ramp is biased, so all is done again about the ramp's own mean.
    """
    wear = None
    for _ in range(2):
        (solved,) = fit.runs
        columns = np.zeros((*fit.innovations[0].columns.shape[:2], len(solved.run)))
        for segment, innovations in zip(solved.segments, solved.innovations):
            columns[..., segment.rows] = np.nan_to_num(innovations.columns)
        ramp = _ramp_instead_of(columns, steps, inflation)
        if ramp is None:
            return None
        wear, mean = _along(ramp, fit, likelihood.parameters.faults, inflation)
        if likelihood.scheme.nonlinear:  # no one trajectory of it leads through the change
            break
        fit = likelihood.try_linearize(mean) or fit
    return wear


def _ramp_instead_of(columns: Array, steps: Sequence[int], inflation: float) -> Ramp | None:
    """For ``[E r]`` as ``(columns, channels, time)``. None if those `steps` are likelier."""
    width, _, length = columns.shape
    edges = np.union1d(np.linspace(0, length, _BLOCKS + 1).astype(int), steps)
    blocks = [columns[..., a:b].reshape(width, -1) for a, b in zip(edges, edges[1:])]
    gramians, middles = np.array([x @ x.T for x in blocks]), (edges[1:] + edges[:-1]) / 2
    sides = np.searchsorted(steps, middles) == np.arange(len(steps) + 1)[:, None]
    of_steps = _least_squares(np.tensordot(sides, gramians, 1))[0].sum()

    def ramps(starts: Array, stops: Array) -> Array:
        profiles = np.clip((middles - starts[:, None]) / (stops - starts)[:, None], 0, 1)
        plain, once, twice = (np.tensordot(profiles**k, gramians, 1) for k in range(3))
        # The unknowns are the changes, and then the values before them.
        upper = np.concatenate([twice[:, :-1, :-1], once[:, :-1]], axis=2)
        lower = np.concatenate([once[..., :-1], plain], axis=2)
        return _least_squares(np.concatenate([upper, lower], axis=1))[0]

    coarse = edges[np.unique(np.r_[: len(edges) : 4, len(edges) - 1])]
    starts, stops = (coarse[x] for x in np.triu_indices(len(coarse), 1))
    best = ramps(starts, stops).argmin()
    for _ in range(_TURNS):
        stops = edges[edges > starts[best]]
        stop = stops[ramps(0 * stops + starts[best], stops).argmin()]
        starts = edges[edges < stop]
        costs = ramps(starts, 0 * starts + stop)
        best = costs.argmin()

    count = np.count_nonzero(columns[-1])
    variance = inflation * min(costs[best], of_steps) / count + TINY
    more_unknowns = len(steps) * width - (width + 1)
    if costs[best] - of_steps > more_unknowns * np.log(count) * variance:
        return None
    (plausible,) = np.nonzero(costs - costs[best] <= _PLAUSIBLE * variance)
    earliest, latest = edges[max(plausible[0] - 1, 0)], edges[plausible[-1] + 1]
    return Ramp(int(starts[best]), int(stop), int(earliest), int(latest))


def _along(ramp: Ramp, fit: Linearization, faults: slice, inflation: float) -> tuple[Wear, Array]:
    """By regressors that allow for the plant's memory. Also gives the parameters' mean values."""
    (solved,), places = fit.runs, range(len(fit.values))[faults]
    profile = np.interp(np.arange(len(solved.run)), [ramp.start, ramp.stop], [0, 1])
    of_ramp = solved.varying_regressors(places, np.tile(profile, (len(places), 1)))
    parts = (np.concatenate([own, x.columns]) for own, x in zip(of_ramp, solved.innovations))
    rows = np.nan_to_num(np.hstack([part.reshape(len(part), -1) for part in parts]))
    (cost,), (values,), (inverse,) = _least_squares((rows @ rows.T)[None])
    moves, step = np.split(values, [len(places)])
    step[faults] += moves * profile.mean()
    variance = inflation * (cost / max(solved.dof, 1) + TINY)
    return Wear(ramp, moves, variance * inverse[: len(places), : len(places)]), fit.values + step


def _least_squares(gramians: Array) -> tuple[Array, Array, Array]:
    """The cost that is left, the solution, and ``(EᵀE)⁻¹``, for each Gramian of ``[E r]``."""
    units = np.sqrt(np.abs(gramians.diagonal(axis1=1, axis2=2)[:, :-1])) + np.sqrt(TINY)
    outer = units[:, :, None] * units[:, None, :]
    inverses = (
        np.linalg.inv(gramians[:, :-1, :-1] / outer + _RIDGE * np.eye(units.shape[1])) / outer
    )
    values = np.einsum("kij,kj->ki", inverses, gramians[:, :-1, -1])
    return gramians[:, -1, -1] - (values * gramians[:, :-1, -1]).sum(1), values, inverses
