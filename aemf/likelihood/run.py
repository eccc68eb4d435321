"""A record as it is fitted: matched to a model, at its own times, with the readings that count."""

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aemf.base.errors import AemfError, quoted
from aemf.base.types import Array
from aemf.data.record import (
    KnownStart,
    Record,
    RecordLike,
    as_record,
    origin_of,
    rows_of,
    with_values,
)
from aemf.data.table import plain_name
from aemf.generators.scheme import Scheme
from aemf.models.boundary import same_time, signal_names

#: Uneven rows that are more than this many sample times apart have a gap between them.
_GAP = 2.0
#: Lost values for each row that make a run sparse.
_SPARSE = 0.1


class Samples(NamedTuple):
    """Some rows of a run, as the filters take them."""

    z: Array  # the signals, with the constant 1 below them
    missing: Array | None  # which values are unknown, if any is

    @property
    def length(self) -> int:
        return int(self.z.shape[1])

    def part(self, start: int, stop: int | None = None) -> "Samples":
        missing = None if self.missing is None else self.missing[:, start:stop]
        any_missing = missing is not None and missing.any()
        return Samples(self.z[:, start:stop], missing if any_missing else None)

    def followed_by(self, later: "Samples") -> "Samples":
        if not self.length:
            return later
        z = np.concatenate([self.z, later.z], axis=1)
        if self.missing is None and later.missing is None:
            return Samples(z, None)
        return Samples(z, np.concatenate([self.flags(), later.flags()], axis=1))

    def flags(self) -> Array:
        """`missing`, as an array even if none is."""
        return np.zeros(self.z[:-1].shape, bool) if self.missing is None else self.missing


