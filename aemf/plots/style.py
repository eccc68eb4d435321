"""The one style of every figure. It changes none of matplotlib's global settings."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array, Panels, any_absolute

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

#: Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
TIME = "time (s)"
FAULT = "fault (relative change)"
#: The widest span of a logarithmic axis that gets three ticks in a decade.
_ROOM_FOR_FINE_TICKS = 300


def colour(index: int) -> str:
    """The colour of the index-th line."""
    return COLOURS[index % len(COLOURS)]


def text(name: str) -> str:
    """A user's name as matplotlib shows it unchanged: never as mathematics, never hidden."""
    shown = name.replace("$", r"\$")
    return " " + shown if shown.startswith("_") else shown


def axes(
    given: Panels | None,
    rows: int = 1,
    *,
    columns: int = 1,
    height: float = 3.4,
    shared: bool = False,
) -> Array:
    """So many axes, row after row: the caller's, or those of a new figure."""
    count = rows * columns
    if given is None:
        import matplotlib.pyplot as plt

        size = (4.5 + 3 * columns, 0.8 + height * rows)
        figure = plt.figure(figsize=size, layout="constrained")
        given = figure.subplots(rows, columns, sharex="col" if shared else "none")
    result = np.array(given, object).ravel()
    if len(result) != count or not all(hasattr(ax, "plot") for ax in result):
        raise AemfError(f"ax must be {count} matplotlib axes; got {given!r}.")
    for ax in result:
        ax.grid(True, color="0.9")
        ax.set_axisbelow(True)
        ax.spines[["top", "right"]].set_visible(False)
    return result


def one_axes(given: "Axes | None", *, height: float = 3.4) -> "Axes":
    """The caller's axes, or those of a new figure."""
    return axes(given, height=height)[0]


def fault_label(names: Sequence[str]) -> str:
    return "change (a share, or in its own units)" if any_absolute(names) else FAULT


def in_percent(axis: "Axis", names: Sequence[str]) -> None:
    """Label the ticks of an axis of faults in per cent. Its data stay shares of 1."""
    if not any_absolute(names):
        axis.set_major_formatter(_percent_tick)


def logarithmic_in_percent(axis: "Axis", names: Sequence[str]) -> None:
    """`in_percent` for a logarithmic axis, with ticks at 1, 2 and 5 where there is room."""
    from matplotlib import ticker

    least, most = axis.get_view_interval()
    steps = (1, 2, 5) if most < _ROOM_FOR_FINE_TICKS * least else (1,)
    axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_minor_formatter(ticker.NullFormatter())
    in_percent(axis, names)


def _percent_tick(value: float, _position: float) -> str:
    return f"{round(100 * value, 10):zg} %".replace("-", "\N{MINUS SIGN}")


def legend(ax: "Axes") -> None:
    """A legend above the axes, where it hides no data."""
    count = len(ax.get_legend_handles_labels()[0])
    if 0 < count <= 24:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=min(count, 4), frameon=False)


def thinned(length: int, most: int = 20_000) -> slice:
    """Few enough samples of a long, smooth signal to draw quickly."""
    return slice(None, None, max(1, length // most))
