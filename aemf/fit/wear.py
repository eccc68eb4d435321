"""Is a series of steps one gradual change? Compare both, to first order about one fit.

A ramp lets every parameter move evenly from one time to another. Schwarz's criterion decides.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array

#: A ramp's ends are sought among so many times.
_BLOCKS = 128
#: The 95 % point of χ² for one time, and the ridge that keeps a unit Gramian invertible.
_PLAUSIBLE, _RIDGE = 3.84, 1e-10


class Ramp(NamedTuple):
    """In the samples of the regression."""

    start: int
    stop: int
    #: The 95 % interval of the start.
    earliest: int
    latest: int
    #: How far each parameter moves in all, and the covariance of that.
    changes: Array
    covariance: Array


def ramp_instead_of(columns: Array, steps: Sequence[int], inflation: float) -> Ramp | None:
    """For ``[E r]`` as ``(columns, channels, time)``. None if those `steps` are likelier."""
    width, _, length = columns.shape
    edges = np.union1d(np.linspace(0, length, _BLOCKS + 1).astype(int), steps)
    blocks = [columns[..., a:b].reshape(width, -1) for a, b in zip(edges, edges[1:])]
    gramians, middles = np.array([x @ x.T for x in blocks]), (edges[1:] + edges[:-1]) / 2
    sides = np.searchsorted(steps, middles) == np.arange(len(steps) + 1)[:, None]
    of_steps = _least_squares(np.tensordot(sides, gramians, 1))[0].sum()

    def ramps(starts: Array, stops: Array) -> tuple[Array, Array, Array]:
        profiles = np.clip((middles - starts[:, None]) / (stops - starts)[:, None], 0, 1)
        plain, once, twice = (np.tensordot(profiles**k, gramians, 1) for k in range(3))
        # The unknowns are the changes, and then the values before them.
        upper = np.concatenate([twice[:, :-1, :-1], once[:, :-1]], axis=2)
        return _least_squares(
            np.concatenate([upper, np.concatenate([once[..., :-1], plain], 2)], 1)
        )

    coarse = edges[np.unique(np.r_[: len(edges) : 4, len(edges) - 1])]
    starts, stops = (coarse[x] for x in np.triu_indices(len(coarse), 1))
    best = ramps(starts, stops)[0].argmin()
    stops = edges[edges > starts[best]]
    stop = stops[ramps(0 * stops + starts[best], stops)[0].argmin()]
    starts = edges[edges < stop]
    costs, values, inverses = ramps(starts, 0 * starts + stop)
    best, count = costs.argmin(), np.count_nonzero(columns[-1])

    variance = inflation * min(costs[best], of_steps) / count + TINY
    more_unknowns = len(steps) * width - (width + 1)
    if costs[best] - of_steps > more_unknowns * np.log(count) * variance:
        return None
    (plausible,) = np.nonzero(costs - costs[best] <= _PLAUSIBLE * variance)
    earliest, latest = edges[max(plausible[0] - 1, 0)], edges[plausible[-1] + 1]
    changed = slice(width - 1)
    covariance = variance * inverses[best, changed, changed]
    return Ramp(
        int(starts[best]), int(stop), int(earliest), int(latest), values[best, changed], covariance
    )


def _least_squares(gramians: Array) -> tuple[Array, Array, Array]:
    """The cost that is left, the solution, and ``(EᵀE)⁻¹``, for each Gramian of ``[E r]``."""
    units = np.sqrt(np.abs(gramians.diagonal(axis1=1, axis2=2)[:, :-1])) + np.sqrt(TINY)
    outer = units[:, :, None] * units[:, None, :]
    inverses = (
        np.linalg.inv(gramians[:, :-1, :-1] / outer + _RIDGE * np.eye(units.shape[1])) / outer
    )
    values = np.einsum("kij,kj->ki", inverses, gramians[:, :-1, -1])
    return gramians[:, -1, -1] - (values * gramians[:, :-1, -1]).sum(1), values, inverses
