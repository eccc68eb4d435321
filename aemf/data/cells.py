"""The cells of a log's column, and their reading as numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, NamedTuple, Protocol

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array

#: No stamp has more characters, and no fraction more digits that count.
LONGEST, _FRACTION_DIGITS = 64, 9
_ZERO, _COLON, _POINT, _COMMA = b"0:.,"
#: Rows that are split at once.
_CHUNK = 2**16

COMMENT = re.compile(r"\s*(#(?![A-Z/]+[!?A0])|%|//)")  # but not a spreadsheet's #N/A or #DIV/0!
BLANKS = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "nat", "<na>"}
BLANKS |= {"unavailable", "unknown"}
_SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0, "yes": 1.0, "no": 0.0}


class Stamps(NamedTuple):
    """Written times. Their seconds are read all at once; the rest changes only once a minute."""

    seconds: Array  # of each row; 0 where they stay in the text
    changes: Array  # the rows at which the rest is new
    texts: list[str]  # the rest at those rows, with zero seconds

    @classmethod
    def of(cls, cells: Sequence[Any]) -> "Stamps":
        """From anything that prints as a stamp."""
        parts = []
        for first in range(0, len(cells), _CHUNK):
            texts = [str(cell).strip()[:LONGEST].encode() for cell in cells[first : first + _CHUNK]]
            parts.append(cls.of_bytes(np.array(texts, "S")))
        return cls.joined(parts)

    @classmethod
    def of_bytes(cls, cells: Array) -> "Stamps":
        width = cells.itemsize + len(":00:00.")
        texts = cells.astype(f"S{width}")
        characters, seconds = texts.view(np.uint8).reshape(-1, width), np.zeros(len(texts))
        colons = (characters == _COLON).argmax(1)
        places = np.flatnonzero(np.bincount(colons))
        for place in places:
            rows = slice(None) if len(places) == 1 else np.flatnonzero(colons == place)
            field = characters[rows, place + 3 :].T.copy()
            seconds[rows] = _taken_out(field)
            characters[rows, place + 3 :] = field.T
        changes = np.flatnonzero(np.r_[True, texts[1:] != texts[:-1]])
        return cls(seconds, changes, [text.decode(errors="replace") for text in texts[changes]])

    @classmethod
    def joined(cls, parts: Sequence["Stamps"]) -> "Stamps":
        firsts = np.cumsum([0, *(len(part.seconds) for part in parts)])
        return cls(
            np.concatenate([part.seconds for part in parts]),
            np.concatenate([first + part.changes for first, part in zip(firsts, parts)]),
            [text for part in parts for text in part.texts],
        )


def _taken_out(field: Array) -> Array:
    """The value of ``:SS.fff``, whose digits are set to zero. `field` is ``(characters, rows)``."""
    digits = field - _ZERO  # any other character wraps around to 10 or more
    found = (field[0] == _COLON) & (digits[1] < 6) & (digits[2] < 10) & (digits[3] >= 10)
    whole, fraction = np.where(found, 10.0 * digits[1] + digits[2], 0), np.zeros(len(found))
    field[1:3, found] = _ZERO
    found &= (field[3] == _POINT) | (field[3] == _COMMA)
    for place in range(4, len(field)):
        found &= digits[place] < 10
        if not found.any():
            break
        if place < 4 + _FRACTION_DIGITS:
            fraction += found * digits[place] * 10.0 ** (_FRACTION_DIGITS + 3 - place)
        np.putmask(field[place], found, _ZERO)
    return whole + fraction / 10**_FRACTION_DIGITS


_SWITCHES |= {"wahr": 1.0, "falsch": 0.0, "vrai": 1.0, "faux": 0.0}
_LONGEST_VALUE = 400
_SPACES = " '’\u00a0\u202f\u2009"


def _number(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+|\d+)"
    return re.compile(
        rf"[+-]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[ed][+-]?\d+)?", re.A | re.I
    )


_NUMBER = {".": _number(".", ","), ",": _number(",", ".")}
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_MIDDLE_OF_A_DATE = r"(?:\d{1,3}|[^\W\d_]{2,3})"  # but not the "25e" of 1.25e-06
DATE = rf"\d{{1,4}}[-/.]{_MIDDLE_OF_A_DATE}[-/.]\d{{1,4}}"
DATE += rf"|(?:\d\d? {_MONTH}|{_MONTH} \d\d?),? \d{{4}}"
_WRITTEN = re.compile(rf"\d:\d|^\s*(?!\d+\.\d{{3}}\.)({DATE})")  # but not 1.234.567
_MOMENT = re.compile(rf"(({DATE})[T ,]*)?(\d+:\d\d[\d:.,]*)?( ?([AP]M|Z|UTC|[+-][\d:]+))?", re.I)


def tidy(cell: str) -> str:
    """A cell without padding, a spreadsheet's text marks, or a typographic minus."""
    cell = cell.strip().removeprefix("'").replace("\u2212", "-")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def is_value(cell: Any) -> bool:
    """Whether a cell holds a number, a switch or a time, and not text or nothing."""
    if not isinstance(cell, str):
        return cell is not None
    cell = tidy(cell)
    if len(cell) > _LONGEST_VALUE:
        return False
    if any(pattern.fullmatch(cell) for pattern in _NUMBER.values()) or cell.lower() in _SWITCHES:
        return True
    moment = _MOMENT.fullmatch(cell)
    return moment is not None and bool(moment[1] or moment[3])


