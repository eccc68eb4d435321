"""A log of outputs and inputs at a uniform sample time, and where it comes from."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import control
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from aemf.base import checks
from aemf.base.checks import frozen
from aemf.base.errors import AemfError, quoted
from aemf.base.tables import Table, Tabular
from aemf.base.types import OVERRANGE, TINY, Array, Panels, PerSignal
from aemf.numerics.lti import r_factor
from aemf.plots import signals as plots

if TYPE_CHECKING:
    import pandas as pd

MAX_SIGNALS = 1000
#: A time within this share of a step from a sample is that sample's.
_ON_A_SAMPLE = 1e-6


class Levels(NamedTuple):
    """What `Record.relative_to` subtracts: a number, ``"first"`` or ``"mean"``."""

    outputs: float | str
    inputs: float | str


#: The operating points that can be found again in any other log, by their names in the command.
OPERATING_POINTS = {
    "zero": Levels(0.0, 0.0),
    "first-outputs": Levels("first", 0.0),
    "first": Levels("first", "first"),
    "mean": Levels("mean", "mean"),
}


def in_words(operating_point: str | None) -> str:
    """What was subtracted."""
    return {
        "zero": "nothing",
        "first-outputs": "the outputs' first sample",
        "first": "each signal's first sample",
        "mean": "each signal's mean",
        None: "levels that the user gave",
    }[operating_point]


class KnownStart(NamedTuple):
    """What `Record.starting_at` was given. Each is one number, or one for each state."""

    state: Array
    std: Array


class Origin(NamedTuple):
    """How a record's values came about."""

    inputs_left_out: bool = False  # so that every input of a model counts as zero
    relative_to_first: bool = False  # so that each output is off by that reading's noise
    #: One of `OPERATING_POINTS`; None if anything else was subtracted.
    operating_point: str | None = "zero"
    file: str | None = None
    known_start: KnownStart | None = None

    def after_subtracting(self, levels: Levels) -> "Origin":
        if levels == OPERATING_POINTS["zero"]:
            return self
        names = {known: name for name, known in OPERATING_POINTS.items()}
        return self._replace(
            relative_to_first=self.relative_to_first or levels.outputs == "first",
            operating_point=names.get(levels) if self.operating_point == "zero" else None,
        )


class Analog(NamedTuple):
    """Samples of analog filters that ran ahead of the sampler, and what identifies them."""

    key: Array
    signals: Array


class UnevenRows(NamedTuple):
    """Samples at uneven times, as they were logged. A blank is NaN."""

    times: Array
    outputs: Array
    inputs: Array

    def within(self, samples: range, dt: float) -> "UnevenRows | None":
        """Those nearest to these points of the grid, with time counted from the first of them."""
        edges = (np.array([samples.start, samples.stop]) - 0.5) * dt
        kept = slice(*np.searchsorted(self.times, edges))
        times = self.times[kept] - samples.start * dt
        return (
            UnevenRows(times, self.outputs[:, kept], self.inputs[:, kept])
            if len(times) > 1
            else None
        )


