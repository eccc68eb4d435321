"""What a log holds: the names of its columns, and a summary of each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError
from aemf.data.cells import Column, is_written_time, numbers
from aemf.data.files.kinds import from_file, opened
from aemf.data.logs import about_the_file
from aemf.data.names import Key
from aemf.data.table import Request, Table

#: Columns beyond so many are named, and not read.
_MOST_READ = 100


class Summary(NamedTuple):
    """One column. Without numbers, it has no `least` and `most`."""

    name: str
    key: Key
    rows: int | None = None
    least: float | None = None
    most: float | None = None
    remark: str = ""


def column_names(path: str, request: Request) -> Sequence[str]:
    """Of all columns. The request's signals, if it has any, help to find the header."""
    return _read(path, request._replace(names_only=True)).names


def summaries(path: str, request: Request) -> list[Summary]:
    """Of all columns. The request has no signals, and says only how to read the file."""
    listing = _read(path, request._replace(names_only=True))
    unread = [
        Summary(name, position if listing.has_positions else name, remark="not read")
        for position, name in enumerate(listing.names)
    ]
    if not unread:
        raise AemfError(f"{path}: it holds no columns. Save each signal as a vector.")
    return [*_summarised(path, request, unread[:_MOST_READ]), *unread[_MOST_READ:]]


def _summarised(path: str, request: Request, wanted: list[Summary]) -> list[Summary]:
    """All at once. If one of them spoils that, each half by itself."""
    signals = [each.key for each in wanted]
    try:
        with opened(path) as file:
            table = from_file(file, path, request._replace(signals=signals, allows_blanks=True), [])
            return [
                _summary(each, column, request.decimal, table.usual_mark)
                for each, column in zip(wanted, table.columns)
            ]
    except AemfError as error:
        if len(wanted) == 1:
            return [wanted[0]._replace(remark=str(error))]
    half = len(wanted) // 2
    return _summarised(path, request, wanted[:half]) + _summarised(path, request, wanted[half:])


def _summary(named: Summary, column: Column, decimal: str | None, usual: str | None) -> Summary:
    cells = column.cells
    found = named._replace(rows=len(cells))
    if (isinstance(cells, np.ndarray) and cells.dtype.kind in "Mm") or is_written_time(cells):
        return found._replace(remark="dates or times")
    try:
        values = numbers(column, decimal, usual)
    except AemfError as error:
        return found._replace(remark=str(error))
    finite = values[np.isfinite(values)]
    if not len(finite):
        return found._replace(remark="empty")
    blanks = len(values) - len(finite)
    remark = f"{blanks} empty or not finite" if blanks else column.unit.strip()
    return found._replace(least=float(finite.min()), most=float(finite.max()), remark=remark)


def _read(path: str, request: Request) -> Table:
    try:
        with opened(path) as file:
            return from_file(file, path, request, [])
    except AemfError as error:
        raise about_the_file(error, path) from None
