"""Find the header, the units and the data among a sheet's rows, and pick columns."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from aemf.base.errors import AemfError, quoted
from aemf.data.cells import BLANKS, COMMENT, Column, is_value
from aemf.data.table import (
    Key,
    MissingColumn,
    NoNumbers,
    locate,
    matches,
    plain_name,
    refuse_a_long_table,
)

Row = tuple[int, list]  # its line in the file, and its cells

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|avg|min|max|count|summe|gesamt)\W*")
#: The rows among which the header is sought, and those that show how wide the data is.
_HEADER_SEARCH, _ROWS_FOR_THE_WIDTH = 2000, 100
#: The skipped rows of each kind that are remembered.
_LISTED = 9
#: What a board prints as it boots, if it is on the header's line.
_NOISE = re.compile(r"^.*[\x00-\x08\ufffd]")


@dataclass(frozen=True)
class Layout:
    names: list[str]
    picked: list[int]
    #: The place of the first row of data, among the rows that the layout was found in.
    start: int
    #: A row of data has `needed` cells at least, and nothing beyond `width`. Most have `cells`.
    needed: int
    width: int
    cells: int
    header: list[Any] | None
    titles: list[list[Any]]
    units: list[list[str]]
    #: The lines above the data, by their kind.
    skipped: dict[str, list[int]]

    @property
    def names_of_the_data(self) -> list[str]:
        """Without the settings that an instrument puts beyond the data."""
        return [name.strip() for name in self.names[: self.cells]]


def layout_of(all_rows: list[Row], keys: Sequence[Key]) -> Layout:
    """From all rows of a sheet, or from its first and last."""
    places = [place for place, (_, cells) in enumerate(all_rows) if is_filled(cells)]
    rows = [all_rows[place] for place in places]
    plain = [cells for _, cells in rows if not is_comment(cells)]
    later = plain[len(plain) // 2 :][:_ROWS_FOR_THE_WIDTH]
    counts = [sum(map(is_value, cells)) for cells in later]
    usual = Counter(counts)
    values = max((count for count in usual if count), key=lambda count: usual[count], default=0)
    if not values:
        raise NoNumbers("it holds no rows of numbers.")
    data = [cells for cells, count in zip(later, counts) if count == values]
    top, names = _header(rows, keys, values, _first_like(data, rows, values))
    longest = max(map(len, data))
    names = names or [""] * longest
    if len(names) > longest == sum(map(bool, names)):
        names = [name for name in names if name]  # a header padded with tabs
    try:
        picked = [locate(key, names) for key in keys]
    except MissingColumn:
        columns = zip_longest(*(cells for _, cells in rows[top + 1 :]))
        refuse_a_long_table(keys, zip(names, columns))
        raise
    needed = min(max(i for i, cell in enumerate(cells) if is_value(cell)) for cells in data) + 1
    first = next(
        (
            i
            for i in range(top + 1, len(rows))
            if _is_data(rows[i][1], picked, values, top, longest)
        ),
        None,
    )
    units = [_names(cells) for _, cells in rows[top + 1 : first]]
    width = max(len(names), needed) if top < 0 else _header_width(names, data, units)
    if first is None:
        raise AemfError("it holds no rows of numbers below its header.")
    titles = rows[: max(top, 0)]
    return Layout(
        names=names,
        picked=picked,
        start=places[first],
        needed=needed,
        width=width,
        cells=_cells_of_the_data(names, [cells for cells, n in zip(later, counts) if n], units),
        header=rows[top][1] if top >= 0 else None,
        titles=[cells for _, cells in rows[: first if top < 0 else top]],
        units=units,
        skipped={
            "title": [number for number, _ in titles],
            "units or title": [number for number, _ in rows[top + 1 : first]],
        },
    )


class Body:
    """Sorts the rows from the first of data on. They may come a few at a time."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.skipped = {kind: lines[:_LISTED] for kind, lines in layout.skipped.items() if lines}
        #: The different comments that begin with an instrument's ``Delta_X``.
        self.settings: set[tuple[str, ...]] = set()
        self._maybe_footer: list[Row] = []
        self._has_data = False

    def take(self, rows: list[Row]) -> list[Row]:
        """Those of data. Any that would be a footer, if no data followed, are held back."""
        end = len(rows)
        while end and (not is_filled(rows[end - 1][1]) or is_footer(rows[end - 1][1])):
            end -= 1
        kept = self.data_follows() + self._data_among(rows[:end]) if end else []
        self._maybe_footer += rows[end:]
        return kept

    def data_follows(self) -> list[Row]:
        """The data among the rows that were held back."""
        held, self._maybe_footer, self._has_data = self._maybe_footer, [], True
        return self._data_among(held)

    def finish(self, notes: list[str]) -> None:
        """List the rows that were passed over."""
        if not self._has_data:
            raise AemfError("it holds no rows of numbers below its header.")
        for number, cells in self._maybe_footer:
            if is_filled(cells):
                self._skip("footer", number)
        notes += [
            f"Skipped as {kind}: row {quoted(lines, _LISTED - 1).removesuffix('.')}."
            for kind, lines in self.skipped.items()
        ]

    def _data_among(self, rows: list[Row]) -> list[Row]:
        layout, kept = self._layout, []
        for number, cells in rows:
            if not is_filled(cells):
                self._skip("empty", number)
            elif is_comment(cells):
                self._skip("comment", number)
                if cells[0] == "#Delta_X":
                    self.settings.add(tuple(cells))
            elif cells == layout.header:
                self._skip("repeated header", number)
            elif len(cells) < layout.needed or is_filled(cells[layout.width :]):
                raise AemfError(
                    f"row {number} has {len(cells)} cells where {layout.width} are expected: "
                    f"{quoted((str(cell)[:40] for cell in cells), 8)}. "
                    "It is cut short or holds a stray delimiter; correct it."
                )
            else:
                kept.append((number, cells))
        return kept

    def _skip(self, kind: str, number: int) -> None:
        if len(self.skipped.setdefault(kind, [])) < _LISTED:
            self.skipped[kind].append(number)