class Record(Tabular):
    """Sampled outputs and inputs. Time starts at 0; the arrays are read-only copies.

    Parameters
    ----------
    outputs : array_like, shape (outputs, time)
    inputs : array_like, shape (inputs, time), or None
        None says that nothing drove the plant, as in a free decay.
    dt : float
        The sample time.
    output_labels, input_labels : sequence of str, optional
        With labels, an estimator matches signals to its model by name; without, by position.
    missing : {"refuse", "bridge"}
        What NaN means: a mistake, or a sample that was lost. Lost outputs are interpolated and
        lost inputs held, and estimators treat those values as unknown. Give a slow sensor NaN
        between its readings. An input of 9.9e37, an instrument's overrange, is always lost.
    input_hold : {"zoh", "foh"}, optional
        Whether the inputs were held between samples or followed straight lines, if that is known.
        It then overrules the estimator's. A simulation sets it.

    Attributes
    ----------
    outputs, inputs, dt, output_labels, input_labels, input_hold
    missing : ndarray of bool, shape (outputs + inputs, time), or None
        Which values were bridged; None if none was.
    conditions : dict of name to float or ndarray
        What `under` or `read_log` gave it.
    notes : tuple of str
        What `read_log` skipped, converted or bridged.

    Examples
    --------
    >>> record = aemf.Record([20.0, 20.5, 21.5], [0, 50, 50], dt=1)
    >>> record.relative_to(outputs="first").outputs
    array([[0. , 0.5, 1.5]])
    """

    def __init__(
        self,
        outputs: ArrayLike,
        inputs: ArrayLike | None,
        dt: float,
        *,
        output_labels: Sequence[str] | None = None,
        input_labels: Sequence[str] | None = None,
        missing: str = "refuse",
        input_hold: str | None = None,
    ) -> None:
        self.dt = checks.positive(dt, "dt")
        checks.choice(missing, "missing", ("refuse", "bridge"))
        self.output_labels, y = _labelled(outputs, output_labels, "output")
        self._origin = Origin(inputs_left_out=inputs is None)
        if inputs is None:
            inputs = np.zeros((0, y.shape[1]))
        self.input_labels, u = _labelled(inputs, input_labels, "input")
        if input_hold is not None:
            checks.choice(input_hold, "input_hold", ("zoh", "foh"))
        self.input_hold = input_hold
        if y.shape[1] != u.shape[1] or not y.size:
            raise AemfError(
                "outputs and inputs must have the same length, of one sample or more, along their "
                f"last axis; got shapes {y.shape} and {u.shape}. Signals are (signals, time)."
            )
        if len(y) + len(u) > MAX_SIGNALS:
            raise AemfError(
                f"outputs and inputs have shapes {y.shape} and {u.shape}, past the limit of "
                f"{MAX_SIGNALS} signals. Signals are (signals, time): transpose them."
            )
        self.missing: Array | None = None
        self.notes: tuple[str, ...] = ()
        if u.size and not -OVERRANGE < u.min() <= u.max() < OVERRANGE:
            is_overrange = np.isfinite(u) & (np.abs(u) >= OVERRANGE)
            if is_overrange.any() and (missing == "bridge" or np.isfinite(np.r_[y, u]).all()):
                u[is_overrange], missing = np.nan, "bridge"
                self.notes = (
                    f"{is_overrange.sum()} input value(s) are overrange, and count as lost.",
                )
        if not (np.isfinite(y).all() and np.isfinite(u).all()):
            self.missing = frozen(np.vstack([np.isnan(y), np.isnan(u)]))
            for i, (name, row) in enumerate(zip(self._names(len(y), len(u)), [*y, *u])):
                _bridge(row, name, missing, hold=i >= len(y))
        self.outputs, self.inputs = frozen(y), frozen(u)
        self._analog: Analog | None = None
        self._rows: UnevenRows | None = None
        self._conditions: dict[str, float | Array] = {}

    @property
    def conditions(self) -> dict[str, float | Array]:
        """Each is one number, or one for each sample."""
        return dict(self._conditions)

    @property
    def time(self) -> Array:
        """The sample instants, shape (time,)."""
        return np.arange(len(self)) * self.dt

    def __len__(self) -> int:
        return int(self.outputs.shape[1])

    def __getitem__(self, samples: slice) -> "Record":
        """A stretch of samples, as in ``record[100:500]``. Its time starts at 0 again."""
        if not isinstance(samples, slice) or samples.step not in (None, 1):
            raise AemfError(f"A record takes a slice of samples, as [100:500]; got {samples!r}.")
        if not range(len(self))[samples]:
            raise AemfError(f"{samples} holds none of the record's {len(self)} samples.")
        part = copy.copy(self)
        if range(len(self))[samples].start:
            part._origin = self._origin._replace(known_start=None)
        part.outputs, part.inputs = self.outputs[:, samples], self.inputs[:, samples]
        part.missing = None if self.missing is None else self.missing[:, samples]
        part._conditions = {
            name: value if isinstance(value, float) else value[samples]
            for name, value in self._conditions.items()
        }
        if self._analog is not None:
            part._analog = Analog(self._analog.key, self._analog.signals[:, samples])
        if self._rows is not None:
            part._rows = self._rows.within(range(len(self))[samples], self.dt)
        return part

    def between(self, start: float | None, stop: float | None = None) -> "Record":
        """The samples from time `start` to before `stop`. Its time starts at 0 again.

        Times are in the unit of `dt`, from the record's start. None leaves that end as it is.

        Returns
        -------
        Record
            A new one; this one stays as it is.
        """
        begin, end = (
            default if time is None else float(checks.shaped(time, name, (), finite=False))
            for time, name, default in ((start, "start", 0.0), (stop, "stop", np.inf))
        )
        first, last = np.clip(
            np.ceil(np.array([begin, end]) / self.dt - _ON_A_SAMPLE), 0, len(self)
        )
        if begin < 0 or not first < last:
            raise AemfError(
                f"The record runs from 0 to {len(self) * self.dt:g}, and has no stretch from "
                f"{begin:g} to {end:g}. Give times from its start, the earlier first."
            )
        return self[int(first) : int(last)]

    def relative_to(
        self, *, outputs: PerSignal | str = 0.0, inputs: PerSignal | str = 0.0
    ) -> "Record":
        """The record minus an operating point.

        Each of `outputs` and `inputs` is one number, one per signal, a mapping by label, or
        ``"first"`` or ``"mean"`` for each signal's own first or mean value. A first output is
        noisy, which `FaultEstimator.estimate` allows for in its errors.

        Returns
        -------
        Record
            A new one; this one stays as it is.
        """
        names = self._names(len(self.outputs), len(self.inputs))
        moved = copy.copy(self)
        y0 = _level(self.outputs, outputs, names[: len(self.outputs)], "outputs")
        u0 = _level(self.inputs, inputs, names[len(self.outputs) :], "inputs")
        moved.outputs, moved.inputs = frozen(self.outputs - y0), frozen(self.inputs - u0)
        moved._analog = None
        if self._rows is not None:
            moved._rows = UnevenRows(
                self._rows.times, self._rows.outputs - y0, self._rows.inputs - u0
            )
        levels = Levels(_described(outputs, y0), _described(inputs, u0))
        moved._origin = self._origin.after_subtracting(levels)
        return moved

    def starting_at(self, state: ArrayLike, std: ArrayLike = 0) -> "Record":
        """The record, knowing the state in which it starts. A later part of it forgets that.

        `estimate` and `calibrate` otherwise fit the first state. Tracks and streams always do.

        Parameters
        ----------
        state : float, or array_like of shape (states,)
            In the model's states, as `simulate` takes them. NaN stands for one that is not known.
        std : float, or array_like of shape (states,)
            How far each may be off. As with `process_noise`, its ratio to `noise_std` counts.

        Returns
        -------
        Record
            A new one; this one stays as it is.

        Examples
        --------
        >>> heater = aemf.examples.tclab()
        >>> record = heater.simulate(np.full(200, 50), dt=1, rng=0).starting_at([0, 0])
        >>> aemf.FaultEstimator(heater, dt=1).estimate(record).diagnose().detected
        False
        """
        start = KnownStart(
            checks.real_array(state, "state", finite=False), checks.real_array(std, "std")
        )
        if max(start.state.ndim, start.std.ndim) > 1 or np.isinf(start.state).any():
            raise AemfError(
                "state and std must each be one number, or one for each of the model's states. "
                "Give NaN for a state that is not known."
            )
        if (start.std < 0).any():
            raise AemfError(f"std must not be negative; got {start.std}.")
        known = copy.copy(self)
        start = KnownStart(*(frozen(np.array(values, ndmin=1)) for values in start))
        known._origin = self._origin._replace(known_start=start)
        return known

    def under(self, /, **conditions: ArrayLike) -> "Record":
        """The record, knowing the conditions that it was taken under, as ``under(oil=41.5)``.

        A condition is anything that moves a healthy rig's parameters, and is no signal of its
        model: a temperature, a load, a supply voltage. `FaultEstimator.calibrate` learns how.

        Parameters
        ----------
        **conditions : float, or array_like of shape (time,)
            A reading that is NaN is lost, and the one before it stands.

        Returns
        -------
        Record
            A new one, which also keeps the conditions that this one has.

        Examples
        --------
        >>> aemf.Record([20.0, 20.5, 21.5], [0, 50, 50], dt=1).under(room=19.5).conditions
        {'room': 19.5}
        """
        known = copy.copy(self)
        known._conditions = dict(self._conditions)
        for name in checks.labels(conditions, "The conditions"):
            values = checked_condition(conditions[name], name, len(self))
            if np.isnan(values).all():
                raise AemfError(f"The condition {name!r} has no value: it is NaN. Give a number.")
            known._conditions[name] = frozen(held(values)) if values.ndim else float(values)
        return known

    def persistently_exciting(self, order: int, *, inputs_only: bool = False) -> bool:
        """Whether z = [y; u] is persistently exciting of this order (Definition 3.1).

        That is: no combination of z and its next ``order - 1`` samples is always zero. Outputs
        without noise follow from the inputs at high orders; `inputs_only` leaves them out.
        """
        z = self.inputs if inputs_only else np.vstack([self.outputs, self.inputs])
        rows = checks.count(order, "order", 1, 1000) * len(z)
        if len(self) - order + 1 < rows or not rows or not z.any(1).all():
            return False
        shifts = sliding_window_view(z / np.abs(z).max(1, keepdims=True), order, 1)
        factor = np.zeros((0, rows))
        for start in range(0, shifts.shape[1], 8192):
            part = shifts[:, start : start + 8192].swapaxes(0, 1).reshape(-1, rows)
            factor = r_factor(np.vstack([factor, part]))
        values = np.linalg.svd(factor, compute_uv=False)
        return bool(values[-1] > 1e-10 * values[0])

    def plot(self, *, ax: Panels | None = None) -> Array:
        """Draw each signal over time, on its own axes. Gives them."""
        values = np.vstack([self.outputs, self.inputs])
        if self.missing is not None:
            values[self.missing] = np.nan
        time = self.time
        if self._rows is not None:
            time, values = self._rows.times, np.vstack([self._rows.outputs, self._rows.inputs])
        names = self._names(len(self.outputs), len(self.inputs))
        held = self.input_hold != "foh"
        return plots.record(time, names, values, outputs=len(self.outputs), held=held, ax=ax)

    def to_pandas(self) -> "pd.DataFrame":
        """Outputs, inputs and conditions as the columns of a `pandas.DataFrame`, by time."""
        import pandas as pd

        names = self._names(len(self.outputs), len(self.inputs))
        values = np.vstack([self.outputs, self.inputs, *self._conditions_over_time()]).T
        return pd.DataFrame(values, pd.Index(self.time, name="time"), [*names, *self._conditions])

    def _conditions_over_time(self) -> list[Array]:
        return [np.broadcast_to(value, len(self)) for value in self._conditions.values()]

    def _names(self, outputs: int, inputs: int) -> list[str]:
        return [
            *(self.output_labels or (f"y[{i}]" for i in range(outputs))),
            *(self.input_labels or (f"u[{i}]" for i in range(inputs))),
        ]

    def _table(self) -> Table:
        rows = [*self.outputs, *self.inputs, *self._conditions_over_time()]
        roles = ["output"] * len(self.outputs) + ["input"] * len(self.inputs)
        columns = {
            "signal": [*self._names(len(self.outputs), len(self.inputs)), *self._conditions],
            "role": roles + ["condition"] * len(self._conditions),
            "least": [row.min() for row in rows],
            "most": [row.max() for row in rows],
        }
        return Table(f"Record of {len(self)} samples, dt = {self.dt:g}", columns, self.notes)


