"""Find an input that meets the limits and comes as near to the certificate as it can.

Starts are drawn from the relaxed solution, and each is polished.
"""

import numpy as np

from aemf.base.progress import Progress
from aemf.base.types import Array
from aemf.design import criteria
from aemf.design.blocks import Blocks
from aemf.design.certificate import Certificate
from aemf.design.constraints import Constraints, filtered
from aemf.design.information import Information, Pooling, matrix
from aemf.design.polishing import STAGES, Response, polish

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
    constraints, centre = blocks.constraints, blocks.constraints.centre[:, None]

    def score(inputs: Array) -> float:
        return criteria.value(criterion, pooling.total(matrix(information, inputs)))

    def respond(inputs: Array) -> Response:
        features = information.features(inputs)
        return Response(
            information=pooling.total(features @ features.T),
            outputs=np.zeros((0, constraints.period)),  # their limits are linear in the inputs
            gradient=lambda slope, _: 2 * information.adjoint(slope @ features),
        )

    draws = [_draw(blocks, certificate, rng, spread=bool(k % 2)) for k in range(_DRAWS)]
    fitted = [constraints.stretched(draw - centre) for draw in draws]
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
