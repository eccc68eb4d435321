"""Least squares for many windows at once, with no loop over samples, and the faults that follow."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aemf.base.types import Array
from aemf.generators.filters import Filters
from aemf.likelihood.run import Samples
from aemf.monitor.looks import Windows
from aemf.monitor.setup import Setup
from aemf.monitor.sums import RunningFilters
from aemf.monitor.window import (
    ErrorModel,
    Residuals,
    Salvaged,
    WindowTotals,
    fitted_values,
    salvage,
    tested_variance_of,
)
from aemf.numerics import moving

#: Samples in a chunk, times the numbers kept for each: small enough to stay in cache.
_CHUNK_ENTRIES = 2**17
#: Fewer samples in a chunk would leave the time to Python.
_LEAST_CHUNK = 1024

#: Gives the samples from one to before another.
Source = Callable[[int, int], Samples]

#: A predicted error of first order this large, as a relative change, leaves no estimate at all.
_OUT_OF_RANGE = 5.0


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The filters at one point."""

    setup: Setup
    filters: Filters
    #: The unknowns that the point stands for.
    centre: Array

    @classmethod
    def healthy(cls, setup: Setup, *, analog: bool = False) -> "Linearisation":
        return cls(setup, setup.linear.nominal(analog), np.zeros(len(setup.scheme.parameters)))

    @cached_property
    def errors(self) -> ErrorModel:
        residuals = Residuals.of(self.filters, self.setup.memory.length)
        return ErrorModel(self.setup, residuals, self.centre)


class Chunk(NamedTuple):
    """The sums over the window that ends at each of some samples."""

    samples: range
    gramian: Array  # of the regression's columns, (columns, columns, time)
    sums: WindowTotals
    #: ``(columns, channels, time)``. In the first chunk they begin a window before `samples`.
    columns: Array


class Solutions(NamedTuple):
    """Of some windows. Time is the last axis."""

    values: Array  # of the unknowns
    inverse: Array  # of the regressors' Gramian
    bias: Array  # from noise in the regressors
    variance: Array  # times `inverse`, the covariance
    tested_variance: Array
    inflation: Array  # the share of those two that allows for colour
    dof: Array
    statistic: Array  # F, for all faults being zero; NaN unless all are determined
    determined: Array  # (unknowns, time)

    @classmethod
    def of(cls, salvaged: Salvaged, inflation: Array) -> "Solutions":
        arrays = {name: array.T for name, array in salvaged._asdict().items()}
        return cls(**arrays, inflation=inflation)

    @classmethod
    def none(cls, unknowns: int) -> "Solutions":
        """One window that determines nothing."""
        number, vector = np.full(1, np.nan), np.full((unknowns, 1), np.nan)
        return cls(
            values=vector,
            inverse=vector * vector[:, None],
            bias=vector,
            variance=number,
            tested_variance=number,
            inflation=np.ones(1),
            dof=np.ones(1),
            statistic=number,
            determined=np.zeros((unknowns, 1), bool),
        )

    def at(self, times: slice | Array) -> "Solutions":
        return Solutions(*(array[..., times] for array in self))

    @property
    def variances(self) -> Array:
        """Each unknown's mean squared error, but for that of the linearisation."""
        variances = self.bias * self.bias
        variances += self.variance * self.inverse.diagonal().T
        return variances


