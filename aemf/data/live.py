"""Read a text log while it is being written, by the rules for a file.

Its first lines show the dialect, the header and the sample time. One rule differs: a monitor must
outlast a garbled line, so a row that cannot be read is reported, and counts as a lost sample.
"""

import io
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from aemf.base.errors import AemfError, quoted
from aemf.base.types import Array
from aemf.data.cells import Column, is_value
from aemf.data.files.kinds import is_binary
from aemf.data.layout import Body, Row, columns_of, is_comment, is_filled, is_footer
from aemf.data.logs import signal_of, step_without_stamps
from aemf.data.table import Request
from aemf.data.text.encoding import Line, arriving_lines
from aemf.data.text.sheet import Sheet
from aemf.data.time.grid import steps_differ
from aemf.data.time.running import RunningClock, RunningGrid
from aemf.data.time.units import time_column

#: The first lines, which show the layout and the step, are this many at least.
_FEWEST_FIRST_LINES = 64
#: So many unreadable rows without a good one between are no accident, and end the log.
_MOST_BAD_ROWS = 50


class LiveLog:
    """Waits for `first_lines` lines. Iterating gives the samples as they come.

    Each item is ``(signals, samples)``, the outputs first, with NaN for what was lost.
    `usual_dt` is taken where the log has no step of its own, or about that one.
    """

    def __init__(
        self,
        file: io.BufferedReader,
        request: Request,
        *,
        outputs: int,
        first_lines: int,
        dt: float | None,
        usual_dt: float | None,
        time_unit: str | None,
        on_bad_row: Callable[[str], None],
    ) -> None:
        if is_binary(file.peek()):
            raise AemfError("it is not text. Give the path of such a file.")
        self.notes: list[str] = []
        self.bad_rows, self._bad_in_a_row, self._has_samples = 0, 0, False
        self._outputs, self._on_bad_row, self._rows_seen = outputs, on_bad_row, 0
        names = [key for key in request.keys if isinstance(key, str)]
        self._batches = arriving_lines(file, request.encoding, names, self.notes)
        head, self._after_head = self._first(max(first_lines, _FEWEST_FIRST_LINES))
        self._sheet = sheet = _sheet_with_time(head, request._replace(allows_blanks=True))
        self._body, self._head = Body(sheet.layout), sheet.rows[sheet.layout.start :]
        columns = columns_of(sheet.layout, self._readable_among(self._head))
        has_commas = any("," in str(cell) for column in columns for cell in column.cells)
        self._mark = sheet.usual_mark(has_commas=has_commas)
        table = sheet.table(columns, self._body, self._mark, self.notes)
        self._clock: RunningClock | None = None
        if len(table.columns) == len(request.signals):
            if dt is None and table.step is None:
                dt = usual_dt
            self.dt = step_without_stamps(dt, table.step, self.notes)
        else:
            stamps, marks = table.columns[-1], (request.decimal, self._mark)
            if request.time is None:
                self.notes.append(f"Time was taken from {stamps.name!r}.")
            self._clock = RunningClock(
                stamps, time_unit, marks, self.notes, dt=dt, stated_dt=table.step
            )
            self.dt = self._clock.dt
            if usual_dt is not None and not steps_differ(self.dt, usual_dt):
                self.dt = usual_dt
        self._grid = RunningGrid(self.dt, outputs, len(request.signals))

    def __iter__(self) -> Iterator[Array]:
        later = map(self._sheet.dialect.rows, itertools.chain([self._after_head], self._batches))
        for rows in itertools.chain([self._head], later):
            data = [row for row in rows if not self._is_harmless(row)]
            if not data:
                continue
            try:
                points = self._take(data)
            except AemfError:
                yield from self._one_by_one(data)
            else:
                yield points
        if self._has_samples:
            yield self._grid.finish()

    def _is_harmless(self, row: Row) -> bool:
        """Whether it is empty, a comment, or the header again."""
        _, cells = row
        return not is_filled(cells) or is_comment(cells) or cells == self._sheet.layout.header

    def _first(self, count: int) -> tuple[list[Line], list[Line]]:
        """So many lines, and any that came with them."""
        lines: list[Line] = []
        for batch in self._batches:
            lines += batch
            if len(lines) >= count:
                break
        if not lines:
            raise AemfError("it is empty. Pipe a log into it.")
        return lines[:count], lines[count:]

    def _readable_among(self, rows: list[Row]) -> list[Row]:
        """The whole ones, with a value in the last wanted column. That is the time, if any is."""
        layout = self._sheet.layout
        return [
            (number, cells)
            for number, cells in filter(_holds_data, rows)
            if len(cells) >= max(layout.needed, layout.picked[-1] + 1)
            and is_value(cells[layout.picked[-1]])
        ] or rows[:1]

    def _take(self, rows: list[Row]) -> Array:
        """The points of the grid that these rows complete. An error leaves all as it was."""
        request = self._sheet.request
        for number, cells in rows:
            if is_footer(cells):
                shown = quoted((str(cell)[:40] for cell in cells), 4)
                raise AemfError(f"row {number} is no sample: {shown}.")
        columns = columns_of(self._sheet.layout, self._body.take(rows))
        values = [
            self._values(column, i) for i, column in enumerate(columns[: len(request.signals)])
        ]
        if self._clock is None:
            times = (self._rows_seen + np.arange(len(rows))) * self.dt
        else:
            times = self._clock.take(columns[-1])
        self._rows_seen += len(rows)
        self._bad_in_a_row, self._has_samples = 0, True
        return self._grid.take(times, np.array(values))

    def _values(self, column: Column, position: int) -> Array:
        values = signal_of(column, self._sheet.request, self._mark)
        if position >= self._outputs and np.isnan(values).any():
            raise column.problem(int(np.isnan(values).argmax()), "is an input, and empty.")
        return values

    def _one_by_one(self, rows: list[Row]) -> Iterator[Array]:
        for row in rows:
            try:
                points = self._take([row])
            except AemfError as error:
                self._lose(row, error)
            else:
                yield points

    def _lose(self, row: Row, error: AemfError) -> None:
        if _holds_data(row):  # a board's message takes no sample's place
            self._rows_seen += 1
        self.bad_rows += 1
        self._bad_in_a_row += 1
        if self._bad_in_a_row >= _MOST_BAD_ROWS:
            raise AemfError(f"{_MOST_BAD_ROWS} rows in turn cannot be read. The last: {error}")
        self._on_bad_row(str(error))


def _holds_data(row: Row) -> bool:
    _, cells = row
    return is_filled(cells) and not is_footer(cells)


def _sheet_with_time(lines: list[Line], request: Request) -> Sheet:
    """If nothing else gives the time, a column that is named like it does."""
    sheet = Sheet.of(lines, request)
    if request.needs_own_time and len(sheet.layout.picked) == len(request.signals):
        time = time_column(sheet.layout.names_of_the_data, request.signals)
        if time is not None:
            return Sheet.of(lines, request._replace(time=time, needs_own_time=False))
    return sheet
