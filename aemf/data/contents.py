"""What a log holds: the names of its columns, a summary of each, and its sample time."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, NamedTuple

import numpy as np

from aemf.base.errors import AemfError
from aemf.data.cells import Column, is_value, is_written_time, numbers
from aemf.data.files.kinds import columns_in, from_file, is_text, opened
from aemf.data.logs import about_the_file
from aemf.data.signals import NoTime, Wanted, gridded, names_in
from aemf.data.table import MOST_SHOWN, Key, LogColumns, Request
from aemf.data.time.units import time_column

#: The bytes of a large text that show which columns hold numbers.
_START = 2**16
#: A column is text, and no spoilt signal, if none of its first so many cells is a number.
_FIRST_ROWS = 20
_EMPTY, _TEXT = "empty", "text"

#: Reads some columns, and adds to the notes.
_Reader = Callable[[Request, list[str]], LogColumns]


class Summary(NamedTuple):
    """One column. Without numbers, it has no `least` and `most`."""

    name: str
    key: Key
    rows: int | None = None
    least: float | None = None
    most: float | None = None
    remark: str = ""


class Contents(NamedTuple):
    columns: list[Summary]
    notes: list[str]
    #: Of the signal with the most rows, if its time is known.
    dt: float | None = None
    samples: int | None = None


def column_names(path: str, request: Request) -> Sequence[str]:
    """Of all columns. The request's signals, if it has any, help to find the header."""
    with _named(path), columns_in(path, request._replace(names_only=True), []) as listing:
        return listing.names


def contents_of(path: str, request: Request, time_unit: str | None) -> Contents:
    """The request has no signals, but for a long table's two columns."""
    untimed = request._replace(time=None)
    with _named(path), _reader_of(path, untimed) as (listing, read, read_the_start):
        if request.is_long:
            columns = _of_a_long_table(read(untimed, []), request.decimal)
        else:
            columns = _of_columns(listing, read, read_the_start, untimed)
        try:
            return _timed(columns, listing.names, read, request, time_unit)
        except NoTime:
            note = "No column is named like a time. Other commands will need --time or --dt."
            return Contents(columns, [note])
        except AemfError as error:
            if request.time is not None:
                raise
            notes = [f"The sample time is unknown: {error}"]
            if not request.is_long and any(column.remark == _TEXT for column in columns):
                notes.append("If each row names its own signal, give --names and --values.")
            return Contents(columns, notes)


@contextmanager
def _named(path: str) -> Iterator[None]:
    try:
        yield
    except AemfError as error:
        raise about_the_file(error, path) from None


@contextmanager
def _reader_of(path: str, request: Request) -> Iterator[tuple[LogColumns, _Reader, _Reader | None]]:
    """The names; a reader; and one for the start alone, if the file is a large text."""

    def of_file(file: IO[bytes]) -> _Reader:
        def read(request: Request, notes: list[str]) -> LogColumns:
            file.seek(0)
            return from_file(file, path, request, notes)

        return read

    with columns_in(path, request._replace(names_only=True), []) as listing:
        loaded = listing.reader
    if not listing.names:
        raise AemfError("it holds no columns. Save each signal as a vector.")
    if loaded is not None:
        yield listing, lambda request, _: loaded(request), None
        return
    with opened(path) as file:
        start = file.read(_START + 1)
        is_large = len(start) > _START and is_text(start, path)
        yield listing, of_file(file), of_file(io.BytesIO(start[:_START])) if is_large else None


def _of_columns(
    listing: LogColumns, read: _Reader, read_the_start: _Reader | None, request: Request
) -> list[Summary]:
    unread = [
        Summary(name, position if listing.has_positions else name, remark="not read")
        for position, name in enumerate(listing.names)
    ]
    wanted, others = unread[:MOST_SHOWN], unread[MOST_SHOWN:]
    if read_the_start is None:
        return [*_summarised(read, request, wanted), *others]
    # A column of words is slow to read, and the start of a text tells which those are.
    at_the_start = _summarised(read_the_start, request, wanted)
    numeric = [each for each in at_the_start if each.least is not None or each.remark == _EMPTY]
    blank = [Summary(each.name, each.key) for each in numeric]
    whole = {each.key: each for each in _summarised(read, request, blank)}
    return [*(whole.get(each.key, each._replace(rows=None)) for each in at_the_start), *others]


def _of_a_long_table(table: LogColumns, decimal: str | None) -> list[Summary]:
    names, codes = names_in(table.columns[1])
    summaries = [Summary(name, name, remark="not read") for name in names]
    for place, named in enumerate(summaries[:MOST_SHOWN]):
        column = table.columns[0].at(np.flatnonzero(codes == place))
        summaries[place] = _summary(named, column, decimal, table.usual_mark)
    return summaries


def _summarised(read: _Reader, request: Request, wanted: list[Summary]) -> list[Summary]:
    """All at once. If one of them spoils that, each half by itself."""
    if not wanted:
        return []
    signals = [each.key for each in wanted]
    try:
        table = read(request._replace(signals=signals, allows_blanks=True), [])
        return [
            _summary(each, column, request.decimal, table.usual_mark)
            for each, column in zip(wanted, table.columns)
        ]
    except AemfError as error:
        if len(wanted) == 1:
            return [wanted[0]._replace(remark=str(error))]
    halves = wanted[: len(wanted) // 2], wanted[len(wanted) // 2 :]
    return [each for half in halves for each in _summarised(read, request, half)]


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
        return found._replace(remark=str(error) if holds_numbers else _TEXT)
    finite = values[np.isfinite(values)]
    if not len(finite):
        return found._replace(remark=_TEXT if np.isinf(values).any() else _EMPTY)
    blanks = len(values) - len(finite)
    remark = f"{blanks} empty or not finite" if blanks else column.unit.strip()
    return found._replace(least=float(finite.min()), most=float(finite.max()), remark=remark)


def _timed(
    columns: list[Summary], names: Sequence[str], read: _Reader, request: Request, unit: str | None
) -> Contents:
    """With one signal's time, as the other commands would take it.

    It is the last of the longest columns of numbers, since a file's own time tends to come first.
    """
    likely = time_column(names, []) if request.time is None else request.time
    numeric = [column for column in columns if column.least is not None]
    if not numeric:
        raise AemfError("no column holds numbers.")
    signals = [column for column in numeric if likely not in (column.name, column.key)] or numeric
    signal = max(reversed(signals), key=lambda column: (column.rows, not column.remark))

    def by(time: Key | None) -> Contents:
        own = request._replace(time=time, needs_own_time=time is None, allows_blanks=True)
        own, notes = own if own.is_long else own._replace(signals=[signal.key]), list[str]()
        found = gridded(read(own, notes), own, Wanted([signal.key], time_unit=unit), notes)
        return Contents(columns, notes, found.dt, len(found.signals[0]))

    try:
        return by(request.time)
    except NoTime:
        if likely is None:
            raise
        return by(likely)
