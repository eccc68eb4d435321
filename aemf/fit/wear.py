"""Is a series of steps one gradual change? Compare both, to first order about one fit.

A ramp lets every fault move evenly from one time to another. Schwarz's criterion decides.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.likelihood.interface import Likelihood
from aemf.likelihood.linearization import Linearization, RunLinearization

#: A ramp's ends are sought among so many times.
_BLOCKS = 128
#: Turns of seeking each end while the other stays.
_TURNS = 3
#: The 95 % point of χ² for one time, and the ridge that keeps a unit Gramian invertible.
_PLAUSIBLE, _RIDGE = 3.84, 1e-10


class Ramp(NamedTuple):
    """In the rows of a run."""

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
    faults, rows = (
        range(len(fit.values))[likelihood.parameters.faults],
        np.arange(len(likelihood.runs[0])),
    )
    for is_last in (likelihood.scheme.nonlinear, True):  # no one trajectory leads through a change
        (solved,) = fit.runs
        ramp = _likeliest_ramp(solved, inflation)
        profile = np.interp(rows, [ramp.start, ramp.stop], [0, 1])
        cost, values, inverse = _varying(solved, faults, [profile])
        moves, step = np.split(values, [len(faults)])
        if is_last:
            break
        step[faults] += moves * profile.mean()
        fit = likelihood.try_linearize(fit.values + step) or fit

    of_steps = _varying(solved, faults, [1.0 * (rows >= row) for row in steps])[0]
    variance = inflation * min(cost, of_steps) / max(solved.dof, 1) + TINY
    more_unknowns = len(steps) * (len(faults) + 1) - (len(faults) + 2)
    if cost - of_steps > more_unknowns * np.log(max(solved.dof, 1)) * variance:
        return None
    return Wear(ramp, moves, variance * inverse[: len(faults), : len(faults)])


def _varying(
    solved: RunLinearization, faults: range, profiles: Sequence[Array]
) -> tuple[float, Array, Array]:
    """`_least_squares` for each fault along each profile, and then for the constants."""
    of_profiles = solved.varying_regressors(
        [*faults] * len(profiles), np.repeat(profiles, len(faults), 0)
    )
    parts = (np.concatenate([own, x.columns]) for own, x in zip(of_profiles, solved.innovations))
    rows = np.nan_to_num(np.hstack([part.reshape(len(part), -1) for part in parts]))
    (cost,), (values,), (inverse,) = _least_squares((rows @ rows.T)[None])
    return cost, values, inverse


def _likeliest_ramp(solved: RunLinearization, inflation: float) -> Ramp:
    """For this scan, a ramp's regressor is the constant one's times its profile."""
    columns = np.zeros((*solved.innovations[0].columns.shape[:2], len(solved.run)))
    for segment, innovations in zip(solved.segments, solved.innovations):
        columns[..., segment.rows] = np.nan_to_num(innovations.columns)
    edges = np.unique(np.linspace(0, len(solved.run), _BLOCKS + 1).astype(int))
    blocks = [columns[..., a:b].reshape(len(columns), -1) for a, b in zip(edges, edges[1:])]
    gramians, middles = np.array([x @ x.T for x in blocks]), (edges[1:] + edges[:-1]) / 2

    def costs_of(starts: Array, stops: Array) -> Array:
        profiles = np.clip((middles - starts[:, None]) / (stops - starts)[:, None], 0, 1)
        plain, once, twice = (np.tensordot(profiles**k, gramians, 1) for k in range(3))
        # The unknowns are the moves, and then the values before them.
        upper = np.concatenate([twice[:, :-1, :-1], once[:, :-1]], axis=2)
        lower = np.concatenate([once[..., :-1], plain], axis=2)
        return _least_squares(np.concatenate([upper, lower], axis=1))[0]

    coarse = edges[np.unique(np.r_[: len(edges) : 4, len(edges) - 1])]
    starts, stops = (coarse[x] for x in np.triu_indices(len(coarse), 1))
    start = starts[costs_of(starts, stops).argmin()]
    for _ in range(_TURNS):
        stops = edges[edges > start]
        stop = stops[costs_of(np.full(len(stops), start), stops).argmin()]
        starts = edges[edges < stop]
        costs = costs_of(starts, np.full(len(starts), stop))
        start = starts[costs.argmin()]

    variance = inflation * costs.min() / max(solved.dof, 1)
    (plausible,) = np.nonzero(costs - costs.min() <= _PLAUSIBLE * max(variance, 0))
    earliest, latest = edges[max(plausible[0] - 1, 0)], edges[plausible[-1] + 1]
    return Ramp(int(start), int(stop), int(earliest), int(latest))


def _least_squares(gramians: Array) -> tuple[Array, Array, Array]:
    """The cost that is left, the solution, and ``(EᵀE)⁻¹``, for each Gramian of ``[E r]``."""
    units = np.sqrt(np.abs(gramians.diagonal(axis1=1, axis2=2)[:, :-1])) + np.sqrt(TINY)
    outer = units[:, :, None] * units[:, None, :]
    inverses = (
        np.linalg.inv(gramians[:, :-1, :-1] / outer + _RIDGE * np.eye(units.shape[1])) / outer
    )
    values = np.einsum("kij,kj->ki", inverses, gramians[:, :-1, -1])
    return gramians[:, -1, -1] - (values * gramians[:, :-1, -1]).sum(1), values, inverses