def checked_condition(value: ArrayLike, name: str, samples: int) -> Array:
    """One number, or one for each of so many samples. What is lost, or overrange, is NaN."""
    values = checks.real_array(value, f"The condition {name!r}", finite=False)
    if values.shape not in ((), (samples,)):
        raise AemfError(
            f"The condition {name!r} must be one number, or one for each of the {samples} samples; "
            f"it has shape {values.shape}."
        )
    return np.where(np.abs(values) < OVERRANGE, values, np.nan)


def held(readings: Array) -> Array:
    """With each NaN replaced by the last reading before it, or else by the first of all."""
    is_read = ~np.isnan(readings)
    last = np.maximum.accumulate(np.where(is_read, np.arange(len(readings)), is_read.argmax()))
    return readings[last]


def with_analog(record: Record, analog: Analog) -> Record:
    """The record, carrying the samples of analog filters too."""
    carrier = copy.copy(record)
    carrier._analog = analog
    return carrier


def analog_of(record: Record) -> Analog | None:
    """What `with_analog` put there."""
    return record._analog


def with_rows(record: Record, rows: UnevenRows) -> Record:
    """The record, carrying the uneven rows that it was put on a grid from."""
    carrier = copy.copy(record)
    carrier._rows = rows
    return carrier


def rows_of(record: Record) -> UnevenRows | None:
    """What `with_rows` put there."""
    return record._rows


