"""Figures of a rig's life: how its healthy parameters follow conditions, and how they wear."""

from collections.abc import Sequence
from typing import NamedTuple

from aemf.base.types import Array, Panels
from aemf.plots import style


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
