"""Figures of a record's signals, alone and beside a model's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aemf.base.types import Array, Panels
from aemf.plots import style

#: With more readings than this, they are joined by a line and not drawn as dots.
_MOST_DOTS = 5000
#: They stay dots if a larger share is missing, which would break the line to pieces.
_MOST_GAPS = 0.2
#: Points of one line that are drawn, at most.
_MOST_POINTS = 200_000


class Outputs(NamedTuple):
    """The outputs of one record, each ``(outputs, time)``. A reading that is missing is NaN."""

    time: Array
    measured: Array
    left_out: Array
    healthy: Array
    fitted: Array


def record(
    time: Array, names: Sequence[str], values: Array, *, outputs: int, held: bool, ax: Panels | None
) -> Array:
    """Each signal on its own axes, the outputs first. Missing values are NaN, and leave a gap."""
    panels, shown = style.axes(ax, len(names), height=1.6, shared=True), _shown(time)
    for i, (panel, name, row) in enumerate(zip(panels, names, values)):
        is_output, gaps = i < outputs, np.isnan(row)
        panel.plot(
            time[shown],
            row[shown],
            color=style.colour(0 if is_output else 2),
            linewidth=1,
            drawstyle="steps-post" if held and not is_output else "default",
            marker=".",  # only on readings that stand alone, which a line would not show
            markersize=3,
            markevery=list((np.r_[True, gaps[:-1]] & np.r_[gaps[1:], True])[shown]),
        )
        panel.set_ylabel(style.text(name))
    panels[-1].set_xlabel(style.TIME)
    return panels


def fit(names: Sequence[str], records: Sequence[Outputs], ax: Panels | None) -> Array:
    """Each output beside both models', with the records end to end."""
    panels = style.axes(ax, len(names), height=2.6 if len(names) == 1 else 2.0, shared=True)
    ends = np.cumsum([0, *(part.time[-1] for part in records)])
    gap = np.full((len(names), 1), np.nan)
    time = np.hstack([np.r_[part.time + start, np.nan] for part, start in zip(records, ends)])
    measured, left_out, healthy, fitted = (
        np.hstack([np.hstack([getattr(part, field), gap]) for part in records])
        for field in ("measured", "left_out", "healthy", "fitted")
    )
    shown = _shown(time)
    for i, panel in enumerate(panels):
        outliers = left_out[i] == 1
        kept = np.where(outliers, np.nan, measured[i])
        dots = np.isfinite(kept).sum() <= _MOST_DOTS or np.isnan(kept).mean() > _MOST_GAPS
        look = {"linestyle": "", "marker": ".", "markersize": 3} if dots else {"linewidth": 2}
        panel.plot(time[shown], kept[shown], color="0.65", label="measured", **look)
        for values, colour, line, label in (
            (healthy[i], style.colour(4), "--", "healthy model"),
            (fitted[i], style.colour(0), "-", "fitted model"),
        ):
            panel.plot(time[shown], values[shown], line, color=colour, linewidth=1.1, label=label)
        low, high = _limits(kept, fitted[i], healthy[i])
        if (left_out == 1).any():  # a marker such as −9999 is drawn at the edge
            heights = np.clip(measured[i, outliers], low, high)
            marks = {"color": style.colour(1), "markersize": 4, "clip_on": False}
            panel.plot(time[outliers], heights, "x", label="left out", **marks)
        for start in ends[1:-1]:
            panel.axvline(start, color="0.3", linewidth=0.8)
        panel.set(ylim=(low, high), ylabel=style.text(names[i]))
    panels[-1].set_xlabel(style.TIME + (", records end to end" if len(records) > 1 else ""))
    style.legend(panels[0])
    return panels


def _limits(kept: Array, fitted: Array, healthy: Array) -> tuple[float, float]:
    """Room for the data and the fit, and for the healthy model unless that dwarfs them."""
    both = np.r_[kept, fitted]
    low, high = np.nanmin(both), np.nanmax(both)
    span = (high - low) or abs(high) or 1.0
    low = max(np.fmin.reduce(healthy, initial=low), low - span)
    high = min(np.fmax.reduce(healthy, initial=high), high + span)
    return low - 0.08 * span, high + 0.08 * span


def _shown(time: Array) -> slice:
    return style.thinned(len(time), _MOST_POINTS)
