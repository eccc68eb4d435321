"""Read a log as rigs and spreadsheets save it."""

import os
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from aemf.base import checks
from aemf.base.checks import frozen
from aemf.base.errors import AemfError, warn
from aemf.base.types import Array
from aemf.data.cells import Column, numbers
from aemf.data.files.frames import from_frame, path_of
from aemf.data.files.kinds import from_file, opened
from aemf.data.record import Record, from_file_named, held, with_rows
from aemf.data.table import Key, LogColumns, MissingColumn, Request
from aemf.data.time import clock, grid
from aemf.data.time.units import UNITS

if TYPE_CHECKING:
    import pandas as pd

#: One column, several, or a mapping of label to column.
Columns: TypeAlias = Key | Iterable[Key] | Mapping[str, Key]


#: A sample time within this share of the file's own is the same.
_SAME_STEP = 1e-3


class NoTime(AemfError):
    """Neither the user nor the file gives the time."""


def read_log(
    path: "str | os.PathLike[str] | pd.DataFrame",
    *,
    outputs: Columns,
    inputs: Columns | None,
    time: str | int | None = None,
    dt: float | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    missing: str = "refuse",
    conditions: Columns = (),
) -> Record:
    """Read a table of text, an xlsx, MAT, NPZ or Parquet file, or a `pandas.DataFrame`.

    Delimiter, encoding, decimal mark, header and notation of time are detected. Where a file is
    ambiguous, the error names the row, the column and the option that settles it. Whatever was
    skipped or converted is listed in the record's ``notes``.

    Parameters
    ----------
    path : path or pandas.DataFrame
    outputs, inputs : sequence of columns, or mapping of label to column
        A column is a name, or a position counted from 0. Names become the record's labels.
        In a MAT file it may be a path, such as ``run.data.y`` or ``yout(:,2)``.
        ``inputs=None`` says that nothing drove the plant.
    time : column, optional
        Jittered times and gaps are put on a uniform grid, with a warning for a large gap.
    dt : float, optional
        The sample time in seconds; needed without `time`, unless the file states its own.
    time_unit : {"s", "ms", "us", "ns", "min", "h", "d"}, optional
    decimal : {".", ","}, optional
    encoding : str, optional
    sheet : str, optional
        Of a workbook in which several sheets have the columns.
    missing : {"refuse", "bridge"}
        What an empty or NaN cell means: a mistake, or a lost sample.
    conditions : sequence of columns, or mapping of name to column
        As in `Record.under`. A cell may be empty: the reading before it then stands.

    Returns
    -------
    Record
        On an even grid of time, with the columns' names as labels.

    Examples
    --------
    >>> with open("log.csv", "w") as file:
    ...     print("t;T;Q", "0;20,5;0", "2;20,5;50", "4;21,0;50", sep="\\n", file=file)
    >>> record = aemf.read_log("log.csv", outputs=["T"], inputs=["Q"], time="t")
    >>> record.dt, record.outputs
    (2.0, array([[20.5, 20.5, 21. ]]))
    """
    dt = None if dt is None else checks.positive(dt, "dt")
    checks.choice(missing, "missing", ("refuse", "bridge"))
    for value, name, options in (
        (time_unit, "time_unit", list(UNITS)),
        (decimal, "decimal", [".", ","]),
    ):
        if value is not None:
            checks.choice(value, name, options)
    y_keys, y_labels = _keys(outputs, "outputs")
    u_keys, u_labels = ([], None) if inputs is None else _keys(inputs, "inputs")
    c_keys, c_names = _keys(conditions, "conditions")
    if c_names is None:
        raise AemfError("conditions need names. Give a position as {name: position}.")
    checks.count(len(y_keys), "The number of outputs")
    request = Request(
        signals=[*y_keys, *u_keys, *c_keys],
        time=None if time is None else _keys([time], "time")[0][0],
        needs_own_time=time is None and dt is None,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        allows_blanks=missing == "bridge",
    )
    is_frame = hasattr(path, "iloc") and hasattr(path, "columns")
    if not is_frame and not isinstance(path, str | os.PathLike):
        raise AemfError(f"path must be a file's path or a DataFrame; got {type(path).__name__}.")
    notes, counts = list[str](), (len(y_keys), len(u_keys))
    try:
        if is_frame:
            found = _gridded(from_frame(path, request), request, counts, dt, time_unit, notes)
        else:
            with opened(path) as file:  # an error reads its cell again
                table = from_file(file, os.fspath(path), request, notes)
                found = _gridded(table, request, counts, dt, time_unit, notes)
                del table
        signals = found.signals[: sum(counts)]
        y, u = signals[: len(y_keys)], signals[len(y_keys) :] or np.zeros((0, len(signals[0])))
        record = Record(
            y,
            None if inputs is None else u,
            found.dt,
            output_labels=y_labels,
            input_labels=u_labels,
            missing=missing,
        ).under(**dict(zip(c_names, found.signals[len(signals) :])))
    except AemfError as error:
        raise about_the_file(error, "The DataFrame" if is_frame else os.fspath(path)) from None
    if record.missing is not None:
        notes.append(f"{record.missing.sum()} blank values count as missing.")
    if found.lost is not None:
        lost = np.tile(found.lost, (len(signals), 1))
        record.missing = frozen(lost if record.missing is None else lost | record.missing)
    record.notes = (*notes, *record.notes)
    if not is_frame:
        record = from_file_named(record, os.fspath(path))
    if found.rows is None:
        return record
    return with_rows(record, found.rows._replace(inputs=found.rows.inputs[: len(u_keys)]))


