"""A record's signals, matched to a model and ready for its filters."""

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aemf.base.errors import AemfError, quoted
from aemf.base.types import Array
from aemf.data.names import plain_name
from aemf.data.record import Record, RecordLike, as_record, origin_of
from aemf.generators.scheme import Scheme
from aemf.models.boundary import same_time, signal_names


class Stretch(NamedTuple):
    """Some samples, as the filters take them."""

    z: Array  # the signals, with the constant 1 below them
    missing: Array | None  # which values were lost, if any was


@dataclass(frozen=True)
class Signals:
    """Views of a record in the order that the filters take them."""

    record: Record
    rows: list[Array]  # [y; u], or the samples of analog filters
    inputs: list[Array]
    missing: Array | None
    analog: bool
    output_count: int

    @classmethod
    def of(cls, value: RecordLike, scheme: Scheme, name: str = "record") -> "Signals":
        record, ports = as_record(value, name), scheme.ports
        if not same_time(record.dt, scheme.dt):
            raise AemfError(
                f"{name} has the sample time dt = {record.dt:g}, but the estimator was designed "
                f"for dt = {scheme.dt:g}. Build it with dt={record.dt:g}."
            )
        y = _match(record.output_labels, len(record.outputs), ports.outputs, f"{name}'s outputs")
        if origin_of(record).inputs_left_out:
            record = _with_zero_inputs(record, ports.inputs)
        u = _match(record.input_labels, len(record.inputs), ports.inputs, f"{name}'s inputs")
        inputs = [record.inputs[i] for i in u]
        analog = scheme.analog_signals(record, y, u)
        if analog is not None:
            return cls(record, list(analog), inputs, missing=None, analog=True, output_count=len(y))
        scheme.check_sampling(inputs)
        missing = record.missing
        if missing is not None:
            missing = missing[y + [len(record.outputs) + i for i in u]]
        outputs = [record.outputs[i] for i in y]
        return cls(record, outputs + inputs, inputs, missing, analog=False, output_count=len(y))

    def __len__(self) -> int:
        return len(self.rows[0])

    @property
    def outputs(self) -> list[Array]:
        """Of analog signals, the outputs behind the first filter."""
        return self.rows[: self.output_count]

    def during(self, samples: slice) -> "Signals":
        """Some samples alone. `record` remains the whole."""
        rows, inputs = ([row[samples] for row in some] for some in (self.rows, self.inputs))
        missing = None if self.missing is None else self.missing[:, samples]
        return replace(self, rows=rows, inputs=inputs, missing=missing)

    def with_inputs_interpolated(self, times: Array | None) -> "Signals":
        """A record holds a lost input. One that follows straight lines is better interpolated."""
        if self.missing is None:
            return self
        times = np.arange(len(self)) if times is None else times
        inputs = [
            np.interp(times, times[~lost], row[~lost])
            for row, lost in zip(self.inputs, self.missing[len(self.outputs) :])
        ]
        return replace(self, rows=self.outputs + inputs, inputs=inputs)

    def part(self, start: int, stop: int) -> Stretch:
        """A copy of the samples from `start` to before `stop`."""
        z = np.ones((len(self.rows) + 1, stop - start))
        for target, row in zip(z, self.rows):
            target[:] = row[start:stop]
        missing = None if self.missing is None else self.missing[:, start:stop]
        return Stretch(z, missing if missing is not None and missing.any() else None)


def runs(flags: ArrayLike, *, least: int) -> Array:
    """The start and stop of each run of `least` or more true flags, as rows."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return edges[edges[:, 1] - edges[:, 0] >= least]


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
        plain = [plain_name(name) for name in given]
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
