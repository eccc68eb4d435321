"""The moving window over a whole record, in chunks, with no loop over samples."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aemf.base.checks import Array
from aemf.base.errors import AemfError, warn
from aemf.estimation.rows import Rows
from aemf.estimation.signals import Signals, runs
from aemf.estimation.window import Memory, Solver, faults_of
from aemf.generators.filters import Filters
from aemf.generators.scheme import Scheme
from aemf.numerics import moving

#: A longer run of missing samples spoils the regressors, so windows that hold it are invalid.
LONGEST_BRIDGE = 3


class Stage(NamedTuple):
    """The samples that one point of linearisation serves."""

    start: int
    stop: int
    point: Array


class Arrays(NamedTuple):
    """What tracking fills in, with time last."""

    faults: Array
    stderr: Array
    offsets: Array
    statistic: Array
    coloured: Array
    valid: Array


def window_sums(
    filters: Filters, signals: Signals, memory: Memory, stage: Stage
) -> Iterator[tuple[slice, Array, Array, Array, Array, Array]]:
    """By chunk: its samples, both Gramians, size, degrees of freedom, and samples run so far.

    The filters start one window early, so a new stage has estimates from its first sample.
    """
    begin, columns = max(0, stage.start - memory.length + 1), len(filters.mix)
    rows, pairs = Rows(filters, memory.length, begin), columns * (columns + 1) // 2
    rows.settle(*signals.part(begin, begin + memory.length))
    sums = (
        moving.Decay(memory.forgetting) if memory.forgetting else moving.WindowSums(memory.length)
    )
    span = memory.length * max(1, max(1024, 2**16 // pairs) // memory.length)
    for start in range(begin, stage.stop, span):
        stop = min(start + span, stage.stop)
        plain, slow, size, dof = rows(*signals.part(start, stop))
        values = np.empty((2 * pairs + 2, stop - start))
        moving.products(plain, values[:pairs])
        moving.products(slow, values[pairs:-2])
        values[-2], values[-1] = size, dof
        first = max(start, begin + memory.length - 1)
        total = sums(values)[:, first - start :]
        gramians = (moving.symmetric(part, columns) for part in (total[:pairs], total[pairs:-2]))
        count = np.arange(first - begin + 1, stop - begin + 1)
        yield slice(first, stop), next(gramians), next(gramians), total[-2], total[-1], count


def track(
    scheme: Scheme, signals: Signals, memory: Memory, every: int | None
) -> tuple[Arrays, list[Stage], Solver]:
    """Fill the arrays stage by stage, moving the point of linearisation between stages."""
    unknowns, length, first = scheme.unknowns, len(signals), len(scheme.unknowns.offsets)
    if length < memory.length:
        raise AemfError(
            f"The record has {length} samples, fewer than the window of {memory.length}. Use a "
            "shorter window or a longer record, or call estimate."
        )
    m = len(unknowns.faults)
    shapes = [(m, length), (m, length), (first, length), (length,)]
    numbers = [np.full(shape, np.nan) for shape in shapes]
    out = Arrays(numbers[0], numbers[1], numbers[2], numbers[3], *np.zeros((2, length), bool))
    gaps = _spoilt(signals, memory)
    stops = [k for k in range(every or length, length, every or length) if k >= memory.length]
    stages: list[Stage] = []
    point, filters = scheme.origin, scheme.nominal(signals.analog)
    for start, stop in zip([0, *stops], [*stops, length]):
        stages.append(Stage(start, stop, point))
        solver, latest = Solver(scheme, filters, memory, single=False), None
        with np.errstate(all="ignore"):
            for part, gramian, slow, *sums in window_sums(filters, signals, memory, stages[-1]):
                inverse = moving.inverse_cholesky(gramian[:-1, :-1])
                solution = solver(gramian, slow, inverse, *sums)
                valid = solution.valid if gaps is None else solution.valid & ~gaps[part]
                times = np.arange(part.start, part.stop) * scheme.dt if unknowns.varying else None
                signatures = None if times is None else unknowns.shapes(times)
                found = (*faults_of(solution, inverse, signatures, first), solution.values[:first])
                for target, values in zip(numbers, (*found, solution.statistic)):
                    np.copyto(target[..., part], values, where=valid)
                out.valid[part], out.coloured[part] = valid, solution.coloured & valid
                latest = solution.values[:, -1] if valid[-1] else None
        if stop < length and latest is not None:
            try:
                moved = unknowns.point(latest, stop, scheme.dt, stop - memory.length)
                point, filters = moved, scheme.filters(moved, analog=signals.analog)
            except AemfError as error:
                warn(f"The filters were not relinearised at t = {stop * scheme.dt:g}. {error}")
    return out, stages, solver


def _spoilt(signals: Signals, memory: Memory) -> Array | None:
    if signals.missing is None:
        return None
    spoilt = np.zeros(len(signals), bool)
    after = memory.length * (2 if memory.forgetting else 1)
    for start, stop in runs(signals.missing.any(0), LONGEST_BRIDGE + 1):
        spoilt[start : stop + after] = True
    return spoilt
