"""The conditions at each sample, and the healthy faults δ(t) that go with them.

A monitor's filters are for a rig under one set of conditions. The detector takes ``E δ(t)`` out of
the residual, and a window's faults are counted from its mean δ.
"""

from typing import NamedTuple

import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError, quoted
from aemf.base.types import TINY, Array
from aemf.baseline.conditions import Conditions, Given
from aemf.baseline.contents import Healthy
from aemf.data.record import Record, checked_condition, held
from aemf.monitor.regression import Report

#: First order follows δ until its error would be this many standard deviations of the noise.
_SECOND_ORDER_ERROR = 0.01
#: With what its filters remember, a window is so many times as long.
_WITH_THE_FILTERS = 1.25


class ConditionTrace(NamedTuple):
    """Each array has a row for each sample at which the conditions changed."""

    conditions: Conditions
    #: What one sample tells of the faults: ``Eᵀ E``, on average.
    information: Array
    starts: Array
    values: Array
    shifts: Array
    #: ``Σ δ`` and ``Σ δ²`` over all earlier samples, ``(rows, 2, faults)``.
    sums: Array

    def values_during(self, samples: range) -> Array:
        return self.values[self._rows(samples)]

    def shifts_during(self, samples: range) -> Array:
        return self.shifts[self._rows(samples)]

    def changes_from(self, shift: Array, samples: range) -> Array:
        """δ at each sample, as faults of the rig that is healthy at `shift`."""
        return self.conditions.counted_from(self.shifts_during(samples), shift)

    def errors_of_first_order(self, changes: Array) -> Array:
        """In standard deviations of the noise: about the effect, times the relative change."""
        effects = np.sqrt(np.abs(np.sum(changes @ self.information * changes, axis=1)))
        return np.asarray(effects * np.abs(changes[:, self.conditions.relative]).max(1, initial=0))

    def are_beyond_first_order(self, changes: Array) -> Array:
        return self.errors_of_first_order(changes) > _SECOND_ORDER_ERROR

    def from_the_healthy(self, found: Report, ends: range, window: int) -> Report:
        """Of the windows that end there. How far δ moved, in one or just before, is an error."""
        stops, longer = np.arange(ends.start, ends.stop) + 1, round(_WITH_THE_FILTERS * window)
        sums = self._sums_before(stops)
        means = (sums - self._sums_before(stops - window))[:, 0] / window
        first, second = (sums - self._sums_before(stops - longer)).swapaxes(0, 1) / longer
        variances = np.maximum(second - 2 * first * means + means**2, 0)
        factors = self.conditions.factors(means).T
        return found._replace(
            faults=(found.faults - means.T) / factors,
            own_variances=(found.own_variances + variances.T) / factors**2,
        )

    def from_the_centre(self, faults: Array, samples: range) -> Array:
        """The reverse, for the faults of one window."""
        mean = self.shifts_during(samples).mean(0)
        return np.asarray(mean + self.conditions.factors(mean) * faults)

    def _rows(self, samples: range | Array) -> Array:
        samples = np.arange(samples.start, samples.stop) if isinstance(samples, range) else samples
        return np.maximum(self.starts.searchsorted(samples, side="right") - 1, 0)

    def _sums_before(self, samples: Array) -> Array:
        rows = self._rows(samples)
        since = (samples - self.starts[rows])[:, None, None]
        return np.asarray(self.sums[rows] + since * _powers(self.shifts[rows]))