def chunks(linearisation: Linearisation, source: Source, samples: range) -> Iterator[Chunk]:
    """The filters start a window before `samples`, so that there is an estimate for the first."""
    filters, memory = linearisation.filters, linearisation.setup.memory
    window, width = memory.length, len(filters.mix)
    begin, pairs = samples.start - window + 1, width * (width + 1) // 2
    run = RunningFilters(filters, window, begin)
    run.fit_initial_state(*source(begin, begin + window))
    summed = (
        moving.FadingSums(memory.forgetting) if memory.forgetting else moving.WindowSums(window)
    )
    longest = window * max(1, max(_LEAST_CHUNK, _CHUNK_ENTRIES // pairs) // window)
    # Chunks start short, because the filters may be given up soon after they were designed.
    start, length = begin, min(longest, window * max(2, _LEAST_CHUNK // window))
    while start < samples.stop:
        stop = min(start + length, samples.stop)
        rows = run.advance(*source(start, stop))
        terms = np.empty((pairs + 2, stop - start))
        moving.products(rows.columns, out=terms[:pairs])
        terms[pairs], terms[pairs + 1] = rows.signal_energy, rows.dof
        full = range(max(start, samples.start), stop)
        sums = summed(terms)[:, full.start - start :]
        elapsed = np.arange(full.start, full.stop) + (1 - begin)
        yield Chunk(
            samples=full,
            gramian=moving.symmetric(sums[:pairs], width),
            sums=WindowTotals(signal_energy=sums[pairs], dof=sums[pairs + 1], elapsed=elapsed),
            columns=rows.columns,
        )
        start, length = stop, min(4 * length, longest)


class ChunkSolver:
    """Solves one linearisation's chunks in order. It carries the last inflation to the next."""

    def __init__(self, linearisation: Linearisation) -> None:
        self._errors, self._centre = linearisation.errors, linearisation.centre
        self._window = linearisation.setup.memory.length
        self._faults = linearisation.setup.scheme.parameters.faults
        self._last_inflation = self._errors.least_inflation

    def solve(self, chunk: Chunk) -> Solutions:
        with np.errstate(all="ignore"):  # dependent regressors give NaN, and are then salvaged
            solutions = self._plain_solutions(chunk)
            (failed,) = np.nonzero(~solutions.determined[0])
            if len(failed):
                self._salvage(chunk, solutions, failed)
        return solutions

    def _plain_solutions(self, chunk: Chunk) -> Solutions:
        errors, gramian, inflation = self._errors, chunk.gramian, self._inflation(chunk)
        values, inverse, scores = moving.solve(gramian)
        fault_energy = explained = moving.inner(scores, scores)
        fault_scores = scores[self._faults]
        if self._faults.start:
            fault_energy = moving.inner(fault_scores, fault_scores)
        noise = errors.noise(chunk.sums, gramian[-1, -1], explained, inflation)
        tested_variance = tested_variance_of(noise).copy()
        vif_sum = np.einsum("iit,iit->t", inverse, gramian[:-1, :-1])
        relative_variance, noise_trace = errors.trace_weights @ inverse.reshape(-1, len(inflation))
        plain = errors.is_plain(chunk.sums, noise, vif_sum, relative_variance, noise_trace)
        if errors.noise_gramian.any():
            mean_score = errors.noise_gramian[:, :-1] @ values - errors.noise_gramian[:, -1:]
            bias = moving.times(inverse, mean_score)
            bias *= errors.bias_factor(noise.regressor_weight, noise.regressor_weight * noise_trace)
        else:
            bias = np.zeros_like(values)
        return Solutions(
            values=values,
            inverse=inverse,
            bias=bias,
            variance=noise.variance,
            tested_variance=tested_variance,
            inflation=inflation,
            dof=noise.dof,
            statistic=fault_energy / (tested_variance * len(fault_scores)),
            determined=np.repeat(plain[None], len(values), axis=0),
        )

    def _salvage(self, chunk: Chunk, solutions: Solutions, failed: Array) -> None:
        """Write the `failed` windows anew."""
        sums = WindowTotals(*(array[failed] for array in chunk.sums))
        gramians, inflation = chunk.gramian[..., failed].T, solutions.inflation[failed]
        found = salvage(self._errors, gramians, sums, inflation, self._centre)
        for name, array in found._asdict().items():
            getattr(solutions, name)[..., failed] = array.T

    def _inflation(self, chunk: Chunk) -> Array:
        """At each sample, the factor that the last whole window gave."""
        length, (width, channels, _) = len(chunk.samples), chunk.columns.shape
        window_ends = np.arange(-chunk.sums.elapsed[0] % self._window, length, self._window)
        whole = chunk.columns[..., : len(window_ends) * self._window]
        whole = whole.reshape(width, channels, len(window_ends), self._window)
        values = fitted_values(chunk.gramian[..., window_ends].T)
        residuals = (whole[-1] - (whole[:-1] * values.T[:, None, :, None]).sum(0)).swapaxes(0, 1)
        factors = np.r_[self._last_inflation, self._errors.inflation(residuals)]
        self._last_inflation = factors[-1]
        return np.repeat(factors, np.diff(np.r_[0, window_ends, length]))


class OneWindow(NamedTuple):
    """One window, solved with filters that start at its beginning."""

    linearisation: Linearisation
    solutions: Solutions
    gramian: Array

    @classmethod
    def ending_at(cls, sample: int, linearisation: Linearisation, source: Source) -> "OneWindow":
        (chunk,) = chunks(linearisation, source, range(sample, sample + 1))
        return cls(linearisation, ChunkSolver(linearisation).solve(chunk), chunk.gramian[..., 0])

    @property
    def values(self) -> Array:
        """The unknowns; those that the window does not determine stay where they were."""
        solutions = self.solutions
        return np.where(
            solutions.determined[:, 0], solutions.values[:, 0], self.linearisation.centre
        )

    @property
    def offset(self) -> Array:
        """The Gauss–Newton step."""
        return self.values - self.linearisation.centre

    @property
    def exact_cost(self) -> float:
        """The sum of squares at the centre, where first order makes no error."""
        return self.cost(self.linearisation.centre)

    def cost(self, values: Array) -> float:
        """``‖r − E f‖²``."""
        combination = np.r_[values, -1]
        return float(combination @ self.gramian @ combination)


class Report(NamedTuple):
    """``(faults, time)``, and NaN where a fault is not determined."""

    faults: Array
    own_variances: Array  # without a baseline's spread
    valid: Array  # whether every unknown is determined, (time,)


def report(
    setup: Setup, samples: Array | range, solutions: Solutions, error: Array | None
) -> Report:
    """`error` is that of the linearisation, for each unknown and window."""
    parameters, determined = setup.scheme.parameters, solutions.determined
    if error is not None:
        determined = determined & (error * parameters.domain.scales[:, None] < _OUT_OF_RANGE)
    valid = np.asarray(determined.all(0))
    if parameters.varying:
        shapes = parameters.shapes(np.asarray(samples) * setup.scheme.dt)
        faults = (shapes * solutions.values).sum(1)
        unit_variances = np.einsum("ijt,jkt,ikt->it", shapes, solutions.inverse, shapes)
        variances = solutions.variance * unit_variances + (shapes * solutions.bias).sum(1) ** 2
        if error is not None:
            variances += (np.abs(shapes) * error).sum(1) ** 2
        owners = np.array([row.index if row.role == "fault" else -1 for row in parameters])
        determined = np.array([determined[owners == i].all(0) for i in range(len(faults))])
    else:
        rows = parameters.faults
        faults, variances = solutions.values[rows], solutions.variances[rows]
        if error is not None:
            variances += error[rows] ** 2
        determined = determined[rows]
    if valid.all():
        return Report(faults, variances, valid)
    return Report(
        np.where(determined, faults, np.nan), np.where(determined, variances, np.nan), valid
    )


def windows_to_test(solutions: Solutions, found: Report, error: Array | None) -> Windows:
    """What the alarms' tests need of the windows at some looks."""
    return Windows(
        faults=found.faults.T,
        own_variances=(found.own_variances * (solutions.tested_variance / solutions.variance)).T,
        statistic=solutions.statistic,
        noise_variance=solutions.tested_variance,
        dof=solutions.dof,
        first_order_holds=np.ones(len(solutions.dof), bool) if error is None else error.max(0) == 0,
    )
