"""Improve an input, within the limits, as far as the nearest optimum.

L-BFGS works on a smoothed logarithm of the criterion, which has no units and needs no step size.
Amplitudes are plain bounds where they can be; other limits enter by an augmented Lagrangian.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from aemf.base.types import TINY, Array
from aemf.design import criteria
from aemf.design.constraints import Bound, Constraints, filtered
from aemf.design.limits import AmplitudeLimit


class Stage(NamedTuple):
    #: The order of the power mean that stands in for the least eigenvalue.
    sharpness: float
    #: The augmented Lagrangian's penalty, if any limit is a box.
    stiffness: float
    iterations: int
    evaluations: int = 15_000


STAGES = tuple(
    Stage(sharpness, stiffness=4.0 * 2.5 ** min(i, 7), iterations=80)
    for i, sharpness in enumerate((8, 24, 64, 200, 600, 2000, 6000, 20_000, 100_000))
)
#: The penalty for energies alone is mild.
_ENERGY_STIFFNESS = 8.0
_LBFGS_TOLERANCES = {"ftol": 1e-10, "gtol": 1e-7}


class Response(NamedTuple):
    """What a plant makes of one period of input."""

    information: Array
    outputs: Array
    #: From the slopes of a function by those two, to its gradient by the input.
    gradient: Callable[[Array, Array], Array]


class _Penalty(NamedTuple):
    """Of one limit in the augmented Lagrangian."""

    value: float
    slope: Array  # by the limited signal
    multiplier: Array | float  # its next value


def polish(
    respond: Callable[[Array], Response],
    constraints: Constraints,
    criterion: str,
    start: Array,
    *,
    on_outputs: Sequence[Bound] = (),
    stages: Sequence[Stage] = STAGES,
) -> Iterator[Array]:
    """Inputs from ever sharper and stricter stages. They meet all limits but those `on_outputs`."""
    scale, period = constraints.scale[:, None], constraints.period
    lower, upper = constraints.box()
    boxed = bool(constraints.allowed.all() and np.isfinite(lower).any())
    box = Bounds(*(np.repeat(edge / constraints.scale, period) for edge in (lower, upper)))
    soft = [b for b in constraints.bounds if not (boxed and isinstance(b.source, AmplitudeLimit))]
    bounds = [*soft, *on_outputs]
    multipliers: list[Array | float] = [0.0] * len(bounds)

    # The unknowns are scaled samples; without a box, filtered ones, to suit the other limits.
    plain = boxed or (constraints.allowed.all() and all(bound.gain.ndim == 2 for bound in soft))
    shaping = None if plain else constraints.shaping(1)

    def signal(x: Array) -> Array:
        x = x.reshape(-1, period)
        return x * scale if shaping is None else filtered(shaping, x)

    def penalties(inputs: Array, outputs: Array, stiffness: float) -> list[_Penalty]:
        limited = [inputs] * len(soft) + [outputs] * len(on_outputs)
        return [_penalty(*each, stiffness) for each in zip(bounds, limited, multipliers)]

    def loss(x: Array, sharpness: float, stiffness: float) -> tuple[float, Array]:
        inputs = signal(x)
        response = respond(inputs)
        log, slope = criteria.smooth_log(criterion, response.information, sharpness)
        found = penalties(inputs, response.outputs, stiffness)
        by_outputs = sum((p.slope for p in found[len(soft) :]), 0 * response.outputs)
        gradient = response.gradient(-period * slope, by_outputs)
        gradient = sum((p.slope for p in found[: len(soft)]), gradient)
        if shaping is None:
            gradient = gradient * scale
        else:
            gradient = filtered(shaping.conj().swapaxes(1, 2), gradient)
        return reference - log * period + sum(p.value for p in found), gradient.ravel()

    start = np.clip(start, lower[:, None], upper[:, None])
    x = (start / scale if plain else filtered(constraints.shaping(-1), start)).ravel()
    first = respond(signal(x)).information
    reference = period * (1 + criteria.smooth_log(criterion, first, 1)[0])  # takes out the units
    for stage in stages:
        stiffness = stage.stiffness if any(bound.box for bound in bounds) else _ENERGY_STIFFNESS
        x = minimize(
            loss,
            x,
            args=(stage.sharpness, stiffness),
            method="L-BFGS-B",
            jac=True,
            bounds=box if boxed else None,
            options={"maxiter": stage.iterations, "maxfun": stage.evaluations, **_LBFGS_TOLERANCES},
        ).x
        inputs = signal(x)
        found = penalties(inputs, respond(inputs).outputs, stiffness)
        multipliers = [penalty.multiplier for penalty in found]
        yield constraints.feasible(inputs)


def _penalty(bound: Bound, signal: Array, multiplier: Array | float, stiffness: float) -> _Penalty:
    values = bound.linear(signal) - bound.middle[:, None]
    if bound.box:
        shifted = values + multiplier / stiffness
        excess = stiffness * (shifted - np.clip(shifted, -1, 1))
        return _Penalty(float(np.sum(excess**2)) / (2 * stiffness), bound.adjoint(excess), excess)
    samples = values.shape[1]
    size = np.sqrt((values**2).sum() / samples) + TINY
    updated = max(0.0, float(multiplier + stiffness * (size - 1)))
    slope = bound.adjoint(updated * values / size)
    return _Penalty(updated**2 * samples / (2 * stiffness), slope, updated)
