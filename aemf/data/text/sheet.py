"""What some lines of a text file tell about all of it."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

from aemf.base.errors import AemfError, warn
from aemf.data.cells import Column, decimal_marks, is_value
from aemf.data.layout import Body, Layout, Row, is_footer, layout_of
from aemf.data.table import LogColumns, Request, matches, plain_name
from aemf.data.text.dialect import Dialect, is_cut_short
from aemf.data.text.encoding import Line
from aemf.data.text.labels import in_full
from aemf.data.time.units import stated_unit

_SETTING = re.compile(
    r"(?P<name>delta_x|increment|tinc|dt|time step|"
    r"sampl(?:e|ing) (?:interval|time|period|rate|frequency))"
    r" ?(?P<bracket>[(\[][^)\]]*[)\]])?[ :=]+"
    r"(?P<number>\d*[.,]?\d+(?:e[+-]?\d+)?) ?(?P<unit>[^\W\d][\w/]*)?"
)
#: Instruments give these in seconds, and do not say so.
_IN_SECONDS = ("delta_x", "increment", "tinc", "sample interval")
_RATES = {"hz": 1.0, "khz": 1e3, "sa/s": 1.0, "s/s": 1.0}
#: Steps that agree to this share are the same.
_SAME = 1e-6

#: The last rows, whose cells suggest the decimal mark.
ROWS_FOR_THE_MARK = 200
#: What an oscilloscope calls a column that counts its samples.
_COUNTERS = ("sequence", "sample", "samples", "index")


def stated_step(layout: Layout) -> float | None:
    """In seconds, from a title such as ``Sample time: 10 ms``, or from a name beyond the data."""
    texts = [" ".join(map(str, cells)) for cells in layout.titles]
    for place, name in enumerate(layout.names):
        if place >= layout.cells:  # as an oscilloscope's "Increment", with its value below
            texts += [name, *(f"{name} {row[place]}" for row in layout.units if place < len(row))]
    steps = [step for text in texts if (step := _step(plain_name(text[:200]).lstrip("#%/ ")))]
    return steps[0] if steps and max(steps) <= min(steps) * (1 + _SAME) else None


def labview_step(settings: list[list[str]], columns: list[int]) -> float | None:
    """The ``Delta_X`` of these columns, in all segments, if their X is a time."""

    def of_columns(name: str) -> set[str]:
        rows = (cells for cells in settings if cells[0].lstrip("#") == name)
        return {cells[i] for cells in rows for i in columns if 0 < i < len(cells) and cells[i]}

    if of_columns("X_Dimension") - {"Time"}:
        return None
    steps = {_step(f"delta_x {plain_name(cell)}") for cell in of_columns("Delta_X")}
    if len(steps) > 1:
        raise AemfError(
            f"its channels or segments differ in Delta_X: {sorted(of_columns('Delta_X'))}. "
            "Read those of one step at a time."
        )
    return next(iter(steps), None)


def _step(text: str) -> float | None:
    setting = _SETTING.fullmatch(text)
    if setting is None or re.fullmatch(r"[1-9]\d{0,2},\d{3}", setting["number"]):
        return None
    number = float(setting["number"].replace(",", "."))
    unit = setting["unit"] or (setting["bracket"] or "")[1:-1]
    if not 0 < number < float("inf"):
        return None
    if setting["name"].endswith(("rate", "frequency")):
        return 1 / (number * _RATES[unit]) if unit in _RATES else None
    if not unit:
        return number if setting["name"] in _IN_SECONDS else None
    seconds = stated_unit(f"[{unit}]").seconds
    return seconds and number * seconds


@dataclass(frozen=True)
class Sheet:
    request: Request
    dialect: Dialect
    layout: Layout
    rows: list[Row]

    @classmethod
    def of(cls, lines: list[Line], request: Request) -> "Sheet":
        dialect = Dialect.of(lines)
        rows = dialect.rows(lines)
        try:
            # That name finds LabVIEW's header, even if all columns are asked for by position.
            keys = request.keys + (["X_Value"] if dialect.labview else [])
            layout = layout_of(rows, [in_full(key, dialect.labels) for key in keys])
        except AemfError:
            if sum("\0" in line for _, line in lines) > len(lines) / 10:
                raise AemfError(
                    "it is not text, xlsx, MAT, NPZ or Parquet: it holds NUL bytes. "
                    "Export it as CSV."
                ) from None
            raise
        layout = replace(layout, picked=layout.picked[: len(request.keys)])
        if dialect.labview and request.time is not None and _is_unused_x(layout, rows):
            request = request._replace(time=None, needs_own_time=True)
            layout = replace(layout, picked=layout.picked[:-1])
        if request.needs_own_time and (dialect.labview or stated_step(layout)):
            layout = _with_own_stamps(layout, rows[layout.start][1])
        return cls(request, dialect, layout, rows)

    def usual_mark(self, *, has_commas: bool) -> str | None:
        """For a cell that its own column leaves open. `has_commas` is about the wanted cells."""
        if self.dialect.labview:
            stated = self._labview_setting("Decimal_Separator")
            return stated or ("." if self.dialect.delimiter == "," else None) or self._proven_mark
        if self._marks:
            return self._proven_mark
        delimiter = self.dialect.delimiter
        return None if delimiter == ";" or (has_commas and delimiter != ",") else "."

    def without_a_cut_end(self, rows: list[Row], notes: list[str]) -> list[Row]:
        """For the file's last rows, if the last of all has no line end."""
        (number, last), before = rows[-1], [cells for _, cells in rows[-100:-1]]
        if not last or is_footer(last):
            return rows
        if is_cut_short(last, before, self.request.allows_blanks):
            notes.append(f"Skipped as unfinished: the last row, {number}, which has no line end.")
            return rows[:-1]
        if len(last) - 1 in self.layout.picked and re.search(r"\d$", last[-1]):
            notes.append(
                f"The last row, {number}, has no line end. It was kept, but may be unfinished."
            )
        return rows

    def table(
        self, columns: list[Column], body: Body, usual_mark: str | None, notes: list[str]
    ) -> LogColumns:
        """With what the instrument states about the time."""
        has_time = len(columns) > len(self.request.signals)
        if self.dialect.labview:
            step = self._labview_step(body, has_time, notes)
            scale = 1.0 if columns[-1].name.startswith("X_Value") else None
        else:
            step = stated_step(self.layout)
            names = {plain_name(columns[-1].unit), plain_name(columns[-1].name)}
            scale = step if names & set(_COUNTERS) else None
        if has_time:
            columns[-1] = replace(columns[-1], seconds_per_unit=scale)
        return LogColumns(columns, step, usual_mark)

    def _labview_step(self, body: Body, has_time: bool, notes: list[str]) -> float | None:
        if self.request.time is not None:
            return None
        settings = [*self.layout.titles, *map(list, body.settings)]
        step = labview_step(settings, self.layout.picked[: len(self.request.signals)])
        if step and not has_time and "repeated header" in body.skipped:
            notes.append("Its segments have no X values, and were joined with no time between.")
            warn(notes[-1])
        return step

    @cached_property
    def _marks(self) -> list[str]:
        cells = [cell for _, cells in self.rows[-ROWS_FOR_THE_MARK:] for cell in cells]
        return list(decimal_marks(cells))

    @property
    def _proven_mark(self) -> str | None:
        return self._marks[0] if len(self._marks) == 1 else None

    def _labview_setting(self, name: str) -> str | None:
        values = [cells[1] for cells in self.layout.titles if cells[0] == f"#{name}" and cells[1:]]
        return values[0] if values and values[0] in (".", ",") else None


def _is_unused_x(layout: Layout, rows: list[Row]) -> bool:
    """Of the time column. LabVIEW can leave it empty, and state only the step."""
    return layout.picked[-1] == 0 and not rows[layout.start][1][0].strip()


def _with_own_stamps(layout: Layout, first_row: list[str]) -> Layout:
    """The stated step would hide any gaps in them. LabVIEW's stand to the left of a channel."""
    names = layout.names
    places = [i for i in range(layout.picked[0]) if names[i].startswith("X_Value")][-1:]
    places = places or matches("time", names) or [i for i, name in enumerate(names) if name == "t"]
    places = [i for i in places if i < len(first_row) and is_value(first_row[i])]
    if len(places) != 1 or places[0] in layout.picked:
        return layout
    return replace(layout, picked=[*layout.picked, *places])
