"""The shapes that wear may have, and a grid over them that can be made finer where it matters.

A shape g is 0 until its onset τ, and 1 at the last time T. It is a function of the progress
``(t − τ) / (T − τ)``, and of a *bend* from 0 to 1 that picks one from its family.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from aemf.base.types import Array

#: The first grid has so many onsets, and so many bends.
_ONSETS, _BENDS = 16, 6
#: So many of each family's cells are cut up at a time, into thirds along each side.
_REFINED = 6


def _line(progress: Array, bend: Array) -> Array:
    return progress


def _step(progress: Array, bend: Array) -> Array:
    return np.asarray(1.0 * (progress > 0))


def _root(progress: Array, bend: Array) -> Array:
    return progress ** (0.4 + 0.6 * bend)


def _power(progress: Array, bend: Array) -> Array:
    return progress ** (1 + 2.2 * bend)


def _parabola(progress: Array, bend: Array) -> Array:
    return (1 - bend) * progress + bend * progress**2


def _exponential(progress: Array, bend: Array) -> Array:
    rate = 0.5 * 12**bend
    return np.expm1(np.minimum(rate * progress, 200)) / np.expm1(rate)


class _ShapeFamily(NamedTuple):
    g: Callable[[Array, Array], Array]
    bends: int
    #: The prior chances that wear has this shape from before the history on, and from within it.
    from_the_start: float
    from_within: float


_FAMILIES = (
    _ShapeFamily(_line, 1, 0.16, 0.17),
    _ShapeFamily(_step, 1, 0.0, 0.08),
    _ShapeFamily(_root, _BENDS, 0.01, 0.01),
    _ShapeFamily(_power, _BENDS, 0.06, 0.04),
    _ShapeFamily(_parabola, _BENDS, 0.08, 0.02),
    _ShapeFamily(_exponential, _BENDS, 0.31, 0.06),
)


class ShapeGrid(NamedTuple):
    """Each array has an entry for each cell, whose shape is that of its middle."""

    families: Array
    #: The onset, as a share of the history; and the bend. Then the cell's size along both.
    middles: Array
    sides: Array
    priors: Array

    @classmethod
    def first(cls, latest: float) -> "ShapeGrid":
        """Wear may begin up to that share of the history."""
        cells, width = [], latest / _ONSETS
        for index, (_, bends, from_the_start, from_within) in enumerate(_FAMILIES):
            onsets = [((k + 0.5) * width, width, from_within / _ONSETS) for k in range(_ONSETS)]
            for (onset, side, prior), j in product([(0, 0, from_the_start), *onsets], range(bends)):
                sides = side, 1 / bends if bends > 1 else 0
                cells.append((index, (onset, (j + 0.5) / bends), sides, prior / bends))
        return cls(*map(np.array, zip(*(cell for cell in cells if cell[-1]))))

    @property
    def onsets(self) -> Array:
        return self.middles[:, 0]

    @property
    def is_a_line_throughout(self) -> Array:
        return np.asarray((self.families == 0) & (self.onsets == 0))

    def chosen(self, places: Array) -> "ShapeGrid":
        return ShapeGrid(*(array[places] for array in self))

    def curves(self, shares: Array) -> Array:
        """A row for each cell: g after those shares of the history."""
        onsets, bends = self.middles.T[..., None]
        curves = np.maximum(shares - onsets, 0) / (1 - onsets)
        for index, family in enumerate(_FAMILIES):
            own = self.families == index
            curves[own] = family.g(curves[own], bends[own])
        return curves

    def refined(self, log_weights: Array) -> "ShapeGrid":
        """With the weightiest cells of each family cut up."""
        order = np.argsort(-log_weights)
        is_cut = np.zeros(len(order), bool)
        for index in range(len(_FAMILIES)):
            is_cut[order[self.families[order] == index][:_REFINED]] = True
        grid = self
        for side in (0, 1):
            thirds = is_cut & (grid.sides[:, side] > 0)
            places = np.repeat(np.arange(len(thirds)), np.where(thirds, 3, 1))
            grid, is_cut, is_a_third = grid.chosen(places), is_cut[places], thirds[places]
            grid.sides[is_a_third, side] /= 3
            grid.priors[is_a_third] /= 3
            moves = np.tile([-1, 0, 1], thirds.sum()) * grid.sides[is_a_third, side]
            grid.middles[is_a_third, side] += moves
        return grid
