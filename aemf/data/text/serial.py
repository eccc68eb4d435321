"""What a board prints to a serial port: lines such as ``y:20.5, u:50``, and a cut last one."""

import re
from collections import Counter
from collections.abc import Iterator

from aemf.data.cells import is_value
from aemf.data.layout import Row, is_footer
from aemf.data.text.encoding import Line

#: A label, its value, and any unit that is no next label.
_PAIR = re.compile(
    r"([^\W\d][\w ()\[\]°%/.]{0,40}?) ?[:=] *([^\s,;|]+(?:,\d+)?)"
    r"(?: [^\s,;|:=]{1,4}(?=[\t,;|]|$| [^\W\d]\w*[:=]))?"
)
#: The time that the Arduino monitor puts before each line.
STAMP = re.compile(r"(\d\d?:\d\d:\d\d\.\d+) -> ")
#: The share of a file's lines that must hold labels, and the longest that can.
_MOST_LINES, _LONGEST = 0.6, 2000
_HALF_A_NUMBER = re.compile(r"[+-]|[-+.,\d]+[eE][+-]?")
#: The rows before the last that show what its last cell should look like.
_RECENT = 8


def labels_in(lines: list[str]) -> tuple[str, ...]:
    """Those of most lines, and then any that only some have; none if the file has no labels."""
    found = [pairs for pairs in map(_pairs, lines) if pairs and not pairs.keys() <= {"time"}]
    if not found or len(found) < _MOST_LINES * len(lines):
        return ()
    usual = Counter(tuple(pairs) for pairs in found).most_common(1)[0][0]
    counts = Counter(label for pairs in found for label in pairs)
    return tuple(dict.fromkeys([*usual, *(label for label in counts if counts[label] > 1)]))


def labelled_rows(lines: list[Line], labels: tuple[str, ...]) -> Iterator[Row]:
    """A capture may begin within a line, so the first counts only if it has every label."""
    for number, line in lines:
        if number == 1:
            yield 0, list(labels)
        pairs = _pairs(line, values_only=False)
        known = [label for label in pairs if label in labels]
        is_whole = len(known) == len(labels) or (number > 1 and set(known) - {"time"})
        if is_whole:
            yield number, [pairs.get(label, "") for label in labels]
        else:
            yield number, [f"# {line}" if line.strip() else ""]


def _pairs(line: str, *, values_only: bool = True) -> dict[str, str]:
    """With `values_only`, none unless the line holds nothing but labelled values."""
    stamp = STAMP.match(line)
    line = line[stamp.end() if stamp else 0 :][:_LONGEST]
    if ":" not in line and "=" not in line:
        return {}
    pairs = {label.strip(): value for label, value in _PAIR.findall(line)}
    if values_only and (
        re.search(r"\d", _PAIR.sub("", line)) or not any(map(is_value, pairs.values()))
    ):
        return {}
    return ({"time": stamp[1]} if stamp else {}) | pairs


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
    if not cell:
        return not allows_blanks
    if len(last) > width:
        return False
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