def is_written_time(cells: Any) -> bool:
    """Whether a column holds dates or times of day, and not numbers."""
    first = (cells[i] for i in range(min(len(cells), 3)))
    return any(_WRITTEN.search(str(cell)[:100]) for cell in first)


class RowNumbers(Protocol):
    def __getitem__(self, index: int, /) -> int: ...


@dataclass(frozen=True)
class _Picked:
    """Some entries of a sequence. They are looked up only if a message needs one."""

    whole: Any
    places: Array

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, index: int) -> Any:
        return self.whole[int(self.places[index])]


@dataclass(frozen=True)
class Column:
    """One column, with what a message needs to point at a cell."""

    name: str
    cells: Any  # a list, or an array
    rows: RowNumbers  # in the file, from 1
    unit: str = ""  # what stands in a row of units
    #: The part of the name that may state a unit, if that is not all of it.
    header: str | None = None
    #: Of a time column, if the kind of file settles it.
    seconds_per_unit: float | None = None
    #: The cells' values, if they have been read already.
    parsed: Array | Stamps | None = None

    def at(self, places: Array) -> "Column":
        """Some of its rows. Stamps that were parsed are not kept."""
        is_read = self.parsed is not None
        cells: Any = _Picked(self.cells, places)
        if not is_read and isinstance(self.cells, np.ndarray):
            cells = self.cells[places]
        parsed = self.parsed[places] if isinstance(self.parsed, np.ndarray) else None
        return replace(self, cells=cells, rows=_Picked(self.rows, places), parsed=parsed)

    def problem(self, index: int, what: str) -> AemfError:
        """An error about one cell."""
        cell = self.cells[index]
        shown = repr(cell[:40]) if isinstance(cell, str) else str(cell)
        return AemfError(f"row {self.rows[index]}, column {self.name!r}: {shown} {what}")


def decimal_marks(cells: Sequence[Any]) -> dict[str, int]:
    """For each decimal mark that some cell proves, the first such cell."""
    found: dict[str, int] = {}
    for index, cell in enumerate(cells):
        if isinstance(cell, str) and ("," in cell or ("." in cell and "." not in found)):
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(tidy(cell))]
            if len(fits) == 1:
                found.setdefault(fits[0], index)
    return found


def mixed_marks(column: Column, index: int, other_row: int) -> AemfError:
    return column.problem(index, f"has another decimal mark than row {other_row}. Use one mark.")


def numbers(column: Column, decimal: str | None, usual: str | None) -> Array:
    """The column as floats, NaN where blank.

    `decimal` is the user's choice of mark. `usual` is what the rest of the file suggests, and
    settles a cell such as ``1,234`` only if its own column does not.
    """
    cells = column.cells
    if isinstance(column.parsed, np.ndarray):
        return column.parsed
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf":
        return cells.astype(float)
    if decimal is None:
        marks = decimal_marks(cells)
        if len(marks) == 2:
            first, second = sorted(marks.values())
            raise mixed_marks(column, second, column.rows[first])
        decimal = next(iter(marks), usual)
    if (
        decimal == "."
        and all(isinstance(cell, str) for cell in cells)
        and "_" not in "".join(cells)
    ):
        try:
            return np.array(cells, float)
        except ValueError:
            pass  # find the cell, or read it the slow way
    return np.array([_read(column, index, decimal) for index in range(len(cells))])


def numbers_among(column: Column, decimal: str | None) -> Array:
    """Of a long table's texts, among which other signals have words. Those are read as infinite."""

    def value(index: int, cell: str | None) -> float:
        try:
            if decimal == "." and cell and "_" not in cell:
                return float(cell)
        except ValueError:
            pass  # read it the slow way
        try:
            return _read(column, index, decimal)
        except AemfError:
            return np.inf

    return np.fromiter(map(value, range(len(column.cells)), column.cells), float)


def _read(column: Column, index: int, decimal: str | None) -> float:
    cell = column.cells[index]
    if cell is None or isinstance(
        cell, int | float | Decimal | np.integer | np.floating | np.bool_
    ):
        return np.nan if cell is None else float(str(cell) if type(cell) is int else cell)
    text = tidy(str(cell)).lower()
    if text in BLANKS or text in _SWITCHES:
        return _SWITCHES.get(text, np.nan)
    if re.fullmatch(r"[+-]?(inf|infinity|nan)", text):
        return float(text)
    if decimal is None and ("," in text or "." in text) and _NUMBER["."].fullmatch(text):
        raise column.problem(
            index, "may have a decimal mark or a thousands separator. Give decimal as '.' or ','."
        )
    mark = decimal or "."
    if not _NUMBER[mark].fullmatch(text):
        raise column.problem(index, "is not a number. Correct the cell, or remove the row.")
    return float(re.sub(rf"[^\d{mark}ed+-]", "", text).replace(",", ".").replace("d", "e"))
