"""A record as it is fitted: at its own times, and with the readings that count."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.data.record import Record, RecordLike, as_record, origin_of, rows_of, with_values
from aemf.estimation.batch.solvers.path import Path
from aemf.generators.scheme import Scheme
from aemf.likelihood.signals import Signals, runs

#: Uneven rows that are more than this many sample times apart have a gap between them.
_GAP = 2.0
#: Lost values for each row that make a run sparse.
_SPARSE = 0.1


@dataclass(frozen=True, eq=False)
class Run:
    """Arrays over time have a column for each row of the log."""

    #: The scheme's problem is for this sample time and hold.
    dt: float
    input_hold: str
    record: Record
    signals: Signals
    #: In samples, if the rows are uneven.
    times: Array | None = None
    #: The readings that were found to be wrong, ``(outputs, time)``.
    left_out: Array | None = None
    #: The lost inputs that count as held from the last known value, and not as unknown.
    held: Array | None = None
    #: Its residual is multiplied by this, which is below 1 if it is noisier than other runs.
    weight: float = 1.0
    #: The record's row at which it begins.
    first: int = 0
    #: Where a nonlinear plant went, as far as a fit has found.
    paths: tuple[Path, ...] = ()
    #: At each row, how many times as fast as usual its disturbances move.
    bursts: Array | None = None

    @classmethod
    def of(cls, value: RecordLike, scheme: Scheme, name: str, *, own_times: bool) -> "Run":
        """With `own_times`, uneven rows are taken as they were logged, and not from the grid."""
        record = as_record(value, name)
        scheme = scheme.for_record(record)
        rows, times = record, None
        if own_times and rows_of(record) is not None:
            rows, times = _at_own_times(record)
        signals = Signals.of(rows, scheme, name)
        if scheme.problem.input_hold == "foh":
            signals = signals.with_inputs_interpolated(times)
        return cls(scheme.dt, scheme.problem.input_hold, record, signals, times)

    def __len__(self) -> int:
        return len(self.signals)

    @property
    def outputs(self) -> list[Array]:
        return self.signals.outputs

    @property
    def seconds(self) -> Array:
        """The time of each row."""
        return self.dt * (np.arange(len(self)) if self.times is None else self.times)

    @property
    def relative_to_first(self) -> bool:
        return origin_of(self.record).relative_to_first

    @cached_property
    def lost(self) -> Array:
        """The values of ``[y; u]`` that the log lacks."""
        if self.signals.missing is None:
            return np.broadcast_to(False, (len(self.signals.rows), len(self)))
        return self.signals.missing

    @cached_property
    def usable(self) -> Signals:
        """The signals, with every value marked as missing that the fit must take as unknown."""
        if self.left_out is None and self.held is None:
            return self.signals
        missing, rows, outputs = self.lost.copy(), list(self.signals.rows), len(self.outputs)
        if self.held is not None:
            missing[outputs:] &= ~self.held
        for j, wrong in enumerate([] if self.left_out is None else self.left_out):
            missing[j] |= wrong
            if wrong.any():  # a marker such as 1e38 would drown the others in its rounding
                kept = np.flatnonzero(~missing[j])
                if len(kept):
                    rows[j] = np.interp(np.arange(len(self)), kept, rows[j][kept])
                else:
                    rows[j] = np.zeros(len(self))
        return replace(self.signals, rows=rows, missing=missing if missing.any() else None)

    @property
    def is_sparse(self) -> bool:
        """Whether its rows are uneven or many lack a value, which filters serve badly."""
        return self.times is not None or self.unknown_values > _SPARSE * len(self)

    @property
    def unknown_values(self) -> int:
        return 0 if self.usable.missing is None else int(self.usable.missing.sum())

    @cached_property
    def variation(self) -> Array:
        """Each output's sum of squares about its mean, over the readings that count."""
        signals, rows = self.usable, self.usable.outputs
        if signals.missing is not None:
            rows = [row[~missing] for row, missing in zip(rows, signals.missing)]
        return np.array([row.var() * len(row) if len(row) else 0.0 for row in rows])

    def without(self, readings: Array | None) -> "Run":
        return replace(self, left_out=readings if readings is not None and readings.any() else None)

    def holding(self, inputs: Array) -> "Run":
        return replace(self, held=inputs if inputs.any() else None)

    def with_plain_signals(self, scheme: Scheme) -> "Run":
        """The record's own samples, where the run holds those of analog filters."""
        if not self.signals.analog:
            return self
        return replace(self, signals=Signals.of(self.record, scheme))

    def less(self, levels: Array) -> "Run":
        """With a constant taken from each output."""
        rows = [row - level for row, level in zip(self.outputs, levels)] + self.signals.inputs
        return replace(self, signals=replace(self.signals, rows=rows))

    def as_under_the_other_hold(self) -> "Run":
        """Roughly: straight lines act as held inputs do half a sample earlier."""
        rows = np.arange(len(self))
        shift = 0.5 if self.input_hold == "zoh" else -0.5
        inputs = [np.interp(rows + shift, rows, u) for u in self.signals.inputs]
        return replace(
            self, signals=replace(self.signals, rows=self.outputs + inputs, inputs=inputs)
        )

    def has_same_values_as(self, other: "Run") -> bool:
        """Whether both leave out and hold the same ones."""
        pairs = (self.left_out, other.left_out), (self.held, other.held)
        return all(a is b if a is None or b is None else np.array_equal(a, b) for a, b in pairs)

    def unchanged_across_gaps(self) -> Array:
        """The lost inputs that have the same value before and after their gap."""
        unchanged = self.lost[len(self.outputs) :].copy()
        for row, values in zip(unchanged, self.signals.inputs):
            starts, stops = runs(row, least=1).T
            before, after = (
                values[np.maximum(starts - 1, 0)],
                values[np.minimum(stops, len(row) - 1)],
            )
            row[row] = np.repeat((before == after) & (starts > 0), stops - starts)
        return unchanged

    def during(self, rows: range) -> "Run":
        """Some rows alone."""
        kept = slice(rows.start, rows.stop)
        left_out, held = (None if x is None else x[:, kept] for x in (self.left_out, self.held))
        times = None if self.times is None else self.times[kept]
        part = replace(self, signals=self.signals.during(kept), times=times, held=held)
        bursts = None if self.bursts is None else self.bursts[kept]
        return replace(part, first=self.first + rows.start, bursts=bursts).without(left_out)


