"""The moving window over a whole record, in chunks, with no loop over samples."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError, warn
from aemf.base.types import Array
from aemf.diagnosis.alarms import FTest
from aemf.estimation.online.memory import Memory
from aemf.estimation.online.rows import FilterRun
from aemf.estimation.online.window import Assessment, ErrorModel, WindowFit, faults_and_stderr
from aemf.estimation.signals import Signals, runs
from aemf.generators.filters import Filters
from aemf.generators.scheme import Scheme
from aemf.numerics import moving

#: A longer run of missing samples spoils the regressors, so windows that hold it are invalid.
LONGEST_BRIDGE = 3
#: Samples in a chunk, times the numbers kept for each: small enough to stay in cache.
_CHUNK_ENTRIES = 2**17
#: Fewer samples in a chunk would leave the time to Python.
_LEAST_CHUNK = 1024


class Stage(NamedTuple):
    """The samples that one point of linearisation serves."""

    start: int
    stop: int
    point: Array


@dataclass
class Sweep:
    """What tracking finds. Time is the last axis."""

    faults: Array
    stderr: Array
    offsets: Array
    statistic: Array
    coloured: Array
    valid: Array
    stages: list[Stage]
    test: FTest


class Chunk(NamedTuple):
    """The sums over the window that ends at each of some samples."""

    samples: slice
    gramian: Array  # of the regression's columns, (columns, columns, time)
    signal_energy: Array
    dof: Array
    elapsed: Array  # samples since the filters started
    whole_windows: Array  # the columns, cut into windows: (columns, channels, windows, time)


def chunks(filters: Filters, signals: Signals, memory: Memory, stage: Stage) -> Iterator[Chunk]:
    """The filters start one window early, so a new stage has estimates from its first sample."""
    window, width = memory.length, len(filters.mix)
    begin, pairs = max(0, stage.start - window + 1), width * (width + 1) // 2
    run = FilterRun(filters, window, begin)
    run.fit_initial_state(*signals.part(begin, begin + window))
    summed = (
        moving.FadingSums(memory.forgetting) if memory.forgetting else moving.WindowSums(window)
    )
    chunk_length = window * max(1, max(_LEAST_CHUNK, _CHUNK_ENTRIES // pairs) // window)
    for start in range(begin, stage.stop, chunk_length):
        stop = min(start + chunk_length, stage.stop)
        rows = run.advance(*signals.part(start, stop))
        terms = np.empty((pairs + 2, stop - start))
        moving.products(rows.columns, out=terms[:pairs])
        terms[pairs:] = rows.signal_energy, rows.dof
        first_full = max(start, begin + window - 1)
        sums = summed(terms)[:, first_full - start :]
        windows = (stop - start) // window
        whole = rows.columns[..., : windows * window]
        yield Chunk(
            samples=slice(first_full, stop),
            gramian=moving.symmetric(sums[:pairs], width),
            signal_energy=sums[pairs],
            dof=sums[pairs + 1],
            elapsed=np.arange(first_full - begin + 1, stop - begin + 1),
            whole_windows=whole.reshape(width, filters.channels, windows, window),
        )


def sweep(scheme: Scheme, signals: Signals, memory: Memory, relinearize_every: int | None) -> Sweep:
    """Fill the arrays stage by stage, moving the point of linearisation between stages."""
    length = len(signals)
    if length < memory.length:
        raise AemfError(
            f"The record has {length} samples, fewer than the window of {memory.length}. Use a "
            "shorter window or a longer record, or call estimate."
        )
    point, filters = scheme.origin, scheme.nominal(signals.analog)
    result = _blank(scheme, length, memory, ErrorModel(scheme, filters, memory).test)
    spoilt = _spoilt_by_gaps(signals, memory)
    every = relinearize_every or length
    moves = [sample for sample in range(every, length, every) if sample >= memory.length]
    for start, stop in zip([0, *moves], [*moves, length]):
        stage = Stage(start, stop, point)
        result.stages.append(stage)
        solver, latest = _ChunkSolver(scheme, filters, memory), None
        with np.errstate(all="ignore"):  # dependent regressors give NaN, and are marked invalid
            for chunk in chunks(filters, signals, memory, stage):
                solved = solver.solve(chunk)
                _store(result, scheme, chunk.samples, solved, spoilt)
                latest = solved.values[:, -1] if result.valid[chunk.samples][-1] else None
        if stop < length and latest is not None:
            try:
                moved = scheme.unknowns.point(latest, range(stop - memory.length, stop), scheme.dt)
                point, filters = moved, scheme.filters(moved, analog=signals.analog)
            except AemfError as error:
                warn(f"The filters were not relinearised at t = {stop * scheme.dt:g}. {error}")
    return result


def next_step(
    scheme: Scheme, signals: Signals, memory: Memory, sample: int, values: Array
) -> Array:
    """How far one window's constant unknowns move when the filters are designed at them."""
    filters = scheme.filters(values, analog=signals.analog)
    (chunk,) = chunks(filters, signals, memory, Stage(sample, sample + 1, values))
    with np.errstate(all="ignore"):
        return moving.solve(chunk.gramian).values[:, -1] - values


