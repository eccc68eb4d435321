"""The page that goes with an exported monitor: its signals, its memory and its work."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from aemf.data.record import in_words
from aemf.export.source import places
from aemf.export.tables import MonitorTables
from aemf.monitor.setup import Setup


def page(tables: MonitorTables, setup: Setup, name: str, every: float) -> str:
    """In Markdown."""
    sizes, work, prefix = tables.sizes, tables.work, name.upper()
    dt, hop, macros = sizes["SAMPLE_TIME"], sizes["HOP"], places(tables, name.upper())
    block = hop * sizes["LOOKS_IN_A_BLOCK"]
    kind = "float" if sizes["IS_SINGLE"] else "double"
    point = "zero" if setup.healthy is None else setup.healthy.operating_point
    return f"""# {name}

Call `{name}_init` once, and `{name}_step` every {dt:g} s with the outputs that were just read and the inputs that are
held from then on. `{name}_real` is `{kind}`. `{name}_replay.c` shows such a loop, and runs it on a CSV file.

## Signals

Each is in the unit of the model and its logs, which the noise and the healthy range below are in too.
{_on_the_operating_point(point, name)}

{_table(["Array", "Place", "Macro", "Signal", "Noise", "Healthy range", "At most"], _signal_rows(tables, setup, macros))}

{_on_precision(tables)}

## Results

| Field | Means |
| --- | --- |
| `watching` | 0 for the first {sizes["TO_BEGIN"]} samples, as long after a gap, and while the readings are lost or stuck |
| `alarm` | Tested every {hop} sample(s). A false one comes once in {every:g} s at most |
| `cause` | The likeliest single one of those below. It is `{prefix}_NO_CAUSE` until one fits, and if none does |
| `faults`, `errors` | Over the last {block * sizes["BLOCKS"]} samples, renewed every {block}. A share of the healthy value, unless the fault is absolute |

**Sizes are of first order.** One of 20 % may be off by a fifth of itself. For the exact size, and for causes that are not
listed here, give the log to `aemf estimate`.

{_table(["Cause", "Macro", "Name"], ([i, f"`{macro}`", _text(cause)] for i, (macro, cause) in enumerate(zip(macros["CAUSE"], tables.cause_names))))}

## Memory and time

| | About |
| --- | --- |
| `{name}_state` | {state_bytes(tables):,} bytes of RAM |
| The stack, during a step | {stack_bytes(tables):,} bytes of RAM |
| The tables | {table_bytes(tables):,} bytes of read-only memory |
| An ordinary step | {work.ordinary:,} multiplications, each with an addition |
| A step after a start or a lost value | {work.uncertain:,} |
| The longest step | {work.tasks * work.longest_task:,}: up to {work.tasks} tasks, to catch up once the plant's state is found |
"""


def state_bytes(tables: MonitorTables) -> int:
    """The size of ``monitor_state``, to within its padding."""
    s = {name: int(value) for name, value in tables.sizes.items()}
    n, channels, faults, signals = s["STATES"], s["CHANNELS"], s["FAULTS"], s["OUTPUTS"] + s["INPUTS"]
    row = s["OFFSETS"] + faults + 2
    columns, of_a_row = channels + row - 1, row * (row + 1) // 2
    reals = {
        "queue": s["QUEUE"] * signals,
        "screen": 140 * s["OUTPUTS"] + s["LOOKBACK"] * s["INPUTS"] + 2 * signals,
        "filters": (n + signals) * (2 * n + signals + row) + 4 * n + row,
        "usual": columns**2 + channels * (10 + (of_a_row if s["IS_CALIBRATED"] else 4 * of_a_row + 2 * row)),
        "tests": 82 * (channels + faults) + channels * (of_a_row + (s["TAPS"] + 2) * row + 15),
        "gramians": (s["BLOCKS"] + 1) * columns * (columns + 1) // 2,
        "the rest": 4 * faults + 3 * s["TERMS"] + 20,
    }
    size = _real_bytes(tables)
    return size * (sum(reals.values()) + s["QUEUE"] * (signals // size + 1)) + 24 * s["OUTPUTS"] + 200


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
    return f"**From the healthy logs, {what} was subtracted.** Do the same with `{name}_set_operating_point`."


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
