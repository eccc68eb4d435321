"""Numbers as people read them: faults in per cent, and no more digits than their errors allow."""

import math
from collections.abc import Iterable

from aemf.base.types import AbsoluteFault

#: An error is shown to two significant digits, and its value to the same decimal place.
_ERROR_DIGITS = 2
#: Without noise an error is mere rounding, and these limits take its place.
_MOST_DIGITS, _MOST_DECIMALS_OF_A_PERCENT = 7, 5
#: Numbers outside this range are written with an exponent.
_PLAIN_FROM, _PLAIN_TO = 1e-4, 1e7
#: No test is exact so far out in its tail, so a smaller p-value is only said to be below this.
_LEAST_P_VALUE, _LEAST_P_VALUE_TEXT = 1e-6, "1e-6"
UNKNOWN = "-"


def percent(fault: float, error: float) -> str:
    """A fault with its sign, as ``-10.02 %`` for -0.100213 with an error of 0.0012."""
    return _percent(fault, error, sign="+")


def percent_size(size: float) -> str:
    """An error or a spread, to two digits, as ``0.12 %``."""
    if 0 < 100 * size < 10**-_MOST_DECIMALS_OF_A_PERCENT:
        return f"{100 * size:.0e} %"
    return _percent(size, size, sign="")


def fault_text(name: str, fault: float, error: float) -> str:
    """In per cent; or in its own units, if it is absolute."""
    if not isinstance(name, AbsoluteFault):
        return percent(fault, error)
    if math.isnan(fault):
        return UNKNOWN
    if not 0 < error < math.inf or math.isinf(fault):
        return f"{fault:+.3g}"
    place = _last_place(max(error, abs(fault) * 10 ** (_ERROR_DIGITS - _MOST_DIGITS)))
    if _PLAIN_FROM <= max(abs(fault), error) < _PLAIN_TO:
        return _rounded(fault, place, "+")
    return f"{round(fault, -place):+z.{_MOST_DIGITS}g}"


def size_text(name: str, size: float) -> str:
    """The same for an error or a spread."""
    if not isinstance(name, AbsoluteFault):
        return percent_size(size)
    return fault_text(name, size, size).removeprefix("+")


def interval_text(name: str, low: float, high: float, error: float) -> str:
    """As ``-10.26 to -9.78 %``."""
    if math.isnan(low) or math.isnan(high):
        return UNKNOWN
    return f"{fault_text(name, low, error).removesuffix(' %')} to {fault_text(name, high, error)}"


def fault_column(
    names: Iterable[str], faults: Iterable[float], errors: Iterable[float]
) -> list[str]:
    return list(map(fault_text, names, faults, errors))


def size_column(names: Iterable[str], sizes: Iterable[float]) -> list[str]:
    return list(map(size_text, names, sizes))


def sizes_by_name(names: Iterable[str], sizes: Iterable[float]) -> str:
    """For a sentence: ``power 0.87 %, loss 3.0 %``."""
    return ", ".join(f"{name} {size_text(name, size)}" for name, size in zip(names, sizes))


def with_error(value: float, error: float) -> str:
    """A physical value, as ``44.99 ± 0.16``, or as ``(5.02 ± 0.11)e-05``."""
    if not math.isfinite(value):
        return UNKNOWN
    size = max(abs(value), error)
    if not math.isfinite(error) or size == 0:
        return f"{value:.3g}"
    error_shown = max(error, size * 10 ** (_ERROR_DIGITS - _MOST_DIGITS))
    if _PLAIN_FROM <= size < _PLAIN_TO:
        place = _last_place(error_shown)
        return f"{_rounded(value, place)} ± {_rounded(error, place)}"
    exponent = math.floor(math.log10(size))
    place, unit = _last_place(error_shown) - exponent, 10.0**exponent
    return f"({_rounded(value / unit, place)} ± {_rounded(error / unit, place)})e{exponent:+03}"


def p_value(p: float) -> str:
    """For a table: ``0.43``, or ``< 1e-6``."""
    if math.isnan(p):
        return UNKNOWN
    return f"< {_LEAST_P_VALUE_TEXT}" if p < _LEAST_P_VALUE else f"{p:.2g}"


def p_statement(p: float) -> str:
    """For a sentence: ``p = 0.43``, or ``p < 1e-6``."""
    if math.isnan(p):
        return "p unknown"
    return f"p {p_value(p)}" if p < _LEAST_P_VALUE else f"p = {p_value(p)}"


def _percent(fault: float, error: float, *, sign: str) -> str:
    if math.isnan(fault):
        return UNKNOWN
    if abs(100 * fault) >= _PLAIN_TO:
        return f"{100 * fault:{sign}.2g} %"
    if not math.isfinite(error):
        return f"{_rounded(100 * fault, 0, sign)} %"
    finest = 10.0 ** (_ERROR_DIGITS - 1 - _MOST_DECIMALS_OF_A_PERCENT)
    place = min(_last_place(max(100 * error, finest)), 0)
    return f"{_rounded(100 * fault, place, sign)} %"


def _last_place(error: float) -> int:
    """The power of ten of the last digit that is shown."""
    exponent = int(f"{error:.{_ERROR_DIGITS - 1}e}".partition("e")[2])
    return exponent - (_ERROR_DIGITS - 1)


def _rounded(value: float, place: int, sign: str = "") -> str:
    return f"{round(value, -place):{sign}z.{max(-place, 0)}f}"
