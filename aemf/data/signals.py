"""From the columns that a reader found to signals on one grid of time, whatever the table's shape.

| Shape | A signal's rows |
| --- | --- |
| Wide | All of them |
| Merged rows | Those in which its column is filled |
| Long | Those that bear its name |
| Channels | Its own, with a clock of its own |
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError, quoted, warn
from aemf.base.types import Array
from aemf.data.cells import Column, is_written_time, numbers
from aemf.data.record import held
from aemf.data.table import Key, LogColumns, MissingColumn, Request, locate_name
from aemf.data.time import clock, grid
from aemf.data.time.channels import Channel, are_merged_rows, on_one_grid

#: A sample time within this share of the file's own is the same.
_SAME_STEP = 1e-3


class NoTime(AemfError):
    """Neither the user nor the file gives the time."""

    def __init__(self, cause: str = "it states no sample time.") -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.cause} Give time, the column of time stamps; or, if it has none, dt."


class Wanted(NamedTuple):
    """The signals by their roles, and what the user said of their time."""

    outputs: Sequence[Key]
    inputs: Sequence[Key] = ()
    conditions: Sequence[Key] = ()
    dt: float | None = None
    time_unit: str | None = None

    @property
    def keys(self) -> list[Key]:
        return [*self.outputs, *self.inputs, *self.conditions]

    @property
    def counts(self) -> tuple[int, int]:
        return len(self.outputs), len(self.inputs)


def gridded(table: LogColumns, request: Request, wanted: Wanted, notes: list[str]) -> grid.Gridded:
    """The outputs, the inputs and the conditions, with NaN for what was lost."""
    checks.count(len(table.columns[0].cells), "the number of rows")
    if len(table.columns) > len(request.signals) and request.time is None:
        notes.append(f"Time was taken from {table.columns[-1].name!r}.")
    shape = _long if request.is_long else _channels if table.clocks else _wide
    with np.errstate(all="ignore"):  # values so large that they overflow are refused later
        return shape(table, request, wanted, notes)


def _wide(table: LogColumns, request: Request, wanted: Wanted, notes: list[str]) -> grid.Gridded:
    """Or merged rows, which show themselves by their blanks."""
    columns, (outputs, inputs) = table.columns[: len(request.signals)], wanted.counts
    signals = [signal_of(column, request.decimal, table.usual_mark) for column in columns]
    plant_signals, stamps = signals[: outputs + inputs], table.columns[-1]
    times = None
    if len(table.columns) > len(columns):
        is_read = ~np.isnan(signals[0])
        rows = is_read if are_merged_rows(plant_signals, outputs) else slice(None)
        times = _seconds(stamps, rows, table, request, wanted, notes)
        if are_merged_rows(plant_signals, outputs, times):
            channels = [Channel(x.name, times, y, stamps) for x, y in zip(columns, signals)]
            channels = [x.at(np.flatnonzero(~np.isnan(x.values))) for x in channels]
            return on_one_grid(channels, wanted.counts, wanted.dt, notes)
    _require_filled(columns, plant_signals, request)
    signals[outputs + inputs :] = map(held, signals[outputs + inputs :])
    if times is None:
        return grid.Gridded(signals, step_without_stamps(wanted.dt, table.step, notes))
    return grid.uniform(times, signals, outputs, stamps, notes, dt=wanted.dt, stated_dt=table.step)


def _long(table: LogColumns, request: Request, wanted: Wanted, notes: list[str]) -> grid.Gridded:
    if len(table.columns) == len(request.signals):
        if request.needs_own_time:
            raise NoTime
        raise AemfError("a long table needs time, the column of time stamps. Give it.")
    values, names, stamps = table.columns
    labels, codes = names_in(names)
    places = [_place_among(key, labels, names) for key in wanted.keys]
    rows = [np.flatnonzero(codes == place) for place in places]
    times = _seconds(stamps, rows[0], table, request, wanted, notes)
    columns = [values.at(own) for own in rows]
    signals = [signal_of(column, request.decimal, table.usual_mark) for column in columns]
    _require_filled(columns, signals[: sum(wanted.counts)], request)
    channels = [
        Channel(labels[place], times[own], signal, stamps.at(own))
        for place, own, signal in zip(places, rows, signals)
    ]
    return on_one_grid(channels, wanted.counts, wanted.dt, notes)


def names_in(column: Column) -> tuple[list[str], Array]:
    """The different names of a long table, and each row's place among them."""
    import pandas as pd

    codes, found = pd.factorize(pd.Series(column.cells, copy=False), use_na_sentinel=False)
    texts = [str(int(x)) if isinstance(x, float) and x.is_integer() else str(x) for x in found]
    merged, names = pd.factorize(np.array([text.strip() for text in texts], object))
    return list(names), merged[codes]


