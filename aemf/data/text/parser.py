"""Parse a block of regular lines with pandas' compiled parser, or say that it is not regular."""

import io
import re
from typing import Any, NamedTuple

import numpy as np

from aemf.base.types import Array
from aemf.data.cells import (
    LONGEST,
    Column,
    Stamps,
    is_written_time,
    numbers_among,
)
from aemf.data.table import Request
from aemf.data.text.sheet import Sheet

#: Besides the delimiter, the characters that can change how a line is split.
_STRUCTURE = b'\n\r"\0'
_COMMENT = re.compile(rb'\n[ \t"]*(?:[#%]|//)')
#: All that a block of aligned columns may hold.
_ALIGNED = b'0123456789+-.,eE" \t\r\n'
_SWAPPED_MARKS = bytes.maketrans(b".,", b",.")
_EMPTY_ROW = re.compile(rb'\n[,;|\t "\r]*\n')
_BLANKS = ["", "nan", "NaN", "NAN", "NA", "N/A", "null"]


class ParsedRows(NamedTuple):
    """Some rows of the picked columns."""

    numbers: list[Array]
    #: Of a long table, as a `pandas.Categorical`.
    names: Any = None
    stamps: Stamps | None = None


class Roles(NamedTuple):
    """Which of the picked columns are which, by their order."""

    numbers: list[int]
    names: int | None
    stamps: int | None

    @classmethod
    def of(cls, samples: list[Column], request: Request) -> "Roles":
        has_time = len(samples) > len(request.signals)
        stamps = len(samples) - 1 if has_time and is_written_time(samples[-1].cells) else None
        names = 1 if request.is_long else None
        return cls([i for i in range(len(samples)) if i not in (names, stamps)], names, stamps)


