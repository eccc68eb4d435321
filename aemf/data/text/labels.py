"""Lines of labelled values, as boards and printers write them.

| A line | Its labels |
| --- | --- |
| ``y:20.5, u:50`` | y, u |
| ``Recv: T:20.5 /200.0 @:127`` | Recv/T, Recv/T target, Recv/@ |
| ``Stats 10.0: bed: temp=20 nozzle: temp=22`` | time, bed/temp, nozzle/temp |
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from aemf.data.cells import is_value
from aemf.data.layout import Row
from aemf.data.table import Key, MissingColumn, locate_channel
from aemf.data.text.encoding import Line

_LABEL = r"(?:[^\W\d]|@)[\w@ ()\[\]°%/.]{0,40}?"
#: The name of a group, which a label follows; or a label, its value, and its target or its unit.
_PART = re.compile(
    r"(?P<group>[^\W\d][\w.]*(?: [\w.]+)?): +(?=(?:ok )?(?:[^\W\d]|@)[\w@]*[:=])"
    rf"|(?:\bok )?(?P<label>{_LABEL}) ?[:=] *(?P<value>[^\s,;|]+(?:,\d+)?)"
    r"(?: ?/ ?(?P<target>-?[\d.]+)| [^\s,;|:=]{1,4}(?=[\t,;|]|$| [^\W\d]\w*[:=]))?"
)
#: The times that the Arduino monitor, Python's logging and Klipper put before a line.
_STAMP = re.compile(
    r"(\d\d?:\d\d:\d\d\.\d+) -> |(\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:[.,]\d+)?) (?:- )?"
    r"|Stats (\d+\.\d+): "
)
#: Of the lines that hold values, the share that must hold labels; and the longest that can.
_MOST_LINES, _LONGEST = 0.6, 2000


def labels_in(lines: list[str]) -> tuple[str, ...]:
    """Those of most lines, and then any that only some have; none if the file has no labels."""
    pairs = [_pairs(line) for line in lines]
    found = [own for own in pairs if any(label != "time" for label, _ in own)]
    rows_of_a_table = sum(own not in found and _holds_a_value(x) for x, own in zip(lines, pairs))
    if not found or len(found) < _MOST_LINES * (len(found) + rows_of_a_table):
        return ()
    usual = Counter(tuple(label for label, _ in own) for own in found).most_common(1)[0][0]
    counts = Counter(label for own in found for label, _ in own)
    return (*usual, *(label for label in counts if counts[label] > 1 and label not in usual))


def in_full(key: Key, labels: Sequence[str]) -> Key:
    """The label that ends so, if there is one. Two that do are refused."""
    try:
        return labels[locate_channel(key, labels)] if isinstance(key, str) else key
    except MissingColumn:
        return key


def labelled_rows(lines: list[Line], labels: tuple[str, ...]) -> Iterator[Row]:
    """A capture may begin within a line, so the first counts only if it has every label."""
    for number, line in lines:
        if number == 1:
            yield 0, list(labels)
        found: dict[str, list[str]] = {}
        for label, value in _pairs(line, values_only=False):
            found.setdefault(label, []).append(value)
        known = found.keys() & set(labels)
        if known == set(labels) or (number > 1 and known - {"time"}):
            yield number, [(found.get(label) or [""]).pop(0) for label in labels]
        else:
            yield number, [f"# {line}" if line.strip() else ""]


def _pairs(line: str, *, values_only: bool = True) -> list[tuple[str, str]]:
    """With `values_only`, none unless the line holds nothing but labelled values."""
    stamp = _STAMP.match(line)
    line = line[stamp.end() if stamp else 0 :][:_LONGEST]
    if ":" not in line and "=" not in line:
        return []
    pairs, group = [], ""
    for part in _PART.finditer(line):
        if part["group"]:
            group = f"{part['group']}/"
            continue
        label = group + part["label"].strip()
        pairs.append((label, part["value"]))
        if part["target"]:
            pairs.append((f"{label} target", part["target"]))
    has_values = any(is_value(value) for _, value in pairs)
    if values_only and (re.search(r"\d", _PART.sub("", line)) or not has_values):
        return []
    return [("time", stamp[stamp.lastindex or 0]), *pairs] if stamp else pairs


def _holds_a_value(line: str) -> bool:
    """A console's other lines, such as ``Send: M105``, hold none."""
    stamp = _STAMP.match(line)
    return any(map(is_value, re.split(r"[\s,;|\"]+", line[stamp.end() if stamp else 0 :])))
