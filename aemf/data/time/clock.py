"""A time column as seconds, whatever its unit or notation."""

import re
import warnings
from collections.abc import Callable

import numpy as np

from aemf.base.errors import AemfError, warn
from aemf.base.types import Array
from aemf.data.cells import Column, Stamps, is_written_time, numbers, tidy
from aemf.data.time.units import UNITS, stated_unit

#: The first stamps, from which their usual step is taken.
_FIRST_STAMPS = 10_000
#: Times since 1970 are between these seconds, and a spreadsheet's or MATLAB's dates these days.
_EPOCH, _SERIAL_DAYS = (3e8, 4.2e9), ((2e4, 8e4), (7e5, 7.6e5))
#: A unit fits `dt` to this share.
_FITS = 0.05
#: No log lasts longer, in seconds, and arithmetic on such times would overflow.
_LONGEST = 1e30

#: Makes the error about one of some texts.
_Problem = Callable[[int, str], AemfError]

_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d))?(?:[.,](\d+))? ?([ap]m)?", re.I)
_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)\b,?(.*)")


def seconds(
    column: Column,
    unit: str | None,
    dt: float | None,
    marks: tuple[str | None, str | None],
    notes: list[str],
    steady_rows: Array | slice = slice(None),
) -> Array:
    """Seconds since the first row. `marks` are the decimal marks that `cells.numbers` takes.

    The steps of the `steady_rows` may imply the unit. Values that were parsed are overwritten.
    """
    cells = column.cells
    kind = cells.dtype.kind if isinstance(cells, np.ndarray) else "O"
    with np.errstate(all="ignore"):  # what is no time is reported below
        if isinstance(column.parsed, Stamps):
            times = _from_stamps(column, column.parsed, unit)
        elif kind in "Mm":
            times = _from_numpy_times(cells)
        elif kind in "OU" and column.parsed is None and is_written_time(cells):
            times = _from_stamps(column, Stamps.of(cells), unit)
        else:
            times = numbers(column, *marks)
            if len(times) > 1 and _are_times(times):
                steady = times[steady_rows] if len(times[steady_rows]) > 1 else times
                scale = UNITS[unit] if unit else _seconds_per_unit(column, steady, dt, notes)
                times -= times[0]
                times *= scale
        if not _are_times(times):
            wrong = int((np.abs(times) < _LONGEST).argmin())
            raise column.problem(wrong, "is not a time. Fill it in, or remove the row.")
    return times


def _are_times(times: Array) -> bool:
    return bool(times.min() > -_LONGEST and times.max() < _LONGEST)


def _from_numpy_times(cells: Array) -> Array:
    if np.datetime_data(cells.dtype)[0] in ("Y", "M", "generic"):  # these have no fixed length
        cells = cells.astype(f"{cells.dtype.kind}8[s]")
    return np.asarray((cells - cells[0]) / np.timedelta64(1, "s"))


def _seconds_per_unit(column: Column, times: Array, dt: float | None, notes: list[str]) -> float:
    """By the kind of file or the header, or else as `dt` or the numbers imply."""
    if column.seconds_per_unit is not None:
        return column.seconds_per_unit
    stated = stated_unit(column.name if column.header is None else column.header, column.unit)
    if stated.seconds is not None:
        if stated.seconds != 1:
            names = [name for name, size in UNITS.items() if size == stated.seconds]
            unit = names[0] if names else f"units of {stated.seconds:g} s"
            notes.append(f"Time is in {unit}, as its header says.")
        return stated.seconds
    if (np.diff(times[:_FIRST_STAMPS]) <= 0).all():  # the newest first
        times = times[::-1]
    first, mean_step = times[:_FIRST_STAMPS], float(times[-1] - times[0]) / (len(times) - 1)
    step = float(np.median(np.diff(first))) or mean_step
    if step <= 0:
        return 1.0  # the grid reports it
    if dt is not None:
        unit = min(UNITS, key=lambda name: abs(np.log(step * UNITS[name] / dt)))
        if stated.doubtful and abs(step * UNITS[unit] / dt - 1) > _FITS:
            notes.append(f"Time is in units of {dt / step:g} s, as dt implies.")
            return dt / step
        if unit != "s":
            notes.append(f"Time is in {unit}, as dt implies.")
        return UNITS[unit]
    if stated.doubtful:
        header = f"{column.name} {column.unit}".strip()
        raise AemfError(
            f"the header {header!r} hints at a unit of time that is not certain. Give time_unit, "
            "or give dt as well as time."
        )
    return UNITS[_implied_unit(column, first, step, mean_step, notes)]


def _implied_unit(
    column: Column, times: Array, step: float, mean_step: float, notes: list[str]
) -> str:
    for unit in ("s", "ms", "us", "ns"):
        if _EPOCH[0] < times[0] * UNITS[unit] < _EPOCH[1]:
            notes.append(f"Time is in {unit} since 1970, as its size implies.")
            return unit
    serial = any(least < times[0] < most for least, most in _SERIAL_DAYS)
    if (
        serial
        and step < 0.01
        and mean_step > 0
        and is_round(mean_step * UNITS["d"])
        and not is_round(mean_step)
    ):
        notes.append("Time was read as a spreadsheet's days. Give time_unit if it is not.")
        warn(notes[-1])
        return "d"
    if step >= 100 or (step >= 20 and step % 30 and not (times % 1).any()):
        raise column.problem(
            1,
            f"is {step:g} after the row before, which may be seconds or milliseconds. Give "
            "time_unit as 's' or 'ms', or give dt as well as time, or put the unit in the header.",
        )
    if step > 1.5 or serial:
        notes.append("Time states no unit, and was read as seconds.")
    return "s"


def is_round(value: float) -> bool:
    """Whether two digits give it."""
    return abs(float(f"{value:.2g}") / value - 1) < 1e-3


def _from_stamps(column: Column, stamps: Stamps, unit: str | None) -> Array:
    def problem(index: int, what: str) -> AemfError:
        return column.problem(int(stamps.changes[index]), what)

    minutes, times = _from_text(list(map(tidy, stamps.texts)), problem, unit), stamps.seconds
    times -= times[0]
    edges = [*stamps.changes.tolist(), len(times)]
    for minute, first, stop in zip(minutes, edges, edges[1:]):
        times[first:stop] += minute
    return times


def _from_text(texts: list[str], problem: _Problem, unit: str | None) -> Array:
    if _CLOCK.fullmatch(texts[0]):
        return _from_clock(texts, problem, unit)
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
            raise problem(row, "may have the day or the month first. Save dates as 2024-12-31.")
    return valid[0] if valid else min(orders, key=lambda x: (np.isnan(x).sum(), np.ptp(x)))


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
    return _from_numpy_times(dates.tz_convert(None).to_numpy())


def _from_clock(texts: list[str], problem: _Problem, unit: str | None) -> Array:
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
                raise problem(
                    i, "may be hours:minutes or minutes:seconds. Give time_unit as 'min' or 's'."
                )
            times[i] += float(f"0.{fraction or 0}")
    turns = np.cumsum(np.diff(times, prepend=times[0]) < -0.9 * wrap)
    return times - times[0] + wrap * turns
