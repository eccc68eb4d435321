"""Find the header, the units and the data among a sheet's rows, and pick columns."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from aemf.base.errors import AemfError, quoted
from aemf.data.cells import BLANKS, Column, is_value, plain_name
from aemf.data.text import COMMENT, Row

Key = str | int
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\]|\s/\s.*)$")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|avg|min|max|count|summe|gesamt)\W*")
_HEADER_SEARCH = 2000


class MissingColumn(AemfError):
    """A wanted column is not there."""


def locate(key: Key, names: Sequence[str]) -> int:
    """A column by position, or by name: exact, then in any case, then without its unit."""
    if not isinstance(key, str):
        if not 0 <= key < len(names):
            raise MissingColumn(f"there is no column {key}: it has {len(names)}, counted from 0.")
        return key
    found = _matches(key, names)
    if not found:
        raise MissingColumn(f"there is no column {key!r}. It has {quoted(filter(None, names))}.")
    if len(found) > 1:
        raise AemfError(
            f"columns {found} (counted from 0) all match {key!r}. Rename one, or give its position."
        )
    return found[0]


def _matches(key: str, names: Sequence[str]) -> list[int]:
    forms = (
        str.strip,
        plain_name,
        lambda name: plain_name(name).replace("_", " ").replace(" ", ""),
    )
    for bare in (False, True):
        for form in forms:
            found = [
                i
                for i, name in enumerate(names)
                if form(_UNIT.sub("", name) if bare else name) == form(key)
            ]
            if found:
                return found
    return []


def columns(rows: list[Row], keys: Sequence[Key], notes: list[str]) -> list[Column]:
    """The wanted columns. Every row that is passed over, unless empty, is listed in `notes`."""
    empty = [number for number, cells in rows if not _filled(cells)]
    rows = [row for row in rows if _filled(row[1])]
    tail = [cells for _, cells in rows[len(rows) // 2 :][:200] if not _is_comment(cells)]
    usual = Counter(sum(map(is_value, cells)) for cells in tail)
    values = max((count for count in usual if count), key=lambda count: usual[count], default=0)
    if not values:
        raise MissingColumn("it holds no rows of numbers.")
    top, names = _header(rows, keys, values)
    data = [cells for cells in tail if sum(map(is_value, cells)) == values]
    names = names or [""] * max(map(len, data))
    if len(names) > max(map(len, data)) == sum(map(bool, names)):
        names = [name for name in names if name]  # a header padded with tabs
    picked = [locate(key, names) for key in keys]
    needed = min(max(i for i, cell in enumerate(cells) if is_value(cell)) for cells in data) + 1
    width = max(len(names), needed) if top < 0 else _header_width(names, data)

    skipped = {"title": [number for number, _ in rows[: max(top, 0)]]}
    body = rows[top + 1 :]
    lead = next(
        (i for i, (_, cells) in enumerate(body) if _is_data(cells, picked, values, top)), len(body)
    )
    last = next((i for i in range(len(body), lead, -1) if not _is_footer(body[i - 1][1])), lead)
    units = [_names(cells) for _, cells in body[:lead]]
    skipped["units or title"], skipped["footer"] = (
        [n for n, _ in part] for part in (body[:lead], body[last:])
    )
    kept = []
    for number, cells in body[lead:last]:
        if _is_comment(cells):
            skipped.setdefault("comment", []).append(number)
        elif top >= 0 and cells == rows[top][1]:
            skipped.setdefault("repeated header", []).append(number)
        elif len(cells) < needed or (len(cells) > width and _filled(cells[width:])):
            raise AemfError(
                f"row {number} has {len(cells)} cells where {width} are expected: "
                f"{quoted(cells, 8)}. It is cut short or holds a stray delimiter; correct it."
            )
        else:
            kept.append((number, cells))
    if not kept:
        raise AemfError("it holds no rows of numbers below its header.")
    skipped["empty"] = [number for number in empty if kept[0][0] < number < kept[-1][0]]
    notes += [
        f"Skipped as {kind}: row {quoted(found, 8)}." for kind, found in skipped.items() if found
    ]
    lines = [number for number, _ in kept]
    return [
        Column(
            names[i].strip() or str(i),
            [cells[i] if i < len(cells) else None for _, cells in kept],
            lines,
            next((row[i] for row in reversed(units) if len(row) > i and len(row) >= needed), ""),
        )
        for i in picked
    ]


def _filled(cells: Sequence[Any]) -> bool:
    return any(cell is not None and (not isinstance(cell, str) or cell.strip()) for cell in cells)


def _is_comment(cells: Sequence[Any]) -> bool:
    return isinstance(cells[0], str) and bool(COMMENT.match(cells[0]))


def _names(cells: Sequence[Any]) -> list[str]:
    names = ["" if cell is None else str(cell) for cell in cells]
    return [names[0].lstrip("#%/ \t") if _is_comment(names) else names[0], *names[1:]]


def _header(rows: list[Row], keys: Sequence[Key], values: int) -> tuple[int, list[str]]:
    """The header's index, or -1, and its names."""
    head = rows[:_HEADER_SEARCH]
    first = next(
        (
            i
            for i, (_, c) in enumerate(head)
            if not _is_comment(c) and sum(map(is_value, c)) >= values
        ),
        0,
    )
    wanted = [key for key in keys if isinstance(key, str)]
    texts = [
        i
        for i, (_, c) in enumerate(head)
        if i < first or sum(map(is_value, c)) < max(1, values / 2)
    ]
    hits = {i: sum(bool(_matches(key, _names(head[i][1]))) for key in wanted) for i in texts}
    # Among equals: a row with a name for each value, a row that is no comment, the one nearest.
    wide = [i for i in texts if i < first and sum(map(bool, _names(head[i][1]))) >= values]
    if wanted and any(hits.values()):
        top = max(
            texts,
            key=lambda i: (
                hits[i],
                i in wide,
                i < first,
                not _is_comment(head[i][1]),
                i if i < first else -i,
            ),
        )
        return top, _names(head[top][1])
    if wanted and not wide:
        raise MissingColumn(
            f"it has no header that names {quoted(wanted)}; row {head[0][0]} holds "
            f"{quoted(head[0][1], 8)}. Give columns by position, counted from 0."
        )
    fitting = [i for i in wide if len(head[i][1]) == len(head[first][1])] or (
        wide if wanted else []
    )
    return (fitting[0], _names(head[fitting[0]][1])) if fitting else (-1, [])


