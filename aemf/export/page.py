"""The page that goes with an exported monitor: its signals, its memory and its work."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from aemf.data.record import in_words
from aemf.export.source import places, template
from aemf.export.tables import MonitorTables
from aemf.monitor.setup import Setup


def page(tables: MonitorTables, setup: Setup, name: str, every: float) -> str:
    """In Markdown."""
    sizes, work, macros = tables.sizes, tables.work, places(tables, name.upper())
    block = sizes["HOP"] * sizes["LOOKS_IN_A_BLOCK"]
    point = "zero" if setup.healthy is None else setup.healthy.operating_point
    of_signals = ["Array", "Place", "Macro", "Signal", "Noise", "Healthy range", "At most"]
    causes = enumerate(zip(macros["CAUSE"], tables.cause_names))
    return template("page.md").format(
        name=name,
        prefix=name.upper(),
        dt=sizes["SAMPLE_TIME"],
        real="float" if sizes["IS_SINGLE"] else "double",
        operating_point=_on_the_operating_point(point, name),
        signals=_table(of_signals, _signal_rows(tables, setup, macros)),
        precision=_on_precision(tables),
        to_begin=sizes["TO_BEGIN"],
        hop=sizes["HOP"],
        every=every,
        window=block * sizes["BLOCKS"],
        block=block,
        causes=_table(
            ["Cause", "Macro", "Name"], ([i, f"`{x}`", _text(y)] for i, (x, y) in causes)
        ),
        state_bytes=state_bytes(tables),
        stack_bytes=stack_bytes(tables),
        table_bytes=table_bytes(tables),
        work=work,
        longest=work.tasks * work.longest_task,
    )


def state_bytes(tables: MonitorTables) -> int:
    """The size of ``monitor_state``, to within its padding."""
    s = {name: int(value) for name, value in tables.sizes.items()}
    n, channels, faults, signals = (
        s["STATES"],
        s["CHANNELS"],
        s["FAULTS"],
        s["OUTPUTS"] + s["INPUTS"],
    )
    row = s["OFFSETS"] + faults + 2
    columns, of_a_row = channels + row - 1, row * (row + 1) // 2
    reals = {
        "queue": s["QUEUE"] * signals,
        "screen": 140 * s["OUTPUTS"] + s["LOOKBACK"] * s["INPUTS"] + 2 * signals,
        "filters": (n + signals) * (2 * n + signals + row) + 4 * n + row,
        "usual": columns**2
        + channels * (10 + (of_a_row if s["IS_CALIBRATED"] else 4 * of_a_row + 2 * row)),
        "tests": 82 * (channels + faults) + channels * (of_a_row + (s["TAPS"] + 2) * row + 15),
        "gramians": (s["BLOCKS"] + 1) * columns * (columns + 1) // 2,
        "the rest": 4 * faults + 3 * s["TERMS"] + 20,
    }
    size = _real_bytes(tables)
    return (
        size * (sum(reals.values()) + s["QUEUE"] * (signals // size + 1)) + 24 * s["OUTPUTS"] + 200
    )


def stack_bytes(tables: MonitorTables) -> int:
    """Of the deepest call, with room for any compiler's ways."""
    s = {name: int(value) for name, value in tables.sizes.items()}
    columns = s["CHANNELS"] + s["OFFSETS"] + s["FAULTS"] + 1
    reals = 256 + (s["STATES"] + 2 * s["CHANNELS"]) * (columns + 8) + 2 * columns**2 + 16 * columns
    return _real_bytes(tables) * reals + 768


def table_bytes(tables: MonitorTables) -> int:
    arrays = [*tables.arrays.values(), *(array for table in tables.filters for array in table)]
    return _real_bytes(tables) * sum(array.size for array in arrays)


def _real_bytes(tables: MonitorTables) -> int:
    return 4 if tables.sizes["IS_SINGLE"] else 8


def _signal_rows(
    tables: MonitorTables, setup: Setup, macros: dict[str, list[str]]
) -> Iterator[list[object]]:
    arrays, coverage = tables.arrays, setup.healthy and setup.healthy.coverage
    gains, noise = arrays["rounding_gains"], arrays["noise_stds"]
    signals = np.full((len(gains), 2), np.nan) if coverage is None else coverage.ranges
    ranges = np.vstack([signals, arrays["condition_ranges"].reshape(-1, 2)])
    kinds = {"OUTPUT": "y", "INPUT": "u", "CONDITION": "conditions"}
    each = [(array, *x) for kind, array in kinds.items() for x in enumerate(macros[kind])]
    for j, (array, place, macro) in enumerate(each):
        yield [
            f"`{array}`",
            place,
            f"`{macro}`",
            _text(tables.signal_names[j]),
            f"{noise[j]:.3g}" if j < len(noise) else "",
            "" if np.isnan(ranges[j, 0]) else "{:.4g} to {:.4g}".format(*ranges[j]),
            f"{1 / gains[j]:.2g}" if j < len(gains) and gains[j] else "",
        ]


def _on_the_operating_point(point: str | None, name: str) -> str:
    if point == "zero":
        return "Nothing was subtracted from them."
    what = "something" if point is None else in_words(point)
    remedy = f"Do the same with `{name}_set_operating_point`."
    return f"**From the healthy logs, {what} was subtracted.** {remedy}"


def _on_precision(tables: MonitorTables) -> str:
    if not tables.sizes["IS_SINGLE"]:
        return "In double precision, a signal may have any size."
    return (
        "In single precision, the signals' shares of their sizes in the last column must add up to "
        "less than 1.\nBeyond that, rounding could pass for a fault, and `watching` is 0."
    )


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def _text(name: str) -> str:
    """A user's name, which must mean nothing to Markdown or to HTML."""
    return re.sub(r"[^\w .,()+-]|(?<!\w)_|_(?!\w)", lambda match: f"&#{ord(match[0])};", name)
