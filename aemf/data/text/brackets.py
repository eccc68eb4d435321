"""A matrix as MATLAB writes it, ``name = [ ...; ... ];``. It is read and never run."""

import re

from aemf.base.errors import AemfError
from aemf.data.cells import COMMENT
from aemf.data.text.encoding import Line

_OPENING = re.compile(r"\s*+(?:[\w.]++\s*+=\s*+)?\[\s*(?=$|[-+.\d%]|nan)", re.I)
_CLOSING = re.compile(r"\][;,'\s]*+(%.*)?$")
#: The lines at either end in which the brackets are sought.
_REACH = 1000


def is_matrix(lines: list[Line]) -> bool:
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
