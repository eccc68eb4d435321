"""Find an input that meets the limits and comes as near to the certificate as it can.

Starts are drawn from the relaxed solution. Each is polished by L-BFGS on a smoothed logarithm of
the criterion, which has no units and needs no step size. Amplitudes are plain bounds where they
can be; other limits enter by an augmented Lagrangian. Only inputs that meet the limits are kept.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from aemf.base.progress import Progress
from aemf.base.types import TINY, Array
from aemf.design import criteria
from aemf.design.blocks import Blocks
from aemf.design.certificate import Certificate
from aemf.design.constraints import Constraints, filtered
from aemf.design.information import Information, matrix
from aemf.design.limits import AmplitudeLimit

#: The gap to the certificate at which polishing stops, and below which no further start is tried.
_CLOSE_ENOUGH, _NOT_WORTH_A_START = 1e-5, 1e-3
#: The orders of the power means that stand in for the least eigenvalue, stage by stage.
_SHARPNESS = (8, 24, 64, 200, 600, 2000, 6000, 20_000, 100_000)
#: The augmented Lagrangian's penalty in each stage: rising for boxes, and mild for energies alone.
_BOX_PENALTIES = [4.0 * 2.5 ** min(stage, 7) for stage in range(len(_SHARPNESS))]
_ENERGY_PENALTY = 8.0
_LBFGS_OPTIONS = {"maxiter": 80, "ftol": 1e-10, "gtol": 1e-7}
#: Inputs drawn from the relaxed solution, of which the best few are polished.
_DRAWS = 16
#: Problems of up to this many unknown samples can afford twice the starts.
_SMALL_PROBLEM = 1000
#: The noise added to the first start, relative to the limits. It doubles with each further one.
_SEED_NOISE = 0.03
#: Shares of the largest second moment: one that matters, and one that is rounding.
_SIGNIFICANT, _ROUNDING = 1e-4, 1e-9
#: A mean of this share of an input's allowed size occupies frequency 0.
_HAS_MEAN = 1e-3


class _Penalty(NamedTuple):
    """Of one limit in the augmented Lagrangian."""

    multiplier: Array | float  # its next value
    slope: Array  # of the penalty, by the limited signal


def rounds(constraints: Constraints) -> int:
    """The most stages that `search` reports to its progress bar."""
    return _starts(constraints) * len(_SHARPNESS)


def _starts(constraints: Constraints) -> int:
    return 4 if constraints.period * len(constraints.scale) <= _SMALL_PROBLEM else 2


def search(
    information: Information,
    blocks: Blocks,
    certificate: Certificate,
    criterion: str,
    *,
    rng: np.random.Generator,
    bar: Progress,
) -> Array:
    """The best input found, ``(used inputs, period)``."""
    constraints, centre = blocks.constraints, blocks.constraints.centre[:, None]

    def score(inputs: Array) -> float:
        return criteria.value(criterion, matrix(information, inputs))

    draws = [_draw(blocks, certificate, rng, spread=bool(k % 2)) for k in range(_DRAWS)]
    fitted = [constraints.stretched(draw - centre) for draw in draws]
    scores = [score(inputs) for inputs in fitted]
    best, top = fitted[int(np.argmax(scores))], max(scores)
    for attempt, index in enumerate(np.argsort(scores)[::-1][: _starts(constraints)]):
        if top >= certificate.bound * (1 - (_CLOSE_ENOUGH if attempt == 0 else _NOT_WORTH_A_START)):
            break
        # A frequency that is absent has no gradient, so each needs a seed.
        seeds = (
            _SEED_NOISE
            * 2**attempt
            * filtered(constraints.shaping(1), rng.standard_normal(best.shape))
        )
        for inputs in _polish(information, constraints, criterion, draws[index] + seeds):
            bar.update()
            if (found := score(inputs)) > top:
                best, top = inputs, found
            if top >= certificate.bound * (1 - _CLOSE_ENOUGH):
                break
    return best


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


def _polish(
    information: Information, constraints: Constraints, criterion: str, start: Array
) -> Iterator[Array]:
    """Feasible inputs from ever sharper and stricter stages."""
    scale, period, (lower, upper) = (
        constraints.scale[:, None],
        constraints.period,
        constraints.box(),
    )
    boxed = bool(constraints.allowed.all() and np.isfinite(lower).any())
    soft = [b for b in constraints.bounds if not (boxed and isinstance(b.source, AmplitudeLimit))]
    multipliers: list[Array | float] = [0.0] * len(soft)
    box = Bounds(*(np.repeat(edge / constraints.scale, period) for edge in (lower, upper)))

    # The unknowns are scaled samples; without a box, filtered ones, to suit the other limits.
    plain = boxed or (constraints.allowed.all() and all(bound.gain.ndim == 2 for bound in soft))
    shaping = None if plain else constraints.shaping(1)

    def signal(x: Array) -> Array:
        x = x.reshape(-1, period)
        return x * scale if shaping is None else filtered(shaping, x)

    def penalties(inputs: Array, stiffness: float) -> Iterator[_Penalty]:
        for bound, multiplier in zip(soft, multipliers):
            values = bound.linear(inputs) - bound.middle[:, None]
            if bound.box:
                shifted = values + multiplier / stiffness
                excess = stiffness * (shifted - np.clip(shifted, -1, 1))
                yield _Penalty(multiplier=excess, slope=excess)
            else:
                size = np.sqrt((values**2).sum() / period) + TINY
                updated = max(0.0, float(multiplier + stiffness * (size - 1)))
                yield _Penalty(multiplier=updated, slope=updated * values / size)

    def loss(x: Array, sharpness: float, stiffness: float) -> tuple[float, Array]:
        inputs = signal(x)
        features = information.features(inputs)
        log, slope = criteria.smooth_log(criterion, features @ features.T, sharpness)
        total, gradient = -log * period, -2 * period * information.adjoint(slope @ features)
        for bound, penalty in zip(soft, penalties(inputs, stiffness)):
            total += np.sum(penalty.multiplier**2) * (1 if bound.box else period) / (2 * stiffness)
            gradient += bound.adjoint(penalty.slope)
        gradient = (
            gradient * scale
            if shaping is None
            else filtered(shaping.conj().swapaxes(1, 2), gradient)
        )
        return total + reference, gradient.ravel()

    start = np.clip(start, lower[:, None], upper[:, None])
    x = (start / scale if plain else filtered(constraints.shaping(-1), start)).ravel()
    first = matrix(information, signal(x))
    reference = period * (1 + criteria.smooth_log(criterion, first, 1)[0])  # takes out the units
    for stage, sharpness in enumerate(_SHARPNESS):
        stiffness = _BOX_PENALTIES[stage] if any(bound.box for bound in soft) else _ENERGY_PENALTY
        x = minimize(
            loss,
            x,
            args=(sharpness, stiffness),
            method="L-BFGS-B",
            jac=True,
            bounds=box if boxed else None,
            options=_LBFGS_OPTIONS,
        ).x
        inputs = signal(x)
        multipliers = [penalty.multiplier for penalty in penalties(inputs, stiffness)]
        yield constraints.feasible(inputs)