@dataclass(frozen=True, eq=False)
class Run:
    """Arrays over time have a column for each row of the log."""

    record: Record
    dt: float
    input_hold: str
    #: ``[y; u]`` in the model's order, or the samples of analog filters; and which are lost.
    logged: list[Array]
    lost: Array
    inputs: list[Array]
    output_count: int
    analog: bool = False
    #: In samples, if the rows are uneven.
    times: Array | None = None
    #: The record's row at which it begins.
    first: int = 0
    #: The listed faults at which the rig is healthy under this run's conditions, if not at 0.
    healthy: tuple[float, ...] = ()
    #: How those move within it, ``(faults, time)``. Only explanations allow for that.
    healthy_moves: Array | None = None

    # The rest is what a fit has found.

    #: The readings that are wrong, ``(outputs, time)``.
    left_out: Array | None = None
    #: The lost inputs that count as held from the last known value, and not as unknown.
    held: Array | None = None
    #: Its residual is multiplied by this, which is below 1 if it is noisier than other runs.
    weight: float = 1.0
    #: At each row, how many times as fast as usual its disturbances move.
    bursts: Array | None = None

    @classmethod
    def matched(cls, value: RecordLike, scheme: Scheme, name: str = "record") -> "Run":
        """On the record's grid, which must be the scheme's."""
        record, ports, hold = as_record(value, name), scheme.ports, scheme.problem.input_hold
        if not same_time(record.dt, scheme.dt):
            raise AemfError(
                f"{name} has the sample time dt = {record.dt:g}, but the estimator was designed "
                f"for dt = {scheme.dt:g}. Build it with dt={record.dt:g}."
            )
        y = _match(record.output_labels, len(record.outputs), ports.outputs, f"{name}'s outputs")
        driven = (
            _with_zero_inputs(record, ports.inputs) if origin_of(record).inputs_left_out else record
        )
        u = _match(driven.input_labels, len(driven.inputs), ports.inputs, f"{name}'s inputs")
        inputs, analog = [driven.inputs[i] for i in u], scheme.analog_signals(driven, y, u)
        if analog is not None:
            none_lost = np.broadcast_to(False, analog.shape)
            return cls(record, scheme.dt, hold, list(analog), none_lost, inputs, len(y), True)
        scheme.check_sampling(inputs)
        lost = np.broadcast_to(False, (len(y) + len(u), len(record)))
        if driven.missing is not None:
            lost = driven.missing[y + [len(record.outputs) + i for i in u]]
        outputs = [record.outputs[i] for i in y]
        return cls(record, scheme.dt, hold, outputs + inputs, lost, inputs, len(y))

    @classmethod
    def of(cls, value: RecordLike, scheme: Scheme, name: str, *, own_times: bool) -> "Run":
        """At the record's own sample time and hold. With `own_times`, uneven rows stay so."""
        record = as_record(value, name)
        rows, times = _at_own_times(record) if own_times else (record, None)
        run = replace(
            cls.matched(rows, scheme.for_record(record), name), record=record, times=times
        )
        if run.input_hold == "zoh" or not run.lost.any():
            return run
        # A record holds a lost input. One that follows straight lines is better interpolated.
        pairs = zip(run.inputs, ~run.lost_inputs)
        inputs = [np.interp(run.seconds, run.seconds[known], row[known]) for row, known in pairs]
        return replace(run, logged=run.outputs + inputs, inputs=inputs)

    @classmethod
    def of_samples(cls, scheme: Scheme, samples: Samples, first: int = 0) -> "Run":
        """Of a window, which begins at the row `first` of a longer record."""
        signals, outputs = samples.z[:-1], scheme.sizes.y
        record = Record(signals[:outputs], signals[outputs:], scheme.dt)
        lost = np.zeros(signals.shape, bool) if samples.missing is None else samples.missing
        hold, inputs = scheme.problem.input_hold, list(signals[outputs:])
        return cls(record, scheme.dt, hold, list(signals), lost, inputs, outputs, first=first)

    def __len__(self) -> int:
        return len(self.logged[0])

    @property
    def outputs(self) -> list[Array]:
        """As logged. Of analog signals, the outputs behind the first filter."""
        return self.logged[: self.output_count]

    @property
    def lost_outputs(self) -> Array:
        return self.lost[: self.output_count]

    @property
    def lost_inputs(self) -> Array:
        return self.lost[self.output_count :]

    @property
    def known_start(self) -> KnownStart | None:
        return None if self.first else origin_of(self.record).known_start

    @property
    def wrong(self) -> Array:
        """`left_out`, as an array even if none is."""
        return np.zeros(self.lost_outputs.shape, bool) if self.left_out is None else self.left_out

    @property
    def seconds(self) -> Array:
        """The time of each row."""
        return self.dt * (np.arange(len(self)) if self.times is None else self.times)

    @cached_property
    def missing(self) -> Array | None:
        """The values that a fit must take as unknown; None if there is none."""
        if self.left_out is None and not self.lost.any():
            return None
        missing = self.lost.copy()
        if self.left_out is not None:
            missing[: self.output_count] |= self.left_out
        if self.held is not None:
            missing[self.output_count :] &= ~self.held
        return missing if missing.any() else None

    @property
    def missing_count(self) -> int:
        return 0 if self.missing is None else int(self.missing.sum())

    @property
    def is_sparse(self) -> bool:
        """Whether its rows are uneven or many lack a value, which filters serve badly."""
        return self.times is not None or self.missing_count > _SPARSE * len(self)

    @cached_property
    def counted_outputs(self) -> list[Array]:
        """Each output's readings that count."""
        if self.missing is None:
            return self.outputs
        return [row[~missing] for row, missing in zip(self.outputs, self.missing)]

    @cached_property
    def variation(self) -> Array:
        """Their sums of squares about their means."""
        return np.array([row.var() * len(row) if len(row) else 0.0 for row in self.counted_outputs])

    @cached_property
    def signals(self) -> list[Array]:
        """`logged`, with stand-ins for what is left out: a marker such as 1e38 drowns all else."""
        signals = list(self.logged)
        if self.left_out is not None and self.missing is not None:
            for j in np.flatnonzero(self.left_out.any(1)):
                (kept,), rows = np.nonzero(~self.missing[j]), np.arange(len(self))
                signals[j] = np.interp(rows, kept, signals[j][kept]) if len(kept) else 0.0 * rows
        return signals

    def samples(self, start: int, stop: int) -> Samples:
        """A copy of the rows from `start` to before `stop`."""
        z = np.empty((len(self.logged) + 1, stop - start))
        z[-1] = 1
        for target, row in zip(z, self.signals):
            target[:] = row[start:stop]
        missing = None if self.missing is None else self.missing[:, start:stop]
        return Samples(z, missing if missing is not None and missing.any() else None)

    def without(self, readings: Array | None) -> "Run":
        return replace(self, left_out=readings if readings is not None and readings.any() else None)

    def holding(self, inputs: Array) -> "Run":
        return replace(self, held=inputs if inputs.any() else None)

    def with_bursts_of(self, earlier: "Run") -> "Run":
        """Those that an earlier window of the same log has in common with this one."""
        if earlier.bursts is None:
            return self
        shared = earlier.bursts[self.first - earlier.first :]
        return replace(self, bursts=np.r_[shared, np.ones(len(self))][: len(self)])

    def during(self, rows: range) -> "Run":
        """Some rows alone. `record` remains the whole."""
        kept = slice(rows.start, rows.stop)
        times, moves, left_out, held, bursts = (
            None if array is None else array[..., kept]
            for array in (self.times, self.healthy_moves, self.left_out, self.held, self.bursts)
        )
        return replace(
            self,
            logged=[row[kept] for row in self.logged],
            lost=self.lost[:, kept],
            inputs=[row[kept] for row in self.inputs],
            times=times,
            first=self.first + rows.start,
            healthy_moves=moves,
            held=held,
            bursts=bursts,
        ).without(left_out)