def about_the_file(error: AemfError, name: str) -> AemfError:
    """The error with the file's name before it. Kinds that callers act on are kept."""
    kind = type(error) if isinstance(error, NoTime | MissingColumn) else AemfError
    return kind(f"{name}: {error}")


def _gridded(
    table: LogColumns,
    request: Request,
    counts: tuple[int, int],
    dt: float | None,
    time_unit: str | None,
    notes: list[str],
) -> grid.Gridded:
    """`counts` are those of the outputs and the inputs. Conditions follow, and are held."""
    columns, count, outputs = table.columns, len(request.signals), counts[0]
    checks.count(len(columns[0].cells), "the number of rows")
    signals = [signal_of(column, request, table.usual_mark) for column in columns[: sum(counts)]]
    lenient = request._replace(allows_blanks=True)
    signals += [held(signal_of(x, lenient, table.usual_mark)) for x in columns[sum(counts) : count]]
    if len(columns) > count:
        if request.time is None:
            notes.append(f"Time was taken from {columns[-1].name!r}.")
        marks = request.decimal, table.usual_mark
        expected = table.step if request.needs_own_time else dt
        times = clock.seconds(columns[-1], time_unit, expected, marks, notes)
        with np.errstate(all="ignore"):  # values so large that they overflow are refused later
            return grid.uniform(
                times, signals, outputs, columns[-1], notes, dt=dt, stated_dt=table.step
            )
    return grid.Gridded(signals, step_without_stamps(dt, table.step, notes))


def step_without_stamps(dt: float | None, stated: float | None, notes: list[str]) -> float:
    """The user's sample time, or else the one that the file states."""
    if dt is None:
        if stated is None:
            raise NoTime(
                "it states no sample time. Give time, the column of time stamps; or, if it has "
                "none, dt."
            )
        notes.append(f"The file states a sample time of {stated:g} s.")
        return stated
    if stated is not None and abs(stated / dt - 1) > _SAME_STEP:
        notes.append(f"dt = {dt:g} was used, but the file states a sample time of {stated:g} s.")
        warn(notes[-1])
    return dt


def _keys(value: Any, name: str) -> tuple[list[Key], list[str] | None]:
    """The columns, and their labels if all have one."""
    if isinstance(value, Mapping):
        keys = list(value.values())
    else:
        keys = [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)
    keys = [path_of(key) if isinstance(key, tuple) else key for key in keys]  # of a MultiIndex
    if not all(isinstance(key, str | Integral) and not isinstance(key, bool) for key in keys):
        raise AemfError(f"{name} must be column names, or positions counted from 0; got {value!r}.")
    labels = list(value) if isinstance(value, Mapping) else keys
    named = all(isinstance(label, str) for label in labels)
    return [key if isinstance(key, str) else int(key) for key in keys], labels if named else None


def signal_of(column: Column, request: Request, usual_mark: str | None) -> Array:
    """The column's numbers: finite, or NaN if the request allows blanks."""
    values = numbers(column, request.decimal, usual_mark)
    if np.isfinite(values).all():
        return values
    if np.isinf(values).any():
        raise column.problem(
            int(np.isinf(values).argmax()), "is not finite. Correct it, or empty the cell."
        )
    if not request.allows_blanks:
        raise column.problem(
            int(np.isnan(values).argmax()),
            "is empty or NaN, not a finite number. Fill it in, or set missing to 'bridge' to count "
            "it as a lost sample.",
        )
    return values