def columns_of(layout: Layout, rows: list[Row]) -> list[Column]:
    """The picked columns of some rows of data."""
    lines = [number for number, _ in rows]
    units = [row for row in reversed(layout.units) if len(row) >= layout.needed]
    return [
        Column(
            layout.names[i].strip() or str(i),
            [cells[i] if i < len(cells) else None for _, cells in rows],
            lines,
            unit=next((row[i] for row in units if len(row) > i), ""),
        )
        for i in layout.picked
    ]


def is_filled(cells: Sequence[Any]) -> bool:
    return any(cell is not None and (not isinstance(cell, str) or cell.strip()) for cell in cells)


def is_comment(cells: Sequence[Any]) -> bool:
    return bool(cells) and isinstance(cells[0], str) and bool(COMMENT.match(cells[0]))


def _names(cells: Sequence[Any]) -> list[str]:
    names = ["" if cell is None else str(cell) for cell in cells]
    first = _NOISE.sub("", names[0]) if "\0" in names[0] else names[0]
    return [first.lstrip("#%/ \t") if is_comment(names) else first, *names[1:]]


def _first_like(data: list[list[Any]], rows: list[Row], values: int) -> int:
    """The first row with so many values, and no text where the data has only values."""
    numeric = [i for i, cells in enumerate(zip(*data)) if all(map(is_value, cells))]

    def is_alike(cells: Sequence[Any]) -> bool:
        own = [cells[i] for i in numeric if i < len(cells)]
        has_text = any(not is_value(cell) and plain_name(cell) not in BLANKS for cell in own)
        return not is_comment(cells) and sum(map(is_value, cells)) >= values and not has_text

    return next((i for i, (_, cells) in enumerate(rows[:_HEADER_SEARCH]) if is_alike(cells)), 0)


