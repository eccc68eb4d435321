"""Read a large text file a block at a time, and keep only the numbers of the wanted columns.

A block goes through the compiled parser if it can. If not, it is halved, until the few lines
around the odd one are left. Those are read by the same rules as a small file.
"""

import io
import re
import warnings
from array import array
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import IO, Any, NamedTuple

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.data.cells import (
    LONGEST,
    Column,
    Stamps,
    decimal_marks,
    is_written_time,
    mixed_marks,
    numbers,
)
from aemf.data.layout import Body, Layout, Row, columns_of
from aemf.data.table import LogColumns
from aemf.data.text.dialect import QUOTED_LINES, Dialect
from aemf.data.text.encoding import lines_of
from aemf.data.text.sheet import Sheet

#: Besides the delimiter, the characters that can change how a line is split, or make it a comment.
_STRUCTURE = b'\n\r"#%/\0'
#: All that a block of aligned columns may hold.
_ALIGNED = b'0123456789+-.,eE" \t\r\n'
_SWAPPED_MARKS = bytes.maketrans(b".,", b",.")
_EMPTY_ROW = re.compile(rb'\n[,;|\t "\r]*\n')
_BLANKS = ["", "nan", "NaN", "NAN", "NA", "N/A", "null"]

#: The bytes of a block, and of one that is not worth halving.
_BLOCK, _SMALLEST = 2**20, 2**13
#: Values in all wanted columns: 1 GiB.
_MOST_VALUES = 2**27
#: With the sheet's decimal marks, with those that the rest proves, and to find where they mix.
_MOST_PASSES = 3


class BlockParser:
    """`marks` has the decimal mark of each column of numbers; the other `picked` one is stamps."""

    def __init__(self, dialect: Dialect, layout: Layout, marks: list[str | None]) -> None:
        self._dialect, self._layout, self._marks = dialect, layout, set(marks)
        self._stamps = layout.picked[len(marks) :]
        self._delimiter = dialect.delimiter.encode()
        self._others = bytes(set(range(256)) - set(_STRUCTURE + self._delimiter))
        self.is_usable = not (
            dialect.needs_rewriting
            or {".", ","} <= self._marks
            or dialect.delimiter in self._marks
            or set(self._stamps) & set(layout.picked[: len(marks)])
        )

    def columns(self, block: bytes) -> list[Array | Stamps] | None:
        """One for each picked column, with a value for every line; or None."""
        lines = self._alike_lines(block)
        if not lines:
            return None
        try:
            frame = self._parsed(block.translate(_SWAPPED_MARKS) if "," in self._marks else block)
        except (ValueError, OverflowError):
            return None
        if len(frame) != lines or not self._is_full(frame):
            return None
        found = [frame[place].to_numpy() for place in self._layout.picked]
        numbers = found[: len(found) - len(self._stamps)]
        if not all(np.isfinite(column).all() for column in numbers):
            may_be_empty = np.isnan(numbers).all(0).any() and _EMPTY_ROW.search(b"\n" + block)
            if may_be_empty or np.isinf(numbers).any():
                return None
        stamps = [self._as_stamps(column) for column in found[len(numbers) :]]
        return None if None in stamps else [*numbers, *filter(None, stamps)]

    def _alike_lines(self, block: bytes) -> int:
        """Their number, if all are split as the first is, and that is as a row of data."""
        if None in self._marks and (b"." in block or (b"," in block and self._delimiter != b",")):
            return 0
        if self._dialect.labview and re.search(rb"(?m)^[^-+.,\d\t]", block):
            return 0
        if self._delimiter == b" ":
            return 0 if block.translate(None, _ALIGNED) else block.count(b"\n")
        skeleton = block.translate(None, self._others)
        first = skeleton[: skeleton.find(b"\n") + 1]
        lines = len(skeleton) // max(len(first), 1)
        plain = first.removesuffix(b"\n").removesuffix(b"\r").replace(b'""', b"")
        if skeleton != first * lines or re.search(rb'^[#%]|["\r\0]', plain):
            return 0
        if b"/" in plain and b"//" in block:
            return 0
        cells, layout = plain.count(self._delimiter) + 1, self._layout
        if cells == layout.width + 1:  # only a delimiter that ends each line may be left over
            end = self._delimiter + (b"\r\n" if b"\r" in first else b"\n")
            return lines if block.count(end) == lines else 0
        return lines if self._fits(cells) else 0

    def _parsed(self, block: bytes) -> Any:
        import pandas as pd

        picked, aligned = self._layout.picked, self._delimiter == b" "
        options: dict[str, Any] = {"sep": r"\s+"}
        if not aligned:
            delimiter = self._delimiter.translate(_SWAPPED_MARKS if "," in self._marks else None)
            options = {"sep": delimiter.decode(), "usecols": sorted(set(picked))}
        if tuple(map(int, re.findall(r"\d+", pd.__version__)[:2])) < (3, 1):
            options["float_precision"] = "round_trip"  # the default was off in the last digit
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return pd.read_csv(
                io.BytesIO(block),
                header=None,
                dtype={
                    place: f"S{LONGEST}" if place in self._stamps else float for place in picked
                },
                keep_default_na=False,
                na_values=_BLANKS,
                encoding="latin-1",
                low_memory=False,
                **options,
            )

    def _is_full(self, frame: Any) -> bool:
        """Among aligned columns, a short row shows as a blank at its end."""
        if self._delimiter != b" ":
            return True
        return self._fits(frame.shape[1]) and not frame.iloc[:, -1].isna().any()

    def _fits(self, cells: int) -> bool:
        """Whether a row of data may have so many, and then has all that are wanted."""
        layout = self._layout
        return max(layout.needed, max(layout.picked) + 1) <= cells <= layout.width

    def _as_stamps(self, cells: Array) -> Stamps | None:
        characters = np.asarray(cells, f"S{LONGEST}").view(np.uint8).reshape(-1, LONGEST)
        width = len(np.trim_zeros(characters.max(0), "b"))
        if width == LONGEST or not characters[:, 0].all():
            return None
        characters = np.ascontiguousarray(characters[:, :width])
        if "," in self._marks:
            characters = np.frombuffer(_SWAPPED_MARKS, np.uint8)[characters]
        return Stamps.of_bytes(characters.view(f"S{width}")[:, 0])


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
    has_stamps = len(samples) > len(sheet.request.signals) and is_written_time(samples[-1].cells)
    usual, decimal = sheet.usual_mark(has_commas=False), sheet.request.decimal
    marks = [decimal or next(iter(decimal_marks(column.cells)), usual) for column in samples]
    marks, compiled = marks[:-1] if has_stamps else marks, True
    for _ in range(_MOST_PASSES):
        own_notes: list[str] = []
        reading = _Pass(source, sheet, marks, compiled=compiled)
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


class _Pass:
    """One pass through the file."""

    def __init__(
        self, source: TextFile, sheet: Sheet, marks: list[str | None], *, compiled: bool
    ) -> None:
        self._source, self._sheet, self.body = source, sheet, Body(sheet.layout)
        parser = BlockParser(sheet.dialect, sheet.layout, marks)
        self._parser = parser if compiled and parser.is_usable else None
        self.gathered, self._stamps = [_Gathered(mark) for mark in marks], list[Stamps]()
        self._line = 1  # the next
        self._rows = _LineNumbers()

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
