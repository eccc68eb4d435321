"""What a history holds, as plain data."""

import datetime
import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array

#: Stands for the baseline of estimates that have none.
NO_BASELINE = "none"
#: Dates are kept as days from this one, as matplotlib keeps them.
_EPOCH, _DAY = datetime.datetime(1970, 1, 1), datetime.timedelta(days=1)

Time = float | datetime.datetime


class Entry(NamedTuple):
    """One run."""

    time: float
    faults: Array  # NaN where it gave none
    stderr: Array
    conditions: dict[str, float]
    familiar: bool
    #: The cells of any columns that the user has added to the file.
    remarks: dict[str, str]


class Ledger(NamedTuple):
    """All of a history. Its entries are in the order in which they came."""

    names: tuple[str, ...]
    baseline: str
    #: Whether the times are dates.
    dated: bool
    entries: list[Entry]
    #: The rows that the user has put into the file: above its header, and anywhere below.
    titles: tuple[list[str], ...] = ()
    footers: tuple[list[str], ...] = ()


def is_a_date(time: Any) -> bool:
    return isinstance(time, datetime.date | np.datetime64)


def as_number(time: Any, name: str) -> float:
    """A date that has a time zone is taken in UTC."""
    number = math.nan
    if isinstance(time, np.datetime64):
        number = float((time - np.datetime64(_EPOCH, "s")) / np.timedelta64(1, "D"))
    elif isinstance(time, datetime.datetime) and time == time:  # pandas' NaT is one too
        number = (time.replace(tzinfo=None) - (time.utcoffset() or 0 * _DAY) - _EPOCH) / _DAY
    elif isinstance(time, datetime.date) and time == time:
        number = float((time - _EPOCH.date()).days)
    elif isinstance(time, Real) and not isinstance(time, bool):
        number = float(time)
    if not math.isfinite(number):
        raise AemfError(
            f"{name} must be a number, such as the hours of use, or a date; got {time!r}."
        )
    return number


def as_time(number: float, *, dated: bool) -> Time:
    """The reverse, to the second. What is not known, or is beyond the calendar, stays a number."""
    if not dated or math.isnan(number):
        return number
    try:
        return _EPOCH + datetime.timedelta(seconds=round(number * _DAY.total_seconds()))
    except OverflowError:
        return math.copysign(math.inf, number)


def time_text(time: Time, resolution: float) -> str:
    """No finer than the `resolution` asks, which for dates is in days."""
    if isinstance(time, datetime.datetime):
        return f"{time:%Y-%m-%d}" if resolution >= 0.1 else f"{time:%Y-%m-%d %H:%M}"
    if math.isinf(time):
        return "never"
    return f"{round(time, -math.floor(math.log10(resolution))):z.12g}"
