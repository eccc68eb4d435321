"""How a text file's lines are split into cells, those that a board prints included."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from aemf.base.errors import AemfError
from aemf.data.cells import COMMENT, DATE, is_value
from aemf.data.layout import Row, is_footer
from aemf.data.text.encoding import Line
from aemf.data.text.labels import labelled_rows, labels_in

#: The time that the Arduino monitor puts before each line.
STAMP = re.compile(r"(\d\d?:\d\d:\d\d\.\d+) -> ")
_HALF_A_NUMBER = re.compile(r"[+-]|[-+.,\d]+[eE][+-]?")
#: The rows before the last that show what its last cell should look like.
_RECENT = 8

#: The lines in the middle and at the end that show the dialect, and the characters of each.
_PROBES, _PROBE_LENGTH = 20, 20_000
#: The line breaks that a quoted cell may hold.
QUOTED_LINES = 10
_TOKEN = re.compile(
    rf"(?:{DATE})(?: \d+:\S+(?: [AP]M)?|(?!\S))|\d+:\S+ [AP]M"  # a date or a time
    r'|"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?'  # quoted text, or a word with its unit
)


def is_cut_short(last: list[str], before: list[list[str]], allows_blanks: bool) -> bool:
    """Whether a row without a line end is shorter than the rows `before` it say it should be."""
    data = [cells for cells in before if any(map(is_value, cells)) and not is_footer(cells)]
    data = data[-_RECENT:]
    if not data:
        return False
    width = min(max(i for i, cell in enumerate(cells) if is_value(cell)) for cells in data) + 1
    if len(last) < width:
        return True
    cell, earlier = last[width - 1].strip(), [cells[width - 1].strip() for cells in data]
    if len(last) > width:
        return False
    if not cell:
        return not allows_blanks
    if _HALF_A_NUMBER.fullmatch(cell):
        return True
    return _begins_a_held_value(cell, earlier) or _lacks_decimals(cell, earlier)


def _begins_a_held_value(cell: str, earlier: list[str]) -> bool:
    """As 5 does, after 50 and 50."""
    was_held = len(earlier) > 1 and earlier[-1] == earlier[-2]
    return was_held and earlier[-1].startswith(cell) and cell not in earlier


def _lacks_decimals(cell: str, earlier: list[str]) -> bool:
    """As 2.5 does, after 2.25 and 2.50. Only a format of fixed length writes such a last zero."""
    decimals = {_decimals(each) for each in earlier}
    is_fixed = len(decimals) == 1 and any(x.endswith("0") and _decimals(x) > 1 for x in earlier)
    return is_fixed and is_value(cell) and _decimals(cell) < min(decimals)


def _decimals(cell: str) -> int:
    return len(re.split(r"[.,]", cell)[-1]) if re.search(r"[.,]", cell) else 0


@dataclass(frozen=True)
class Dialect:
    delimiter: str  # a space stands for aligned columns
    #: The cells in a row, if they are aligned, or if the first is R's name of the row.
    width: int = 0
    names_rows: bool = False
    #: Whether lines end as MATLAB's do, and begin with the time that a serial monitor adds.
    semicolons: bool = False
    stamped: bool = False
    labels: tuple[str, ...] = ()
    labview: bool = False

    @classmethod
    def of(cls, lines: list[Line]) -> "Dialect":
        """From all of a file's lines, or from its first and last."""
        if lines and (title := re.match(r"LabVIEW Measurement(,?)", lines[0][1])):
            return cls(title[1] or "\t", labview=True)
        filled = [line for _, line in lines if line.strip() and not COMMENT.match(line)]
        middle = filled[len(filled) // 2 :][:_PROBES]
        probe = [line[:_PROBE_LENGTH] for line in middle + filled[-_PROBES:]]
        if labels := labels_in(probe):
            return cls(",", labels=labels)
        if not probe:
            return cls(",")
        stamped = bool(STAMP.match(probe[0]))
        semicolons = probe[0].count(";") == 1 and probe[0].rstrip().endswith(";")
        if stamped:
            probe = [STAMP.sub("", line, count=1) for line in probe]
        if semicolons:
            probe = [line.rstrip().removesuffix(";") for line in probe]
        delimiter = _delimiter(probe)
        width = _aligned_width(probe) if delimiter == " " else len(_cells(probe[0], delimiter))
        names_rows = all(line.startswith('"') for line in probe) and _has_a_short_header(
            filled, delimiter, width
        )
        if stamped:
            width += 1
        return cls(delimiter, width, names_rows, semicolons, stamped)

    @property
    def needs_rewriting(self) -> bool:
        """Whether its lines are more than cells between delimiters."""
        return self.semicolons or self.stamped or bool(self.labels)

    def rows(self, lines: list[Line]) -> list[Row]:
        if self.labels:
            return list(labelled_rows(lines, self.labels))
        if self.labview:
            return [(number, _labview_cells(line, self.delimiter)) for number, line in lines]
        if self.semicolons:
            lines = [(number, line.rstrip().removesuffix(";")) for number, line in lines]
        if self.stamped:
            lines = [(number, _with_stamp_as_cell(line, self.delimiter)) for number, line in lines]
        if self.delimiter == " ":
            rows = _aligned(lines, self.width)
        else:
            rows = list(_delimited(lines, self.delimiter))
        for _, cells in rows if self.names_rows else ():
            if len(cells) == self.width - 1 and not any(map(is_value, cells)):
                cells.insert(0, "")
        return rows


def _delimiter(probe: list[str]) -> str:
    def merit(delimiter: str) -> int:
        return sum(is_value(cell) for line in probe for cell in _cells(line, delimiter))

    delimiter = max((",", "\t", ";", "|", " "), key=merit)
    if delimiter == "\t" and len({len(_cells(line, " ")) for line in probe}) == 1 < len(
        {line.count("\t") for line in probe}
    ):
        return " "  # tabs that pad, and do not count columns
    return delimiter


def _has_a_short_header(lines: list[str], delimiter: str, width: int) -> bool:
    """As R writes it: every name quoted, and none for the rows' own names."""
    names = _cells(lines[0], delimiter)
    return len(names) == width - 1 and lines[0].count('"') == 2 * len(names)


def _labview_cells(line: str, delimiter: str) -> list[str]:
    """Its settings become comments. Each channel may have a column ``X_Value`` of its own."""
    cells = line.split(delimiter)
    if cells[0] == "X_Value":
        return [f"{name} {i}" if i and name == "X_Value" else name for i, name in enumerate(cells)]
    is_setting = cells[0][:1].isalpha() or cells[0].startswith("*")
    return [f"#{cells[0]}", *cells[1:]] if is_setting else cells


def _with_stamp_as_cell(line: str, delimiter: str) -> str:
    stamp = STAMP.match(line)
    if stamp is None:
        return line
    rest = line[stamp.end() :]
    if not rest.strip():
        return ""
    is_header = not any(map(is_value, _cells(rest, delimiter)))
    return ("time" if is_header else stamp[1]) + delimiter + rest


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [token.strip('"') for token in _TOKEN.findall(line)]
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise AemfError(f"the line that starts {line[:40]!r} is not CSV: {error}.") from None


def _delimited(lines: list[Line], delimiter: str) -> Iterator[Row]:
    index, opens = 0, re.compile(rf'(^|[{delimiter}])\s*"([^"]|"")*$')
    while index < len(lines):
        (number, line), index = lines[index], index + 1
        if line.count('"') % 2 and opens.search(line) and not COMMENT.match(line):
            # A quoted cell may hold line breaks, but must not swallow rows of data.
            width = len(_cells(line, delimiter))
            for extra, (_, later) in enumerate(lines[index : index + QUOTED_LINES], 1):
                if sum(map(is_value, later.split('"')[0].split(delimiter))) >= max(2, width - 1):
                    break
                if later.count('"') % 2:
                    line = " ".join([line, *(part for _, part in lines[index : index + extra])])
                    index += extra
                    break
        yield number, _cells(line, delimiter)


def _aligned_width(probe: list[str]) -> int:
    """The words in most lines; or fewer, where wider gaps part cells that hold spaces."""
    width = Counter(len(_cells(line, " ")) for line in probe).most_common(1)[0][0]
    wide = Counter(len(re.split(r"\s{2,}|\t", line.strip())) for line in probe)
    if len(wide) == 1 < min(wide) and all(
        not any(map(is_value, cell.split()[1:])) or is_value(cell) or not is_value(cell.split()[0])
        for line in probe
        for cell in re.split(r"\s{2,}|\t", line.strip())
    ):
        return min(width, *wide)
    return width


def _aligned(lines: list[Line], width: int) -> list[Row]:
    """Split at spaces. Where that gives too many cells, names or notes hold spaces themselves."""
    rows: list[Row] = []
    for position, (number, line) in enumerate(lines):
        mark = COMMENT.match(line)
        body = " " * mark.end() + line[mark.end() :] if mark else line
        cells = _cells(body, " ")
        if len(cells) > width:
            spaced = re.split(r"\s{2,}|\t", body.strip())
            if len(spaced) == width:
                cells = spaced
            elif not any(map(is_value, cells[:1])):
                below = [
                    x
                    for _, x in lines[position + 1 : position + 30]
                    if len(_cells(x, " ")) == width
                ]
                cells = _by_position(body, below[-1]) if below else cells
        rows.append((number, ["#" + cells[0], *cells[1:]] if mark and cells else cells))
    return rows


def _by_position(header: str, sample: str) -> list[str]:
    """Cut a header where the values below it start or end; its plain words if neither fits."""
    spans = [match.span() for match in _TOKEN.finditer(sample)]
    words = [match.span() for match in re.finditer(r"\S+", header)]
    for side in (0, 1):
        if {span[side] for span in spans[1 - side : len(spans) - side]} <= {
            word[side] for word in words
        }:
            cuts = [0, *(span[side] for span in spans[1 - side : len(spans) - side]), len(header)]
            return [header[a:b].strip() for a, b in zip(cuts, cuts[1:])]
    return _cells(header, " ")