def _header_width(names: list[str], data: list[list[Any]]) -> int:
    longest = min(max(i for i, cell in enumerate(cells) if _filled([cell])) for cells in data) + 1
    if (
        len(names) > max(map(len, data))
        and _filled(names[max(map(len, data)) :])
        or longest > len(names)
    ):
        raise AemfError(
            f"the header has {len(names)} names, {quoted(names, 8)}, but the rows have {longest} "
            "cells, so it is unclear which is which. Quote names and numbers that hold the "
            "delimiter, or give columns by position."
        )
    return len(names)


def _is_data(cells: Sequence[Any], picked: list[int], values: int, top: int) -> bool:
    if _is_comment(cells):
        return False
    own = [cells[i] for i in picked if i < len(cells)]
    found = sum(map(is_value, cells))
    if top < 0:  # a title may hold a number too
        return found >= values or (found > 0 and len(cells) >= values > 2)
    blank = all(plain_name(cell) in BLANKS - {"", "-", "--"} for cell in own)
    return any(map(is_value, own)) or found > values / 2 or (blank and bool(own))


def _is_footer(cells: Sequence[Any]) -> bool:
    if _is_comment(cells) or any(
        isinstance(c, str) and _SUMMARY.fullmatch(plain_name(c)) for c in cells[:1]
    ):
        return True
    return not any(map(is_value, cells)) and any(plain_name(cell) not in BLANKS for cell in cells)
