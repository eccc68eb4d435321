"""Read a text log while it is being written, by the rules for a file.

Its first lines show the dialect, the header and the sample time. One rule differs: a monitor must
outlast whatever comes. So a row that cannot be read is reported, and counts as a lost sample. A row
whose stamp jumps waits for the next, which shows whether the stamp was wrong or the clock moved.
"""

import io
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from aemf.base.errors import AemfError, quoted
from aemf.base.types import Array
from aemf.data.cells import is_value, numbers_among
from aemf.data.files.kinds import is_binary
from aemf.data.layout import Body, Row, columns_of, is_comment, is_filled, is_footer
from aemf.data.signals import signal_of, step_without_stamps
from aemf.data.table import Request
from aemf.data.text.encoding import Line, arriving_lines
from aemf.data.text.sheet import Sheet
from aemf.data.time.channels import are_merged_rows
from aemf.data.time.grid import steps_differ
from aemf.data.time.running import ClockJump, RunningClock, RunningGrid
from aemf.data.time.units import time_column

#: The first lines, which show the layout and the step, are this many at least.
_FEWEST_FIRST_LINES = 64
#: So many unreadable rows without a good one between are no accident. Later ones are not reported.
_MOST_BAD_ROWS = 50
#: When a clock restarts, any time may have passed. These rows are left out, which makes a gap.
_AFTER_A_RESTART = 4
_ONE_CLOCK = (
    "its signals have their own clocks, but a live stream needs all of them in each row. Repeat "
    "each input's last value there, or save the log and track the file."
)


class LiveLog:
    """Waits for `first_lines` lines. Iterating gives the samples as they come.

    Each item is ``(signals, samples)``, the outputs first, with NaN for what was lost.
    `usual_dt` is taken where the log has no step of its own, or about that one. `tell` gets a
    sentence on each row that is lost, and on each restart of the clock.
    """

    def __init__(
        self,
        file: io.BufferedReader,
        request: Request,
        *,
        outputs: int,
        inputs: int,
        first_lines: int,
        dt: float | None,
        usual_dt: float | None,
        time_unit: str | None,
        tell: Callable[[str], None],
    ) -> None:
        if is_binary(file.peek()):
            raise AemfError("it is not text. Give the path of such a file.")
        if request.is_long:
            raise AemfError(_ONE_CLOCK)
        self.notes: list[str] = []
        self.bad_rows, self._bad_in_a_row, self._has_samples = 0, 0, False
        self._outputs, self._tell, self._rows_seen = outputs, tell, 0
        self.restarts, self._to_leave_out, self._last_error = 0, 0, ""
        #: The row whose stamp has jumped, and what was said of it.
        self._in_doubt: tuple[Row, AemfError] | None = None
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
            first = [numbers_among(column, self._mark) for column in columns[: outputs + inputs]]
            if are_merged_rows(first, outputs):
                raise AemfError(_ONE_CLOCK)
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
            if data := [row for row in rows if not self._is_harmless(row)]:
                points = list(self._sorted_out(data))
                yield from [np.hstack(points)] if points else []
        if self._in_doubt is not None:
            self._lose(*self._in_doubt)
        if self._has_samples:
            yield self._grid.finish()
        if self._bad_in_a_row >= _MOST_BAD_ROWS:
            raise AemfError(
                f"its last {self._bad_in_a_row} rows cannot be read: {self._last_error}"
            )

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

    def _take(self, rows: list[Row], *, after_a_jump: bool = False) -> Array:
        """The points of the grid that these rows complete. An error leaves all as it was."""
        request = self._sheet.request
        for number, cells in rows:
            if is_footer(cells):
                shown = quoted((str(cell)[:40] for cell in cells), 4)
                raise AemfError(f"row {number} is no sample: {shown}.")
        columns = columns_of(self._sheet.layout, self._body.take(rows))
        values = np.array(
            [signal_of(x, request.decimal, self._mark) for x in columns[: len(request.signals)]]
        )
        if self._clock is None:
            times = (self._rows_seen + np.arange(len(rows))) * self.dt
        else:
            restarts = after_a_jump and self._clock.restarts_at(columns[-1])
            times = self._clock.take(columns[-1], after_a_jump=after_a_jump)
            if restarts:
                self.restarts, self._to_leave_out = self.restarts + 1, _AFTER_A_RESTART
                self._tell(
                    f"the clock starts anew in row {rows[0][0]}, which is t = {times[0]:.7g}."
                )
        values[:, : self._to_leave_out] = np.nan
        self._to_leave_out = max(self._to_leave_out - len(rows), 0)
        self._rows_seen += len(rows)
        self._bad_in_a_row, self._has_samples = 0, True
        return self._grid.take(times, values)

    def _sorted_out(self, rows: list[Row]) -> Iterator[Array]:
        """Halve the rows until each part can be taken, or is one row."""
        try:
            points = self._take(rows)
        except AemfError as error:
            if len(rows) > 1:
                yield from self._sorted_out(rows[: len(rows) // 2])
                yield from self._sorted_out(rows[len(rows) // 2 :])
            elif isinstance(error, ClockJump):
                yield from self._after_a_jump(rows[0], error)
            else:
                self._lose(rows[0], error)
            return
        if self._in_doubt is not None:  # the clock has gone on as before
            self._lose(*self._in_doubt)
            self._in_doubt = None
        yield points

    def _after_a_jump(self, row: Row, error: AemfError) -> Iterator[Array]:
        earlier, self._in_doubt = self._in_doubt, (row, error)
        if earlier is None:
            return
        try:
            points = self._take([earlier[0], row], after_a_jump=True)
        except AemfError:
            self._lose(*earlier)
        else:
            self._in_doubt = None
            yield points

    def _lose(self, row: Row, error: AemfError) -> None:
        if _holds_data(row):  # a board's message takes no sample's place
            self._rows_seen += 1
        self.bad_rows, self._bad_in_a_row = self.bad_rows + 1, self._bad_in_a_row + 1
        self._last_error = str(error)
        if self._bad_in_a_row < _MOST_BAD_ROWS:
            self._tell(f"a row is lost: {error}")
        elif self._bad_in_a_row == _MOST_BAD_ROWS:
            self._tell(
                f"{_MOST_BAD_ROWS} rows in turn cannot be read. Nothing is watched until one can."
            )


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
