"""The moving window over a whole record, in chunks, with no loop over samples."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aemf.base.checks import Array
from aemf.base.errors import AemfError, warn
from aemf.estimation.alarms import Test
from aemf.estimation.rows import Rows
from aemf.estimation.signals import Signals, runs
from aemf.estimation.window import Judge, Memory, Verdict, faults_of
from aemf.generators.filters import Filters
from aemf.generators.scheme import Scheme
from aemf.numerics import moving

#: A longer run of missing samples spoils the regressors, so windows that hold it are invalid.
LONGEST_BRIDGE = 3
#: Samples in a chunk, times the numbers kept for each: small enough to stay in cache.
_SPAN = 2**17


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


class Chunk(NamedTuple):
    """The sums over the window that ends at each of some samples."""

    samples: slice
    gramian: Array
    size: Array
    dof: Array
    elapsed: Array  # samples since the filters started
    blocks: Array  # each whole window among them: (columns, channels, blocks, window)


def chunks(filters: Filters, signals: Signals, memory: Memory, stage: Stage) -> Iterator[Chunk]:
    """The filters start one window early, so a new stage has estimates from its first sample."""
    window, width = memory.length, len(filters.mix)
    begin, pairs = max(0, stage.start - window + 1), width * (width + 1) // 2
    rows = Rows(filters, window, begin)
    rows.settle(*signals.part(begin, begin + window))
    sums = moving.FadingSums(memory.forgetting) if memory.forgetting else moving.WindowSums(window)
    span = window * max(1, max(1024, _SPAN // pairs) // window)
    for start in range(begin, stage.stop, span):
        stop = min(start + span, stage.stop)
        values = np.empty((pairs + 2, stop - start))
        columns, values[-2], values[-1] = rows(*signals.part(start, stop))
        moving.products(columns, values[:pairs])
        first, whole = max(start, begin + window - 1), (stop - start) // window
        total = sums(values)[:, first - start :]
        yield Chunk(
            slice(first, stop),
            moving.symmetric(total[:pairs], width),
            total[-2],
            total[-1],
            np.arange(first - begin + 1, stop - begin + 1),
            columns[..., : whole * window].reshape(*columns.shape[:2], whole, window),
        )


def track(
    scheme: Scheme, signals: Signals, memory: Memory, every: int | None
) -> tuple[Arrays, list[Stage], Test]:
    """Fill the arrays stage by stage, moving the point of linearisation between stages."""
    unknowns, length, first = scheme.unknowns, len(signals), len(scheme.unknowns.offsets)
    if length < memory.length:
        raise AemfError(
            f"The record has {length} samples, fewer than the window of {memory.length}. Use a "
            "shorter window or a longer record, or call estimate."
        )
    m = len(unknowns.faults)
    shapes = [(m, length), (m, length), (first, length), (length,)]
    numbers = [np.empty(shape) for shape in shapes]
    for array in numbers:
        array[..., : memory.length] = np.nan
    out = Arrays(numbers[0], numbers[1], numbers[2], numbers[3], *np.zeros((2, length), bool))
    gaps = _spoilt(signals, memory)
    stops = [k for k in range(every or length, length, every or length) if k >= memory.length]
    stages: list[Stage] = []
    point, filters = scheme.origin, scheme.nominal(signals.analog)
    for start, stop in zip([0, *stops], [*stops, length]):
        stages.append(Stage(start, stop, point))
        judge, latest, widening = Judge(scheme, filters, memory), None, filters.colour
        with np.errstate(all="ignore"):
            for chunk in chunks(filters, signals, memory, stages[-1]):
                values, inverse, bias, verdict, widening = _solved(judge, chunk, widening)
                part = chunk.samples
                valid = verdict.valid if gaps is None else verdict.valid & ~gaps[part]
                times = np.arange(part.start, part.stop) * scheme.dt if unknowns.varying else None
                signatures = None if times is None else unknowns.shapes(times)
                faults, stderr = faults_of(values, inverse, bias, verdict.variance, signatures)
                found = faults[-m:], stderr[-m:], values[:first], verdict.statistic
                for target, source in zip(numbers, found):
                    target[..., part] = source if valid.all() else np.where(valid, source, np.nan)
                out.valid[part], out.coloured[part] = valid, verdict.coloured & valid
                latest = values[:, -1] if valid[-1] else None
        if stop < length and latest is not None:
            try:
                moved = unknowns.point(latest, stop, scheme.dt, stop - memory.length)
                point, filters = moved, scheme.filters(moved, analog=signals.analog)
            except AemfError as error:
                warn(f"The filters were not relinearised at t = {stop * scheme.dt:g}. {error}")
    return out, stages, judge.test


def _solved(
    judge: Judge, chunk: Chunk, before: float
) -> tuple[Array, Array, Array, Verdict, float]:
    """Each window's solution, inverse Gramian, bias and verdict, and the last widening."""
    gramian, length, window = chunk.gramian, len(chunk.elapsed), chunk.blocks.shape[3]
    values, inverse, scores = moving.solve(gramian)
    explained, own = moving.inner(scores, scores), scores[judge.first :]
    squares = gramian[-1, -1], explained, moving.inner(own, own) if judge.first else explained
    inflation = np.einsum("iit,iit->t", inverse, gramian[:-1, :-1])
    ends = np.arange(-chunk.elapsed[0] % window, length, window)
    fitted = np.einsum("ipbt,ib->bpt", chunk.blocks[:-1], values[:, ends])
    factors = np.r_[
        before, judge.widening(chunk.blocks[-1].swapaxes(0, 1) - fitted, inflation[ends])
    ]
    widening = np.repeat(factors, np.diff(np.r_[0, ends, length]))
    probed = judge.probes @ inverse.reshape(-1, length)
    verdict = judge(squares, inflation, probed, widening, chunk.size, chunk.dof, chunk.elapsed)
    bias = 0 * values
    if judge.noise.any():
        bias = (
            moving.times(inverse, judge.noise[:, :-1] @ values - judge.noise[:, -1:]) * verdict.pull
        )
    return values, inverse, bias, verdict, factors[-1]


def next_step(
    scheme: Scheme, signals: Signals, memory: Memory, sample: int, values: Array
) -> Array:
    """How far one window's constant unknowns move when the filters are designed at them."""
    filters = scheme.filters(values, analog=signals.analog)
    (chunk,) = chunks(filters, signals, memory, Stage(sample, sample + 1, values))
    with np.errstate(all="ignore"):
        return moving.solve(chunk.gramian)[0][:, -1] - values


def _spoilt(signals: Signals, memory: Memory) -> Array | None:
    if signals.missing is None:
        return None
    spoilt = np.zeros(len(signals), bool)
    after = memory.length * (2 if memory.forgetting else 1)
    for start, stop in runs(signals.missing.max(0), LONGEST_BRIDGE + 1):
        spoilt[start : stop + after] = True
    return spoilt
