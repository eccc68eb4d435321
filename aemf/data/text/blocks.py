"""Read a large text file a block at a time, and keep only the numbers of the wanted columns.

A block goes through the compiled parser if it can. If not, it is halved, until the few lines
around the odd one are left. Those are read by the same rules as a small file.
"""

import io
from array import array
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import IO, NamedTuple

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.data.cells import Column, Stamps, decimal_marks, is_written_time, mixed_marks, numbers
from aemf.data.layout import Body, Row, columns_of
from aemf.data.table import Table
from aemf.data.text.compiled import Parser
from aemf.data.text.dialect import QUOTED_LINES
from aemf.data.text.encoding import lines_of
from aemf.data.text.sheet import Sheet

#: The bytes of a block, and of one that is not worth halving.
_BLOCK, _SMALLEST = 2**20, 2**13
#: Values in all wanted columns: 1 GiB.
_MOST_VALUES = 2**27
#: With the sheet's decimal marks, with those that the rest proves, and to find where they mix.
_MOST_PASSES = 3


class Source(NamedTuple):
    file: IO[bytes]
    encoding: str
    #: Where the last lines begin. They may be a footer, or cut short.
    tail: int

    def blocks(self, start: int, stop: int) -> Iterator[bytes]:
        while start < stop:
            self.file.seek(start)
            block = self.file.read(min(_BLOCK, stop - start))
            if not block:
                raise AemfError("it became shorter while it was read. Read a copy of it.")
            block = self._completed(block, stop)
            start += len(block)
            yield block

    def head(self, lines: int) -> bytes:
        """At least so many lines."""
        self.file.seek(0)
        block = b"".join(self.file.readline(self.tail - self.file.tell()) for _ in range(lines - 1))
        return self._completed(block, self.tail)

    def _completed(self, block: bytes, stop: int) -> bytes:
        """With the rest of its last line, and of any quoted cell that goes on from there."""
        block += self.file.readline(stop - self.file.tell())
        for _ in range(QUOTED_LINES if b'"' in block else 0):
            if block.count(b'"') % 2 == 0:
                break
            block += self.file.readline(stop - self.file.tell())
        return block

    def rest(self) -> bytes:
        self.file.seek(self.tail)
        return self.file.read()


def read_in_blocks(source: Source, sheet: Sheet, notes: list[str]) -> Table:
    """The decimal marks are first taken from the sheet. If the rest says otherwise, read again."""
    samples = columns_of(
        sheet.layout,
        [row for row in sheet.rows[sheet.layout.start :] if len(row[1]) >= sheet.layout.needed],
    )
    has_stamps = len(samples) > len(sheet.request.signals) and is_written_time(samples[-1].cells)
    usual, decimal = sheet.usual_mark(has_commas=False), sheet.request.decimal
    marks = [decimal or next(iter(decimal_marks(column.cells)), usual) for column in samples]
    marks, compiled = marks[:-1] if has_stamps else marks, True
    for _ in range(_MOST_PASSES):
        own_notes: list[str] = []
        reading = _Reading(source, sheet, marks, compiled=compiled)
        reading.run(own_notes)
        found = reading.gathered
        usual = sheet.usual_mark(has_commas=any(column.has_commas for column in found))
        proven = [decimal or column.mark(usual) for column in found]
        mixed = decimal is None and any(len(column.proofs) > 1 for column in found)
        # Only the rules find the very row at which the marks are first mixed.
        is_final = not compiled if mixed else proven == marks
        if is_final:
            break
        marks, compiled = proven, compiled and not mixed
    notes += own_notes
    return sheet.table(reading.columns(samples), reading.body, usual, notes)


@dataclass
class _Gathered:
    """One column so far. Only the lines that were read by the rules add to its proofs."""

    assumed_mark: str | None
    #: Unlike NumPy's, this kind of array grows in place.
    values: array = field(default_factory=lambda: array("d"))
    #: For each decimal mark, the first cell that can have no other.
    proofs: dict[str, Column] = field(default_factory=dict)
    has_commas: bool = False
    error: AemfError | None = None

    def take(self, column: Column) -> None:
        for mark, index in decimal_marks(column.cells).items():
            self.proofs.setdefault(
                mark, Column(column.name, [column.cells[index]], [column.rows[index]])
            )
        self.has_commas |= any("," in str(cell) for cell in column.cells)
        try:
            self.add(numbers(column, self.assumed_mark, None))
        except AemfError as error:
            self.error = self.error or error

    def add(self, values: Array) -> None:
        self.values.frombytes(values.tobytes())

    def mark(self, usual: str | None) -> str | None:
        return next(iter(self.proofs), usual)