class ConditionLog:
    """Takes the conditions as they come. Each stands until it is given again.

    Attributes
    ----------
    trace : what has been taken, of which the last `kept` samples are sure to be there. It is None
        where the healthy parameters follow no condition.
    """

    def __init__(self, healthy: Healthy | None, kept: int = 0) -> None:
        self._healthy, self._kept = healthy, kept
        self.trace: ConditionTrace | None = None
        self.latest: dict[str, float] = {}
        self._storage: list[Array] = []

    @property
    def is_lacking(self) -> bool:
        """Whether the first sample still has to bring them."""
        return self.trace is None and self._healthy is not None and bool(self._conditions.needed)

    def add(self, given: Given | None, first: int, count: int, what: str) -> dict[str, Array]:
        """For so many samples from `first` on. Gives those of them that the baseline knows.

        It stays as it was if they are refused.
        """
        if given is not None and not checks.by_name(given):
            raise AemfError(f'conditions must be given by name, as {{"oil": 41.5}}; got {given!r}.')
        if self._healthy is None:
            return {}
        conditions, given, known = self._conditions, {} if given is None else dict(given), {}
        for name in (name for name in conditions.names if name in given):
            readings = np.broadcast_to(checked_condition(given[name], name, count), count)
            readings = held(np.r_[self.latest.get(name, np.nan), readings])[1:]
            if not np.isnan(readings).any():
                known[name] = readings
        if self.trace is None:
            remedy = f"Give conditions={{{quoted(conditions.needed[:1])}: ...}}."
            conditions.require_needed(known, what, remedy)
        elif given and not given.keys() & set(conditions.names):
            raise AemfError(
                f"The baseline knows the conditions {quoted(conditions.names)}, and was given "
                f"{quoted(given)}. Check their names."
            )
        if known and conditions.needed:
            self._append(first, conditions.values_over_time(self.latest | known))
        self.latest |= {name: float(readings[-1]) for name, readings in known.items()}
        return known

    @property
    def _conditions(self) -> Conditions:
        assert self._healthy is not None
        return self._healthy.conditions

    def _append(self, first: int, values: Array) -> None:
        last = self.trace
        before = np.nan * values[:1] if last is None else last.values[-1:]
        (changed,) = np.nonzero((values != np.vstack([before, values[:-1]])).any(1))
        if not len(changed):
            return
        starts, values = first + changed, values[changed]
        shifts = self._conditions.shifts(values)
        added = np.diff(starts)[:, None, None] * _powers(shifts[:-1])
        sums = np.cumsum(np.concatenate([0 * _powers(shifts[:1]), added]), axis=0)
        if last is None:
            assert self._healthy is not None
            spread, self._storage = self._healthy.spread, [starts, values, shifts, sums]
            information = _inverse(spread.within_runs) / spread.run_length
            self.trace = ConditionTrace(self._conditions, information, *self._storage)
        else:
            self._extend(
                last, first, [starts, values, shifts, sums + last._sums_before(starts[:1])]
            )

    def _extend(self, last: ConditionTrace, first: int, new: list[Array]) -> None:
        """Rows go into spare room behind the last, so earlier traces stay as they were."""
        count, more = len(last.starts), len(new[0])
        if count + more > len(self._storage[0]):
            (oldest,) = last._rows(np.array([first - self._kept]))
            count, kept = count - oldest, [array[oldest:] for array in last[2:]]
            self._storage = [np.resize(x, (2 * count + more, *x.shape[1:])) for x in kept]
        for array, rows in zip(self._storage, new):
            array[count : count + more] = rows
        self.trace = ConditionTrace(
            last.conditions, last.information, *(x[: count + more] for x in self._storage)
        )


def trace_of(record: Record, healthy: Healthy | None) -> ConditionTrace | None:
    """Of a whole record, which must have the conditions that are needed."""
    if healthy is None:
        return None
    healthy.conditions.require_needed(record.conditions, "The record")
    log = ConditionLog(healthy)
    log.add(record.conditions, 0, len(record), "The record")
    return log.trace


def _powers(shifts: Array) -> Array:
    return np.stack([shifts, shifts**2], axis=1)


def _inverse(covariance: Array) -> Array:
    """Whatever the units of the faults are."""
    units = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal())) + TINY
    return np.asarray(np.linalg.pinv(covariance / units) / units)
