"""Read a large text file a block at a time, and keep only the numbers of the wanted columns.

A block goes through the compiled parser if it can. If not, it is halved, until the few lines
around the odd one are left. Those are read by the same rules as a small file.
"""

import io
import os
from array import array
from bisect import bisect_right
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import IO, Any, NamedTuple

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.data.cells import (
    Column,
    Stamps,
    decimal_marks,
    mixed_marks,
    numbers,
    numbers_among,
)
from aemf.data.layout import Body, Row, columns_of
from aemf.data.table import LogColumns
from aemf.data.text.dialect import QUOTED_LINES
from aemf.data.text.encoding import lines_of
from aemf.data.text.parser import BlockParser, ParsedRows, Roles, is_exact
from aemf.data.text.sheet import Sheet

#: The bytes of a block, and of one that is not worth halving.
_BLOCK, _SMALLEST = 2**20, 2**13
#: More would only wait for Python's own share of the work.
_MOST_THREADS = 4
#: Values in all wanted columns: 1 GiB.
_MOST_VALUES = 2**27
#: With the sheet's decimal marks, with those that the rest proves, and to find where they mix.
_MOST_PASSES = 3


class TextFile(NamedTuple):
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


def read_in_blocks(source: TextFile, sheet: Sheet, notes: list[str]) -> LogColumns:
    """The decimal marks are first taken from the sheet. If the rest says otherwise, read again."""
    samples = columns_of(
        sheet.layout,
        [row for row in sheet.rows[sheet.layout.start :] if len(row[1]) >= sheet.layout.needed],
    )
    roles, compiled = Roles.of(samples, sheet.request), True
    usual, decimal = sheet.usual_mark(has_commas=False), sheet.request.decimal
    marks = [decimal or next(iter(decimal_marks(samples[i].cells)), usual) for i in roles.numbers]
    for _ in range(_MOST_PASSES):
        own_notes: list[str] = []
        reading = _Pass(source, sheet, roles, marks, compiled=compiled)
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
    may_hold_words: bool = False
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
        if self.may_hold_words:
            self.add(numbers_among(column, self.assumed_mark))
            return
        try:
            self.add(numbers(column, self.assumed_mark, None))
        except AemfError as error:
            self.error = self.error or error

    def add(self, values: Array) -> None:
        self.values.frombytes(values.tobytes())

    def mark(self, usual: str | None) -> str | None:
        return next(iter(self.proofs), usual)


class _Pass:
    """One pass through the file."""

    def __init__(
        self,
        source: TextFile,
        sheet: Sheet,
        roles: Roles,
        marks: list[str | None],
        *,
        compiled: bool,
    ) -> None:
        self._source, self._sheet, self._roles, self.body = source, sheet, roles, Body(sheet.layout)
        parser = BlockParser(sheet, roles, marks, source.encoding)
        self._parser = parser if compiled and parser.is_usable else None
        self.gathered = [_Gathered(mark) for mark in marks]
        self.gathered[0].may_hold_words = roles.names is not None
        self._names, self._stamps = list[Any](), list[Stamps]()
        self._line = 1  # the next
        self._rows = _LineNumbers()

    def run(self, notes: list[str]) -> None:
        source, sheet = self._source, self._sheet
        first_data = sheet.rows[sheet.layout.start][0]
        head = source.head(first_data)
        lines = lines_of(head, source.encoding)
        self._line = lines[-1][0]
        self._take([row for row in sheet.dialect.rows(lines[:-1]) if row[0] >= first_data])
        for block, parsed in self._parsed_ahead(source.blocks(len(head), source.tail)):
            self._take_block(block, parsed)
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
        columns = [
            replace(x, cells=_Cells(self._source, self._sheet, self._rows, place), rows=self._rows)
            for x, place in zip(samples, self._sheet.layout.picked)
        ]
        for i, column in zip(self._roles.numbers, self.gathered):
            if len(column.proofs) > 1 and self._sheet.request.decimal is None:
                first, second = sorted(column.proofs.values(), key=lambda proof: proof.rows[0])
                raise mixed_marks(second, 0, first.rows[0])
            if column.error is not None:
                raise column.error
            columns[i] = replace(columns[i], parsed=np.frombuffer(column.values))
        if (names := self._roles.names) is not None:
            columns[names] = replace(columns[names], cells=_joined(self._names))
        if (stamps := self._roles.stamps) is not None:
            columns[stamps] = replace(columns[stamps], parsed=Stamps.joined(self._stamps))
        return columns

    def _parsed_ahead(self, blocks: Iterator[bytes]) -> Iterator[tuple[bytes, ParsedRows | None]]:
        """The compiled parser lets other threads run."""
        threads, waiting = min(os.cpu_count() or 1, _MOST_THREADS), deque[Any]()
        if not is_exact():
            yield from ((block, self._parsed(block)) for block in blocks)
            return
        with ThreadPoolExecutor(threads) as pool:
            for block in blocks:
                waiting.append((block, pool.submit(self._parsed, block)))
                if len(waiting) > threads:
                    block, future = waiting.popleft()
                    yield block, future.result()
            yield from ((block, future.result()) for block, future in waiting)

    def _parsed(self, block: bytes) -> ParsedRows | None:
        return None if self._parser is None else self._parser.parse(block)

    def _take_block(self, block: bytes, parsed: ParsedRows | None) -> None:
        if parsed is not None:
            self._take_parsed(parsed)
            return
        middle = block.find(b"\n", len(block) // 2) + 1
        for _ in range(QUOTED_LINES):
            if block.count(b'"', 0, middle) % 2 == 0:
                break
            middle = block.find(b"\n", middle) + 1
        if self._parser is not None and len(block) > _SMALLEST and 0 < middle < len(block):
            for half in (block[:middle], block[middle:]):
                self._take_block(half, self._parsed(half))
            return
        lines = lines_of(block, self._source.encoding, self._line)
        self._line = lines[-1][0]
        self._take(self._sheet.dialect.rows(lines[:-1]))

    def _take_parsed(self, block: ParsedRows) -> None:
        self._keep(self.body.data_follows())
        for column, values in zip(self.gathered, block.numbers):
            column.add(values)
        if block.names is not None:
            self._names.append(block.names)
        if block.stamps is not None:
            self._stamps.append(block.stamps)
        count = len(block.numbers[0])
        self._rows.add(self._line, count)
        self._line += count

    def _take(self, rows: list[Row]) -> None:
        self._keep(self.body.take(rows))

    def _keep(self, rows: list[Row]) -> None:
        if not rows:
            return
        columns = columns_of(self._sheet.layout, rows)
        for gathered, i in zip(self.gathered, self._roles.numbers):
            gathered.take(columns[i])
        if self._roles.names is not None:
            self._names.append([name or "" for name in columns[self._roles.names].cells])
        if self._roles.stamps is not None:
            self._stamps.append(Stamps.of(columns[self._roles.stamps].cells))
        for number, _ in rows:
            self._rows.add(number, 1)


def _joined(names: list[Any]) -> Any:
    """Lists of texts, and `pandas.Categorical`, as one of the latter."""
    import pandas as pd

    places, codes = dict[str, int](), []
    for part in map(pd.Categorical, names):
        own = [places.setdefault(name, len(places)) for name in part.categories]
        codes.append(np.array(own, np.int32)[part.codes])
    return pd.Categorical.from_codes(np.concatenate(codes), list(places))


class _LineNumbers:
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

    source: TextFile
    sheet: Sheet
    rows: _LineNumbers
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
