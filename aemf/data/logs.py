"""Read a log as rigs and spreadsheets save it."""

import os
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from aemf.base import checks
from aemf.base.checks import frozen
from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.data import clock, grid, sources
from aemf.data.cells import Column, numbers
from aemf.data.layout import Key
from aemf.data.record import Record, Rows, with_rows

if TYPE_CHECKING:
    import pandas as pd

#: One column, several, or a mapping of label to column.
Columns: TypeAlias = Key | Iterable[Key] | Mapping[str, Key]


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
) -> Record:
    """Read a table of text, an xlsx, MAT or NPZ file, or a `pandas.DataFrame`.

    Delimiter, encoding, decimal mark, header and notation of time are detected. Where a file is
    ambiguous, the error names the row, the column and the option that settles it. Whatever was
    skipped or converted is listed in the record's ``notes``.

    Parameters
    ----------
    path : path or pandas.DataFrame
    outputs, inputs : sequence of columns, or mapping of label to column
        A column is a name, or a position counted from 0. Names become the record's labels.
        ``inputs=None`` says that nothing drove the plant.
    time : column, optional
        Jittered times and gaps are put on a uniform grid, with a warning for a large gap.
    dt : float, optional
        The sample time in seconds; needed without `time`.
    time_unit : {"s", "ms", "us", "ns", "min", "h", "d"}, optional
    decimal : {".", ","}, optional
    encoding : str, optional
    sheet : str, optional
        Of a workbook in which several sheets have the columns.
    missing : {"refuse", "bridge"}
        What an empty or NaN cell means: a mistake, or a lost sample.
    """
    if time is None and dt is None:
        raise AemfError("Give time, the column of time stamps, or dt, the sample time.")
    dt = None if dt is None else checks.positive(dt, "dt")
    checks.choice(missing, "missing", ("refuse", "bridge"))
    for value, name, options in (
        (time_unit, "time_unit", list(clock.UNITS)),
        (decimal, "decimal", [".", ","]),
    ):
        if value is not None:
            checks.choice(value, name, options)
    y_keys, y_labels = _keys(outputs, "outputs")
    u_keys, u_labels = ([], None) if inputs is None else _keys(inputs, "inputs")
    checks.count(len(y_keys), "The number of outputs")
    keys = [*y_keys, *u_keys, *([] if time is None else _keys([time], "time")[0])]
    is_frame = hasattr(path, "iloc") and hasattr(path, "columns")
    if not is_frame and not isinstance(path, str | os.PathLike):
        raise AemfError(f"path must be a file's path or a DataFrame; got {type(path).__name__}.")
    notes: list[str] = []
    try:
        if is_frame:
            columns, usual = sources.from_frame(path, keys), None
        else:
            columns, usual = sources.from_file(path, keys, encoding, sheet, notes)
        checks.count(len(columns[0].cells), "the number of rows")
        signals = np.array(
            [_signal(c, decimal, usual, missing) for c in columns[: len(y_keys) + len(u_keys)]]
        )
        y, u = np.split(signals, [len(y_keys)])
        lost, uneven = np.zeros(y.shape[1], bool), False
        if time is not None:
            times = clock.seconds(columns[-1], time_unit, dt, (decimal, usual), notes)
            rows = Rows(times, y, u)
            y, u, dt, lost, uneven = grid.uniform(times, y, u, dt, columns[-1], notes)
        assert dt is not None
        record = Record(
            y,
            None if inputs is None else u,
            dt,
            output_labels=y_labels,
            input_labels=u_labels,
            missing=missing,
        )
    except AemfError as error:
        raise AemfError(f"{'The DataFrame' if is_frame else os.fspath(path)}: {error}") from None
    blanks = (
        np.zeros((len(y) + len(u), len(lost)), bool) if record.missing is None else record.missing
    )
    if blanks.any():
        notes.append(f"{blanks.sum()} blank values count as missing.")
    record.missing = frozen(blanks | lost) if blanks.any() or lost.any() else None
    record.notes = tuple(notes)
    return with_rows(record, rows) if uneven else record


def _keys(value: Any, name: str) -> tuple[list[Key], list[str] | None]:
    """The columns, and their labels if all have one."""
    if isinstance(value, Mapping):
        keys = list(value.values())
    else:
        keys = [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)
    if not all(isinstance(key, str | Integral) and not isinstance(key, bool) for key in keys):
        raise AemfError(f"{name} must be column names, or positions counted from 0; got {value!r}.")
    labels = list(value) if isinstance(value, Mapping) else keys
    named = all(isinstance(label, str) for label in labels)
    return [key if isinstance(key, str) else int(key) for key in keys], labels if named else None


def _signal(column: Column, decimal: str | None, usual: str | None, missing: str) -> Array:
    values = numbers(column, decimal, usual)
    if np.isinf(values).any():
        raise column.problem(
            int(np.isinf(values).argmax()), "is not finite. Correct it, or empty the cell."
        )
    if missing == "refuse" and np.isnan(values).any():
        raise column.problem(
            int(np.isnan(values).argmax()),
            "is empty or NaN, not a finite number. Fill it in, or set missing to 'bridge' to count "
            "it as a lost sample.",
        )
    return values
