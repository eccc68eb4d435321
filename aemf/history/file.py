"""A history as a CSV file. docs/history.md describes the format.

Files of every released version must go on loading, also after a spreadsheet has saved them. So
columns are known by their names, the version stands in a column, and nothing has a checksum.
"""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError, quoted
from aemf.base.files import FilePath, read_file, write_text
from aemf.base.tables import csv_text
from aemf.base.types import AbsoluteFault, Array
from aemf.data.cells import Column, decimal_marks, is_value, numbers, tidy
from aemf.data.text.encoding import encoding_of
from aemf.history.entries import NO_BASELINE, Entry, Ledger, as_time, is_a_date

FORMAT, VERSION = "aemf history", 1
_TIME, _DATE, _FAMILIAR, _BASELINE, _FORMAT = _OWN = (
    "time",
    "time as a date",
    "familiar",
    "baseline",
    "format",
)
#: How the other columns' names end. A relative fault's needs its ending only to be unmistakable.
_STDERR, _ABSOLUTE, _RELATIVE, _CONDITION = _ENDINGS = (
    " stderr",
    " (absolute)",
    " (relative)",
    " (condition)",
)
_MOST_BYTES = 256 * 2**20
#: The header is among so many first rows.
_MOST_TITLES = 100


def write(path: FilePath, ledger: Ledger) -> None:
    """The whole file, or nothing."""
    entries = ledger.entries
    columns: dict[str, list[str]] = {_TIME: [_cell(entry.time) for entry in entries]}
    if ledger.dated:
        columns[_DATE] = [str(as_time(entry.time, dated=True)) for entry in entries]
    for j, name in enumerate(ledger.names):
        columns[_header_of(name)] = [_cell(entry.faults[j]) for entry in entries]
        columns[name + _STDERR] = [_cell(entry.stderr[j]) for entry in entries]
    for name in dict.fromkeys(name for entry in entries for name in entry.conditions):
        columns[name + _CONDITION] = [_cell(x.conditions.get(name, np.nan)) for x in entries]
    columns[_FAMILIAR] = ["yes" if entry.familiar else "no" for entry in entries]
    columns[_BASELINE] = [ledger.baseline] * len(entries)
    columns[_FORMAT] = [f"{FORMAT} {VERSION}"] * len(entries)
    for name in dict.fromkeys(name for entry in entries for name in entry.remarks):
        columns[name] = [entry.remarks.get(name, "") for entry in entries]
    text, header = io.StringIO(), [csv_text(name) for name in columns]
    csv.writer(text).writerows([*ledger.titles, header, *zip(*columns.values()), *ledger.footers])
    # Without a byte-order mark, Excel would not take it for UTF-8.
    write_text(path, ("" if text.getvalue().isascii() else "\ufeff") + text.getvalue())


def read(path: FilePath) -> Ledger:
    """The file's contents, checked."""
    data = read_file(path, _MOST_BYTES)
    try:
        if len(data) > _MOST_BYTES:
            raise AemfError("it is too large to be a history. Check the path.")
        return _Grid.of(data).ledger()
    except (AemfError, csv.Error) as error:
        raise AemfError(f"{path}: {error}") from None


def _cell(value: float) -> str:
    return "" if np.isnan(value) else repr(float(value)).removesuffix(".0")


def _header_of(fault: str) -> str:
    if isinstance(fault, AbsoluteFault):
        return fault + _ABSOLUTE
    is_mistakable = fault.lower() in _OWN or fault.lower().endswith(_ENDINGS)
    return fault + _RELATIVE if is_mistakable else fault


def _as_written(header: str) -> str:
    """Our own words may have come back in capitals, or with wide brackets."""
    for words in (*_OWN, *_ENDINGS):
        start, end = header[: -len(words)], header[-len(words) :]
        if unicodedata.normalize("NFKC", end).lower() == words and (words in _ENDINGS or not start):
            return start + words
    return header