def with_values(record: Record, outputs: Array, inputs: Array) -> Record:
    """A record like this one that holds other samples, with NaN where they are lost."""
    other = Record(
        outputs,
        inputs,
        record.dt,
        output_labels=record.output_labels,
        input_labels=record.input_labels,
        missing="bridge",
        input_hold=record.input_hold,
    )
    other._origin = record._origin
    return other


def origin_of(record: Record) -> Origin:
    """What a record's values leave unsaid."""
    return record._origin


def from_file_named(record: Record, file: str) -> Record:
    """The record, knowing the file that it was read from."""
    carrier = copy.copy(record)
    carrier._origin = record._origin._replace(file=file)
    return carrier


def _described(point: PerSignal | str, level: Array) -> float | str:
    """The rule for a level; or, for numbers, the largest of them."""
    return point if isinstance(point, str) else float(np.abs(level).max(initial=0.0))


def _labelled(
    value: ArrayLike, labels: Sequence[str] | None, role: str
) -> tuple[tuple[str, ...] | None, Array]:
    names = None if labels is None else checks.labels(labels, f"{role}_labels")
    return names, checks.signals(value, f"{role}s", names, finite=False)


def _bridge(row: Array, name: str, policy: str, *, hold: bool) -> None:
    bad = np.flatnonzero(np.isinf(row) if policy == "bridge" else ~np.isfinite(row))
    if len(bad):
        raise AemfError(
            f"{name!r} holds {len(bad)} non-finite value(s), first {row[bad[0]]} at sample "
            f'{bad[0]}. If samples were lost, mark them NaN and pass missing="bridge".'
        )
    lost, kept = np.flatnonzero(np.isnan(row)), np.flatnonzero(~np.isnan(row))
    if not len(kept):
        raise AemfError(f"Every sample of {name!r} is missing (NaN). Leave it out of the model.")
    before = kept[np.maximum(np.searchsorted(kept, lost) - 1, 0)]
    row[lost] = row[before] if hold else np.interp(lost, kept, row[kept])


