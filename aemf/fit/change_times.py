"""Where in a segment the faults change, and how surely.

`best_split` is the scan for a structural break, by the largest Chow statistic. It is of first
order, and only proposes. `date_change` then compares the models from before and after,
at every sample; `date_by_bisection` does so for a nonlinear plant, at a few.
"""

from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.fit.estimate import Minimum
from aemf.generators.filters import Filters
from aemf.likelihood.run import Run
from aemf.likelihood.warm_start import joined
from aemf.numerics.filtering import Recursion, free_response
from aemf.numerics.unknown_state import Projection

#: Blocks that a segment is cut into for the scan.
_BLOCKS = 256
#: A short segment between two changes hardly shows in the whole, so halves, quarters and so on are
#: scanned too, down to this part: seeded binary segmentation.
_SMALLEST_PART = 16
#: The 95 % point of the likelihood ratio for a change time (Siegmund, 1988).
_LIKELIHOOD_RATIO_95 = 7.35
#: Samples that are tried on each side of a first guess, at most; and matrix entries held for them.
_REACH, _MOST_ENTRIES = 4096, 2**24
#: The same for a nonlinear plant; and its trials on each side of the best so far.
_NONLINEAR_REACH, _TRIALS = 512, 3
#: Keeps a Gramian with a unit diagonal invertible where the data does not excite it.
_RIDGE = 1e-10


class Split(NamedTuple):
    sample: int  # from the start of the segment
    gain: (
        float  # the fall in the sum of squares from letting the parameters differ on its two sides
    )
    part: range  # the samples that were compared


class Dating(NamedTuple):
    """The first sample after a change, and the 95 % interval for it."""

    sample: int
    earliest: int
    latest: int


