"""The rivals' fits, and how often each cause is named."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import ndimage

from aemf.base.types import Array, Panels
from aemf.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A moving mean keeps this share of a cause's energy, and fits so many times into the record.
_KEPT, _FEWEST_MEANS = 0.7, 25


class RivalFits(NamedTuple):
    """Residuals are ``(channels, time)``."""

    time: Array
    healthy: Array
    labels: Sequence[str]
    leftovers: Sequence[Array]


def rivals(fits: RivalFits, ax: Panels | None) -> Array:
    """A panel for each: the healthy model's error, and the part of it that this cause explains."""
    panels, shown = (
        style.axes(ax, len(fits.labels), height=1.9, shared=True),
        style.thinned(len(fits.time)),
    )
    channel = int((fits.healthy**2).sum(1).argmax())
    error = fits.healthy[channel]
    explained = [error - x[channel] if channel < len(x) else error for x in fits.leftovers]
    width = _smoothing(explained[0])
    for panel, label, part in zip(panels, fits.labels, explained):
        means = (ndimage.uniform_filter1d(x, width)[shown] for x in (error, part))
        panel.plot(
            fits.time[shown], next(means), color="0.6", linewidth=1, label="healthy model's error"
        )
        panel.plot(
            fits.time[shown], next(means), color=style.colour(1), linewidth=1.4, label="explained"
        )
        panel.set_title(style.text(label), loc="right", fontsize="medium")
        panel.set_ylabel("noise = 1" if width == 1 else f"mean of {width}; noise = 1")
    panels[0].legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize="small"
    )
    panels[-1].set_xlabel(style.TIME)
    return panels


def isolability(
    causes: Sequence[str], named: Sequence[str], chances: Array, ax: "Axes | None"
) -> "Axes":
    """A row for each true cause. The right answers lie on the diagonal, and have a frame."""
    from matplotlib.patches import Rectangle

    ax = style.one_axes(ax, height=1.0 + 0.42 * len(causes))
    ax.grid(False)
    ax.imshow(chances, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (row, column), chance in np.ndenumerate(chances):
        if round(100 * chance):
            colour = "white" if chance > 0.6 else "black"
            ax.text(column, row, f"{100 * chance:.0f}", ha="center", va="center", color=colour)
    for i in range(len(causes)):
        ax.add_patch(
            Rectangle((i - 0.5, i - 0.5), 1, 1, fill=False, edgecolor="0.2", clip_on=False)
        )
    ax.set_xticks(range(len(named)), list(map(style.text, named)), rotation=40, ha="right")
    ax.set_yticks(range(len(causes)), list(map(style.text, causes)))
    ax.set(xlabel="named, in per cent of the runs", ylabel="true cause")
    return ax


def _smoothing(signal: Array) -> int:
    """The longest moving mean that keeps most of it. That takes the noise out of the picture."""
    width = 1
    while _FEWEST_MEANS * 2 * width < len(signal):
        if np.sum(ndimage.uniform_filter1d(signal, 2 * width) ** 2) <= _KEPT * np.sum(signal**2):
            break
        width *= 2
    return width