def records_of(given: RecordLike | Sequence[RecordLike]) -> list[Record]:
    """From one record, or a list of them."""
    return [as_record(value, name) for name, value in _by_name(given).items()]


def _by_name(given: RecordLike | Sequence[RecordLike]) -> dict[str, RecordLike]:
    """Each as an error should call it."""
    if not isinstance(given, list | tuple):
        return {"record": given}
    if not given:
        raise AemfError("The list of records is empty. Give at least one Record.")
    return {f"records[{i}]": value for i, value in enumerate(given)}


def runs_of(
    given: RecordLike | Sequence[RecordLike], scheme: Scheme, *, own_times: bool
) -> list[Run]:
    """One record or a list of them, each matched to the model."""
    runs = [Run.of(x, scheme, name, own_times=own_times) for name, x in _by_name(given).items()]
    if len({run.analog for run in runs}) > 1:
        raise AemfError(
            "Only some records come from this estimator's analog filters. Use one kind."
        )
    return runs


def intervals(flags: ArrayLike, *, least: int = 1) -> Array:
    """The start and stop of each `least` or more true flags in a row, as rows."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return edges[edges[:, 1] - edges[:, 0] >= least]


def _at_own_times(record: Record) -> tuple[Record, Array | None]:
    """The rows as a record, and their times in samples. Gaps are filled with rows that are lost."""
    rows = rows_of(record)
    if rows is None:
        return record, None
    times = rows.times / record.dt
    steps = np.diff(times)
    positions = np.r_[0, np.cumsum(np.where(steps > _GAP, steps.round(), 1))].astype(int)
    values = np.full((len(rows.outputs) + len(rows.inputs), positions[-1] + 1), np.nan)
    values[:, positions] = np.vstack([rows.outputs, rows.inputs])
    filled = with_values(record, *np.split(values, [len(rows.outputs)]))
    return filled, np.interp(np.arange(len(filled)), positions, times)


def _with_zero_inputs(record: Record, labels: Sequence[str]) -> Record:
    zeros = np.zeros((len(labels), len(record)))
    driven = copy.copy(record)
    driven.inputs, driven.input_labels = zeros, tuple(labels)
    if record.missing is not None:
        driven.missing = np.vstack([record.missing, zeros != 0])
    return driven


def _match(given: Sequence[str] | None, count: int, wanted: Sequence[str], what: str) -> list[int]:
    """Rows by label; by position where either side has only python-control's default labels."""
    if given is not None:
        for names in (wanted, signal_names(wanted)):
            if set(names) <= set(given):
                return [given.index(name) for name in names]
        for names in (given, [name.rpartition("/")[2] for name in given]):  # of group/channel
            plain = [plain_name(name) for name in names]
            if all(plain.count(plain_name(name)) == 1 for name in wanted):
                rows = [plain.index(plain_name(name)) for name in wanted]
                if len(set(rows)) == len(rows):
                    return rows
        if not _are_default(given) and not _are_default(wanted):
            raise AemfError(
                f"The labels of {what} are {quoted(given)}, but the model needs {quoted(wanted)}. "
                "Label them as the model does, or leave the labels out to match by position."
            )
    if count != len(wanted):
        raise AemfError(
            f"{what} hold {count} signal(s), but the model has {len(wanted)}: {quoted(wanted)}. "
            "Give one row for each, with shape (signals, time)."
        )
    return list(range(count))


def _are_default(labels: Sequence[str]) -> bool:
    return all(re.fullmatch(r"[uyx]\[\d+\]", label) for label in labels)