def _level(values: Array, point: PerSignal | str, names: list[str], name: str) -> Array:
    if not isinstance(point, str):
        level = checks.per_signal(point, name, names, default=0.0)
    elif point in ("first", "mean"):
        level = values[:, 0] if point == "first" else values.mean(1)
    else:
        raise AemfError(f"{name} must be numbers or {quoted(['first', 'mean'])}; got {point!r}.")
    return level[:, None]


#: A log as users hand it over.
RecordLike: TypeAlias = Record | control.TimeResponseData

#: Samples that suffice to tell how the inputs were held, beside four for each state and input.
_ENOUGH_SAMPLES = 4096
#: An error this small beside the states is rounding.
_EXACT = 1e-11
#: The next input matters if it shrinks the error in predicting the next state this many times.
_MATTERS = 10


def as_record(value: RecordLike, name: str = "record") -> Record:
    """A `Record`, from one or from a `control.TimeResponseData`."""
    if not isinstance(value, control.TimeResponseData):
        remedy = "Make one with Record(outputs, inputs, dt) or read_log(path, ...)."
        checks.instance(value, name, Record, remedy)
        return value
    time = np.asarray(value.t, float)
    y, u = np.asarray(value.y), np.zeros((0, len(time))) if value.u is None else np.asarray(value.u)
    if y.ndim == 3 and y.shape[1] == 1:
        y, u = y[:, 0], u.reshape(len(u), len(time))
    if y.ndim == 3:
        raise AemfError(f"{name} holds {y.shape[1]} traces. Make a Record of each; pass a list.")
    steps = np.diff(time)
    if not len(steps) or np.ptp(steps) > 1e-6 * steps.mean():
        raise AemfError(
            f"{name} must have evenly spaced times. Simulate on a uniform grid, or hand "
            "its to_pandas() to read_log."
        )
    states = np.zeros((0, len(time))) if value.x is None else np.reshape(value.x, (-1, len(time)))
    return Record(
        y,
        None if value.u is None else u,
        steps.mean(),
        output_labels=value.output_labels,
        input_labels=None if value.u is None else value.input_labels,
        input_hold=_input_hold(states, np.atleast_2d(u)),
    )


def _input_hold(states: Array, inputs: Array) -> str | None:
    """How the simulator treated the inputs, if the states show it.

    A response does not say whether its system was discrete. But there the next state follows from
    the present state and input, and with inputs joined by lines it needs the next input too.
    """
    signals = np.vstack([states, inputs])[:, : _ENOUGH_SAMPLES + 4 * (len(states) + len(inputs))]
    if not len(states) or signals.shape[1] < 2 * (len(signals) + len(inputs)):
        return None
    if not np.isfinite(signals).all():
        return None
    signals = (signals / np.maximum(np.linalg.norm(signals, axis=1, keepdims=True), TINY)).T
    present, (next_states, next_inputs) = signals[:-1], np.split(signals[1:], [len(states)], 1)

    def error(regressors: Array, target: Array) -> float:
        solution = np.linalg.lstsq(regressors, target, rcond=_EXACT / 100)[0]
        return float(np.linalg.norm(target - regressors @ solution))

    if error(present, next_inputs) < _EXACT:  # as for a step: both would do
        return None
    if_held = error(present, next_states)
    if if_held < _EXACT:
        return "zoh"
    if_joined = error(np.hstack([present, next_inputs]), next_states)
    return "foh" if if_held > _MATTERS * if_joined else None
