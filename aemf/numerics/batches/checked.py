"""A function of ``(t, x, u, params)`` at many points: by the fastest way that proves right.

The ways are tried in turn: the function as it is written on `Batch`; a copy of it with stand-ins;
and a plain loop. A fast way is compared with plain calls, at first, ever so often after, wherever
it gives no number, and at all the points that a caller asks to `verify`.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from aemf.base.types import Array
from aemf.numerics.batches.batch import Batch, Fork, rows_of, vector_of
from aemf.numerics.batches.stand_ins import stand_in, with_stand_ins

Function = Callable[[Any, Any, Any, dict[str, Any]], Any]

#: Up to this many points, a loop is as fast.
_FEW_POINTS = 6
#: The first calls are all checked, in so many points. After them, one in so many, in two points.
_FIRST_CALLS, _FIRST_POINTS, _ONE_IN = 3, 6, 16
#: The ways agree to this share of a result's largest value in any point.
_AGREE = 1e-10
#: Or as well as a plain call does with itself, when its arguments move by this share of rounding.
_ROUNDING = 1e-13
#: If plain calls fail at so many of the points at which a batch did, they would at all of them.
_FAILURES = 32
#: Steps of this share of the points never come back to the same ones.
_GOLDEN = (5**0.5 - 1) / 2


class Points(NamedTuple):
    """The last axis of each array is that of the points."""

    times: Array
    states: Array
    inputs: Array
    #: The parameters that differ from point to point.
    parameters: Mapping[str, Array]

    def pick(self, chosen: Array | slice) -> "Points":
        parameters = {name: values[chosen] for name, values in self.parameters.items()}
        return Points(
            self.times[chosen], self.states[:, chosen], self.inputs[:, chosen], parameters
        )


class CheckedFunction:
    """It gives `size` values, and `parameters` are those that `Points` leaves out."""

    def __init__(self, function: Function, parameters: dict[str, Any], size: int) -> None:
        self._function, self._parameters, self._size = function, parameters, size
        with_tables = {name: stand_in(value, {}) for name, value in parameters.items()}
        #: The fast ways that have not failed yet.
        self._ways = [(function, parameters), (with_stand_ins(function), with_tables)]
        self._calls = 0

    @property
    def is_fast(self) -> bool:
        return bool(self._ways)

    def at_one(self, time: float, state: Array, inputs: Array, parameters: dict[str, Any]) -> Array:
        """The plain call. It raises whatever the function does."""
        parameters = _overruled(self._parameters, parameters)
        value = self._function(time, state.copy(), inputs.copy(), parameters)
        return np.asarray(value, float).reshape(self._size)

    def __call__(self, points: Points) -> Array:
        """``(size, points)``, with NaN in the points where the function fails."""
        with np.errstate(all="ignore"):
            while len(points.times) > _FEW_POINTS and (ways := self._ways):
                try:
                    values = self._forking(*ways[0], points)
                except Exception:  # whatever the function makes of a number that is none
                    if self._fails_by_itself(points):
                        break
                else:
                    if self._is_right(self._mended(values, points), points):
                        return values
                self._ways, self._calls = ways[1:], 0
            return self._loop(points)

    def verify(self, points: Points) -> bool:
        """Whether batches are right at every one of these. If not, they will be from now on."""
        values, ways = self(points), self._ways
        with np.errstate(all="ignore"):
            if not ways or self._agrees(values, points, slice(None)):
                return True
        self._ways = []
        return False

    def _forking(self, function: Function, fixed: dict[str, Any], points: Points) -> Array:
        count = len(points.times)
        if count <= _FEW_POINTS:
            return self._loop(points)
        parameters = _overruled(fixed, {name: Batch(x) for name, x in points.parameters.items()})
        states, inputs = vector_of(points.states), vector_of(points.inputs)
        try:
            value = function(Batch(points.times), states, inputs, parameters)
        except Fork as fork:
            values = np.empty((self._size, count))
            for branch in (fork.holds, ~fork.holds):
                values[:, branch] = self._forking(function, fixed, points.pick(branch))
            return values
        return rows_of(value, count).reshape(self._size, count)

    def _loop(self, points: Points) -> Array:
        values = np.full((len(points.times), self._size), np.nan)
        names, rows = list(points.parameters), [row.tolist() for row in points.parameters.values()]
        each = zip(points.times.tolist(), points.states.T, points.inputs.T, *rows)
        for i, (time, state, inputs, *parameters) in enumerate(each):
            try:
                values[i] = self.at_one(time, state, inputs, dict(zip(names, parameters)))
            except Exception:  # the caller reports it, if it cannot do without this point
                continue
        return values.T

    def _mended(self, values: Array, points: Points) -> Array:
        """In place. A function may catch its own failure, which a batch does not raise."""
        if not np.isfinite(values.sum()):
            failed = np.flatnonzero(~np.isfinite(values).all(0))
            some = failed[:: max(1, len(failed) // _FAILURES)]
            if np.isfinite(self._loop(points.pick(some))).all(0).any():
                values[:, failed] = self._loop(points.pick(failed))
        return values

    def _fails_by_itself(self, points: Points) -> bool:
        """A function that raises on purpose, as outside its range, has not shown a way wrong."""
        return self._calls > 0 and bool(np.isnan(self._loop(points)).any())

    def _is_right(self, values: Array, points: Points) -> bool:
        self._calls += 1
        if self._calls > _FIRST_CALLS and self._calls % _ONE_IN:
            return True
        count = _FIRST_POINTS if self._calls <= _FIRST_CALLS else 2
        shares = (self._calls * _FIRST_POINTS + np.arange(count)) * _GOLDEN % 1
        return self._agrees(values, points, (shares * len(points.times)).astype(int))

    def _agrees(self, values: Array, points: Points, chosen: Array | slice) -> bool:
        sizes = np.abs(values).max(1, where=np.isfinite(values), initial=0, keepdims=True)
        points = points.pick(chosen)
        plain = self._loop(points)
        # Where the plain call fails, as at the root of a negative number, there is no comparing.
        excess = np.abs(values[:, chosen] - plain) - _AGREE * sizes
        differs = np.isfinite(plain).all(0) & ~(excess <= 0).all(0)
        if not differs.any():
            return True
        # Where large terms cancel, as they do at rest, a result is nothing but their rounding.
        points = points.pick(differs)
        factors = 1 + _ROUNDING * np.random.default_rng(0).standard_normal(points.states.shape)
        moved = self._loop(points._replace(states=points.states * factors))
        rounding = np.nan_to_num(np.abs(moved - plain[:, differs])).max(1, keepdims=True)
        return bool((excess[:, differs] <= rounding).all())


def _overruled(own: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """A part of a plant never sees a parameter that is another part's."""
    return own | given if given.keys() <= own.keys() else {x: given.get(x, own[x]) for x in own}
