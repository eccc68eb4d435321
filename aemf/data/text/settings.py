"""The sample time that an instrument states above its data."""

import re

from aemf.base.errors import AemfError
from aemf.data.layout import Layout
from aemf.data.names import plain_name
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
