"""The time of a change in a nonlinear plant: the cost is profiled from coarse to fine."""

from dataclasses import replace
from functools import cache

import numpy as np

from aemf.base.types import TINY, Array
from aemf.estimation.batch.change_points import LIKELIHOOD_RATIO_95, Dating
from aemf.estimation.batch.solvers.objective import Objective
from aemf.estimation.batch.solvers.path import joined
from aemf.estimation.batch.solvers.runs import Run

#: Samples that are tried on each side of a first guess, at most.
_REACH = 512
#: Trials on each side of the best so far. The next round looks between its two neighbours.
_TRIALS = 3


def date_along_courses(
    run: Run,
    stretch: range,
    guess: int,
    *,
    before: tuple[Objective, Array],
    after: tuple[Objective, Array],
    margin: int,
    widening: float,
) -> Dating:
    """As `date_change`. Each side is its fit's objective and unknowns.

    Both get the noise of the longer side: their costs could not be compared otherwise.
    """
    start, stop = max(stretch.start, guess - 2 * _REACH), min(stretch.stop, guess + 2 * _REACH)
    least, most = max(start + margin, guess - _REACH), min(stop - margin, guess + _REACH)
    objective, _ = max(before, after, key=lambda side: len(side[0].runs[0]))
    run = replace(run, paths=joined(before[0].runs[0].paths, after[0].runs[0].paths))
    costs: dict[int, float] = {}

    @cache
    def side(rows: range, is_before: bool) -> float:
        values = before[1] if is_before else after[1]
        regression = objective.with_runs([run.during(rows)]).try_regress(values)
        return np.inf if regression is None else regression.cost

    def cost(sample: int) -> float:
        costs[sample] = side(range(start, sample), True) + side(range(sample, stop), False)
        return costs[sample]

    best, spacing = guess, _REACH
    while spacing > 1:
        spacing = -(-min(spacing, max(most - least, 1)) // (_TRIALS + 1))
        trials = np.clip(best + spacing * np.arange(-_TRIALS, _TRIALS + 1), least, most)
        best = min(best, *trials.tolist(), key=cost)

    variance = widening * max(costs[best], TINY) / ((stop - start) * len(run.outputs))
    limit = costs[best] + variance * (
        LIKELIHOOD_RATIO_95 + np.sqrt(2 * objective.scheme.model.order)
    )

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
