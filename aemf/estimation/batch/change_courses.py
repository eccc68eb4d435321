"""The time of a change in a nonlinear plant: the cost is profiled from coarse to fine."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base.types import TINY, Array
from aemf.estimation.batch.change_points import Dating, plausible_rise
from aemf.estimation.batch.solvers.objective import Objective
from aemf.estimation.batch.solvers.path import joined
from aemf.estimation.batch.solvers.runs import Run

#: Samples that are tried on each side of a first guess, at most.
_REACH = 512
#: Trials on each side of the best so far. The next round looks between its two neighbours.
_TRIALS = 3


class Side(NamedTuple):
    """The fit before a change, or after it."""

    objective: Objective
    unknowns: Array

    @property
    def run(self) -> Run:
        return self.objective.runs[0]


def date_along_courses(
    run: Run,
    stretch: range,
    guess: int,
    *,
    before: Side,
    after: Side,
    margin: int,
    widening: float,
) -> Dating:
    """As `date_change`. Both sides get the longer one's noise, so that their costs compare."""
    start, stop = max(stretch.start, guess - 2 * _REACH), min(stretch.stop, guess + 2 * _REACH)
    least, most = max(start + margin, guess - _REACH), min(stop - margin, guess + _REACH)
    objective = max(before, after, key=lambda side: len(side.run)).objective
    run = replace(run, paths=joined(before.run.paths, after.run.paths))
    costs: dict[int, float] = {}

    def cost_of(side: Side, rows: range) -> float:
        regression = objective.with_runs([run.during(rows)]).try_regress(side.unknowns)
        return np.inf if regression is None else regression.cost

    def cost(sample: int) -> float:
        if sample not in costs:
            earlier, later = range(start, sample), range(sample, stop)
            costs[sample] = cost_of(before, earlier) + cost_of(after, later)
        return costs[sample]

    best, spacing = guess, _REACH
    while spacing > 1:
        spacing = -(-min(spacing, max(most - least, 1)) // (_TRIALS + 1))
        trials = np.clip(best + spacing * np.arange(-_TRIALS, _TRIALS + 1), least, most)
        best = min(best, *trials.tolist(), key=cost)

    variance = widening * max(costs[best], TINY) / ((stop - start) * len(run.outputs))
    limit = costs[best] + variance * plausible_rise(objective.scheme.model.order)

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