def _header(rows: list[Row], keys: Sequence[Key], values: int, first: int) -> tuple[int, list[str]]:
    """The header's index, or -1, and its names. `first` is that of the first row of data."""
    head = rows[:_HEADER_SEARCH]
    wanted = [key for key in keys if isinstance(key, str)]
    texts = [
        i
        for i, (_, c) in enumerate(head)
        if i < first or sum(map(is_value, c)) < max(1, values / 2)
    ]
    hits = {i: sum(bool(matches(key, _names(head[i][1]))) for key in wanted) for i in texts}
    # Among equals: a row with a name for each value, a row that is no comment, the one nearest.
    wide = [i for i in texts if i < first and _count_of_names(head[i][1]) >= values]
    if wanted and any(hits.values()):
        top = max(
            texts,
            key=lambda i: (
                hits[i],
                i in wide,
                i < first,
                not is_comment(head[i][1]),
                i if i < first else -i,
            ),
        )
        return top, _names(head[top][1])
    if wanted and not wide:
        raise MissingColumn(
            f"it has no header that names {quoted(wanted)}; row {head[0][0]} holds "
            f"{quoted(head[0][1], 8)}. Give columns by position, counted from 0."
        )
    width = len(head[first][1])

    def fits(i: int) -> bool:
        names = _names(head[i][1])
        below = [_names(cells) for _, cells in head[i + 1 : first]]
        return len(names) == width or (len(names) > width and _are_settings(names, width, below))

    fitting = [i for i in wide if fits(i)] or (wide if wanted else [])
    if not fitting:
        return -1, []
    # An instrument's settings may have as many cells. Between header and data, no row has a value.
    settings = [i for i in range(first) if any(map(is_value, head[i][1][:width]))]
    names_only = [i for i in fitting if i not in settings]
    top = next((i for i in names_only if i > max(settings, default=-1)), fitting[0])
    return top, _names(head[top][1])


def _count_of_names(cells: Sequence[Any]) -> int:
    """An empty cell before the others counts too: pandas and R leave their index unnamed."""
    names = _names(cells)
    named = sum(map(bool, names))
    return named + 1 if named and not names[0] else named


def _are_settings(names: list[str], width: int, below: list[list[str]]) -> bool:
    """Of the names beyond the data. An instrument puts settings there, and LabVIEW its comments."""

    def is_setting(place: int) -> bool:
        has_value = any(is_value(row[place]) for row in below if len(row) > place)
        return has_value or "=" in names[place] or plain_name(names[place]) in ("", "comment")

    return all(map(is_setting, range(width, len(names))))


def _cells_of_the_data(names: list[str], data: list[list[Any]], units: list[list[str]]) -> int:
    """A named column counts even if it is empty here, as a rare signal's is among merged rows."""
    filled = max(max(i for i, cell in enumerate(cells) if is_filled([cell])) for cells in data) + 1
    return filled if _are_settings(names, filled, units) else len(names)


def _header_width(names: list[str], data: list[list[Any]], units: list[list[str]]) -> int:
    longest = min(max(i for i, cell in enumerate(cells) if is_filled([cell])) for cells in data) + 1
    if longest > len(names) or not _are_settings(names, max(map(len, data)), units):
        raise AemfError(
            f"the header has {len(names)} names, {quoted(names, 8)}, but the rows have {longest} "
            "cells, so it is unclear which is which. Quote names and numbers that hold the "
            "delimiter, or give columns by position."
        )
    return len(names)


def _is_data(cells: Sequence[Any], picked: list[int], values: int, top: int, width: int) -> bool:
    if is_comment(cells):
        return False
    own = [cells[i] for i in picked if i < len(cells)]
    found = sum(map(is_value, cells[: width if top >= 0 else None]))
    if top < 0:  # a title may hold a number too
        return found >= values or (found > 0 and len(cells) >= values > 2)
    blank = all(plain_name(cell) in BLANKS - {"", "-", "--"} for cell in own)
    return any(map(is_value, own)) or found > values / 2 or (blank and bool(own))


def is_footer(cells: Sequence[Any]) -> bool:
    """Whether a row would be no data, if it came last."""
    if is_comment(cells) or any(
        isinstance(c, str) and _SUMMARY.fullmatch(plain_name(c)) for c in cells[:1]
    ):
        return True
    return not any(map(is_value, cells)) and any(plain_name(cell) not in BLANKS for cell in cells)