class _Reading:
    """One pass through the file."""

    def __init__(
        self, source: Source, sheet: Sheet, marks: list[str | None], *, compiled: bool
    ) -> None:
        self._source, self._sheet, self.body = source, sheet, Body(sheet.layout)
        parser = Parser(sheet.dialect, sheet.layout, marks)
        self._parser = parser if compiled and parser.is_usable else None
        self.gathered, self._stamps = [_Gathered(mark) for mark in marks], list[Stamps]()
        self._line = 1  # the next
        self._rows = _Rows()

    def run(self, notes: list[str]) -> None:
        source, sheet = self._source, self._sheet
        first_data = sheet.rows[sheet.layout.start][0]
        head = source.head(first_data)
        lines = lines_of(head, source.encoding)
        self._line = lines[-1][0]
        self._take([row for row in sheet.dialect.rows(lines[:-1]) if row[0] >= first_data])
        for block in source.blocks(len(head), source.tail):
            self._take_block(block)
            if len(self._rows) * len(sheet.layout.picked) > _MOST_VALUES:
                raise AemfError(
                    f"the wanted columns hold more than {_MOST_VALUES:,} values. Split it."
                )
        lines = lines_of(source.rest(), source.encoding, self._line)
        rows = sheet.dialect.rows(lines)
        self._take(sheet.without_a_cut_end(rows, notes) if lines[-1][1].strip() else rows)
        self.body.finish(notes)

    def columns(self, samples: list[Column]) -> list[Column]:
        """With the names and units of the `samples`."""
        parsed: list[Array | Stamps] = []
        for column in self.gathered:
            if len(column.proofs) > 1 and self._sheet.request.decimal is None:
                first, second = sorted(column.proofs.values(), key=lambda proof: proof.rows[0])
                raise mixed_marks(second, 0, first.rows[0])
            if column.error is not None:
                raise column.error
            parsed.append(np.frombuffer(column.values))
        if self._stamps:
            parsed.append(Stamps.joined(self._stamps))
        return [
            replace(
                sample,
                cells=_Cells(self._source, self._sheet, self._rows, place),
                rows=self._rows,
                parsed=values,
            )
            for sample, place, values in zip(samples, self._sheet.layout.picked, parsed)
        ]

    def _take_block(self, block: bytes) -> None:
        columns = None if self._parser is None else self._parser.columns(block)
        if columns is not None:
            self._take_parsed(columns)
            return
        middle = block.find(b"\n", len(block) // 2) + 1
        for _ in range(QUOTED_LINES):
            if block.count(b'"', 0, middle) % 2 == 0:
                break
            middle = block.find(b"\n", middle) + 1
        if self._parser is not None and len(block) > _SMALLEST and 0 < middle < len(block):
            self._take_block(block[:middle])
            self._take_block(block[middle:])
            return
        lines = lines_of(block, self._source.encoding, self._line)
        self._line = lines[-1][0]
        self._take(self._sheet.dialect.rows(lines[:-1]))

    def _take_parsed(self, columns: list[Array | Stamps]) -> None:
        self._keep(self.body.data_follows())
        numeric = [values for values in columns if not isinstance(values, Stamps)]
        for column, values in zip(self.gathered, numeric):
            column.add(values)
        self._stamps += [values for values in columns if isinstance(values, Stamps)]
        count = len(numeric[0])
        self._rows.add(self._line, count)
        self._line += count

    def _take(self, rows: list[Row]) -> None:
        self._keep(self.body.take(rows))

    def _keep(self, rows: list[Row]) -> None:
        if not rows:
            return
        columns = columns_of(self._sheet.layout, rows)
        for gathered, column in zip(self.gathered, columns):
            gathered.take(column)
        if len(columns) > len(self.gathered):
            self._stamps.append(Stamps.of(columns[-1].cells))
        for number, _ in rows:
            self._rows.add(number, 1)


class _Rows:
    """The line of each row, kept as the rows at which some lines were skipped."""

    def __init__(self) -> None:
        self._firsts, self._shifts, self._count = array("q"), array("q"), 0

    def add(self, line: int, count: int) -> None:
        if not self._count or line - self._count != self._shifts[-1]:
            self._firsts.append(self._count)
            self._shifts.append(line - self._count)
        self._count += count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> int:
        return index + self._shifts[bisect_right(self._firsts, index) - 1]


@dataclass(frozen=True)
class _Cells:
    """A column's texts. A message needs just one, which is then read again."""

    source: Source
    sheet: Sheet
    rows: _Rows
    place: int

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> str:
        wanted, line = self.rows[index], 1
        for block in self.source.blocks(0, self.source.file.seek(0, io.SEEK_END)):
            lines = lines_of(block, self.source.encoding, line)
            line = lines[-1][0]
            if wanted < line or not block.endswith(b"\n"):
                nearby = lines[wanted - lines[0][0] :][: QUOTED_LINES + 1]
                cells = dict(self.sheet.dialect.rows(nearby)).get(wanted, [])
                return str(cells[self.place]) if self.place < len(cells) else ""
        return ""