def best_split(columns: Array, margin: int) -> Split | None:
    """For ``[E r]`` of a segment, ``(columns, channels, time)``, with `margin` samples to spare."""
    width, _, length = columns.shape
    edges = np.unique(np.linspace(0, length, _BLOCKS + 1).astype(int))
    blocks = [columns[..., a:b].reshape(width, -1) for a, b in zip(edges, edges[1:])]
    sums = np.cumsum([np.zeros((width, width)), *(block @ block.T for block in blocks)], axis=0)
    best, size = None, len(blocks)
    while size >= max(2, len(blocks) // _SMALLEST_PART):
        for first in np.unique(
            np.linspace(0, len(blocks) - size, 2 * len(blocks) // size - 1).astype(int)
        ):
            last = first + size
            inner = np.arange(first + 1, last)
            inner = inner[
                (edges[inner] >= edges[first] + margin) & (edges[inner] <= edges[last] - margin)
            ]
            if not len(inner):
                continue
            gains = _explained(sums[inner] - sums[first]) + _explained(sums[last] - sums[inner])
            gains -= _explained((sums[last] - sums[first])[None])
            if best is None or gains.max() > best.gain:
                part = range(edges[first], edges[last])
                best = Split(int(edges[inner[gains.argmax()]]), float(gains.max()), part)
        size //= 2
    return best


def date_change(
    run: Run,
    segment: range,
    guess: int,
    *,
    before: Filters,
    after: Filters,
    margin: int,
    inflation: float,
) -> Dating:
    """Profile the sum of squares over the time of the change.

    Up to a trial time the residual is that of `before`. From there on it is that of `after`, from
    whatever state fits best, since the two filters' states need not mean the same.
    """
    reach = min(_REACH, _MOST_ENTRIES // max(after.base.order, 1) ** 2 // 2)
    start, stop = max(segment.start, guess - 2 * reach), min(segment.stop, guess + 2 * reach)
    trials = np.arange(max(start + margin, guess - reach), min(stop - margin, guess + reach) + 1)
    earlier = _residual(before, run, range(start, stop), fitted=range(start, guess))
    later = _residual(after, run, range(start, stop), fitted=range(guess, stop))
    cost_before = np.r_[0, np.cumsum((earlier**2).sum(0))][trials - start]
    costs = cost_before + _cost_from_a_free_state(after, later, trials - start)
    variance = inflation * max(costs.min(), TINY) / earlier.size
    plausible = trials[costs - costs.min() <= _plausible_rise(after.base.order) * variance]
    # A change between two samples first shows at the later one.
    # The states of a colour's filter are free too, and can hide as many samples.
    hidden = (after.base.order - after.noise_path.base.order) // after.channels
    return Dating(int(trials[costs.argmin()]), int(plausible[0]) - 1, int(plausible[-1]) + hidden)


def date_by_bisection(
    run: Run,
    segment: range,
    guess: int,
    *,
    before: Minimum,
    after: Minimum,
    margin: int,
    inflation: float,
) -> Dating:
    """As `date_change`. Both sides get the longer one's noise, so that their costs compare."""
    start, stop = (
        max(segment.start, guess - 2 * _NONLINEAR_REACH),
        min(segment.stop, guess + 2 * _NONLINEAR_REACH),
    )
    least, most = (
        max(start + margin, guess - _NONLINEAR_REACH),
        min(stop - margin, guess + _NONLINEAR_REACH),
    )
    likelihood = max(before.likelihood, after.likelihood, key=lambda side: len(side.runs[0]))
    warm = [joined(before.warm[0], after.warm[0])]
    costs: dict[int, float] = {}

    def cost_of(side: Minimum, rows: range) -> float:
        found = likelihood.with_runs([run.during(rows)]).try_linearize(side.values, warm)
        return np.inf if found is None else found.cost

    def cost(sample: int) -> float:
        if sample not in costs:
            earlier, later = range(start, sample), range(sample, stop)
            costs[sample] = cost_of(before, earlier) + cost_of(after, later)
        return costs[sample]

    best, spacing = guess, _NONLINEAR_REACH
    while spacing > 1:
        spacing = -(-min(spacing, max(most - least, 1)) // (_TRIALS + 1))
        trials = np.clip(best + spacing * np.arange(-_TRIALS, _TRIALS + 1), least, most)
        best = min(best, *trials.tolist(), key=cost)

    variance = inflation * max(costs[best], TINY) / ((stop - start) * len(run.outputs))
    limit = costs[best] + variance * _plausible_rise(likelihood.scheme.model.order)

    def last_plausible(end: int) -> int:
        """By bisection, between the outermost trial that is plausible and the next one."""
        between = sorted(k for k in costs if min(best, end) <= k <= max(best, end))
        outwards = between if end > best else between[::-1]
        place = max(i for i, k in enumerate(outwards) if costs[k] <= limit)
        inside, outside = outwards[place], [*outwards, end][place + 1]
        while abs(outside - inside) > 1:
            middle = (inside + outside) // 2
            inside, outside = (middle, outside) if cost(middle) <= limit else (inside, middle)
        return inside

    # A change between two samples first shows at the later one.
    return Dating(best, last_plausible(least) - 1, last_plausible(most))


def _plausible_rise(order: int) -> float:
    """The noise variances by which the cost of a time in the 95 % interval may pass the least.

    The free state fits some noise, a different amount at each time: χ² with `order` degrees.
    """
    return float(_LIKELIHOOD_RATIO_95 + np.sqrt(2 * order))


def _explained(gramians: Array) -> Array:
    """``bᵀ G⁻¹ b`` for each of ``(count, columns, columns)``."""
    units = np.sqrt(np.abs(gramians.diagonal(axis1=1, axis2=2)[:, :-1])) + np.sqrt(TINY)
    G = gramians[:, :-1, :-1] / units[:, :, None] / units[:, None, :]
    b = gramians[:, :-1, -1] / units
    solved = np.linalg.solve(G + _RIDGE * np.eye(G.shape[1]), b[..., None])
    return (solved[..., 0] * b).sum(1)


def _residual(filters: Filters, run: Run, samples: range, *, fitted: range) -> Array:
    """Over `samples`. Lost values count for nothing, and the state suits the `fitted` ones."""
    z, missing = run.samples(samples.start, samples.stop)
    residual = filters.residual(z, np.zeros(filters.base.order))
    if fitted.start == samples.start:  # otherwise each trial time gets a state of its own
        head = slice(len(fitted))
        state = Projection(filters.base, len(fitted)).explain(residual[:, head], z).initial_state
        residual = filters.residual(z, state)
    if missing is not None:
        residual[:, missing.any(0)] = 0
    return residual


def _cost_from_a_free_state(filters: Filters, residual: Array, starts: Array) -> Array:
    """``min over x of Σ ‖r[k] − C A^(k − start) x‖²``, from each of the `starts` to the end."""
    A, _, C, _ = filters.base
    order, length = len(A), residual.shape[1]
    energy = np.cumsum((residual**2).sum(0)[::-1])[::-1][starts]
    if not order:
        return energy
    # The products with the free response obey g[k] = Cᵀ r[k] + Aᵀ g[k + 1], backward in time.
    drive = residual[:, ::-1].T @ C
    (carried,), _ = Recursion(A.T)(drive[None], np.zeros((1, order)))
    products = (carried @ A + drive)[::-1][starts]
    response = free_response(A, C, length - starts[0])
    shortest = min(length - starts[-1], len(response))
    common, rest = response[:shortest].reshape(-1, order), response[shortest:]
    growth = np.cumsum([np.zeros((order, order)), *(rest.swapaxes(1, 2) @ rest)], axis=0)
    gramians = np.empty((len(starts), order + 1, order + 1))
    gramians[:, :-1, :-1] = (
        common.T @ common + growth[np.minimum(length - starts, len(response)) - shortest]
    )
    gramians[:, :-1, -1] = products
    return energy - _explained(gramians)
