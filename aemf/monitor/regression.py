"""Least squares over a linear plant's moving window, and the faults that follow."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from aemf.base.types import Array
from aemf.generators.filters import Filters
from aemf.likelihood.run import Samples
from aemf.monitor.filtering import RunningFilters
from aemf.monitor.setup import Setup
from aemf.monitor.window import (
    COLLINEAR,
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

    gramian: Array  # of the regression's columns, (columns, columns, time)
    sums: WindowTotals
    inflation: Array  # the factor that the last whole window gave


class WindowSum(NamedTuple):
    """A `Chunk` of one window."""

    terms: Array
    elapsed: int  # samples since the filters started
    inflation: float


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


class MovingRegression:
    """For one point of linearisation. Its filters start with the window that begins at `start`.

    Each sample has some *terms*: the products of its columns, its signals' energy, and its degrees
    of freedom. Their sums over the window are all that least squares needs.
    """

    def __init__(self, linearisation: Linearisation, start: int) -> None:
        filters, memory = linearisation.filters, linearisation.setup.memory
        self.linearisation, self._errors = linearisation, linearisation.errors
        self._window = memory.length
        self._faults, width = linearisation.setup.scheme.parameters.faults, len(filters.mix)
        self._filters, pairs = (
            RunningFilters(filters, memory.length, start),
            width * (width + 1) // 2,
        )
        self._summed: moving.WindowSums | moving.FadingSums = (
            moving.FadingSums(pairs + 2, memory.forgetting)
            if memory.forgetting
            else moving.WindowSums(pairs + 2, memory.length)
        )
        #: Those of the window that is filling, whose residual will give the next inflation.
        self._columns = np.zeros((memory.length, filters.channels, width))
        self._inflation, self._latest = self._errors.least_inflation, np.zeros(pairs + 2)
        # For one sample at a time: where terms stand in a Gramian, and the reverse; and work space.
        self._lower = np.ravel_multi_index(np.tril_indices(width), (width, width))
        self._places = moving.symmetric(np.arange(pairs), width)
        self._terms, self._combination = np.zeros(pairs + 2), np.full(width, -1.0)
        self._right_sides = np.eye(width - 1, width, order="F")

    def begin(self, first_window: Samples) -> Solutions:
        """Of that window alone."""
        self._filters.fit_initial_state(*first_window)
        self._sum(first_window)
        return self.solved(WindowSum(self._latest, self._filters.elapsed, self._inflation))

    @property
    def room(self) -> int:
        """The most samples that `advance` takes. It grows, for new filters may soon be given up."""
        elapsed, window = self._filters.elapsed, self._window
        most = max(_LEAST_CHUNK, min(4 * elapsed, _CHUNK_ENTRIES // len(self._terms)))
        return -elapsed % window or max(1, most // window) * window

    def advance(self, samples: Samples) -> Solutions:
        """Of the window that ends at each of these samples."""
        return self._solved(self._sum(samples))

    def advance_quickly(self, z: Array) -> WindowSum:
        """The sums of `advance`, for one sample that lacks nothing."""
        filters, terms = self._filters, self._terms
        slot = filters.elapsed % self._window
        flat = filters.advance_quickly(z) if slot + 1 < self._window else None
        if flat is None:
            self._sum(Samples(z[:, None], None))
        else:
            self._columns[slot] = columns = flat.reshape(-1, len(self._places))
            weighted = filters.filters.signal_gains * z
            columns.T.dot(columns).take(self._lower, out=terms[:-2])
            terms[-2] = energy = weighted.dot(weighted)
            terms[-1] = len(columns) if energy else 0
            self._latest = self._summed.add(terms)
        return WindowSum(self._latest, filters.elapsed, self._inflation)

    def solved(self, window: WindowSum) -> Solutions:
        gramian, (energy, dof) = window.terms.take(self._places), window.terms[-2:, None]
        totals = WindowTotals(energy, dof, np.array([window.elapsed]))
        return self._solved(Chunk(gramian[..., None], totals, np.array([window.inflation])))

    def plainly_solved(self, window: WindowSum) -> tuple[Array, Array] | None:
        """`solved`, on plain numbers: values and variances. None unless all are determined."""
        (terms, elapsed, inflation), errors = window, self._errors
        gramian, n = terms.take(self._places), len(self._right_sides)
        G, b = gramian[:n, :n], gramian[n, :n]
        self._right_sides[:, n] = b
        _, solved, failed = dposv(G, self._right_sides)
        inverse, values = solved[:, :n].T, solved[:, n]
        unit_variances = inverse.diagonal()
        vif_sum = float(unit_variances.dot(G.diagonal()))
        if failed or not 0 < vif_sum < COLLINEAR:
            return None
        sums = WindowTotals(terms.item(-2), terms.item(-1), elapsed)
        noise = errors.noise(sums, gramian.item(-1), float(values.dot(b)), inflation)
        relative_variance, noise_trace = errors.trace_weights.dot(inverse.ravel()).tolist()
        if not errors.is_plain(sums, noise, vif_sum, relative_variance, noise_trace):
            return None
        variances = noise.variance * unit_variances
        if noise_trace:
            self._combination[:n] = values
            bias = inverse.dot(errors.noise_gramian.dot(self._combination))
            bias *= errors.bias_factor(noise.regressor_weight, noise.regressor_weight * noise_trace)
            variances += bias * bias
        return values, variances

    @property
    def gramian(self) -> Array:
        """Of the last window's columns."""
        return self._latest.take(self._places)

    def gramians(self, samples: Samples) -> Array:
        """`advance`, without the solving: ``(columns, columns, time)``."""
        return self._sum(samples).gramian

    def packed(self) -> Array:
        """All that changes, as one vector."""
        filters = self._filters
        numbers = [filters.start, filters.elapsed, self._inflation]
        return np.concatenate([numbers, *(array.ravel() for array in self._arrays())])

    def unpack(self, vector: Array) -> None:
        """Return to the state that `packed` gave."""
        self._filters.start, self._filters.elapsed = round(vector[0]), round(vector[1])
        self._inflation, done = float(vector[2]), 3
        self._summed.filled = self._filters.elapsed % self._window
        for array in self._arrays():
            array[...] = vector[done : done + array.size].reshape(array.shape)
            done += array.size

    def _arrays(self) -> list[Array]:
        filters, summed = self._filters, self._summed
        filters.unfold()
        states = [filters.state, filters.transient.factor, filters.transient.mean]
        return [*states, summed.head, summed.slots, self._columns]

    def _sum(self, samples: Samples) -> Chunk:
        before, rows = self._filters.elapsed, self._filters.advance(*samples)
        terms = np.empty((len(self._terms), samples.length))
        moving.products(rows.columns, out=terms[:-2])
        terms[-2], terms[-1] = rows.signal_energy, rows.dof
        sums = self._summed(terms)
        self._latest, gramian = sums[:, -1].copy(), sums[self._places]
        totals = WindowTotals(sums[-2], sums[-1], before + 1 + np.arange(samples.length))
        return Chunk(gramian, totals, self._inflations(rows.columns, gramian, before))

    def _inflations(self, columns: Array, gramian: Array, before: int) -> Array:
        """At each sample, the factor that the last whole window gave."""
        (width, channels, length), window, slot = columns.shape, self._window, before % self._window
        ends = np.arange(window - 1 - slot, length, window)
        unfinished = columns[..., 0 if slot else len(ends) * window :].T
        self._columns[slot : slot + len(unfinished)] = unfinished
        if not len(ends):
            return np.full(length, self._inflation)
        whole = self._columns.T if slot else columns[..., : len(ends) * window]
        whole = whole.reshape(width, channels, len(ends), window)
        values = fitted_values(gramian[..., ends].T)
        combinations = np.c_[-values, np.ones(len(ends))][:, None, None]
        residuals = (combinations @ whole.transpose(2, 1, 0, 3))[:, :, 0]
        factors = np.r_[self._inflation, self._errors.inflation(residuals)]
        self._inflation = float(factors[-1])
        return np.repeat(factors, np.diff(np.r_[0, ends, length]))

    def _solved(self, chunk: Chunk) -> Solutions:
        with np.errstate(all="ignore"):  # dependent regressors give NaN, and are then salvaged
            solutions = self._plain_solutions(chunk)
            (failed,) = np.nonzero(~solutions.determined[0])
            if len(failed):
                self._salvage(chunk, solutions, failed)
        return solutions

    def _plain_solutions(self, chunk: Chunk) -> Solutions:
        errors, gramian, inflation = self._errors, chunk.gramian, chunk.inflation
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
        found = salvage(self._errors, gramians, sums, inflation, self.linearisation.centre)
        for name, array in found._asdict().items():
            getattr(solutions, name)[..., failed] = array.T


class Window(NamedTuple):
    """Its samples, and the number of the first."""

    samples: Samples
    first: int

    @property
    def last(self) -> int:
        return self.first + self.samples.length - 1


class OneWindow(NamedTuple):
    """One window, solved with filters that start at its beginning."""

    linearisation: Linearisation
    solutions: Solutions
    gramian: Array

    @classmethod
    def of(cls, linearisation: Linearisation, window: Window) -> "OneWindow":
        regression = MovingRegression(linearisation, window.first)
        return cls(linearisation, regression.begin(window.samples), regression.gramian)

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