def _place_among(key: Key, names: list[str], column: Column) -> int:
    try:
        return locate_name(key, names)
    except MissingColumn:
        raise MissingColumn(
            f"no row has {key!r} in the column {column.name!r}. It has {quoted(names)}."
        ) from None


def _channels(
    table: LogColumns, request: Request, wanted: Wanted, notes: list[str]
) -> grid.Gridded:
    """Their clocks are read as one column, so that they share a unit and an origin."""
    columns, clocks = table.columns, table.clocks
    signals = [signal_of(column, request.decimal, table.usual_mark) for column in columns]
    _require_filled(columns, signals[: sum(wanted.counts)], request)
    if len({_kind_of_time(own) for own in clocks}) > 1:
        kinds = ", ".join(f"{x.name!r} {_kind_of_time(own)}" for x, own in zip(columns, clocks))
        raise AemfError(f"the signals' times are of different kinds: {kinds}. Make them alike.")
    together = replace(
        clocks[0],
        cells=np.concatenate([own.cells for own in clocks]),
        rows=np.concatenate([np.arange(1, len(own.cells) + 1) for own in clocks]),
    )
    ends = np.cumsum([len(own.cells) for own in clocks])
    times = _seconds(together, slice(ends[0]), table, request, wanted, notes)
    names = [column.name for column in columns]
    channels = list(map(Channel, names, np.split(times, ends[:-1]), signals, clocks))
    return on_one_grid(channels, wanted.counts, wanted.dt, notes)


def _kind_of_time(stamps: Column) -> str:
    kind = {"M": "dates", "m": "durations"}.get(stamps.cells.dtype.kind)
    return kind or ("text" if is_written_time(stamps.cells) else "numbers")


def _seconds(
    stamps: Column,
    steady_rows: Array | slice,
    table: LogColumns,
    request: Request,
    wanted: Wanted,
    notes: list[str],
) -> Array:
    marks = request.decimal, table.usual_mark
    expected = table.step if request.needs_own_time else wanted.dt
    return clock.seconds(stamps, wanted.time_unit, expected, marks, notes, steady_rows)


def step_without_stamps(dt: float | None, stated: float | None, notes: list[str]) -> float:
    """The user's sample time, or else the one that the file states."""
    if dt is None:
        if stated is None:
            raise NoTime
        notes.append(f"The file states a sample time of {stated:g} s.")
        return stated
    if stated is not None and abs(stated / dt - 1) > _SAME_STEP:
        notes.append(f"dt = {dt:g} was used, but the file states a sample time of {stated:g} s.")
        warn(notes[-1])
    return dt


def signal_of(column: Column, decimal: str | None, usual_mark: str | None) -> Array:
    """The column's numbers: finite, or NaN where it is blank."""
    values = numbers(column, decimal, usual_mark)
    if np.isinf(values).any():
        raise column.problem(
            int(np.isinf(values).argmax()), "is not a finite number. Correct it, or empty the cell."
        )
    return values


def _require_filled(columns: Sequence[Column], signals: Sequence[Array], request: Request) -> None:
    for column, values in zip(columns, signals):
        if not request.allows_blanks and np.isnan(values).any():
            raise column.problem(
                int(np.isnan(values).argmax()),
                "is empty or NaN, not a finite number. Fill it in, or set missing to 'bridge' to "
                "count it as a lost sample.",
            )