def runs_of(
    given: RecordLike | Sequence[RecordLike], scheme: Scheme, *, own_times: bool
) -> list[Run]:
    """One record or a list of them, each matched to the model."""
    if not isinstance(given, list | tuple):
        return [Run.of(given, scheme, "record", own_times=own_times)]
    if not given:
        raise AemfError("The list of records is empty. Give at least one Record.")
    found = [Run.of(x, scheme, f"records[{i}]", own_times=own_times) for i, x in enumerate(given)]
    if len({run.signals.analog for run in found}) > 1:
        raise AemfError(
            "Only some records come from this estimator's analog filters. Use one kind."
        )
    return found


def _at_own_times(record: Record) -> tuple[Record, Array]:
    """The rows as a record, and their times in samples. Gaps are filled with rows that are lost."""
    rows = rows_of(record)
    assert rows is not None
    times = rows.times / record.dt
    steps = np.diff(times)
    positions = np.r_[0, np.cumsum(np.where(steps > _GAP, steps.round(), 1))].astype(int)
    values = np.full((len(rows.outputs) + len(rows.inputs), positions[-1] + 1), np.nan)
    values[:, positions] = np.vstack([rows.outputs, rows.inputs])
    filled = with_values(record, *np.split(values, [len(rows.outputs)]))
    return filled, np.interp(np.arange(len(filled)), positions, times)
