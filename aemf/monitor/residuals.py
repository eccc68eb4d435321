"""The healthy plant's residual and regressors, as the rows that `kernel.py` takes.

The healthy model follows its conditions, and never an estimate, so no fault can spoil them. Neither
do they depend on the method or the window that sizes the faults.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.fit.descent import Fit
from aemf.fit.disturbances import with_likeliest_rates, with_usual_rates
from aemf.generators.methods import optimal_scheme
from aemf.generators.scheme import FilterScheme, Scheme, with_filters
from aemf.likelihood.choice import likelihood_of
from aemf.likelihood.run import Run, Samples
from aemf.monitor.conditions import ConditionTrace
from aemf.monitor.filtering import RunningFilters
from aemf.monitor.horizon import innovation_columns
from aemf.monitor.screening import MOST_HOP, SamplesOrGap, hop_of, samples_to_begin

#: The samples from which a nonlinear plant's state is found: so many, and so many for each state.
_HORIZON, _HORIZON_PER_STATE = 256, 8
#: Its disturbances' rates are fitted anew if new residuals have this many times the last variance.
_OTHER_RATES = 3.0
#: Stands for the residual of a model that has followed the readings, and now cannot.
_LOST_TRACK = 1e3


class RowBatch(NamedTuple):
    rows: Array
    #: The sample of the first, and that before which none of them was known.
    first: int
    known: int
    #: See `kernel.py`.
    positions: Array | None = None


class HealthyResiduals(ABC):
    """Gathers samples into whole looks. The first rows wait until they show the plant's state.

    Attributes
    ----------
    hop : the samples of a look
    samples : those that have become rows, or were skipped
    first_values : ``[y; u]`` of the first sample
    listed : how many of the scheme's offsets are the user's
    """

    channels: int
    #: The samples to take at a time, since a restart wastes the rest of them.
    at_once: int

    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.samples, self.hop = scheme, 0, hop_of(scheme)
        self.listed, self.first_values = len(scheme.problem.offsets), np.zeros(0)
        self._first_count = samples_to_begin(scheme)
        self._none = Samples(np.zeros((scheme.sizes.y + scheme.sizes.u + 1, 0)), None)
        self._waiting, self._has_begun = self._none, False
        #: The healthy faults when the rows last began, and the scheme about that rig.
        self._shift, self._here = np.zeros(len(scheme.ports.faults)), scheme

    @property
    def wanted(self) -> int:
        """The samples that the next rows still need."""
        return (self.hop if self._has_begun else self._first_count) - self._waiting.length

    def take(self, piece: SamplesOrGap, trace: ConditionTrace | None = None) -> list[RowBatch]:
        """Any rows that it completes. They begin anew after a gap, and under other conditions."""
        if isinstance(piece, int):
            self.samples += self._waiting.length + piece
            self._waiting, self._has_begun = self._none, False
            return []
        samples, found = self._waiting.followed_by(piece), []
        self._taken = self.samples, samples
        while samples.length >= (self.hop if self._has_begun else self._first_count):
            if not self._has_begun:
                count, known = self._first_count, self.samples + self._first_count - 1
                self._set_up(samples, trace)
                rows, self._has_begun = self._begin(samples.part(0, count)), True
                found.append(self._batch(rows, known, trace))
            elif count := self._within_first_order(samples.length // self.hop * self.hop, trace):
                some = samples if count == samples.length else samples.part(0, count)
                found.append(self._batch(self._advance(some), self.samples, trace))
            else:  # this look may hold a step of the conditions, which no one model fits
                count, self._has_begun = self.hop, False
            self.samples += count
            samples = self._none if count == samples.length else samples.part(count)
        self._waiting = samples
        return found

    def restart(self, sample: int) -> Samples:
        """Begin anew there, among those last taken. Gives them from there on, to be taken again."""
        first, samples = self._taken
        self.samples, self._waiting, self._has_begun = sample, self._none, False
        return samples.part(sample - first)

    def _set_up(self, samples: Samples, trace: ConditionTrace | None) -> None:
        """An output that begins at exactly zero was made relative to a noisy reading: an offset."""
        scheme = self.scheme
        if not len(self.first_values):
            self.first_values, offsets = samples.z[:-1, 0].copy(), scheme.problem.offsets
            at_zero = (x for x, value in zip(scheme.ports.outputs, self.first_values) if value == 0)
            if more := [label for label in at_zero if label not in offsets]:
                scheme = scheme.with_problem(replace(scheme.problem, offsets=(*offsets, *more)))
                self.scheme = self._here = scheme
        if trace is not None:
            self._shift = trace.shifts_during(self._next(self._first_count)).mean(0)
            model = scheme.model.rebased(self._shift)
            self._here = scheme.with_problem(replace(scheme.problem, model=model))

    def _within_first_order(self, count: int, trace: ConditionTrace | None) -> int:
        """Of the next so many samples, the whole looks for which the last beginning serves."""
        if trace is None:
            return count
        too_far = trace.are_beyond_first_order(trace.changes_from(self._shift, self._next(count)))
        return int(too_far.argmax()) // self.hop * self.hop if too_far.any() else count

    def _batch(self, rows: Array, known: int, trace: ConditionTrace | None) -> RowBatch:
        if trace is None:
            return RowBatch(rows, self.samples, known)
        samples = self._next(len(rows))
        changes = trace.changes_from(self._shift, samples)
        rows[..., -1] -= np.einsum("tcf,tf->tc", rows[..., -1 - len(self._shift) : -1], changes)
        positions = trace.conditions.positions(trace.values_during(samples))
        return RowBatch(rows, self.samples, known, positions)

    def _next(self, count: int) -> range:
        return range(self.samples, self.samples + count)

    @abstractmethod
    def _begin(self, samples: Samples) -> Array: ...

    @abstractmethod
    def _advance(self, samples: Samples) -> Array: ...

    def _rows(self, columns: Array, is_read: Array | None) -> Array:
        """Put the constants before the columns."""
        rows = np.empty((len(columns), self.channels, self.channels + columns.shape[2]))
        rows[..., : self.channels], rows[..., self.channels :] = np.eye(self.channels), columns
        if is_read is not None:
            rows[~is_read] = 0
        return rows


class FilterResiduals(HealthyResiduals):
    """Of a linear plant."""

    at_once = 8192

    def __init__(self, scheme: FilterScheme) -> None:
        super().__init__(scheme)
        self.channels = scheme.nominal().channels

    def _begin(self, samples: Samples) -> Array:
        horizon = max(round(self.scheme.problem.memory), samples.length)
        self._running = RunningFilters(
            with_filters(self._here).nominal(), horizon, self.samples, stride=self.hop
        )
        self._running.fit_initial_state(*samples)
        return self._advance(samples)

    def _advance(self, samples: Samples) -> Array:
        if samples.length == self.hop and samples.missing is None:
            flat = self._running.advance_quickly(samples.z.T.ravel())
            if flat is not None:
                return self._rows(flat.reshape(self.hop, self.channels, -1), None)
        found = self._running.advance(*samples)
        return self._rows(found.columns.T, ~found.used_up.T if found.used_up.any() else None)


class HorizonResiduals(HealthyResiduals):
    """Of a nonlinear plant: the innovations of the healthy model's trajectory through the last
    samples. Only its offsets and its disturbances' rates are fitted."""

    at_once = MOST_HOP

    def __init__(self, scheme: Scheme) -> None:
        super().__init__(scheme)
        self.channels = scheme.sizes.y
        self._horizon = max(_HORIZON, _HORIZON_PER_STATE * scheme.model.order)

    def _begin(self, samples: Samples) -> Array:
        self._recent, self._has_followed, self._next_rates = self._none, False, 0
        self._last: Fit | None = None
        self._values = np.zeros(len(self.scheme.parameters))
        return self._look(samples, self.samples)

    def _advance(self, samples: Samples) -> Array:
        starts = range(0, samples.length, self.hop)
        looks = [self._look(samples.part(k, k + self.hop), self.samples + k) for k in starts]
        return np.concatenate(looks)

    def _look(self, new: Samples, first: int) -> Array:
        recent = self._recent.followed_by(new)
        self._recent = recent = recent.part(max(recent.length - self._horizon, 0))
        run = Run.of_samples(self._here, recent, first + new.length - recent.length)
        is_read = ~new.flags()[: self.channels].T
        columns = np.zeros((*is_read.shape, len(self._values) + 1))
        if not is_read.any():
            return self._rows(columns, is_read)
        with np.errstate(all="ignore"):  # a trajectory that is not found is seen to below
            self._last = fit = self._healthy_fit(run, new.length)
        if fit is None:
            columns[..., -1] = _LOST_TRACK
            return self._rows(columns, is_read & self._has_followed)
        self._has_followed, offsets = True, slice(self.listed)
        columns = innovation_columns(fit.linearization)[-new.length :]
        columns[..., -1] += columns[..., :-1] @ self._values
        equations = fit.linearization.step_equations
        self._values[offsets] += np.linalg.lstsq(equations[:, offsets], equations[:, -1], None)[0]
        return self._rows(columns, np.isfinite(columns[..., -1]))

    def _healthy_fit(self, run: Run, new: int) -> Fit | None:
        fit, values = None, self._values.copy()
        if self._last is not None:
            (before,) = self._last.likelihood.runs
            run = run.with_bursts_of(before)
            fit = self._last.moved(values, self._last.likelihood.with_runs([run]))
        if fit is None:
            try:
                likelihood = with_usual_rates(likelihood_of(self._here, [run]))
                found = likelihood.linearize(values)
            except AemfError:
                return None
            fit, self._next_rates = (
                Fit.starting_at(likelihood, found) if found.feasible else None,
                0,
            )
        if fit is not None and self.scheme.fitted_drifts:
            latest = innovation_columns(fit.linearization)[-new:, :, -1]
            is_louder = np.nanmean(latest**2) > _OTHER_RATES * fit.linearization.noise_ratio
            if is_louder or run.first + len(run) >= self._next_rates:
                self._next_rates = run.first + len(run) + len(run) // 2
                fit = fit.moved(values, with_likeliest_rates(fit)) or fit
        return fit


def healthy_residuals(scheme: Scheme) -> HealthyResiduals:
    """The tests need a white residual, so the paper's filters do not serve."""
    scheme = scheme if scheme.optimal else optimal_scheme(scheme.problem)
    return FilterResiduals(scheme) if isinstance(scheme, FilterScheme) else HorizonResiduals(scheme)
