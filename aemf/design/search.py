"""Find an input that meets the limits and comes as near to the certificate as it can.

L-BFGS works on a smoothed logarithm of the criterion, which has no units and needs no step size.
Amplitudes are plain bounds where they can be; other limits enter by an augmented Lagrangian.

Starts are drawn from the relaxed solution, and each is polished.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from aemf.base.progress import Progress
from aemf.base.types import TINY, Array
from aemf.design import criteria
from aemf.design.certificate import Blocks, Certificate
from aemf.design.constraints import Bound, Constraints, filtered
from aemf.design.limits import AmplitudeLimit
from aemf.design.steady_state import Information, Pooling

#: The gap to the certificate at which polishing stops, and below which no further start is tried.
_CLOSE_ENOUGH, _NOT_WORTH_A_START = 1e-5, 1e-3
#: Inputs drawn from the relaxed solution, of which the best few are polished.
_DRAWS = 16
#: Problems of up to this many unknown samples can afford twice the starts.
_SMALL_PROBLEM = 1000
_QUICK_STARTS, _QUICK_STAGES = 2, 4
#: The noise added to the first start, relative to the limits. It doubles with each further one.
_SEED_NOISE = 0.03
#: Shares of the largest second moment: one that matters, and one that is rounding.
_SIGNIFICANT, _ROUNDING = 1e-4, 1e-9
#: A mean of this share of an input's allowed size occupies frequency 0.
_HAS_MEAN = 1e-3


class PolishingStage(NamedTuple):
    #: The order of the power mean that stands in for the least eigenvalue.
    sharpness: float
    #: The augmented Lagrangian's penalty, if any limit is a box.
    stiffness: float
    iterations: int
    evaluations: int = 15_000


STAGES = tuple(
    PolishingStage(sharpness, stiffness=4.0 * 2.5 ** min(i, 7), iterations=80)
    for i, sharpness in enumerate((8, 24, 64, 200, 600, 2000, 6000, 20_000, 100_000))
)
#: The penalty for energies alone is mild.
_ENERGY_STIFFNESS = 8.0
_LBFGS_TOLERANCES = {"ftol": 1e-10, "gtol": 1e-7}


class Response(NamedTuple):
    """What a plant makes of one period of input."""

    information: Array
    outputs: Array
    #: From the derivatives of a function by those two, to its gradient by the input.
    gradient: Callable[[Array, Array], Array]


class _Penalty(NamedTuple):
    """Of one limit in the augmented Lagrangian."""

    value: float
    gradient: Array  # by the limited signal
    multiplier: Array | float  # its next value


def polish(
    respond: Callable[[Array], Response],
    constraints: Constraints,
    criterion: str,
    start: Array,
    *,
    on_outputs: Sequence[Bound] = (),
    stages: Sequence[PolishingStage] = STAGES,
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
        log, by_information = criteria.smooth_log(criterion, response.information, sharpness)
        found = penalties(inputs, response.outputs, stiffness)
        by_outputs = sum((p.gradient for p in found[len(soft) :]), 0 * response.outputs)
        gradient = response.gradient(-period * by_information, by_outputs)
        gradient = sum((p.gradient for p in found[: len(soft)]), gradient)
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
    gradient = bound.adjoint(updated * values / size)
    return _Penalty(updated**2 * samples / (2 * stiffness), gradient, updated)


def rounds(constraints: Constraints) -> int:
    """The most stages that `search` reports to its progress bar."""
    return _starts(constraints) * len(STAGES)


def _starts(constraints: Constraints) -> int:
    return 4 if constraints.period * len(constraints.scale) <= _SMALL_PROBLEM else 2


def search(
    information: Information,
    pooling: Pooling,
    blocks: Blocks,
    certificate: Certificate,
    criterion: str,
    *,
    rng: np.random.Generator,
    bar: Progress,
    quick: bool = False,
) -> Array:
    """The best input found, ``(used inputs, period)``. A `quick` search leaves a per cent or so."""
    starts, stages = _starts(blocks.constraints), STAGES
    if quick:
        starts, stages = _QUICK_STARTS, STAGES[:_QUICK_STAGES]
    constraints = blocks.constraints

    def score(inputs: Array) -> float:
        return criteria.value(criterion, pooling.total(information.features(inputs)))

    def respond(inputs: Array) -> Response:
        features = information.features(inputs)

        def gradient(by_information: Array, _: Array) -> Array:
            by_features = 2 * by_information @ pooling.by_plant(features)
            return information.adjoint(by_features.reshape(features.shape))

        no_outputs = np.zeros((0, constraints.period))  # their limits are linear in the inputs
        return Response(pooling.total(features), no_outputs, gradient)

    draws = drawn(blocks, certificate, rng)
    fitted = [constraints.stretched(draw - constraints.centre[:, None]) for draw in draws]
    scores = [score(inputs) for inputs in fitted]
    best, top = fitted[int(np.argmax(scores))], max(scores)
    for attempt, index in enumerate(np.argsort(scores)[::-1][:starts]):
        if top >= certificate.bound * (1 - (_CLOSE_ENOUGH if attempt == 0 else _NOT_WORTH_A_START)):
            break
        # A frequency that is absent has no gradient, so each needs a seed.
        seeds = (
            _SEED_NOISE
            * 2**attempt
            * filtered(constraints.shaping(1), rng.standard_normal(best.shape))
        )
        for inputs in polish(respond, constraints, criterion, draws[index] + seeds, stages=stages):
            bar.update()
            if (found := score(inputs)) > top:
                best, top = inputs, found
            if top >= certificate.bound * (1 - _CLOSE_ENOUGH):
                break
    return best


def drawn(
    blocks: Blocks, certificate: Certificate, rng: np.random.Generator, count: int = _DRAWS
) -> list[Array]:
    """Some inputs from the relaxed solution. They may break the limits, or fall short of them."""
    return [_draw(blocks, certificate, rng, spread=bool(k % 2)) for k in range(count)]


def _draw(
    blocks: Blocks, certificate: Certificate, rng: np.random.Generator, *, spread: bool
) -> Array:
    """An input with the relaxed second moments, as far as one signal can have them.

    A block of higher rank mixes its directions at random or, with `spread`, hands the further
    ones to the nearest free frequencies.
    """
    moments, real = certificate.moments, blocks.real()
    coefficients = np.zeros((len(real), moments.shape[1] - 1), complex)
    mean = moments[0, :-1, -1] / moments[0, -1, -1]
    scatter = moments[:, :-1, :-1].copy()
    scatter[0] -= np.outer(mean, mean.conj())
    coefficients[0] = mean
    values, vectors = np.linalg.eigh(scatter)
    for i in np.flatnonzero(real[certificate.active]):
        values[i], vectors[i] = np.linalg.eigh(scatter[i].real)
    taken = np.zeros(len(real), bool)
    taken[certificate.active[values[:, -1] > _SIGNIFICANT * values.max()]] = True
    for i, j in np.argwhere(values > _ROUNDING * max(values.max(), 0)):
        block = certificate.active[i]
        further = j < values.shape[1] - 1 or (block == 0 and np.abs(mean).max() > _HAS_MEAN)
        if spread and further and values[i, j] > _SIGNIFICANT * values.max() and not taken.all():
            free = np.flatnonzero(~taken)
            block = free[np.abs(free - block).argmin()]
            taken[block] = True
        phase = rng.choice([-1, 1]) if real[block] else np.exp(2j * np.pi * rng.random())
        coefficients[block] += np.sqrt(values[i, j]) * phase * vectors[i, :, j]
    return blocks.signal(coefficients)
