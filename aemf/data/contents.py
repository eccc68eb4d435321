"""What a log holds: the names of its columns, and a summary of each."""

import io
from collections.abc import Sequence
from typing import IO, NamedTuple

import numpy as np

from aemf.base.errors import AemfError
from aemf.data.cells import Column, is_value, is_written_time, numbers
from aemf.data.files.kinds import from_file, is_text, opened
from aemf.data.logs import about_the_file
from aemf.data.table import Key, LogColumns, Request

#: Columns beyond so many are named, and not read.
_MOST_READ = 100
#: The bytes of a large text that show which columns hold numbers.
_START = 2**16
#: A column is text, and no spoilt signal, if none of its first so many cells is a number.
_FIRST_ROWS = 20
_EMPTY = "empty"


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
    wanted, others = unread[:_MOST_READ], unread[_MOST_READ:]
    with opened(path) as file:
        start = file.read(_START + 1)
        if len(start) <= _START or not is_text(start, path):
            return [*_summarised(file, path, request, wanted), *others]
        # A column of words is slow to read, and the start of a text tells which those are.
        at_the_start = _summarised(io.BytesIO(start[:_START]), path, request, wanted)
        numeric = [each for each in at_the_start if each.least is not None or each.remark == _EMPTY]
        blank = [Summary(each.name, each.key) for each in numeric]
        whole = {each.key: each for each in _summarised(file, path, request, blank)}
    return [*(whole.get(each.key, each._replace(rows=None)) for each in at_the_start), *others]


def _summarised(
    file: IO[bytes], path: str, request: Request, wanted: list[Summary]
) -> list[Summary]:
    """All at once. If one of them spoils that, each half by itself."""
    if not wanted:
        return []
    signals = [each.key for each in wanted]
    try:
        file.seek(0)
        table = from_file(file, path, request._replace(signals=signals, allows_blanks=True), [])
        return [
            _summary(each, column, request.decimal, table.usual_mark)
            for each, column in zip(wanted, table.columns)
        ]
    except AemfError as error:
        if len(wanted) == 1:
            return [wanted[0]._replace(remark=str(error))]
    halves = wanted[: len(wanted) // 2], wanted[len(wanted) // 2 :]
    return [each for half in halves for each in _summarised(file, path, request, half)]


def _summary(named: Summary, column: Column, decimal: str | None, usual: str | None) -> Summary:
    cells = column.cells
    found = named._replace(rows=len(cells))
    is_numpy_time = isinstance(cells, np.ndarray) and cells.dtype.kind in "Mm"
    if is_numpy_time or (not isinstance(column.parsed, np.ndarray) and is_written_time(cells)):
        return found._replace(remark="dates or times")
    try:
        values = numbers(column, decimal, usual)
    except AemfError as error:
        holds_numbers = any(is_value(cells[row]) for row in range(min(len(cells), _FIRST_ROWS)))
        return found._replace(remark=str(error) if holds_numbers else "text")
    finite = values[np.isfinite(values)]
    if not len(finite):
        return found._replace(remark=_EMPTY)
    blanks = len(values) - len(finite)
    remark = f"{blanks} empty or not finite" if blanks else column.unit.strip()
    return found._replace(least=float(finite.min()), most=float(finite.max()), remark=remark)


def _read(path: str, request: Request) -> LogColumns:
    try:
        with opened(path) as file:
            return from_file(file, path, request, [])
    except AemfError as error:
        raise about_the_file(error, path) from None