class _Grid(NamedTuple):
    """The cells of a file."""

    titles: list[list[str]]
    header: list[str]
    #: Those that hold a run, by their number in the file; and the others that are not empty.
    rows: dict[int, list[str]]
    footers: list[list[str]]
    #: For a number whose own column does not show it.
    decimal: str

    @classmethod
    def of(cls, data: bytes) -> "_Grid":
        text = data.decode(encoding_of(data, None, (), []), "replace").replace("\ufeff", "")
        text = re.sub(r"\Asep=.\s*?\n", "", text.rstrip("\0\x1a"))
        for delimiter in ",;\t|":
            reader = csv.reader(io.StringIO(text, None), delimiter=delimiter, skipinitialspace=True)
            titles = list[list[str]]()
            for _, cells in zip(range(_MOST_TITLES), reader):
                if {_TIME, _FORMAT} <= {tidy(cell).lower() for cell in cells}:
                    later = dict(enumerate(reader, reader.line_num + 1))
                    return cls._below(titles, cells, later, delimiter)
                titles += [cells] if "".join(cells).strip() else []
        raise AemfError(
            f"it is not an aemf history: no row names the columns {_TIME!r} and {_FORMAT!r}. Give "
            "a CSV file that History.save or 'aemf estimate --history' wrote."
        )

    @classmethod
    def _below(
        cls, titles: list[list[str]], names: list[str], later: dict[int, list[str]], delimiter: str
    ) -> "_Grid":
        width = max(len(cells) for cells in (names, *later.values()))
        header = [tidy(name) for name in names] + [""] * (width - len(names))
        header = [_as_written(name) or f"column {j + 1}" for j, name in enumerate(header)]
        if twice := [name for name, count in Counter(header).items() if count > 1]:
            raise AemfError(f"it has two columns called {quoted(twice)}. Rename or remove one.")
        rows, footers, last_own = {}, [], header.index(_FORMAT)
        for number, cells in later.items():
            padded = cells + [""] * (width - len(cells))
            has_a_format = tidy(padded[last_own]).lower().startswith(FORMAT)
            if has_a_format or is_value(padded[header.index(_TIME)]):
                if len(cells) <= last_own:
                    raise AemfError(f"row {number} is cut short. Complete it, or remove it.")
                rows[number] = padded
            elif "".join(cells).strip() and cells != names:
                footers.append(cells)
        marks = decimal_marks([cell for cells in rows.values() for cell in cells])
        decimal = next(iter(marks)) if len(marks) == 1 else "," if delimiter == ";" else "."
        return cls(titles, header, rows, footers, decimal)

    def ledger(self) -> Ledger:
        self._require_version()
        faults = self._faults()
        conditions = [name for name in self.header if name.endswith(_CONDITION)]
        errors = [name + _STDERR for name in faults]
        known = {*_OWN, *faults.values(), *errors, *conditions}
        remarks = {x: self._cells(x) for x in self.header if x not in known}
        remarks = {name: cells for name, cells in remarks.items() if any(cells)}
        times = self._numbers(_TIME)
        if np.isnan(times).any():
            raise self._column(_TIME).problem(
                int(np.isnan(times).argmax()), "is no time. Give one."
            )
        is_dated = _DATE in self.header
        for row, time in enumerate(times.tolist() if is_dated else ()):
            if not is_a_date(as_time(time, dated=True)):
                raise self._column(_TIME).problem(row, "is no date, in days since 1970. Mend it.")
        values, stderr = (
            np.transpose([self._numbers(x) for x in each]) for each in (faults.values(), errors)
        )
        under = {name.removesuffix(_CONDITION): self._numbers(name).tolist() for name in conditions}
        familiar = self._numbers(_FAMILIAR) != 0 if _FAMILIAR in self.header else times == times
        entries = [
            Entry(
                time=time,
                faults=values[i],
                stderr=np.abs(stderr[i]),
                conditions={name: x[i] for name, x in under.items() if not np.isnan(x[i])},
                familiar=bool(familiar[i]),
                remarks={name: cells[i] for name, cells in remarks.items()},
            )
            for i, time in enumerate(times.tolist())
        ]
        others = tuple(self.titles), tuple(self.footers)
        return Ledger(tuple(faults), self._baseline(), is_dated, entries, *others)

    def _require_version(self) -> None:
        """The least counts, since a spreadsheet counts a cell up when it is dragged down."""
        found = (
            re.fullmatch(rf"{FORMAT} (\d{{1,9}})", tidy(x).lower()) for x in self._cells(_FORMAT)
        )
        version = min((int(match[1]) for match in found if match), default=0)
        if not version:
            raise AemfError(
                f"it has no run whose {_FORMAT!r} is '{FORMAT} {VERSION}'. Restore it from a copy."
            )
        if version > VERSION:
            raise AemfError(
                f"it has format version {version}, which is newer than this aemf reads "
                f"({VERSION}). Upgrade aemf."
            )

    def _faults(self) -> dict[str, str]:
        """The column of each one's estimates."""
        faults = dict[str, str]()
        for name in (x.removesuffix(_STDERR) for x in self.header if x.endswith(_STDERR)):
            there = [x for x in (name + _ABSOLUTE, name + _RELATIVE, name) if x in self.header]
            if not there:
                raise AemfError(
                    f"it has the column {name + _STDERR!r}, but not {name!r}. Restore it."
                )
            faults[AbsoluteFault(name) if there[0] == name + _ABSOLUTE else name] = there[0]
        if not faults:
            raise AemfError(
                f"no column's name ends in {_STDERR!r}, so it has no faults. Restore them."
            )
        return faults

    def _baseline(self) -> str:
        cells = self._cells(_BASELINE) if _BASELINE in self.header else []
        baselines = list(dict.fromkeys(filter(None, (tidy(cell).lower() for cell in cells))))
        if len(baselines) > 1:
            raise AemfError(
                f"its runs are changes from different baselines, {quoted(baselines)}, and do not "
                "compare. Keep a history for each."
            )
        return baselines[0] if baselines else NO_BASELINE

    def _cells(self, name: str) -> list[str]:
        place = self.header.index(name)
        return [cells[place] for cells in self.rows.values()]

    def _column(self, name: str, cells: Sequence[str] = ()) -> Column:
        return Column(name, list(cells) or self._cells(name), list(self.rows))

    def _numbers(self, name: str) -> Array:
        """A spreadsheet may have shown them in per cent."""
        cells = [tidy(cell) for cell in self._cells(name)]
        column = self._column(name, [cell.removesuffix("%").strip() for cell in cells])
        values = numbers(column, None, self.decimal)
        if np.isinf(values).any():
            raise column.problem(int(np.isinf(values).argmax()), "is not finite. Empty the cell.")
        return np.where([cell.endswith("%") for cell in cells], values / 100, values)