class BlockParser:
    """`marks` has the decimal mark of each column of numbers."""

    def __init__(self, sheet: Sheet, roles: Roles, marks: list[str | None], encoding: str) -> None:
        self._dialect, self._layout, self._marks = sheet.dialect, sheet.layout, set(marks)
        picked, self._encoding = sheet.layout.picked, encoding
        self._numbers = [picked[i] for i in roles.numbers]
        self._names, self._stamps = (None if i is None else picked[i] for i in roles[1:])
        self._delimiter = self._dialect.delimiter.encode()
        self._others = bytes(set(range(256)) - set(_STRUCTURE + self._delimiter))
        #: Whether a long table's values have been seen to hold words.
        self._has_words = False
        self.is_usable = not (
            self._dialect.needs_rewriting
            or {".", ","} <= self._marks
            or self._dialect.delimiter in self._marks
            or {self._names, self._stamps} & set(self._numbers)
            or self._names is not None
            and self._names == self._stamps
        )

    def parse(self, block: bytes) -> ParsedRows | None:
        """With a value for every line; or None."""
        lines = self._alike_lines(block)
        if not lines:
            return None
        has_words = self._has_words
        try:
            plain = block.translate(_SWAPPED_MARKS) if "," in self._marks else block
            frame = self._parsed(plain, has_words)
        except (ValueError, OverflowError):
            if self._names is None or has_words:
                return None
            self._has_words = True
            return self.parse(block)
        if len(frame) != lines or not self._is_full(frame):
            return None
        numbers = [_as_numbers(frame[place].to_numpy()) for place in self._numbers]
        if not all(np.isfinite(column).all() for column in numbers):
            may_be_empty = np.isnan(numbers).all(0).any() and _EMPTY_ROW.search(b"\n" + block)
            if may_be_empty or (self._names is None and np.isinf(numbers).any()):
                return None
        names = None if self._names is None else self._as_names(frame[self._names].array)
        if names is not None and self._layout.names[self._names or 0] in names.categories:
            return None  # the header again
        if self._stamps is None:
            return ParsedRows(numbers, names)
        stamps = self._as_stamps(frame[self._stamps].to_numpy())
        return None if stamps is None else ParsedRows(numbers, names, stamps)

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
        if skeleton != first * lines or re.search(rb'["\r\0]', plain):
            return 0
        if _has_a_comment(block):
            return 0
        cells, layout = plain.count(self._delimiter) + 1, self._layout
        if cells == layout.width + 1:  # only a delimiter that ends each line may be left over
            end = self._delimiter + (b"\r\n" if b"\r" in first else b"\n")
            return lines if block.count(end) == lines else 0
        return lines if self._fits(cells) else 0

    def _parsed(self, block: bytes, has_words: bool) -> Any:
        import pandas as pd

        picked, aligned = self._layout.picked, self._delimiter == b" "
        options: dict[str, Any] = {"sep": r"\s+"}
        if not aligned:
            delimiter = self._delimiter.translate(_SWAPPED_MARKS if "," in self._marks else None)
            options = {"sep": delimiter.decode(), "usecols": sorted(set(picked))}
        if not is_exact():
            options["float_precision"] = "round_trip"
        kinds: dict[int | None, Any] = dict.fromkeys(self._numbers, float)
        kinds |= {self._names: "category", self._stamps: f"S{LONGEST}"}
        kinds |= {self._numbers[0]: f"S{LONGEST}"} if has_words else {}
        kinds.pop(None, None)
        return pd.read_csv(
            io.BytesIO(block),
            header=None,
            dtype=kinds,
            keep_default_na=False,
            na_values=dict.fromkeys(self._numbers, _BLANKS),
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

    def _as_names(self, names: Any) -> Any:
        """As the file spells them."""
        swap = _SWAPPED_MARKS if "," in self._marks else None
        spelt = (name.encode("latin-1").translate(swap) for name in names.categories)
        return names.rename_categories([name.decode(self._encoding, "replace") for name in spelt])

    def _as_stamps(self, cells: Array) -> Stamps | None:
        characters = np.asarray(cells, f"S{LONGEST}").view(np.uint8).reshape(-1, LONGEST)
        width = len(np.trim_zeros(characters.max(0), "b"))
        if width == LONGEST or not characters[:, 0].all():
            return None
        characters = np.ascontiguousarray(characters[:, :width])
        if "," in self._marks:
            characters = np.frombuffer(_SWAPPED_MARKS, np.uint8)[characters]
        return Stamps.of_bytes(characters.view(f"S{width}")[:, 0])


def is_exact() -> bool:
    """Before pandas 3.1, its fast parser errs in the last digit; its exact one holds the GIL."""
    import pandas as pd

    return tuple(map(int, re.findall(r"\d+", pd.__version__)[:2])) >= (3, 1)


def _has_a_comment(block: bytes) -> bool:
    """A search is slow, so the lines' first characters are asked first."""
    if not any(mark in block for mark in (b"#", b"%", b"/")):
        return False
    characters = np.frombuffer(block, np.uint8)
    starts = characters[1:][characters[:-1] == ord("\n")].tobytes() + block[:1]
    return any(first in starts for first in b' \t"#%/') and bool(_COMMENT.search(b"\n" + block))


def _as_numbers(cells: Array) -> Array:
    """Of floats, or of texts. Each different word among those is read once."""
    import pandas as pd

    if cells.dtype == float:
        return cells
    texts, values = np.asarray(cells, f"S{LONGEST}"), np.empty(len(cells))
    characters = texts.view(np.uint8).reshape(-1, LONGEST)
    is_word = (characters[:, 0] >= ord("A")) | (characters[:, 0] == 0)
    try:
        if b"_" in texts[~is_word].tobytes():  # NumPy would read 1_000
            raise ValueError
        values[~is_word] = texts[~is_word].astype(float)
    except ValueError:
        is_word[:] = True
    codes, words = pd.factorize(texts[is_word].astype(object))
    words = [word.decode("latin-1") for word in words]
    values[is_word] = numbers_among(Column("", words, range(len(words))), ".")[codes]
    return values
