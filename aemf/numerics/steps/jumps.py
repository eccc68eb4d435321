"""Steps for rates that jump, as dry friction's do where the speed passes through zero.

A smooth method would see the jump only at its few points, and so the step would jump as its start
moves. Here the jump is found by bisection, and the step goes on from there. Where the rates on both
sides point at the jump, the state slides along it, under a mix of them: Filippov's solution. That
is how friction holds a body at rest.
"""

from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.numerics.steps.smooth import explicit
from aemf.numerics.steps.starts import Rates, Starts

#: Halvings that locate a jump.
_BISECTIONS = 20
#: A change of the rates that they bring down to this share was smooth.
_SMOOTH = 0.1
#: One that moves the states by this share of their size in a step is rounding.
_ROUNDING = 1e-9
#: A jump is sought this many steps ahead, since a path that curves can meet it sooner than a line.
_AHEAD = 1.5


class _Jumps(NamedTuple):
    """Along straight lines, in those `lanes` that have one."""

    lanes: Array
    shares: Array  # of the line, before the jump
    before: Array  # the rates just there
    after: Array


def has_jumps(function: Rates, starts: Starts, rates: Array, sizes: Array) -> bool:
    """Whether any step would meet one. `rates` are those at the starts."""
    return bool(len(_ahead(function, starts, rates, sizes).lanes))


def across_jumps(function: Rates, starts: Starts, sizes: Array) -> Array:
    """As `explicit`, which it is in the lanes that meet no jump. The others are of lower order."""
    changes, rates = explicit(function, starts, sizes), starts.rates(function)
    lanes, shares, before, after = _ahead(function, starts, rates, sizes)
    starts, rates = starts.pick(lanes), rates[:, lanes]
    reached = _AHEAD * shares * starts.durations
    time = np.minimum(reached, starts.durations)
    so_far = time * (rates + (before - rates) * time / (2 * reached + TINY))
    left = starts.durations - time
    changes[:, lanes] = so_far + left * _mixed_rates(
        function, starts.moved(starts.durations, so_far), left, (before, after), sizes
    )
    return changes


def _mixed_rates(
    function: Rates, at_jump: Starts, left: Array, sides: tuple[Array, Array], sizes: Array
) -> Array:
    """For the time that is `left`: those beyond the jump, or the mix that ends on it."""
    before, after = sides
    ends = at_jump.moved(0, left * after)
    there = ends.rates(function)
    back = np.flatnonzero(_distance(there, before, sizes) < _distance(there, after, sizes))
    line = (left * (before - after))[:, back]
    found = _located(function, ends.pick(back), there[:, back], 0 * left[back], line, sizes)
    shares = np.ones(len(back))  # of the rates before
    shares[found.lanes] = found.shares
    mean = (after + there) / 2  # Heun's method
    mean[:, back] = after[:, back] + shares * (before - after)[:, back]
    return mean


def _ahead(function: Rates, starts: Starts, rates: Array, sizes: Array) -> _Jumps:
    time = _AHEAD * starts.durations
    return _located(function, starts, rates, time, time * rates, sizes)


def _located(
    function: Rates, starts: Starts, rates: Array, time: Array, change: Array, sizes: Array
) -> _Jumps:
    """On the lines that take `time` and make this `change`. Keep the half that changes more."""
    lanes: Array = np.arange(len(time))
    shares: Array = np.zeros(len(time))
    width = 1.0
    before, after = rates, starts.rates(function, time, change)
    least = _SMOOTH * _distance(before, after, sizes) + _ROUNDING / starts.durations
    for _ in range(_BISECTIONS):
        if not len(lanes):
            break
        width /= 2
        middle = starts.rates(function, (shares + width) * time, (shares + width) * change)
        first, second = _distance(before, middle, sizes), _distance(middle, after, sizes)
        later = second > first
        before, after = np.where(later, middle, before), np.where(later, after, middle)
        shares = shares + later * width
        kept = np.maximum(first, second) > least
        if not kept.all():
            starts, lanes, shares, least = starts.pick(kept), lanes[kept], shares[kept], least[kept]
            time, change, before, after = (
                time[kept],
                change[:, kept],
                before[:, kept],
                after[:, kept],
            )
    return _Jumps(lanes, shares + width / 2, before, after)


def _distance(rates: Array, others: Array, sizes: Array) -> Array:
    return np.asarray(1 / sizes @ np.abs(rates - others))
