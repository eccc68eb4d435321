"""Read a log as rigs and spreadsheets save it."""

import os
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from aemf.base import checks
from aemf.base.checks import frozen
from aemf.base.errors import AemfError
from aemf.data.files.channels import from_series
from aemf.data.files.frames import from_frame, path_of
from aemf.data.files.kinds import columns_in
from aemf.data.record import Record, from_file_named, with_rows
from aemf.data.signals import NoTime, Wanted, gridded
from aemf.data.table import Key, MissingColumn, Request
from aemf.data.time.grid import Gridded
from aemf.data.time.units import UNITS

if TYPE_CHECKING:
    import pandas as pd

#: One column, several, or a mapping of label to column.
Columns: TypeAlias = Key | Iterable[Key] | Mapping[str, Key]


def read_log(
    path: "str | os.PathLike[str] | pd.DataFrame | Mapping[str, pd.Series | pd.DataFrame]",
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
    names: str | int | None = None,
    values: str | int | None = None,
) -> Record:
    """Read a log: text, xlsx, MAT, NPZ, Parquet, TDMS, MDF, ULog, a ROS bag, or pandas' objects.

    Delimiter, encoding, decimal mark, header and notation of time are detected. Where a file is
    ambiguous, the error names the row, the column and the option that settles it. Whatever was
    skipped or converted is listed in the record's ``notes``.

    Signals may have their own clocks. An input then holds until its next row, and an output counts
    at its own times.

    Parameters
    ----------
    path : path, pandas.DataFrame, or mapping of name to pandas.Series or DataFrame
        In a mapping, each has its own index as its time.
    outputs, inputs : sequence of columns, or mapping of label to column
        A column is a name, or a position counted from 0. Names become the record's labels.
        In a MAT file it may be a path, such as ``run.data.y`` or ``yout(:,2)``.
        A channel in a group is ``group/channel``, or the end of that if it is clear.
        ``inputs=None`` says that nothing drove the plant.
    time : column, optional
        Jittered times and gaps are put on a uniform grid, with a warning for a large gap.
    dt : float, optional
        The sample time in seconds; needed without `time`, unless the file states its own.
        For signals on their own clocks it is the record's step, by default the fastest output's.
    time_unit : {"s", "ms", "us", "ns", "min", "h", "d"}, optional
    decimal : {".", ","}, optional
    encoding : str, optional
    sheet : str, optional
        Of a workbook in which several sheets have the columns.
    missing : {"refuse", "bridge"}
        What an empty or NaN cell means: a mistake, or a lost sample.
    conditions : sequence of columns, or mapping of name to column
        As in `Record.under`. A cell may be empty: the reading before it then stands.
    names, values : column, optional
        Of a long table, in which each row holds one signal's name and its value.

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
    if (names is None) != (values is None):
        raise AemfError("A long table needs both names and values: the columns that hold them.")
    wanted = Wanted(y_keys, u_keys, c_keys, dt, time_unit)
    request = Request(
        signals=wanted.keys if names is None else _keys([values, names], "names and values")[0],
        time=None if time is None else _keys([time], "time")[0][0],
        needs_own_time=time is None and dt is None,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        allows_blanks=missing == "bridge",
        is_long=names is not None,
    )
    notes, title = list[str](), _title_of(path)
    try:
        found = _read(path, request, wanted, notes)
        signals = found.signals[: sum(wanted.counts)]
        y, u = signals[: len(y_keys)], signals[len(y_keys) :] or np.zeros((0, len(signals[0])))
        record = Record(
            y,
            None if inputs is None else u,
            found.dt,
            output_labels=y_labels,
            input_labels=u_labels,
            missing="bridge",
        ).under(**dict(zip(c_names, found.signals[len(signals) :])))
    except AemfError as error:
        raise about_the_file(error, title) from None
    if record.missing is not None:
        notes.append(f"{record.missing.sum()} blank values count as missing.")
    if found.lost is not None:
        lost = np.tile(found.lost, (len(signals), 1))
        record.missing = frozen(lost if record.missing is None else lost | record.missing)
    record.notes = (*notes, *record.notes)
    if isinstance(path, str | os.PathLike):
        record = from_file_named(record, title)
    if found.rows is None:
        return record
    return with_rows(record, found.rows._replace(inputs=found.rows.inputs[: len(u_keys)]))


def about_the_file(error: AemfError, name: str) -> AemfError:
    """The error with the file's name before it. Kinds that callers act on are kept."""
    kind = type(error) if isinstance(error, NoTime | MissingColumn) else AemfError
    return kind(f"{name}: {error.args[0]}")


def _title_of(log: Any) -> str:
    """What its errors begin with."""
    if isinstance(log, str | os.PathLike):
        return str(os.fspath(log))
    if isinstance(log, Mapping):
        return "The series"
    if hasattr(log, "iloc") and hasattr(log, "columns"):
        return "The DataFrame"
    raise AemfError(
        f"path must be a file's path or a DataFrame, or a dict of Series; got {type(log).__name__}."
    )


def _read(log: Any, request: Request, wanted: Wanted, notes: list[str]) -> Gridded:
    if isinstance(log, str | os.PathLike):
        with columns_in(os.fspath(log), request, notes) as table:  # an error reads its cell again
            return gridded(table, request, wanted, notes)
    table = from_series(log, request) if isinstance(log, Mapping) else from_frame(log, request)
    return gridded(table, request, wanted, notes)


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
