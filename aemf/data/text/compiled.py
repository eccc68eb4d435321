"""A block of lines through pandas' compiled parser, if it is sure to give what the rules would."""

import io
import re
import warnings
from typing import Any

import numpy as np

from aemf.base.types import Array
from aemf.data.cells import LONGEST, Stamps
from aemf.data.layout import Layout
from aemf.data.text.dialect import Dialect

#: Besides the delimiter, the characters that can change how a line is split, or make it a comment.
_STRUCTURE = b'\n\r"#%/\0'
#: All that a block of aligned columns may hold.
_ALIGNED = b'0123456789+-.,eE" \t\r\n'
_SWAPPED_MARKS = bytes.maketrans(b".,", b",.")
_EMPTY_ROW = re.compile(rb'\n[,;|\t "\r]*\n')
_BLANKS = ["", "nan", "NaN", "NAN", "NA", "N/A", "null"]


class Parser:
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
