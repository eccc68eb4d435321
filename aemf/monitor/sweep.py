"""Move the window through a whole record, and the point of linearisation with it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError, warn
from aemf.base.types import Array
from aemf.likelihood.run import Run, intervals
from aemf.monitor.horizon import Horizon
from aemf.monitor.relinearise import Trust, linearised_at, probe, supervise
from aemf.monitor.setup import Setup
from aemf.monitor.solver import Chunk, ChunkSolver, Linearisation, Solutions, chunks
from aemf.monitor.spans import Spans
from aemf.monitor.sums import RunningFilters

#: Looks whose spans are held at once.
_LOOKS_AT_ONCE = 2048

#: A longer run of samples that the filters cannot fill in spoils the regressors, so windows that
#: hold it are invalid.
LONGEST_BRIDGE = 3


def replay_spans(
    setup: Setup, run: Run, spoilt: Array | None
) -> Iterator[tuple[range, Spans | None]]:
    """For some looks at a time, in order: their samples, and their spans if there are any."""
    window, sums = setup.memory.length, setup.span_sums()
    looks = range(window - 1, len(run), setup.hop)
    if sums is None:
        yield looks, None
        return
    filtering = RunningFilters(setup.linear.nominal(), window)
    filtering.fit_initial_state(*run.samples(0, window))
    filtering.advance(*run.samples(0, window - setup.span_lengths[-1]))  # before the first span
    for first in range(0, len(looks), _LOOKS_AT_ONCE):
        some = looks[first : first + _LOOKS_AT_ONCE]
        rows = filtering.advance(*run.samples(filtering.elapsed, some[-1] + 1)).columns.T
        spans = sums.extend(np.ascontiguousarray(rows))
        if spoilt is not None:
            spans.scores[spoilt[np.array(some)]] = np.nan
        yield some, spans


class Stage(NamedTuple):
    """The samples that one point of linearisation serves. Its filters are too large to keep."""

    samples: range
    point: Array
    centre: Array


class SolvedWindows(NamedTuple):
    """Some windows in a row, solved."""

    samples: range
    solutions: Solutions
    error: Array | None  # of the linearisation, (unknowns, time)
    looks: slice  # which of them end at a look


class Sweep:
    """Gives every window of a record, in order, and notes the `stages` as it goes.

    With `relinearize_every`, the point moves to the latest estimate after each so many samples.
    Without, it moves when a probe finds that it must, if the method allows.
    """

    def __init__(self, setup: Setup, run: Run, relinearize_every: int | None) -> None:
        self._setup, self._run, self._every = setup, run, relinearize_every
        self._spoilt = _spoilt_by_gaps(setup, run)
        self.automatic = relinearize_every is None and setup.scheme.optimal
        self.stages: list[Stage] = []
        self._trust = Trust.initial(len(setup.scheme.parameters))
        self._held_error: Array | None = None  # from the last check

    def __iter__(self) -> Iterator[SolvedWindows]:
        linearisation = Linearisation.healthy(self._setup, analog=self._run.analog)
        start, length = self._setup.memory.length - 1, len(self._run)
        while start < length:
            stop, successor = length, linearisation
            if self._every is not None:
                stop = min(length, (start // self._every + 1) * self._every)
            solver = ChunkSolver(linearisation)
            for chunk in chunks(linearisation, self._run.samples, range(start, stop)):
                solutions = self._solved(solver, chunk)
                for solved, successor in self._solved_windows(linearisation, chunk, solutions):
                    if solved.samples:
                        yield solved
                    if successor is not linearisation:
                        stop = solved.samples.stop
                if successor is not linearisation:
                    break
            if start < stop:
                self.stages.append(
                    Stage(range(start, stop), linearisation.filters.point, linearisation.centre)
                )
            if self._every is not None and stop < length:
                successor = self._on_schedule(linearisation, solutions, stop)
            start, linearisation = stop, successor

    def richness(self) -> Array:
        """See `Track.richness`."""
        setup, run = self._setup, self._run
        result, faults = np.zeros(len(run)), slice(len(setup.scheme.problem.offsets), -1)
        for samples, point, centre in self.stages:
            filters = setup.linear.filters(point, analog=run.analog)
            for chunk in chunks(Linearisation(setup, filters, centre), run.samples, samples):
                least = np.linalg.eigvalsh(chunk.gramian[faults, faults].T)[:, 0]
                result[chunk.samples.start : chunk.samples.stop] = np.sqrt(np.maximum(least, 0))
        return result

    def spans(self) -> Iterator[tuple[range, Spans | None]]:
        """See `replay_spans`."""
        return replay_spans(self._setup, self._run, self._spoilt)

    def _solved(self, solver: ChunkSolver, chunk: Chunk) -> Solutions:
        solutions = solver.solve(chunk)
        if self._spoilt is not None:
            spoilt = self._spoilt[chunk.samples.start : chunk.samples.stop]
            solutions.determined[:, spoilt] = False
            solutions.statistic[spoilt] = solutions.tested_variance[spoilt] = np.nan
        return solutions

    def _solved_windows(
        self, linearisation: Linearisation, chunk: Chunk, solutions: Solutions
    ) -> Iterator[tuple[SolvedWindows, Linearisation]]:
        """The chunk, cut at each probe, and the filters that serve after each part."""
        samples, hop, check_every = chunk.samples, self._setup.hop, self._setup.check_every
        first_look = self._setup.memory.length - 1
        while samples:
            looks = slice((first_look - samples.start) % hop, None, hop)
            if not self.automatic:
                yield SolvedWindows(samples, solutions, None, looks), linearisation
                return
            checks = slice((first_look - samples.start) % check_every, None, check_every)
            checked = np.array(samples[checks], int)
            errors, due = supervise(linearisation, self._trust, checked, solutions.at(checks))
            count = int(checked[due.argmax()]) - samples.start if due.any() else len(samples)
            error = self._held(errors, checks, count)
            solved = SolvedWindows(samples[:count], solutions.at(slice(count)), error, looks)
            samples, solutions = samples[count:], solutions.at(slice(count, None))
            successor = self._probe(linearisation, samples.start) if samples else linearisation
            yield solved, successor
            if successor is not linearisation:
                return

    def _probe(self, linearisation: Linearisation, sample: int) -> Linearisation:
        first = sample == self._setup.memory.length - 1
        successor, self._trust = probe(
            linearisation, self._trust, self._run.samples, sample, first=first
        )
        return successor

    def _held(self, errors: Array | None, checks: slice, count: int) -> Array | None:
        """The error at each of `count` samples: that of the last check."""
        before, self._held_error = self._held_error, None
        if errors is None and before is None:
            return None
        positions = np.arange(count)[checks]
        held = np.zeros((len(self._setup.scheme.parameters), len(positions) + 1))
        if before is not None:
            held[:, 0] = before
        if errors is not None:
            held[:, 1:] = errors[:, : len(positions)]
        if held[:, -1].any():
            self._held_error = held[:, -1]
        return np.repeat(held, np.diff(np.r_[0, positions, count]), axis=1)

    def _on_schedule(
        self, linearisation: Linearisation, solutions: Solutions, sample: int
    ) -> Linearisation:
        """The filters at the estimate just before `sample`, if there is one."""
        if not solutions.determined[:, -1].all():
            return linearisation
        values, analog = solutions.values[:, -1], self._run.analog
        try:
            return linearised_at(self._setup, values, sample - 1, analog=analog)
        except AemfError as error:
            time = sample * self._setup.scheme.dt
            warn(f"The filters were not relinearised at t = {time:g}. {error}")
            return linearisation


def _spoilt_by_gaps(setup: Setup, run: Run) -> Array | None:
    """Which windows hold a gap that is too long to bridge."""
    if run.missing is None:
        return None
    spoilt = np.zeros(len(run), bool)
    unbridged = setup.linear.nominal().filling.unbridged(run.missing)
    for start, stop in intervals(unbridged, least=LONGEST_BRIDGE + 1):
        spoilt[start : stop + setup.memory.remembered] = True
    return spoilt


class HorizonSweep:
    """It serves a track as `Sweep` does. Each window is a stage, and stands until the next."""

    automatic = True

    def __init__(self, setup: Setup, run: Run) -> None:
        self._setup, self._run = setup, run
        self._looks = range(setup.memory.length - 1, len(run), setup.hop)
        self.stages: list[Stage] = []
        self._richness = np.zeros(len(run))
        self._new_columns: list[Array] = []  # at each look

    def __iter__(self) -> Iterator[SolvedWindows]:
        setup, horizon = self._setup, Horizon(self._setup)
        faults, new = setup.scheme.parameters.faults, setup.longest_span
        for look in self._looks:
            first = look + 1 - setup.memory.length
            solutions, gramian, columns = horizon.fit(first, self._run.samples(first, look + 1))
            samples = range(look, min(look + setup.hop, len(self._run)))
            least = np.linalg.eigvalsh(gramian[faults, faults])[0]
            self._richness[samples] = np.sqrt(max(least, 0))
            self._new_columns.append(columns[len(columns) - new :].copy())
            new = setup.hop
            if solutions.determined.all():
                self.stages.append(Stage(samples, solutions.values[:, 0], solutions.values[:, 0]))
            held = solutions.at(np.zeros(len(samples), int))
            yield SolvedWindows(samples, held, error=None, looks=slice(1))

    def richness(self) -> Array:
        """See `Track.richness`."""
        return self._richness

    def spans(self) -> Iterator[tuple[range, Spans | None]]:
        """See `replay_spans`."""
        sums = self._setup.span_sums()
        yield self._looks, None if sums is None else sums.extend(np.concatenate(self._new_columns))
