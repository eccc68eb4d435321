"""Two methods of fourth order. Each gives the change of the states over the starts' durations.

The change keeps more digits than the new states would. `sizes` are those of the states.
"""

import numpy as np

from aemf.base.types import Array
from aemf.numerics.steps.starts import Rates, Starts

#: The relative change by which the rates are differentiated. It is wide: J need not be exact, but
#: its rounding would spoil the derivatives that are taken of a whole step.
_DIFFERENCE = 1e-4
#: Euler's method with 1, 2, 3 and 4 steps, mixed in these weights, is of fourth order.
_EXTRAPOLATION = (-1 / 6, 4, -27 / 2, 32 / 3)


def explicit(function: Rates, starts: Starts, sizes: Array) -> Array:
    """The classical Runge–Kutta method."""
    h, first = starts.durations, starts.rates(function)
    second = starts.rates(function, h / 2, h / 2 * first)
    third = starts.rates(function, h / 2, h / 2 * second)
    fourth = starts.rates(function, h, h * third)
    return h / 6 * (first + 2 * (second + third) + fourth)


def implicit(function: Rates, starts: Starts, sizes: Array) -> Array:
    """For stiff plants: the linearly implicit Euler method, extrapolated.

    Each Euler step of length τ solves ``(I − τ J) Δx = τ f``, with the inputs at its end. J is
    taken anew each time: an old one can send a fast state that moves far to another equilibrium.
    """
    identity, total = np.eye(len(sizes)), np.zeros(starts.states.shape)
    for steps, weight in enumerate(_EXTRAPOLATION, start=1):
        tau, change = starts.durations / steps, np.zeros(total.shape)
        for step in range(1, steps + 1):
            rates, slopes = rates_and_slopes(function, starts.moved(step * tau, change), sizes)
            matrices = identity - tau[:, None, None] * slopes
            change = change + np.linalg.solve(matrices, (tau * rates).T[..., None])[..., 0].T
        total += weight * change
    return total


def rates_and_slopes(function: Rates, starts: Starts, sizes: Array) -> tuple[Array, Array]:
    """f; and ``∂f/∂x`` as ``(lanes, states, states)``, which is zero where the function fails."""
    here, steps = starts.rates(function), np.diag(_DIFFERENCE * sizes)
    columns = [(starts.rates(function, 0, step[:, None]) - here) / step.sum() for step in steps]
    slopes = np.reshape(columns, (len(sizes), *here.shape)).T
    return here, np.where(np.isfinite(slopes), slopes, 0)
