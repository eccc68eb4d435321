"""A time column as seconds, whatever its unit or notation."""

import re
import warnings
from typing import Any

import numpy as np

from aemf.base.errors import warn
from aemf.base.types import Array
from aemf.data.cells import DATE, Column, numbers, plain_name, tidy

UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SPELLINGS = {
    "ms": "ms|msecs?|millis|milliseconds?",
    "us": "us|μs|usecs?|micros|microseconds?",
    "ns": "ns|nanos|nanoseconds?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d))?(?:[.,](\d+))? ?([ap]m)?", re.I)
_WRITTEN = re.compile(rf"\d:\d|^\s*(?!\d+\.\d{{3}}\.)({DATE})")  # but not 1.234.567
_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)\b,?(.*)")


def seconds(
    column: Column, unit: str | None, dt: float | None, marks: tuple[Any, Any], notes: list[str]
) -> Array:
    """Seconds since the first row. `marks` are the decimal marks that `cells.numbers` takes."""
    cells = column.cells
    kind = cells.dtype.kind if isinstance(cells, np.ndarray) else "O"
    if kind in "Mm":
        times = (cells - cells[0]) / np.timedelta64(1, "s")
    elif kind in "OU" and any(_WRITTEN.search(str(cell)) for cell in cells[:3]):
        times = _from_text(column, unit)
    else:
        times = numbers(column, *marks)
        if np.isfinite(times).all() and len(times) > 1:
            times = (times - times[0]) * UNITS[unit or _unit(column, times, dt, notes)]
    if not np.isfinite(times).all():
        raise column.problem(
            int(np.isfinite(times).argmin()), "is not a time. Fill it in, or remove the row."
        )
    return times


def _unit(column: Column, times: Array, dt: float | None, notes: list[str]) -> str:
    """The unit that the header states, or else the one that `dt` or the numbers imply."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", column.name)
    for stated in (column.unit, words):
        last = re.findall(r"[^\W\d_]+", plain_name(stated))[-1:]
        for unit, spelling in _SPELLINGS.items():
            if last and re.fullmatch(spelling, last[0]):
                notes += [f"Time is in {unit}, as its header says."] * (unit != "s")
                return unit
    steps = np.diff(times)
    step = float(np.median(steps) or steps.mean())
    if step <= 0:
        return "s"  # the grid reports it
    if dt is not None:
        unit = min(UNITS, key=lambda name: abs(np.log(step * UNITS[name] / dt)))
        notes += [f"Time is in {unit}, as dt implies."] * (unit != "s")
        return unit
    for unit in ("s", "ms", "us", "ns"):
        if 3e8 < times[0] * UNITS[unit] < 4.2e9:
            notes.append(f"Time is in {unit} since 1970, as its size implies.")
            return unit
    serial = 2e4 < times[0] < 8e4 or 7e5 < times[0] < 7.6e5
    if serial and step < 0.01 and _round(steps.mean() * 86400) and not _round(steps.mean()):
        notes.append("Time was read as a spreadsheet's days. Give time_unit if it is not.")
        warn(notes[-1])
        return "d"
    if step >= 100 or (step >= 20 and step % 30 and not (times % 1).any()):
        raise column.problem(
            1,
            f"is {step:g} after the row before, which may be seconds or milliseconds. Give "
            "time_unit as 's' or 'ms', or give dt, or put the unit in the header.",
        )
    notes += ["Time states no unit, and was read as seconds."] * bool(step > 1.5 or serial)
    return "s"


def _round(value: float) -> bool:
    return abs(float(f"{value:.2g}") / value - 1) < 1e-3


def _from_text(column: Column, unit: str | None) -> Array:
    texts = [tidy(str(cell)) for cell in column.cells]
    if _CLOCK.fullmatch(texts[0]):
        return _from_clock(column, texts, unit)
    texts = [re.sub(r"(?<=:\d\d),(?=\d)", ".", text) for text in texts]
    if not _DAY_AND_MONTH.fullmatch(texts[0]):
        return _from_dates(texts)
    # Only differences count, so the order of day and month matters only if it changes them.
    orders = [_from_dates([_iso(text, *order) for text in texts]) for order in ((2, 1), (1, 2))]
    valid = [times for times in orders if np.isfinite(times).all() and (np.diff(times) >= 0).all()]
    if len(valid) == 2 and not np.array_equal(valid[0], valid[1]):
        # Past midnight, one reading goes on and the other jumps by a month.
        valid.sort(key=lambda times: times[-1])
        if np.diff(valid[1]).max() < 25 * 86400 or np.diff(valid[0]).max() >= 86400:
            row = int((valid[0] != valid[1]).argmax())
            raise column.problem(
                row, "may have the day or the month first. Save dates as 2024-12-31."
            )
    return valid[0] if valid else min(orders, key=lambda times: np.isnan(times).sum())


def _iso(text: str, month: int, day: int) -> str:
    parts = _DAY_AND_MONTH.fullmatch(text)
    if parts is None:
        return ""
    year = parts[3] if len(parts[3]) == 4 else "20" + parts[3]
    return f"{year}-{parts[month]:0>2}-{parts[day]:0>2}{parts[4]}"


def _from_dates(texts: list[str]) -> Array:
    import pandas as pd

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        if dates.isna().any() and re.search(r"[a-z]{2}|/| \d:", texts[0], re.I):
            dates = pd.to_datetime(texts, format="mixed", utc=True, errors="coerce")
    return np.asarray((dates - dates[0]).total_seconds(), float)


def _from_clock(column: Column, texts: list[str], unit: str | None) -> Array:
    """Times of day or stopwatch readings, across midnight too."""
    times, wrap = np.full(len(texts), np.nan), 86400.0
    for i, text in enumerate(texts):
        if match := _CLOCK.fullmatch(text):
            days, first, second, third, fraction, half = match.groups()
            hours = int(first) % 12 + 12 * (half.lower() == "pm") if half else int(first)
            times[i] = 86400 * int(days or 0) + 3600 * hours + 60 * int(second) + int(third or 0)
            if third is None and not half and (fraction or unit == "s"):
                times[i], wrap = times[i] / 60, 3600.0
            elif third is None and not half and unit != "min":
                raise column.problem(
                    i, "may be hours:minutes or minutes:seconds. Give time_unit as 'min' or 's'."
                )
            times[i] += float(f"0.{fraction or 0}")
    turns = np.cumsum(np.diff(times, prepend=times[0]) < -0.9 * wrap)
    return times - times[0] + wrap * turns
