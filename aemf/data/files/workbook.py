"""Columns of an xlsx workbook."""

import datetime
import re
import zipfile
from dataclasses import replace
from typing import IO, Any

import numpy as np

from aemf.base.errors import AemfError, quoted
from aemf.data.cells import Column
from aemf.data.layout import Body, Layout, Row, columns_of, layout_of
from aemf.data.table import LogColumns, MissingColumn, Request, require_size
from aemf.data.time.clock import is_round
from aemf.data.time.units import UNITS

#: Of a sheet in Excel.
_MOST_ROWS = 2**20
_MILLISECONDS_IN_A_DAY = 86_400_000


def from_workbook(
    file: IO[bytes], archive: zipfile.ZipFile, request: Request, notes: list[str]
) -> LogColumns:
    import openpyxl

    book, sheet = openpyxl.load_workbook(file, read_only=True, data_only=True), request.sheet
    if sheet is not None and sheet not in book.sheetnames:
        raise AemfError(f"there is no sheet {sheet!r}. It has {quoted(book.sheetnames)}.")
    found: dict[str, tuple[Layout, list[Row]]] = {}
    absent = []
    for page in book.worksheets if sheet is None else [book[sheet]]:
        rows = _rows(page)
        try:
            found[page.title] = layout_of(rows, request.keys), rows
        except MissingColumn as error:
            absent.append(f"in sheet {page.title!r}, {error}")
    if len(found) != 1:
        wanted = "these columns" if request.keys else "numbers"
        several = f"the sheets {quoted(found)} all have {wanted}. Choose one with sheet."
        raise AemfError(several if found else " ".join(absent[:3]) or "it has no sheets.")
    ((title, (layout, rows)),) = found.items()
    if len(book.sheetnames) > 1:
        notes.append(f"Read the sheet {title!r}.")
    if request.names_only:
        return LogColumns([], names=layout.names_of_the_data)
    body = Body(layout)
    columns = columns_of(layout, body.take(rows[layout.start :]))
    body.finish(notes)
    if any(
        cell is None or cell == 0 for column in columns for cell in column.cells
    ) and _has_formulas(archive):
        written = _rows(openpyxl.load_workbook(file, read_only=True)[title])
        stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
        for column, place in zip(columns, layout.picked):
            _require_computed(column, [cells[place] for _, cells in written], stale=bool(stale))
    columns = [_with_whole_days(column, book.epoch) for column in columns]
    if request.time is not None:
        columns[-1] = _with_pandas_days(columns[-1], book[title], layout.picked[-1], notes)
    return LogColumns(columns)


def _with_pandas_days(time: Column, page: Any, place: int, notes: list[str]) -> Column:
    """pandas writes a duration as a fraction of a day, in a format that shows no decimals.

    With a round step, they may as well be seconds that someone chose to show so.
    """
    numbers = [cell for cell in time.cells if isinstance(cell, int | float)]
    step = float(np.median(np.diff(numbers))) if len(numbers) > 1 else 0
    if not 0 < step < 1 or page.cell(time.rows[1], place + 1).number_format != "0":
        return time
    if is_round(step):
        return replace(time, unit="[s or days]")
    notes.append("Time was read as days, in which pandas writes durations.")
    return replace(time, seconds_per_unit=UNITS["d"])


def _rows(page: Any) -> list[Row]:
    """All of one length."""
    page.reset_dimensions()  # some programs state a wrong size
    rows, width = list[Row](), 0
    for number, cells in enumerate(page.iter_rows(values_only=True), 1):
        if number > _MOST_ROWS:
            raise AemfError(f"sheet {page.title!r} has more rows than Excel allows. Save it again.")
        width = max(width, len(cells))
        require_size(8 * width * number, f"the size of sheet {page.title!r}")
        rows.append((number, list(cells)))
    for _, cells in rows:
        cells += [None] * (width - len(cells))
    return rows


def _has_formulas(archive: zipfile.ZipFile) -> bool:
    sheets = (name for name in archive.namelist() if "worksheets/" in name)
    return any(re.search(rb"<(\w+:)?f[ >]", archive.read(name)) for name in sheets)


def _require_computed(column: Column, written: list[Any], *, stale: bool) -> None:
    """A program that writes a formula gives it 0 or no value, and may mark that as `stale`."""

    def is_formula(cell: Any) -> bool:
        return hasattr(cell, "ref") or (isinstance(cell, str) and cell.startswith("="))

    places = [i for i in range(len(column.cells)) if is_formula(written[column.rows[i] - 1])]
    values = {column.cells[i] for i in places}
    if places and values <= ({None, 0} if stale else {None}):
        raise AemfError(
            f"row {column.rows[places[0]]}, column {column.name!r} holds a formula that was never "
            "computed. Open the workbook in a spreadsheet program, and save it."
        )


def _with_whole_days(column: Column, epoch: datetime.datetime) -> Column:
    """A time that passes midnight comes as a date in 1900. To Excel, both are counts of days."""
    from openpyxl.utils.datetime import to_excel

    kinds = {type(cell) for cell in column.cells}
    if len(kinds) < 2 or not kinds <= {datetime.time, datetime.datetime, datetime.timedelta}:
        return column
    days = np.array([to_excel(cell, epoch) for cell in column.cells], float)
    return replace(column, cells=np.round(days * _MILLISECONDS_IN_A_DAY).astype("timedelta64[ms]"))