class _Solved(NamedTuple):
    values: Array
    inverse: Array  # of the regressors' Gramian
    bias: Array
    assessment: Assessment


class _ChunkSolver:
    """Solves one stage's chunks in order. It carries the last widening from one to the next."""

    def __init__(self, scheme: Scheme, filters: Filters, memory: Memory) -> None:
        self._errors, self._window = ErrorModel(scheme, filters, memory), memory.length
        self._offset_count = scheme.unknowns.offset_count
        self._last_widening = filters.noise.spectral_peak

    def solve(self, chunk: Chunk) -> _Solved:
        errors, gramian = self._errors, chunk.gramian
        values, inverse, scores = moving.solve(gramian)
        explained, fault_scores = moving.inner(scores, scores), scores[self._offset_count :]
        relative_variance, noise_trace = errors.trace_weights @ inverse.reshape(-1, len(chunk.dof))
        fit = WindowFit(
            target_energy=gramian[-1, -1],
            explained_energy=explained,
            fault_energy=moving.inner(fault_scores, fault_scores)
            if self._offset_count
            else explained,
            inflation=np.einsum("iit,iit->t", inverse, gramian[:-1, :-1]),
            relative_variance=relative_variance,
            noise_trace=noise_trace,
            signal_energy=chunk.signal_energy,
            dof=chunk.dof,
            elapsed=chunk.elapsed,
        )
        assessment = errors.assess(fit, self._widening(chunk, values, fit.inflation))
        bias = np.zeros_like(values)
        if errors.noise_gramian.any():
            mean_score = errors.noise_gramian[:, :-1] @ values - errors.noise_gramian[:, -1:]
            bias = moving.times(inverse, mean_score) * assessment.bias_factor
        return _Solved(values, inverse, bias, assessment)

    def _widening(self, chunk: Chunk, values: Array, inflation: Array) -> Array:
        """At each sample, the factor that the last whole window gave."""
        length = len(chunk.elapsed)
        window_ends = np.arange(-chunk.elapsed[0] % self._window, length, self._window)
        regressors, target = chunk.whole_windows[:-1], chunk.whole_windows[-1]
        fitted = np.einsum("ipwt,iw->wpt", regressors, values[:, window_ends])
        found = self._errors.widening(target.swapaxes(0, 1) - fitted, inflation[window_ends])
        factors = np.r_[self._last_widening, found]
        self._last_widening = factors[-1]
        return np.repeat(factors, np.diff(np.r_[0, window_ends, length]))


def _blank(scheme: Scheme, length: int, memory: Memory, test: FTest) -> Sweep:
    def numbers(*rows: int) -> Array:
        array = np.empty((*rows, length))
        array[..., : memory.length] = np.nan  # the rest is written once, later
        return array

    return Sweep(
        faults=numbers(len(scheme.ports.faults)),
        stderr=numbers(len(scheme.ports.faults)),
        offsets=numbers(scheme.unknowns.offset_count),
        statistic=numbers(),
        coloured=np.zeros(length, bool),
        valid=np.zeros(length, bool),
        stages=[],
        test=test,
    )


def _store(
    result: Sweep, scheme: Scheme, samples: slice, solved: _Solved, spoilt: Array | None
) -> None:
    unknowns, assessment = scheme.unknowns, solved.assessment
    valid = assessment.valid if spoilt is None else assessment.valid & ~spoilt[samples]
    shapes = None
    if unknowns.varying:
        shapes = unknowns.shapes(np.arange(samples.start, samples.stop) * scheme.dt)
    faults, stderr = faults_and_stderr(
        solved.values, solved.inverse, bias=solved.bias, variance=assessment.variance, shapes=shapes
    )

    def where_valid(numbers: Array) -> Array:
        return numbers if valid.all() else np.where(valid, numbers, np.nan)

    result.faults[:, samples] = where_valid(faults[-len(unknowns.faults) :])
    result.stderr[:, samples] = where_valid(stderr[-len(unknowns.faults) :])
    result.offsets[:, samples] = where_valid(solved.values[: unknowns.offset_count])
    result.statistic[samples] = where_valid(assessment.statistic)
    result.valid[samples] = valid
    result.coloured[samples] = assessment.coloured & valid


def _spoilt_by_gaps(signals: Signals, memory: Memory) -> Array | None:
    if signals.missing is None:
        return None
    spoilt = np.zeros(len(signals), bool)
    remembered = 2 * memory.length if memory.forgetting else memory.length
    for start, stop in runs(signals.missing.any(0), least=LONGEST_BRIDGE + 1):
        spoilt[start : stop + remembered] = True
    return spoilt
