"""Figures of a rig's life: how its healthy parameters follow conditions, and how they wear."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from aemf.base.types import Array, Panels
from aemf.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: More runs than these are drawn without their errors.
_MOST_ERROR_BARS = 60


class Dependence(NamedTuple):
    """Of the faults on one condition. The faults are the last axis."""

    label: str
    #: Of the runs.
    values: Array
    faults: Array
    #: The healthy faults over a grid of values, and the margin about them.
    grid: Array
    curve: Array
    margins: Array


def dependences(names: Sequence[str], found: Sequence[Dependence], ax: Panels | None) -> Array:
    """A row for each fault, and a column for each condition."""
    panels = style.axes(ax, len(names), columns=len(found), height=1.6, shared=True)
    panels = panels.reshape(len(names), len(found))
    for column, each in zip(panels.T, found):
        for panel, name, faults, curve, margins in zip(
            column, names, each.faults.T, each.curve.T, each.margins.T
        ):
            panel.plot(
                each.values, faults, "o", color="black", ms=4, zorder=3, label="healthy runs"
            )
            panel.plot(each.grid, curve, color=style.colour(0), label="healthy value")
            band = each.grid, curve - margins, curve + margins
            panel.fill_between(
                *band, color=style.colour(0), alpha=0.2, lw=0, label="95 % of new runs"
            )
            panel.set_ylabel(style.text(name))
            style.in_percent(panel.yaxis, [name])
        column[-1].set_xlabel(style.text(each.label))
    style.legend(panels[0, 0])
    return panels


class LimitLine(NamedTuple):
    value: float
    label: str
    #: When it is reached: at the earliest, the median, and at the latest.
    times: Array


class FaultHistory(NamedTuple):
    name: str
    values: Array
    stderr: Array
    #: Rows of times, the lower limit, the median and the upper limit.
    trend: Array | None = None
    limit: LimitLine | None = None


def histories(
    times: Array,
    familiar: Array,
    faults: Sequence[FaultHistory],
    *,
    until: float,
    confidence: float,
    dated: bool,
    ax: Panels | None,
) -> Array:
    """A panel for each fault. Dates are days from 1970."""
    panels = style.axes(ax, len(faults), height=1.9, shared=True)
    for panel, fault in zip(panels, faults):
        _runs(panel, times, familiar, fault)
        if fault.limit is not None:
            _limit(panel, fault.limit, until, confidence)
        low, high = panel.get_ylim()  # the band's far end would else squeeze all the rest
        if fault.trend is not None:
            grid, lower, median, upper = fault.trend
            label = f"trend, {100 * confidence:g} %"
            panel.plot(grid, median, color=style.colour(0), zorder=4, label=label)
            panel.fill_between(grid, lower, upper, color=style.colour(0), alpha=0.2, lw=0)
        panel.set(ylim=(low - (high - low) / 12, high + (high - low) / 12))
        panel.set_ylabel(style.text(fault.name))
        style.in_percent(panel.yaxis, [fault.name])
        panel.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=5,
            frameon=False,
            fontsize="small",
            columnspacing=1,
        )
    if until > times[0]:
        panels[-1].set_xlim(times[0] - (until - times[0]) / 50, until)
    panels[-1].set_xlabel("date" if dated else "time")
    if dated:
        from matplotlib import dates

        locator = dates.AutoDateLocator()
        panels[-1].xaxis.set_major_locator(locator)
        panels[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return panels


def _runs(panel: "Axes", times: Array, familiar: Array, fault: FaultHistory) -> None:
    panel.axhline(0, color="0.5", linewidth=1)
    if len(times) <= _MOST_ERROR_BARS:
        panel.vlines(times, fault.values - fault.stderr, fault.values + fault.stderr, color="0.75")
    for chosen, face, label in ((familiar, "0.2", "runs"), (~familiar, "white", "unfamiliar")):
        if chosen.any():
            values = times[chosen], fault.values[chosen]
            panel.plot(*values, "o", color="0.2", markerfacecolor=face, ms=3, label=label)


def _limit(panel: "Axes", limit: LimitLine, until: float, confidence: float) -> None:
    colour, (earliest, time, latest) = style.colour(1), limit.times
    panel.axhline(limit.value, color=colour, linestyle="--", linewidth=1, label=limit.label)
    if time < np.inf:
        label = f"reached, {100 * confidence:g} %"
        ends = [earliest, min(latest, until)]
        panel.plot(ends, [limit.value] * 2, color=colour, linewidth=5, alpha=0.5, label=label)
        panel.plot(time, limit.value, "D", color=colour, zorder=5)
