"""Read a text file: whole if it is small, and else block by block."""

import io
import re
from typing import IO

from aemf.base.errors import AemfError
from aemf.data.cells import COMMENT
from aemf.data.layout import Body, columns_of
from aemf.data.table import LogColumns, Request
from aemf.data.text.blocks import TextFile, read_in_blocks
from aemf.data.text.dialect import QUOTED_LINES
from aemf.data.text.encoding import Line, as_plain_text, lines_of
from aemf.data.text.sheet import ROWS_FOR_THE_MARK, Sheet

_OPENING = re.compile(r"\s*+(?:[\w.]++\s*+=\s*+)?\[\s*(?=$|[-+.\d%]|nan)", re.I)
_CLOSING = re.compile(r"\][;,'\s]*+(%.*)?$")
#: The lines at either end in which the brackets are sought.
_REACH = 1000

#: Files up to this size are read whole.
_SMALL = 2**16
#: The first lines of a larger one that show its layout; and more of them, if its title is long.
_HEADS = (100, 2500)
#: The bytes at its end among which the last lines are sought, and the longest line.
_TAIL, _LONGEST_LINE = 2**15, 2**22
#: A matrix in brackets is read whole, up to this size.
_LARGEST_MATRIX = 2**26
#: What the last lines are numbered from, while their true numbers are not known.
_FAR = 10**15


def holds_matrix(lines: list[Line]) -> bool:
    opens = any(_OPENING.match(line) for _, line in lines[:_REACH])
    return opens and any(_CLOSING.search(line) for _, line in lines[-_REACH:])


def unwrapped(lines: list[Line]) -> list[Line]:
    """Each row as a line of its own."""
    named = [number for number, line in lines if _OPENING.match(line) and "=" in line.split("[")[0]]
    if len(named) > 1:
        raise AemfError(f"row {named[1]} starts a second matrix. Save one, with a sample a row.")
    result, inside, carried = [], False, ""
    for number, line in lines:
        if start := _OPENING.match(line):
            line, inside = line[start.end() :], True
        if not inside or COMMENT.match(line):
            result.append((number, line if inside or not line.strip() else _as_comment(line)))
            continue
        line, closed, rest = line.split("%")[0].partition("]")
        if rest.lstrip().startswith("'"):
            raise AemfError(f"row {number}: the matrix is transposed. Save one sample a row.")
        line, inside = carried + line, not closed
        carried = line.split("...")[0] + " " if "..." in line else ""
        if not carried:
            result += [(number, row.replace(",", " ")) for row in line.split(";") if row.strip()]
    return result


def _as_comment(line: str) -> str:
    """A header or title outside the brackets, split by spaces like the rows inside."""
    return "% " + re.sub(
        r"[,;\t]", "  ", COMMENT.sub("", line, count=1) if COMMENT.match(line) else line
    )


def from_text(file: IO[bytes], request: Request, notes: list[str]) -> LogColumns:
    names = [key for key in request.keys if isinstance(key, str)]
    file, encoding = as_plain_text(file, request.encoding, names, notes)
    size = file.seek(0, io.SEEK_END)
    for count in _HEADS if size > _SMALL else ():
        head, head_end = _head(file, count, encoding)
        tail, tail_start = _tail(file, size, encoding)
        if head_end >= tail_start:
            break
        if holds_matrix(head + tail):
            if size > _LARGEST_MATRIX:
                raise AemfError("a matrix in brackets is limited to 64 MiB. Save it as CSV or MAT.")
            break
        try:
            sheet = Sheet.of(head + tail, request)
        except AemfError:
            if count == _HEADS[-1]:
                raise
            continue
        if sheet.rows[sheet.layout.start][0] < len(head) / 2 or count == _HEADS[-1]:
            if request.names_only:
                return LogColumns([], names=sheet.layout.names_of_the_data)
            return read_in_blocks(TextFile(file, encoding, tail_start), sheet, notes)
    file.seek(0)
    return _whole(lines_of(file.read(), encoding), request, notes)


def _whole(lines: list[Line], request: Request, notes: list[str]) -> LogColumns:
    is_matrix = holds_matrix(lines)
    sheet = Sheet.of(unwrapped(lines) if is_matrix else lines, request)
    if request.names_only:
        return LogColumns([], names=sheet.layout.names_of_the_data)
    rows, body = sheet.rows[sheet.layout.start :], Body(sheet.layout)
    if lines[-1][1].strip() and not is_matrix:
        rows = sheet.without_a_cut_end(rows, notes)
    columns = columns_of(sheet.layout, body.take(rows))
    body.finish(notes)
    has_commas = any("," in str(cell) for column in columns for cell in column.cells)
    return sheet.table(columns, body, sheet.usual_mark(has_commas=has_commas), notes)


def _head(file: IO[bytes], count: int, encoding: str) -> tuple[list[Line], int]:
    """The first lines, and where they end."""
    file.seek(0)
    lines = [file.readline(_LONGEST_LINE)]
    while (
        len(lines) < count
        and 0 < len(lines[-1]) < _LONGEST_LINE
        and file.tell() < 4 * _LONGEST_LINE
    ):
        lines.append(file.readline(_LONGEST_LINE))
    if len(lines[-1]) == _LONGEST_LINE:
        raise AemfError(f"row {len(lines)} is longer than 4 MiB. Save one sample a row.")
    return lines_of(b"".join(lines), encoding)[:-1], file.tell()


def _tail(file: IO[bytes], size: int, encoding: str) -> tuple[list[Line], int]:
    """The last lines, and where they begin."""
    reach = _TAIL
    while True:
        file.seek(max(size - reach, 0))
        _, *lines = file.read().split(b"\n")
        if len(lines) > ROWS_FOR_THE_MARK or reach >= min(size, _LONGEST_LINE):
            ends = [b"\n".join(lines[-ROWS_FOR_THE_MARK:][k:]) for k in range(QUOTED_LINES)]
            data = next((end for end in ends if end.count(b'"') % 2 == 0), ends[0])  # not in quotes
            return lines_of(data, encoding, _FAR), size - len(data)
        reach *= 8
